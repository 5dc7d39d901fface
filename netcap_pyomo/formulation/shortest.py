"""Finds the shortest path of every commodity over the whole network, by Dijkstra's algorithm."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.arrays import Floats, Ints, starts_of
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.paths import PathSet


class ShortestPaths:
    """The least cost of every commodity at given arc costs, and the paths that achieve it."""

    def __init__(self, commodities: Commodities, cost: Floats) -> None:
        """Grow a shortest-path tree from each source over the open arcs. `cost` is by arc."""
        self._commodities = commodities
        graph = commodities.graph
        costs = np.where(commodities.is_open, cost.reshape(commodities.is_open.shape), np.inf)
        matrices, cheapest = zip(*map(graph.matrix, costs), strict=True)
        self._cheapest_edge = np.array(cheapest)
        """Layers × matrix entries: the cheapest of the parallel edges that an entry stands for."""
        starts = commodities.tree_start
        self._tree = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        """By commodity: its tree."""
        sources = graph.exits[commodities.source[starts[:-1]]]
        distance = np.empty((len(sources), matrices[0].shape[0]))
        self._predecessor = np.empty(distance.shape, dtype=np.int32)
        """Trees × vertices. It is negative at a source."""
        for layer, matrix in enumerate(matrices):
            trees = commodities.layer[starts[:-1]] == layer
            distance[trees], self._predecessor[trees] = dijkstra(
                matrix, indices=sources[trees], return_predecessors=True
            )
        self.cost: Floats = distance[self._tree, commodities.sink]
        """By commodity: its least cost."""

    def paths(self, wanted: Ints) -> PathSet:
        """Return a path set with the shortest path of each wanted commodity, and no other path."""
        commodities = self._commodities
        # All the paths are traced back from their sinks together, one edge at a time.
        steps = [np.empty((3, 0), dtype=np.int64)]
        tracing = wanted
        vertex = commodities.sink[wanted]
        while len(tracing):
            before = self._predecessor[self._tree[tracing], vertex]
            steps.append(np.array([tracing, before, vertex])[:, before >= 0])
            tracing, vertex, _ = steps[-1]
        commodity, tail, head = np.hstack(steps)[:, ::-1]
        layer = commodities.layer[commodity]
        edges = self._cheapest_edge[layer, commodities.graph.entries(tail, head)]
        arcs = layer * commodities.edges + edges
        lengths = np.bincount(commodity, minlength=len(self.cost))
        return PathSet(
            pair_start=starts_of(np.minimum(lengths, 1)),
            arc_start=starts_of(lengths[wanted]),
            arcs=arcs[np.argsort(commodity, kind="stable")].astype(np.int32),
            share=np.ones(len(wanted)),
        )
