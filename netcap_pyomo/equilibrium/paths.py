"""The paths of all O-D pairs, with each one's share of its pair's trips, in four flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.case import Case
from netcap_pyomo.formulation import Route


def starts_of(counts: Ints) -> Ints:
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


@dataclass(frozen=True, eq=False)
class PathSet:
    """Pair w has paths `pair_start[w]:pair_start[w + 1]`, and likewise path r has links."""

    pair_start: Ints
    link_start: Ints
    links: Ints
    share: Floats

    @classmethod
    def chain(cls, parts: Sequence["PathSet"]) -> "PathSet":
        """The path sets of consecutive runs of pairs, as one."""
        return cls(
            starts_of(np.concatenate([np.diff(part.pair_start) for part in parts])),
            starts_of(np.concatenate([np.diff(part.link_start) for part in parts])),
            np.concatenate([part.links for part in parts]),
            np.concatenate([part.share for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.share)

    @property
    def arrays(self) -> tuple[Ints, Ints, Ints, Floats]:
        """For the kernels, which index faster by unsigned numbers."""
        return self.pair_start, self.link_start, self.links.view(np.uint32), self.share

    @cached_property
    def pair(self) -> Ints:
        """By path."""
        return np.repeat(np.arange(len(self.pair_start) - 1), np.diff(self.pair_start))

    def incidence(self, links: int) -> sp.csc_array:
        """Δ, links × paths."""
        entries = np.ones(len(self.links)), self.links, self.link_start
        return sp.csc_array(entries, shape=(links, len(self)))

    def usage(self, pairs: Ints, links: int) -> sp.csc_array:
        """Links × those pairs: the share of each pair's trips that takes each link."""
        split = sp.csc_array((self.share, np.arange(len(self)), self.pair_start))
        return sp.csc_array(self.incidence(links) @ split[:, pairs])

    def sums(self, by_link: Floats) -> Floats:
        return np.add.reduceat(by_link[self.links], self.link_start[:-1])

    def least(self, by_path: Floats) -> Ints:
        """By pair: its path with the least value."""
        least = np.minimum.reduceat(by_path, self.pair_start[:-1])
        candidates = np.where(by_path <= least[self.pair], np.arange(len(self)), len(self) - 1)
        return np.minimum.reduceat(candidates, self.pair_start[:-1])

    def with_shares(self, weights: Floats) -> "PathSet":
        totals = np.add.reduceat(weights, self.pair_start[:-1])
        return PathSet(self.pair_start, self.link_start, self.links, weights / totals[self.pair])

    def take(self, paths: Ints, pair: Ints | None = None) -> "PathSet":
        """Those paths, which must be in the order of their pairs."""
        pair = self.pair if pair is None else pair
        lengths = np.diff(self.link_start)[paths]
        link_start = starts_of(lengths)
        entries = np.repeat(self.link_start[paths] - link_start[:-1], lengths)
        counts = np.bincount(pair[paths], minlength=len(self.pair_start) - 1)
        links = self.links[entries + np.arange(link_start[-1])]
        return PathSet(starts_of(counts), link_start, links, self.share[paths])

    def joined(self, other: "PathSet") -> "PathSet":
        """With the paths of another set over the same pairs, at share zero."""
        both = PathSet(
            self.pair_start,
            np.concatenate([self.link_start, other.link_start[1:] + self.link_start[-1]]),
            np.concatenate([self.links, other.links]),
            np.concatenate([self.share, np.zeros(len(other))]),
        )
        pair = np.concatenate([self.pair, other.pair])
        return both.take(np.argsort(pair, kind="stable"), pair)

    def detours(self, usable: Bools, links: int) -> tuple[Ints, Ints, sp.csc_array]:
        """Usable paths other than their pair's main one, those main ones, and the differences."""
        main = self.least(-self.share)[self.pair]
        others = np.flatnonzero(usable & (main != np.arange(len(self))))
        differences = self.take(others).incidence(links) - self.take(main[others]).incidence(links)
        return others, main[others], sp.csc_array(differences)

    def routes(self, case: Case) -> list[Route]:
        zones, links, demand = case.zones.ids, case.network.links, case.demand
        labelled = [links[a] for a in self.links.tolist()]
        ends = self.link_start.tolist()
        return [
            Route(zones[demand.origin[w]], zones[demand.destination[w]], tuple(labelled[a:b]))
            for w, a, b in zip(self.pair.tolist(), ends, ends[1:], strict=False)
        ]
