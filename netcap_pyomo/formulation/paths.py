"""Stores the paths of all origin-destination pairs, and each path's share of its pair's trips.

A city has too many paths for a Python object each, so they are kept in flat arrays with offsets, as
in a compressed sparse matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints, random_tags, starts_of, totals
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.records import Route

CHEAPER = 1 - 1e-14
"""A path counts as cheaper than another only below this multiple of its cost, for rounding."""


@dataclass(frozen=True, eq=False)
class PathSet:
    """The paths of every OD pair (by vehicle class, if any), with the share of trips on each path.

    Pair w has the paths `pair_start[w]:pair_start[w + 1]`. Path r takes the arcs
    `arcs[arc_start[r]:arc_start[r + 1]]`, in order of travel, and carries `share[r]` of its pair's
    trips.
    """

    pair_start: Ints
    arc_start: Ints
    arcs: Ints
    share: Floats

    @classmethod
    def chain(cls, parts: Sequence["PathSet"]) -> "PathSet":
        """Concatenate path sets that cover consecutive runs of pairs into one path set."""
        return cls(
            starts_of(np.concatenate([np.diff(part.pair_start) for part in parts])),
            starts_of(np.concatenate([np.diff(part.arc_start) for part in parts])),
            np.concatenate([part.arcs for part in parts]),
            np.concatenate([part.share for part in parts]),
        )

    def __len__(self) -> int:
        """Return the number of paths."""
        return len(self.share)

    @property
    def arrays(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The fields `pair_start`, `arc_start`, `arcs` (unsigned, for speed) and `share`."""
        return self.pair_start, self.arc_start, self.arcs.view(np.uint32), self.share

    @cached_property
    def pair(self) -> Ints:
        """By path: the number of the pair that it serves."""
        return np.repeat(np.arange(len(self.pair_start) - 1), np.diff(self.pair_start))

    @cached_property
    def lengths(self) -> Ints:
        """By path: the number of arcs that it takes."""
        return np.diff(self.arc_start)

    def incidence(self, arcs: int) -> sp.csc_array:
        """Return the arc-path incidence matrix Δ, given the number of arcs in the network."""
        return sp.csc_array((np.ones(len(self.arcs)), self.arcs, self.arc_start), (arcs, len(self)))

    def usage(self, arcs: int) -> sp.csc_array:
        """Return the arcs × pairs matrix of the share of each pair's trips that takes each arc.

        `arcs` is the number of arcs. Where paths share an arc, their entries are not yet summed.
        """
        entries = np.repeat(self.share, self.lengths), self.arcs, self.arc_start[self.pair_start]
        return sp.csc_array(entries, (arcs, len(self.pair_start) - 1), copy=True)

    def on_arcs(self, demand: Floats, arcs: int) -> Floats:
        """Return the flow on each arc when each pair's demand is split by the paths' shares.

        `arcs` is the number of arcs in the network.
        """
        return totals(self.arcs, np.repeat(self.share * demand[self.pair], self.lengths), arcs)

    def sums(self, by_arc: Floats | Ints) -> Floats:
        """Return for each path the sum of a value, such as a cost, over the arcs that it takes."""
        return np.add.reduceat(by_arc[self.arcs], self.arc_start[:-1])

    def least(self, by_path: Floats) -> Ints:
        """Return for each pair the number of its path with the least value. The first wins ties."""
        least = np.minimum.reduceat(by_path, self.pair_start[:-1])
        candidates = np.where(by_path <= least[self.pair], np.arange(len(self)), len(self) - 1)
        return np.minimum.reduceat(candidates, self.pair_start[:-1])

    def with_shares(self, weights: Floats) -> "PathSet":
        """Return the same paths, with each pair's trips split in proportion to these weights."""
        by_pair = np.add.reduceat(weights, self.pair_start[:-1])
        return PathSet(self.pair_start, self.arc_start, self.arcs, weights / by_pair[self.pair])

    def take(self, paths: Ints, pair: Ints | None = None) -> "PathSet":
        """Return a path set of only the paths numbered in `paths`, which must be sorted by OD pair.

        `pair` gives every path's pair, where that differs from `self.pair`. Shares are not
        rescaled.
        """
        pair = self.pair if pair is None else pair
        lengths = self.lengths[paths]
        arc_start = starts_of(lengths)
        entries = np.repeat(self.arc_start[paths] - arc_start[:-1], lengths)
        counts = np.bincount(pair[paths], minlength=len(self.pair_start) - 1)
        arcs = self.arcs[entries + np.arange(arc_start[-1])]
        return PathSet(starts_of(counts), arc_start, arcs, self.share[paths])

    def joined(self, other: "PathSet") -> "PathSet":
        """Return these paths plus all those of another set over the same pairs, at share zero.

        A path that is in both sets appears twice.
        """
        both = PathSet(
            self.pair_start,
            np.concatenate([self.arc_start, other.arc_start[1:] + self.arc_start[-1]]),
            np.concatenate([self.arcs, other.arcs]),
            np.concatenate([self.share, np.zeros(len(other))]),
        )
        pair = np.concatenate([self.pair, other.pair])
        return both.take(np.argsort(pair, kind="stable"), pair)

    def union(self, other: "PathSet") -> "PathSet":
        """Return these paths plus, at share zero, those of another set that are not here yet."""
        both = self.joined(other)
        hashes = both.sums(random_tags(int(both.arcs.max()) + 1))
        _, first = np.unique(np.column_stack([both.pair, hashes]), axis=0, return_index=True)
        return both.take(np.sort(first))

    def alternatives(self, usable: Bools) -> tuple[Ints, Ints]:
        """Match each path marked in `usable` with its OD pair's main path, of the largest share.

        Return the numbers of the usable paths that are not main paths, and the main path of each.
        """
        main = self.least(-self.share)[self.pair]
        others = np.flatnonzero(usable & (main != np.arange(len(self))))
        return others, main[others]

    def detours(self, others: Ints, mains: Ints, arcs: int) -> sp.csc_array:
        """Return the change in arc flows when a trip moves from path `mains[k]` to `others[k]`.

        The matrix has `arcs` rows, one for each arc of the network, and a column for each k.
        """
        both = self.take(np.column_stack([others, mains]).ravel())
        signs = np.repeat(np.tile([1.0, -1.0], len(others)), both.lengths)
        differences = sp.csc_array(
            (signs, both.arcs, both.arc_start[::2].copy()), (arcs, len(others))
        )
        differences.sum_duplicates()
        differences.eliminate_zeros()
        return differences

    def signatures(self, others: Ints, mains: Ints, arcs: int) -> Ints:
        """Hash the difference between paths `others[k]` and `mains[k]`, to find duplicate detours.

        Equal differences get equal hashes, and opposite ones get hashes of opposite sign. `arcs` is
        the number of arcs in the network.
        """
        # The running sum overflows, which does no harm to its differences.
        tags = np.diff(starts_of(random_tags(arcs)[self.arcs])[self.arc_start])
        return tags[others] - tags[mains]

    def routes(self, commodities: Commodities) -> list[Route]:
        """Return every path as a `Route` of zone and link ids, the form that model files take."""
        edges = (self.arcs % commodities.edges).tolist()
        ends = self.arc_start.tolist()
        spans = zip(self.pair.tolist(), ends, ends[1:], strict=False)
        return [commodities.route(pair, edges[first:last]) for pair, first, last in spans]
