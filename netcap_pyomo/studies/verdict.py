"""Decides the verdict of `validate` from the answers of SAB and the MPEC, and explains it.

Only what an equilibrium determines is compared: the values of the objective, and never the flows or
the productions, which can differ between two right answers.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks import slope_check
from netcap_pyomo.capacity.checks.uniqueness import undetermined_limits
from netcap_pyomo.capacity.interface import OBJECTIVE
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Search, in_words
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.results import Result

AGREEMENT = 1e-4
"""Two answers agree if their objectives differ by at most this share."""
METHODS = {"sab": "SAB", "mpec": "the MPEC", "relaxation": "SAB from the relaxation's point"}
"""The runs of a validation, with the names that messages give them."""
_OTHER = {"sab": "mpec", "mpec": "sab"}
_NEIGHBOURHOOD = 3e-3
"""A confined restart may move each decision by this share of its scale."""
_REAL_GAIN = 1e-5
"""One value exceeds another only if it does so by more than this share."""
_FAR_ABOVE = 0.01
"""A bound that is this share above the answer leaves room for a better one."""
_MORE_STARTS = "`netcap solve --starts N` looks for others."


class Verdict(NamedTuple):
    """The outcome of a validation, such as "agree", and the reason for it in a sentence or two."""

    word: str
    explanation: str


@dataclass(frozen=True, eq=False)
class MethodRun:
    """One method's finished search within a validation, with its verified result."""

    search: Search
    result: Result

    @property
    def best(self) -> Trial:
        """The best feasible point that the search found."""
        assert self.search.best is not None
        return self.search.best

    def without_bound(self) -> "MethodRun":
        """Return a global solver's run with its refuted bound removed, and marked as stalled."""
        withheld = dict.fromkeys(("objective_bound", "upper_bound", "optimality_gap"))
        summary = self.result.summary | withheld | {"status": "stalled"}
        return replace(self, result=replace(self.result, summary=summary))


Runs = dict[str, MethodRun]


def judge(runs: Runs, jacobian_error: float, restarts: dict[str, float | None]) -> Verdict:
    """Decide whether SAB and the MPEC agree, and if they do not, whether one of them is at fault.

    Where they differ, each is restarted from the other's answer. The values that those restarts
    reach are written into `restarts` as they end.
    """
    if jacobian_error == np.inf:
        return Verdict("inconclusive", "No equilibrium could be solved for the finite differences.")
    if not jacobian_error <= slope_check.TOLERANCE:
        return Verdict("one is wrong", "SAB's Jacobians fail the finite-difference check.")
    if "mpec" not in runs:
        return Verdict(
            "inconclusive", "The MPEC is too large, so no second method checks SAB's answer."
        )
    for name in _OTHER:
        if runs[name].search.status == "stopped":
            return Verdict("inconclusive", f"The search by {METHODS[name]} was stopped early.")

    sab = runs["sab"].best
    mpec = runs["mpec"].best
    gap = relative_difference(sab, mpec)
    if gap <= AGREEMENT:
        what = "value of the edited objective" if sab.problem.upper.edited_objective else "capacity"
        return Verdict("agree", f"SAB and the MPEC reach the same {what}, to {gap:.1e}.")
    undetermined = _undetermined(sab) or _undetermined(mpec)
    if undetermined:
        return Verdict(
            "inconclusive",
            f"SAB and the MPEC differ by {gap:.2%}, but the equilibrium does not determine "
            f"{undetermined}, so both may be right. Where routes cost the same, give them costs "
            "that rise with flow.",
        )
    return _judge_by_restarts(runs, gap, restarts)


def _judge_by_restarts(runs: Runs, gap: float, restarts: dict[str, float | None]) -> Verdict:
    """Tell two different local optima from a wrong answer, by starting each method at the other's.

    `gap` is the relative difference between the answers. `restarts` receives the values reached.
    """
    upper = runs["sab"].best.problem.upper
    ends = {}
    for name, other in _OTHER.items():
        end = _restart(runs[name], runs[other].best, confined=False)
        ends[name] = end
        value = upper.score(end.objective, end.equilibrium.total_trips) if end else None
        restarts[f"{name}_from_{other}"] = value

    differ = f"SAB and the MPEC differ by {gap:.2%}"
    worse, better = sorted(_OTHER, key=lambda name: runs[name].best.objective)
    if runs[worse].search.status == "stalled":
        return Verdict("inconclusive", f"{differ}, and {METHODS[worse]} stalled below the other.")
    least_gain = _REAL_GAIN * runs["sab"].best.objective_scale
    for name, other in _OTHER.items():
        start = runs[other].best
        end = ends[name]
        if end is None or relative_difference(end, start) <= _REAL_GAIN:
            continue
        # A restart may jump to another optimum. Only a gain close by shows that a point is none.
        near = _restart(runs[name], start, confined=True)
        if near and near.objective - start.objective > least_gain:
            return Verdict(
                "one is wrong",
                f"The point from {METHODS[other]} is not a local optimum: {METHODS[name]} reaches "
                f"{in_words(near)} right beside it.",
            )
    return Verdict(
        "different local optima",
        f"{differ}. Both points are feasible, and neither method finds a better one near the "
        f"other's. The better one is from {METHODS[better]}. {_MORE_STARTS}",
    )


