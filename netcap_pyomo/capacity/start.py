"""Chooses the point that a search starts from: today's traffic, or a nearby point with slopes."""

from itertools import compress

import numpy as np

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.capacity.overload import todays_traffic
from netcap_pyomo.capacity.unbounded import refuse_unlimited
from netcap_pyomo.errors import InputError, ModelError, SolverError, did_you_mean

_SHARES_INSIDE = 0.1 * 0.25 ** np.arange(8)
"""The distances from the bounds at which a start is tried, as shares of the decisions' scales."""
_UNEVEN = 0.9, 1.1
"""The decisions move by unequal shares in this range, since equal ones can be a point of symmetry
that has no slopes either."""


def first_points(problem: Bilevel, refuse_overload: bool = True) -> list[Trial]:
    """Evaluate a search's starting point, and return it as the last of a list of one or two trials.

    The fixed trips alone come before it as an answer to fall back on, if that is another point and
    meets the lower bounds. If `refuse_overload`, it raises OverloadedError where those trips break
    a limit, unless a decision or a given start could mend that. Raises UnboundedError if some
    origin's trips can reach no limit.
    """
    upper = problem.upper
    case = problem.case
    has_policies = (upper.input_of[~upper.is_production] >= 0).any()
    may_mend = has_policies or upper.is_integer.any() or case.start is not None
    today = todays_traffic(problem, refuse_overload and not may_mend)
    named = given_decisions(problem)
    if case.start is not None:
        given = upper.named(upper.decide(upper.statement.inputs(case.start)))
        named |= dict(compress(given.items(), upper.is_production))
    decision = upper.decide(named=named)
    start = today if np.array_equal(decision, today.decision) else problem.evaluate(decision, today)
    start = inside(start)
    refuse_unlimited(upper, start.point, start.gradient)
    if start is not today and (today.decision >= upper.low).all():
        return [today, start]
    return [start]


def given_decisions(problem: Bilevel) -> dict[str, float]:
    """Return the case's starting values for decisions by name, with a notice of unknown names."""
    names = problem.upper.names
    for name in problem.case.decisions.keys() - set(names):
        problem.control.notice(
            f"model.decisions names {name}, which is no decision of this run, so it has no "
            f"effect.{did_you_mean(name, names)}"
        )
    return dict(problem.case.decisions)


def inside(start: Trial) -> Trial:
    """Return `start` if a search can begin there, or else a trial a little inside the bounds.

    A logarithm or a ratio of productions has no value at 0, and a product has no slope there. So
    the productions are moved off their bounds, and if that does not help, all decisions are. Raises
    ModelError if the model is undefined at `start` and at every point tried.
    """
    problem = start.problem
    upper = problem.upper
    if _has_slopes(start):
        return start
    room = np.minimum(upper.high - upper.low, upper.scale)
    room *= np.linspace(*_UNEVEN, len(room))
    found = None
    for moved in (upper.is_production, np.ones(len(room), dtype=bool)):
        for share in _SHARES_INSIDE:
            least = np.where(np.isfinite(upper.low), upper.low, start.decision) + share * room
            decision = np.clip(start.decision, least, np.maximum(least, upper.high - share * room))
            decision = upper.clipped(np.where(moved, decision, start.decision))
            try:
                trial = problem.evaluate(decision, start)
            except SolverError:
                continue
            if not trial.is_defined:
                continue
            if (trial.excess[upper.physical] <= FEASIBLE).all():
                return trial
            found = trial
        if found:
            return found
    if start.is_defined:
        return start
    raise _undefined(start)


def _has_slopes(at: Trial) -> bool:
    """Tell whether a gradient method can make progress from a point.

    Everything must be defined there, the objective must have a slope by some production, and each
    broken rule of the user's must have one by some decision.
    """
    if not at.is_defined:
        return False
    upper = at.problem.upper
    broken = np.flatnonzero((at.excess > FEASIBLE) & ~upper.physical)
    return bool(at.gradient[upper.is_production].any() and at.slopes(broken).any(1).all())


def _undefined(at: Trial) -> InputError:
    """Return the error that names the limit, or else the objective, that is undefined at `at`."""
    upper = at.problem.upper
    name = upper.program.objective_component.name
    if at.max_excess == np.inf:
        name = upper.describe(int(np.argmax(at.excess)))
    return ModelError(
        f"{name} has no value or no slope at the start, nor with a few trips from every origin. "
        "Bound its variables away from where it is undefined, or give start.path."
    )
