"""The KKT system of the lower level, condensed to a small dense matrix by a null-space method.

The balance equations and the separable choices are substituted out. Such an *eliminated* choice
responds to its own cost by W = 1 / curvature, while its set keeps its supply. So a rise dt in the
costs of the loads moves those choices by −L Bᵀ dt. Here B holds what each choice loads, Ω holds
each one's share of its set's W, and L = W − W Ω Ωᵀ by set.

The loads then change by −M dt, with M = B L Bᵀ. Writing M = R Rᵀ, the eliminated choices act as a
few *aggregate* variables u that add the loads R u at a cost of |u|² / 2. There are never more of
those than loads, however many O-D pairs there are.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs, dpstrf

from netcap_pyomo.arrays import Floats, Ints, random_tags
from netcap_pyomo.equilibrium.convex.point import Point

_RANK_TOLERANCE = 1e-14
"""The pivoted Cholesky factorisation of M, scaled to a unit diagonal, stops at this pivot."""
_EXTRA_CURVATURE = 1e-13
"""An extra variable may have no curvature, so it gets this share of a typical one."""


class PathShifts(NamedTuple):
    """Shifts of flow between paths, as extra rows and columns that border a factorised KKT system.

    Every matrix has a column for each shift.
    """

    loads: sp.csc_array
    """The change in the loads for each unit shifted."""
    coupling: Floats
    """What each adds to the right side of the KKT system."""
    solution: Floats
    """The solution of the KKT system for `coupling`."""
    hessian: Floats
    """The Hessian by the shifts once all other variables have adjusted: the Schur complement."""
    direct_curvature: Floats
    """By shift: the curvature with all other variables fixed."""


class CondensedKkt:
    """The factorised KKT matrix of the lower level at one point, with the path shares fixed.

        [ TᵀHT  Aᵀ  Jᵀ ]      T has a column for each aggregate variable and each retained unknown.
        [ A     0   0  ]      A keeps the supplies of the retained choices' sets.
        [ J     0   −δ ]      J is the Jacobian of the active side constraints, the `rows`.

    H is the Hessian of the Lagrangian. The `regularisation` δ keeps dependent side constraints from
    making the matrix singular. `side` is their slice of a right side or a solution.

    *Side constraints* are those that a model file adds. Logit choices with a closed-form response
    are replaced by a few *aggregate* variables, and all other unknowns are *retained*.

    Paths come and go, so shifts between them are added afterwards as a border. The factorisation
    can then serve nearby points too.

    In the methods, a `move` is a change in the variables, and a `gradient_change` is one in the
    gradient of the Lagrangian. Both have a row for each entry of the solver's vector, and any
    number of columns.
    """

    def __init__(self, point: Point, rows: Ints, regularisation: float) -> None:
        lower, system = point.lower, point.lower.system
        self.point = point
        self.usage = system.arc_load @ point.paths.usage(system.arc_load.shape[1])
        """Loads × pairs: what one more unit of demand loads along its paths."""
        self._unknown_loads = system.demand.columns @ self.usage.T + system.direct_load.columns
        """Bᵀ, as unknowns × loads."""
        self._loading = self._unknown_loads.T
        """B, as loads × unknowns: what one unit of each loads, at fixed path shares."""
        inverse_curvature = point.amount / point.inverse_dispersion
        self._inverse_curvature = inverse_curvature * lower.is_eliminated
        """W, by choice: the trips lost per unit of its cost. It is 0 for retained choices."""
        self.marginal_share = np.where(
            lower.is_eliminated,
            inverse_curvature / lower.set_totals(inverse_curvature + 1e-300),
            point.shares,
        )
        """Ω, by choice: how a further unit of supply is divided before any cost changes."""

        self._basis = self._aggregate_loads()
        """T, as retained variables × directions."""
        self._aggregates = self._basis.shape[1]
        directions = self._aggregates + len(lower.retained_unknowns)
        added_curvature = np.ones(directions)
        constraints = np.zeros((0, directions))
        if len(lower.retained_unknowns):
            self._basis = self._with_retained_unknowns(self._basis)
            is_extra = lower.retained_unknowns >= len(point.shares)
            least_curvature = _EXTRA_CURVATURE * point.time_scale / system.flow_scale
            added_curvature[self._aggregates :] = np.where(is_extra, least_curvature, 0.0)
            constraints = np.pad(self._supply_constraints(), ((0, 0), (self._aggregates, 0)))

        self._side_jacobian = None
        self.regularisation = np.empty(0)
        if len(rows):
            self._side_jacobian = point.side_jacobian[rows]
            row_size = (point.side_scale * point.side_slope)[rows]
            self.regularisation = regularisation * row_size / point.time_scale
            side_constraints = self._side_jacobian[:, lower.retained] @ self._basis
            constraints = np.vstack([constraints, side_constraints])
        self.size = directions + len(constraints)
        self.side = slice(self.size - len(rows), self.size)
        self._hessian = lower.hessian(point.hessian_entries, retained_only=True)
        self._factorise(added_curvature, constraints)

    def _aggregate_loads(self) -> Floats:
        """Return a factor R, with no more columns than rows, of the flows' response to their costs.

        R Rᵀ is the fall in the link, zone and turn flows per unit rise in their costs, through the
        logit choices that are substituted out of the KKT system.
        """
        lower = self.point.lower
        set_of = lower.system.set_of
        active = np.flatnonzero((self._inverse_curvature > 0) & ~self.point.is_idle)
        if not len(active):
            return np.empty((self._loading.shape[0], 0))
        active = active[np.argsort(set_of[active], kind="stable")]
        _, set_start, group = np.unique(set_of[active], return_index=True, return_inverse=True)
        root = self._unknown_loads[active].toarray() * lower.unit[active, None]
        root -= np.add.reduceat(root * self.marginal_share[active, None], set_start)[group]
        root *= self._inverse_curvature[active, None] ** 0.5
        if len(root) <= root.shape[1]:
            return np.ascontiguousarray(root.T)
        # With more choices than loads, a pivoted Cholesky factor of M is the smaller root.
        matrix = root.T @ root
        scale = np.sqrt(matrix.diagonal() + 1e-300)
        factor, pivots, rank, _ = dpstrf((matrix / scale / scale[:, None]).T, tol=_RANK_TOLERANCE)
        return np.triu(factor[:rank]).T[np.argsort(pivots)] * scale[:, None]

    def _with_retained_unknowns(self, aggregate_loads: Floats) -> Floats:
        """Return the null-space basis `aggregate_loads`, extended by the unknowns kept explicit.

        Each variable that cannot be substituted out of the KKT system gets a row and a column. The
        column moves it by one unit, and with it the link, zone and turn flows that it causes.
        """
        retained = self.point.lower.retained_unknowns
        unit = self.point.lower.unit[retained]
        count = len(retained)
        basis = np.pad(aggregate_loads, (0, count))
        basis[:-count, -count:] = self._unknown_loads[retained].toarray().T * unit
        basis[-count:, -count:] = np.diag(unit)
        return basis

    def _supply_constraints(self) -> Floats:
        """Return the matrix of the equations that make an origin's choices sum to its production.

        It covers only what is not substituted out of the KKT system: a row for each such origin's
        set of choices, and a column for each such choice or variable added by a model file.
        """
        lower, system = self.point.lower, self.point.lower.system
        retained = lower.retained_unknowns
        choices = len(system.set_of)
        by_extras = system.supply.by_unknowns[:, choices:]
        every_set = sp.hstack([lower.set_members, -by_extras], format="csr")
        retained_sets = np.unique(system.set_of[retained[retained < choices]])
        return every_set[retained_sets][:, retained].toarray()

    def _factorise(self, added_curvature: Floats, constraints: Floats) -> None:
        """Assemble the KKT matrix, and factorise it by Cholesky if possible, or else by LU.

        Its first block is the reduced Hessian, with `added_curvature` on the diagonal, and the rows
        of `constraints` border that. It is scaled first, so that flows of any size are solved for
        equally well. The factors are stored for `solve`.
        """
        directions = len(added_curvature)
        diagonal = self._hessian.diagonal()
        if self.point.lower.coupled_groups or diagonal.min() < 0:
            matrix = self._basis.T @ (self._hessian @ self._basis)
        else:
            root = self._basis * np.sqrt(diagonal)[:, None]
            matrix = root.T @ root  # NumPy works out half of this product, and mirrors it.
        np.fill_diagonal(matrix, matrix.diagonal() + added_curvature)
        scale = np.abs(matrix.diagonal()) ** -0.5
        if len(constraints):
            delta = np.append(np.zeros(self.side.start - directions), self.regularisation)
            matrix = np.block([[matrix, constraints.T], [constraints, -np.diag(delta)]])
            row_scale = (((constraints * scale) ** 2).sum(1) + delta) ** -0.5
            scale = np.append(scale, row_scale)
        self._scale = scale[:, None]
        matrix *= scale
        matrix *= self._scale
        if not self.size:
            return
        if not len(constraints):
            factor, failed = dpotrf(matrix.T, clean=False)
            if not failed:
                self._solve_scaled = partial(dpotrs, factor)
                return
        factor, pivots, _ = dgetrf(matrix.T, overwrite_a=True)
        self._solve_scaled = partial(dgetrs, factor, pivots)

    def solve(self, right: Floats) -> Floats:
        """Solve the factorised KKT system for each column of the right side."""
        if not right.size:
            return right
        return self._scale * self._solve_scaled(self._scale * right)[0]

    def path_shifts(self, loads: sp.csc_array) -> PathShifts:
        """Border the KKT system with shifts of flow between paths, and take its Schur complement.

        `loads` has a column for each shift, with the change that it makes in the link, zone and
        turn flows. The factorised system itself is not changed.
        """
        count = loads.shape[1]
        retained, directions = self._basis.shape
        shifts = sp.csr_array((loads.data, loads.indices, loads.indptr), (count, retained))
        gradient_change = shifts @ self._hessian
        coupling = np.zeros((self.size, count))
        coupling[:directions] = (gradient_change @ self._basis).T
        if self._side_jacobian is not None:
            coupling[self.side] = (self._side_jacobian[:, self.point.lower.loads] @ loads).toarray()
        # Many pairs share one shift, which is solved for once.
        signature = shifts @ random_tags(retained)
        _, distinct, copy_of = np.unique(signature, return_index=True, return_inverse=True)
        solution = self.solve(coupling[:, distinct])[:, copy_of]
        direct = (gradient_change @ shifts.T).toarray()
        hessian = direct - coupling.T @ solution
        return PathShifts(loads, coupling, solution, hessian, direct.diagonal())

    def choice_cost_change(self, gradient_change: Floats) -> Floats:
        """Return the change in each destination or mode choice's full cost, at fixed path shares.

        Each column of `gradient_change` is a change in the Lagrangian's gradient by all variables.
        A choice bears its own entry, plus those of the links, turns and car parks that it uses.
        """
        lower = self.point.lower
        by_loads = self._unknown_loads @ gradient_change[lower.loads]
        by_unknown = gradient_change[lower.unknowns] + by_loads
        return lower.system.size[:, None] * by_unknown[: len(self._inverse_curvature)]

    def choice_response(self, gradient_change: Floats) -> Floats:
        """Return the change in each destination or mode choice's trips, by the linearised logit.

        Each column of `gradient_change` is a change in the marginal costs of all variables. A
        choice gains as far as its cost falls below its origin's mean. Choices that are not
        substituted out of the KKT system get 0.
        """
        lower = self.point.lower
        cost_change = self.choice_cost_change(gradient_change)
        set_mean = lower.set_members @ (self.marginal_share[:, None] * cost_change)
        return self._inverse_curvature[:, None] * (set_mean[lower.system.set_of] - cost_change)

    def move_from_choices(self, amount_change: Floats) -> Floats:
        """Return how all variables move when the choices' trips change, at fixed path shares.

        `amount_change` has a row for each destination or mode choice. The result holds those
        changes and the flows that they cause, with 0 for the other variables.
        """
        lower = self.point.lower
        move = np.zeros((len(lower.variables), amount_change.shape[1]))
        move[lower.choices] = lower.system.size[:, None] * amount_change
        move[lower.loads] = self._loading @ move[lower.unknowns]
        return move

    def right_side(self, move: Floats, gradient_change: Floats) -> tuple[Floats, Floats]:
        """Return the condensed KKT residual of a disturbance, and the change in the flows' costs.

        The disturbance is a `move` of all variables, and a direct `gradient_change` in their
        marginal costs. The move must already include the logit's response to the latter, from
        `choice_response`.
        """
        lower = self.point.lower
        from_move = (self.point.hessian @ move)[lower.retained]
        directions = self._basis.shape[1]
        unknowns = slice(self._aggregates, directions)
        right = np.zeros((self.size, move.shape[1]))
        right[:directions] = self._basis.T @ from_move
        right[unknowns] += self._basis[:, unknowns].T @ gradient_change[lower.retained]
        if self._side_jacobian is not None:
            right[self.side] = self._side_jacobian @ move
        return right, from_move[lower.loads] + gradient_change[lower.loads]

    def back_substitute(
        self, move: Floats, solution: Floats, shifted_loads: Floats
    ) -> tuple[Floats, Floats]:
        """Expand a solution of the condensed system into the change in all variables.

        That is added to a copy of the earlier `move`, with `shifted_loads`, the change in link
        flows from shifts between paths. Returns the total move, and the change in the Lagrangian's
        gradient that goes with it.
        """
        lower, hessian = self.point.lower, self.point.hessian
        from_duals = 0
        if self._side_jacobian is not None:
            from_duals = self._side_jacobian.T @ solution[self.side]
        total = move.copy()
        total[lower.retained] += self._basis @ solution[: self._basis.shape[1]]
        total[lower.loads] += shifted_loads
        load_cost_change = np.zeros_like(move)
        load_cost_change[lower.loads] = (hessian @ total + from_duals)[lower.loads]
        total[lower.choices] += lower.system.size[:, None] * self.choice_response(load_cost_change)
        return total, hessian @ total + from_duals


class KktCache:
    """Keeps the last factorised KKT system, so that nearby points can reuse it.

    Factorising is most of the work of a Newton step. Nothing is kept if a model file adds
    constraints, since their active set changes.
    """

    def __init__(self) -> None:
        self.last: CondensedKkt | None = None

    def factorise(
        self, point: Point, rows: Ints, regularisation: float, reuse_within: float
    ) -> CondensedKkt:
        """Return a factorised KKT system for the point, reusing the last one if it is near enough.

        Near means within the relative distance `reuse_within`, and 0 forbids reuse. A new system is
        kept, unless a model file adds constraints. `rows` are the active ones among those, and
        `regularisation` keeps dependent ones from making the matrix singular.
        """
        if len(rows) or len(point.duals):
            return CondensedKkt(point, rows, regularisation)
        if not (self.last and reuse_within and point.distance(self.last.point) <= reuse_within):
            self.last = CondensedKkt(point, rows, regularisation)
        return self.last
