"""The network loading of one equilibrium, linearised: how choices and costs move the loads.

B is the matrix from choices to loads at fixed route shares. `Loading` is the interface through
which the sensitivities multiply by it, whether routes are listed paths or a link-based logit.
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
    """The choices that load the network, sorted by choice set into flat arrays for the kernels.

    `order` lists those choices, and set s has `order[set_start[s]:set_start[s + 1]]`. `demands` and
    `direct_loads` have a row for each of them: the trips that it adds to each commodity, and what
    it loads other than by its routes.

    A kernel looks up one *cost row* for each arc, `row_of[arc]`. For most arcs that is the arc's
    one load. A *composite* arc, which adds to several loads or with a weight, has an extra row
    after the loads. Nothing here depends on the inputs, so one object serves a whole run.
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
        """Extend costs by load with those of the composite arcs, to give the kernels' cost rows."""
        if not self._composite.shape[1]:
            return cost
        return np.concatenate([cost, self._composite.T @ cost], dtype=cost.dtype)

    def to_loads(self, flows: Floats) -> Floats:
        """Convert flows by the kernels' cost rows, dense or sparse, into flows by load."""
        loads, composite_arcs = self._composite.shape
        if not composite_arcs:
            return flows
        return flows[:loads] + self._composite @ flows[loads:]


class SortedResponse(NamedTuple):
    """The derivatives of the logit as the kernels take them, by choice in `SortedChoices.order`."""

    sets: Ints
    """The choice sets that have any supply."""
    inverse_curvature: Floats
    marginal_share: Floats


class ChoiceResponse:
    """The derivatives of the logit choices by their costs and supplies, at given shares.

    `amount`, `inverse_curvature` and `marginal_share` are by choice. `supply` is by choice set.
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

    The methods take matrices with any number of columns.
    """

    choices: SortedChoices
    detours: sp.csc_array
    """Loads × detours: the shifts between equally short paths. With logit routes there are none."""
    route_sensitivity: Floats
    """By load: a rough bound on the flow that logit route choice takes off it per unit of its cost.
    With shortest paths it is 0."""

    def loads_of(self, demand: Any) -> Any:
        """Return the loads that O-D demands, dense or sparse, cause at the present route shares."""

    def pair_costs_of(self, cost: Floats) -> Floats:
        """Return each O-D pair's mean route cost, given costs by load, at the present shares."""

    def loads_by_set(self, amount: Floats) -> sp.csc_array:
        """Return loads × choice sets: what each set loads if its choices take these trips."""

    def load_decrease(self, response: SortedResponse, cost: Floats) -> Floats:
        """Return M · cost: the first-order fall in the loads when their costs rise by `cost`.

        It counts the trips that change their logit choices, and their routes if those are a logit.
        """


def as_rows(matrix: sp.csr_array | sp.csc_array) -> Rows:
    """Return a compressed sparse matrix's three arrays, in the integer types of the kernels."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data
