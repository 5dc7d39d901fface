"""Second-order devices for smooth loads: quasi-Newton steps, and the second-order correction.

If fewer limits bind than there are free decisions, the optimum is no corner, and the LP's steps
zigzag across it. Symmetric rank-one (SR1) updates estimate the curvature of the Lagrangian from
past Jacobians. The quadratic model is then maximised by simplicial decomposition: over mixtures of
the LP's own solutions, so that the Pyomo LP stays the only statement of the subproblem.

Steps, gradients and matrices in this module are in units of the decisions' scales.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.sab.subproblem import Step, Subproblem
from netcap_pyomo.nlp.box_qp import solve_box_qp

_LONGEST_STEP = 1e-2
"""A step that changes the objective by more than this share is too long to show its curvature."""
_MOST_CORNERS = 12
_ENOUGH = 0.02
"""Corners are added until the next could raise the improvement by no more than this share."""
_SKIPPED = 1e-6
"""An SR1 update is skipped if its denominator is below this share of the size of its terms."""


class Curvature:
    """A quasi-Newton (SR1) estimate B of the Lagrangian's negated Hessian, and steps that use it.

    After a step d, in units of the decisions' `scale`, the Lagrangian lies ½ dᵀBd below its
    tangent. B starts at 0.
    """

    def __init__(self, scale: Floats) -> None:
        self._scale = scale
        self._matrix = np.zeros((len(scale), len(scale)))

    def update(self, before: Point, after: Point, step: Step) -> None:
        """Update the Hessian estimate by SR1, from the Lagrangian's gradients at two points.

        `step` supplies the multipliers. Nothing changes if the objective differs by more than 1%
        between the points, or if the update's denominator is nearly 0.
        """
        if abs(after.objective - before.objective) > _LONGEST_STEP * after.objective_scale:
            return
        moved = (after.decision - before.decision) / self._scale
        fall = self._lagrangian_gradient(before, step) - self._lagrangian_gradient(after, step)
        residual = fall - self._matrix @ moved
        if abs(residual @ moved) > _SKIPPED * np.linalg.norm(residual) * np.linalg.norm(moved):
            self._matrix += np.outer(residual, residual) / (residual @ moved)

    def quadratic_step(
        self, at: Point, linear_step: Step, subproblem: Subproblem, reach: Floats
    ) -> Step:
        """Improve the LP's `linear_step` from `at`, by a quadratic model of the objective.

        The step is a convex combination of solutions of `subproblem`, so it meets the same
        linearised limits, and moves each decision by at most `reach`. It is `linear_step` itself if
        no curvature is known, if that step cannot meet the limits, or if no combination beats it.
        """
        if linear_step.pays_penalty.any() or not self._matrix.any():
            return linear_step
        hessian = self._reduced_hessian(at, linear_step)
        if not hessian.any():
            return linear_step
        gradient = at.gradient * self._scale
        best = linear_step.change / self._scale
        corners = [best]
        for _ in range(_MOST_CORNERS):
            slope = gradient - hessian @ best
            step = subproblem.ascent_step(at, reach, gradient=slope / self._scale)
            corner = step.change / self._scale
            improvement = _gain(gradient, hessian, best) - _gain(gradient, hessian, corners[0])
            if slope @ (corner - best) <= _ENOUGH * improvement + 1e-12 * at.objective_scale:
                break
            corners.append(corner)
            best = _best_mixture(slope, hessian, np.array(corners), best)
        if len(corners) == 1:
            return linear_step
        return replace(step, change=best * self._scale, gain=_gain(gradient, hessian, best))

    def _lagrangian_gradient(self, at: Point, step: Step) -> Floats:
        """Return the Lagrangian's gradient at a point, by the decisions in units of their scales.

        The multipliers are the shadow prices from the LP that gave `step`.
        """
        priced = np.flatnonzero(step.prices)
        return (at.gradient - step.prices[priced] @ at.slopes(priced)) * self._scale

    def _reduced_hessian(self, at: Point, step: Step) -> Floats:
        """Return the curvature estimate, projected on the null space of `step`'s binding limits.

        Decisions that stay on a bound are left out too, and negative eigenvalues are set to 0. The
        result is decisions × decisions, and positive semidefinite. Only in that space must an
        optimum curve downwards; elsewhere the estimate may predict gains that are not real.
        """
        upper = at.problem.upper
        is_free = (upper.low < at.decision) & (at.decision < upper.high) | (step.change != 0)
        normals = at.slopes(np.flatnonzero(step.prices)) * self._scale
        basis = null_space(normals[:, is_free], 1e-8)
        reduced = basis.T @ self._matrix[np.ix_(is_free, is_free)] @ basis
        eigenvalues, eigenvectors = np.linalg.eigh(reduced)
        directions = np.zeros((len(is_free), len(eigenvalues)))
        directions[is_free] = basis @ eigenvectors
        return directions * np.maximum(eigenvalues, 0) @ directions.T


def _gain(gradient: Floats, hessian: Floats, change: Floats) -> float:
    """Return a step's gain in a quadratic model: gradient · change − ½ changeᵀ hessian change."""
    return float(change @ (gradient - 0.5 * hessian @ change))


def _best_mixture(slope: Floats, hessian: Floats, corners: Floats, centre: Floats) -> Floats:
    """Return the point in the convex hull of the rows of `corners` that maximises a quadratic.

    At an offset d from `centre` the quadratic is slope · d − ½ dᵀ hessian d. A stiff penalty makes
    the corners' weights add up to 1.
    """
    offsets = corners - centre
    curvatures = offsets @ hessian @ offsets.T
    slopes = offsets @ slope
    stiffness = 1e6 * (np.abs(slopes).max() + curvatures.max())
    ones = np.ones(len(offsets))
    tolerances = 1e-13 * stiffness * ones
    weights = solve_box_qp(curvatures + stiffness, -slopes - stiffness, 0 * ones, ones, tolerances)
    return weights @ corners / weights.sum()


def second_order_correction(at: Point, step: Step, trial: Point) -> Floats:
    """Return the decisions of `trial`, moved back onto the limits that bind in the LP's `step`.

    `trial` is the end of that step from `at`. The move is the least-norm Newton step with the
    slopes at `at`, in the decisions that are off their bounds, and is not clipped. Without it, a
    good step along a curved limit would seem a bad one (the Maratos effect).
    """
    upper = at.problem.upper
    binding = np.flatnonzero((step.prices != 0) & ~step.pays_penalty)
    is_free = (upper.low < trial.decision) & (trial.decision < upper.high)
    scale = np.where(is_free, upper.scale, 0.0)
    move = np.linalg.lstsq(at.slopes(binding) * scale, -trial.excess[binding], rcond=1e-8)[0]
    return trial.decision + scale * move
