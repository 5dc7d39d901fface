"""The trust region: a box around the iterate, with adaptive move limits for each decision."""

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.plan import SearchPlan

_AFTER_REVERSAL = 0.5
"""What multiplies a decision's share of the radius when its step changes sign."""
_OTHERWISE = 1.3
_LEAST_SHARE = 0.01
_AT_EDGE = 0.9
"""A decision is at the edge of the box if its step is above this share of its reach."""


class TrustRegion:
    """The box within which a step of SAB must stay, with adaptive move limits.

    A decision's half-width is the common radius × its own share × its typical magnitude `scale`. An
    LP's steps run from corner to corner, so a decision whose best value lies inside the box would
    zigzag. Its share then shrinks, while that of one which keeps its direction grows. If the plan
    has no move limits, every share stays 1.
    """

    def __init__(self, plan: SearchPlan, scale: Floats) -> None:
        self.radius = plan.radius
        self._plan = plan
        self._scale = scale
        self._share = np.ones(len(scale))
        self._last_change = np.zeros(len(scale))

    @property
    def reach(self) -> Floats:
        """By decision: the longest step allowed, up or down."""
        return self.radius * self._share * self._scale

    def narrow(self, most: float) -> None:
        """Lower the radius to at most that value."""
        self.radius = min(self.radius, most)

    def reject(self, change: Floats, factor: float = 0.5) -> None:
        """Shrink the radius to `factor` times the length of the rejected step `change`.

        The length is the scaled maximum norm, and counts as no more than the old radius.
        """
        length = float(np.abs(change / (self._share * self._scale)).max())
        self.radius = factor * min(self.radius, length)

    def accept(self, change: Floats, ratio: float) -> None:
        """Update the box after an accepted step, whose actual gain was `ratio` of the predicted.

        The radius doubles if the ratio is high and the step `change` reached the box's edge. With
        move limits, each decision's own width is adapted too.
        """
        at_edge = np.abs(change) > _AT_EDGE * self.reach
        if ratio > self._plan.expand_ratio and at_edge.any():
            self.radius *= 2
        if self._plan.devices.move_limits:
            self._adapt_shares(change, at_edge)

    def _adapt_shares(self, change: Floats, at_edge: Bools) -> None:
        """Adapt each decision's share of the trust radius, after the accepted step `change`.

        The share halves if the decision has reversed, and otherwise grows. `at_edge` marks the
        decisions that reached the box's edge. A share above 1 decays unless its decision keeps
        running into the same edge.
        """
        agreement = change * self._last_change
        keeps_pushing = at_edge & (agreement > 0)
        most = np.where(keeps_pushing, np.inf, np.maximum(_AFTER_REVERSAL * self._share, 1))
        factor = np.where(agreement < 0, _AFTER_REVERSAL, _OTHERWISE)
        self._share = np.clip(self._share * factor, _LEAST_SHARE, most)
        self._last_change = change
