"""Jacobians of an equilibrium, by implicit differentiation of the KKT conditions.

The active ones among the constraints that a model file adds are taken as equations. Path flows are
restricted to a linearly independent set of shifts between used paths, as in Tobin and Friesz's
sensitivity analysis.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrs

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.condensed_kkt import CondensedKkt, KktCache, PathShifts
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.detours import independent_detours, used_detours
from netcap_pyomo.equilibrium.state import Equilibrium

_ACTIVE = 1e-10
"""A side constraint is active if its dual adds more than this share to a typical trip's cost."""
_REGULARISATION = 1e-8
"""Of the active side constraints. Derivatives may be off by about this share."""
_SAME_POINT = 1e-6
"""The last Newton step's KKT system serves for exact derivatives within this relative distance."""


def active_rows(point: Point) -> Ints:
    """Return the positions of the active ones among the constraints that a model file adds.

    They are the equations, and the inequalities whose dual is not negligible.
    """
    lower = point.lower
    if not len(point.duals):
        return np.empty(0, dtype=np.int64)
    is_equation = (lower.program.row_lower == lower.program.row_upper)[lower.side_rows]
    relative_dual = np.abs(point.duals) * point.side_slope / point.time_scale
    return np.flatnonzero(is_equation | (relative_dual > _ACTIVE))


class _Linearisation(NamedTuple):
    """An equilibrium's factorised KKT system, bordered by the shifts between its used paths."""

    kkt: CondensedKkt
    shifts: PathShifts
    independent: Ints
    """The positions of a linearly independent subset of the shifts."""
    cholesky: Floats
    """The upper Cholesky factor of their Hessian."""
    error: float
    """The relative error in derivatives that was allowed when it was made."""

    def respond(self, move: Floats, direct_change: Floats) -> tuple[Floats, Floats]:
        """Return the first-order change in the equilibrium after a disturbance.

        The disturbance is a `move` of the variables, and a `direct_change` in their costs. The
        result is the total change in the variables, and that in the gradient of the Lagrangian.
        """
        kkt, shifts = self.kkt, self.shifts
        choices = kkt.point.lower.choices
        cost_change = direct_change.copy()
        cost_change[choices] += (kkt.point.hessian @ move)[choices]
        move = move + kkt.move_from_choices(kkt.choice_response(cost_change))
        right, load_cost_change = kkt.right_side(move, direct_change)
        shifted = np.zeros((shifts.loads.shape[1], move.shape[1]))
        if len(self.independent):
            shift_cost = shifts.loads.T @ load_cost_change - shifts.solution.T @ right
            shifted[self.independent] = -dpotrs(self.cholesky, shift_cost[self.independent])[0]
        solution = -kkt.solve(right) - shifts.solution @ shifted
        move, gradient_change = kkt.back_substitute(move, solution, shifts.loads @ shifted)
        return move, gradient_change + direct_change


class KktSensitivity:
    """An operator for the Jacobian of a user equilibrium's flows, trips and costs by its inputs.

    It comes from the KKT system at `point`, the equilibrium as a solver's iterate. That is
    factorised, or taken from `cache`, at the first product, and again only if a later one asks for
    more accuracy.
    """

    def __init__(self, point: Point, equilibrium: Equilibrium, cache: KktCache) -> None:
        self._point = point
        self._cache = cache
        self._active_rows = active_rows(point)
        self._detours = used_detours(equilibrium)
        self._linearisation: _Linearisation | None = None

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        """Return weights · Jacobian · changes: derivatives of the equilibrium, as a dense matrix.

        Each row of `weights` combines the equilibrium's outputs, and each column of `changes` is a
        change in its inputs. A relative `error` is allowed if that saves factorising anew.
        """
        if self._linearisation is None or error < self._linearisation.error:
            self._linearisation = self._linearise(error)
        if weights.shape[0] >= changes.shape[1]:
            return weights @ _forward_product(self._linearisation, changes)
        return (changes.T @ _adjoint_product(self._linearisation, weights)).T

    def _linearise(self, error: float) -> _Linearisation:
        """Return the factorised KKT system, with the moves of flow between a pair's used paths.

        `error` is the relative error allowed in derivatives. The cached factorisation is reused if
        its point is about that close. For an `error` of 0 it must also use the same paths.
        """
        reuse_within = 0.0
        if error or self._cache_has_same_paths():
            reuse_within = max(error, _SAME_POINT)
        kkt = self._cache.factorise(self._point, self._active_rows, _REGULARISATION, reuse_within)
        shifts = kkt.path_shifts(self._detours)
        independent, cholesky = independent_detours(shifts.hessian)
        return _Linearisation(kkt, shifts, independent, cholesky, error)

    def _cache_has_same_paths(self) -> bool:
        """Return whether a KKT system is cached, and its used paths are this equilibrium's."""
        if self._cache.last is None:
            return False
        paths = self._cache.last.point.paths
        used = paths.take(np.flatnonzero(paths.share > 0))
        return np.array_equal(used.arcs, self._point.paths.arcs)


def _forward_product(linearisation: _Linearisation, changes: sp.csc_array) -> Floats:
    """Return the first-order change in an equilibrium's flows, trips and O-D costs.

    This is Jacobian · changes, with one KKT solve for each column of changes in the inputs. An
    input first moves productions, demands and flows directly, and then all travellers adjust.
    """
    kkt = linearisation.kkt
    lower, system = kkt.point.lower, kkt.point.lower.system
    change = changes.toarray()
    supply_change = (system.supply.by_inputs @ change)[system.set_of]
    move = kkt.move_from_choices(kkt.marginal_share[:, None] * supply_change)
    move[lower.loads] += kkt.usage @ (system.demand.by_inputs @ change)
    move[lower.loads] += system.direct_load.by_inputs @ change
    move[lower.inputs] = change
    move, gradient_change = linearisation.respond(move, np.zeros_like(move))
    pair_cost_change = kkt.usage.T @ gradient_change[lower.loads]
    return np.vstack([move[lower.responses], pair_cost_change])


def _adjoint_product(linearisation: _Linearisation, weights: sp.csr_array) -> Floats:
    """Return the gradients, by the inputs, of weighted sums of an equilibrium's outputs.

    This is Jacobianᵀ · weightsᵀ by the adjoint method, with one solve for each row of `weights`.
    The KKT system is symmetric, so an output's derivatives equal the changes in the inputs'
    marginal costs when a unit charge is put on that output.
    """
    kkt = linearisation.kkt
    lower, system = kkt.point.lower, kkt.point.lower.system
    on_responses, on_pair_costs = np.split(weights.toarray().T, [lower.responses.stop])
    move, charge = np.zeros((2, len(lower.variables), weights.shape[0]))
    move[lower.loads] = kkt.usage @ on_pair_costs
    charge[lower.responses] = on_responses
    _, gradient_change = linearisation.respond(move, charge)
    load_cost = gradient_change[lower.loads]
    choice_cost = kkt.choice_cost_change(gradient_change)
    set_cost = lower.set_members @ (kkt.marginal_share[:, None] * choice_cost)
    input_cost = gradient_change[lower.inputs] + system.supply.by_inputs.T @ set_cost
    input_cost += system.demand.by_inputs.T @ (kkt.usage.T @ load_cost)
    return input_cost + system.direct_load.by_inputs.T @ load_cost
