"""Checks the sensitivity analysis against finite differences of true equilibria.

An optimum often lies on a kink, where there is no derivative. So directional derivatives are
compared at random points near it. Origins that produce nothing at the optimum produce nothing at
those points too, so their one-sided derivatives are checked as well.

Only what an equilibrium determines is compared. Trips can move between equally short routes without
changing any cost, as when two classes trade routes, or two routes have constant costs. The flows
that this changes have no single derivative, so such a move is never counted as an error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.uniqueness import has_flat_cost
from netcap_pyomo.capacity.interface import OBJECTIVE
from netcap_pyomo.equilibrium import Equilibrium
from netcap_pyomo.equilibrium.detours import used_detours
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.paths import PathSet

TOLERANCE = 1e-4
"""The error that `validate` allows in the worst derivative, as a share of the largest one."""
ROUGH_TOLERANCE = 0.02
"""The error that a converged search allows in all derivatives together. A city's kinks are too
dense for a finite difference to get every entry right."""
_NEGLIGIBLE_ERROR = 1e-3 * TOLERANCE
"""The strict check tries no further step length once its error is this small."""
_STEPS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-3)
"""As shares of the decisions' scales. Long steps cross kinks, and short ones drown in noise."""
_TIGHT_GAP = 1e-14
_SMALL_SLOPE = 1e-2
"""A slope below this share of the quantity that it changes is judged as if it were that large."""
_MOST_LIMITS = 40
"""The slopes of this many limits are checked: those that are nearest to binding."""
_DISTANCES = (1e-2, 1e-1, 0.4)
"""How far below the answer the slopes are checked, as the largest share of trips taken away."""
_STRICT_POINTS, _STRICT_DIRECTIONS = 2, 3
_FIT_TOLERANCE, _MOST_FIT_ITERATIONS = 1e-14, 500
"""For the least-squares fit of shifts between routes to a difference in the loads."""


def jacobian_error(at: Trial) -> float:
    """Return the largest relative error of the Jacobians, measured by finite differences.

    This is the strict check of `validate`. It takes random directions at random points with fewer
    trips than `at`. The error is infinite if some difference could be solved at no step length.
    """
    random = np.random.default_rng(0)
    errors = [0.0]
    for _ in range(_STRICT_POINTS):
        base = _nearby_point(at, max(_DISTANCES), _TIGHT_GAP, random)
        for _ in range(_STRICT_DIRECTIONS):
            errors += _slope_errors(base, random, is_strict=True)
    return float(np.max(errors))


def slopes_doubt(at: Trial) -> str | None:
    """Return a warning if finite differences contradict the slopes near a point, and else None.

    This is the rough check that a search must pass to count as converged. Wrong slopes fail at
    every point, so one point at which they pass is enough. There is also a warning if no point
    nearby could be checked.
    """
    random = np.random.default_rng(0)
    least_error = np.inf
    for distance in _DISTANCES:
        try:
            base = _nearby_point(at, distance, None, random)
        except SolverError:
            continue
        error = np.max([0.0, *_slope_errors(base, random, is_strict=False)])
        least_error = np.fmin(least_error, error)
        if least_error <= ROUGH_TOLERANCE:
            return None
    if least_error == np.inf:
        return "The slopes could not be checked against true equilibria near the answer."
    return (
        f"The slopes differ from finite differences of true equilibria by {least_error:.0%}, so "
        "the answer may not be an optimum, and its shadow prices may be wrong."
    )


def _nearby_point(
    at: Trial, distance: float, gap: float | None, random: np.random.Generator
) -> Trial:
    """Solve the equilibrium at a random point near `at`, which is unlikely to lie on a kink.

    Each production, and any demand multiplier, falls by up to the share `distance`. Every other
    decision moves away from its nearer bound, by up to a tenth of that share of its scale. `gap` is
    the relative gap to solve to, or None for the profile's.
    """
    problem = at.problem
    upper = problem.upper
    problem.control.report("checking the Jacobians by finite differences")
    share = distance * random.uniform(0.125, 1, len(at.decision))
    moved = np.clip(at.decision + 0.1 * share * _inward_direction(at), upper.low, upper.high)
    decision = np.where(upper.is_demand, (1 - share) * at.decision, moved)
    equilibrium = problem.lower.solve(upper.inputs(decision), at.equilibrium, gap)
    return Trial(problem, decision, equilibrium)


