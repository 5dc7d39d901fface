"""The growth check: do the limits also hold on the way from today's demand to the optimum?"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.errors import SolverError, StoppedError

SAMPLES = 20
_HALVINGS = 6
_ROUGH_GAP, _CLOSE = 1e-7, 0.02
"""A sample is solved to that gap, and then to the profile's own if it is this close to a limit.

The gap of logit routes is an error in flows, and that of shortest paths its square."""


class Sample(NamedTuple):
    share: float
    peak_utilization: float
    limit: str


@dataclass
class Growth:
    samples: list[Sample] = field(default_factory=list)
    complete: bool = False

    @property
    def first_break(self) -> Sample | None:
        broken = [s for s in self.samples if s.peak_utilization > 1 + VERIFIED]
        return min(broken, default=None)


def check_growth(best: Trial) -> Growth:
    """Sample equal steps of all productions, and then narrow down the first that breaks a limit."""
    problem, upper = best.problem, best.problem.upper
    growth, near = Growth(), best
    rough = _ROUGH_GAP**0.5 if problem.is_smooth else _ROUGH_GAP

    def sample(share: float) -> bool:
        nonlocal near
        problem.control.check()
        problem.control.report(f"growth check at {share:.0%} of the variable trips")
        decision = np.where(upper.is_production, share * best.decision, best.decision)
        for gap in (max(rough, problem.profile.lower.gap), None):
            found = problem.lower.solve(upper.inputs(decision), near.equilibrium, gap)
            near = Trial(problem, decision, found)
            if abs(near.peak_utilization - 1) > _CLOSE:
                break
        excess = np.where(upper.physical, near.excess, -np.inf)
        name = upper.describe(int(np.argmax(excess))) if len(excess) else ""
        growth.samples.append(Sample(share, near.peak_utilization, name))
        return near.peak_utilization > 1 + VERIFIED

    try:
        for step in range(SAMPLES, -1, -1):
            sample(step / SAMPLES)
        if (first := growth.first_break) and first.share > 0:
            low, high = first.share - 1 / SAMPLES, first.share
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (low, middle) if sample(middle) else (middle, high)
        growth.complete = True
    except StoppedError:
        pass
    except SolverError as error:
        problem.control.notice(f"The growth check is incomplete. {error}")
    growth.samples.sort()
    return growth
