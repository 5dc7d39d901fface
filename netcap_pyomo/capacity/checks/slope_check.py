"""The Jacobians against finite differences of true equilibria.

An optimum often lies on a kink, where there is no derivative. So the check is made at random
points beside it, at which the origins that produce nothing still do.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import OBJECTIVE
from netcap_pyomo.errors import SolverError

TOLERANCE = 1e-4
"""What `validate` allows the worst entry to be off by, as a share of the largest."""
ROUGHLY = 0.02
"""What "converged" allows all entries together to be off by. A city's kinks are too dense for a
finite difference to get every entry right."""
_STEPS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-3)
"""As shares of the decisions' scales. Long steps cross kinks, and short ones drown in noise."""
_TIGHT_GAP = 1e-14
_SLIGHT = 1e-2
"""Slopes below this share of what they change are judged as if they were that large."""
_WATCHED = 40


def jacobian_error(at: Trial) -> float:
    """The worst error of any entry, in random directions at two points well below `at`."""
    random = np.random.default_rng(0)
    bases = (_beside(at, 0.4, _TIGHT_GAP, random) for _ in range(2))
    errors = [e for base in bases for _ in range(3) for e in _errors(base, random, exact=True)]
    return float(np.max(errors, initial=0))


def slopes_doubt(at: Trial) -> str | None:
    """Why the slopes near `at` are not to be believed, if true equilibria contradict them.

    Wrong slopes fail at every point, so one point at which they pass is enough.
    """
    random, least = np.random.default_rng(0), np.inf
    for distance in (1e-2, 1e-1, 0.4):
        try:
            base = _beside(at, distance, None, random)
        except SolverError:
            continue
        least = np.fmin(least, np.max([0.0, *_errors(base, random, exact=False)]))
        if least <= ROUGHLY:
            return None
    if least == np.inf:
        return "The slopes could not be checked against true equilibria near the answer."
    return (
        f"The slopes differ from finite differences of true equilibria by {least:.0%}, so the "
        "answer is not shown to be an optimum, and its shadow prices may be wrong."
    )


def _beside(at: Trial, distance: float, gap: float | None, random: np.random.Generator) -> Trial:
    """A point with up to that share fewer trips, and every other decision a little way off."""
    problem, upper = at.problem, at.problem.upper
    problem.control.report("checking the Jacobians by finite differences")
    share = distance * random.uniform(0.125, 1, len(at.decision))
    moved = np.clip(at.decision + 0.1 * share * _inwards(at), upper.low, upper.high)
    decision = np.where(upper.is_demand, (1 - share) * at.decision, moved)
    equilibrium = problem.lower.solve(upper.inputs(decision), at.equilibrium, gap)
    return Trial(problem, decision, equilibrium)


def _inwards(at: Trial) -> Floats:
    """By decision: its scale, towards the further of its bounds."""
    upper = at.problem.upper
    sign = np.where(upper.high - at.decision < at.decision - upper.low, -1, 1)
    return np.where(upper.is_demand, 1, sign) * upper.scale * (upper.high > upper.low)


def _errors(base: Trial, random: np.random.Generator, exact: bool) -> Iterator[float]:
    """One error for each variable that is decided, so that none can hide behind another."""
    problem, upper = base.problem, base.problem.upper
    responses = problem.lower.statement.system.responses
    limits = np.argsort(-base.excess)[: min(_WATCHED, np.count_nonzero(~upper.exempt))]
    limits = np.append(limits, OBJECTIVE)[: len(limits) + 1 if base.is_defined else 0]
    for name in upper.base_inputs.layout.names:
        direction = (
            upper.is_input(name) * _inwards(base) * random.exponential(size=len(upper.scale))
        )
        if not direction.any():
            continue
        change = upper.decision_inputs @ direction
        every = sp.eye_array(responses.size, format="csr")
        column = base.sensitivity.product(every, sp.csc_array(change[:, None]))[:, 0]
        # SAB uses the Jacobian by rows as well as by columns, so the two must agree.
        mix = random.random((1, len(column)))
        row = base.sensitivity.product(sp.csr_array(mix), sp.eye_array(len(change), format="csc"))
        size = mix[0] @ (np.abs(column) + TOLERANCE * np.abs(base.equilibrium.response))
        yield abs(row[0] @ change - mix[0] @ column) / (size or 1.0)
        slopes = np.concatenate([column, base.slopes(limits) @ direction])
        yield _least_error(base, direction, limits, slopes, exact)


def _least_error(
    base: Trial, direction: Floats, limits: np.ndarray, slopes: Floats, exact: bool
) -> float:
    """Over the lengths of step. The `exact` check takes second-order, one-sided differences."""
    problem, layout = base.problem, base.problem.lower.statement.system.responses

    def measured(at: Trial) -> Floats:
        return np.append(at.equilibrium.response, np.append(1 + at.excess, at.objective)[limits])

    def change(step: float) -> Floats:
        problem.control.check()
        decision, gap = base.decision + step * direction, _TIGHT_GAP if exact else None
        there = problem.lower.solve(problem.upper.inputs(decision), base.equilibrium, gap)
        return measured(Trial(problem, decision, there)) - measured(base)

    # Flows, costs, limits and the objective have different units, so each is judged on its own.
    costs = layout.span(layout.names[-1])
    cuts = [costs.start, costs.stop, max(costs.stop, len(slopes) - 1)]

    def sizes(entries: Floats) -> Floats:
        parts = (np.append(part, 0.0) for part in np.split(entries, cuts))
        return np.array([np.linalg.norm(part, np.inf if exact else 1) for part in parts])

    least, slight = np.inf, _SLIGHT * sizes(measured(base)) + 1e-300
    for step in _STEPS:
        try:
            moved = change(step)
            found = (4 * moved - change(2 * step)) / (2 * step) if exact else moved / step
        except SolverError:
            continue
        errors = sizes(found - slopes) / np.maximum(np.maximum(sizes(slopes), sizes(found)), slight)
        least = np.minimum(least, errors.max())
        if not least > (1e-3 * TOLERANCE if exact else ROUGHLY):
            break
    return float(least)
