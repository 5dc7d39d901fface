"""Reads the logit route choice that a Pyomo lower level states: its routes and its dispersion."""

from typing import Any

import numpy as np

from netcap_pyomo.arrays import Floats, totals
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.route_set import MOST_LISTED, RouteSet
from netcap_pyomo.formulation.system import FlowSystem
from netcap_pyomo.nlp.evaluation import slopes_of, temporary_values
from netcap_pyomo.nlp.terms import summands, variables_in

_SAMPLED = 3000
"""In a set that is too large to list, about so many commodities get several routes."""
_SEVERAL = 3
"""The number of routes that each of those gets."""
_SAME = 1e-9
"""Slopes that differ by less than this share differ by rounding alone."""


def read_route_set(lower: LowerModel, system: FlowSystem) -> RouteSet:
    """Build the set of routes for logit route choice, over the links that the model leaves open.

    As the case asks, it is all loop-free paths, or Dial's efficient paths judged by the model's
    marginal costs on the empty network.
    """
    unknowns = [*lower.responses, *lower.path_flows, *lower.routed]
    inputs = system.with_stand_ins(system.inputs).vector
    with (
        temporary_values(lower.inputs, inputs),
        temporary_values(unknowns, np.full(len(unknowns), NO_LOAD)),
    ):
        others = set(map(id, unknowns[len(lower.loads) :]))
        slopes = slopes_of(lower.objective.expr, lower.integrands, others)[1]
    cost = np.nan_to_num([slopes.get(id(load), 0.0) for load in lower.loads], posinf=0)
    free_flow = np.maximum(system.arc_cost @ cost, 0)
    if lower.case.routes.set == "all":
        return RouteSet.every(system.commodities, lower.case.network.head, free_flow)
    return RouteSet.efficient(system.commodities, free_flow)


def paths_to_build_over(routes: RouteSet, lower: LowerModel, system: FlowSystem) -> PathSet:
    """Choose the routes over which an edited Pyomo model is built: all, or a sample if too many.

    The sample only serves to detect terms in path flows, which a link-based loading would miss. It
    has one route for most commodities (OD pairs). It has several for an evenly spaced few, for the
    last commodity of each origin's shortest-path tree, and for any whose route entropy was edited.
    """
    if routes.size <= MOST_LISTED:
        return routes.paths()
    roads = system.commodities
    several = np.array([pair in lower.amended_entropies for pair in roads.ids])
    several[:: len(several) // _SAMPLED + 1] = True
    several[roads.tree_start[1:] - 1] = True
    return routes.paths(np.where(several, _SEVERAL, 1))


def read_route_spread(lower: LowerModel, system: FlowSystem) -> tuple[Floats, str]:
    """Read the reciprocal of the logit route choice dispersion from the objective's path terms.

    Returns one value for each shortest-path tree (an origin, by vehicle class), and a text. The
    text is empty if the terms are a plain logit's, with one dispersion for each tree. Otherwise it
    says why Dial's loading cannot be used, and the values mean nothing.
    """
    roads = system.commodities
    trees = len(roads.tree_start) - 1
    scale = _entropy_weights(lower, roads.ids)
    if scale is None:
        return np.ones(trees), "a term of the objective holds m.path_flow"

    # A commodity with one route in the model takes the scale of its tree, or else of its layer.
    tree = np.repeat(np.arange(trees), np.diff(roads.tree_start))
    for group in (tree, roads.layer):
        is_known = scale > 0
        by_group = np.zeros(group.max() + 1)
        by_group[group[is_known]] = scale[is_known]
        scale = np.where(is_known, scale, by_group[group])
    by_commodity = np.where(scale > 0, scale / system.path_size, 1.0)
    by_tree = by_commodity[roads.tree_start[:-1]]
    differs = ~np.isclose(by_commodity, by_tree[tree], _SAME, 0)
    if differs.any():
        origin = roads.ids[np.argmax(differs)][0]
        return by_tree, f"the routes from zone {origin} differ in their dispersion"
    return by_tree, ""


def _entropy_weights(lower: LowerModel, commodities: list[Any]) -> Floats | None:
    """Return each commodity's weight w in the objective's route entropy, w Σ f ln(f / Σ f).

    The sums are over the flows f of its routes. The weights are fitted to the objective's slopes at
    random flows, and a commodity with one route has 0. Returns None if the terms in path flows have
    any other form, or a weight is not positive.
    """
    variables = [*lower.path_flows, *lower.routed]
    route_ids = set(map(id, variables))
    terms = []
    for factor, term in summands(lower.objective.expr, lower.integrands):
        found = set() if term is None else set(map(id, variables_in(term, True)))
        if found.isdisjoint(route_ids):
            continue
        if not found <= route_ids:
            return None
        terms.append(factor * term)

    number = {pair: k for k, pair in enumerate(commodities)}
    pair = np.array([number[route.pair] for route in lower.routes])
    branching = [number[routed.index()] for routed in lower.routed]
    flow = np.random.default_rng(0).uniform(1, 2, len(pair))
    total = totals(pair, flow)
    with temporary_values(variables, np.append(flow, total[branching])):
        slopes = slopes_of(sum(terms), lower.integrands, ())[1]
    slope_of_total = np.zeros(len(number))
    slope_of_total[branching] = [slopes[id(routed)] for routed in lower.routed]
    slope = np.array([slopes[id(path)] for path in lower.path_flows]) + slope_of_total[pair]

    log_share = np.log(flow / total[pair])
    has_several = np.bincount(pair) > 1
    weight = totals(pair, slope) / np.where(has_several, totals(pair, log_share), -1.0)
    fits = np.allclose(slope, weight[pair] * log_share, _SAME, 0)
    if not fits or (weight[has_several] <= 0).any():
        return None
    return np.where(has_several, weight, 0.0)
