"""Lowers an upper bound on the capacity by best-first spatial branch and bound.

The box that could hold the most trips is always next. It is relaxed, then tightened for one round,
and split in two if that round did little.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bound.box import Box
from netcap_pyomo.capacity.bound.instance import Instance
from netcap_pyomo.capacity.bound.region import Region, region_of
from netcap_pyomo.capacity.bound.tightening import Relaxed, branch, looseness
from netcap_pyomo.control import Control

_LPS_IN_A_ROUND = 80
_SLOW = 0.03
"""A box is split once a round of tightening takes less than this share off its looseness."""
_RECOVERY = 0.02
"""What each round adds to a bound's expected cut, so that every bound has its turn."""
_FAR_TOO_WIDE = 100
"""A relaxation is built again if its box held this many times the trips that it allows."""


@dataclass(order=True)
class _Node:
    """An open node of the branch and bound, ordered so that the highest upper bound comes first."""

    negated_bound: float
    box: Box = field(compare=False)
    expected_cut: Floats = field(compare=False)
    """The share of an interval that tightening one of its bounds is expected to cut off. Entries 2k
    and 2k + 1 are for the lower and the upper bound of quantity k."""


class Proof:
    """A spatial branch and bound, which proves that no productions carry more than `bound` trips.

    The bound is valid at all times, and each `step` may lower it. Only points with more than
    `floor` trips are looked for. Any floor is sound, because the bound is never reported below it;
    it is most useful just above the best answer known. `build` makes the LP of a region.
    """

    def __init__(
        self, instance: Instance, build: Callable[[Region], Any], control: Control, threads: int = 1
    ) -> None:
        self._build = build
        self._control = control
        self._threads = threads
        self.instance = instance
        self.floor = 0.0
        root = Box.around_all(instance)
        self._open = [_Node(-root.bound, root, np.ones(2 * len(root.low)))]
        """A heap, whose first node is the one being worked on."""
        self.productions: Floats | None = None
        """The productions at the optimum of the last relaxation."""
        self.is_final = False
        """Whether the first box has nothing left to narrow or split, so the bound cannot fall."""
        self._relaxed: Relaxed | None = None

    @property
    def bound(self) -> float:
        """The proven upper bound on the total number of trips."""
        # The heap's first box may have shrunk below its two children there since it was ranked.
        return max([self.floor, *(node.box.bound for node in self._open[:3])])

    @property
    def boxes(self) -> int:
        """The number of open boxes that may still hold more trips than the floor."""
        return sum(node.box.bound > self.floor for node in self._open)

    def raise_floor(self, trips: float) -> None:
        """Raise the level below which boxes are pruned to `trips`, but not above the present bound.

        It never falls.
        """
        self.floor = max(self.floor, min(trips, self.bound))

    def admits(self, box: Box) -> bool:
        """Tell whether a box may hold a feasible equilibrium, as far as its relaxation can show."""
        region = region_of(box)
        return region is not None and not Relaxed(region, self._build, self._control).box.is_empty

    def relax(self) -> None:
        """Get a first upper bound from the root's LP, rebuilt while the box shrinks a lot.

        If the instance has no costs, branching cannot improve on that bound, and `is_final` is set.
        """
        while self._open:
            self._relax_first()
            if not self._relaxed or _FAR_TOO_WIDE * self.bound > self._relaxed.region.box.bound:
                break
        self.is_final = self.instance.cost is None

    def step(self) -> None:
        """Do one step on the box with the highest bound: solve its relaxation, or tighten it."""
        relaxed = self._relaxed
        self._relaxed = None
        if relaxed:
            self._tighten_first(relaxed)
        else:
            self._relax_first()

    def _relax_first(self) -> None:
        """Solve the relaxation of the box with the highest bound, and drop the box if empty.

        Otherwise the box is narrowed, and the relaxation and its optimal productions are kept for
        the next step.
        """
        node = self._open[0]
        region = region_of(node.box.within("total", self.floor))
        relaxed = Relaxed(region, self._build, self._control) if region else None
        if relaxed is None or relaxed.box.is_empty:
            self._relaxed = None
            self._replace_first([], node.expected_cut)
            return
        node.box = relaxed.box
        self._relaxed = relaxed
        point = relaxed.point
        self.productions = None if point is None else point[self.instance.place["production"]]

    def _tighten_first(self, relaxed: Relaxed) -> None:
        """Run one round of bound tightening on the box with the highest bound, and put it back.

        `relaxed` is its solved relaxation. The bounds that are expected to help most are tried
        first. If the round narrows them little, the box is split in two.
        """
        node = self._open[0]
        loose = looseness(relaxed.region)
        weight = np.repeat(loose, 2)
        priority = weight * node.expected_cut
        order = np.argsort(-priority, kind="stable")[: np.count_nonzero(priority)]
        tried = relaxed.tighten(order, _LPS_IN_A_ROUND, self._threads)
        box = relaxed.box
        cut = _shares_cut_off(relaxed.region.box, box)[tried]
        expected_cut = node.expected_cut + _RECOVERY
        expected_cut[tried] = cut + _RECOVERY
        is_slow = weight[tried] @ cut <= _SLOW * weight[tried].sum()
        self.is_final = not loose.any() and box.bound >= self.bound
        if is_slow and loose.any() and not box.is_empty and not self._control.stop_reason:
            self._replace_first(branch(relaxed, loose, self.floor), expected_cut)
        else:
            self._replace_first([box], expected_cut)

    def _replace_first(self, boxes: list[Box], expected_cut: Floats) -> None:
        """Replace the open box with the highest bound by the boxes that are left of it.

        Empty ones are dropped. The others inherit `expected_cut`, the share that tightening each
        bound is expected to remove. This is the only place where a box leaves the heap, so an
        interruption cannot lose one.
        """
        heapq.heappop(self._open)
        for box in boxes:
            if not box.is_empty:
                heapq.heappush(self._open, _Node(-box.bound, box, expected_cut))


def _shares_cut_off(before: Box, after: Box) -> Floats:
    """Return how far each bound moved between two boxes, as a share of its interval's old width.

    Entries 2k and 2k + 1 are for the lower and the upper bound of quantity k.
    """
    with np.errstate(all="ignore"):
        cut = np.column_stack([after.low - before.low, before.high - after.high])
        return np.nan_to_num(cut / (before.high - before.low)[:, None], posinf=0, neginf=0).ravel()
