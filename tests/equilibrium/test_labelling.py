"""Shortest paths that start from the last ones are the true ones, however the costs change."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.equilibrium.evans.labelling import label, new_labels


@pytest.mark.parametrize("seed", range(20))
def test_labels_match_dijkstra_over_a_run_of_costs(seed):
    random, nodes = np.random.default_rng(seed), 80
    ends = np.unique(random.integers(0, nodes, (240, 2)), axis=0).astype(np.uint32)
    tail, head = np.ascontiguousarray(ends.T)
    through, source = random.random(nodes) < 0.85, tail[0]
    starts = np.searchsorted(tail, np.arange(nodes + 1)).astype(np.uint32)
    graph = starts, np.arange(len(tail), dtype=np.uint32), head, tail, through
    targets = random.choice(nodes, 4, replace=False).astype(np.uint32)
    order, count, labels = np.full(nodes, source), 1, new_labels(graph)
    cost = random.integers(0, 4, len(tail)).astype(float)
    usable = through[tail] | (tail == source)

    for change in (0, 0, 0.01, 0.1, 3, 0.1, 10, 0):
        cost = cost * np.exp(change * random.normal(size=len(cost)))
        count = label(graph, cost, order, count, targets, labels)
        roads = sp.csr_array((cost[usable], (tail[usable], head[usable])), (nodes, nodes))
        true = dijkstra(roads, indices=source)
        np.testing.assert_allclose(labels[0][targets], true[targets], rtol=1e-14)
        assert len(set(order[:count])) == count
        for target in targets[np.isfinite(true[targets])]:
            node, total = target, 0.0
            while node != source:
                node, total = tail[labels[1][node]], total + cost[labels[1][node]]
            assert total == pytest.approx(true[target])
