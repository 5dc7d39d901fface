"""One step of Newton's method on the KKT conditions, with path flows kept non-negative.

This is sequential quadratic programming. The logit choices, any *extra* variables that a model file
adds, and the duals of any *side constraints* that it adds are eliminated through the condensed KKT
system. What remains is a small quadratic program with bounds only, over the shifts of flow between
paths and the slack variables of the side constraints. A backtracking line search on an exact
penalty function then sets the length of the step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.condensed_kkt import CondensedKkt, KktCache, PathShifts
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.nlp.box_qp import solve_box_qp

_FIRST_REGULARISATION = 1e-6
_LEAST_REGULARISATION = 1e-13
_STEPS_AT_FIRST_REGULARISATION = 8
_REGULARISATION_DECAY = 0.3
_DAMPING = 1e-12
"""The share of its curvature that is added to a shift, to pick among equivalent ones."""
_FLAT_CURVATURE = 1e-6
"""The share of a typical curvature that a shift is damped by even if its costs are constant."""
_MOST_DAMPING_RATIO = 1e5
"""A small pair's shifts are damped at most this many times more than the largest pair's."""
_SLACK_CURVATURE = 1e-2
"""A slack is damped as if its curvature were this over its constraint's regularisation."""
_REUSE_AT_FIRST_STEP = 1.0
_REUSE_AT_LATER_STEPS = 1e-2
"""A step reuses the last KKT system if that system's point is within this relative distance."""
_NEAR_BOUND = 0.05
"""A side constraint takes part in a step if it is within this share of its size from a bound."""
_MERIT_ROUNDING = 1e-14
"""The share by which a step may raise the merit function."""
_MERIT_ROUNDING_WITH_SIDE_ROWS = 1e-6
"""Near the solution a nonlinear constraint makes good steps look bad (the Maratos effect)."""
_MOST_HALVINGS = 20
_MOST_UNSEEN_CHANGE = 0.2
"""The most that one step may change a share that is too small to show in the merit function."""


class _Slacks(NamedTuple):
    """The slack variables, for one Newton step, of some constraints that a model file has added.

    Each constraint is written as body = slack, and the slack has a `value` between the constraint's
    bounds `lower` and `upper`.
    """

    rows: Ints
    """Their positions among all side constraints."""
    value: Floats
    lower: Floats
    upper: Floats


def newton_step(point: Point, steps_taken: int, cache: KktCache) -> Point | None:
    """Take one Newton step towards the equilibrium over the point's known paths.

    Returns the new point, or None if the step is not finite or no length of it is acceptable.
    `cache` may supply the factorised KKT system, or keep a new one. `steps_taken` counts the
    earlier steps of this solve, and sets the regularisation and how readily a system is reused.
    """
    lower, system, paths = point.lower, point.lower.system, point.paths
    others, mains = paths.alternatives(point.has_trips[paths.pair])
    detours = paths.detours(others, mains, len(point.arc_cost))
    slacks = _nearly_active_slacks(point)
    rows = slacks.rows
    reuse_within = _REUSE_AT_LATER_STEPS if steps_taken else _REUSE_AT_FIRST_STEP
    kkt = cache.factorise(point, rows, _regularisation(steps_taken), reuse_within)
    shifts = kkt.path_shifts(system.arc_load @ detours)
    count = len(others)

    # Solve with the shifts fixed: column 0 for the present residual, and one more for each slack.
    residual = np.zeros((len(lower.variables), 1))
    residual[lower.unknowns, 0] = point.reduced_costs(point.mean_cost) / lower.unit
    first_move = kkt.move_from_choices(kkt.choice_response(residual))
    right, load_cost_change = kkt.right_side(first_move, residual)
    right = np.hstack([right, -np.eye(kkt.size, len(rows), -kkt.side.start)])
    right[kkt.side, 0] += point.side_values[rows] - slacks.value
    solved = kkt.solve(right)

    # The quadratic program in the shifts and the slacks.
    coupling = np.hstack([shifts.coupling, right[:, 1:]])
    indirect = -coupling.T @ solved
    shift_cost = shifts.loads.T @ (load_cost_change[:, 0] + point.gradient[lower.loads])
    gradient = indirect[:, 0] + np.append(shift_cost, -point.duals[rows])
    hessian = np.empty((len(gradient), len(gradient)))
    hessian[:, count:] = indirect[:, 1:]
    hessian[:count, :count] = shifts.hessian
    hessian[count:, :count] = indirect[:count, 1:].T
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    # Each shift may take an equal part of its main path's flow, so none can overdraw it.
    available = point.path_flow[mains] / np.bincount(mains)[mains]
    least = np.concatenate([-point.path_flow[others], slacks.lower - slacks.value])
    most = np.concatenate([available, slacks.upper - slacks.value])
    demand = point.demand[paths.pair[others]]
    optimum = solve_box_qp(hessian, gradient, least, most, _damping(point, kkt, shifts, demand))

    # Recover the changes in all other variables.
    solution = -(solved[:, 0] + np.hstack([shifts.solution, solved[:, 1:]]) @ optimum)
    shifted_loads = shifts.loads @ optimum[:count, None]
    move = kkt.back_substitute(first_move, solution[:, None], shifted_loads)[0][:, 0]
    log_share_change = move[lower.choices] / kkt.point.vector[lower.choices]

    path_change = np.zeros(len(paths))
    is_emptied = optimum[:count] <= least[:count] * (1 - _DAMPING)
    path_change[others] = np.where(is_emptied, -paths.share[others], optimum[:count] / demand)
    path_change -= np.bincount(mains, path_change[others], len(paths))

    duals = np.zeros(len(point.duals))
    if len(rows):
        to_bound = np.minimum(optimum - least, most - optimum)[count:] / point.side_scale[rows]
        is_inactive = to_bound > _LEAST_REGULARISATION
        duals[rows] = np.where(is_inactive, 0.0, point.duals[rows] + solution[kkt.side])
    dual_change = duals - point.duals
    return line_search(point, log_share_change, path_change, move[lower.extras], dual_change)


