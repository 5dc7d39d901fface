"""One Newton step on the model's KKT system, with path flows kept non-negative."""

from dataclasses import replace

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.condensed_kkt import Factorisations
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.nlp.box_qp import solve_box_qp

_SOFTNESS, _LEAST_SOFTNESS = 1e-6, 1e-13
_DAMPING = 1e-12
"""The share of its curvature that is added to a shift, to pick among equivalent ones."""
_FIRST_STEP, _LATER_STEPS = 1.0, 1e-2
"""A step takes the last KKT system if the point is within this share of that system's own."""
_NEAR = 0.05
"""A side row takes part in a step if it is within this share of its size from a bound."""
_ROUNDING, _CURVED_ROUNDING = 1e-14, 1e-6
"""The share by which a step may raise the objective. Near the solution a curved side row makes
good steps look bad."""


def newton_step(point: Point, number: int, known: Factorisations) -> Point | None:
    """Return a better point over the same paths, or None if the step leads nowhere.

    Choices, extras and duals are eliminated. What remains is a small program over a box: the
    shifts of flow between paths, and the slacks of the side rows. `number` counts the steps so far.
    """
    lower, system, paths = point.lower, point.lower.system, point.paths
    others, mains = paths.alternatives(point.travelled[paths.pair])
    detours = paths.detours(others, mains, len(point.arc_cost))
    rows, slack, slack_lower, slack_upper = _side_rows(point)
    # Dependent rows pass their duals to one another only as fast as their softness allows.
    softness = max(_SOFTNESS * 0.3 ** max(number - 8, 0), _LEAST_SOFTNESS)
    kkt = known.at(point, rows, softness, _LATER_STEPS if number else _FIRST_STEP)
    detoured, shifts = kkt.shifts(system.arc_load @ detours), len(others)

    pull = np.zeros((len(lower.variables), 1))
    pull[lower.unknowns, 0] = point.step_costs(point.mean_cost) / lower.unit
    first = kkt.stepped(kkt.giving_way(pull))
    right, on_loads = kkt.right_side(first, pull)
    right = np.hstack([right, -np.eye(kkt.size, len(rows), -kkt.side.start)])
    right[kkt.side, 0] += point.side_values[rows] - slack
    solved = kkt.solve(right)
    # The first column holds the slopes of the shifts and the slacks, and the rest their Hessian.
    coupling = np.hstack([detoured.coupling, right[:, 1:]])
    answer = np.hstack([detoured.answer, solved[:, 1:]])
    reduced = np.empty((shifts + len(rows), 1 + shifts + len(rows)))
    reduced[:, :1], reduced[:, 1 + shifts :] = np.split(-coupling.T @ solved, [1], axis=1)
    reduced[:, 1 : 1 + shifts] = np.vstack([detoured.hessian, reduced[:shifts, 1 + shifts :].T])
    dearer = detoured.loads.T @ (on_loads[:, 0] + point.marginal[lower.loads])
    reduced[:, 0] += np.append(dearer, -point.duals[rows])
    if not np.isfinite(reduced).all():
        return None

    # Each shift may take an equal part of its main path's flow, so none can overdraw it.
    flow, demand = point.path_flow, point.demand[paths.pair[others]]
    least = np.concatenate([-flow[others], slack_lower - slack])
    most = np.concatenate([flow[mains] / np.bincount(mains)[mains], slack_upper - slack])
    # Damping picks among equivalent shifts, in proportion to demand, and covers flat costs.
    curvature = detoured.own_curvature + 1e-6 * point.time_scale / system.flow_scale
    preference = np.minimum(demand.max(initial=0) / demand, 1e5)
    damping = _DAMPING * np.concatenate([curvature * preference, 1e-2 / kkt.softness])
    boxed = solve_box_qp(reduced[:, 1:], reduced[:, 0], least, most, damping)
    change = -(solved[:, 0] + answer @ boxed)
    move = kkt.completed(first, change[:, None], detoured.loads @ boxed[:shifts, None])[0][:, 0]

    shift, duals = np.zeros(len(paths)), np.zeros(len(point.duals))
    emptied = boxed[:shifts] <= least[:shifts] * (1 - _DAMPING)
    shift[others] = np.where(emptied, -paths.share[others], boxed[:shifts] / demand)
    shift -= np.bincount(mains, shift[others], len(paths))
    if len(rows):
        room = np.minimum(boxed - least, most - boxed)[shifts:] / point.side_scale[rows]
        duals[rows] = np.where(room > _LEAST_SOFTNESS, 0.0, point.duals[rows] + change[kkt.side])
    tilt = move[lower.choices] / kkt.point.vector[lower.choices]
    return line_search(point, tilt, shift, move[lower.extras], duals - point.duals)


def _side_rows(point: Point) -> tuple[Ints, Floats, Floats, Floats]:
    """Return the side rows that matter here, the nearest slack that each allows, and its bounds."""
    lower = point.lower
    if not len(lower.side_rows):
        return lower.side_rows, np.empty(0), np.empty(0), np.empty(0)
    program, values = lower.program, point.side_values
    least, most = program.row_lower[lower.side_rows], program.row_upper[lower.side_rows]
    near = np.minimum(values - least, most - values) < _NEAR * point.side_scale
    holds_extras = program.pattern[lower.side_rows][:, lower.variables[lower.extras]].sum(1) > 0
    rows = np.flatnonzero(near | holds_extras | (point.duals != 0))
    return rows, np.clip(values, least, most)[rows], least[rows], most[rows]


def line_search(
    point: Point, tilt: Floats, shift: Floats, extras: Floats, duals: Floats
) -> Point | None:
    """Halve the step until the objective, with a charge on broken side rows, does not rise."""
    charge = 2 * np.maximum(np.abs(point.duals), np.abs(point.duals + duals))

    def merit(there: Point) -> float:
        return there.objective + (float(charge @ there.side_excess) if len(duals) else 0.0)

    size = abs(point.objective) + point.time_scale * point.demand.sum()
    allowed = merit(point) + (_CURVED_ROUNDING if len(duals) else _ROUNDING) * size
    # Sets with next to no supply do not show in the objective, so their steps are kept short.
    slight = point.supply < 1e-3 * point.amount.sum() + 1e-6 * point.lower.system.flow_scale
    slight &= ~point.is_idle & (bool(len(duals)) | ~point.lower.is_loose)
    for step in 0.5 ** np.arange(20):
        there = replace(
            point,
            paths=point.rerouted(step * shift),
            shares=point.tilted(step * tilt),
            extras=point.extras + step * extras,
            duals=point.duals + step * duals,
        )
        unseen = np.abs(there.shares - point.shares)[slight].max(initial=0)
        if there.is_finite and merit(there) <= allowed and unseen <= 0.2:
            return there
    return None
