"""The model's KKT system at a point, with the balances and the loose choices substituted out.

A loose choice gives way to its own cost by W = 1 / curvature, and its set keeps its supply. So
dearer loads dt move those choices by −L Bᵀ dt, where B holds what each loads, Ω each one's share
of its set's W, and L = W − W Ω Ωᵀ by set. The loads then change by −M dt, with M = B L Bᵀ. Writing
M = R Rᵀ, the loose choices act as a few variables u that add the loads R u at a cost of |u|² / 2.
There are never more of those than loads, however many pairs there are.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs, dpstrf

from netcap_pyomo.arrays import Floats, Ints, random_tags
from netcap_pyomo.equilibrium.convex.point import Point

_RANK = 1e-14
"""A load adds nothing to M if no more than this share of its diagonal is its own."""
_TRACE_OF_CURVATURE = 1e-13
"""An extra may have no curvature of its own, and gets this share of a typical one."""


class Shifts(NamedTuple):
    """Shifts of flow between paths, with everything else adjusting to them."""

    loads: sp.csc_array
    coupling: Floats
    """What each adds to the right side of the KKT system."""
    answer: Floats
    """The solution for that."""
    hessian: Floats
    """Their curvature after that adjustment."""
    own_curvature: Floats


class KktSystem:
    """A factorisation over the directions T of the core, and the side `rows` that are active.

        [ TᵀHT  Aᵀ  Jᵀ ]      The directions are u, and the tied unknowns.
        [ A     0   0  ]      A keeps the supplies of the tied choices, and J holds the side rows.
        [ J     0   −δ ]      δ, their `softness`, keeps dependent rows from making it singular.

    Shifts between paths come and go, so they are added afterwards, and the factorisation can
    serve points close to its own. Moves and pulls are columns over the solver's vector: changes
    in the variables, and in the gradient.
    """

    def __init__(self, point: Point, rows: Ints, softness: float) -> None:
        self.point, lower, system = point, point.lower, point.lower.system
        tied, choices = lower.tied, len(point.shares)
        self.usage = system.arc_load @ point.paths.usage(system.arc_load.shape[1])
        """Loads × pairs: what one more unit of demand loads along its paths."""
        self._by_unknown = system.demand.columns @ self.usage.T + system.direct_load.columns
        self._loading = self._by_unknown.T
        give = point.amount / point.spread
        self._give = give * lower.is_loose
        self.weight = np.where(lower.is_loose, give / lower.by_set(give + 1e-300), point.shares)
        """Ω, by choice: how a further unit of supply is spread before any cost changes."""

        self._own = own = self._virtual_loads()
        self._virtual, count = own.shape[1], own.shape[1] + len(tied)
        floor, constraints = np.ones(count), np.zeros((0, count))
        if len(tied):
            self._own = own = np.pad(own, (0, len(tied)))
            own[: -len(tied), -len(tied) :] = self._by_unknown[tied].toarray().T * lower.unit[tied]
            own[-len(tied) :, -len(tied) :] = np.diag(lower.unit[tied])
            floor[-len(tied) :] = (
                (tied >= choices) * _TRACE_OF_CURVATURE * point.time_scale / system.flow_scale
            )
            kept = sp.hstack([lower.members, -system.supply.by_unknowns[:, choices:]], format="csr")
            kept = kept[np.unique(system.set_of[tied[tied < choices]])][:, tied]
            constraints = np.pad(kept.toarray(), ((0, 0), (self._virtual, 0)))
        self._side, self.softness = None, np.empty(0)
        if len(rows):
            self._side = point.side_jacobian[rows]
            self.softness = (
                softness * (point.side_scale * point.side_slope)[rows] / point.time_scale
            )
            constraints = np.vstack([constraints, self._side[:, lower.core] @ own])
        self.size = count + len(constraints)
        self.side = slice(self.size - len(rows), self.size)
        self._core = lower.hessian(point.hessian_entries, core=True)
        self._factorise(floor, constraints)

    def _virtual_loads(self) -> Floats:
        """Return R."""
        set_of = self.point.lower.system.set_of
        active = np.flatnonzero((self._give > 0) & ~self.point.is_idle)
        if not len(active):
            return np.empty((self._loading.shape[0], 0))
        active = active[np.argsort(set_of[active], kind="stable")]
        _, first, group = np.unique(set_of[active], return_index=True, return_inverse=True)
        root = self._by_unknown[active].toarray() * self.point.lower.unit[active, None]
        root -= np.add.reduceat(root * self.weight[active, None], first)[group]
        root *= self._give[active, None] ** 0.5
        if len(root) <= root.shape[1]:
            return np.ascontiguousarray(root.T)
        square = root.T @ root
        size = np.sqrt(square.diagonal() + 1e-300)
        factor, pivots, rank, _ = dpstrf((square / size / size[:, None]).T, tol=_RANK)
        return np.triu(factor[:rank]).T[np.argsort(pivots)] * size[:, None]

    def _factorise(self, floor: Floats, constraints: Floats) -> None:
        """The matrix is scaled to a unit diagonal, which makes trips of any size alike."""
        count, diagonal = len(floor), self._core.diagonal()
        if self.point.lower.coupled_groups or diagonal.min() < 0:
            matrix = self._own.T @ (self._core @ self._own)
        else:
            root = self._own * np.sqrt(diagonal)[:, None]
            matrix = root.T @ root  # NumPy works out half of this product, and mirrors it.
        np.fill_diagonal(matrix, matrix.diagonal() + floor)
        scale = np.abs(matrix.diagonal()) ** -0.5
        if len(constraints):
            softness = np.append(np.zeros(self.side.start - count), self.softness)
            matrix = np.block([[matrix, constraints.T], [constraints, -np.diag(softness)]])
            scale = np.append(scale, (((constraints * scale) ** 2).sum(1) + softness) ** -0.5)
        self._scale = scale[:, None]
        matrix *= scale
        matrix *= self._scale
        if self.size == count > 0 and not (found := dpotrf(matrix.T, clean=False))[1]:
            self._solve = partial(dpotrs, found[0])
        elif self.size:
            self._solve = partial(dgetrs, *dgetrf(matrix.T, overwrite_a=True)[:2])

    def solve(self, right: Floats) -> Floats:
        return self._scale * self._solve(self._scale * right)[0] if right.size else right

    def shifts(self, loads: sp.csc_array) -> Shifts:
        """Add shifts, which are given as the changes that each makes to the loads."""
        in_core = sp.csr_array(
            (loads.data, loads.indices, loads.indptr), (loads.shape[1], len(self._own))
        )
        bent, coupling = in_core @ self._core, np.zeros((self.size, loads.shape[1]))
        coupling[: self._own.shape[1]] = (bent @ self._own).T
        if self._side is not None:
            coupling[self.side] = (self._side[:, self.point.lower.loads] @ loads).toarray()
        # Many pairs share one shift, which is solved for once.
        _, first, same = np.unique(
            in_core @ random_tags(len(self._own)), return_index=True, return_inverse=True
        )
        answer = self.solve(coupling[:, first])[:, same]
        own = (bent @ in_core.T).toarray()
        return Shifts(loads, coupling, answer, own - coupling.T @ answer, own.diagonal())

    def step_costs(self, pull: Floats) -> Floats:
        """Return the change in the cost of a step of each choice."""
        lower = self.point.lower
        dearer = pull[lower.unknowns] + self._by_unknown @ pull[lower.loads]
        return lower.system.size[:, None] * dearer[: len(self._give)]

    def giving_way(self, pull: Floats) -> Floats:
        """Return the steps by which the loose choices answer a pull, which is −L · their costs."""
        lower, dearer = self.point.lower, self.step_costs(pull)
        mean = lower.members @ (self.weight[:, None] * dearer)
        return self._give[:, None] * (mean[lower.system.set_of] - dearer)

    def stepped(self, steps: Floats) -> Floats:
        """Return the move that steps of the choices make, with the shares of paths held."""
        lower = self.point.lower
        move = np.zeros((len(lower.variables), steps.shape[1]))
        move[lower.choices] = lower.system.size[:, None] * steps
        move[lower.loads] = self._loading @ move[lower.unknowns]
        return move

    def right_side(self, move: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """Return the right side after a move and a pull, and the whole pull on the loads.

        The move must hold the loose choices' answer to the pull, which u then takes no part in.
        """
        lower, right = self.point.lower, np.zeros((self.size, move.shape[1]))
        bent = (self.point.hessian @ move)[lower.core]
        tied = slice(self._virtual, self._own.shape[1])
        right[: tied.stop] = self._own.T @ bent
        right[tied] += self._own[:, tied].T @ pull[lower.core]
        if self._side is not None:
            right[self.side] = self._side @ move
        return right, bent[lower.loads] + pull[lower.loads]

    def completed(self, move: Floats, solution: Floats, shifted: Floats) -> tuple[Floats, Floats]:
        """Add a solution and the loads of some shifts to a move. Also return the pull of it all."""
        lower, hessian = self.point.lower, self.point.hessian
        whole = move.copy()
        by_duals = 0 if self._side is None else self._side.T @ solution[self.side]
        whole[lower.core] += self._own @ solution[: self._own.shape[1]]
        whole[lower.loads] += shifted
        on_loads = np.zeros_like(move)
        on_loads[lower.loads] = (hessian @ whole + by_duals)[lower.loads]
        whole[lower.choices] += lower.system.size[:, None] * self.giving_way(on_loads)
        return whole, hessian @ whole + by_duals


class Factorisations:
    """Keeps the last KKT system without side rows, which is most of the work of a Newton step."""

    def __init__(self) -> None:
        self.last: KktSystem | None = None

    def at(self, point: Point, rows: Ints, softness: float, within: float) -> KktSystem:
        """Return that of the point, or of one whose curvatures are `within` that share of its."""
        if len(rows) or len(point.duals):
            return KktSystem(point, rows, softness)
        if not (self.last and within and point.distance(self.last.point) <= within):
            self.last = KktSystem(point, rows, softness)
        return self.last
