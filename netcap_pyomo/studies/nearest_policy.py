"""Of equally good policies, one near today's."""

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.radius import WIDE_RADIUS
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.profiles import SabSettings

EQUAL = 1e-7
"""Objectives within this share of each other count as equal."""
_TIDYING = SabSettings(max_iterations=40, tolerance=1e-6)


def carried_over(problem: Bilevel, base: Trial) -> Trial:
    """Today's optimum as a decision of the larger problem."""
    inputs, named = base.equilibrium.inputs, base.problem.upper.named(base.decision)
    return problem.evaluate(_shifted(problem, problem.upper.decide(inputs, named), True), base)


def nearest_today(search: Search, start: Trial) -> Trial:
    """Minimise the squared distance to today's policy, with the objective held."""
    best, problem = search.best, search.problem
    assert best is not None
    upper = problem.upper
    reached = best.objective
    floor = reached - EQUAL * best.objective_scale
    if start.problem is problem and start.is_feasible and start.objective >= floor:
        return start
    is_policy = upper.is_input("price") | upper.is_input("spaces")
    if not is_policy.any():
        return best
    names = [upper.program.variables[k].name for k in upper.decisions[is_policy]]
    today = upper.base_inputs.vector[upper.input_of[is_policy]]
    unit = upper.scale[is_policy]

    def closeness(built: UpperModel) -> None:
        m = built.model
        (objective,) = m.component_data_objects(pyo.Objective, active=True)
        objective.deactivate()
        m._as_good = pyo.Constraint(expr=-upper.program.sign * objective.expr >= reached)
        apart = zip(names, today.tolist(), unit.tolist(), strict=True)
        m._distance = pyo.Objective(
            expr=sum(((m.find_component(n) - x) / s) ** 2 for n, x, s in apart)
        )

    problem.control.report("looking for an equally good policy nearer to today's")
    try:
        second = problem.amended(Amendment(closeness), _TIDYING)
        shifted = second.evaluate(_shifted(problem, best.decision, False), best)
        with problem.control.quietly():
            nearer = local_search(shifted, WIDE_RADIUS).best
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
    free = upper.is_input("price")
    own = upper.input_of[free] - upper.base_inputs.layout.span("price").start
    if upper.statement.system.nonstandard_balances or not (
        np.isin(problem.case.parking_zones, own).all() and (zones.duration[own] > 0).all()
    ):
        return decision
    today, per_cost = upper.base_inputs["price"][own], 1 / zones.duration[own]
    price = today if from_today else decision[free]
    least = ((upper.low[free] - price) / per_cost).max()
    most = ((upper.high[free] - price) / per_cost).min()
    if not from_today and least > most:
        return decision
    shift = np.clip((today - price) @ per_cost / (per_cost @ per_cost), *sorted((least, most)))
    shifted = decision.copy()
    shifted[free] = price + shift * per_cost
    return upper.clipped(shifted)