def refute_bound(runs: Runs, bound: float | None) -> Verdict | None:
    """Return a verdict if a verified capacity exceeds the relaxation's upper bound, else None."""
    for name, run in runs.items():
        if bound is not None and run.result.capacity > bound * (1 + _REAL_GAIN):
            return Verdict(
                "one is wrong",
                f"The verified capacity from {METHODS[name]} exceeds the relaxation's upper bound, "
                "so that bound is false and is not reported.",
            )
    return None


def refute_scip(runs: Runs) -> Verdict | None:
    """Return a verdict if SCIP gave the MPEC a bound that a verified point beats, else None."""
    bound = runs["mpec"].search.bound if "mpec" in runs else None
    for name, run in runs.items():
        if bound is not None and run.best.objective - bound > _REAL_GAIN * run.best.objective_scale:
            return Verdict(
                "one is wrong",
                f"The verified point from {METHODS[name]} beats SCIP's bound, so that bound is "
                "false and is not reported.",
            )
    return None


def with_relaxation(verdict: Verdict, runs: Runs, bound: float | None) -> Verdict:
    """Amend a verdict by what the linear relaxation shows about the global optimum.

    A better point that was found from the relaxation changes the verdict. Otherwise "agree" gains a
    warning if the upper `bound` on the trips leaves room for a better optimum.
    """
    if verdict.word == "one is wrong":
        return verdict
    answers = (run.best for name, run in runs.items() if name != "relaxation")
    best = max(answers, key=lambda trial: trial.objective)
    sentences = [verdict.explanation]
    if "relaxation" in runs and is_better(runs["relaxation"].best, best):
        if verdict.word == "agree":
            sentences.append("Theirs is only a local optimum.")
        found = runs["relaxation"].best
        sentences.append(
            "A search from the relaxation's optimum reaches a verified point with "
            f"{in_words(found)}, against {in_words(best)}. That point is reported."
        )
        return Verdict("a better optimum exists", " ".join(sentences))
    if verdict.word != "agree":
        return verdict

    trips = best.equilibrium.total_trips
    if bound is None or best.problem.upper.per_trip is None:
        room = "no bound says how much better another may be"
    elif bound > (1 + _FAR_ABOVE) * trips:
        room = f"the bound leaves open up to {bound - trips:,.2f} more than its {trips:,.2f} trips"
    else:
        return verdict
    sentences += [f"That is agreement on a local optimum, and {room}.", _MORE_STARTS]
    return Verdict("agree", " ".join(sentences))


def relative_difference(first: Trial, second: Trial) -> float:
    """Return how far two points' objectives differ, as a share of the larger capacity.

    An edited objective is measured against its scale, which leaves out any constant term.
    """
    trips = max(first.equilibrium.total_trips, second.equilibrium.total_trips)
    size = first.objective_scale if first.problem.upper.edited_objective else trips
    return abs(first.objective - second.objective) / (size or 1.0)


def is_better(first: Trial, second: Trial) -> bool:
    """Tell whether the first point's objective beats the second's by too much for them to agree."""
    return first.objective > second.objective and relative_difference(first, second) > AGREEMENT


def _undetermined(answer: Trial) -> str | None:
    """Name a binding limit, or the objective, whose value differs between equally good equilibria.

    Returns None if there is no such thing at this answer.
    """
    binding = np.flatnonzero(answer.excess > -AGREEMENT).tolist()
    rows = undetermined_limits(answer, [*binding, OBJECTIVE])
    if not rows:
        return None
    if rows[0] == OBJECTIVE:
        return "the value of the edited objective"
    return f"the flow on {answer.problem.upper.describe(rows[0])}"


def _restart(run: MethodRun, start: Trial, confined: bool) -> Trial | None:
    """Search again by a run's method from another point, and return the best point it reaches.

    A `confined` search must stay in a small box around `start`. Returns None if the search neither
    finds a feasible point nor converges at `start`.
    """
    problem = run.search.problem
    if confined:
        upper = problem.upper
        radius = _NEIGHBOURHOOD * upper.scale
        names = [upper.program.variables[k].name for k in upper.decisions]
        low = np.maximum(upper.low, start.decision - radius).tolist()
        high = np.minimum(upper.high, start.decision + radius).tolist()
        problem = problem.amended(Amendment(partial(_set_bounds, names, low, high)))
    with problem.control.timed():
        point = problem.evaluate(problem.upper.clipped(start.decision))
        search = local_search(point, problem.plan.for_local_climb(), keep_start=False)
        problem.control.check()
    if search.best is None and search.status == "converged":
        return start
    return search.best


def _set_bounds(names: list[str], low: list[float], high: list[float], upper: UpperModel) -> None:
    """Give the named variables of an upper-level model these lower and upper bounds."""
    for name, *bounds in zip(names, low, high, strict=True):
        upper.model.find_component(name).bounds = tuple(bounds)
