"""Minimise a convex quadratic function subject to bounds on its variables.

The equilibrium solvers use this for Newton steps in the flows that shift between paths.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from netcap_pyomo.arrays import Floats

_INTERIOR_STEPS = 50
_GRADIENT_STEPS = 200
_LARGE = 200
"""From this many variables on, the active-set method gives way to the interior point sooner."""
_FACTORISATIONS_IF_SMALL = 30
_FACTORISATIONS_IF_LARGE = 6
_FACTORISATIONS_TO_FINISH = 4
_BREAKPOINTS_TRIED = 16
_RELATIVE_GAP = 1e-5
"""The interior-point method ends when the duality gap is this share of the objective."""
_FRACTION_TO_BOUNDARY = 0.995
_DIAGONAL_SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)


def solve_box_qp(
    hessian: Floats, gradient: Floats, lower: Floats, upper: Floats, damping: Floats
) -> Floats:
    """Minimise gᵀx + ½ xᵀ(H + diag(damping))x for lower ≤ x ≤ upper, where x = 0 is feasible.

    g is the `gradient`. H is the dense `hessian`, which may be singular and badly scaled. Projected
    Newton steps are exact and quick when few bounds become active. When many do, an interior-point
    method finds them first. The work is limited, so the answer may be inexact, but it is never
    worse than x = 0.
    """
    scale = (np.maximum(hessian.diagonal(), 0) + damping) ** -0.5
    hessian = (hessian + np.diag(damping)) * scale * scale[:, None]
    program = _BoxQp(hessian, gradient * scale, lower / scale, upper / scale)
    budget = _FACTORISATIONS_IF_SMALL if len(gradient) < _LARGE else _FACTORISATIONS_IF_LARGE
    x, is_solved = program.projected_newton(np.zeros(len(gradient)), budget)
    if not is_solved:
        second, _ = program.projected_newton(program.interior_point(), _FACTORISATIONS_TO_FINISH)
        x = min(x, second, key=program.value)
    return x * scale


def approach_box_qp(
    root: sp.sparray, gradient: Floats, lower: Floats, upper: Floats, damping: float
) -> Floats:
    """Roughly minimise gradient · x + ½ |root · x|² for lower ≤ x ≤ upper, with a sparse `root`.

    It takes a fixed number of accelerated projected gradient steps (Beck and Teboulle 2009) from x
    = 0, which need no dense matrix. `damping` keeps the steps finite where there is no curvature.
    """
    rows = sp.csr_array(root)
    rows.eliminate_zeros()
    rows = rows[np.diff(rows.indptr) > 0]
    columns = rows.T.tocsr()
    scale = ((rows * rows).sum(0) + damping) ** -0.5
    # By Gershgorin's theorem this diagonal is at least H, so no step overshoots.
    majorant = abs(columns) @ (abs(rows) @ scale) / scale + damping
    x = extrapolated = np.zeros(len(gradient))
    for k in range(_GRADIENT_STEPS):
        slope = gradient + columns @ (rows @ extrapolated)
        previous = x
        x = np.minimum(np.maximum(extrapolated - slope / majorant, lower), upper)
        extrapolated = x + k / (k + 3) * (x - previous)
    return x


class _BoxQp:
    """The quadratic program min gradient · x + ½ xᵀ · hessian · x for lower ≤ x ≤ upper.

    The caller scales it so that the Hessian has a unit diagonal.
    """

    def __init__(self, hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> None:
        self._hessian = hessian
        self._gradient = gradient
        self._lower = lower
        self._upper = upper

    def value(self, x: Floats) -> float:
        """Return the quadratic objective at x, or infinity if that is not a number."""
        return float(np.nan_to_num(x @ (self._gradient + 0.5 * self._hessian @ x), nan=np.inf))

    def projected_newton(self, x: Floats, factorisations: int) -> tuple[Floats, bool]:
        """Minimise the quadratic from x by projected Newton steps, within so many factorisations.

        Returns the last point, and whether that is the minimum.
        """
        lower, upper = self._lower, self._upper
        minimised_over = None  # The free variables of the last step, if it was a full Newton step.
        while factorisations > 0:
            slope = self._gradient + self._hessian @ x
            at_lower, at_upper = x <= lower, x >= upper
            free = ~(at_lower & (slope >= 0) | at_upper & (slope <= 0))
            newly_free = free if minimised_over is None else free & ~minimised_over
            if not newly_free.any():
                return x, True
            direction = np.zeros(len(x))
            blocked = np.zeros(len(x), dtype=bool)
            while factorisations > 0:
                free = free & ~blocked
                if not free.any():
                    break
                factorisations -= 1
                direction = np.zeros(len(x))
                direction[free] = -_cholesky_solver(self._hessian[np.ix_(free, free)])(slope[free])
                blocked = at_lower & (direction < 0) | at_upper & (direction > 0)
                if not blocked.any():
                    break
            full = x + direction
            if ((full < lower) | (full > upper)).any():
                x = self._projected_search(x, slope, np.where(blocked, 0.0, direction))
                minimised_over = None
            elif minimised_over is not None and (free == minimised_over).all():
                return x, True
            else:
                x = full
                minimised_over = free
        return x, False

    def _projected_search(self, x: Floats, slope: Floats, direction: Floats) -> Floats:
        """Search along x + t · direction, projected onto the bounds, for the lowest objective.

        It tries a sample of the values of t up to 1 at which a variable reaches a bound. `slope` is
        the gradient at x. Returns x itself if no point tried is lower.
        """
        moving = direction != 0
        bound_ahead = np.where(direction > 0, self._upper, self._lower)
        to_bound = (bound_ahead - x)[moving] / direction[moving]
        breakpoints = np.append(np.sort(to_bound[to_bound < 1]), 1.0) * (1 + 1e-12)
        ranks = np.geomspace(1, len(breakpoints), _BREAKPOINTS_TRIED)
        picks = np.unique(ranks.round().astype(int)) - 1
        points = np.clip(x + breakpoints[picks, None] * direction, self._lower, self._upper)
        steps = points - x
        change = steps @ slope + 0.5 * np.einsum("ij,ij->i", steps @ self._hessian, steps)
        return points[np.argmin(change)] if change.min() < 0 else x

    def interior_point(self) -> Floats:
        """Approach the minimum by Mehrotra's predictor-corrector interior-point method.

        Variables that end near a bound are put on it, so the result identifies the active bounds.
        """
        hessian, gradient = self._hessian, self._gradient
        ends = np.array([self._lower, self._upper])
        far = 1e3 * max(np.abs(ends[np.isfinite(ends)]).max(initial=0), np.abs(gradient).max())
        lower, upper = np.clip(ends, -far, far)
        width = np.maximum(upper - lower, 1e-100)
        # Slacks and duals have a row for the lower bounds, and one for the upper bounds.
        side = np.array([[1.0], [-1.0]])
        x = np.clip(0.0, lower + 0.01 * width, upper - 0.01 * width)
        slack = np.maximum([x - lower, upper - x], 0.01 * width)
        dual = np.abs(gradient + hessian @ x) @ slack.min(0) / len(x) / slack
        for _ in range(_INTERIOR_STEPS):
            slope = gradient + hessian @ x
            gap = (slack * dual).sum()
            if not gap > -_RELATIVE_GAP * self.value(x) or not gap > 1e-300:
                break
            solve = _cholesky_solver(hessian + np.diag((dual / slack).sum(0)))
            target = np.zeros_like(slack)
            for correcting in (False, True):
                step = solve((side * target / slack).sum(0) - slope)
                change = (target - dual * side * step) / slack - dual
                shrink = max((-side * step / slack).max(), (-change / dual).max())
                length = min(1.0, _FRACTION_TO_BOUNDARY / max(shrink, 1e-300))
                next_slack = slack + length * side * step
                next_dual = dual + length * change
                if not correcting:
                    centring = ((next_slack * next_dual).sum() / gap) ** 3
                    target = centring * gap / slack.size - side * step * change
            x = x + length * step
            slack, dual = next_slack, next_dual
        on_bound = slack < 1e-3 * dual
        return np.where(on_bound[0], lower, np.where(on_bound[1], upper, np.clip(x, lower, upper)))


def _cholesky_solver(matrix: Floats) -> Callable[[Floats], Floats]:
    """Factorise a positive semidefinite matrix, and return a function that solves systems with it.

    If rounding defeats the Cholesky factorisation, a small multiple of the identity is added. If
    that fails too, the function returns zeros.
    """
    for shift in _DIAGONAL_SHIFTS:
        shifted = matrix + shift * np.eye(len(matrix)) if shift else matrix
        factor, failed = dpotrf(shifted, lower=True, clean=False)
        if not failed:
            return lambda right, factor=factor: dpotrs(factor, right, lower=True)[0]  # type: ignore[misc]
    return np.zeros_like
