"""Reads what a live lower level says of logit routes: their set, and their dispersion."""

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
"""In a set that is too large to list, so many commodities show the model several routes."""
_SAME = 1e-9
"""Slopes that differ by less than this share differ by rounding alone."""


def read_route_set(lower: LowerModel, system: FlowSystem) -> RouteSet:
    """Efficient links are judged by the model's own costs on the empty network."""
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


def shown_paths(routes: RouteSet, lower: LowerModel, system: FlowSystem) -> PathSet:
    """Return the routes that an edited model is built over: all of them, if they can be listed.

    Otherwise they only show whether it holds anything that a link-based loading would miss.
    """
    if routes.size <= MOST_LISTED:
        return routes.paths()
    roads = system.commodities
    several = np.array([pair in lower.amended_entropies for pair in roads.ids])
    several[:: len(several) // _SAMPLED + 1] = several[roads.tree_start[1:] - 1] = True
    return routes.paths(np.where(several, 3, 1))


def read_route_spread(lower: LowerModel, system: FlowSystem) -> tuple[Floats, str]:
    """Return 1 / μ by tree, and the reason if the model's terms in paths are not just that logit's.

    A route's own cost must be spread · ln(its share), whatever the flows are.
    """
    roads, variables = system.commodities, [*lower.path_flows, *lower.routed]
    number, own = {pair: k for k, pair in enumerate(roads.ids)}, set(map(id, variables))
    pair = np.array([number[route.pair] for route in lower.routes])
    branching = [number[routed.index()] for routed in lower.routed]
    held = [
        (factor * term, found)
        for factor, term in summands(lower.objective.expr, lower.integrands)
        if term is not None and not own.isdisjoint(found := set(map(id, variables_in(term, True))))
    ]
    spread, other = np.ones(len(roads.tree_start) - 1), "a term of the objective holds m.path_flow"
    if not all(found <= own for _, found in held):
        return spread, other
    flow = np.random.default_rng(0).uniform(1, 2, len(pair))
    total, by_total = totals(pair, flow), np.zeros(len(number))
    with temporary_values(variables, np.append(flow, total[branching])):
        slopes = slopes_of(sum(term for term, _ in held), lower.integrands, ())[1]
    by_total[branching] = [slopes[id(routed)] for routed in lower.routed]
    slope = np.array([slopes[id(path)] for path in lower.path_flows]) + by_total[pair]
    logs = np.log(flow / total[pair])
    is_known = np.bincount(pair) > 1
    weight = totals(pair, slope) / np.where(is_known, totals(pair, logs), -1.0)
    if not np.allclose(slope, weight[pair] * logs, _SAME, 0) or (weight[is_known] <= 0).any():
        return spread, other

    # A commodity that was shown one route has the weight of another of its tree, or else its layer.
    tree = np.repeat(np.arange(len(spread)), np.diff(roads.tree_start))
    for group in (tree, roads.layer):
        known = np.zeros(group.max() + 1)
        known[group[is_known]] = weight[is_known]
        weight = np.where(is_known, weight, known[group])
        is_known = weight > 0
    by_pair = np.where(is_known, weight / system.path_size, 1.0)
    spread = by_pair[roads.tree_start[:-1]]
    for k in np.flatnonzero(~np.isclose(by_pair, spread[tree], _SAME, 0)).tolist():
        return spread, f"the routes from zone {roads.ids[k][0]} differ in their dispersion"
    return spread, ""
