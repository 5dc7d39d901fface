"""Check that today's trips fit the network that a set of decisions would make.

Loads are not monotone in demand. As in Braess's paradox, a new link can draw all of today's light
traffic and none of a heavier one, so a feasible optimum does not show that today's trips fit.
"""

from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import VERIFIED

_ROUGH_GAP = 1e-7
"""The relative gap of a first, quick equilibrium. Flows are then off by about its square root."""
_NEAR_LIMIT = 0.02
"""Unless every facility has this share of its limit to spare, the equilibrium is solved in full."""


class Overload(NamedTuple):
    """A link, turn or car park, by name, with its load as a share of the limit that it exceeds."""

    facility: str
    utilization: float

    def __str__(self) -> str:
        decimals = 1 if self.utilization >= 1.001 else 4
        share = f"{self.utilization:.{decimals}%}"
        return f"today's trips would load {self.facility} to {share} of its limit"


def overload_by_fixed_demand(at: Trial) -> Overload | None:
    """Find the worst overload that today's trips alone would cause under a trial's decisions.

    Productions are set to 0 and a demand multiplier to at most 1. Capacities, spaces, prices and
    tolls stay as the trial has them. Only links, turns and car parks count, with their limits as
    enforced: any that was raised to today's load stays raised, and exempt ones are ignored. Returns
    None if today's trips fit.
    """
    problem = at.problem
    upper = problem.upper
    decision = np.where(upper.is_production, 0.0, at.decision)
    decision = np.where(upper.is_input("multiplier"), np.minimum(decision, 1.0), decision)
    today = at if np.array_equal(decision, at.decision) else _assigned(at, decision)
    if today.peak_utilization <= 1 + VERIFIED:
        return None
    utilization = np.where(upper.physical & ~upper.exempt, upper.utilization(today.point), 0.0)
    worst = int(np.argmax(utilization))
    return Overload(upper.describe(worst), float(utilization[worst]))


def _assigned(at: Trial, decision: Floats) -> Trial:
    """Solve the equilibrium at a decision, closely enough to tell whether a limit breaks.

    `at` supplies only the problem. The solve starts from the equilibrium of the fixed trips alone,
    and stays rough if every facility has room to spare.
    """
    problem = at.problem
    inputs = problem.upper.inputs(decision)
    equilibrium = problem.baselines.fixed_only
    if np.array_equal(inputs.vector, equilibrium.inputs.vector):
        return Trial(problem, decision, equilibrium)
    rough_gap = max(_ROUGH_GAP, problem.profile.lower.gap)
    rough = Trial(problem, decision, problem.lower.solve(inputs, equilibrium, rough_gap))
    if rough.peak_utilization < 1 - _NEAR_LIMIT:
        return rough
    return Trial(problem, decision, problem.lower.solve(inputs, rough.equilibrium))
