"""The sensitivity analysis-based algorithm (SAB), with a trust region on an exact penalty."""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import FEASIBLE, VERIFIED, Bilevel, Trial
from netcap_pyomo.capacity.sab.cuts import Cuts
from netcap_pyomo.capacity.sab.feasibility import refuse_runaway, restore
from netcap_pyomo.capacity.sab.steps import Step, Stepper
from netcap_pyomo.capacity.search import Search

# Radii are in units of each decision's scale: for productions, the mean origin's input trips.
FIRST_RADIUS = 1.0
WIDE_CHECK, NARROW_CHECK = 3e-2, 1e-3
_COLLAPSED = 1e-6
_MOST_FAILURES = 25
_HOPELESS_EXCESS = 100.0
# Early steps may break limits by far, which finds better optima. Later that only costs time.
_FIRST_EXCESS, _LAST_EXCESS = 0.3, 0.05


class Sab:
    """Iterates may break limits a little; `search` keeps the best point that breaks none.

    When the LP promises no more gain, the cuts are dropped and the search goes on from a wide
    radius, and then from a narrow one. It ends only when neither finds anything better, or at
    once if it has not beaten the `rival` point by then.
    """

    def __init__(
        self, search: Search, start: Trial, radius: float = FIRST_RADIUS, rival: Trial | None = None
    ) -> None:
        self._rival = rival
        self._visited: list[tuple[float, float]] = []
        self._problem: Bilevel = search.problem
        self._search, self._at, self._radius = search, start, radius
        self._scale = self._problem.upper.scale
        self._stepper, self._cuts = Stepper(self._problem), Cuts(self._scale)
        self._share = np.ones(len(self._scale))
        self._last_change = np.zeros(len(self._scale))
        self._most_excess = _FIRST_EXCESS
        self._unrestored = self._failed_restores = 0
        self._own = start if start.is_feasible else None
        """The best feasible point of this run; the search may hold one from another."""

    def run(self) -> Search:
        search, settings = self._search, self._problem.profile.sab
        checkpoint, check_radius = -np.inf, WIDE_CHECK
        for _ in range(settings.max_iterations):
            if search.failures > _MOST_FAILURES:
                if self._rival:
                    return search
                assert search.failure is not None
                raise search.failure
            at = self._at
            step = self._stepper.ascend(at, self._reach, self._cuts.seen_from(at))
            cut_duals = step.duals[len(step.duals) - len(self._cuts) :]
            self._cuts.age(cut_duals)
            weights = np.maximum(1.5 * step.prices, 0.03 * step.prices.max(initial=0))
            promised = step.gain + weights @ (np.maximum(at.excess, 0) - step.overshoot)
            negligible = settings.tolerance * at.worth
            if promised > negligible and self._radius > 1e-3 * _COLLAPSED:
                self._try(step, weights, promised)
                refuse_runaway(self._at, step)
                self._keep_up_feasible()
                continue

            restored, own = self._restore(), self._own
            to_beat = self._rival.objective + 100 * negligible if self._rival else -np.inf
            if own is None or own.objective <= to_beat:
                return search if self._rival else search.end("stalled")
            if not restored and at.worst > VERIFIED:
                self._retreat()
                continue
            strayed = abs(own.objective - at.objective) > 1e3 * negligible
            if own.objective > checkpoint + 100 * negligible:
                checkpoint, check_radius = own.objective, WIDE_CHECK
            elif check_radius > NARROW_CHECK and (cut_duals.any() or strayed):
                check_radius = NARROW_CHECK
            else:
                level = step.gain <= 1e-3 * np.abs(at.gradient) @ self._reach
                settled = (level or self._radius > _COLLAPSED) and not strayed
                return search.end("converged" if settled else "stalled")
            if strayed:
                self._most_excess /= 10
            self._start_over(own if strayed else at, check_radius)
        self._restore()
        unbeaten = self._rival and search.best is self._rival
        return search if unbeaten else search.end("stopped", "iteration limit")

    def _start_over(self, at: Trial, radius: float) -> None:
        self._at, self._radius = at, radius
        self._cuts.clear()
        self._share[:] = 1.0

    def _retreat(self) -> None:
        """The iterates are caught where a limit cannot be met. Go back, and stay nearer to it."""
        assert self._own is not None
        self._most_excess = max(min(self._most_excess, self._at.worst) / 5, FEASIBLE)
        self._start_over(self._own, WIDE_CHECK)

    def _keep_up_feasible(self) -> None:
        """Find a feasible point near the iterates now and then: sooner when more is at stake."""
        self._unrestored = 0 if self._at.is_feasible else self._unrestored + 1
        own, control = self._own, self._problem.control
        far_ahead = own and self._at.objective - own.objective > 0.05 * abs(own.objective)
        hurried = far_ahead or control.remaining < 0.3 * control.time_limit
        if self._unrestored >= (3 if hurried else 10):
            self._unrestored = 0
            self._failed_restores = 0 if self._restore() else self._failed_restores + 1
            if own and self._failed_restores >= 3:
                self._failed_restores = 0
                self._retreat()

    def _is_repeat(self, trial: Trial, promised: float) -> bool:
        """The penalty weights change from step to step, so iterates can go round in a circle."""
        here, margin = (trial.objective, max(trial.worst, 0)), 1e-2 * promised
        repeat = any(
            abs(objective - here[0]) <= margin and abs(worst - here[1]) <= 0.05 * worst + FEASIBLE
            for objective, worst in self._visited[:-1]
        )
        self._visited = [*self._visited[-20:], here]
        return repeat

    def _attempt(self, decision: Floats, near: Trial) -> Trial | None:
        return self._note(self._search.attempt(decision, near))

    def _restore(self) -> bool:
        found = self._note(restore(self._search, self._stepper, self._at, self._radius))
        return bool(found and found.is_feasible)

    def _note(self, trial: Trial | None) -> Trial | None:
        if trial and trial.is_feasible and (not self._own or trial.objective > self._own.objective):
            self._own = trial
        return trial

    @property
    def _reach(self) -> Floats:
        return self._radius * self._share * self._scale

    def _try(self, step: Step, weights: Floats, promised: float) -> None:
        at, search = self._at, self._search

        def quality(trial: Trial | None) -> float:
            """The penalised gain over the gain that the LP promised."""
            if trial is None or trial.worst > max(self._most_excess, at.worst):
                return -np.inf
            relief = weights @ (np.maximum(at.excess, 0) - np.maximum(trial.excess, 0))
            return float(trial.objective - at.objective + relief) / promised

        trial = self._attempt(at.decision + step.change, at)
        if trial and not trial.is_feasible and quality(trial) < 0.5:
            if quality(trial) < 0.1 and trial.worst < _HOPELESS_EXCESS:
                self._cuts.add(trial)
            if quality(trial) > -np.inf:
                correction = self._stepper.restore(trial, self._radius * self._scale)
                corrected = self._attempt(trial.decision + correction.change, trial)
                trial = max(trial, corrected, key=quality)

        ratio = quality(trial)
        length = float(np.abs(step.change / (self._share * self._scale)).max())
        if trial:
            search.record(trial, at, accepted=ratio > 0.05)
        if trial is None or ratio <= 0.05:
            self._radius = 0.5 * min(self._radius, length)
            return
        # A decision that swings back and forth gets a smaller share of the radius.
        turned = step.change * self._last_change < 0
        self._share = np.clip(self._share * np.where(turned, 0.5, 1.3), 1e-2, 1.0)
        self._last_change, self._at = step.change, trial
        if self._most_excess > _LAST_EXCESS:
            self._most_excess *= 0.85
        self._cuts.moved_to(trial)
        at.release()
        if self._is_repeat(trial, promised):
            self._radius = 0.5 * min(self._radius, length)
        elif ratio > 0.6 and length > 0.9 * self._radius:
            self._radius *= 2
        elif ratio < 0.25:
            self._radius *= 0.8
