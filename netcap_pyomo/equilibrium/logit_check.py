"""Loads logit routes again by sums of matrix powers, which shares no code with either solver.

It finds the efficient links for itself, and keeps nothing from one run to the next.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.arrays import Bools, Floats, Ints, softmax, totals
from netcap_pyomo.case.graph import RoadGraph
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.formulation.route_set import SAME_COST
from netcap_pyomo.formulation.statement import Statement

_AT_ONCE = 2_000_000
"""The most trees × edges that are loaded in one matrix."""


class Loaded(NamedTuple):
    on_arcs: Floats
    logsum: Floats
    least: Floats
    """By commodity: the cost of the cheapest route in the set."""


def load_again(statement: Statement, equilibrium: Equilibrium) -> Loaded:
    """Load the equilibrium's demand at its costs, by the plain logit that the model states."""
    roads, cost, demand = equilibrium.system.commodities, equilibrium.arc_cost, equilibrium.demand
    tree_of = np.repeat(np.arange(len(roads.tree_start) - 1), np.diff(roads.tree_start))
    spread, found = (
        statement.costs.inverse_route_dispersion,
        Loaded(0 * cost, 0 * demand, 0 * demand),
    )
    if statement.case.routes.set == "all":
        paths = statement.routes.paths()
        by_pair, by_path = spread[tree_of], paths.sums(cost)
        least = by_path[paths.least(by_path)]
        logs = (least[paths.pair] - by_path) / by_pair[paths.pair]
        flow = demand[paths.pair] * softmax(logs, paths.pair, np.True_)
        logsum = least - by_pair * np.log(totals(paths.pair, np.exp(logs)))
        return Loaded(paths.incidence(len(cost)) @ flow, logsum, least)

    graph, first, size = roads.graph, roads.tree_start[:-1], len(roads.graph.through)
    free_flow = np.where(roads.is_open.ravel(), statement.routes.free_flow, np.inf)
    for layer, empty in enumerate(free_flow.reshape(roads.is_open.shape)):
        every = np.flatnonzero(roads.layer[first] == layer)
        for trees in np.array_split(
            every, min(len(every) * roads.edges // _AT_ONCE + 1, len(every))
        ):
            sources = roads.source[first[trees]]
            tree, edge = np.nonzero(_is_efficient(graph, empty, sources))
            tail, head = tree * size + graph.tail[edge], tree * size + graph.head[edge]
            arc, roots = layer * roads.edges + edge, np.arange(len(trees)) * size + sources
            own = np.flatnonzero(np.isin(tree_of, trees))
            ends = np.searchsorted(trees, tree_of[own]) * size + roads.sink[own]

            # Costs count from those of the cheapest routes, so the weights stay near 1.
            least = _least(tail, head, cost[arc], roots, len(trees) * size)
            extra = np.where(
                np.isfinite(least[tail]), least[tail] + cost[arc] - least[head], np.inf
            )
            weight = np.exp(-extra / spread[trees][tree])
            onward = sp.csr_array((weight, (head, tail)), (len(least),) * 2)
            reaching = _series(onward, totals(roots, np.ones(len(roots)), len(least)))
            leaving = _series(onward.T, totals(ends, demand[own] / reaching[ends], len(least)))
            found.on_arcs[:] += totals(arc, reaching[tail] * weight * leaving[head], len(cost))
            found.least[own] = least[ends]
            found.logsum[own] = least[ends] - spread[tree_of[own]] * np.log(reaching[ends])
    return found


def _is_efficient(graph: RoadGraph, cost: Floats, sources: Ints) -> Bools:
    """Tell, as sources × edges, which edges are on Dial's efficient paths at these costs.

    The least cost from the source must rise from the start of a link to the start of the next, or
    to the destination. At a split junction that is judged on the move that follows the link.
    """
    tail, head = graph.tail, graph.head
    least = dijkstra(graph.matrix(cost)[0], indices=graph.exits[sources])[:, : len(graph.through)]
    least[np.arange(len(sources)), sources] = 0.0
    is_allowed = graph.through[tail] | (tail == sources[:, None])
    is_allowed &= np.isfinite(least[:, tail] + cost) & (head != sources[:, None])

    is_link = np.arange(len(tail)) < graph.links
    link_before = graph.touches[:, 0]
    follows_link = ~is_link & (tail == head[link_before])
    start = tail[np.where(follows_link, link_before, np.arange(len(tail)))]
    is_approach = np.isin(head, tail[follows_link])
    is_judged = follows_link | (is_link & ~is_approach & graph.through[head])

    reached = least[:, head[~is_approach]]
    rounding = SAME_COST * np.where(np.isfinite(reached), reached, 0).max(1, keepdims=True)
    with np.errstate(invalid="ignore"):
        is_efficient = ~is_judged | (least[:, head] - least[:, start] > rounding)
        is_tight = is_allowed & (least[:, tail] + cost - least[:, head] <= rounding)
    is_free = is_tight & ~is_efficient
    for k in np.flatnonzero(is_free.any(1)):
        links = graph.matrix(np.where(is_tight[k], is_link, np.inf))[0]
        hops = dijkstra(links, indices=graph.exits[sources[k]])
        hops[sources[k]] = 0.0
        is_efficient[k] |= is_free[k] & (hops[head] > hops[start])
    return is_allowed & is_efficient


def _least(tail: Ints, head: Ints, cost: Floats, roots: Ints, size: int) -> Floats:
    """Parallel edges stay entries of their own, which the search honours."""
    order = np.argsort(tail, kind="stable")
    starts = np.searchsorted(tail[order], np.arange(size + 1))
    matrix = sp.csr_array((cost[order], head[order], starts), (size, size))
    return np.asarray(dijkstra(matrix, indices=roots, min_only=True))


def _series(matrix: sp.csr_array, term: Floats) -> Floats:
    """Return (I + A + A² + …) · term, which ends, since the graph of A has no cycle."""
    total = term.copy()
    while (term := matrix @ term).any():
        total += term
    return total