def _inward_direction(at: Trial) -> Floats:
    """Return a move of plus or minus one scale (typical magnitude) in each decision that is free.

    It is plus for productions and the demand multiplier. Other decisions head for their further
    bound, and those with equal bounds get 0.
    """
    upper = at.problem.upper
    sign = np.where(upper.high - at.decision < at.decision - upper.low, -1, 1)
    return np.where(upper.is_demand, 1, sign) * upper.scale * (upper.high > upper.low)


def _slope_errors(base: Trial, random: np.random.Generator, is_strict: bool) -> Iterator[float]:
    """Yield the relative errors of the derivatives at `base`, in random directions.

    Each kind of decision, such as productions or prices, gets a direction to itself, so that an
    error in one kind cannot hide behind the larger slopes of another. Each direction yields two
    errors: of adjoint against forward sensitivities, and against finite differences. `is_strict`
    takes finer differences, and judges the worst entry in place of the sum.
    """
    upper = base.problem.upper
    rows = _rows_to_check(base)
    every_response = sp.eye_array(len(base.equilibrium.response), format="csr")
    for name in upper.base_inputs.layout.names:
        weights = random.exponential(size=len(upper.scale))
        direction = upper.is_input(name) * _inward_direction(base) * weights
        if not direction.any():
            continue
        change = upper.decision_inputs @ direction
        of_response = base.sensitivity.product(every_response, sp.csc_array(change[:, None]))[:, 0]
        yield _adjoint_error(base, change, of_response, random)
        slopes = np.concatenate([of_response, base.slopes(rows) @ direction])
        yield _finite_difference_error(base, direction, rows, slopes, is_strict)


def _rows_to_check(base: Trial) -> Ints:
    """Return the numbers of the limits that are nearest to binding, followed by `OBJECTIVE`.

    The result is empty at a point where a limit or the objective has no value or no slope.
    """
    if not base.is_defined:
        return np.empty(0, dtype=np.int64)
    count = min(_MOST_LIMITS, np.count_nonzero(~base.problem.upper.exempt))
    return np.append(np.argsort(-base.excess)[:count], OBJECTIVE)


def _adjoint_error(
    base: Trial, change: Floats, forward: Floats, random: np.random.Generator
) -> float:
    """Return the relative difference between the adjoint and the forward sensitivities.

    SAB uses the equilibrium's Jacobian J at `base` both by rows and by columns. `change` is a
    change in the lower level's inputs, and `forward` is J · change. For random weights w, this
    compares (w J) · change with w · forward.
    """
    weights = random.random(len(forward))
    every_input = sp.eye_array(len(change), format="csc")
    row = base.sensitivity.product(sp.csr_array(weights[None]), every_input)[0]
    size = weights @ (np.abs(forward) + TOLERANCE * np.abs(base.equilibrium.response))
    return abs(row @ change - weights @ forward) / (size or 1.0)


