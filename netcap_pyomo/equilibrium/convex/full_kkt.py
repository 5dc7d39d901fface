"""The whole KKT system of a lower level over listed routes, for Newton steps and Jacobians."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.compiled import placed
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.sensitivity import active_rows
from netcap_pyomo.equilibrium.state import UndefinedError

_SOFTNESS = 1e-11
"""On the scaled diagonal, it keeps dependent side rows and flat extras from making it singular."""
_SLACK = 1e-4
"""A model counts as convex if it is so with this much added to the scaled diagonal."""
_CANCELLED = 1e-10
"""A sum below this share of its terms is 0 but for rounding."""
_MOST_PIVOTS = 20


class SparseKkt:
    """[H Aᵀ; A 0] over the free variables, the balances, and the side `rows` that are active.

    Each variable is scaled by its own curvature. So a path with 1e-100 trips is solved for as
    closely as any other, and the shares of origins that produce nothing have their true slopes.
    """

    def __init__(self, point: Point, rows: Ints) -> None:
        self._lower = lower = point.lower
        self.free = free = lower.free
        self.rows = lower.equations
        if len(rows):
            self.rows = sp.vstack([self.rows, point.side_jacobian[rows]], format="csr")
        size = np.abs(point.vector)
        size[lower.loads] = size[lower.extras] = lower.system.flow_scale
        hessian, columns = point.hessian[free][:, free], self.rows[:, free]
        scale = (np.abs(hessian.diagonal()) + 1e-2 * point.time_scale / size[free]) ** -0.5
        largest = abs(columns * scale).max(1).toarray().ravel()
        self._scale = np.append(scale, 1 / np.where(largest > 0, largest, np.inf))
        scaling = sp.diags_array(self._scale)
        self._matrix = scaling @ sp.block_array([[hessian, columns.T], [columns, None]]) @ scaling
        self._sign = np.append(np.ones(len(free)), -np.ones(len(largest)))
        self._is_soft = np.append(np.isin(free, np.r_[lower.extras]), largest == 0)
        self._is_soft[len(self._scale) - len(rows) :] = True

    @cached_property
    def _factors(self) -> tuple[Any, Any]:
        matrix = sp.csc_array(self._matrix + sp.diags_array(_SOFTNESS * self._is_soft * self._sign))
        return matrix, splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def solve(self, right: Floats) -> Floats:
        """Solve for some columns. One refinement makes each entry accurate at its own size."""
        (matrix, factors), scaled = self._factors, self._scale[:, None] * right
        found = factors.solve(scaled)
        return self._scale[:, None] * (found + factors.solve(scaled - matrix @ found))

    def require_convex(self) -> None:
        """It is convex along its balances if it has no more negative pivots than those."""
        matrix = sp.csc_array(self._matrix + sp.diags_array(_SLACK * self._sign))
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        if (factors.U.diagonal() < 0).sum() > (self._sign < 0).sum():
            raise UndefinedError.not_convex("path_flow")


def newton_move(point: Point) -> tuple[Floats, Floats]:
    """Return Newton's move of every variable, and the new duals of the side rows.

    A side row joins those that are active if the move would break it, and leaves if its dual would
    have the wrong sign.
    """
    lower, values, duals = point.lower, point.side_values, point.duals
    least, most = lower.program.row_lower[lower.side_rows], lower.program.row_upper[lower.side_rows]
    move = np.zeros(len(point.vector))
    side = np.zeros(len(duals))
    for _ in range(_MOST_PIVOTS):
        slope = point.marginal
        if len(duals):
            pull = duals * point.side_slope * point.side_scale / point.time_scale
            pushed = values + point.side_jacobian @ move + pull
            before, side = side, np.where(least == most, 1, 1 * (pushed > most) - (pushed < least))
            if move.any() and np.array_equal(before, side):
                break
            slope = slope - point.side_jacobian.T @ (point.duals * (side == 0))
        rows = np.flatnonzero(side)
        kkt, wanted = SparseKkt(point, rows), np.where(side > 0, most, least) - values
        right = np.concatenate([-slope[kkt.free], np.zeros(lower.equations.shape[0]), wanted[rows]])
        found = kkt.solve(right[:, None])[:, 0]
        move[kkt.free], duals = found[: len(kkt.free)], np.zeros(len(duals))
        duals[rows] = point.duals[rows] + found[len(found) - len(rows) :]
        if not len(duals):
            break
    return move, duals


class SparseSensitivity:
    """The Jacobian is direct − read · K⁻¹ · pushed. K is symmetric, so one solve gives a row."""

    def __init__(self, point: Point) -> None:
        lower, system, paths, rows = (
            point.lower,
            point.lower.system,
            point.paths,
            active_rows(point),
        )
        self._kkt = kkt = SparseKkt(point, rows)
        self._pushed = sp.vstack([point.hessian[kkt.free], kkt.rows], format="csr")[:, lower.inputs]

        # A pair's cost changes as its paths' costs do, on average.
        pairs, size = len(point.demand), len(point.vector)
        per_pair = [placed(paths.pair, pairs) * paths.share, placed(lower.branching, pairs)]
        usage = (system.arc_load @ paths.usage(system.arc_load.shape[1])).T
        between = sp.csr_array((pairs, lower.path_flows.start - lower.loads.stop))
        mean = sp.hstack([usage, between, sp.hstack(per_pair) * (1 / system.path_size[:, None])])
        bent = sp.csr_array(mean @ point.hessian)
        bent = bent * (abs(bent) > _CANCELLED * (abs(mean) @ abs(point.hessian)))
        by_variable = sp.vstack([sp.eye_array(lower.responses.stop, size), bent], format="csr")
        is_side = np.arange(kkt.rows.shape[0]) >= lower.equations.shape[0]
        nothing = sp.csr_array((lower.responses.stop, len(is_side)))
        by_dual = sp.vstack([nothing, mean @ (kkt.rows.T * is_side)])
        self._read = sp.hstack([by_variable[:, kkt.free], by_dual], format="csr")
        self._direct = by_variable[:, lower.inputs]

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        read, pushed = weights @ self._read, self._pushed @ changes
        direct: Floats = (weights @ self._direct @ changes).toarray()
        if weights.shape[0] < changes.shape[1]:
            return direct - (pushed.T @ self._kkt.solve(read.T.toarray())).T
        return direct - read @ self._kkt.solve(pushed.toarray())
