"""The restricted master problem of column generation: the convex program over the known paths."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.equilibrium.convex.compiled import unit_columns
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.nlp.problem import Problem, Solution

_TOO_SMALL_FOR_IPOPT = 1e-7
"""In units of the flow scale, and as a path's share, this is lost in IPOPT's tolerance."""
_VIOLATION_COST = 1e3
"""Violating a side constraint by one trip costs this many times the longest trip."""
_MOST_HALVINGS = 40


class RestrictedMaster:
    """The lower level over a point's known paths, posed as a `problem` for IPOPT.

    An interior-point method needs an interior, so whatever has no room to move is fixed: the
    choices of origins with next to no trips, the flow of a pair with one path and a constant
    demand, and the link flows that follow from those.

    A constraint that a model file adds may be infeasible until more paths are known. So it is
    elastic: it can be violated at a high cost, and its dual then leads the search for those paths.

    With `warm`, IPOPT also gets starting values for the duals, if the point's costs are finite.
    """

    def __init__(self, point: Point, warm: bool) -> None:
        self._point = point
        lower, system, paths = point.lower, point.lower.system, point.paths
        least_flow = _TOO_SMALL_FOR_IPOPT * system.flow_scale

        has_supply = (point.supply > least_flow) | system.is_elastic[system.set_of]
        self._is_choice_free = has_supply & system.is_open
        is_unknown_free = np.append(self._is_choice_free, np.ones(len(point.extras)))
        is_pair_free = abs(system.demand.by_unknowns) @ is_unknown_free > 0
        is_pair_free |= (np.diff(paths.pair_start) > 1) & (point.demand > least_flow)
        self._is_path_free = is_pair_free[paths.pair]
        free_paths_by_arc = paths.incidence(len(point.arc_cost)) @ self._is_path_free
        free_terms_by_load = abs(system.arc_load) @ free_paths_by_arc
        free_terms_by_load += abs(system.direct_load.by_unknowns) @ is_unknown_free
        free = np.zeros(len(point.program_vector), dtype=bool)
        free[lower.variables[lower.responses]] = np.append(free_terms_by_load, is_unknown_free) > 0

        # The program's variables are followed by new columns: the paths that the model does not
        # list, and then the elastic variables.
        path_columns = lower.path_columns(paths)
        listed = lower.variables[lower.path_flows]
        generated_columns = path_columns[:, len(listed) :]
        generated = generated_columns.shape[1]
        self._flow_positions = np.append(listed, len(free) + np.arange(generated))
        is_dropped = self._negligible_rows()
        elastic_columns, elastic_cost = self._elastic_columns(is_dropped)
        added = generated + len(elastic_cost)

        start = np.append(self._finite_start(free), np.zeros(added))
        start[self._flow_positions] = np.maximum(point.path_flow, 0) / system.path_size[paths.pair]
        free = np.append(free, np.ones(added, dtype=bool))
        free[self._flow_positions] = self._is_path_free
        free[lower.variables[lower.routed]] = is_pair_free[lower.routed_pairs]

        flow_unit = system.flow_scale / 100
        time_scale = point.time_scale if point.is_finite else 1.0
        scale = np.full(len(free), flow_unit)
        scale[lower.variables[lower.extras]] = 1.0
        row_scale = np.full(len(is_dropped), flow_unit)
        if len(point.duals):
            row_scale[lower.side_rows] *= point.side_slope
        self.problem = Problem(
            lower.program,
            start=start,
            free=free,
            columns=sp.hstack([generated_columns, elastic_columns], format="csc"),
            column_cost=np.append(np.zeros(generated), elastic_cost),
            scale=scale,
            row_scale=row_scale,
            objective_scale=flow_unit * time_scale / 10,
            dropped=is_dropped,
            duals=self._starting_duals(path_columns) if warm and point.is_finite else None,
        )

    def point_at(self, solution: Solution) -> Point:
        """Convert IPOPT's solution of the restricted problem into an iterate, given as shares.

        Path shares that are lost in IPOPT's tolerance become 0.
        """
        point, lower = self._point, self._point.lower
        values = solution.values[lower.variables]
        amount = np.maximum(values[lower.choices] / lower.system.size, 0)
        amount = np.where(self._is_choice_free, amount, point.shares)
        flow = solution.values[self._flow_positions]
        flow = np.where(self._is_path_free, flow + 1e-300, point.paths.share)
        share = point.paths.with_shares(flow).share
        return replace(
            point,
            paths=point.paths.with_shares(np.where(share > _TOO_SMALL_FOR_IPOPT, share, 0.0)),
            shares=amount / np.maximum(lower.set_totals(amount), 1e-300),
            extras=values[lower.extras],
            duals=solution.duals[lower.side_rows],
        )

    def _negligible_rows(self) -> Bools:
        """Return, for each constraint, whether a model file added it and it covers almost no trips.

        IPOPT could not resolve such a constraint, so it is left to the Newton steps that follow.
        """
        point, lower = self._point, self._point.lower
        is_negligible = np.zeros(len(lower.program.constraints), dtype=bool)
        if len(point.duals):
            least_scale = _TOO_SMALL_FOR_IPOPT * lower.system.flow_scale * point.side_slope
            is_negligible[lower.side_rows] = ~(point.side_scale > least_scale)
        return is_negligible

    def _elastic_columns(self, is_dropped: Bools) -> tuple[sp.csc_array, Floats]:
        """Return the columns and costs of the slacks that let added constraints be violated.

        There is one for each finite bound of each constraint that a model file adds, unless
        `is_dropped`, which covers all constraints, marks it as left out.
        """
        point, lower = self._point, self._point.lower
        if not len(point.duals):
            return sp.csc_array((len(is_dropped), 0)), np.empty(0)
        program, rows = lower.program, lower.side_rows
        has_lower = ~is_dropped[rows] & np.isfinite(program.row_lower[rows])
        has_upper = ~is_dropped[rows] & np.isfinite(program.row_upper[rows])
        columns = unit_columns(np.concatenate([rows[has_lower], rows[has_upper]]), len(is_dropped))
        columns.data = np.concatenate([point.side_slope[has_lower], -point.side_slope[has_upper]])
        longest_trip = max(point.paths.sums(lower.free_flow_cost).max(), 1e-9)
        return columns, np.full(columns.shape[1], _VIOLATION_COST * longest_trip)

    def _finite_start(self, free: Bools) -> Floats:
        """Return IPOPT's starting values, with the flows halved until the objective is finite.

        Only link, zone and turn flows that the mask `free` lets IPOPT move are halved, and a
        limited number of times. A cost may have a pole below them, and IPOPT need not start from a
        feasible point.
        """
        lower = self._point.lower
        values = self._point.program_vector.copy()
        loads = lower.variables[lower.loads]
        for _ in range(_MOST_HALVINGS):
            if np.isfinite(lower.program.objective(values)[0]):
                break
            values[loads[free[loads]]] /= 2
        return values

    def _starting_duals(self, path_columns: sp.csc_array) -> Floats:
        """Estimate the dual of every constraint from the point's costs, for IPOPT's warm start.

        They make the Lagrangian stationary in the link, zone and turn flows, and on average in each
        O-D pair's paths and each origin's choices. Constraints that a model file adds keep the
        point's duals. `path_columns` holds each path's coefficients in the constraints.
        """
        point, lower, paths = self._point, self._point.lower, self._point.paths
        linear = lower.program.linear[:, lower.variables]
        sets = len(lower.system.can_supply)
        set_rows, pair_rows, load_rows = np.split(lower.balances, [sets, sets + len(point.demand)])
        duals = np.zeros(linear.shape[0])

        load_terms = linear[load_rows][:, lower.loads]
        duals[load_rows] = -spsolve(load_terms.T, point.gradient[lower.loads])

        first_paths = paths.pair_start[:-1]
        mean_path_cost = np.add.reduceat(paths.share * (path_columns.T @ duals), first_paths)
        duals[pair_rows] = -mean_path_cost / path_columns[pair_rows, first_paths]

        choice_cost = (point.gradient + linear.T @ duals)[lower.choices]
        choices = np.arange(len(point.vector))[lower.choices]
        coefficient = linear[set_rows[lower.system.set_of], choices]
        duals[set_rows] = -(lower.set_members @ (point.shares * choice_cost / coefficient))

        duals[lower.side_rows] = point.duals
        return duals
