"""The solver of logit routes that runs the Pyomo model over a list of them all."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from netcap_pyomo.arrays import Floats, softmax, totals
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.equilibrium.convex.full_kkt import SparseKkt, SparseSensitivity, newton_move
from netcap_pyomo.equilibrium.convex.newton import line_search
from netcap_pyomo.equilibrium.convex.point import LEAST_SHARE, Point
from netcap_pyomo.equilibrium.convex.pricing import Priced
from netcap_pyomo.equilibrium.convex.solver import PyomoSolver
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet


class RoutePoint(Point):
    """A point whose paths are variables of the program, and so have costs of their own."""

    @cached_property
    def path_flow(self) -> Floats:
        """A path without trips has a trace of them, for its logarithm."""
        demand = np.maximum(self.demand, NO_LOAD)[self.paths.pair]
        return np.maximum(self.paths.share, LEAST_SHARE) * demand

    def route_values(self) -> Floats:
        flow = self.path_flow / self.lower.system.path_size[self.paths.pair]
        return np.append(flow, totals(self.paths.pair, flow)[self.lower.branching])

    @cached_property
    def path_cost(self) -> Floats:
        """By path: the cost of its arcs and its own slope, which for a logit is (ln share) / μ."""
        lower, paths, by_pair = self.lower, self.paths, np.zeros(len(self.demand))
        by_pair[lower.branching] = self.marginal[lower.routed]
        own = self.marginal[lower.path_flows] + by_pair[paths.pair]
        return paths.sums(self.arc_cost) + own / lower.system.path_size[paths.pair]

    @cached_property
    def route_spread(self) -> Floats:
        """By path: 1 / μ. A pair's only path has no other to lose trips to."""
        lower, pair = self.lower, self.paths.pair
        spread = (self.hessian.diagonal() * self.vector)[lower.path_flows]
        return np.where(np.bincount(pair)[pair] > 1, spread / lower.system.path_size[pair], np.inf)

    def rerouted(self, change: Floats) -> PathSet:
        """Return the paths after a change in the logarithms of their shares."""
        logs = np.log(np.maximum(self.paths.share, LEAST_SHARE)) + change
        return replace(self.paths, share=softmax(logs, self.paths.pair, np.True_))


class RoutePriced(Priced):
    """Its gap is the share of the trips that the logit would put on other routes."""

    def __init__(self, point: RoutePoint) -> None:
        self.point, self.pair_cost, paths = point, point.mean_cost, point.paths
        dearer = point.path_cost - self.pair_cost[paths.pair]
        error = np.abs(point.rerouted(-dearer / point.route_spread).share - paths.share)
        demand = np.maximum(point.demand, NO_LOAD)
        self.relative_gap = float(error @ demand[paths.pair] / demand.sum())
        self.path_residual = float(error.max())
        self._judge_choices(point, paths.sums(np.abs(point.arc_cost)) / point.route_spread)

    def meets(self, gap: float) -> bool:
        return super().meets(max(gap, self._rounding))


class ListedSolver(PyomoSolver):
    """IPOPT over all routes, refined by Newton steps on the model's whole KKT system.

    The model may hold any convex terms in the flows of paths.
    """

    POINT = RoutePoint

    def _compile(self) -> tuple[CompiledLower, PathSet]:
        live, paths = self.statement.listed, self.statement.routes.paths()
        lower = CompiledLower(self.statement, live)
        stated = lower.program.linear[:, lower.variables[lower.path_flows]]
        wrong = abs(stated - lower.columns(paths))[lower.balances].sum(1) > 1e-9
        for row in np.flatnonzero(wrong).tolist():
            raise ModelError(
                f"{live.balances[row].name} does not hold the routes as it does other paths. A "
                "path must enter it by a factor for its pair, plus a factor for each link."
            )
        return lower, paths

    def _require_logit(self, even: Point) -> None:
        super()._require_logit(even)
        assert isinstance(even, RoutePoint)
        for path in np.flatnonzero(~(even.route_spread > 0)).tolist():
            raise ModelError(
                f"The objective has no term like f ln f for path_flow[{path}]. Keep route_entropy "
                "in it, or take routes.dispersion out of the case for shortest paths."
            )

    def sensitivity(self, equilibrium: Equilibrium) -> SparseSensitivity:
        return SparseSensitivity(self._point(equilibrium, equilibrium.inputs))

    def _by_ipopt(self, point: Point, warm: bool) -> Point:
        return self._solve_restricted(point, warm=False)

    def _priced(self, point: Point) -> Priced:
        assert isinstance(point, RoutePoint)
        return RoutePriced(point)

    def _step(self, point: Point, number: int) -> Point | None:
        lower, (move, duals) = point.lower, newton_move(point)
        tilt, shift = (move[own] / point.vector[own] for own in (lower.choices, lower.path_flows))
        return line_search(point, tilt, shift, move[lower.extras], duals - point.duals)

    def _accepted(self, point: Point) -> PathSet:
        if self.statement.costs.why_not_separable:
            SparseKkt(point, np.empty(0, np.int64)).require_convex()
        return point.paths
