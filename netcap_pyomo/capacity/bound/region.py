"""Derives from a box the data of its linear relaxation, by interval arithmetic.

Intervals of loads give intervals of costs. Those bound the shortest paths, and these in turn bound
the logit's shares. Every step is rounded outwards.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, totals
from netcap_pyomo.capacity.bound.box import Box, propagate
from netcap_pyomo.capacity.bound.instance import Instance, Logit
from netcap_pyomo.capacity.bound.routes import Routes
from netcap_pyomo.errors import InputError, ModelError
from netcap_pyomo.nlp.envelopes import CELLS, Envelope, Line, envelope, under_integral
from netcap_pyomo.nlp.verified import ROUNDING, rounding_margin

_WIDEST = 1e6
"""An interval whose ends differ by more than this factor is of no use to an LP."""
_EXP_ERROR = 1e-10
"""The relative error of an exponential above underflow, given that θ is known to 13 digits."""
_ROUNDINGS = 20
"""How often a cost may have been rounded, besides once for each node of its path."""
_LARGEST_SHARE_ERROR = 1e-4
"""A choice set whose shares have a larger relative error than this may send its trips anywhere."""
_DIP = 1e3 * ROUNDING
"""A cost that falls by less than this share does so by rounding."""
_TANGENTS = 6
_FEW_FLOWS = 300
"""A region is small if its trees have at most this many usable edges in all."""


@dataclass(frozen=True, eq=False)
class Region:
    """A box with the bounds on costs, routes and shares that follow from it.

    It is the argument from which models/relaxation.py builds the box's linear relaxation. Below, x
    is a load, t is its cost, and x_low and t_low are their least values in the box.
    """

    data: Instance
    box: Box
    loads: Floats
    """Loads × grid points, evenly spaced from each load's lower bound to its upper bound."""
    costs: Floats
    """Loads × grid points: the costs at those loads. They are infinite where nothing is known."""
    routes: Routes
    logit: Bools
    """By choice: whether the relaxation may require it to follow the logit in this box."""
    share: Floats
    """By choice: its trips for each unit of its set's scale z, at the low costs."""
    least_share: Floats
    """By choice: the same at the high costs."""
    rounding: float = ROUNDING
    """The relative error of these data and their exponentials. Every row may be off by as much."""

    @property
    def is_small(self) -> bool:
        """Whether so few edges are usable that the relaxation can afford rows for each of them."""
        return bool(self.routes.usable.sum() <= _FEW_FLOWS)

    @property
    def instance(self) -> SimpleNamespace:
        """The problem's data in the layout that copies of release 0.2.0's relaxation.py expect.

        Raises InputError for a model that this layout cannot describe, such as one with classes.
        """
        data = self.data
        system = data.system
        trees = data.trees
        if system.nonstandard_balances or data.demand[:, data.place["added"]].nnz:
            raise InputError(
                "this relaxation reads region.instance, which knows no edited balances, classes, "
                "turns or free multiplier, so its bound could be false. Take it out of the model's "
                "files, or carry your edits over to the copy that `netcap init` now writes."
            )
        links, pairs = len(trees.tail), len(trees.sink)
        graph = "tail", "head", "through", "source", "sink"
        return SimpleNamespace(
            **{name: getattr(trees, name) for name in graph},
            **{name: getattr(data, name) for name in ("place", "cost", "relaxed")},
            links=links,
            pairs=pairs,
            origin=system.set_of,
            closed=~system.is_open,
            parking=system.direct_load.columns.indices[:pairs],
            fixed_trips=data.demand[:, [-1]].toarray()[:, 0],
            background=system.direct_load.constant,
            least_load=data.fixed_load,
            rules=data.rules[:, :-1],
            room=-data.rules[:, [-1]].toarray()[:, 0],
            dispersion=data.logit.dispersion if data.logit else np.ones(len(trees.source)),
            constant=data.logit.constant if data.logit else self.share,
            logit=data.logit.holds if data.logit else self.logit,
        )

    def cost_lines(self, load: int) -> Envelope:
        """Return lines that bound a load's cost from below and above, as functions of the load."""
        return envelope(self.loads[load], self.costs[load])

    @np.errstate(all="ignore")
    def discount(self, load: int, dispersion: float) -> Floats:
        """Return the factor by which a load's cost reduces logit weights, at each grid point.

        This *discount* is exp(−dispersion × (cost − its least value in the box)), so it falls from
        1 as the load numbered `load` rises through its interval.
        """
        return np.exp(-dispersion * np.fmax(self.costs[load] - self.costs[load, 0], 0))

    def discount_lines(self, load: int, dispersion: float) -> Envelope:
        """Return lines in a load that bound its cost's logit factor from below and above.

        The factor is exp(−dispersion × (cost − its least value in the box)).
        """
        return envelope(self.loads[load], self.discount(load, dispersion))

    def undiscounted_lines(self, load: int, dispersion: float) -> Envelope:
        """Return lines that bound the arrivals a zone would draw at its lowest parking cost.

        That is its variable arrivals divided by exp(−dispersion × (cost − its least value in the
        box)), a function of the zone's `load` alone. There are no lines if that divisor gets too
        small for an LP.
        """
        discount = self.discount(load, dispersion)
        if discount[-1] < 1 / _WIDEST:
            return Envelope([], [])
        variable = self.loads[load] - self.data.fixed_load[load]
        return envelope(self.loads[load], variable / discount)

    pull_lines = undiscounted_lines
    """The name by which copies of relaxation.py from earlier releases call it."""

    def area_lines(self, load: int) -> tuple[list[Line], list[Line]]:
        """Return tangents that bound from below the areas under and beside a load's cost curve.

        Let x be the load and t its cost, with the least values x_low and t_low in the box. The
        first list is for ∫ (t − t_low) dx, as lines in x, and the second for ∫ (x − x_low) dt, as
        lines in t.
        """
        x, t = self.loads[load], self.costs[load]
        return under_integral(x, t, _TANGENTS), under_integral(t, x, _TANGENTS)


