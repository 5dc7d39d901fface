"""The growth check: do the limits also hold on the way from today's demand to the optimum?

Loads are not monotone in the productions, so a limit can break at a share of the optimum's trips
and be met again at all of them. The check samples equal steps, and bisects the first that breaks.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.errors import SolverError, StoppedError

SAMPLES = 20
_BISECTIONS = 6
_ROUGH_GAP = 1e-7
"""The relative gap of a sample's first equilibrium with shortest paths.

That gap is the square of the error in flows. With logit routes it is the error itself, so its root
is used."""
_NEAR_LIMIT = 0.02
"""A sample whose peak utilization is this close to 1 is solved again to the profile's gap."""


class Sample(NamedTuple):
    """The fullest link, turn or car park when each origin produces a `share` of its optimal trips.

    `limit` is its name, and `peak_utilization` its load over its limit.
    """

    share: float
    peak_utilization: float
    limit: str

    @property
    def breaks_limit(self) -> bool:
        """Whether the fullest link, turn or car park is over its limit, beyond the tolerance."""
        return self.peak_utilization > 1 + VERIFIED


@dataclass
class Growth:
    """The result of checking the limits at shares of an optimum's productions, from 0 to 1.

    `complete` is False if the check was cut short.
    """

    samples: list[Sample] = field(default_factory=list)
    complete: bool = False

    @property
    def first_break(self) -> Sample | None:
        """The sample with the smallest share that breaks a limit, if there is one."""
        return min((sample for sample in self.samples if sample.breaks_limit), default=None)


def check_growth(best: Trial) -> Growth:
    """Check whether the limits also hold when an optimum's productions are all scaled down.

    It solves equally spaced shares from 100% to 0, and locates the lowest that breaks a limit by
    bisection. The time limit or a solver failure leaves the result incomplete.
    """
    growth = Growth()
    near = best
    try:
        for step in range(SAMPLES, -1, -1):
            near = _add_sample(growth, best, step / SAMPLES, near)
        first = growth.first_break
        if first and first.share > 0:
            fits = first.share - 1 / SAMPLES
            breaks = first.share
            for _ in range(_BISECTIONS):
                middle = (fits + breaks) / 2
                near = _add_sample(growth, best, middle, near)
                if growth.samples[-1].breaks_limit:
                    breaks = middle
                else:
                    fits = middle
        growth.complete = True
    except StoppedError:
        pass
    except SolverError as error:
        best.problem.control.notice(f"The growth check is incomplete. {error}")
    growth.samples.sort()
    return growth


def _add_sample(growth: Growth, best: Trial, share: float, near: Trial) -> Trial:
    """Solve the equilibrium with `share` of the productions of `best`, and return that trial.

    Its fullest limit is appended to `growth`. `near` is the warm start. The solve is rough unless
    that limit is close to binding.
    """
    problem = best.problem
    upper = problem.upper
    problem.control.check()
    problem.control.report(f"growth check at {share:.0%} of the variable trips")
    decision = np.where(upper.is_production, share * best.decision, best.decision)
    inputs = upper.inputs(decision)
    rough_gap = _ROUGH_GAP**0.5 if problem.is_smooth else _ROUGH_GAP
    gap = max(rough_gap, problem.profile.lower.gap)
    trial = Trial(problem, decision, problem.lower.solve(inputs, near.equilibrium, gap))
    if abs(trial.peak_utilization - 1) <= _NEAR_LIMIT:
        trial = Trial(problem, decision, problem.lower.solve(inputs, trial.equilibrium))
    utilization = np.where(upper.physical & ~upper.exempt, upper.utilization(trial.point), -np.inf)
    name = upper.describe(int(np.argmax(utilization))) if len(utilization) else ""
    growth.samples.append(Sample(share, trial.peak_utilization, name))
    return trial
