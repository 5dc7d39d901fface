"""The directed graph that paths follow, in which a junction with turns is split."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.case.data import Network, VehicleClass


@dataclass(frozen=True, eq=False, repr=False)
class RoadGraph:
    """Edges between vertices. The first vertices are the nodes, and the first edges are the links.

    The other edges lead from one link to the next at a junction with turns, or between a link and
    a zone there. So a turn is an edge like any other, and no solver needs to know of it.
    """

    tail: Ints
    head: Ints
    through: Bools
    """By vertex: whether a path may pass through it."""
    links: int
    touches: Ints
    """Edges × 2: the positions of the one or two links that an edge is, or joins. -1 is none."""
    turn: Ints
    """By edge: its position among the network's turns, or -1."""

    def on_edges(self, by_link: Floats, by_turn: Floats) -> Floats:
        """Return each edge's value. An edge that is neither a link nor a turn has 0."""
        return np.r_[by_link, np.r_[by_turn, 0.0][self.turn[self.links :]]]

    def open_to(self, vehicles: VehicleClass | None) -> Bools:
        """By edge: whether that class may use it. Traffic without classes may use them all."""
        if vehicles is None:
            return np.ones(len(self.tail), dtype=bool)
        on_links = np.r_[vehicles.is_open, True][self.touches].all(1)
        return on_links & np.r_[vehicles.may_turn, True][self.turn]

    @cached_property
    def exits(self) -> Ints:
        """By vertex: the row of `matrix` that it is left from.

        A vertex that is closed to through traffic is left from a further row, which no edge enters.
        """
        barred = ~self.through
        return np.where(barred, len(barred) + np.cumsum(barred) - 1, np.arange(len(barred)))

    def matrix(self, cost: Floats) -> tuple[csr_array, Ints]:
        """Return the costs for SciPy, and each entry's edge, which is the cheapest parallel."""
        key_of, order, keys, first, pattern = self._bundles
        edges = order if len(keys) == len(order) else np.lexsort((cost, key_of))[first]
        return csr_array((cost[edges], pattern.indices, pattern.indptr), pattern.shape), edges

    def entries(self, rows: Ints, columns: Ints) -> Ints:
        """Return the positions of some entries of `matrix` in its data."""
        *_, keys, _, pattern = self._bundles
        return np.searchsorted(keys, rows.astype(np.int64) * pattern.shape[0] + columns)

    @cached_property
    def _bundles(self) -> tuple[Ints, Ints, Ints, Ints, csr_array]:
        size = len(self.through) + int((~self.through).sum())
        key_of = self.exits[self.tail] * size + self.head
        order = np.argsort(key_of, kind="stable")
        keys, first = np.unique(key_of[order], return_index=True)
        ends = np.array(np.divmod(keys, size), dtype=np.int32)
        return key_of, order, keys, first, csr_array((np.ones(len(keys)), tuple(ends)), (size,) * 2)


def road_graph(network: Network, zone_nodes: Ints) -> RoadGraph:
    """Split the nodes that have a turn, and leave out the turns that are banned to all.

    At such a node every link gets an end of its own, and an edge joins two ends if that move is
    allowed. The node's own vertex then serves only the trips that start or end there.
    A node closed to through traffic needs no such split, as nothing can turn there.
    """
    turns, count = network.turns, len(network.nodes)
    is_split = np.isin(np.arange(count), network.head[turns.from_link]) & network.through
    arriving, leaving = (np.flatnonzero(is_split[ends]) for ends in (network.head, network.tail))
    tail, head = network.tail.copy(), network.head.copy()
    head[arriving] = count + np.arange(len(arriving))
    tail[leaving] = count + len(arriving) + np.arange(len(leaving))

    allowed = moves(network, is_split)
    before, after, turn = (part[~np.r_[turns.banned, False][allowed[2]]] for part in allowed)
    starts = leaving[np.isin(network.tail[leaving], zone_nodes)]
    ends = arriving[np.isin(network.head[arriving], zone_nodes)]
    no_link, no_zone = np.full(len(tail), -1), np.full(len(starts) + len(ends), -1)
    first, second = np.r_[: len(tail), before, starts, ends], np.r_[no_link, after, no_zone]
    return RoadGraph(
        tail=np.r_[tail, head[before], network.tail[starts], head[ends]].astype(np.int32),
        head=np.r_[head, tail[after], tail[starts], network.head[ends]].astype(np.int32),
        through=np.r_[network.through & ~is_split, np.ones(len(arriving) + len(leaving), bool)],
        links=len(tail),
        touches=np.column_stack([first, second]),
        turn=np.r_[no_link, turn, no_zone],
    )


def moves(network: Network, at: Bools) -> tuple[Ints, Ints, Ints]:
    """Every move through the marked nodes: the link before, the link after, and its turn or -1."""
    arriving = np.flatnonzero(at[network.head])
    by_tail = np.argsort(network.tail, kind="stable")
    first, last = (
        np.searchsorted(network.tail[by_tail], network.head[arriving], side)
        for side in ("left", "right")
    )
    counts = last - first
    before = np.repeat(arriving, counts)
    after = by_tail[np.repeat(last - counts.cumsum(), counts) + np.arange(len(before))]
    turns, width = network.turns, np.int64(len(network.tail))
    listed = np.flatnonzero(at[network.head[turns.from_link]])
    keys = turns.from_link[listed].astype(np.int64) * width + turns.to_link[listed]
    turn = np.full(len(before), -1)
    turn[np.searchsorted(before * width + after, keys)] = listed
    return before, after, turn
