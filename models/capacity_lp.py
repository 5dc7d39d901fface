"""The upper level: the most trips that keep every link, turn and car park within its limit.

    max Σ_i o_i   s.t.   v_a(o) ≤ ratio · C_a,   ρ_j D_j(o) ≤ K_j,   0 ≤ o_i ≤ max_production_i

`upper_level` states it once. SAB solves it as a sequence of `linear_program`s, and the MPEC joins
it to the lower level's optimality conditions, so an edit here reaches both. The case's
`max_growth` and held limits are laid over it afterwards.
"""

from collections.abc import Sequence
from math import isfinite
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from netcap_pyomo import Case, Label, Tangent


def upper_level(m: Any, case: Case) -> None:
    """Add the objective and the limits to `m`, which comes with:

    sets        links, zones, origins, pairs; and classes and turns, if the case has any
    decisions   production[i]; and price[j], spaces[j] and capacity[a], fixed until freed
    responses   flow[a], arrivals[j] and trips[i, j], which the lower level determines
    with turns  turn_capacity[a, b], fixed until freed, and the response turn_flow[a, b]
    readers     response, today and free_flow, for anything else of the lower level
    """
    zones = case.zones
    m.ratio = pyo.Param(initialize=case.limits.volume_capacity_ratio, mutable=True)
    # The share of arrivals that park is the lower level's, so an edit there reaches the limit too.
    rate_in_case = dict(zip(zones.ids, zones.rate, strict=True))
    m.rate = pyo.Param(m.zones, initialize=dict(getattr(m.response, "rate", rate_in_case)))
    m.weight = pyo.Param(m.origins, initialize=1.0, mutable=True)
    for i, most in zip(zones.ids, zones.max_production, strict=True):
        if i in m.origins and isfinite(most):
            m.production[i].setub(float(most))

    m.objective = pyo.Objective(rule=objective, sense=pyo.maximize)
    m.link_limit = pyo.Constraint(m.links, rule=link_limit)
    m.parking_limit = pyo.Constraint(m.zones, rule=parking_limit)
    if case.network.open_turns:
        m.turn_limit = pyo.Constraint(m.turns, rule=turn_limit)


def objective(m: Any) -> Any:
    """The trips produced, Σ_i w_i o_i, with every weight 1 unless it is amended."""
    return sum(m.weight[i] * m.production[i] for i in m.origins)


def link_limit(m: Any, a: Label) -> Any:
    """A link's flow stays within its capacity: v_a ≤ ratio · C_a."""
    if not isfinite(m.capacity[a].value * m.ratio.value):
        return pyo.Constraint.Skip
    return m.flow[a] <= m.ratio * m.capacity[a]


def parking_limit(m: Any, j: Label) -> Any:
    """The cars that park in a zone fit its spaces: ρ_j D_j ≤ K_j."""
    if not isfinite(m.spaces[j].value):
        return pyo.Constraint.Skip
    return m.rate[j] * m.arrivals[j] <= m.spaces[j]


def turn_limit(m: Any, a: Label, b: Label) -> Any:
    """The flow that turns from link a to link b stays within its capacity: v_ab ≤ ratio · C_ab."""
    if not isfinite(m.turn_capacity[a, b].value * m.ratio.value):
        return pyo.Constraint.Skip
    return m.turn_flow[a, b] <= m.ratio * m.turn_capacity[a, b]


def linear_program(
    gain: Sequence[float],
    bounds: Sequence[tuple[float, float]],
    tangents: Sequence[Tangent],
    penalty: float,
) -> pyo.ConcreteModel:
    """Build the LP for one SAB step d in the decisions, with each limit replaced by tangents.

        max  gainᵀd − penalty · Σ_l s_l
        s.t. excess_k + slope_kᵀd ≤ s_l   for each tangent k of limit l;   s ≥ 0;   d within bounds

    The overshoot s keeps the program feasible when the present point is not.
    """
    m = pyo.ConcreteModel("SAB step")
    m.step = pyo.Var(range(len(gain)), bounds=lambda _, n: bounds[n])
    m.overshoot = pyo.Var(sorted({t.limit for t in tangents}), within=pyo.NonNegativeReals)
    steps = list(m.step.values())

    def tangent(m: Any, k: int) -> Any:
        """The linearised limit k: excess_k + slope_kᵀd ≤ s_l."""
        limit, excess, decisions, slopes = tangents[k]
        rise = LinearExpression(linear_coefs=slopes, linear_vars=[steps[n] for n in decisions])
        return rise - m.overshoot[limit] <= -excess

    m.tangent = pyo.Constraint(range(len(tangents)), rule=tangent)
    m.objective = pyo.Objective(
        expr=sum(g * d for g, d in zip(gain, steps, strict=True))
        - penalty * sum(m.overshoot.values()),
        sense=pyo.maximize,
    )
    return m
