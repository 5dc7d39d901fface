"""Solves the linear relaxation of a box, and chooses which intervals to tighten or to branch on.

Tightening is optimisation-based: a quantity is minimised or maximised over the relaxation.
"""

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

_REQUIRED_VARIABLES = (*QUANTITIES, "flow")
_TOP_SHARE = 0.4
"""A split on the total of trips gives the upper box this share of the interval."""
_NOTABLE_DETOUR = 0.01
"""A split is on an edge if its flow on detours is this share of the largest looseness."""


class Relaxed(BoundTightener):
    """The linear relaxation of one region, solved for the most trips and ready to tighten bounds.

    A region is a box of the branch and bound, with its bounds on costs and routes. `build` makes
    its Pyomo model. The LP's first columns are the quantities that the box bounds, and then the
    flows.
    """

    @np.errstate(all="ignore")
    def __init__(self, region: Region, build: Callable[[Region], Any], control: Control) -> None:
        model = build(region)
        names = _REQUIRED_VARIABLES
        if not all(isinstance(getattr(model, name, None), pyo.Var) for name in names):
            raise ModelError(
                f"relaxation must return a model with the variables {', '.join(names)}. "
                "Keep them as they are in models/relaxation.py."
            )
        self.region = region
        self._flow_index = tuple(np.array(list(model.flow)).T)
        """The tree and the edge of each flow variable."""
        first_columns = [x for name in names for x in model.component(name).values()]
        total = region.box.instance.place["total"].start
        lp = ScaledLp(model, first_columns, max(float(region.box.low[total]), 1.0), region.rounding)
        super().__init__(lp, total, lambda: control.stop_reason, control.counts)
        control.counts["relaxations"] += 1

    @property
    def box(self) -> Box:
        """The region's box, narrowed by every bound that the relaxation has proven so far."""
        box = self.region.box
        if (self.low > self.high).any():
            return box.within("total", high=-np.inf)
        low = self.lp.values(self.low, -np.inf)
        high = self.lp.values(self.high, np.inf)
        return box.narrowed(slice(None), low[: len(box.low)], high[: len(box.low)])

    @property
    def point(self) -> Floats | None:
        """The vector of quantities at the relaxation's optimum, or None if none was found."""
        if self.optimum is None:
            return None
        return self.lp.values(self.optimum)[: len(self.region.box.low)]

    @property
    def flows(self) -> Floats:
        """The flows at the relaxation's optimum, as trees × edges; zeros if none was found."""
        box = self.region.box
        flows = np.zeros(box.usable.shape)
        if self.optimum is not None:
            values = self.lp.values(self.optimum, 0.0)
            flows[self._flow_index] = values[len(box.low) :][: len(self._flow_index[0])]
        return flows


@np.errstate(all="ignore")
def looseness(region: Region) -> Floats:
    """Estimate, for each quantity, how much the width of its interval weakens the relaxation.

    The measure is the number of trips that the relaxation can misplace because of that width. It is
    positive only for loads and logit scales, and ranks them for tightening and branching.
    """
    data = region.data
    box = region.box
    loose = np.zeros(len(box.low))
    if data.logit is None:
        return loose
    cost_width = region.costs[:, -1] - region.costs[:, 0]
    share_in_doubt = -np.expm1(-data.logit.dispersion.max() * cost_width)
    variable_load = box["loading"][1] - data.system.direct_load.constant
    loose[data.place["loading"]] = share_in_doubt * variable_load
    low, high = box["scale"]
    share_width = totals(data.system.set_of, region.share - region.least_share, len(low))
    loose[data.place["scale"]] = np.where(np.isfinite(high), high - low, 0.0) * share_width
    return np.maximum(loose, 0)


def branch(relaxed: Relaxed, loose: Floats, floor: float) -> list[Box]:
    """Split the box of a solved relaxation into two boxes that together hold all of its points.

    With few usable edges, it splits on whether an edge is on a shortest path, if the relaxation
    sends notable flow on a detour. With many, it splits off the highest totals of trips, if their
    range starts near the pruning level `floor`: a box shrinks faster if it must hold more trips.
    Failing either, it halves the interval with the largest entry in `loose`, which says how much
    each one weakens the relaxation.
    """
    box = relaxed.box
    total = box.instance.place["total"].start
    if relaxed.region.is_small:
        on_detours = _flows_on_detours(relaxed)
        if on_detours.max() > _NOTABLE_DETOUR * loose.max():
            tree, edge = divmod(int(on_detours.argmax()), on_detours.shape[1])
            return box.split_on_edge(tree, edge)
    elif box.low[total] - floor < (1 - _TOP_SHARE) / 2 * (box.bound - floor):
        return _split_interval(box, total, 1 - _TOP_SHARE)
    return _split_interval(box, int(loose.argmax()), 0.5)


def _split_interval(box: Box, quantity: int, share: float) -> list[Box]:
    """Cut one quantity's interval at a share of its width, and return the lower and upper boxes."""
    cut = box.low[quantity] + share * (box.high[quantity] - box.low[quantity])
    return [box.within(quantity, high=cut), box.within(quantity, low=cut)]


@np.errstate(all="ignore")
def _flows_on_detours(relaxed: Relaxed) -> Floats:
    """Return the flows by which a relaxation's optimum breaks Wardrop's principle.

    They are its flows on edges that lie on no shortest path at the true costs of its loads, as
    trees × edges. Edges that have been branched on already count as 0.
    """
    box = relaxed.region.box
    data = relaxed.region.data
    point = relaxed.point
    if point is None or data.cost is None:
        return np.zeros(box.usable.shape)
    costs = np.maximum(data.arc_costs(data.cost(point[data.place["loading"]])), 0)
    return relaxed.flows * (data.trees.is_detour(costs, box.usable) & ~box.tight & ~box.dearer)
