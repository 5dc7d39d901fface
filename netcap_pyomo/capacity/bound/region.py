"""A box with all that follows from it for costs, routes and shares: the data of one relaxation."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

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
_EXPONENTIAL = 1e-10
"""The relative error of an exponential above underflow, given that θ is known to 13 digits."""
_ROUNDINGS = 20
"""How often a cost may have been rounded, besides once for each node of its path."""
_BLURRED = 1e-4
"""A choice set whose shares have a larger relative error than this may send its trips anywhere."""
_DIP = 1e3 * ROUNDING
"""A cost that falls by less than this share does so by rounding."""
_TANGENTS, _FEW_FLOWS = 6, 300


@dataclass(frozen=True, eq=False)
class Region:
    """What models/relaxation.py is handed."""

    data: Instance
    box: Box
    loads: Floats
    """Loads × grid points, from each load's low end to its high end."""
    costs: Floats
    """The costs there. They are infinite at both ends where nothing is known."""
    routes: Routes
    logit: Bools
    """By choice: whether the logit says anything of it in this box."""
    share: Floats
    """By choice: its trips for each unit of its set's scale z, at the low costs."""
    least_share: Floats
    """The same at the high costs."""
    rounding: float = ROUNDING
    """The relative error of these data and their exponentials. Every row may be off by as much."""

    @property
    def is_small(self) -> bool:
        """Whether trees have so few usable edges that rows for each are worth their time."""
        return bool(self.routes.usable.sum() <= _FEW_FLOWS)

    @property
    def instance(self) -> SimpleNamespace:
        """The arrays that copies of 0.2.0's relaxation.py read, where they tell the whole truth."""
        data, system, trees = self.data, self.data.system, self.data.trees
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
        """Return lines around the cost t, by the load x."""
        return envelope(self.loads[load], self.costs[load])

    @np.errstate(all="ignore")
    def discount(self, load: int, dispersion: float) -> Floats:
        """Return exp(−θ (t − t_low)) on the grid."""
        return np.exp(-dispersion * np.fmax(self.costs[load] - self.costs[load, 0], 0))

    def discount_lines(self, load: int, dispersion: float) -> Envelope:
        return envelope(self.loads[load], self.discount(load, dispersion))

    def pull_lines(self, load: int, dispersion: float) -> Envelope:
        """Return lines around a zone's variable arrivals over its discount."""
        discount = self.discount(load, dispersion)
        if discount[-1] < 1 / _WIDEST:
            return Envelope([], [])
        variable = self.loads[load] - self.data.fixed_load[load]
        return envelope(self.loads[load], variable / discount)

    def area_lines(self, load: int) -> tuple[list[Line], list[Line]]:
        """Return lines below ∫ (t − t_low) dx, by x; and below ∫ (x − x_low) dt, by t."""
        x, t = self.loads[load], self.costs[load]
        return under_integral(x, t, _TANGENTS), under_integral(t, x, _TANGENTS)


@np.errstate(all="ignore")
def region_of(box: Box) -> Region | None:
    """Return None if the box proves to be empty."""
    data, trees, box = box.instance, box.instance.trees, propagate(box)
    if box.is_empty:
        return None
    loads = np.linspace(*box["loading"], CELLS + 1, axis=1)
    if data.cost is None or data.logit is None:
        unknown, none = np.full((len(loads), 2), [-np.inf, np.inf]), 0 * data.system.size
        return Region(data, box, loads[:, ::CELLS], unknown, trees.free, none > 0, none, none)
    costs, dips = _rising(np.column_stack([data.cost(column) for column in loads.T]))
    low, high = costs[:, 0], costs[:, -1]
    if np.isposinf(low).any():
        return None
    costs[costs > _WIDEST * (np.abs(low).sum() + 1 / data.logit.dispersion.min())] = np.inf
    # An arc that costs less than 0 has no equilibrium, but one of its loads may cancel another.
    cancelled = rounding_margin(data.arc_costs(np.minimum(low, 0)))
    arcs = np.maximum([data.arc_costs(low) - cancelled, data.arc_costs(high) + cancelled], 0)
    routes, ends = trees.shortest(arcs[0], arcs[1], box.usable), (trees.of, trees.sink)
    if np.isinf(routes.low[ends]).any():
        return None
    box = replace(box, usable=routes.usable)
    box = box.narrowed("pair_cost", routes.low[ends], routes.high[ends])
    longest = np.where(routes.usable, routes.low[:, trees.tail] + arcs[0, trees.layer], 0).max(1)
    error = _per_cost(data) * longest + cancelled.sum() + dips @ data.system.arc_load.sum(1)
    box, logit, share, least, rounding = _by_logit(box, data.logit, routes, costs, error, dips)
    box = propagate(box)
    region = Region(data, box, loads, costs, routes, logit, share, least, rounding)
    return None if box.is_empty else region