@np.errstate(all="ignore")
def region_of(box: Box) -> Region | None:
    """Derive from a box the bounds on costs, routes and shares that its relaxation needs.

    The region's own box is the one given, narrowed by those bounds. Returns None if the box proves
    to hold no equilibrium.
    """
    data = box.instance
    trees = data.trees
    box = propagate(box)
    if box.is_empty:
        return None
    loads = np.linspace(*box["loading"], CELLS + 1, axis=1)
    if data.cost is None or data.logit is None:
        unknown = np.full((len(loads), 2), [-np.inf, np.inf])
        zeros = np.zeros(len(data.system.size))
        return Region(data, box, loads[:, ::CELLS], unknown, trees.free, zeros > 0, zeros, zeros)

    costs, dips = _made_monotone(np.column_stack([data.cost(column) for column in loads.T]))
    low, high = costs[:, 0], costs[:, -1]
    if np.isposinf(low).any():
        return None
    costs[costs > _WIDEST * (np.abs(low).sum() + 1 / data.logit.dispersion.min())] = np.inf
    # An arc that costs less than 0 has no equilibrium, but one of its loads may cancel another.
    cancellation = rounding_margin(data.arc_costs(np.minimum(low, 0)))
    arc_low = np.maximum(data.arc_costs(low) - cancellation, 0)
    arc_high = np.maximum(data.arc_costs(high) + cancellation, 0)

    routes = trees.shortest(arc_low, arc_high, box.usable)
    sinks = trees.of, trees.sink
    if np.isinf(routes.low[sinks]).any():
        return None
    box = replace(box, usable=routes.usable)
    box = box.narrowed("pair_cost", routes.low[sinks], routes.high[sinks])

    longest = np.where(routes.usable, routes.low[:, trees.tail] + arc_low[trees.layer], 0).max(1)
    path_error = _path_rounding(data) * longest + cancellation.sum()
    path_error += dips @ data.system.arc_load.sum(1)
    shares = _share_bounds(box, data.logit, routes, costs, path_error, dips)
    box, is_bounded = _narrowed_by_logit(box, data.logit, shares)
    box = propagate(box)
    if box.is_empty:
        return None
    follows_logit = data.logit.holds & is_bounded[data.system.set_of]
    rounding = float(shares.error[is_bounded].max(initial=ROUNDING))
    return Region(
        data, box, loads, costs, routes, follows_logit, shares.most, shares.least, rounding
    )


def _made_monotone(costs: Floats) -> tuple[Floats, Floats]:
    """Remove the dips that rounding leaves in costs that are sampled at rising loads.

    `costs` is loads × grid points. Returns their running maxima, and each load's deepest dip.
    Raises ModelError if a cost truly falls, since no envelope of it would then be valid.
    """
    highest = np.maximum.accumulate(costs, axis=1)
    if not (costs >= highest * (1 - _DIP * np.sign(highest))).all():
        raise ModelError(
            "A cost falls as its load rises, or is undefined, within the limits. Nothing can be "
            "proven of such a model. Make every link and parking cost non-decreasing."
        )
    return highest, np.fmax(highest - costs, 0).max(axis=1)


def _path_rounding(data: Instance) -> float:
    """Return the largest relative rounding error of a cost that was summed along a path."""
    return float(np.finfo(float).eps * (len(data.trees.through) + _ROUNDINGS))


