"""Logit network loading by Dial's algorithm, and its derivatives, on each origin's bush.

A bush is the acyclic network that holds all routes from one origin, for one class of vehicle. Its
nodes are called *points* and its edges *steps*, and a step's *split* is its share of the trips that
reach its head. The compiled loops are in `passes`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, starts_of, totals
from netcap_pyomo.equilibrium.dial import passes
from netcap_pyomo.equilibrium.kernel import in_threads
from netcap_pyomo.equilibrium.separable.loading import SortedChoices, SortedResponse, as_rows
from netcap_pyomo.formulation.route_set import RouteSet
from netcap_pyomo.formulation.system import FlowSystem

_STEPS_PER_CHUNK = 100_000
"""With fewer steps, handing them to a thread costs more than it saves."""
_MOST_CHUNKS = 16
_NEIGHBOURHOOD_RADIUS = 0.05
"""A preconditioner serves loads that differ, in sum, by this share from those it was made for."""


class Bushes:
    """The logit route set of every origin, as arrays for Dial's algorithm, divided among threads.

    A *bush* is the acyclic network of routes from one origin for one vehicle class, and
    `inverse_dispersion` is 1 over its route logit's dispersion μ. A *bundle* is a run of bushes
    that carries all trips of some choice sets (an origin's destinations and modes): bundle k has
    the bushes `bush_start[k]:bush_start[k + 1]`, and `bundle_of` is by choice set. A *chunk* is a
    run of bundles that one thread takes. Nothing here depends on the costs, so one object serves a
    whole run.
    """

    def __init__(
        self, system: FlowSystem, routes: RouteSet, inverse_dispersion: Floats, threads: int
    ) -> None:
        self.system = system
        self.routes = routes
        self.inverse_dispersion = inverse_dispersion
        self._threads = threads
        self.choices = SortedChoices(system)
        row_of_step = self.choices.row_of[routes.arc]
        self.steps: passes.Steps = routes.point_start, routes.step_start, routes.tail, row_of_step
        self.dispersion = np.repeat(1 / inverse_dispersion, np.diff(routes.point_start))
        """By point: μ."""
        choice_start, commodities, trips = self.choices.demands
        self.demands = choice_start, routes.end[commodities], trips
        """By sorted choice: the points at which its trips end."""
        self.bush_start, self.bundle_of = self._bundles()

        bundles = len(self.bush_start) - 1
        count = min(len(routes.tail) // _STEPS_PER_CHUNK + 1, _MOST_CHUNKS, bundles)
        if count % 2 and 1 < count < bundles:
            count += 1  # An even number divides well between two threads.
        self.chunks = np.array_split(np.arange(bundles), count)
        """They do not depend on the number of threads, and so no sum does."""

    def _bundles(self) -> tuple[Ints, Ints]:
        """Group consecutive bushes (an origin's routes for one class) into independent bundles.

        Bundles are as small as can be while each choice set, the destinations and modes that
        compete for the same trips, stays within one. Returns where each bundle's bushes start, and
        the bundle of each choice set.
        """
        system, count = self.system, len(self.inverse_dispersion)
        choice_start, commodities, _ = self.choices.demands
        bush = np.searchsorted(system.commodities.tree_start, commodities, "right") - 1
        choice_set = np.repeat(system.set_of[self.choices.order], np.diff(choice_start))
        first_bush = np.full(len(system.can_supply), count - 1)
        np.minimum.at(first_bush, choice_set, bush)
        joined_up_to = np.arange(count)
        np.maximum.at(joined_up_to, first_bush[choice_set], bush)
        last_bushes = np.flatnonzero(np.maximum.accumulate(joined_up_to) == np.arange(count))
        return np.append(0, last_bushes + 1), np.searchsorted(last_bushes, first_bush)

    def in_chunks(self, work: Callable[[Ints], Any]) -> list[Any]:
        """Call `work` on each chunk of the origins, in threads, and return the results in order.

        `work` gets the numbers of the chunk's bundles: groups of origins that are independent.
        """
        return in_threads(self._threads, work, self.chunks)

    def bushes_in(self, bundles: Ints) -> Ints:
        """Return the numbers of the bushes (origins' route networks) in consecutive groups of them.

        `bundles` numbers those groups, in rising order and without gaps.
        """
        return np.arange(self.bush_start[bundles[0]], self.bush_start[bundles[-1] + 1])

    def splits_at(self, cost: Floats) -> "Splits":
        """Return all origins' logit route shares and O-D logsums, by Dial's forward pass.

        `cost` is by link, zone and turn.
        """
        by_step = np.empty(len(self.routes.tail))
        logsum = np.empty(len(self.dispersion))
        cost_by_row = self.choices.to_rows(cost)

        def work(bundles: Ints) -> None:
            bushes = self.bushes_in(bundles)
            passes.forward_pass(
                self.steps, bushes, self.inverse_dispersion, cost_by_row, by_step, logsum
            )

        self.in_chunks(work)
        return Splits(self, by_step, logsum[self.routes.end])


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The flow vectors that are close enough to `centre` for one preconditioner to serve them all.

    The solver uses it as the key to a stored preconditioner, and a warm start hands it on to the
    next equilibrium if that is still inside.
    """

    centre: Floats

    def contains(self, load: Floats) -> bool:
        """Return whether these flows differ from `centre` by only a small share of their total."""
        return bool(np.abs(load - self.centre).sum() <= _NEIGHBOURHOOD_RADIUS * np.abs(load).sum())


@dataclass(frozen=True, eq=False)
class Splits:
    """The logit route choice of all trips, stored as shares at each junction and not by path."""

    bushes: Bushes
    by_step: Floats
    """By step: its share of the trips that reach its head."""
    logsum: Floats
    """By commodity: the expected least cost of its routes."""
    neighbourhood: Neighbourhood | None = None
    """Set for the splits of a finished equilibrium."""

    def load_demand(self, demand: Floats) -> tuple[Floats, Floats]:
        """Load an O-D demand onto the logit routes, by Dial's backward pass.

        Returns the link and turn flows, and the trips that reach each node of each origin's network
        of routes.
        """
        bushes = self.bushes
        through = totals(bushes.routes.end, demand, len(bushes.dispersion))

        def work(bundles: Ints) -> Floats:
            flow = np.zeros(bushes.choices.row_count)
            passes.backward_pass(
                bushes.steps, bushes.bushes_in(bundles), self.by_step, through, flow
            )
            return flow

        flow = np.sum(bushes.in_chunks(work), axis=0)
        return bushes.choices.to_loads(flow), through

    def on_arcs(self, demand: Floats, arcs: int) -> Floats:
        """Return the flow that an O-D demand puts on each of the network's `arcs` arcs."""
        routes = self.bushes.routes
        _, through = self.load_demand(demand)
        through_head = np.repeat(through, np.diff(routes.step_start))
        return totals(routes.arc, self.by_step * through_head, arcs)


class LogitLoading:
    """Dial's logit loading, linearised at given splits, for Newton steps and sensitivities.

    `splits` are the logit route shares at each junction. `routed_load` and `through` are the link
    flows and the trips through each node, from `splits.load_demand` at the present demand. It
    implements `Loading`.
    """

    def __init__(self, splits: Splits, routed_load: Floats, through: Floats) -> None:
        self._bushes = splits.bushes
        self._splits = splits.by_step
        self._switching_rate = through * splits.bushes.dispersion
        self.choices = splits.bushes.choices
        self.detours = sp.csc_array((len(routed_load), 0))
        self.route_sensitivity = routed_load / splits.bushes.inverse_dispersion.min()

    def loads_of(self, demand: Any) -> Any:
        """Return the link and turn flows of each column of O-D demands, at fixed route shares.

        The result is sparse if `demand` is.
        """
        bushes = self._bushes
        columns = sp.csc_array(demand)
        used = np.flatnonzero(np.diff(columns.indptr))
        start, commodities, trips = as_rows(columns[:, used])
        demands = start, bushes.routes.end[commodities], trips
        flows = np.zeros((len(used), self.choices.row_count))
        passes.load_demands(bushes.steps, self._splits, demands, flows)
        loads = sp.csc_array(self.choices.to_loads(flows.T))
        loads = loads @ sp.eye_array(columns.shape[1], format="csr")[used]
        return loads if sp.issparse(demand) else loads.toarray()

    def pair_costs_of(self, cost: Floats) -> Floats:
        """Return each O-D pair's mean route cost, for each column of link, zone and turn costs."""
        steps, end = self._bushes.steps, self._bushes.routes.end
        columns = np.ascontiguousarray(self.choices.to_rows(cost).T)
        return np.array([passes.mean_costs(steps, self._splits, one)[end] for one in columns]).T

    def loads_by_set(self, amount: Floats) -> sp.csc_array:
        """Return the link, zone and turn flows that each origin's trips cause, a column for each.

        `amount` is the trips of each destination or mode choice, and route shares stay fixed. A
        column sums one set of choices that compete for the same trips.
        """
        system = self._bushes.system
        positions = np.arange(len(amount)), system.set_of
        shape = len(amount), len(system.can_supply)
        unknowns = sp.csc_array((system.size * amount, positions), shape)
        direct = system.direct_load.by_unknowns @ unknowns
        return sp.csc_array(self.loads_of(system.demand.by_unknowns @ unknowns) + direct)

    def load_decrease(self, response: SortedResponse, cost: Floats) -> Floats:
        """Return the first-order fall in link, zone and turn flows when their costs rise.

        Each column of `cost` is one such rise. Routes respond, and so do destinations and modes, by
        the logit derivatives in `response`. Only a single column is split among the threads, since
        with several the caller runs blocks of them in threads.
        """
        bushes, choices = self._bushes, self.choices
        bundle_count = len(bushes.bush_start) - 1
        bundle = bushes.bundle_of[response.sets]
        first_set = starts_of(np.bincount(bundle, minlength=bundle_count))
        bundles = bushes.bush_start, first_set, response.sets[np.argsort(bundle, kind="stable")]
        logit = (
            choices.set_start,
            bushes.demands,
            choices.direct_loads,
            response.inverse_curvature,
            response.marginal_share,
        )
        is_one_column = cost.shape[1] == 1
        cost_by_row = choices.to_rows(cost.astype(float) if is_one_column else cost)

        def work(selected: Ints) -> Floats:
            return passes.load_decrease(
                bushes.steps,
                bundles,
                selected,
                self._splits,
                self._switching_rate,
                logit,
                cost_by_row,
                True if is_one_column else None,
            )

        if is_one_column:
            return choices.to_loads(np.sum(bushes.in_chunks(work), axis=0))
        return choices.to_loads(work(np.arange(bundle_count)))
