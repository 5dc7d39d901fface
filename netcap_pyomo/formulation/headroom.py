"""Adds to an upper-level model the limits that are measured from today's traffic.

An origin's added trips are at most `max_growth` times its fixed trips. A limit on a link, turn or
car park may be *held*: raised to (1 + margin) times today's load, where it is below that. Both are
applied after the model files, so they work with any upper level.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from netcap_pyomo.formulation.facilities import FACILITIES
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.nlp.terms import is_constant, summands, variables_in


def limit_growth(m: Any, statement: Statement) -> None:
    """Cap each origin's added trips in the upper model `m` at max_growth times its fixed trips.

    This sets the upper bounds of `m.production`, unless they are tighter already. An origin whose
    added trips would have no open destination is capped at 0.
    """
    case = statement.case
    system = statement.system
    zones = case.demand.origin[case.travellers.pair]
    fixed = np.bincount(zones, system.fixed_trips)[system.inputs.origins]
    growth = case.zones.max_growth[system.inputs.origins]
    most = np.multiply(growth, fixed, out=np.full(len(fixed), np.inf), where=np.isfinite(growth))
    most[~system.can_produce] = 0
    for origin, bound in zip(case.origins, most.tolist(), strict=True):
        production = m.production[origin]
        if bound < (np.inf if production.ub is None else production.ub):
            production.setub(bound)


def hold_limits(
    m: Any,
    margin: float,
    responses: Collection[int],
    today: Callable[[Any], float],
    piecewise: Callable[[Any, Any], Any],
) -> dict[int, float]:
    """Raise every link, parking and turn limit of `m` to at least (1 + margin) times today's load.

    In each one-sided limit, the load is the terms with a variable whose id is in `responses`, and
    the limit is the rest. `today` gives a variable's value today. Where the limit depends on a
    decision, it becomes a maximum of the two, and `piecewise(maximum, constraint)` returns the
    expression to use for that.

    Returns (1 + margin) times today's load for each constraint that was changed, by its id.
    """
    floors = {}
    rows = (row for kind in FACILITIES for row in (m.component(kind.limit) or {}).values())
    for row in rows:
        if not row.active or (row.has_lb() and row.has_ub()):
            continue
        load, limit = _load_and_limit(row, responses)
        values = {id(v): today(v) for v in variables_in(load, fixed=True)}
        floor = (1 + margin) * pyo.value(replace_expressions(load, values))
        if not is_constant(limit) and floor > 0:
            row.set_value(load <= piecewise(pyo.Expr_if(limit >= floor, limit, floor), row))
        elif is_constant(limit) and floor > pyo.value(limit):
            row.set_value(load <= floor)
        else:
            continue
        floors[id(row)] = floor
    return floors


def _load_and_limit(row: Any, responses: Collection[int]) -> tuple[Any, Any]:
    """Rearrange a one-sided constraint as load ≤ limit, and return those two expressions.

    The load is the terms that have a variable whose id is in `responses`.
    """
    sign = 1 if row.has_ub() else -1
    load = 0
    limit = row.ub if row.has_ub() else -row.lb
    for factor, term in summands(row.body):
        if term is None:
            limit -= sign * factor
        elif any(id(v) in responses for v in variables_in(term)):
            load += sign * factor * term
        else:
            limit -= sign * factor * term
    return load, limit
