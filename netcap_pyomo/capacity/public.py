"""The bilevel problem as scripts and method files see it. docs/methods.md is its manual."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.interface import OBJECTIVE
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.errors import InputError, StoppedError
from netcap_pyomo.run_lock import RUN_LOCK

_CACHE_SIZE = 10_000_000
"""The cache of evaluated points holds about this many origins × links."""
_FEWEST_CACHED = 8
_MOST_CACHED = 2_000


class Problem:
    """The capacity problem as a plain nonlinear program, for any optimiser to work on.

    Maximise a point's `objective` over the decisions within `bounds`, with every `excess` (a
    limit's relative violation) at most 0. `decisions` and `limits` hold the names, `start` the
    first point, and `scale` each decision's typical magnitude.
    """

    def __init__(
        self, start: Trial, on_trial: Callable[[Trial, Trial], None] | None = None
    ) -> None:
        """Wrap the problem of `start`. `on_trial` is told of each new trial and its warm start."""
        upper = start.problem.upper
        self._last = start
        self._on_trial = on_trial
        self._is_closed = False
        self._enforced = np.flatnonzero(~upper.exempt)
        self._lock = threading.RLock()
        self._blas = ThreadpoolController().select(user_api="blas")
        cached = int(np.clip(_CACHE_SIZE // start.problem.size, _FEWEST_CACHED, _MOST_CACHED))
        self._point_at = lru_cache(cached)(self._solve)

        self.decisions = list(upper.names)
        self.bounds = np.column_stack([upper.low, upper.high])
        self.start = np.where(upper.is_integer, start.decision.round(), start.decision)
        self.scale = upper.scale.copy()
        names: dict[str, None] = {}
        for name in map(upper.describe, self._enforced.tolist()):
            names[f"{name} (lower side)" if name in names else name] = None
        self.limits = list(names)

    def __repr__(self) -> str:
        name = self._last.problem.case.name
        return f"<Problem {name!r}: {len(self.decisions)} decisions, {len(self.limits)} limits>"

    def evaluate(self, x: ArrayLike) -> "Point":
        """Solve the equilibrium at the decisions `x`, and return the evaluated point.

        Recent points are cached. Raises InputError if `x` has the wrong length, is out of bounds or
        has a fraction for an integer, and SolverError where the model is undefined.
        """
        with self._working():
            return self._point_at(tuple(self._checked(x).tolist()))

    def _checked(self, x: ArrayLike) -> Floats:
        """Return a user's decisions as an array, or raise InputError if they are not allowed."""
        upper = self._last.problem.upper
        try:
            decision = np.asarray(x, dtype=float)
        except (TypeError, ValueError):
            decision = None
        if decision is None or decision.shape != upper.low.shape:
            raise InputError(
                f"x must be {len(upper.names)} numbers in one list or array, in the order of "
                "problem.decisions."
            )
        is_inside = np.isfinite(decision) & (decision == upper.clipped(decision))
        if not is_inside.all():
            k = int(np.argmin(is_inside))
            raise InputError(
                f"{upper.names[k]} = {float(decision[k])} is not a finite number within its "
                f"bounds, {upper.low[k]:g} to {upper.high[k]:g}. To evaluate the nearest point "
                "that is, pass np.clip(x, *problem.bounds.T)."
            )
        is_fractional = upper.is_integer & (decision != decision.round())
        if is_fractional.any():
            k = int(np.argmax(is_fractional))
            raise InputError(f"{upper.names[k]} is an integer, and cannot be {float(decision[k])}.")
        return decision

    def _solve(self, decision: tuple[float, ...]) -> "Point":
        """Solve the equilibrium at decisions that are not in the cache, warm from the last ones.

        The new trial is passed to `on_trial`, if there is one. Raises UndefinedError if the
        objective or a limit has no value there.
        """
        near = self._last
        upper = near.problem.upper
        with np.errstate(all="ignore"):
            trial = near.problem.evaluate(np.array(decision), near)
        if not np.isfinite(trial.objective):
            raise UndefinedError("The objective is undefined at these decisions.")
        if trial.max_excess == np.inf:
            name = upper.describe(int(np.argmax(trial.excess)))
            raise UndefinedError(f"The limit {name} is undefined at these decisions.")
        self._last = trial
        near.release_slopes()
        if self._on_trial:
            self._on_trial(trial, near)
        return Point(self, trial)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Guard an evaluation, so that only one runs at a time, and on one BLAS thread.

        Once the problem is closed or the run is stopped, it raises SystemExit. That ends a user's
        method even if it has an `except Exception`.
        """
        # The run of a method file has the run lock already, whichever thread evaluates.
        run_lock = nullcontext() if self._on_trial else RUN_LOCK.acquired()
        with run_lock, self._lock, self._blas.limit(limits=1):
            if self._is_closed:
                raise SystemExit
            try:
                yield
            except StoppedError:
                raise SystemExit from None

    def _close(self) -> None:
        """Allow no more evaluations, and wait for the one in hand."""
        self._is_closed = True
        with self._lock:
            self._point_at.cache_clear()


class Point:
    """Decisions evaluated at their equilibrium: objective, capacity, limits and derivatives.

    `capacity` is the total of trips there, feasible or not. Derivatives are worked out when they
    are first asked for.
    """

    def __init__(self, problem: Problem, trial: Trial) -> None:
        self._problem = problem
        self._trial = trial
        self.objective = trial.objective
        self.capacity = trial.total_trips
        self.feasible = trial.is_feasible

    def __repr__(self) -> str:
        verdict = "feasible" if self.feasible else "infeasible"
        return f"<Point: objective {self.objective:.7g}, {verdict}>"

    @property
    def excess(self) -> Floats:
        """Each limit's relative violation, in the order of `problem.limits`; at most 0 if met."""
        return self._trial.excess[self._problem._enforced]

    @property
    def gradient(self) -> Floats:
        """The objective's slopes by the decisions, through the equilibrium."""
        return self._gradient.copy()

    @property
    def jacobian(self) -> Floats:
        """The total derivatives of the limits' relative violations, as limits × decisions."""
        return self._jacobian.copy()

    @property
    def fixed_share_gradient(self) -> Floats:
        """The objective's gradient if every route and destination kept its share of the trips."""
        return self._fixed_share_slopes[OBJECTIVE].copy()

    @property
    def fixed_share_jacobian(self) -> Floats:
        """The limits' Jacobian if every route and destination kept its share of the trips."""
        return self._fixed_share_slopes[self._problem._enforced]

    # Other names for those two, which method files from earlier releases use.
    held_gradient = fixed_share_gradient
    held_jacobian = fixed_share_jacobian

    @cached_property
    def _gradient(self) -> Floats:
        return self._slopes(lambda: self._trial.gradient)

    @cached_property
    def _jacobian(self) -> Floats:
        return self._slopes(lambda: self._trial.slopes(self._problem._enforced))

    @cached_property
    def _fixed_share_slopes(self) -> Floats:
        return self._slopes(self._trial.fixed_share_slopes)

    def _slopes(self, work: Callable[[], Floats]) -> Floats:
        """Call `work`, which computes derivatives at this point, under the problem's lock.

        Raises UndefinedError if the objective or a limit has no derivative here.
        """
        with self._problem._working(), np.errstate(all="ignore"):
            if not self._trial.is_defined:
                raise UndefinedError("The objective or a limit has no slope at these decisions.")
            return work()
