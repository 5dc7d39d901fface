"""The link-based loading: a route set as the kernels take it, and its splits at some costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, starts_of, totals
from netcap_pyomo.equilibrium.dial import passes
from netcap_pyomo.equilibrium.kernel import in_threads
from netcap_pyomo.equilibrium.separable.loading import SortedChoices, as_rows
from netcap_pyomo.formulation.route_set import RouteSet
from netcap_pyomo.formulation.system import FlowSystem

_STEPS_PER_CHUNK, _MOST_CHUNKS = 100_000, 16
"""With fewer steps, handing them to a thread costs more than it saves."""
_NEAR = 0.05
"""A preconditioner serves loads that differ from its own by this share."""


class Bushes:
    """Each tree's steps, in bundles with the choice sets that load them. One serves a whole run."""

    def __init__(self, system: FlowSystem, routes: RouteSet, spread: Floats, threads: int) -> None:
        self.system, self.routes, self.spread, self._threads = system, routes, spread, threads
        self.choices = choices = SortedChoices(system)
        self.steps = routes.point_start, routes.step_start, routes.tail, choices.row_of[routes.arc]
        self.rows = sum(choices.further.shape)
        self.rate = np.repeat(1 / spread, np.diff(routes.point_start))
        """By point: μ."""
        start, commodities, sizes = choices.demands
        self.demands = start, routes.end[commodities], sizes

        tree = np.searchsorted(system.commodities.tree_start, commodities, "right") - 1
        owner = np.repeat(system.set_of[choices.order], np.diff(start))
        first = np.full(len(system.can_supply), len(spread) - 1)
        np.minimum.at(first, owner, tree)
        reach = np.arange(len(spread))
        np.maximum.at(reach, first[owner], tree)
        ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(len(spread)))
        self.tree_start, self.bundle_of = np.append(0, ends + 1), np.searchsorted(ends, first)
        count = min(len(routes.tail) // _STEPS_PER_CHUNK + 1, _MOST_CHUNKS, len(ends))
        self.chunks = np.array_split(
            np.arange(len(ends)), count + count % 2 * (1 < count < len(ends))
        )
        """They do not depend on the number of threads, and so no sum does."""

    def in_chunks(self, work: Callable[[Ints], Any]) -> list[Any]:
        """Run the work on each chunk of bundles."""
        return in_threads(self._threads, work, self.chunks)

    def trees(self, bundles: Ints) -> Ints:
        return np.arange(self.tree_start[bundles[0]], self.tree_start[bundles[-1] + 1])

    def splits(self, cost: Floats) -> "Splits":
        """Return the logit's splits at those costs of the loads."""
        splits, logsum = np.empty(len(self.routes.tail)), np.empty(len(self.rate))
        by_row = self.choices.to_rows(cost)
        self.in_chunks(
            lambda own: passes.split(
                self.steps, self.trees(own), self.spread, by_row, splits, logsum
            )
        )
        return Splits(self, splits, logsum[self.routes.end])


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The loads that are close enough to `load` for one preconditioner to serve them all."""

    load: Floats

    def contains(self, load: Floats) -> bool:
        return bool(np.abs(load - self.load).sum() <= _NEAR * np.abs(load).sum())


@dataclass(frozen=True, eq=False)
class Splits:
    """How every commodity spreads over its routes. It stands in for a list of paths."""

    bushes: Bushes
    by_step: Floats
    logsum: Floats
    """By commodity."""
    neighbourhood: Neighbourhood | None = None

    def carried(self, demand: Floats) -> tuple[Floats, Floats]:
        """Return the loads that a demand makes, and the trips that pass each point."""
        bushes = self.bushes
        passing = totals(bushes.routes.end, demand, len(bushes.rate))

        def work(bundles: Ints) -> Floats:
            flow = np.zeros(bushes.rows)
            passes.carry(bushes.steps, bushes.trees(bundles), self.by_step, passing, flow)
            return flow

        return bushes.choices.to_loads(np.sum(bushes.in_chunks(work), axis=0)), passing

    def on_arcs(self, demand: Floats, arcs: int) -> Floats:
        """Return the flow that a demand puts on each arc."""
        routes = self.bushes.routes
        passing = np.repeat(self.carried(demand)[1], np.diff(routes.step_start))
        return totals(routes.arc, self.by_step * passing, arcs)


class LogitLoading:
    """The slopes of the loading, in the forms that `ClosedFormSensitivity` asks for."""

    def __init__(self, splits: Splits, routed: Floats, passing: Floats) -> None:
        """`routed` and `passing` are what `splits.carried` gives for the present demand."""
        self._bushes, self._splits = splits.bushes, splits.by_step
        self._keen, self.choices = passing * splits.bushes.rate, splits.bushes.choices
        self.detours = sp.csc_array((len(routed), 0))
        self.switching = routed / splits.bushes.spread.min()

    def loads_of(self, demand: Any) -> Any:
        bushes, columns = self._bushes, sp.csc_array(demand)
        used = np.flatnonzero(np.diff(columns.indptr))
        start, commodities, trips = as_rows(columns[:, used])
        flows, at_ends = np.zeros((len(used), bushes.rows)), bushes.routes.end[commodities]
        passes.carry_columns(bushes.steps, self._splits, (start, at_ends, trips), flows)
        loads = sp.csc_array(self.choices.to_loads(flows.T))
        loads = loads @ sp.eye_array(columns.shape[1], format="csr")[used]
        return loads if sp.issparse(demand) else loads.toarray()

    def costs_of(self, cost: Floats) -> Floats:
        steps, end = self._bushes.steps, self._bushes.routes.end
        columns = np.ascontiguousarray(self.choices.to_rows(cost).T)
        return np.array([passes.mean_costs(steps, self._splits, own)[end] for own in columns]).T

    def by_set(self, amount: Floats) -> sp.csc_array:
        system = self._bushes.system
        places = np.arange(len(amount)), system.set_of
        made = sp.csc_array((system.size * amount, places), (len(amount), len(system.can_supply)))
        direct = system.direct_load.by_unknowns @ made
        return sp.csc_array(self.loads_of(system.demand.by_unknowns @ made) + direct)

    def feedback(self, sets: Ints, give: Floats, weight: Floats, cost: Floats) -> Floats:
        """Return M · cost. One column is shared among the threads, and several are left whole."""
        bushes, choices, own = self._bushes, self.choices, self._bushes.bundle_of[sets]
        first = starts_of(np.bincount(own, minlength=len(bushes.tree_start) - 1))
        bundles = bushes.tree_start, first, sets[np.argsort(own, kind="stable")]
        choosing = choices.set_start, bushes.demands, choices.direct, give, weight
        is_single = cost.shape[1] == 1
        by_row = choices.to_rows(cost.astype(float) if is_single else cost)
        parts = (self._splits, self._keen), choosing, by_row

        def work(chosen: Ints, single: bool | None = True) -> Floats:
            return passes.feedback(bushes.steps, bundles, chosen, *parts, single)

        if is_single:
            return choices.to_loads(np.sum(bushes.in_chunks(work), axis=0))
        return choices.to_loads(work(np.arange(len(first) - 1), None))
