"""Solve a lower level with logit routes as a convex program over the list of all routes.

This is Fisk's formulation of stochastic user equilibrium. It needs no column generation, and the
model may hold any convex terms in the flows of paths.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from netcap_pyomo.arrays import Floats, softmax, totals
from netcap_pyomo.equilibrium.convex.compiled import CompiledLower
from netcap_pyomo.equilibrium.convex.full_kkt import FullKkt, FullKktSensitivity, newton_direction
from netcap_pyomo.equilibrium.convex.newton import line_search
from netcap_pyomo.equilibrium.convex.point import LEAST_SHARE, Point
from netcap_pyomo.equilibrium.convex.pricing import PricedPoint, choice_residuals
from netcap_pyomo.equilibrium.convex.solver import PyomoSolver
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet

_SAME_COEFFICIENT = 1e-9


class LogitPoint(Point):
    """An iterate with logit routes, whose path flows are variables with entropy terms."""

    @cached_property
    def path_flow(self) -> Floats:
        """The flow on each path, kept just above 0 so that its logarithm has a value."""
        demand = np.maximum(self.demand, NO_LOAD)[self.paths.pair]
        return np.maximum(self.paths.share, LEAST_SHARE) * demand

    def route_values(self) -> Floats:
        """Return the model's path flows, followed by the total of each pair with several paths."""
        flow = self.path_flow / self.lower.system.path_size[self.paths.pair]
        return np.append(flow, totals(self.paths.pair, flow)[self.lower.routed_pairs])

    @cached_property
    def path_cost(self) -> Floats:
        """Each path's marginal cost: that of its arcs, plus the derivative of its entropy term."""
        lower, paths = self.lower, self.paths
        by_total = np.zeros(len(self.demand))
        by_total[lower.routed_pairs] = self.gradient[lower.routed]
        entropy_cost = self.gradient[lower.path_flows] + by_total[paths.pair]
        return paths.sums(self.arc_cost) + entropy_cost / lower.system.path_size[paths.pair]

    @cached_property
    def inverse_route_dispersion(self) -> Floats:
        """For each path, 1 over the route logit's dispersion, from its entropy term's curvature.

        It is infinite for an O-D pair's only path, whose share cannot change.
        """
        lower, pair = self.lower, self.paths.pair
        scale = (self.hessian.diagonal() * self.vector)[lower.path_flows]
        return np.where(np.bincount(pair)[pair] > 1, scale / lower.system.path_size[pair], np.inf)

    def paths_after(self, change: Floats) -> PathSet:
        """Return the paths with `change` added to the logarithms of their shares, renormalised."""
        logs = np.log(np.maximum(self.paths.share, LEAST_SHARE)) + change
        return replace(self.paths, share=softmax(logs, self.paths.pair, np.True_))


class ListedLogitSolver(PyomoSolver):
    """Solve a lower level with logit routes by IPOPT over all routes, and then Newton steps."""

    POINT = LogitPoint

    def _compile(self) -> tuple[CompiledLower, PathSet]:
        """Compile the model over all logit routes, and return it with those routes.

        Raises ModelError unless, in each flow-conservation equation, a route's coefficient is a
        factor for its O-D pair plus a factor for each of its links.
        """
        model = self.statement.listed
        paths = self.statement.routes.paths()
        lower = CompiledLower(self.statement, model)
        stated = lower.program.linear[:, lower.variables[lower.path_flows]]
        mismatch = abs(stated - lower.path_columns(paths))[lower.balances].sum(1)
        wrong = np.flatnonzero(mismatch > _SAME_COEFFICIENT)
        if len(wrong):
            raise ModelError(
                f"{model.balances[wrong[0]].name} treats some routes differently from others. A "
                "path's coefficient there must be a factor for its pair, plus a factor for each "
                "link that it takes."
            )
        return lower, paths

    def _require_logit(self, cold_start: Point) -> None:
        """Raise ModelError if an available destination, mode or route lacks a logit's entropy term.

        The terms are read from the objective's curvature at the starting iterate `cold_start`.
        """
        super()._require_logit(cold_start)
        assert isinstance(cold_start, LogitPoint)
        lacking = np.flatnonzero(~(cold_start.inverse_route_dispersion > 0))
        if len(lacking):
            raise ModelError(
                f"The objective has no term like f ln f for path_flow[{lacking[0]}]. Keep "
                "route_entropy in it, or take routes.dispersion out of the case for shortest paths."
            )

    def sensitivity(self, equilibrium: Equilibrium) -> FullKktSensitivity:
        """Return an operator for the Jacobian of the flows, trips and O-D costs by the inputs."""
        return FullKktSensitivity(self._starting_point(equilibrium, equilibrium.inputs))

    def _solve_by_ipopt(self, point: Point, warm: bool) -> Point:
        """Return a rough equilibrium from one IPOPT solve over all routes. `warm` is ignored."""
        return self._solve_restricted(point, warm=False)

    def _price(self, point: Point) -> PricedPoint:
        """Return a logit-route iterate with its O-D costs and its distance from equilibrium.

        No paths are added. The relative gap is the summed difference between the route flows and
        those that the logit gives at the present costs, as a share of all trips.
        """
        assert isinstance(point, LogitPoint)
        paths, pair_cost = point.paths, point.mean_cost
        excess_cost = point.path_cost - pair_cost[paths.pair]
        logit_share = point.paths_after(-excess_cost / point.inverse_route_dispersion).share
        share_error = np.abs(logit_share - paths.share)
        demand = np.maximum(point.demand, NO_LOAD)
        exponents = paths.sums(np.abs(point.arc_cost)) / point.inverse_route_dispersion
        residuals = choice_residuals(point, pair_cost, exponents.max())
        return PricedPoint(
            point,
            pair_cost,
            relative_gap=float(share_error @ demand[paths.pair] / demand.sum()),
            path_residual=float(share_error.max()),
            choice_residuals=residuals,
            least_gap=residuals.rounding,
        )

    def _newton_step(self, point: Point, steps_taken: int) -> Point | None:
        """Return the iterate after one Newton step in the logs of all choice and route shares.

        Returns None if the line search finds no acceptable length. `steps_taken` is not used.
        """
        lower = point.lower
        move, duals = newton_direction(point)
        log_share_change = move[lower.choices] / point.vector[lower.choices]
        log_path_change = move[lower.path_flows] / point.vector[lower.path_flows]
        dual_change = duals - point.duals
        return line_search(
            point, log_share_change, log_path_change, move[lower.extras], dual_change
        )

    def _final_paths(self, point: Point) -> PathSet:
        """Return all routes of a converged iterate, with their shares.

        A model with cross terms or added constraints is first tested for convexity there, and
        UndefinedError is raised if it fails.
        """
        if self.statement.costs.why_not_separable:
            FullKkt(point, np.empty(0, np.int64)).require_convex()
        return point.paths
