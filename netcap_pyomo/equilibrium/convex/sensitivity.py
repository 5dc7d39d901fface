"""Jacobians from the model's own KKT system, differentiated on its active set."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrs

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.convex.condensed_kkt import Factorisations
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.detours import independent, used_detours
from netcap_pyomo.equilibrium.state import Equilibrium

_ACTIVE = 1e-10
"""A side row is active if its dual adds more than this share to a typical trip's cost."""
_SOFTNESS, _SAME_POINT = 1e-8, 1e-6
"""Slopes may be off by these shares: for soft side rows, and from the last Newton step's system."""


def active_rows(point: Point) -> Ints:
    """Return the side rows that hold as equations."""
    lower = point.lower
    if not len(point.duals):
        return np.empty(0, dtype=np.int64)
    equation = (lower.program.row_lower == lower.program.row_upper)[lower.side_rows]
    pull = np.abs(point.duals) * point.side_slope / point.time_scale
    return np.flatnonzero(equation | (pull > _ACTIVE))


class KktSensitivity:
    """An input moves supplies, demands and loads directly, and then everyone adjusts.

    The KKT system is symmetric. So a row of the Jacobian is a column too: the answer to a small
    charge on that response, read in the costs that each input bears.
    """

    def __init__(self, point: Point, equilibrium: Equilibrium, known: Factorisations) -> None:
        self._rows, self._known, self._detours = (
            active_rows(point),
            known,
            used_detours(equilibrium),
        )
        self._point, self._error = point, np.inf

    def _factorise(self, error: float) -> None:
        """The last Newton step's system serves if it is close enough, and has the same paths."""
        within, last = max(error, _SAME_POINT), self._known.last
        is_alike = last and np.array_equal(
            last.point.paths.take(np.flatnonzero(last.point.paths.share > 0)).arcs,
            self._point.paths.arcs,
        )
        self._kkt = self._known.at(
            self._point, self._rows, _SOFTNESS, within * bool(error or is_alike)
        )
        self._shifts, self._error = self._kkt.shifts(self._detours), error
        self._basis, self._factor = independent(self._shifts.hessian)

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        if error < self._error:
            self._factorise(error)
        lower, system, kkt = self._point.lower, self._point.lower.system, self._kkt
        if weights.shape[0] >= changes.shape[1]:
            change = changes.toarray()
            supplied = (system.supply.by_inputs @ change)[system.set_of]
            move = kkt.stepped(kkt.weight[:, None] * supplied)
            move[lower.loads] += kkt.usage @ (system.demand.by_inputs @ change)
            move[lower.loads] += system.direct_load.by_inputs @ change
            move[lower.inputs] = change
            move, pull = self._adjusted(move, np.zeros_like(move))
            return weights @ np.vstack([move[lower.responses], kkt.usage.T @ pull[lower.loads]])

        on_responses, on_pairs = np.split(weights.toarray().T, [lower.responses.stop])
        move, charge = np.zeros((2, len(lower.variables), weights.shape[0]))
        move[lower.loads], charge[lower.responses] = kkt.usage @ on_pairs, on_responses
        pull = self._adjusted(move, charge)[1]
        by_set = lower.members @ (kkt.weight[:, None] * kkt.step_costs(pull))
        borne = pull[lower.inputs] + system.supply.by_inputs.T @ by_set
        borne += system.demand.by_inputs.T @ (kkt.usage.T @ pull[lower.loads])
        return (changes.T @ (borne + system.direct_load.by_inputs.T @ pull[lower.loads])).T

    def _adjusted(self, move: Floats, charge: Floats) -> tuple[Floats, Floats]:
        """Return the whole move, and the change in the gradient, after a move and a charge."""
        kkt, lower = self._kkt, self._point.lower
        own = charge.copy()
        own[lower.choices] += (kkt.point.hessian @ move)[lower.choices]
        move = move + kkt.stepped(kkt.giving_way(own))
        (right, on_loads), shifts = kkt.right_side(move, charge), self._shifts
        shifted = np.zeros((shifts.loads.shape[1], move.shape[1]))
        if len(self._basis):
            slopes = shifts.loads.T @ on_loads - shifts.answer.T @ right
            shifted[self._basis] = -dpotrs(self._factor, slopes[self._basis])[0]
        solution = -kkt.solve(right) - shifts.answer @ shifted
        move, pull = kkt.completed(move, solution, shifts.loads @ shifted)
        return move, pull + charge
