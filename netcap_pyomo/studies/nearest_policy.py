"""Of equally good policies, one near today's."""

from collections.abc import Collection

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel

EQUAL = 1e-7
"""Objectives within this share of each other count as equal."""


def carried_over(problem: Bilevel, base: Trial) -> Trial:
    """Today's optimum as a decision of the larger problem."""
    inputs, named = base.equilibrium.inputs, base.problem.upper.named(base.decision)
    decision = problem.upper.decide(inputs, named)
    return problem.evaluate(_shifted(problem, decision, inputs["price"]), base)


def nearest_today(search: Search, start: Trial, model_decisions: Collection[str]) -> Trial:
    """Find, of the policies that are as good as a search's best, one that is near today's.

    It minimises the squared distance to today's prices and spaces, subject to no loss in the
    objective. Those among the `model_decisions` are no part of the policy, and do not count.
    `start` is today's optimum, which is the answer if the search gained nothing.
    """
    best, problem = search.best, search.problem
    assert best is not None
    upper = problem.upper
    reached = best.objective
    floor = reached - EQUAL * best.objective_scale
    if start.problem is problem and start.is_feasible and start.objective >= floor:
        return start
    is_policy = upper.is_input("price") | upper.is_input("spaces")
    is_policy &= ~np.isin(upper.names, list(model_decisions))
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
        second = problem.amended(Amendment(closeness)).searched_by_sab()
        shifted = second.evaluate(_shifted(problem, best.decision), best)
        with problem.control.quietly():
            nearer = local_search(shifted, second.plan.for_nearest_policy()).best
        if nearer:
            best = Trial(problem, nearer.decision, nearer.equilibrium)
    except (SolverError, StoppedError) as error:
        problem.control.notice(f"The policy may not be the nearest to today's: {error}")
    with problem.control.finishing():
        shifted = problem.evaluate(_shifted(problem, best.decision), best)
    return (
        shifted if shifted.is_feasible and shifted.objective >= floor - EQUAL * abs(floor) else best
    )


def _shifted(problem: Bilevel, decision: Floats, prices: Floats | None = None) -> Floats:
    """Add the same cost to every price of a decision, to bring them in range and near today's.

    Given `prices` by zone, those are shifted in place of the decision's, and as little as possible.
    """
    upper, zones = problem.upper, problem.case.zones
    free = upper.is_input("price")
    own = upper.input_of[free] - upper.base_inputs.layout.span("price").start
    if upper.statement.system.nonstandard_balances or not (
        np.isin(problem.case.parking_zones, own).all() and (zones.duration[own] > 0).all()
    ):
        return decision
    per_cost = 1 / zones.duration[own]
    if prices is None:
        price = decision[free]
        target = upper.base_inputs["price"][own]
    else:
        price = target = prices[own]
    least = ((upper.low[free] - price) / per_cost).max()
    most = ((upper.high[free] - price) / per_cost).min()
    if prices is None and least > most:
        return decision
    shift = np.clip((target - price) @ per_cost / (per_cost @ per_cost), *sorted((least, most)))
    shifted = decision.copy()
    shifted[free] = price + shift * per_cost
    return upper.clipped(shifted)
