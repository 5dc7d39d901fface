"""Of equally good policies, one near today's."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.trust_region import WIDE_CHECK
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError
from netcap_pyomo.profiles import SabSettings
from netcap_pyomo.studies.policy import Policy

EQUAL = 1e-7
"""Objectives within this share of each other count as equal."""
_TIDYING = SabSettings(max_iterations=40, tolerance=1e-6)


def carried_over(problem: Bilevel, base: Trial) -> Trial:
    """Today's optimum as a decision of the larger problem."""
    return problem.evaluate(
        _shifted(problem, problem.upper.decide(base.equilibrium.inputs), True), base
    )


def nearest_today(search: Search, start: Trial, policy: Policy) -> Trial:
    """Minimise the squared distance to today's policy, with the objective held."""
    best, problem = search.best, search.problem
    assert best is not None
    upper = problem.upper
    reached = best.objective
    floor = reached - EQUAL * abs(reached)
    if start.is_feasible and start.objective >= floor:
        return start
    is_policy = ~upper.is_production & (upper.decision_inputs.sum(1) > 0)
    names = [upper.program.variables[k].name for k in upper.decisions[is_policy]]
    today = (upper.decision_inputs @ np.nan_to_num(upper.base_inputs.vector, posinf=0))[is_policy]
    unit = upper.scale[is_policy]

    def closeness(m: Any) -> None:
        policy.free(problem.case, m)
        (objective,) = m.component_data_objects(pyo.Objective, active=True)
        objective.deactivate()
        m.as_good = pyo.Constraint(expr=-upper.program.sign * objective.expr >= reached)
        apart = zip(names, today.tolist(), unit.tolist(), strict=True)
        m.distance = pyo.Objective(
            expr=sum(((m.find_component(n) - x) / s) ** 2 for n, x, s in apart)
        )

    problem.control.report("looking for an equally good policy nearer to today's")
    try:
        second = problem.amended(closeness, _TIDYING)
        shifted = second.evaluate(_shifted(problem, best.decision, False), best)
        nearer = local_search(shifted, WIDE_CHECK).best
        if nearer:
            best = Trial(problem, nearer.decision, nearer.equilibrium)
    except (SolverError, StoppedError) as error:
        problem.control.notice(f"The policy may not be the nearest to today's: {error}")
    with problem.control.finishing():
        shifted = problem.evaluate(_shifted(problem, best.decision, False), best)
    return (
        shifted if shifted.is_feasible and shifted.objective >= floor - EQUAL * abs(floor) else best
    )


def _shifted(problem: Bilevel, decision: Floats, from_today: bool) -> Floats:
    """Add the same cost to every price, so that they lie in range and nearest to today's."""
    upper, zones = problem.upper, problem.case.zones
    pick = upper.decision_inputs[:, len(zones.ids) : 2 * len(zones.ids)]
    visited = np.unique(problem.case.demand.destination)
    free = pick.sum(1) > 0
    if not (pick.sum(0)[visited] > 0).all() or not (zones.duration[visited] > 0).all():
        return decision
    today, per_cost = (pick @ zones.price)[free], 1 / (pick @ zones.duration)[free]
    price = today if from_today else decision[free]
    least = ((upper.lower[free] - price) / per_cost).max()
    most = ((upper.upper[free] - price) / per_cost).min()
    shift = np.clip((today - price) @ per_cost / (per_cost @ per_cost), *sorted((least, most)))
    shifted = decision.copy()
    shifted[free] = price + shift * per_cost
    return shifted
