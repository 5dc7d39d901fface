"""SAB in its original form: each step goes a fixed share of the way to the LP's solution."""

import numpy as np

from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.restoration import restore
from netcap_pyomo.capacity.sab.subproblem import Subproblem
from netcap_pyomo.capacity.search import AnySearch

_NO_TRUST_REGION = 1e3
"""A radius so large that it only keeps the LP bounded."""


def climb_by_fixed_steps(search: AnySearch, start: Point, plan: SearchPlan) -> None:
    """Run SAB with no trust region, and leave its best point and status in `search`.

    Each step goes the share `plan.max_step` of the way to the LP's solution. That ensures neither
    convergence nor feasibility, so at the end a feasible point is sought near the last iterate.
    """
    problem = search.problem
    scale = problem.upper.scale
    subproblem = Subproblem(problem, plan)
    at = start
    ending = "stopped", "iteration limit"
    for _ in range(plan.max_iterations):
        step = subproblem.ascent_step(at, _NO_TRUST_REGION * scale + np.abs(at.decision))
        problem.refuse_unbounded(at.decision, step.change)
        if np.abs(step.change / scale).max() <= 10 * plan.tolerance:
            ending = "converged", ""
            break
        trial = search.attempt(at.decision + plan.max_step * step.change, at)
        if trial is None:
            ending = "stalled", ""
            break
        search.record(trial, at, accepted=True)
        at = trial
    restore(search, subproblem, at, radius=1.0)
    search.end(*ending)
