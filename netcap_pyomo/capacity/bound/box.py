"""Boxes of intervals, and their narrowing by feasibility-based bound tightening.

All interval arithmetic here is rounded outwards, so that no equilibrium is lost to rounding.
"""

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
    """One node of the branch and bound: an interval for each quantity, and what is known of routes.

    It stands for all feasible equilibria whose quantities lie in those intervals. `low` and `high`
    are indexed like the vector of quantities in `Instance`. Below, π is a tree's least cost to a
    node, and t is the cost of an edge.
    """

    instance: Instance
    low: Floats
    high: Floats
    usable: Bools
    """Trees × edges: whether the edge may be on a shortest path to one of the tree's sinks."""
    tight: Bools
    """Trees × edges: whether branching has put the edge on a shortest path: π_head = π_tail + t."""
    dearer: Bools
    """Trees × edges: whether branching has put the edge on none: π_head < π_tail + t."""
    reference_cost: Floats
    """By choice set: the cost c₀ to which its scale z refers, in q = z exp(−θ (c − c₀))."""

    @classmethod
    def around_all(cls, instance: Instance) -> "Box":
        """Return the root box of the branch and bound, with just the models' declared bounds."""
        low, high = instance.ends
        usable = instance.trees.free.usable
        no_edges = np.zeros_like(usable)
        reference_cost = np.zeros(instance.supply.shape[0])
        return cls(instance, low, high, usable, no_edges, no_edges, reference_cost)

    def __getitem__(self, quantity: str) -> tuple[Floats, Floats]:
        """Return views of the lower and upper bounds of one kind of quantity, such as "trips"."""
        place = self.instance.place[quantity]
        return self.low[place], self.high[place]

    def range_of(self, linear: sp.csr_array) -> Floats:
        """Bound linear functions of the quantities over this box, by interval arithmetic.

        `linear` has a row for each function, a column for each quantity, and a last column for the
        constant. The result has a row of lower bounds and a row of upper bounds.
        """
        entries = linear.tocoo()
        ends = np.array([[*self.low, 1.0], [*self.high, 1.0]])
        terms = np.sort(entries.data * ends[:, entries.col], axis=0)
        terms += np.array([[-1], [1]]) * rounding_margin(terms)
        return np.array([totals(entries.row, side, linear.shape[0]) for side in terms])

    @property
    def bound(self) -> float:
        """The upper bound on the total number of trips at any point of this box."""
        return float(self["total"][1][0])

    @property
    def is_empty(self) -> bool:
        """Whether some lower bound exceeds its upper bound, so that the box holds no point."""
        return bool((self.low > self.high).any())

    def within(
        self, where: str | int | slice, low: Floats | float = -np.inf, high: Floats | float = np.inf
    ) -> "Box":
        """Return a copy of the box in which some quantities also lie between `low` and `high`.

        `where` is the name of a kind of quantity, or positions in the vector. A NaN is no bound.
        """
        place = self.instance.place[where] if isinstance(where, str) else where
        box = replace(self, low=self.low.copy(), high=self.high.copy())
        box.low[place] = np.fmax(self.low[place], low)
        box.high[place] = np.fmin(self.high[place], high)
        return box

    def narrowed(self, where: str | slice, low: Floats | float, high: Floats | float) -> "Box":
        """Return a copy of the box in which some quantities also lie between two computed bounds.

        `low` and `high` are first widened by a margin for rounding. `where` is the name of a kind
        of quantity, or a slice of the vector. A NaN is no bound.
        """
        with np.errstate(all="ignore"):
            return self.within(where, low - rounding_margin(low), high + rounding_margin(high))

    def split_on_edge(self, tree: int, edge: int) -> list["Box"]:
        """Branch into two boxes, in which an edge is and is not on a tree's shortest paths.

        `tree` numbers an origin's shortest-path tree. The box with the edge on it comes first.
        """
        chosen = np.zeros_like(self.usable)
        chosen[tree, edge] = True
        return [
            replace(self, tight=self.tight | chosen),
            replace(self, dearer=self.dearer | chosen),
        ]


@np.errstate(all="ignore")
def propagate(box: Box) -> Box:
    """Narrow a box by feasibility-based bound tightening on the linear rules and balances.

    In a row Σ terms ≤ 0, each term is at most the negated sum of the least values of the others.
    """
    rows = box.instance.implied
    row, column, weight = rows.row, rows.col, rows.data
    count = rows.shape[0]
    for _ in range(_SWEEPS):
        low = np.append(box.low, 1.0)
        high = np.append(box.high, 1.0)
        least_term = weight * np.where(weight > 0, low[column], high[column])
        is_unbounded = ~np.isfinite(least_term)
        least_term[is_unbounded] = 0.0
        margin = rounding_margin(totals(row, np.abs(least_term), count))
        slack = margin - totals(row, least_term, count)
        others_are_bounded = totals(row, 1.0 * is_unbounded, count)[row] == is_unbounded
        new_bound = (slack[row] + least_term) / weight
        new_bound += np.sign(weight) * rounding_margin(new_bound)
        is_upper = others_are_bounded & (weight > 0)
        is_lower = others_are_bounded & (weight < 0)
        np.fmin.at(high, column[is_upper], new_bound[is_upper])
        np.fmax.at(low, column[is_lower], new_bound[is_lower])
        box = replace(box, low=low[:-1], high=high[:-1])
    return box
