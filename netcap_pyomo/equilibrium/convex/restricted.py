"""The convex program over a point's paths, posed for IPOPT, and its answer read back."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, totals
from netcap_pyomo.equilibrium.convex.kkt import placed, side_slope
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.nlp.problem import Problem, Solution

_TOO_SMALL_FOR_IPOPT = 1e-7
_BREACH_COST = 1e3


class Restricted:
    """Holds whatever has no room to move, since an interior-point method needs an interior.

    That is the trips of origins that produce next to nothing, the flow of a pair that has one
    path and no such trips, and the flows and arrivals that follow from those. An added constraint
    may need paths that are not known yet, so it can be broken at a high cost, whose dual then
    prices those paths.
    """

    def __init__(self, point: Point, warm: bool) -> None:
        self._point = point
        lower, paths = point.lower, point.paths
        small = _TOO_SMALL_FOR_IPOPT * lower.flow_scale
        self._choosing = (point.production > small)[lower.origin_of] & lower.is_open
        choosing = self._choosing[: lower.pairs]
        routing = choosing | ((np.diff(paths.pair_start) > 1) & (point.demand > small))
        self._routed = routed = routing[paths.pair]
        free = np.zeros(len(point.z), dtype=bool)
        free[lower.choices], free[lower.extras] = self._choosing, True
        free[lower.flow[paths.take(np.flatnonzero(routed)).links]] = True
        free[lower.arrivals[lower.case.demand.destination[choosing]]] = True

        dropped = np.zeros(len(lower.sign), dtype=bool)
        breaches, breach_cost = self._breaches(dropped)
        nothing = np.zeros(len(breach_cost))
        size = np.full(len(point.z) + len(paths) + len(nothing), lower.flow_scale / 100)
        size[lower.extras] = 1.0
        row_scale = np.full(len(lower.sign), lower.flow_scale / 100)
        if len(point.duals):
            row_scale[lower.side_rows] *= side_slope(point)
        self.problem = Problem(
            lower.program,
            start=np.concatenate([self._evaluable(free), point.path_flow, nothing]),
            free=np.concatenate([free, routed, np.ones(len(nothing), dtype=bool)]),
            columns=sp.hstack([lower.columns(paths), breaches], format="csc"),
            column_cost=np.concatenate([np.zeros(len(paths)), breach_cost]),
            scale=size,
            row_scale=row_scale,
            objective_scale=lower.flow_scale / 100 * self._time_scale / 10,
            dropped=dropped,
            duals=self._duals() if warm and point.is_finite else None,
        )

    @property
    def _time_scale(self) -> float:
        return self._point.time_scale if self._point.is_finite else 1.0

    def read(self, solution: Solution) -> Point:
        point, lower = self._point, self._point.lower
        count = len(point.z)
        trips = np.where(self._choosing, solution.values[lower.choices], point.shares)
        flow = solution.values[count : count + len(point.paths)]
        paths = point.paths.with_shares(np.where(self._routed, flow + 1e-300, point.paths.share))
        return replace(
            point,
            paths=paths.with_shares(np.where(paths.share > 1e-7, paths.share, 0.0)),
            shares=np.maximum(trips, 0) / np.maximum(lower.by_origin(trips), 1e-300),
            extras=solution.values[lower.extras],
            duals=solution.duals[lower.side_rows],
        )

    def _breaches(self, dropped: Bools) -> tuple[sp.csc_array, Floats]:
        point, lower = self._point, self._point.lower
        if not len(point.duals):
            return sp.csc_array((len(lower.sign), 0)), np.empty(0)
        slope = side_slope(point)
        kept = point.side_scale > _TOO_SMALL_FOR_IPOPT * lower.flow_scale * slope
        dropped[lower.side_rows[~kept]] = True
        program, rows = lower.program, lower.side_rows
        below = kept & np.isfinite(program.row_lower[rows])
        above = kept & np.isfinite(program.row_upper[rows])
        columns = placed(np.concatenate([rows[below], rows[above]]), len(lower.sign))
        columns.data = np.concatenate([slope[below], -slope[above]])
        network = lower.case.network
        longest = max(point.paths.sums(network.free_flow_time + network.flat_cost).max(), 1e-9)
        return columns, np.full(columns.shape[1], _BREACH_COST * longest)

    def _evaluable(self, free: Bools) -> Floats:
        """A cost may be undefined at the loads of the start; IPOPT can start below them."""
        lower, z = self._point.lower, self._point.z.copy()
        for _ in range(40):
            if np.isfinite(lower.program.objective(z)[0]):
                break
            z[lower.loads[free[lower.loads]]] /= 2
        return z

    def _duals(self) -> Floats:
        """The duals that the point's costs imply."""
        point, lower = self._point, self._point.lower
        total = point.choice_cost(point.mean_cost)
        duals = np.zeros(len(lower.sign))
        duals[lower.link_rows] = -point.marginal[lower.flow]
        duals[lower.arrival_rows] = -point.marginal[lower.arrivals]
        duals[lower.pair_rows] = -point.mean_cost
        duals[lower.production_rows] = -totals(lower.origin_of, point.shares * total)
        duals[lower.side_rows] = point.duals
        return duals * lower.sign
