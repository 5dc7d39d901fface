"""Warns when a limit is on a flow that the equilibrium does not determine.

A load whose cost rises with it is the same in every equilibrium. One whose cost is flat is not, if
trips can move to an equally short route without changing any load whose cost rises.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.equilibrium import Equilibrium
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.nlp.evaluation import slopes_of, temporary_values

_MOST_LIMITS = 20
"""No more limits than this are examined, since each takes a few searches for shortest paths."""
_MOST_PATHS = 3
"""Ways round a load are sought for this many of the paths that carry the most over it."""
_STEP = 1e-3
"""As a share of the flow scale: how far from a load its cost is examined."""
_TIE = 1e-9
"""Paths whose costs differ by less than this share of the longest trip are equally short."""
_SURCHARGE, _TIE_BREAK = 1e-5, 1e-8
"""As shares of the longest trip: what is added to the load that a path is to avoid, and to each
arc with a rising cost that the path had better not take in its place."""
_DETERMINED = 1e-6
"""A least-squares residual below this share shows that other loads determine a flow."""


def not_unique_notice(limit: str) -> str:
    """Return the warning that the flow under a limit may differ between equilibria."""
    return (
        f"The flow on {limit} need not be unique, because its trips have another route that costs "
        "the same whatever its flow. The split between them is arbitrary, and so is this limit's "
        "effect. Give such links a cost that rises with flow."
    )


def note_ties(at: Trial, limits: Iterable[int]) -> None:
    """Give a notice for each of the limits whose flow is not unique at this trial's equilibrium."""
    for limit in undetermined_limits(at, limits):
        at.problem.control.notice(not_unique_notice(at.problem.upper.describe(limit)))


def undetermined_limits(at: Trial, limits: Iterable[int]) -> list[int]:
    """Return those of the limits whose flow is not unique at this trial's equilibrium.

    That happens where a load's cost is constant, and its trips have another equally short route.
    Only the first `_MOST_LIMITS` limits on such loads are examined. With logit routes the list is
    empty.
    """
    problem, equilibrium = at.problem, at.equilibrium
    limits = list(limits)
    if problem.case.routes.is_logit or not limits:
        return []
    system = equilibrium.system
    by_load = problem.upper.partials(at.point)[2][limits][:, : system.loads.size]
    is_routed = abs(system.arc_load).sum(1) > 0
    is_limited = is_routed & (abs(by_load).sum(0) > 0)
    is_flat = has_flat_cost(problem.upper.statement, equilibrium, is_limited)
    on_flat_loads = np.flatnonzero(abs(by_load) @ (1.0 * (is_flat & is_routed)))
    found = []
    for row in on_flat_loads[:_MOST_LIMITS].tolist():
        weights = by_load[[row]].toarray()[0] * is_flat
        if _can_change(equilibrium, weights, is_flat):
            found.append(limits[row])
    return found


def has_flat_cost(statement: Statement, equilibrium: Equilibrium, wanted: Bools) -> Bools:
    """By load: whether its cost is constant just above or just below its value at an equilibrium.

    Cost terms that couple several variables are slow to examine. They are left out unless a load
    marked in `wanted` seems flat without them, so only the answers for those loads are sure.
    """
    load, step = equilibrium.load, _STEP * equilibrium.system.flow_scale
    costs = statement.costs.load_costs(equilibrium.inputs)
    is_flat = costs.slope(load + step) == 0
    is_flat |= (load > step) & (costs.slope(np.maximum(load - step, 0)) == 0)
    if statement.costs.why_not_separable and (is_flat & wanted).any():
        is_flat &= _is_flat_in_whole_model(statement, equilibrium, step)
    return is_flat


