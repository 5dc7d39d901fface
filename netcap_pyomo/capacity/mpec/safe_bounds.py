"""Prepares a Pyomo model for a global solver, so that rounding errors cut off no solution.

A global solver prunes by interval arithmetic, and a logit magnifies the least error there. If a
priced-out destination's trips are bounded below by 1e-16 in place of 0, then its log share is
bounded below by about −40, although it may truly be −700. Every equilibrium is then ruled out.
Neither public function here cuts off a feasible point, so a bound on the changed model holds for
the original.
"""

from collections import defaultdict, deque
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt.fbbt import fbbt

from netcap_pyomo.nlp.terms import variables_in

_BOUND_MARGIN = 1e-3
"""How far a derived bound is loosened, in scaled units. It is far above SCIP's tolerances, since
intervals about as wide as those make its LPs unreliable. A smaller move is not propagated."""
_BAND = 1e-7
"""The slack of a nonlinear equation, in scaled units. It lies between SCIP's tolerance for equal
numbers (1e-9), by which its presolving may be off, and its tolerance for feasibility (1e-6)."""
_MOST_VISITS_PER_ROW = 10


def tighten_bounds(m: Any) -> None:
    """Tighten the variables' bounds by feasibility-based bound tightening, rounding outward.

    Pyomo's own routine rounds to nearest. So it is run on one constraint at a time, and each bound
    that it derives is loosened before the next constraint sees it. `m.scaling_factor` must be set.
    """
    rows = list(m.component_data_objects(pyo.Constraint, active=True))
    variables = [variables_in(row.body) for row in rows]
    rows_with = defaultdict(list)
    for k, in_row in enumerate(variables):
        for variable in in_row:
            rows_with[id(variable)].append(k)

    queue = deque(range(len(rows)))
    queued = set(queue)
    for _ in range(_MOST_VISITS_PER_ROW * len(rows)):
        if not queue:
            break
        k = queue.popleft()
        for variable in _tighten_by_row(rows[k], variables[k], m.scaling_factor):
            waiting = [other for other in rows_with[id(variable)] if other not in queued]
            queue.extend(waiting)
            queued.update(waiting)
        queued.remove(k)

    # Pyomo also bounds the fixed variables, and an unlimited capacity from below by infinity.
    for variable in m.component_data_objects(pyo.Var):
        if variable.fixed:
            variable.bounds = None, None


def _tighten_by_row(row: Any, variables: list[Any], scaling_factor: Any) -> list[Any]:
    """Tighten the bounds of one constraint's variables, and return those that moved notably.

    `variables` are those in the Pyomo constraint `row`. Each new bound is loosened by a safety
    margin, in the units that the suffix `scaling_factor` gives.
    """
    before = [_interval(variable) for variable in variables]
    try:
        fbbt(row)
        derived = [_interval(variable) for variable in variables]
    except InfeasibleConstraintException:  # If that is more than rounding, the solver finds it too.
        derived = before
    moved = []
    for variable, (old_low, old_high), (low, high) in zip(variables, before, derived, strict=True):
        unit = 1 / scaling_factor.get(variable, 1.0)
        low = max(old_low, _loosened(low, unit))
        high = min(old_high, -_loosened(-high, unit))
        variable.bounds = low, high
        if low > old_low + _BOUND_MARGIN * unit or high < old_high - _BOUND_MARGIN * unit:
            moved.append(variable)
    return moved


def _loosened(lower_bound: float, unit: float) -> float:
    """Move a lower bound down by the safety margin, but not from 0 or above to below 0.

    The margin is a small share of the bound's magnitude plus `unit`, the variable's typical size.
    """
    lowered = lower_bound - _BOUND_MARGIN * (unit + abs(lower_bound))
    return max(lowered, 0.0) if lower_bound >= 0 else lowered


def _interval(variable: Any) -> tuple[float, float]:
    """Return a variable's lower and upper bounds, which are infinite where it has none."""
    low, high = variable.bounds
    return (-np.inf if low is None else low), (np.inf if high is None else high)


def widen_nonlinear_equations(m: Any) -> None:
    """Turn each nonlinear equation of a Pyomo model into a range that allows a tiny error.

    The logit's equations imply the production balance, so together they are overdetermined, and an
    error of 1e-9 from presolving would leave them with no solution. `m.scaling_factor` must be set.
    """
    for row in m.component_data_objects(pyo.Constraint, active=True):
        if row.equality and row.body.polynomial_degree() not in (0, 1):
            slack = _BAND / m.scaling_factor.get(row, 1.0)
            row.set_value((row.ub - slack, row.body, row.ub + slack))
