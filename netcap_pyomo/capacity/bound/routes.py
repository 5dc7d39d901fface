"""Bounds shortest paths when costs are known only as intervals, and rules out edges that none uses.

For one source let π_n be the least cost to node n, and lead[m, n] an upper bound on π_n − π_m.
That is at most the distance from m to n at the high costs. A shortest path enters m by some edge
(k, m), so it is also at most the largest lead[k, n] − low cost over those edges. Thus the part
that two paths share does not count as cheap for one and dear for the other. An edge (m, n) whose
low cost exceeds lead[m, n] is on no shortest path.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.formulation.commodities import Commodities

_TIE = 1e-9
"""Two paths may be equally short if their costs differ by less than this share."""


class Routes(NamedTuple):
    """What is known of the shortest paths from each source when costs lie in given intervals.

    π_n is the least cost from a tree's source to node n.
    """

    usable: Bools
    """Trees × edges: whether the edge may be on a shortest path to one of the tree's sinks."""
    low: Floats
    """Trees × nodes: the least that π_n can be."""
    high: Floats
    """Trees × nodes: the most that π_n can be."""
    rise: Floats
    """Trees × edges: the least that π_head − π_tail can be."""


class Trees:
    """The road graph as seen from each origin, for bounding shortest paths and origin-based flows.

    A *tree* is the commodities that share a choice set, a source and a layer (a vehicle class), and
    so share their shortest paths. It needs only one flow on each edge, and a plain case has one
    tree for each origin. `tail` and `head` are indexed by edge, `through` by node, `sink` and `of`
    (its tree) by commodity, and `choice_set`, `source` and `layer` by tree. Costs are given as
    layers × edges, and are not negative.
    """

    def __init__(self, commodities: Commodities, set_of: Ints) -> None:
        self.tail = tail = commodities.graph.tail
        self.head = head = commodities.graph.head
        self.through = commodities.graph.through
        self.sink = commodities.sink
        keys = np.column_stack([set_of, commodities.source, commodities.layer])
        keys, self.of = np.unique(keys, axis=0, return_inverse=True)
        self.choice_set, self.source, self.layer = keys.T
        moving = np.flatnonzero(commodities.source != self.sink)
        places = self.of[moving], moving
        self.members = sp.csr_array((np.ones(len(moving)), places), (len(keys), len(self.of)))
        """Trees × commodities: those whose trips take some edge."""
        source = self.source[:, None]
        self._onward = commodities.is_open & self.through[tail]
        """Layers × edges: those by which a path that is under way may go on."""
        self._open = commodities.is_open[self.layer] & (head != source) & (head != tail)
        """Trees × edges: those that the tree's paths may take at all."""
        self._open &= self.through[tail] | (tail == source)
        usable = np.array([self._leading_to_sinks(i, edges) for i, edges in enumerate(self._open)])
        unknown = np.full((len(usable), len(self.through)), np.inf)
        self.free = Routes(usable, -unknown, unknown, np.full(usable.shape, -np.inf))
        """The routes when nothing is known of the costs."""
        tree, edge = np.nonzero(usable & (tail == source))
        places = tree, self.layer[tree] * len(tail) + edge
        self.leaving = sp.csr_array((np.ones(len(tree)), places), (len(keys), self._onward.size))
        """Trees × arcs: those on which the tree's paths start."""

    def shortest(self, lows: Floats, highs: Floats, before: Bools) -> Routes:
        """Bound every tree's shortest paths, for all edge costs between `lows` and `highs`.

        A tree is the shortest paths of one origin and class. The costs are layers (classes) ×
        edges. `before` marks, as trees × edges, the edges that have not been ruled out already. The
        result has the edges that remain, and bounds on the least cost to each node.
        """
        tail, head = self.tail, self.head
        found = []
        between = list(map(self._distances, self._onward, highs))
        for i, (source, layer) in enumerate(zip(self.source, self.layer, strict=True)):
            usable = before[i].copy()
            low = lows[layer]
            nearest = self._distances(usable, low, source)
            farthest = self._distances(self._open[i], highs[layer], source)
            through_edge = nearest[tail] + low
            usable &= np.isfinite(through_edge) & (through_edge <= (1 + _TIE) * farthest[head])
            tie = _TIE * through_edge[usable].max(initial=0)
            lead = np.full(between[layer].shape, -np.inf)
            lead[source] = farthest
            edges = np.flatnonzero(usable)[np.argsort(nearest[tail[usable]], kind="stable")]
            self._propagate_leads(lead, between[layer], edges, low)
            usable = self._leading_to_sinks(i, usable & (low <= lead[tail, head] + tie))
            nearest = self._distances(usable, low, source)
            found.append((usable, nearest, farthest, -lead[head, tail]))
        return Routes(*map(np.array, zip(*found, strict=True)))

    def is_detour(self, costs: Floats, usable: Bools) -> Bools:
        """Mark, as trees × edges, the usable edges that are on no shortest path at given costs.

        A tree is the shortest paths of one origin and class, over its `usable` edges. `costs` is
        layers (classes) × edges.
        """
        least = np.array(list(map(self._distances, usable, costs[self.layer], self.source)))
        extra = least[:, self.tail] + costs[self.layer] - least[:, self.head]
        return usable & (extra > _TIE * costs[np.isfinite(costs)].sum())

    def _propagate_leads(self, lead: Floats, between: Floats, edges: Ints, low: Floats) -> None:
        """Fill in `lead[m, n]`, an upper bound on how much dearer node n is to reach than m.

        This is a label-correcting pass over the `edges`, at their `low` costs. Only the source's
        row is set on entry. `between` holds the distances between all nodes at the high costs.
        """
        steps = list(zip(*(x[edges].tolist() for x in (self.tail, self.head, low)), strict=True))
        changed = set(range(len(lead)))
        while changed:
            before = changed
            changed = set()
            for tail, head, cost in steps:
                if tail in before or tail in changed:
                    row = np.minimum(lead[tail] - cost, between[head])
                    if (row > lead[head]).any():
                        np.maximum(lead[head], row, out=lead[head])
                        changed.add(head)

    def _leading_to_sinks(self, tree: int, usable: Bools) -> Bools:
        """Mark the `usable` edges from which a destination of one origin's `tree` can be reached.

        The way there must be on usable edges too.
        """
        end = len(self.through)  # An extra node, behind all the sinks.
        sinks = self.sink[self.of == tree]
        rows = np.concatenate([self.head[usable], np.full(len(sinks), end)])
        columns = np.concatenate([self.tail[usable], sinks])
        backwards = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(end + 1, end + 1))
        reached = breadth_first_order(backwards, end, return_predecessors=False)
        return usable & np.isin(self.head, reached)

    def _distances(self, usable: Bools, cost: Floats, source: int | None = None) -> Floats:
        """Return least costs over the usable edges by Dijkstra's algorithm, from `source` by node.

        Without a source, the result is nodes × nodes.
        """
        # The matrix is built by hand, so that parallel edges and zero costs stay separate entries.
        size = len(self.through)
        edges = np.flatnonzero(usable & np.isfinite(cost))
        edges = edges[np.argsort(self.tail[edges])]
        starts = np.searchsorted(self.tail[edges], np.arange(size + 1)).astype(np.int32)
        graph = sp.csr_array((cost[edges], self.head[edges].astype(np.int32), starts), (size, size))
        return dijkstra(graph, indices=source)
