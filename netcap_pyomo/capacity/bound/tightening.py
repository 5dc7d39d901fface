"""A box's relaxation as an LP, which intervals are worth narrowing by it, and where to split."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats, totals
from netcap_pyomo.capacity.bound.box import Box
from netcap_pyomo.capacity.bound.instance import QUANTITIES
from netcap_pyomo.capacity.bound.region import Region
from netcap_pyomo.control import Control
from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.verified import BoundTightener, ScaledLp

_NAMED = (*QUANTITIES, "flow")
_TOP = 0.4
"""The share of the totals that is split off."""
_NOTABLE = 0.01
"""A detour is worth a split if its flow is this share of the loosest interval's trips."""


class Relaxed(BoundTightener):
    """One region's relaxation, solved for the most trips. `box` is what is left of the region."""

    @np.errstate(all="ignore")
    def __init__(self, region: Region, build: Callable[[Region], Any], control: Control) -> None:
        model, box = build(region), region.box
        if not all(isinstance(getattr(model, name, None), pyo.Var) for name in _NAMED):
            raise ModelError(
                f"relaxation must return a model with the variables {', '.join(_NAMED)}. "
                "Keep them as they are in models/relaxation.py."
            )
        self.region, self._flows = region, tuple(np.array(list(model.flow)).T)
        first = [x for name in _NAMED for x in model.component(name).values()]
        total = box.instance.place["total"].start
        lp = ScaledLp(model, first, max(float(box.low[total]), 1.0), region.rounding)
        super().__init__(lp, total, lambda: control.stop_reason, control.counts)
        control.counts["relaxations"] += 1

    @property
    def box(self) -> Box:
        box = self.region.box
        if (self.low > self.high).any():
            return box.within("total", high=-np.inf)
        low, high = self.lp.values(self.low, -np.inf), self.lp.values(self.high, np.inf)
        return box.narrowed(slice(None), low[: len(box.low)], high[: len(box.low)])

    @property
    def point(self) -> Floats | None:
        """The quantities at the relaxation's optimum, if the solver found it."""
        if self.optimum is None:
            return None
        return self.lp.values(self.optimum)[: len(self.region.box.low)]

    @property
    def flows(self) -> Floats:
        """The flows of trees × edges at that optimum, or zeros without one."""
        flows, box = np.zeros(self.region.box.usable.shape), self.region.box
        if self.optimum is not None:
            values = self.lp.values(self.optimum, 0.0)
            flows[self._flows] = values[len(box.low) :][: len(self._flows[0])]
        return flows


@np.errstate(all="ignore")
def looseness(region: Region) -> Floats:
    """By quantity: roughly how many trips the width of its interval leaves free to go astray."""
    data, box = region.data, region.box
    loose = np.zeros(len(box.low))
    if data.logit is None:
        return loose
    sway = -np.expm1(-data.logit.dispersion.max() * (region.costs[:, -1] - region.costs[:, 0]))
    loose[data.place["loading"]] = sway * (box["loading"][1] - data.system.direct_load.constant)
    low, high = box["scale"]
    spread = totals(data.system.set_of, region.share - region.least_share, len(low))
    loose[data.place["scale"]] = np.where(np.isfinite(high), high - low, 0.0) * spread
    return np.maximum(loose, 0)


def halves(relaxed: Relaxed, loose: Floats, floor: float) -> list[Box]:
    """Return two boxes that together hold every point of the relaxed one.

    In a small region routes come first: once they are settled, what is left is smooth. A large
    one is seldom finished, and shrinks faster if it must hold more trips, so there the highest
    totals are split off first. Otherwise the loosest interval is halved.
    """
    box = relaxed.box
    k, share = int(loose.argmax()), 0.5
    total = box.instance.place["total"].start
    if relaxed.region.is_small:
        astray = _astray(relaxed)
        if astray.max() > _NOTABLE * loose[k]:
            return box.either_way(*divmod(int(astray.argmax()), astray.shape[1]))
    elif box.low[total] - floor < (1 - _TOP) / 2 * (box.bound - floor):
        k, share = total, 1 - _TOP
    cut = box.low[k] + share * (box.high[k] - box.low[k])
    return [box.within(k, high=cut), box.within(k, low=cut)]


@np.errstate(all="ignore")
def _astray(relaxed: Relaxed) -> Floats:
    """Trees × edges: the relaxation's flows on what are detours at its own loads."""
    box, point, data = relaxed.region.box, relaxed.point, relaxed.region.data
    if point is None or data.cost is None:
        return np.zeros(box.usable.shape)
    costs = np.maximum(data.arc_costs(data.cost(point[data.place["loading"]])), 0)
    return relaxed.flows * (data.trees.is_detour(costs, box.usable) & ~box.tight & ~box.dearer)