def _finite_difference_error(
    base: Trial, direction: Floats, rows: Ints, slopes: Floats, is_strict: bool
) -> float:
    """Return the relative error of derivatives along `direction`, against finite differences.

    `slopes` holds those at `base`: of the equilibrium's responses, and then of the limits and the
    objective in `rows`. The strict check takes second-order one-sided differences and judges the
    worst entry. The rough one takes first-order differences and judges the sum of the errors. The
    step length that fits best counts, and the error is infinite if none could be solved.
    """
    values = _checked_values(base, rows)
    # Flows, costs, limits and the objective have different units, so each group is judged alone.
    layout = base.equilibrium.system.responses
    costs = layout.span(layout.names[-1])
    group_starts = [costs.start, costs.stop, max(costs.stop, len(slopes) - 1)]

    def group_norms(entries: Floats) -> Floats:
        """Return a norm of each group of entries: flows, costs, limits, and the objective."""
        groups = (np.append(group, 0.0) for group in np.split(entries, group_starts))
        return np.array([np.linalg.norm(group, np.inf if is_strict else 1) for group in groups])

    least_size = np.maximum(group_norms(slopes), _SMALL_SLOPE * group_norms(values) + 1e-300)
    # A difference quotient is Σ weight · (the change after that multiple of the step) / step.
    weights = {1: 2.0, 2: -0.5} if is_strict else {1: 1.0}
    gap = _TIGHT_GAP if is_strict else None
    good_enough = _NEGLIGIBLE_ERROR if is_strict else ROUGH_TOLERANCE
    least_error = np.inf
    for step in _STEPS:
        try:
            trials = [_solve_at(base, base.decision + k * step * direction, gap) for k in weights]
        except SolverError:
            continue
        changes = np.array([_checked_values(trial, rows) - values for trial in trials])
        quotients = np.array(list(weights.values())) @ changes / step
        quotients -= _undetermined_part(base, trials, rows, quotients - slopes)
        errors = group_norms(quotients - slopes) / np.maximum(least_size, group_norms(quotients))
        least_error = np.minimum(least_error, errors.max())
        if not least_error > good_enough:
            break
    return float(least_error)


def _undetermined_part(
    base: Trial, trials: Sequence[Trial], rows: Ints, difference: Floats
) -> Floats:
    """Return the part of a difference between two sets of slopes that is due to non-unique flows.

    `difference` is by response, and then by the limits and objective in `rows`. Shifts between the
    routes in use at `base` and `trials` are fitted by least squares to its loads. The result is
    what those shifts do to the loads with constant costs, and through them to `rows`. So a wrong
    slope still shows, also where a cost is constant. With logit routes the result is 0.
    """
    problem, equilibrium = base.problem, base.equilibrium
    if problem.case.routes.is_logit:  # A logit determines the flow on every route.
        return np.zeros(len(difference))
    loads = len(equilibrium.load)
    detours = _detours_in_use([equilibrium, *(trial.equilibrium for trial in trials)])
    is_shifted = abs(detours).sum(1) > 0
    is_free = is_shifted & has_flat_cost(problem.lower.statement, equilibrium, is_shifted)
    if not (is_free.any() and np.isfinite(difference).all()):
        return np.zeros(len(difference))
    shifts = lsmr(
        detours,
        difference[:loads] * is_shifted,
        atol=_FIT_TOLERANCE,
        btol=_FIT_TOLERANCE,
        maxiter=_MOST_FIT_ITERATIONS,
    )[0]
    of_response = np.zeros(len(equilibrium.response))
    of_response[:loads] = is_free * (detours @ shifts)
    by_response = problem.upper.partials(base.point)[2]
    return np.append(of_response, by_response[rows] @ of_response)


def _detours_in_use(equilibria: Sequence[Equilibrium]) -> sp.csc_array:
    """Return the changes in the loads when one trip moves between two routes of its O-D pair.

    The matrix is loads × moves, and covers every route that one of the equilibria uses.
    """
    used = [each.path_set.take(np.flatnonzero(each.path_set.share > 0)) for each in equilibria]
    paths = reduce(PathSet.union, used)
    return used_detours(replace(equilibria[-1], paths=paths.with_shares(np.ones(len(paths)))))


def _solve_at(base: Trial, decision: Floats, gap: float | None) -> Trial:
    """Solve the equilibrium at a decision, which may be out of bounds, starting from `base`.

    `gap` is the relative gap to solve to, or None for the profile's.
    """
    problem = base.problem
    problem.control.check()
    equilibrium = problem.lower.solve(problem.upper.inputs(decision), base.equilibrium, gap)
    return Trial(problem, decision, equilibrium)


def _checked_values(at: Trial, rows: Ints) -> Floats:
    """Return the values whose derivatives are checked at a trial, as one vector.

    They are the equilibrium's responses (flows and costs), and then for each of `rows` that limit's
    utilization, or the objective for `OBJECTIVE`.
    """
    return np.append(at.equilibrium.response, np.append(1 + at.excess, at.objective)[rows])
