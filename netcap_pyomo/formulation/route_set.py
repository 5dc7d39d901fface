"""Builds the set of routes for logit route choice: Dial's efficient paths, or all paths.

The set is part of the model. It is fixed before the search, and is never sampled.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.arrays import Floats, Ints, starts_of
from netcap_pyomo.case import Case
from netcap_pyomo.case.graph import RoadGraph
from netcap_pyomo.formulation.all_paths import list_all_paths, refuse_hopeless_search
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.paths import PathSet

MOST_LISTED = 50_000
"""With more paths than this, a Pyomo model that lists them takes minutes to build and solve."""
SAME_COST = 1e-12
"""Free-flow costs from one origin that differ by less than this share of the largest are equal."""
_MANY_LINKS = 200
"""With more links than this, sampling the set of all paths is quicker than building the model."""


@dataclass(frozen=True, eq=False)
class RouteSet:
    """The routes that logit route choice picks among, stored as a directed acyclic graph.

    A few thousand edges can hold millions of routes, so the routes of a city need never be listed.
    The graph's vertices are called points, and its edges steps. A step takes one arc of the road
    graph, and leads to a later point.

    The commodities (OD pairs) of one origin and vehicle class form a *tree*, which has a run of
    points that starts with a root. A commodity's routes are the paths from that root to its `end`.
    """

    point_start: Ints
    """Tree t has the points `point_start[t]:point_start[t + 1]`."""
    step_start: Ints
    """The steps into point p are `step_start[p]:step_start[p + 1]`."""
    tail: Ints
    """By step: the point that it leaves."""
    arc: Ints
    """By step: the arc that it takes."""
    end: Ints
    """By commodity: the point at which its routes end."""
    free_flow: Floats
    """By arc: the cost on the empty network, by which efficient paths are judged."""

    @classmethod
    def efficient(cls, roads: Commodities, free_flow: Floats) -> "RouteSet":
        """Return the set of Dial's efficient paths, on which each link leads away from the origin.

        Distance from the origin is the least cost at the arc costs `free_flow`.
        """
        graph = roads.graph
        vertices = len(graph.through)
        costs = np.where(roads.is_open, free_flow.reshape(roads.is_open.shape), np.inf)
        steps = []
        ends = []
        for tree, (first, last) in enumerate(pairwise(roads.tree_start.tolist())):
            layer = roads.layer[first]
            edges, rank = _efficient_edges(graph, costs[layer], roads.source[first])
            point = tree * vertices + rank
            arcs = layer * roads.edges + edges
            steps.append([point[graph.tail[edges]], point[graph.head[edges]], arcs])
            ends.append(point[roads.sink[first:last]])
        point_start = vertices * np.arange(len(steps) + 1)
        return cls._pruned(point_start, np.hstack(steps), np.concatenate(ends), free_flow)

    @classmethod
    def every(cls, roads: Commodities, node_after: Ints, free_flow: Floats) -> "RouteSet":
        """Return the set of all loop-free paths, or raise InputError if they are too many to list.

        `node_after` holds the node at the head of each link. The arc costs `free_flow` are only
        stored.
        """
        paths = list_all_paths(roads, node_after, MOST_LISTED)
        steps: list[tuple[int, int, int]] = []
        ends = np.empty(len(roads.ids), np.int64)
        point_start = [0]
        # Each path is a chain of points of its own, from its tree's root to its commodity's end.
        for first, last in pairwise(roads.tree_start.tolist()):
            root = point_start[-1]
            point = root
            for commodity in range(first, last):
                end = point + sum(len(arcs) - 1 for arcs in paths[commodity]) + 1
                for arcs in paths[commodity]:
                    inner = range(point + 1, point + len(arcs))
                    steps += zip([root, *inner], [*inner, end], arcs, strict=True)
                    point += len(inner)
                ends[commodity] = end
                point = end
            point_start.append(point + 1)
        return cls._pruned(np.array(point_start), np.array(steps).T, ends, free_flow)

    @classmethod
    def _pruned(cls, point_start: Ints, steps: Ints, end: Ints, free_flow: Floats) -> "RouteSet":
        """Build a route set from an acyclic graph, without the vertices that lie on no route.

        `point_start` holds the offsets of each origin's vertices, of which the first is its root.
        `steps` has a column for each edge: its tail, its head and its road arc. `end` holds each
        commodity's last vertex. The arc costs `free_flow` are only stored.
        """
        tail, head, _ = steps
        onward = sp.csr_array((np.ones(len(tail)), (tail, head)), (point_start[-1],) * 2)
        is_kept = np.isfinite(dijkstra(onward, indices=point_start[:-1], min_only=True))
        is_kept &= np.isfinite(dijkstra(onward.T, indices=end, min_only=True))
        steps = steps[:, is_kept[tail] & is_kept[head]]
        renumbered = starts_of(is_kept)
        tail, head, arc = steps[:, np.argsort(steps[1], kind="stable")]
        return cls(
            point_start=renumbered[point_start],
            step_start=starts_of(np.bincount(renumbered[head])).astype(np.uint32),
            tail=renumbered[tail].astype(np.uint32),
            arc=arc.astype(np.uint32),
            end=renumbered[end].astype(np.uint32),
            free_flow=free_flow,
        )

    @cached_property
    def _counts(self) -> Floats:
        """By vertex of the acyclic graph of routes: the number of paths to it from its origin."""
        size = len(self.step_start) - 1
        into = sp.csr_array((np.ones(len(self.tail)), self.tail, self.step_start), (size, size))
        counts = np.zeros(size)
        of_this_length = np.bincount(self.point_start[:-1], minlength=size).astype(float)
        while of_this_length.any():
            counts += of_this_length
            of_this_length = into @ of_this_length
        return counts

    @property
    def size(self) -> float:
        """The number of routes in the set, over all commodities."""
        return float(self._counts[self.end].sum())

    def paths(self, most: Ints | int = MOST_LISTED) -> PathSet:
        """List the routes as explicit paths, with each commodity's trips split equally.

        A commodity with more than `most` routes gets that many, evenly spaced among them.
        """
        counts = np.minimum(self._counts, MOST_LISTED).astype(np.int64)
        wanted = np.minimum(counts[self.end], most)
        pair_start = starts_of(wanted)
        pair = np.repeat(np.arange(len(wanted)), wanted)
        # The routes to a point are numbered by their last step, so a number leads back to the root.
        routes_before = starts_of(counts[self.tail])
        path = np.arange(len(pair))
        point = self.end[pair]
        number = (path - pair_start[pair]) * counts[point] // wanted[pair]
        found = []
        while len(path):
            number = number + routes_before[self.step_start[point]]
            step = np.searchsorted(routes_before, number, "right") - 1
            found.append([path, self.arc[step]])
            point = self.tail[step]
            goes_on = self.step_start[point + 1] > self.step_start[point]
            number = (number - routes_before[step])[goes_on]
            path = path[goes_on]
            point = point[goes_on]
        path, arcs = np.hstack(found)[:, ::-1]
        arcs = arcs[np.argsort(path, kind="stable")].astype(np.int32)
        return PathSet(pair_start, starts_of(np.bincount(path)), arcs, 1 / wanted[pair])


def refuse_unlistable_case(case: Case) -> None:
    """Raise InputError early if a case asks for logit choice among all paths, and has too many.

    Only a large network is checked, by sampling. This judges the case's own links, so it does not
    suit a model that may close some.
    """
    if case.routes.is_logit and case.routes.set == "all" and len(case.network.links) > _MANY_LINKS:
        refuse_hopeless_search(Commodities.of(case), case.network.head, MOST_LISTED)


def _efficient_edges(graph: RoadGraph, cost: Floats, source: int) -> tuple[Ints, Ints]:
    """Find the edges of Dial's efficient paths from one source, extended to junctions with turns.

    Let s(a) be the least cost at which link a can be entered, and r(j) that of reaching node j. A
    route may go on from a to b if s(b) > s(a), and may end with a at j if r(j) > s(a). Ties on
    least-cost paths are broken by the number of links from the source. `cost` is by edge.

    Returns those edges, and by vertex a topological rank, which is 0 at the source.
    """
    tail, head = graph.tail, graph.head
    size = len(graph.through)
    is_link = np.arange(len(tail)) < graph.links
    is_source = np.arange(size) == source

    # At a split junction an arriving link ends at a vertex of its own, which is labelled s(a).
    is_link_end = np.zeros(size, dtype=bool)
    is_link_end[tail[~is_link]] = True
    is_link_end &= graph.through
    is_approach = is_link_end[head]
    labelled_by = np.arange(size)
    labelled_by[head[is_approach]] = tail[is_approach]
    before = labelled_by[tail]

    distance = _least_costs(graph, cost, source)
    label = distance[labelled_by]
    rounding = SAME_COST * label[np.isfinite(label)].max()
    level = _levels(label, rounding)
    # A link into a node that is closed to through traffic is always efficient.
    level[head[is_link & ~graph.through[head] & ~is_source[head]]] = np.inf

    may_leave = np.isfinite(distance) & (graph.through | is_source)
    is_usable = np.isfinite(cost) & may_leave[tail] & ~is_source[head]
    is_judged = is_usable & ~is_approach & (is_link | ~is_source[tail])
    is_least_cost = is_usable & (distance[tail] + cost <= distance[head] + rounding)
    is_tied = is_judged & is_least_cost & (level[head] == level[before])
    hops = np.zeros(size)
    if is_tied.any():
        hops = _least_costs(graph, np.where(is_least_cost, is_link, np.inf), source)

    rises = (level[head] > level[before]) | (is_tied & (hops[head] > hops[before]))
    order = np.lexsort((is_link_end, hops[labelled_by], level, ~is_source))
    return np.flatnonzero(is_usable & (rises | ~is_judged)), np.argsort(order)


def _least_costs(graph: RoadGraph, cost: Floats, source: int) -> Floats:
    """Return the least cost from the source to each vertex, given the cost of each edge."""
    least: Floats = dijkstra(graph.matrix(cost)[0], indices=graph.exits[source])
    least[source] = 0.0
    return least[: len(graph.through)]


def _levels(values: Floats, rounding: float) -> Floats:
    """Rank values so that those within `rounding` of each other tie. Infinite ones stay so."""
    levels = np.full(len(values), np.inf)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    levels[order] = np.cumsum(np.diff(values[order], prepend=0) > rounding)
    return levels
