"""The flow system: who travels, and what their trips load, as read from the model's balances.

The solvers, their sensitivities, the MPEC and the bound know the travellers through this alone.
With unknowns y, inputs p and flows h on the arcs of the road graph, the balances say:

    supply = S [y, p, 1]            each choice set splits its supply among its choices
    demand = D [y, p, 1]            each commodity splits its demand among its paths
    load   = B [y, p, 1] + W h

So car occupancy, park-and-ride, cruising for parking and a bus route are only other entries of S,
D, B and W. One more unit of anything costs its own term of the objective, plus its column of these
maps times the costs of the loads and of the commodities.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.nlp.layout import Layout

PAIR_COST = "response.pair_cost"
"""It stands for a pair's least cost among the responses, as no variable's name could."""
LEAST_SUPPLY = 1e-20
"""In units of the flow scale, it stands for no trips, where shares have a value but not ln q."""
_LEAST_ELASTIC = 1e-10
"""It does so in a supply that an extra can take from, as that must be solved for more finely."""


@dataclass(frozen=True, eq=False)
class LinearMap:
    """Some quantities as linear functions of the unknowns and the inputs."""

    by_unknowns: sp.csr_array
    by_inputs: sp.csr_array
    constant: Floats

    def given(self, inputs: Inputs) -> Floats:
        """Return the part that no unknown changes."""
        return self.by_inputs @ inputs.vector + self.constant

    def at(self, inputs: Inputs, unknowns: Floats) -> Floats:
        return self.by_unknowns @ unknowns + self.given(inputs)

    @cached_property
    def columns(self) -> sp.csr_array:
        """Unknowns × quantities, which turns the quantities' costs into those of the unknowns."""
        return self.by_unknowns.T.tocsr()


@dataclass(frozen=True, eq=False)
class FlowSystem:
    """The unknowns are the choices, which start with the pairs' trips, and then the extras.

    A choice takes a share of one choice set's supply by a logit. An extra is any other free
    variable that a model file adds. A choice set is one row of `production_balance`.
    """

    inputs: Inputs
    """Every fixed variable, at the value that the model gives it."""
    loads: Layout
    """They start with the links' flows, and then the zones' arrivals."""
    unknowns: Layout
    commodities: Commodities
    supply: LinearMap
    demand: LinearMap
    """It counts what a commodity adds to a link's flow, so a least cost is in units of time."""
    direct_load: LinearMap
    arc_load: sp.csc_array
    """W, as loads × arcs."""
    set_of: Ints
    """By choice: its choice set."""
    size: Floats
    """By choice: how many of it one unit of supply makes."""
    is_open: Bools
    """By choice: whether the model lets anyone make it."""
    path_size: Floats
    """By commodity: the demand that one unit of the model's `path_flow` carries."""
    path_terms: sp.csc_array
    """How the balances hold a path, as they are written: a column for its commodity, and then
    columns for the arcs, which count `path_size` times."""
    fixed_trips: Floats
    """By commodity: the trips that a capacity counts at a multiplier of 1."""
    flow_scale: float
    """A typical number of trips, so that no tolerance depends on the unit of flow."""
    nonstandard_balances: tuple[str, ...]
    """The names of some balances that say more than: every trip is one car, from its origin to a
    space at its destination, beside constant loads and alternatives that load nothing."""
    closed_loads: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The positions of the links, car parks and turns that a size of 0 has closed."""

    @cached_property
    def responses(self) -> Layout:
        """The entries of `Equilibrium.response`, which are the rows of a Jacobian."""
        return Layout([*self.loads.runs, *self.unknowns.runs, (PAIR_COST, self.commodities.ids)])

    @cached_property
    def arc_cost(self) -> sp.csr_array:
        """Arcs × loads, which turns the costs of the loads into those of the arcs."""
        return self.arc_load.T

    @cached_property
    def can_supply(self) -> Bools:
        """By choice set: whether it has an open choice."""
        return np.bincount(self.set_of, self.is_open, len(self.supply.constant)) > 0

    @property
    def can_produce(self) -> Bools:
        """By origin: whether every choice set that its production supplies has an open choice."""
        stranded = abs(self.supply.by_inputs).T @ (1.0 * ~self.can_supply)
        return stranded[self.inputs.layout.span("production")] == 0

    @cached_property
    def is_elastic(self) -> Bools:
        """By choice set: whether an extra changes its supply."""
        return np.diff(self.supply.by_unknowns.indptr) > 0

    @cached_property
    def _least_productions(self) -> Floats:
        feeds = (abs(self.supply.by_inputs).T @ self.is_elastic)[
            self.inputs.layout.span("production")
        ]
        return self.flow_scale * np.where(feeds > 0, _LEAST_ELASTIC, LEAST_SUPPLY)

    def with_stand_ins(self, inputs: Inputs) -> Inputs:
        """Return inputs at which a term such as q ln(q / o) has a value."""
        least = self._least_productions
        production = np.maximum(inputs["production"], least)
        return inputs.with_least_sizes().with_values(production=production)

    def travel_cost(self, pair_cost: Floats, cost: Floats) -> Floats:
        """By unknown: what one more of it adds through the demands and the loads."""
        return self.demand.columns @ pair_cost + self.direct_load.columns @ cost

    def require_multiplier(self, purpose: str) -> None:
        """Refuse a model in which the multiplier does not scale all fixed trips."""
        scaled = self.demand.by_inputs[:, self.inputs.layout.span("multiplier")].toarray()[:, 0]
        for pair in np.flatnonzero((self.fixed_trips > 0) & (scaled == 0)).tolist():
            index = ",".join(map(str, self.commodities.ids[pair]))
            raise ModelError(
                f"{purpose} scales the fixed trips by m.multiplier, which pair_balance[{index}] "
                "does not hold. Write m.fixed_trips[i, j] * m.multiplier there."
            )