class _Shares(NamedTuple):
    """Bounds on the destination logit's weights over a box.

    A choice's trips are its weight times a scale factor that its whole choice set shares.
    """

    most: Floats
    """By choice: its weight at the low costs."""
    least: Floats
    """By choice: its weight at the high costs."""
    logsum: Floats
    """By choice set: ln Σ exp(−θ cost) at the low costs."""
    reference_cost: Floats
    """By choice set: the cost at which a choice has a weight of 1."""
    error: Floats
    """By choice set: the relative rounding error of its weights."""


def _share_bounds(
    box: Box, logit: Logit, routes: Routes, costs: Floats, path_error: Floats, dips: Floats
) -> _Shares:
    """Bound the logit weight of each choice over a box, given the bounds on routes and costs.

    `costs` is loads × grid points, from the low end to the high. The weights are normalised so that
    at the low costs they are a choice set's shares. `path_error` is the rounding error of a path's
    cost, by shortest-path tree, and `dips` that of a cost, by load.
    """
    data = box.instance
    trees = data.trees
    set_of = data.system.set_of
    theta = logit.dispersion
    holds = logit.holds
    nearest = routes.low[trees.of, trees.sink]
    low = logit.constant + logit.commodities @ nearest + logit.loads @ costs[:, 0]
    high = logit.constant + logit.commodities @ box["pair_cost"][1] + logit.loads @ costs[:, -1]
    logsum = np.full(len(theta), -np.inf)
    np.logaddexp.at(logsum, set_of[holds], -(theta[set_of] * low)[holds])
    reference_cost = np.where(np.isfinite(logsum), -logsum / theta, box.reference_cost)
    exponents = np.where(holds, theta[set_of] * (reference_cost[set_of] - [low, high]), -np.inf)
    most, least = data.system.size * np.exp(np.minimum(exponents, 0))

    # An exponent is θ times a difference of costs, so it is off by θ times their rounding, however
    # small the difference is. A choice that is priced out does not count: its share underflows.
    error = np.zeros(len(theta))
    np.maximum.at(error, trees.choice_set, logit.rate * path_error)
    terms = _path_rounding(data) * (np.abs(logit.constant) + logit.loads @ np.abs(costs[:, 0]))
    by_choice = error[set_of] + theta[set_of] * (terms + logit.loads @ dips)
    np.maximum.at(error, set_of, np.where(np.exp(exponents[0] + by_choice) > 0, by_choice, 0))
    return _Shares(most, least, logsum, reference_cost, error + _EXP_ERROR)


def _narrowed_by_logit(box: Box, logit: Logit, shares: _Shares) -> tuple[Box, Bools]:
    """Narrow a box's intervals of the logit scales and of the trips, given bounds on the weights.

    A choice's trips are its weight times its choice set's scale. The new box's scales refer to the
    reference costs of `shares`. Also returns, by choice set, whether its scale is bounded well
    enough for the logit to be used.
    """
    system = box.instance.system
    set_of = system.set_of
    holds = logit.holds
    sets = len(logit.dispersion)
    error = shares.error
    least_weight = np.maximum(shares.least - rounding_margin(shares.least, error[set_of]), 0)
    most_weight = shares.most + rounding_margin(shares.most, error[set_of])

    least_supply, most_supply = box.range_of(box.instance.supply)
    # The bounds that the box already has on the scales refer to its old reference costs.
    shift = box.reference_cost - shares.reference_cost
    old_low, old_high = np.array(box["scale"]) * np.exp(logit.dispersion * shift)
    has_old = np.isfinite(box["scale"][1])
    high = most_supply / totals(set_of, least_weight / system.size, sets)
    np.fmin.at(high, set_of[holds], (box["trips"][1] / least_weight)[holds])
    high = np.fmin(high, np.where(has_old, old_high, np.inf))
    is_bounded = (high <= _WIDEST * most_supply) & np.isfinite(shares.logsum + high)
    is_bounded &= error < _LARGEST_SHARE_ERROR
    is_all_logit = ~np.isin(np.arange(sets), set_of[~holds & system.is_open])
    low = np.fmax(np.where(has_old, old_low, 0.0), is_all_logit * least_supply)

    low = np.where(is_bounded, np.fmax(low - rounding_margin(low, error), 0), 0.0)
    high = np.where(is_bounded, high + rounding_margin(high, error), np.inf)
    box = replace(
        box, low=box.low.copy(), high=box.high.copy(), reference_cost=shares.reference_cost
    )
    box["scale"][0][:] = low
    box["scale"][1][:] = high
    trips = [low[set_of] * least_weight, high[set_of] * most_weight]
    return box.narrowed("trips", *np.where(holds & is_bounded[set_of], trips, np.nan)), is_bounded
