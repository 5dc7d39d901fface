"""A box: an interval for each quantity, and what the linear rules and balances make of them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, totals
from netcap_pyomo.capacity.bound.instance import Instance
from netcap_pyomo.nlp.verified import rounding_margin

_SWEEPS = 6
"""Enough for a limit to pass from a load to trips, to productions, to the total and back."""


@dataclass(frozen=True, eq=False)
class Box:
    """It stands for the equilibria within the limits whose quantities lie in its intervals."""

    instance: Instance
    low: Floats
    high: Floats
    usable: Bools
    """Trees × edges: whether it may be on a shortest path to a sink."""
    tight: Bools
    """Trees × edges: those taken to have π_head = π_tail + t, where the box was split on it."""
    dearer: Bools
    """The same for π_head < π_tail + t."""
    level: Floats
    """By choice set: the cost from which its scale z measures those of its choices."""

    @classmethod
    def around_all(cls, instance: Instance) -> "Box":
        (low, high), usable = instance.ends, instance.trees.free.usable
        none, level = np.zeros_like(usable), np.zeros(instance.supply.shape[0])
        return cls(instance, low, high, usable, none, none, level)

    def __getitem__(self, quantity: str) -> tuple[Floats, Floats]:
        place = self.instance.place[quantity]
        return self.low[place], self.high[place]

    def range_of(self, linear: sp.csr_array) -> Floats:
        """Return the low and the high ends of linear functions of the quantities and 1."""
        entries, ends = linear.tocoo(), np.array([[*self.low, 1.0], [*self.high, 1.0]])
        terms = np.sort(entries.data * ends[:, entries.col], axis=0)
        terms += np.array([[-1], [1]]) * rounding_margin(terms)
        return np.array([totals(entries.row, side, linear.shape[0]) for side in terms])

    @property
    def bound(self) -> float:
        """The most trips in it."""
        return float(self["total"][1][0])

    @property
    def is_empty(self) -> bool:
        return bool((self.low > self.high).any())

    def within(
        self, where: str | int | slice, low: Floats | float = -np.inf, high: Floats | float = np.inf
    ) -> "Box":
        """Return the part in which a quantity, by name or position, also keeps those bounds."""
        place = self.instance.place[where] if isinstance(where, str) else where
        box = replace(self, low=self.low.copy(), high=self.high.copy())
        box.low[place] = np.fmax(self.low[place], low)
        box.high[place] = np.fmin(self.high[place], high)
        return box

    def either_way(self, tree: int, edge: int) -> list["Box"]:
        """Return the part in which that edge is on a shortest path of that tree, and the rest."""
        one = np.zeros_like(self.usable)
        one[tree, edge] = True
        return [replace(self, tight=self.tight | one), replace(self, dearer=self.dearer | one)]

    def narrowed(self, where: str | slice, low: Floats | float, high: Floats | float) -> "Box":
        """Do as `within` does, for bounds that were computed, and so may be off by rounding."""
        with np.errstate(all="ignore"):
            return self.within(where, low - rounding_margin(low), high + rounding_margin(high))


@np.errstate(all="ignore")
def propagate(box: Box) -> Box:
    """Narrow a box: each term of a row can take only the room that the others leave at least."""
    rows = box.instance.implied
    row, column, weight, count = rows.row, rows.col, rows.data, rows.shape[0]
    for _ in range(_SWEEPS):
        low, high = np.append(box.low, 1.0), np.append(box.high, 1.0)
        least = weight * np.where(weight > 0, low[column], high[column])
        endless = ~np.isfinite(least)
        least[endless] = 0.0
        spare = rounding_margin(totals(row, np.abs(least), count)) - totals(row, least, count)
        known = totals(row, 1.0 * endless, count)[row] == endless
        reach = (spare[row] + least) / weight
        reach += np.sign(weight) * rounding_margin(reach)
        np.fmin.at(high, column[known & (weight > 0)], reach[known & (weight > 0)])
        np.fmax.at(low, column[known & (weight < 0)], reach[known & (weight < 0)])
        box = replace(box, low=low[:-1], high=high[:-1])
    return box
