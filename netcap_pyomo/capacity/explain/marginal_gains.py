"""Check the bottlenecks' gains by finite differences: enlarge each by 0.1%, and solve again.

This is a predictor-corrector step. The optimum's linear model predicts where the new optimum lies,
and SAB corrects that on true equilibria. Without the predictor SAB would have to creep along a
kink, in a trust region so small that it could stop early, wherever rounding happened to leave it.
"""

from typing import NamedTuple

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.explain.bottlenecks import Bottleneck
from netcap_pyomo.capacity.explain.enlargement import RESOLUTION, enlarged
from netcap_pyomo.capacity.explain.local_model import LocalModel
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.polishing import polish
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError

_ENLARGEMENT = 1e-3
_SAME_OPTIMUM = 1e-6
"""Two optima count as one if their objectives differ by less than this share."""


class Resolved(NamedTuple):
    """The optimum with one bottleneck 0.1% larger, and its gain per unit added."""

    bottleneck: Bottleneck
    optimum: Trial
    gain: float

    @property
    def surprise(self) -> float:
        """The gain found by solving again less the predicted gain, or 0 if within about 5%."""
        difference = self.gain - self.bottleneck.gain
        size = max(abs(self.gain), self.bottleneck.shadow_price, 0.2)
        return difference if abs(difference) > 0.05 * size else 0.0


def resolve_gains(model: LocalModel, bottlenecks: list[Bottleneck], count: int) -> list[Resolved]:
    """Check marginal gains by solving again, with one bottleneck at a time 0.1% larger.

    It takes the `count` links, turns and car parks with the highest predicted gains at the optimum
    of `model`. One is left out if its gain is too small to measure, or if its optimum is not found
    closely. A solver failure or the time limit ends the list early.
    """
    best = model.at
    problem = best.problem
    facilities = [each for each in bottlenecks if problem.upper.physical[each.limit]]
    facilities.sort(key=lambda each: -each.gain)
    resolved = []
    for bottleneck in facilities[:count]:
        name = problem.upper.describe(bottleneck.limit)
        problem.control.report(f"solving again with a larger {name}")
        size = problem.upper.size_of[bottleneck.limit]
        added = _ENLARGEMENT * float(best.equilibrium.inputs.vector[size])
        if added * max(bottleneck.shadow_price, 1) < RESOLUTION * best.objective_scale:
            continue
        try:
            search = _enlarged_search(model, bottleneck, added)
        except (SolverError, StoppedError):
            break
        if search.best and search.is_exact:
            gain = (search.best.objective - best.objective) / added
            resolved.append(Resolved(bottleneck, search.best, gain))
    return resolved


def _enlarged_search(model: LocalModel, bottleneck: Bottleneck, added: float) -> Search:
    """Find the optimum with one bottleneck 0.1% larger, and return the finished search.

    `added` must be that 0.1% in units of capacity or spaces. The linear `model` of the old optimum
    predicts the new one, and short runs of SAB correct that.
    """
    best = model.at
    search, start = enlarged(best, [bottleneck.limit], _ENLARGEMENT)
    size = best.problem.upper.size_of[bottleneck.limit]
    predicted = search.attempt(start.decision + added * model.optimum_slopes([size]), start)
    # The prediction is of no use if it breaks a limit by more than the enlargement itself could.
    if predicted and predicted.max_excess < _ENLARGEMENT:
        start = predicted
    plan = best.problem.plan
    tolerance = plan.recheck_precision * added * abs(bottleneck.gain) / best.objective_scale
    polish(search, start, plan.with_radius(plan.recheck_radius), tolerance)
    return search


def adopt_better_optimum(search: Search, resolved: list[Resolved]) -> bool:
    """Move a search to a better local optimum, if a check of its marginal gains has pointed to one.

    `resolved` holds the optima with one bottleneck slightly enlarged. A gain well above the
    predicted one can mean that such an optimum lies on a higher hill. A local search from there,
    without the enlargement, tells. Returns whether the search has moved.
    """
    best = search.best
    assert best is not None
    problem = search.problem
    plan = problem.plan.for_local_climb()
    for each in resolved:
        if each.surprise <= 0:
            continue
        try:
            start = problem.evaluate(problem.upper.clipped(each.optimum.decision), each.optimum)
            other = local_search(start, plan)
            if other.status != "converged" or other.best is None:
                continue
            if other.best.objective <= best.objective + _SAME_OPTIMUM * best.objective_scale:
                continue
            polish(other, other.best, plan)
        except (SolverError, StoppedError):
            return False
        search.record(search.offer(other.best), best, accepted=True)
        search.is_exact = other.is_exact
        return True
    return False


def announce_surprises(best: Trial, resolved: list[Resolved]) -> None:
    """Warn of each bottleneck whose gain, when solved again, is far from the predicted one."""
    problem = best.problem
    if problem.is_smooth:
        cause = "Another limit binds before it is 0.1% larger."
    else:
        cause = "The optimum is near a kink, so the other gains and shadow prices are rough too."
    for each in resolved:
        if each.surprise:
            name = problem.upper.describe(each.bottleneck.limit)
            problem.control.notice(
                f"Enlarging {name} gains {each.gain:.3g} per unit when solved again, not the "
                f"{each.bottleneck.gain:.3g} that the slopes give. {cause}"
            )
