"""Where a search starts: at today's traffic, or inside if the model has nothing to go on there."""

from itertools import compress

import numpy as np

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.capacity.overload import todays_traffic
from netcap_pyomo.capacity.unbounded import refuse_unlimited
from netcap_pyomo.errors import InputError, ModelError, SolverError, did_you_mean

_SHARES_INSIDE = 0.1 * 0.25 ** np.arange(8)


def first_points(problem: Bilevel, refuse_overload: bool = True) -> list[Trial]:
    """Today's traffic if the decisions' bounds allow it, and last the point to search from."""
    upper, case = problem.upper, problem.case
    may_cure = (upper.input_of[~upper.is_production] >= 0).any() or case.start is not None
    may_cure |= upper.is_integer.any()
    today = todays_traffic(problem, refuse_overload and not may_cure)
    named = given_decisions(problem)
    if case.start is not None:
        given = upper.named(upper.decide(upper.statement.inputs(case.start)))
        named |= dict(compress(given.items(), upper.is_production))
    decision = upper.decide(named=named)
    start = today if np.array_equal(decision, today.decision) else problem.evaluate(decision, today)
    start = inside(start)
    refuse_unlimited(upper, start.point, start.gradient)
    allowed = (today.decision >= upper.low).all() and start is not today
    return [today] * bool(allowed) + [start]


def given_decisions(problem: Bilevel) -> dict[str, float]:
    """Those of `model.decisions`."""
    names = problem.upper.names
    for name in problem.case.decisions.keys() - set(names):
        problem.control.notice(
            f"model.decisions names {name}, which is no decision of this run, so it has no "
            f"effect.{did_you_mean(name, names)}"
        )
    return dict(problem.case.decisions)


def inside(start: Trial) -> Trial:
    """The start, or else a point near it at which every origin that can produces a little.

    A logarithm or a ratio of productions has no value at zero, and a product has no slope.
    """
    problem, upper = start.problem, start.problem.upper
    if _has_slopes(start):
        return start
    room = np.minimum(upper.high - upper.low, upper.scale)
    # Unequal shares, since equal ones can be a point of symmetry with no slope either.
    room *= np.linspace(0.9, 1.1, len(room))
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
            found = trial if trial.is_defined else found
            if found is trial and (trial.excess[upper.physical] <= FEASIBLE).all():
                return trial
        if found:
            return found
    if start.is_defined:
        return start
    raise _undefined(start)


def _has_slopes(at: Trial) -> bool:
    if not at.is_defined:
        return False
    upper = at.problem.upper
    broken = np.flatnonzero((at.excess > FEASIBLE) & ~upper.physical)
    return bool(at.gradient[upper.is_production].any() and at.slopes(broken).any(1).all())


def _undefined(at: Trial) -> InputError:
    upper = at.problem.upper
    name = upper.program.objective_component.name
    if at.max_excess == np.inf:
        name = upper.describe(int(np.argmax(at.excess)))
    return ModelError(
        f"{name} has no value or no slope at the start, nor with a few trips from every origin. "
        "Bound its variables away from where it is undefined, or give start.path."
    )