def _rising(costs: Floats) -> tuple[Floats, Floats]:
    """Return costs without the dips of rounding, and their depth. A true dip spoils envelopes."""
    highest = np.maximum.accumulate(costs, axis=1)
    if not (costs >= highest * (1 - _DIP * np.sign(highest))).all():
        raise ModelError(
            "A cost falls as its load rises, or is undefined, within the limits. Nothing can be "
            "proven of such a model. Make every link and parking cost non-decreasing."
        )
    return highest, np.fmax(highest - costs, 0).max(axis=1)


def _per_cost(data: Instance) -> float:
    """Return the relative error of a cost that was summed along a path."""
    return float(np.finfo(float).eps * (len(data.trees.through) + _ROUNDINGS))


def _by_logit(
    box: Box, logit: Logit, routes: Routes, costs: Floats, path_error: Floats, dips: Floats
) -> tuple[Box, Bools, Floats, Floats, float]:
    """Measure each scale from its set's logsum at the low costs, and bound it and the trips."""
    data, trees, system = box.instance, box.instance.trees, box.instance.system
    of, theta, holds, count = system.set_of, logit.dispersion, logit.holds, len(box.level)
    nearest = routes.low[trees.of, trees.sink]
    cheap = logit.constant + logit.commodities @ nearest + logit.loads @ costs[:, 0]
    dear = logit.constant + logit.commodities @ box["pair_cost"][1] + logit.loads @ costs[:, -1]
    logsum = np.full(count, -np.inf)
    np.logaddexp.at(logsum, of[holds], -(theta[of] * cheap)[holds])
    level = np.where(np.isfinite(logsum), -logsum / theta, box.level)
    exponents = np.where(holds, theta[of] * (level[of] - [cheap, dear]), -np.inf)
    share, least = system.size * np.exp(np.minimum(exponents, 0))

    # An exponent is θ times a difference of costs, so it is off by θ times their rounding, however
    # small the difference is. A choice that is priced out does not count: its share underflows.
    rounding = np.zeros(count)
    np.maximum.at(rounding, trees.choice_set, logit.rate * path_error)
    terms = _per_cost(data) * (np.abs(logit.constant) + logit.loads @ np.abs(costs[:, 0]))
    own = rounding[of] + theta[of] * (terms + logit.loads @ dips)
    np.maximum.at(rounding, of, np.where(np.exp(exponents[0] + own) > 0, own, 0))
    rounding += _EXPONENTIAL
    surely = np.maximum(least - rounding_margin(least, rounding[of]), 0)
    possibly = share + rounding_margin(share, rounding[of])

    supply = box.range_of(data.supply)
    carried = np.array(box["scale"]) * np.exp(theta * (box.level - level))
    most = supply[1] / totals(of, surely / system.size, count)
    np.fmin.at(most, of[holds], (box["trips"][1] / surely)[holds])
    known = np.isfinite(box["scale"][1])
    most = np.fmin(most, np.where(known, carried[1], np.inf))
    useful = (most <= _WIDEST * supply[1]) & np.isfinite(logsum + most) & (rounding < _BLURRED)
    whole = ~np.isin(np.arange(count), of[~holds & system.is_open])
    fewest = np.fmax(np.where(known, carried[0], 0.0), whole * supply[0])

    box = replace(box, low=box.low.copy(), high=box.high.copy(), level=level)
    box["scale"][0][:] = np.where(
        useful, np.fmax(fewest - rounding_margin(fewest, rounding), 0), 0.0
    )
    box["scale"][1][:] = np.where(useful, most + rounding_margin(most, rounding), np.inf)
    holds = holds & useful[of]
    smallest, largest = (ends[of] for ends in box["scale"])
    box = box.narrowed("trips", *np.where(holds, [smallest * surely, largest * possibly], np.nan))
    return box, holds, share, least, float(rounding[useful].max(initial=ROUNDING))