def _is_flat_in_whole_model(statement: Statement, equilibrium: Equilibrium, step: float) -> Bools:
    """Mark the loads whose cost is constant, judged by the lower level's whole Pyomo objective.

    A load's cost is that objective's derivative by it. It is constant if it stays the same when all
    loads rise, or all fall, by up to `step`. A load that is alone in a binding side constraint is
    not marked.
    """
    lower, system = statement.live, equilibrium.system
    inputs = system.with_stand_ins(equilibrium.inputs)
    others = set(map(id, (*lower.choices, *lower.extras)))
    unknowns = equilibrium.unknowns.copy()
    unknowns[: len(lower.choices)] = np.maximum(unknowns[: len(lower.choices)], NO_LOAD)

    def slopes(expression: object, load: Floats) -> Floats:
        """Return an expression's derivative by each load, at those values of the loads."""
        values = np.concatenate([inputs.vector, np.maximum(load, NO_LOAD), unknowns])
        with temporary_values([*lower.inputs, *lower.responses], values):
            found = slopes_of(expression, lower.integrands, others)[1]
        return np.array([found.get(id(variable), 0.0) for variable in lower.loads])

    load = equilibrium.load
    move = step * np.random.default_rng(0).uniform(0.5, 1, len(load))
    below, here, above = (slopes(lower.objective.expr, load + k * move) for k in (-1, 0, 1))
    is_flat = (above == here) | ((load > step) & (below == here))
    for row, dual in zip(lower.side_rows, equilibrium.duals.tolist(), strict=True):
        if abs(dual) > _TIE * equilibrium.time_scale:
            in_row = slopes(row.body, load) != 0
            if in_row.sum() == 1:
                is_flat &= ~in_row
    return is_flat


def _can_change(equilibrium: Equilibrium, weights: Floats, is_flat: Bools) -> bool:
    """Tell whether the weighted sum of loads, weights · loads, can differ between equilibria.

    It can if shifts of trips between equally short paths change it, while they change only loads
    whose cost is constant, which `is_flat` marks. A least-squares fit tests that.
    """
    system = equilibrium.system
    paths = _with_ways_round(equilibrium, weights, is_flat)
    longest = equilibrium.pair_cost.max() or 1.0
    extra_cost = paths.sums(equilibrium.arc_cost) - equilibrium.pair_cost[paths.pair]
    is_usable = (extra_cost <= _TIE * longest) | (paths.share > 0)
    is_usable &= equilibrium.demand[paths.pair] > 0
    others, mains = paths.alternatives(is_usable)
    if not len(others):
        return False
    shifts = sp.csr_array(system.arc_load @ paths.detours(others, mains, system.arc_load.shape[1]))
    change = weights @ shifts
    on_rising = shifts[np.flatnonzero(~is_flat)].T
    residual = change
    if change.any() and on_rising.nnz:
        fit = lsmr(on_rising, change, atol=1e-12, btol=1e-12, maxiter=10 * len(is_flat))[0]
        residual = change - on_rising @ fit
    return bool(np.linalg.norm(residual) > _DETERMINED * np.linalg.norm(change))


def _with_ways_round(equilibrium: Equilibrium, weights: Floats, is_flat: Bools) -> PathSet:
    """Return an equilibrium's paths, plus any nearly shortest ones that avoid certain loads.

    The loads to avoid are those with nonzero `weights`. Shortest paths are sought with a small
    surcharge on them, and a smaller one on new arcs whose cost rises with flow (loads not marked
    `is_flat`).
    """
    system, paths = equilibrium.system, equilibrium.path_set
    longest = equilibrium.pair_cost.max() or 1.0
    is_avoided = abs(system.arc_cost) @ np.abs(weights) > 0
    is_rising = abs(system.arc_cost) @ (1.0 * ~is_flat) > 0
    flow = paths.share * equilibrium.demand[paths.pair] * (paths.sums(1.0 * is_avoided) > 0)
    users = np.unique(paths.pair[flow > 0])
    found = paths
    for path in np.argsort(-flow)[: min(_MOST_PATHS, np.count_nonzero(flow))].tolist():
        is_second_choice = is_rising.copy()
        is_second_choice[paths.arcs[paths.arc_start[path] : paths.arc_start[path + 1]]] = False
        surcharge = longest * (_SURCHARGE * is_avoided + _TIE_BREAK * is_second_choice)
        shortest = ShortestPaths(system.commodities, equilibrium.arc_cost + surcharge)
        found = found.union(shortest.paths(users))
    return found
