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

_MEMORY, _FEWEST_KEPT, _MOST_KEPT = 10_000_000, 8, 2_000
"""As many points are kept as fit in the first number, in origins × links, within the other two."""


class Problem:
    """Maximise `objective` over the decisions within `bounds`, with every `excess` at most 0."""

    def __init__(
        self, start: Trial, on_trial: Callable[[Trial, Trial], None] | None = None
    ) -> None:
        """`on_trial` is called with each new trial, and the one that it was solved from."""
        upper = start.problem.upper
        self._last, self._on_trial, self._is_closed = start, on_trial, False
        self._enforced = np.flatnonzero(~upper.exempt)
        self._lock, self._blas = threading.RLock(), ThreadpoolController().select(user_api="blas")
        kept = int(np.clip(_MEMORY // start.problem.size, _FEWEST_KEPT, _MOST_KEPT))
        self._point_at = lru_cache(kept)(self._solve)

        self.decisions, self.bounds = list(upper.names), np.column_stack([upper.low, upper.high])
        self.start = np.where(upper.is_integer, start.decision.round(), start.decision)
        self.scale = upper.scale.copy()
        names: dict[str, None] = {}
        for name in map(upper.describe, self._enforced.tolist()):
            names[name + " (lower side)" * (name in names)] = None
        self.limits = list(names)

    def __repr__(self) -> str:
        name = self._last.problem.case.name
        return f"<Problem {name!r}: {len(self.decisions)} decisions, {len(self.limits)} limits>"

    def evaluate(self, x: ArrayLike) -> "Point":
        """Return the point at the true equilibrium of those decisions, solved from the last one.

        Raises InputError outside the bounds, and SolverError where the model is undefined.
        """
        with self._working():
            return self._point_at(tuple(self._checked(x).tolist()))

    def _checked(self, x: ArrayLike) -> Floats:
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
        for k in np.flatnonzero(~is_inside).tolist():
            raise InputError(
                f"{upper.names[k]} = {float(decision[k])} is not a finite number within its "
                f"bounds, {upper.low[k]:g} to {upper.high[k]:g}. To evaluate the nearest point "
                "that is, pass np.clip(x, *problem.bounds.T)."
            )
        for k in np.flatnonzero(upper.is_integer & (decision != decision.round())).tolist():
            raise InputError(f"{upper.names[k]} is an integer, and cannot be {float(decision[k])}.")
        return decision

    def _solve(self, decision: tuple[float, ...]) -> "Point":
        near, upper = self._last, self._last.problem.upper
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
        """One evaluation at a time runs, on one BLAS thread as in any run.

        A run that is over ends its method by SystemExit, which `except Exception` does not catch.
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
    """Decisions with their equilibrium. Slopes are worked out when they are first asked for."""

    def __init__(self, problem: Problem, trial: Trial) -> None:
        self._problem, self._trial = problem, trial
        self.objective, self.capacity = trial.objective, trial.equilibrium.total_trips
        self.feasible = trial.is_feasible

    def __repr__(self) -> str:
        return f"<Point: objective {self.objective:.7g}, {'in' * (not self.feasible)}feasible>"

    @property
    def excess(self) -> Floats:
        """By limit: its utilization less 1."""
        return self._trial.excess[self._problem._enforced]

    @property
    def gradient(self) -> Floats:
        """The objective's slopes by the decisions, through the equilibrium."""
        return self._gradient.copy()

    @property
    def jacobian(self) -> Floats:
        """The same for the excesses, as limits × decisions."""
        return self._jacobian.copy()

    @property
    def held_gradient(self) -> Floats:
        """The gradient if every route and destination kept its share of the trips."""
        return self._held[OBJECTIVE].copy()

    @property
    def held_jacobian(self) -> Floats:
        """The Jacobian if every route and destination kept its share of the trips."""
        return self._held[self._problem._enforced]

    @cached_property
    def _gradient(self) -> Floats:
        return self._slopes(lambda: self._trial.gradient)

    @cached_property
    def _jacobian(self) -> Floats:
        return self._slopes(lambda: self._trial.slopes(self._problem._enforced))

    @cached_property
    def _held(self) -> Floats:
        return self._slopes(self._trial.fixed_share_slopes)

    def _slopes(self, work: Callable[[], Floats]) -> Floats:
        with self._problem._working(), np.errstate(all="ignore"):
            if not self._trial.is_defined:
                raise UndefinedError("The objective or a limit has no slope at these decisions.")
            return work()
