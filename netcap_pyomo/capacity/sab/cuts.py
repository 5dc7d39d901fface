"""Tangents from trial points, kept so that the LP sees across a kink."""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.bilevel import FEASIBLE, Trial
from netcap_pyomo.capacity.sab.lp import Tangents

_PER_TRIAL = 40
_IDLE_SOLVES = 10
_TOO_FAR = 100.0


class Cuts:
    """Each cut is a limit's tangent at a point where it was broken. Logit routes need none."""

    def __init__(self, scale: Floats) -> None:
        self._scale, size = scale, len(scale)
        self._tangents = Tangents(np.empty(0, np.int64), np.empty(0), np.empty((0, size)))
        self._points, self._idle = np.empty((0, size)), np.empty(0)

    def add(self, trial: Trial, origin: Trial | None = None) -> bool:
        """Returns whether the trial is on a plateau, as seen from `origin`.

        There a limit rose on the way, but is flat again, so that its tangent says little.
        """
        if trial.max_excess > _TOO_FAR or trial.problem.is_smooth:
            return False
        worst = np.argsort(-trial.excess)[:_PER_TRIAL]
        limits = worst[trial.excess[worst] > max(FEASIBLE / 10, 0.02 * trial.max_excess)]
        slopes = trial.slopes(limits)
        self._tangents += Tangents(limits, trial.excess[limits], slopes)
        self._points = np.vstack([self._points, np.tile(trial.decision, (len(limits), 1))])
        self._idle = np.concatenate([self._idle, np.zeros(len(limits))])
        if origin is None:
            return False
        rise = trial.excess[limits] - np.maximum(origin.excess[limits], 0)
        is_flat = slopes @ (trial.decision - origin.decision) < 0.5 * rise
        return bool(is_flat[rise > 0.25 * rise.max(initial=0)].any())

    def seen_from(self, at: Trial) -> Tangents:
        """A cut that would rule out `at` itself is tilted to pass through both points."""
        cuts = self._tangents
        back = at.decision - self._points
        excess = self._excess_at(at)
        actual = at.excess[cuts.limits]
        surplus = np.where(excess > np.maximum(actual, 0), excess - actual, 0.0)
        length = np.maximum(((back / self._scale) ** 2).sum(1), 1e-300)
        slopes = cuts.slopes - (surplus / length)[:, None] * back / self._scale**2
        return Tangents(cuts.limits, excess - surplus, slopes)

    def age(self, duals: Floats) -> None:
        """Forget the cuts that several LPs in a row had no use for. Cuts are an LP's last rows."""
        self._idle = np.where(duals[len(duals) - len(self._idle) :] > 0, 0, self._idle + 1)
        self._keep(self._idle <= _IDLE_SOLVES)

    def moved_to(self, at: Trial) -> None:
        """Forget the cuts that the new point shows to be too strict."""
        self._keep(self._excess_at(at) <= np.maximum(at.excess[self._tangents.limits], 0))

    def _excess_at(self, at: Trial) -> Floats:
        cuts = self._tangents
        return cuts.excess + (cuts.slopes * (at.decision - self._points)).sum(1)

    def _keep(self, which: Bools) -> None:
        self._tangents = self._tangents[which]
        self._points, self._idle = self._points[which], self._idle[which]
