"""The whole sparse KKT system of a lower level over listed logit routes.

Every logit route has a positive flow, so no bounds are active, and one sparse LU factorisation
gives a Newton step or the Jacobians. An active-set method handles the *side constraints*, which are
those that a model file adds.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.compiled import unit_columns
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.sensitivity import active_rows
from netcap_pyomo.equilibrium.state import UndefinedError

_REGULARISATION = 1e-11
"""On the scaled diagonal, for dependent side constraints and extra variables without curvature."""
_CONVEXITY_TOLERANCE = 1e-4
"""A model counts as convex if it is so with this much added to the scaled diagonal."""
_LEAST_CURVATURE = 1e-2
"""Variables are scaled as if they had at least this share of a typical curvature."""
_CANCELLED = 1e-10
"""A sum below this share of its terms is 0 but for rounding."""
_MOST_ACTIVE_SETS = 20


class FullKkt:
    """The sparse KKT matrix [H Aᵀ; A 0] of the lower level at one point, factorised on first use.

    H is the Hessian of the Lagrangian by the `free` variables. The `constraints` A are the
    flow-conservation equations, and then those added by a model file that `rows` lists as active.

    Each variable is scaled by its curvature. So a path with 1e-100 trips is solved for as closely
    as any other, and the shares of origins that produce nothing have their true derivatives.
    """

    def __init__(self, point: Point, rows: Ints) -> None:
        lower = point.lower
        self.free = free = lower.free
        self.constraints = lower.equations
        if len(rows):
            self.constraints = sp.vstack([lower.equations, point.side_jacobian[rows]], format="csr")
        hessian = point.hessian[free][:, free]
        jacobian = self.constraints[:, free]

        size = np.abs(point.vector)
        size[lower.loads] = size[lower.extras] = lower.system.flow_scale
        least_curvature = _LEAST_CURVATURE * point.time_scale / size[free]
        variable_scale = (np.abs(hessian.diagonal()) + least_curvature) ** -0.5
        row_size = abs(jacobian * variable_scale).max(1).toarray().ravel()
        self._scale = np.append(variable_scale, 1 / np.where(row_size > 0, row_size, np.inf))
        scaling = sp.diags_array(self._scale)
        matrix = sp.block_array([[hessian, jacobian.T], [jacobian, None]])
        self._matrix = scaling @ matrix @ scaling

        self._sign = np.append(np.ones(len(free)), -np.ones(len(row_size)))
        """By row of the matrix: 1 for a variable, and −1 for a constraint."""
        self._is_regularised = np.append(np.isin(free, np.r_[lower.extras]), row_size == 0)
        self._is_regularised[len(self._scale) - len(rows) :] = True

    @cached_property
    def _factorised(self) -> tuple[sp.csc_array, Any]:
        """The scaled and regularised KKT matrix, and its sparse LU factorisation."""
        diagonal = np.where(self._is_regularised, _REGULARISATION * self._sign, 0.0)
        matrix = sp.csc_array(self._matrix + sp.diags_array(diagonal))
        return matrix, _symmetric_lu(matrix, pivot_threshold=0.01)

    def solve(self, right: Floats) -> Floats:
        """Solve the KKT system for each column of the right side.

        One step of iterative refinement makes even the smallest entries accurate.
        """
        matrix, factors = self._factorised
        scaled = self._scale[:, None] * right
        solution = factors.solve(scaled)
        correction = factors.solve(scaled - matrix @ solution)
        return self._scale[:, None] * (solution + correction)

    def require_convex(self) -> None:
        """Raise UndefinedError unless the objective is convex along the constraints at this point.

        The test is the inertia of the KKT matrix: no more negative pivots than constraints.
        """
        matrix = sp.csc_array(self._matrix + sp.diags_array(_CONVEXITY_TOLERANCE * self._sign))
        pivots = _symmetric_lu(matrix, pivot_threshold=0.0).U.diagonal()
        if (pivots < 0).sum() > (self._sign < 0).sum():
            raise UndefinedError.not_convex("path_flow")


def _symmetric_lu(matrix: sp.csc_array, pivot_threshold: float) -> Any:
    """Factorise a symmetric sparse matrix by SuperLU, preferring pivots on the diagonal.

    A diagonal pivot is taken unless it is below `pivot_threshold` times its column's largest entry.
    """
    return splu(matrix, "MMD_AT_PLUS_A", pivot_threshold, options={"SymmetricMode": True})


def newton_direction(point: Point) -> tuple[Floats, Floats]:
    """Return the Newton step in every variable of a logit-route iterate, and the new duals.

    The duals are those of the constraints that a model file adds. A primal-dual active-set method
    picks the active ones: one joins if the step would violate it, and leaves if its dual would have
    the wrong sign.
    """
    lower, values = point.lower, point.side_values
    least = lower.program.row_lower[lower.side_rows]
    most = lower.program.row_upper[lower.side_rows]
    move = np.zeros(len(point.vector))
    duals = point.duals
    active_bound = np.zeros(len(duals))  # 1 at the upper bound, −1 at the lower, 0 if inactive
    for _ in range(_MOST_ACTIVE_SETS):
        gradient = point.gradient
        if len(duals):
            scaled_duals = duals * point.side_slope * point.side_scale / point.time_scale
            predicted = values + point.side_jacobian @ move + scaled_duals
            previous = active_bound
            active_bound = np.select(
                [least == most, predicted > most, predicted < least], [1, 1, -1]
            )
            if move.any() and np.array_equal(previous, active_bound):
                break
            released_duals = np.where(active_bound == 0, point.duals, 0.0)
            gradient = gradient - point.side_jacobian.T @ released_duals
        rows = np.flatnonzero(active_bound)
        kkt = FullKkt(point, rows)
        to_bound = np.where(active_bound > 0, most, least) - values
        conserved = np.zeros(lower.equations.shape[0])
        right = np.concatenate([-gradient[kkt.free], conserved, to_bound[rows]])
        solution = kkt.solve(right[:, None])[:, 0]
        move[kkt.free] = solution[: len(kkt.free)]
        duals = np.zeros(len(duals))
        duals[rows] = point.duals[rows] + solution[len(solution) - len(rows) :]
        if not len(duals):
            break
    return move, duals


class FullKktSensitivity:
    """The Jacobian of a logit-route equilibrium's flows, trips and O-D costs by its inputs.

    It is an operator at the converged `point`. By the implicit function theorem it is D − E K⁻¹ F.
    K is the KKT matrix, and F holds the derivatives of the KKT conditions by the inputs. E and D
    hold the derivatives of the outputs by the solution of the KKT system, and by the inputs
    directly.
    """

    def __init__(self, point: Point) -> None:
        lower = point.lower
        self._kkt = kkt = FullKkt(point, active_rows(point))
        conditions = sp.vstack([point.hessian[kkt.free], kkt.constraints], format="csr")
        self._conditions_by_inputs = conditions[:, lower.inputs]

        averaging = _mean_path_cost_map(point)
        pair_cost = sp.csr_array(averaging @ point.hessian)
        is_significant = abs(pair_cost) > _CANCELLED * (abs(averaging) @ abs(point.hessian))
        identity = sp.eye_array(lower.responses.stop, len(point.vector))
        by_variables = sp.vstack([identity, pair_cost * is_significant], format="csr")
        is_side_row = np.arange(kkt.constraints.shape[0]) >= lower.equations.shape[0]
        zeros = sp.csr_array((lower.responses.stop, len(is_side_row)))
        by_duals = sp.vstack([zeros, averaging @ (kkt.constraints.T * is_side_row)])
        self._responses_by_solution = sp.hstack([by_variables[:, kkt.free], by_duals], format="csr")
        self._responses_by_inputs = by_variables[:, lower.inputs]

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        """Return weights · Jacobian · changes: derivatives of the equilibrium, as a dense matrix.

        Each row of `weights` combines the equilibrium's outputs, and each column of `changes` is a
        change in its inputs. The result is always exact, whatever `error` allows.
        """
        left = weights @ self._responses_by_solution
        right = self._conditions_by_inputs @ changes
        direct: Floats = (weights @ self._responses_by_inputs @ changes).toarray()
        if weights.shape[0] < changes.shape[1]:
            # K is symmetric, so it can be solved for whichever side has fewer vectors.
            return direct - (right.T @ self._kkt.solve(left.T.toarray())).T
        return direct - left @ self._kkt.solve(right.toarray())


def _mean_path_cost_map(point: Point) -> sp.sparray:
    """Return the matrix that turns the Lagrangian's gradient into each O-D pair's mean path cost.

    It is pairs × variables, at the point's path shares.
    """
    lower, system, paths = point.lower, point.lower.system, point.paths
    pairs = len(point.demand)
    of_loads = (system.arc_load @ paths.usage(system.arc_load.shape[1])).T
    of_unknowns_and_inputs = sp.csr_array((pairs, lower.path_flows.start - lower.loads.stop))
    of_path_flows = unit_columns(paths.pair, pairs) * paths.share
    of_totals = unit_columns(lower.routed_pairs, pairs)
    of_routes = sp.hstack([of_path_flows, of_totals]) * (1 / system.path_size[:, None])
    return sp.hstack([of_loads, of_unknowns_and_inputs, of_routes])
