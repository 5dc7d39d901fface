"""An independent logit loading, by sums of matrix powers, to check the solvers' route flows.

Let A hold the weight exp(−μ · cost) of each efficient edge. Then I + A + A² + … sums the weights
of all routes between any two vertices. This shares no code with either solver. It finds the
efficient edges for itself, and keeps nothing from one run to the next.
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
    """The result of loading a demand onto logit routes at given costs."""

    arc_flow: Floats
    logsum: Floats
    """By commodity: the expected least cost of its routes."""
    least_cost: Floats
    """By commodity: the cost of the cheapest route in the set."""


def load_again(statement: Statement, equilibrium: Equilibrium) -> Loaded:
    """Load an equilibrium's demand onto logit routes at its costs, independently of the solvers.

    Returns the arc flows, and each O-D pair's logsum and least route cost.
    """
    if statement.case.routes.set == "all":
        return _load_listed_routes(statement, equilibrium)
    return _load_efficient_routes(statement, equilibrium)


def _load_listed_routes(statement: Statement, equilibrium: Equilibrium) -> Loaded:
    """Load an equilibrium's demand at its costs by the logit formula, over a list of all routes."""
    paths = statement.routes.paths()
    pairs_by_tree = np.diff(equilibrium.system.commodities.tree_start)
    inverse_dispersion = np.repeat(statement.costs.inverse_route_dispersion, pairs_by_tree)
    arc_cost = equilibrium.arc_cost
    path_cost = paths.sums(arc_cost)
    least_cost = path_cost[paths.least(path_cost)]
    logs = (least_cost[paths.pair] - path_cost) / inverse_dispersion[paths.pair]
    flow = equilibrium.demand[paths.pair] * softmax(logs, paths.pair, np.True_)
    logsum = least_cost - inverse_dispersion * np.log(totals(paths.pair, np.exp(logs)))
    return Loaded(paths.incidence(len(arc_cost)) @ flow, logsum, least_cost)


def _load_efficient_routes(statement: Statement, equilibrium: Equilibrium) -> Loaded:
    """Load an equilibrium's demand at its costs onto Dial's efficient paths, by matrix series.

    Returns the arc flows, and each O-D pair's logsum and least route cost. Efficiency is judged at
    free-flow costs. Each origin and vehicle class gets its own copy of the graph, and a batch of
    copies forms one block-diagonal matrix.
    """
    commodities = equilibrium.system.commodities
    cost = equilibrium.arc_cost
    demand = equilibrium.demand
    graph = commodities.graph
    vertices = len(graph.through)
    inverse_dispersion = statement.costs.inverse_route_dispersion
    first_pair = commodities.tree_start[:-1]
    tree_of = np.repeat(np.arange(len(first_pair)), np.diff(commodities.tree_start))
    free_flow = statement.routes.free_flow.reshape(commodities.is_open.shape)
    free_flow = np.where(commodities.is_open, free_flow, np.inf)
    arc_flow = np.zeros(len(cost))
    logsum = np.zeros(len(demand))
    least_cost = np.zeros(len(demand))

    for layer, free_flow_cost in enumerate(free_flow):
        layer_trees = np.flatnonzero(commodities.layer[first_pair] == layer)
        batches = min(len(layer_trees) * commodities.edges // _AT_ONCE + 1, len(layer_trees))
        for trees in np.array_split(layer_trees, batches):
            size = len(trees) * vertices
            sources = commodities.source[first_pair[trees]]
            roots = np.arange(len(trees)) * vertices + sources
            copy, edge = np.nonzero(_is_efficient(graph, free_flow_cost, sources))
            tail = copy * vertices + graph.tail[edge]
            head = copy * vertices + graph.head[edge]
            arc = layer * commodities.edges + edge
            pairs = np.flatnonzero(np.isin(tree_of, trees))
            ends = np.searchsorted(trees, tree_of[pairs]) * vertices + commodities.sink[pairs]

            # Costs count from those of the cheapest routes, so the weights stay near 1.
            least = _least_costs(tail, head, cost[arc], roots, size)
            reduced_cost = least[tail] + cost[arc] - least[head]
            reduced_cost[~np.isfinite(least[tail])] = np.inf
            weight = np.exp(-reduced_cost / inverse_dispersion[trees][copy])
            forward = sp.csr_array((weight, (head, tail)), (size, size))
            from_root = _power_series(forward, totals(roots, np.ones(len(roots)), size))
            to_ends = _power_series(forward.T, totals(ends, demand[pairs] / from_root[ends], size))
            arc_flow += totals(arc, from_root[tail] * weight * to_ends[head], len(cost))
            least_cost[pairs] = least[ends]
            saving = inverse_dispersion[tree_of[pairs]] * np.log(from_root[ends])
            logsum[pairs] = least[ends] - saving
    return Loaded(arc_flow, logsum, least_cost)


def _is_efficient(graph: RoadGraph, cost: Floats, sources: Ints) -> Bools:
    """Return a sources × edges mask of the edges on Dial's efficient paths, at these edge costs.

    The least cost from the source vertex must rise from the start of a link to the start of the
    next, or to the destination. Where a junction's turns are edges, that is judged on the turn
    after the link. A shortest path's edge of zero cost counts if it leads more links away from the
    source.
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


def _least_costs(tail: Ints, head: Ints, cost: Floats, roots: Ints, size: int) -> Floats:
    """Return the least cost from the nearest root to each of `size` vertices, along these edges.

    Edge k runs from `tail[k]` to `head[k]`. A vertex that cannot be reached gets infinity. The
    matrix is built by hand, so that the costs of parallel edges are not summed.
    """
    order = np.argsort(tail, kind="stable")
    starts = np.searchsorted(tail[order], np.arange(size + 1))
    matrix = sp.csr_array((cost[order], head[order], starts), (size, size))
    return np.asarray(dijkstra(matrix, indices=roots, min_only=True))


def _power_series(matrix: sp.csr_array, vector: Floats) -> Floats:
    """Return (I + A + A² + …) · vector for a matrix A of an acyclic graph, whose series ends."""
    total = vector.copy()
    term = matrix @ vector
    while term.any():
        total += term
        term = matrix @ term
    return total
