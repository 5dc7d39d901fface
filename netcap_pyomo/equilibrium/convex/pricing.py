"""The pricing step of column generation, which also measures the distance from equilibrium.

True shortest paths at the model's own costs give both the new paths and the relative gap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.equilibrium.acceptance import logit_tolerance, path_tolerance
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.formulation.paths import CHEAPER, PathSet
from netcap_pyomo.formulation.shortest import ShortestPaths

_COST_ROUNDING = 1e-15
"""The relative error that rounding leaves in a cost."""
_MOST_ROUNDING = 1e-8
"""No error in a share above this is put down to rounding."""


class ChoiceResiduals(NamedTuple):
    """How far a point is from the optimality conditions other than those of route choice."""

    logit: float
    """The largest error in a choice's share."""
    side: float
    """The largest relative error in the conditions of side constraints and extra variables."""
    rounding: float
    """The error in a share that rounding of the costs alone can cause."""


@dataclass(frozen=True, eq=False)
class PricedPoint:
    """An iterate with any cheaper paths added at zero flow, and its distance from equilibrium."""

    point: Point
    pair_cost: Floats
    """By O-D pair: the cost of its shortest path, or with logit routes the logsum."""
    relative_gap: float
    path_residual: float
    """The error of the worst single path. See `path_tolerance`."""
    choice_residuals: ChoiceResiduals
    found_paths: bool = False
    """Whether a pair with trips got a new path."""
    least_gap: float = 0.0
    """The finest gap that rounding allows."""

    def is_converged(self, gap: float) -> bool:
        """Return whether every residual is within the tolerance for this relative gap."""
        gap = max(gap, self.least_gap)
        choices = self.choice_residuals
        return (
            self.relative_gap <= gap
            and self.path_residual <= path_tolerance(gap)
            and choices.logit <= max(logit_tolerance(gap), choices.rounding)
            and choices.side <= side_tolerance(gap)
        )


def side_tolerance(gap: float) -> float:
    """Return the relative error allowed, at this gap, in a constraint that a model file adds."""
    return 10 * logit_tolerance(gap)


def price(point: Point, keep_unused: bool = False) -> PricedPoint:
    """Find the shortest paths at a point's costs, add the new ones, and measure the residuals.

    Returns a new point, with its least O-D costs and its distance from equilibrium. Paths with no
    share are dropped, unless `keep_unused`. New paths get no flow, but an O-D pair without trips is
    put wholly on its cheapest.
    """
    system, paths = point.lower.system, point.paths
    arc_cost = np.maximum(point.arc_cost, 0)
    shortest = ShortestPaths(system.commodities, arc_cost)
    path_cost = paths.sums(arc_cost)
    flow = np.where(point.has_trips[paths.pair], point.path_flow, 0.0)
    excess_cost = np.maximum(path_cost - shortest.cost[paths.pair], 0)
    total_cost = flow @ path_cost
    relative_gap = float(flow @ excess_cost / total_cost) if total_cost else 0.0
    relative_excess = excess_cost / np.maximum(path_cost, 1e-300)
    path_residual = float(np.minimum(relative_excess, flow / system.flow_scale).max())
    residuals = choice_residuals(point, shortest.cost)

    is_kept = (paths.share > 0) | keep_unused
    least_kept = np.minimum.reduceat(np.where(is_kept, path_cost, np.inf), paths.pair_start[:-1])
    improved = np.flatnonzero(shortest.cost < CHEAPER * least_kept)
    found_paths = bool(point.has_trips[improved].any())
    if not is_kept.all():
        paths = paths.take(np.flatnonzero(is_kept))
    if len(improved):
        paths = paths.joined(shortest.paths(improved))
    if not point.has_trips.all():
        paths = _route_empty_pairs(point, paths, arc_cost)
    if paths is not point.paths:
        point = point.with_equivalent_paths(paths)
    return PricedPoint(point, shortest.cost, relative_gap, path_residual, residuals, found_paths)


def _route_empty_pairs(point: Point, paths: PathSet, arc_cost: Floats) -> PathSet:
    """Return `paths` with each O-D pair that has no trips at `point` put on its cheapest path."""
    on_cheapest = np.zeros(len(paths))
    on_cheapest[paths.least(paths.sums(arc_cost))] = 1.0
    return paths.with_shares(np.where(point.has_trips[paths.pair], paths.share, on_cheapest))


def choice_residuals(
    point: Point, pair_cost: Floats, route_exponent: float = 0.0
) -> ChoiceResiduals:
    """Measure the errors in a point's destination shares and added constraints, at these O-D costs.

    It also estimates the error in a share that rounding alone can cause. A logit magnifies that by
    its exponent, dispersion × cost, and `route_exponent` is the largest one of a logit over routes,
    if there is one.
    """
    lower = point.lower
    shares = point.logit_shares(pair_cost)
    travel_cost = np.abs(lower.system.travel_cost(pair_cost, point.gradient[lower.loads]))
    exponents = point.shares / point.inverse_dispersion * travel_cost[: len(shares)]
    return ChoiceResiduals(
        logit=float(np.abs(shares - point.shares).max()),
        side=_side_residual(point),
        rounding=min(_COST_ROUNDING * max(exponents.max(), route_exponent), _MOST_ROUNDING),
    )


def _side_residual(point: Point) -> float:
    """Return the worst relative KKT error of the constraints and variables that a model file adds.

    It covers feasibility and complementary slackness of the constraints, and stationarity in the
    variables. It is 0 if there are none.
    """
    lower = point.lower
    residuals = [0.0]
    if len(point.duals):
        to_lower = point.side_values - lower.program.row_lower[lower.side_rows]
        to_upper = lower.program.row_upper[lower.side_rows] - point.side_values
        slack = np.abs(np.where(point.duals > 0, to_upper, to_lower)) / point.side_scale
        relative_dual = np.abs(point.duals) * point.side_slope / point.time_scale
        residuals.append((point.side_violation / point.side_scale).max())
        residuals.append(np.minimum(slack, relative_dual).max())
    if len(point.extras):
        dual_terms = abs(point.side_jacobian[:, lower.extras]).T @ np.abs(point.duals)
        reduced_cost = point.reduced_costs(point.mean_cost)[len(point.shares) :]
        residuals.append((np.abs(reduced_cost) / (dual_terms + point.time_scale)).max())
    return float(max(residuals))
