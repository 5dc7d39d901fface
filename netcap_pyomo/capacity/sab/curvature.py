"""Steps that stop short of the LP's corners, where the loads are smooth enough to show how far.

If fewer limits bind than there are free decisions, the optimum is no corner, and the LP's steps
zigzag across it. The Jacobians of past steps give the curvature of the Lagrangian. The best step
for that quadratic model is then found among mixtures of the LP's own steps, for changing gains.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.sab.steps import Step, Stepper
from netcap_pyomo.nlp.box_qp import solve_box_qp

_NEARLY_THERE = 1e-2
"""A step that changes the objective by more than this share is too long to show its curvature."""
_MOST_CORNERS, _ENOUGH = 12, 0.02
"""Corners are added until the next could raise the step's promise by no more than this share."""
_SKIPPED = 1e-6
"""A symmetric rank-one update is left out if its denominator is below this share of its terms."""


class Curvature:
    """The Lagrangian falls by ½ dᵀBd below its tangent. B counts in the decisions' scales."""

    def __init__(self, scale: Floats) -> None:
        self._scale, self._matrix = scale, np.zeros((len(scale),) * 2)

    def slope(self, at: Trial, step: Step) -> Floats:
        """Return the gradient of the Lagrangian at a point, with the prices of a step."""
        priced = np.flatnonzero(step.prices)
        return (at.gradient - step.prices[priced] @ at.slopes(priced)) * self._scale

    def learn(self, before: Trial, after: Trial, step: Step) -> None:
        if abs(after.objective - before.objective) > _NEARLY_THERE * after.objective_scale:
            return
        moved = (after.decision - before.decision) / self._scale
        missed = self.slope(before, step) - self.slope(after, step) - self._matrix @ moved
        if abs(missed @ moved) > _SKIPPED * np.linalg.norm(missed) * np.linalg.norm(moved):
            self._matrix += np.outer(missed, missed) / (missed @ moved)

    def bent(self, at: Trial, first: Step, stepper: Stepper, reach: Floats) -> Step:
        """Return the best step for the quadratic model, or the LP's own if that is it."""
        if first.given_up.any() or not self._matrix.any():
            return first
        bend = self._along_limits(at, first)
        if not bend.any():
            return first
        gain, step = at.gradient * self._scale, first
        corners, best = [first.change / self._scale], first.change / self._scale
        for _ in range(_MOST_CORNERS):
            slope = gain - bend @ best
            step = stepper.ascend(at, reach, gain=slope / self._scale)
            corner, found = step.change / self._scale, _value(gain, bend, best)
            gained = found - _value(gain, bend, corners[0])
            if slope @ (corner - best) <= _ENOUGH * gained + 1e-12 * at.objective_scale:
                break
            corners.append(corner)
            best = _best_mixture(slope, bend, np.array(corners), best)
        if len(corners) == 1:
            return first
        return replace(step, change=best * self._scale, gain=_value(gain, bend, best))

    def _along_limits(self, at: Trial, step: Step) -> Floats:
        """Return the positive part of B in the directions that keep the priced limits as they are.

        Only there does an optimum bend downwards. Elsewhere B may promise gains that are not real.
        """
        upper = at.problem.upper
        is_free = (upper.low < at.decision) & (at.decision < upper.high) | (step.change != 0)
        along = null_space((at.slopes(np.flatnonzero(step.prices)) * self._scale)[:, is_free], 1e-8)
        bends, turns = np.linalg.eigh(along.T @ self._matrix[np.ix_(is_free, is_free)] @ along)
        ways = np.zeros((len(is_free), len(bends)))
        ways[is_free] = along @ turns
        return ways * np.maximum(bends, 0) @ ways.T


def _value(gain: Floats, bend: Floats, change: Floats) -> float:
    return float(change @ (gain - 0.5 * bend @ change))


def _best_mixture(slope: Floats, bend: Floats, corners: Floats, near: Floats) -> Floats:
    """The weights are not negative, and a stiff penalty makes them add up to 1."""
    ways = corners - near
    hessian, slopes = ways @ bend @ ways.T, ways @ slope
    stiff, each = 1e6 * (np.abs(slopes).max() + hessian.max()), np.ones(len(ways))
    weights = solve_box_qp(hessian + stiff, -slopes - stiff, 0 * each, each, 1e-13 * stiff * each)
    return weights @ corners / weights.sum()


def corrected(at: Trial, step: Step, trial: Trial) -> Floats:
    """Return the trial's decisions, moved least so as to undo what curvature did to priced limits.

    Without this a good step along a curved limit would seem to be a bad one.
    """
    upper, priced = at.problem.upper, np.flatnonzero(step.prices * ~step.given_up)
    scale = upper.scale * (upper.low < trial.decision) * (trial.decision < upper.high)
    move = np.linalg.lstsq(at.slopes(priced) * scale, -trial.excess[priced], rcond=1e-8)[0]
    return trial.decision + scale * move
