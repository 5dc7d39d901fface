"""The network loading of one equilibrium, linearised: how choices and costs move the flows.

A *load* is the flow on a link or turn, or a zone's arrivals. `Loading` is the interface through
which sensitivity analysis multiplies by the matrix from destination and mode choices to loads,
whether routes are listed paths or a link-based logit.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, starts_of, totals
from netcap_pyomo.formulation.costs import ChoiceCosts
from netcap_pyomo.formulation.system import LEAST_SUPPLY, FlowSystem

Rows = tuple[Ints, Ints, Floats]
"""A matrix in compressed sparse row form: where each row starts, the columns, and the entries."""


class SortedChoices:
    """The destination and mode choices that load the network, as flat arrays for Numba code.

    `order` lists them by choice set (an origin's alternatives): set s has
    `order[set_start[s]:set_start[s + 1]]`. `demands` and `direct_loads` have a row for each: the
    trips that it adds to each O-D pair, and what it loads off its routes, such as parking.

    The Numba code looks up one *cost row* for each arc, `row_of[arc]`. For most arcs that is the
    position of its one load (a link's or turn's flow). A *composite* arc, which adds to several
    loads or with a weight, has an extra row after the loads. Nothing here depends on the inputs, so
    one object serves a whole run.
    """

    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        demands = sp.csr_array(system.demand.columns * system.size[:, None])
        direct_loads = sp.csr_array(system.direct_load.columns * system.size[:, None])
        loading = np.flatnonzero(np.diff(demands.indptr) + np.diff(direct_loads.indptr))
        set_of = system.set_of[loading]
        self.order = loading[np.argsort(set_of, kind="stable")]
        self.set_start = starts_of(np.bincount(set_of, minlength=len(system.can_supply)))
        self.demands = as_rows(demands[self.order])
        self.direct_loads = as_rows(direct_loads[self.order])

        arc_load = system.arc_load
        first_entry = np.minimum(arc_load.indptr[:-1], arc_load.nnz - 1)
        is_simple = (np.diff(arc_load.indptr) == 1) & (arc_load.data[first_entry] == 1)
        extra_row = arc_load.shape[0] + np.cumsum(~is_simple) - 1
        self.row_of = np.where(is_simple, arc_load.indices[first_entry], extra_row).astype(
            np.uint32
        )
        self._composite = arc_load[:, ~is_simple]
        """Loads × composite arcs."""
        self.row_count = sum(self._composite.shape)

    def to_rows(self, cost: Floats) -> Floats:
        """Return link, zone and turn costs with rows appended, so that each arc has a single row.

        A new row is the cost of an arc that adds to several of those flows, or with a weight. If
        there is no such arc, `cost` itself is returned.
        """
        if not self._composite.shape[1]:
            return cost
        return np.concatenate([cost, self._composite.T @ cost], dtype=cost.dtype)

    def to_loads(self, flows: Floats) -> Floats:
        """Return link, zone and turn flows, from `flows` that have extra rows for some arcs.

        Those arcs add to several flows, or with a weight, and their rows are folded in. This is the
        transpose of `to_rows`. `flows` may be dense or sparse.
        """
        loads, composite_arcs = self._composite.shape
        if not composite_arcs:
            return flows
        return flows[:loads] + self._composite @ flows[loads:]


class SortedResponse(NamedTuple):
    """The derivatives of the destination and mode logit, in the order of `SortedChoices.order`.

    By choice, `inverse_curvature` is the trips lost per unit of cost, and `marginal_share` is the
    share that it takes of one more trip from its origin.
    """

    sets: Ints
    """The choice sets that have any supply."""
    inverse_curvature: Floats
    marginal_share: Floats


class ChoiceResponse:
    """The derivatives of the destination and mode logit by costs and productions, at given shares.

    `supply` is the trips that each choice set, such as an origin, distributes. `shares`, `amount`,
    `inverse_curvature` and `marginal_share` are by choice.
    """

    def __init__(
        self, choices: SortedChoices, costs: ChoiceCosts, supply: Floats, shares: Floats
    ) -> None:
        system, set_of = choices.system, choices.system.set_of
        self.amount = np.maximum(supply, LEAST_SUPPLY * system.flow_scale)[set_of] * shares
        """The trips that make each choice."""
        with np.errstate(all="ignore"):
            inverse_curvature = costs.inverse_curvature(self.amount)
        self.inverse_curvature = np.where(system.is_open, inverse_curvature, 0.0)
        """W: the trips that a choice loses per unit of its cost. For a plain logit it is θ q."""
        self.set_totals = totals(set_of, self.inverse_curvature, len(supply))
        """By choice set: the sum of W."""
        self.marginal_share = self.inverse_curvature / np.maximum(self.set_totals, 1e-300)[set_of]
        """Ω: the share of a further unit of its set's supply that each choice takes."""
        self.sorted = SortedResponse(
            np.flatnonzero(supply > 0),
            self.inverse_curvature[choices.order],
            self.marginal_share[choices.order],
        )


class Loading(Protocol):
    """The linearised network loading of one equilibrium, as the sensitivity analysis needs it.

    It maps trips to *loads* (link, zone and turn flows), and their costs back to O-D costs. The
    methods for demands and costs take matrices with any number of columns.
    """

    choices: SortedChoices
    detours: sp.csc_array
    """Loads × detours: the shifts between equally short paths. With logit routes there are none."""
    route_sensitivity: Floats
    """By load: a rough bound on the flow that logit route choice takes off it per unit of its cost.
    With shortest paths it is 0."""

    def loads_of(self, demand: Any) -> Any:
        """Return the link and turn flows of O-D demands, dense or sparse, at fixed route shares."""

    def pair_costs_of(self, cost: Floats) -> Floats:
        """Return each O-D pair's mean route cost, for each column of link, zone and turn costs."""

    def loads_by_set(self, amount: Floats) -> sp.csc_array:
        """Return the link, zone and turn flows that each origin's trips cause, a column for each.

        `amount` is the trips of each destination or mode choice, and route shares stay fixed. A
        column sums one set of choices that compete for the same trips.
        """

    def load_decrease(self, response: SortedResponse, cost: Floats) -> Floats:
        """Return the first-order fall in link, zone and turn flows when their costs rise.

        Each column of `cost` is one such rise. Destination and mode choices respond, by the logit
        derivatives in `response`, and so do routes if they are a logit.
        """


def as_rows(matrix: sp.csr_array | sp.csc_array) -> Rows:
    """Return a CSR or CSC matrix's (indptr, indices, data), in the types that Numba code takes."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data