def _regularisation(steps_taken: int) -> float:
    """Return the KKT regularisation of added constraints, after so many Newton steps of a solve.

    It is constant at first, and then decays to a floor. Dependent constraints pass their duals to
    one another only as fast as it allows.
    """
    late_steps = max(steps_taken - _STEPS_AT_FIRST_REGULARISATION, 0)
    return max(_FIRST_REGULARISATION * _REGULARISATION_DECAY**late_steps, _LEAST_REGULARISATION)


def _damping(point: Point, kkt: CondensedKkt, shifts: PathShifts, demand: Floats) -> Floats:
    """Return a tiny diagonal term that makes the Newton step's quadratic program strictly convex.

    It has an entry for each of the `shifts` of flow between paths, and then for the slack of each
    added constraint in `kkt`. Path flows are not unique, so it is sized to use equivalent shifts in
    proportion to `demand`, the trips of each shift's O-D pair.
    """
    flat = _FLAT_CURVATURE * point.time_scale / point.lower.system.flow_scale
    ratio = np.minimum(demand.max(initial=0) / demand, _MOST_DAMPING_RATIO)
    of_shifts = (shifts.direct_curvature + flat) * ratio
    return _DAMPING * np.concatenate([of_shifts, _SLACK_CURVATURE / kkt.regularisation])


def _nearly_active_slacks(point: Point) -> _Slacks:
    """Select the added constraints that a Newton step must respect, and give each a slack variable.

    Of the constraints that a model file adds, they are those that are violated or near a bound,
    have a nonzero dual, or contain a variable that the model file also added. A slack starts at its
    constraint's value, clipped to the bounds.
    """
    lower = point.lower
    if not len(lower.side_rows):
        return _Slacks(lower.side_rows, np.empty(0), np.empty(0), np.empty(0))
    program, values = lower.program, point.side_values
    least = program.row_lower[lower.side_rows]
    most = program.row_upper[lower.side_rows]
    is_near = np.minimum(values - least, most - values) < _NEAR_BOUND * point.side_scale
    has_extras = program.pattern[lower.side_rows][:, lower.variables[lower.extras]].sum(1) > 0
    rows = np.flatnonzero(is_near | has_extras | (point.duals != 0))
    return _Slacks(rows, np.clip(values, least, most)[rows], least[rows], most[rows])


def line_search(
    point: Point,
    log_share_change: Floats,
    path_change: Floats,
    extras_change: Floats,
    dual_change: Floats,
) -> Point | None:
    """Backtrack along a Newton step, halving it until the merit function does not rise.

    The step changes the logs of the destination and mode shares, the path shares (their logs, with
    logit routes), and the variables and constraint duals that a model file adds. The merit function
    is the objective plus an exact ℓ₁ penalty on those constraints. The shares of origins too small
    to show in it may move only a little. Returns the point reached, or None if even a very short
    step fails.
    """
    has_side_rows = bool(len(dual_change))
    penalty = 2 * np.maximum(np.abs(point.duals), np.abs(point.duals + dual_change))

    def merit(there: Point) -> float:
        """Return the objective at a point, plus the penalty on its violated constraints."""
        if not has_side_rows:
            return there.objective
        return there.objective + float(penalty @ there.side_violation)

    rounding = _MERIT_ROUNDING_WITH_SIDE_ROWS if has_side_rows else _MERIT_ROUNDING
    # Closed-form integrals cancel near a load of 0, so rounding does not vanish with the traffic.
    trips = max(point.demand.sum(), point.lower.system.flow_scale)
    size = abs(point.objective) + point.time_scale * trips
    allowed = merit(point) + rounding * size

    # Sets with next to no supply do not show in the objective, so their steps are kept short.
    small_supply = 1e-3 * point.amount.sum() + 1e-6 * point.lower.system.flow_scale
    is_unseen = (point.supply < small_supply) & ~point.is_idle
    if not has_side_rows:
        is_unseen &= ~point.lower.is_eliminated

    for step in 0.5 ** np.arange(_MOST_HALVINGS):
        there = replace(
            point,
            paths=point.paths_after(step * path_change),
            shares=point.shares_after(step * log_share_change),
            extras=point.extras + step * extras_change,
            duals=point.duals + step * dual_change,
        )
        unseen_change = np.abs(there.shares - point.shares)[is_unseen].max(initial=0)
        if there.is_finite and merit(there) <= allowed and unseen_change <= _MOST_UNSEEN_CHANGE:
            return there
    return None
