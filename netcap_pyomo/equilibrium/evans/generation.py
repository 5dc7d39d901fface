"""Column generation for all origins: the pricing kernel, warm-started and run in threads."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats, starts_of
from netcap_pyomo.equilibrium.evans.labelling import Graph
from netcap_pyomo.equilibrium.evans.pricing import price_paths
from netcap_pyomo.equilibrium.kernel import in_threads
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.system import FlowSystem

_WORK_PER_CHUNK = 150_000
"""In origins × edges. With less, handing work to a thread costs more than it saves."""
_MOST_CHUNKS = 32


class PricedPaths(NamedTuple):
    """The paths after one round of column generation, and the gap of the flows before it."""

    paths: PathSet
    """The used paths, and each pair's shortest if that is new."""
    pair_cost: Floats
    """By O-D pair: the cost of its shortest path."""
    excess_cost: float
    """The sum over paths of flow × the cost above the shortest."""
    total_cost: float
    path_residual: float
    """The error of the worst single path. See `path_tolerance`."""

    @property
    def relative_gap(self) -> float:
        """The cost that travellers could save on shortest paths, as a share of all their cost."""
        return self.excess_cost / self.total_cost if self.total_cost else 0.0


class PathGenerator:
    """Column generation: adds each O-D pair's shortest path if it is new, and drops unused paths.

    There is one search for each origin and vehicle class, on up to `threads` threads. Each
    remembers the order in which it last reached the nodes, as a warm start: `_orders[k,
    :_counts[k]]` for search k.
    """

    def __init__(self, system: FlowSystem, threads: int) -> None:
        self._system = system
        commodities, graph = system.commodities, system.commodities.graph
        nodes = len(graph.through)
        out_links = np.argsort(graph.tail, kind="stable")
        self._graph: Graph = (
            starts_of(np.bincount(graph.tail, minlength=nodes)).astype(np.uint32),
            out_links.astype(np.uint32),
            graph.head[out_links].astype(np.uint32),
            graph.tail.astype(np.uint32),
            graph.through.copy(),
        )
        self._target = commodities.sink.astype(np.uint32)
        first_pairs = commodities.tree_start[:-1]
        searches = len(first_pairs)
        self._orders = np.empty((searches, nodes), dtype=np.uint32)
        self._orders[:, 0] = commodities.source[first_pairs]
        self._counts = np.ones(searches, int)

        work = searches * len(out_links)
        self.is_large = work >= _WORK_PER_CHUNK
        """Whether the network is large enough for threads to pay."""
        self._threads = threads if self.is_large else 1
        chunks = min(work // _WORK_PER_CHUNK + 1, _MOST_CHUNKS)
        even_cuts = np.linspace(0, searches, chunks + 1, dtype=int)
        layer_starts = 1 + np.flatnonzero(np.diff(commodities.layer[first_pairs]))
        self._chunks = list(pairwise(np.union1d(even_cuts, layer_starts)))
        """Runs of searches within one layer. They do not depend on the number of threads."""

    def load_kernel(self) -> None:
        """Compile the Numba code for column generation, or load it from disk, by an empty run."""
        cost = np.zeros(self._system.arc_load.shape[1])
        self._price_chunk(0, 0, cost, np.empty(0), no_paths(0), np.empty(0))

    def forget_warm_starts(self) -> None:
        """Make the next shortest-path searches start afresh, independent of earlier ones."""
        self._counts.fill(1)

    def price(self, arc_cost: Floats, demand: Floats, paths: PathSet) -> PricedPaths:
        """Do one round of column generation: drop unused paths, and add new shortest ones.

        Returns the new paths, each O-D pair's least cost, and the gap of `demand` on the old
        `paths`, which are left as they are.
        """
        cost = np.where(self._system.commodities.is_open.ravel(), arc_cost, np.inf)
        pair_cost = np.empty(len(demand))

        def work(chunk: tuple[int, int]) -> tuple[PathSet, float, float, float]:
            return self._price_chunk(*chunk, cost, demand, paths, pair_cost)

        results = in_threads(self._threads, work, self._chunks)
        parts, excess_costs, total_costs, residuals = zip(*results, strict=True)
        return PricedPaths(
            PathSet.chain(parts), pair_cost, sum(excess_costs), sum(total_costs), max(residuals)
        )

    def _price_chunk(
        self, first: int, last: int, cost: Floats, demand: Floats, paths: PathSet, pair_cost: Floats
    ) -> tuple[PathSet, float, float, float]:
        """Drop unused paths and add new shortest ones, for the origins first:last of one class.

        `cost` is by arc. It writes their O-D pairs' least costs into `pair_cost`. Returns their new
        paths and, for the old ones, the flow-weighted cost above the shortest, the total cost, and
        the worst single path's error.
        """
        commodities = self._system.commodities
        layer = int(commodities.layer[commodities.tree_start[first]])
        arrays, excess_cost, total_cost, path_residual = price_paths(
            self._graph,
            cost,
            layer * commodities.edges,
            commodities.tree_start[first : last + 1],
            self._orders[first:last],
            self._counts[first:last],
            self._target,
            demand,
            paths.arrays,
            pair_cost,
            self._system.flow_scale,
        )
        return PathSet(*arrays), excess_cost, total_cost, path_residual


def no_paths(pairs: int) -> PathSet:
    """Return a path set in which none of that many O-D pairs has a path yet."""
    pair_start = np.zeros(pairs + 1, np.int64)
    arc_start = np.zeros(1, np.int64)
    return PathSet(pair_start, arc_start, np.empty(0, np.int32), np.empty(0))
