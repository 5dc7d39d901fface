"""Cutting planes, as in a bundle method: tangents from other points let the LP see across a kink.

With shortest paths a load has a kink wherever a path enters or leaves, and the tangent at the
iterate shows only one side of it.
"""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.interface import FEASIBLE, Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.lp import Tangents

_MOST_PER_POINT = 40
_LEAST_SHARE = 0.02
"""A limit gives a cut only if its excess is above this share of the point's largest."""
_MOST_EXCESS = 100.0
"""A point that breaks a limit by more than this is too far away to give useful cuts."""
_MOST_IDLE_SOLVES = 10


class Cuts:
    """The cutting planes of one run of SAB: tangents of limits, at points where those were broken.

    The arrays have a row for each cut: its tangent, the decisions at which that was taken, and the
    number of LPs in a row that it has not bound. They are replaced and never changed in place, so a
    shallow copy is independent. If the plan has no cuts, the set stays empty.
    """

    def __init__(self, plan: SearchPlan, scale: Floats) -> None:
        self._devices = plan.devices
        self._scale = scale
        self._tangents = Tangents(np.empty(0, np.int64), np.empty(0), np.empty((0, len(scale))))
        self._decisions = np.empty((0, len(scale)))
        self._idle_solves = np.empty(0)

    def add(self, point: Point, iterate: Point | None = None) -> bool:
        """Add a cutting plane for each of the limits that `point` breaks most: its tangent there.

        None is added if the plan has no cuts, or if the point is very far outside the limits.
        Returns True only if the point is on a plateau: a limit's violation has risen on the way
        from `iterate`, but its tangent shows less than half of that rise.
        """
        if point.max_excess > _MOST_EXCESS or not self._devices.cuts:
            return False
        worst = np.argsort(-point.excess)[:_MOST_PER_POINT]
        least = max(FEASIBLE / 10, _LEAST_SHARE * point.max_excess)
        limits = worst[point.excess[worst] > least]
        slopes = point.slopes(limits)
        self._tangents += Tangents(limits, point.excess[limits], slopes)
        self._decisions = np.vstack([self._decisions, np.tile(point.decision, (len(limits), 1))])
        self._idle_solves = np.concatenate([self._idle_solves, np.zeros(len(limits))])
        if iterate is None:
            return False
        rise = point.excess[limits] - np.maximum(iterate.excess[limits], 0)
        is_flat = slopes @ (point.decision - iterate.decision) < 0.5 * rise
        has_risen_much = rise > 0.25 * rise.max(initial=0)
        return bool(is_flat[has_risen_much].any())

    def tangents_at(self, at: Point) -> Tangents:
        """Return the cuts as rows of the LP for a step from a point.

        The limits are not convex, so a cut may wrongly rule out that point itself. Its row is then
        the secant plane that is right both there and where the cut was taken. The stored cuts do
        not change.
        """
        cuts = self._tangents
        offset = at.decision - self._decisions
        excess = self._excess_at(at)
        actual = at.excess[cuts.limits]
        error = np.where(excess > np.maximum(actual, 0), excess - actual, 0.0)
        squared_length = np.maximum(((offset / self._scale) ** 2).sum(1), 1e-300)
        slopes = cuts.slopes - (error / squared_length)[:, None] * offset / self._scale**2
        return Tangents(cuts.limits, excess - error, slopes)

    def drop_idle(self, duals: Floats) -> None:
        """Note which cuts bound in the LP just solved, and drop those that have long been slack.

        `duals` has an entry for each row of that LP, with the cuts' rows at the end.
        """
        binds = duals[len(duals) - len(self._idle_solves) :] > 0
        self._idle_solves = np.where(binds, 0, self._idle_solves + 1)
        self._keep(self._idle_solves <= _MOST_IDLE_SOLVES)

    def prune(self, iterate: Point) -> None:
        """If the plan says so, drop the cuts that overstate a violation at a new iterate."""
        if self._devices.cut_pruning:
            actual = np.maximum(iterate.excess[self._tangents.limits], 0)
            self._keep(self._excess_at(iterate) <= actual)

    def _excess_at(self, at: Point) -> Floats:
        """Return the relative violation that each cutting plane predicts at a point."""
        cuts = self._tangents
        return cuts.excess + (cuts.slopes * (at.decision - self._decisions)).sum(1)

    def _keep(self, which: Bools) -> None:
        """Keep the marked cuts, and drop the others."""
        self._tangents = self._tangents[which]
        self._decisions = self._decisions[which]
        self._idle_solves = self._idle_solves[which]
