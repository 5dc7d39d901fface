"""True shortest paths between all O-D pairs, by SciPy's Dijkstra."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.case import Case
from netcap_pyomo.case.reach import road_graph
from netcap_pyomo.equilibrium.paths import PathSet, starts_of


class ShortestPaths:
    """Shortest-path trees from every origin at the given link costs."""

    def __init__(self, case: Case, cost: Floats) -> None:
        network, demand = case.network, case.demand
        graph, outlet, cheapest = road_graph(network, cost)
        self._size, self._cheapest = graph.shape[0], cheapest
        self._keys = (
            outlet[network.tail[cheapest]].astype(np.int64) * self._size + network.head[cheapest]
        )

        origins, self._tree = np.unique(demand.origin, return_inverse=True)
        self._target = case.zones.node[demand.destination]
        sources = outlet[case.zones.node[origins]]
        distance, self._before = dijkstra(graph, indices=sources, return_predecessors=True)
        self.cost: Floats = distance[self._tree, self._target]
        """By pair."""

    def paths(self, pairs: Ints) -> PathSet:
        """The shortest path of each of those pairs, and none for the others."""
        owners, steps = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)]
        pair, node = pairs, self._target[pairs]
        while len(pair):
            before = self._before[self._tree[pair], node].astype(np.int64)
            pair, node, before = (array[before >= 0] for array in (pair, node, before))
            owners.append(pair)
            steps.append(self._cheapest[np.searchsorted(self._keys, before * self._size + node)])
            node = before
        owner, links = np.concatenate(owners)[::-1], np.concatenate(steps)[::-1]
        lengths = np.bincount(owner, minlength=len(self.cost))
        return PathSet(
            starts_of(np.minimum(lengths, 1)),
            starts_of(lengths[pairs]),
            links[np.argsort(owner, kind="stable")].astype(np.int32),
            np.ones(len(pairs)),
        )


def free_flow_paths(case: Case) -> PathSet:
    cost = case.network.free_flow_time + case.network.flat_cost
    return ShortestPaths(case, cost).paths(np.arange(len(case.demand.trips)))
