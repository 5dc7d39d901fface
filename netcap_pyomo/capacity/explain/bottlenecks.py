"""Find the limits that bind at an optimum, their shadow prices, and the gain from enlarging each.

All come from post-optimality analysis of the linear program in local_model.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.explain.local_model import LocalModel

BINDING = 1e-4
"""A limit binds when its utilization is within this of 1."""
_MOST_KINKS = 8
_MOST_ONE_SIDED = 25
"""If prices are not unique, so many of the highest-priced limits get an LP solve of their own."""


@dataclass(frozen=True)
class Bottleneck:
    """A limit that binds at an optimum, with the marginal gains from relaxing it."""

    limit: int
    shadow_price: float = np.nan
    """Gain per unit of the limit's right side, with travel costs unchanged."""
    gain: float = np.nan
    """Gain per unit of real capacity or spaces, with its effect on costs."""
    tied_with: tuple[int, ...] = ()
    """Limits that carry the same traffic, so that enlarging one alone gains little."""
    joint_gain: float = np.nan
    """Gain per unit added in all, spread evenly over this limit and those it is tied with."""
    resolved_gain: float = np.nan
    """`gain` as found by solving again with the limit enlarged."""


def binding_limits(at: Trial) -> Ints:
    """Return the limits that bind at a point, apart from rules on integer decisions alone."""
    return np.flatnonzero((at.excess >= -BINDING) & ~at.problem.upper.on_design)


def linearise_optimum(at: Trial, with_kinks: bool) -> LocalModel | None:
    """Build the LP that approximates the problem near an optimum, or return None if no limit binds.

    `with_kinks` adds a row for each nearby kink, where a path enters or leaves use and the slopes
    jump. Looking for one costs an equilibrium. Logit routes have none.
    """
    limits = binding_limits(at)
    if not len(limits):
        return None
    model = LocalModel(at, limits)
    if with_kinks and not at.problem.is_smooth:
        for _ in range(_MOST_KINKS):
            if not model.add_kink():
                break
    return model


def find_bottlenecks(model: LocalModel, one_sided: bool) -> list[Bottleneck]:
    """Price each limit that binds at an optimum, and list them by shadow price, highest first.

    Each link, turn and car park also gets its gain per unit of added size, from the LP's duals.
    Where those are not unique, `one_sided` asks for exact one-sided derivatives for the
    highest-priced limits. Limits with identical slopes always get those, and share their price
    evenly.
    """
    upper = model.at.problem.upper
    limits = model.limits
    _, duals = model.solve()
    prices = totals(model.tangents.limits, duals, len(model.at.excess))
    gains = model.objective_slopes - duals @ model.input_slopes
    ties = _ties(limits, model.tangents.slopes[: len(limits)] * upper.scale)
    most_one_sided = _MOST_ONE_SIDED if one_sided and not model.has_unique_prices else 0

    found = []
    for rank, limit in enumerate(limits[np.argsort(-prices[limits], kind="stable")].tolist()):
        # Tied limits can share their price in any way; an even split does not depend on order.
        group = ties[limit]
        bottleneck = Bottleneck(limit, float(prices[group].mean() / upper.size[limit]))
        size = upper.size_of[limit]
        if size >= 0 and len(group) > 1:
            sizes = [each for each in upper.size_of[group] if each >= 0]
            bottleneck = replace(
                bottleneck,
                gain=model.gain_from([size]),
                tied_with=tuple(other for other in group if other != limit),
                joint_gain=model.gain_from(sizes) / len(sizes),
            )
        elif size >= 0:
            gain = model.gain_from([size]) if rank < most_one_sided else float(gains[size])
            bottleneck = replace(bottleneck, gain=gain)
        found.append(bottleneck)

    # Prices are compared to nine digits, so that rounding does not decide the order.
    found.sort(key=lambda each: (-float(f"{each.shadow_price:.9g}"), each.limit))
    # An equation is two limits; keep the side that has its price.
    _, first = np.unique(upper.rows[[each.limit for each in found]], return_index=True)
    return [found[k] for k in sorted(first)]


def _ties(limits: Ints, slopes: Floats) -> dict[int, list[int]]:
    """Map each limit to all the limits, itself included, that have the same row of slopes."""
    ties = {}
    for limit, row in zip(limits.tolist(), slopes, strict=True):
        is_same = np.abs(slopes - row).max(1) <= 1e-7 * np.abs(row).max()
        ties[limit] = limits[is_same].tolist()
    return ties
