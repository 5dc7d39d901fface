"""SAB as the paper has it: a fixed share of the way to the solution of the whole LP."""

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.sab.feasibility import refuse_runaway, restore
from netcap_pyomo.capacity.sab.steps import Stepper
from netcap_pyomo.capacity.search import Search

_NO_TRUST_REGION = 1e3


def run_fixed_step(search: Search, at: Trial) -> Search:
    """Such steps guarantee neither convergence nor feasibility, so the end is restored."""
    problem = search.problem
    settings, stepper, scale = problem.profile.sab, Stepper(problem), problem.upper.scale
    ending = "stopped", "iteration limit"
    for _ in range(settings.max_iterations):
        step = stepper.ascend(at, _NO_TRUST_REGION * scale + np.abs(at.decision))
        refuse_runaway(at, step)
        if np.abs(step.change / scale).max() <= 10 * settings.tolerance:
            ending = "converged", ""
            break
        trial = search.attempt(at.decision + settings.max_step * step.change, at)
        if trial is None:
            ending = "stalled", ""
            break
        search.record(trial, at, accepted=True)
        at = trial
    restore(search, stepper, at, 1.0)
    return search.end(*ending)
