"""The flow system: the linear equations that say who travels, and what their trips load.

It is read from the model's conservation equations, and the solvers, their sensitivities, the MPEC
and the bound know the travellers through it alone. With free variables y (such as OD trips), inputs
p and flows h on the arcs of the road graph, there are sparse matrices S, D, B and W such that:

    supply = S [y, p, 1]            the trips that each origin splits among its choices
    demand = D [y, p, 1]            the trips that each OD pair splits among its paths
    load   = B [y, p, 1] + W h      the traffic of each link, car park and turn

So car occupancy, park-and-ride, cruising for parking and a bus route are only other entries of
these matrices.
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
"""The name of a pair's least cost among the responses. No Pyomo variable can have this name."""
LEAST_SUPPLY = 1e-20
"""In units of the flow scale: the supply that stands for none, so that ln q has a value."""
_LEAST_ELASTIC = 1e-10
"""The same for a supply that an extra changes, which cannot be solved for so finely."""


@dataclass(frozen=True, eq=False)
class LinearMap:
    """An affine function of the lower level's free variables (unknowns) and fixed inputs.

    Its value is by_unknowns · unknowns + by_inputs · inputs + constant.
    """

    by_unknowns: sp.csr_array
    by_inputs: sp.csr_array
    constant: Floats

    def given(self, inputs: Inputs) -> Floats:
        """Return the quantities when all unknowns are 0: the part that the inputs alone give."""
        return self.by_inputs @ inputs.vector + self.constant

    def at(self, inputs: Inputs, unknowns: Floats) -> Floats:
        """Return the quantities at these inputs and unknowns."""
        return self.by_unknowns @ unknowns + self.given(inputs)

    @cached_property
    def columns(self) -> sp.csr_array:
        """The transpose of `by_unknowns`, which turns the quantities' costs into the unknowns'."""
        return self.by_unknowns.T.tocsr()


@dataclass(frozen=True, eq=False)
class FlowSystem:
    """The lower level's equations of flow conservation, as the sparse matrices that solvers use.

    A *choice set* is one row of `production_balance`, such as an origin, and its *supply* is the
    trips that it produces. A *choice*, such as a pair's variable trips, takes a share of that
    supply by a logit. An *extra* is any other free variable that a model file adds. The *unknowns*
    are the choices, starting with the pairs' trips, and then the extras. A *load* is a total that
    has a cost, such as a link's flow. A *commodity* is the trips of one pair and vehicle class.
    """

    inputs: Inputs
    """Every fixed variable, at the value that the model gives it."""
    loads: Layout
    """The links' flows, then the zones' arrivals, the turns' flows, and any loads by class."""
    unknowns: Layout
    commodities: Commodities
    supply: LinearMap
    demand: LinearMap
    """By commodity. It is in units of link flow, so that a least cost is in units of time."""
    direct_load: LinearMap
    """B, by load: the part that does not come along paths, such as all of a zone's arrivals."""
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
    """The names of some balances that differ from the paper's, in which every trip is one car that
    parks at its destination. Constant loads, and alternatives that load nothing, do not count."""
    closed_loads: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The positions of the links, car parks and turns that a size of 0 has closed."""

    @cached_property
    def responses(self) -> Layout:
        """The layout of what an equilibrium determines, which is the rows of its Jacobian.

        That is the loads, the choices and other free variables, and then each OD pair's least cost.
        """
        return Layout([*self.loads.runs, *self.unknowns.runs, (PAIR_COST, self.commodities.ids)])

    @cached_property
    def arc_cost(self) -> sp.csr_array:
        """The matrix, arcs × loads, that turns the costs of the loads into those of the arcs."""
        return self.arc_load.T

    @cached_property
    def can_supply(self) -> Bools:
        """For each origin (by class, if any), whether it has an open destination or mode."""
        return np.bincount(self.set_of, self.is_open, len(self.supply.constant)) > 0

    @property
    def can_produce(self) -> Bools:
        """For each origin, whether all its variable trips would have somewhere to go."""
        stranded = abs(self.supply.by_inputs).T @ (1.0 * ~self.can_supply)
        return stranded[self.inputs.layout.span("production")] == 0

    @cached_property
    def is_elastic(self) -> Bools:
        """For each origin (by class, if any), whether its total trips depend on a free variable."""
        return np.diff(self.supply.by_unknowns.indptr) > 0

    @cached_property
    def _least_productions(self) -> Floats:
        """For each origin, the tiny production that stands in for a production of 0."""
        feeds_elastic_set = abs(self.supply.by_inputs).T @ self.is_elastic > 0
        is_elastic = feeds_elastic_set[self.inputs.layout.span("production")]
        return self.flow_scale * np.where(is_elastic, _LEAST_ELASTIC, LEAST_SUPPLY)

    def with_stand_ins(self, inputs: Inputs) -> Inputs:
        """Return a copy of the inputs in which productions, capacities and spaces of 0 are tiny.

        Terms such as ln(trips / production) and flow / capacity then have a value.
        """
        production = np.maximum(inputs["production"], self._least_productions)
        return inputs.with_least_sizes().with_values(production=production)

    def travel_cost(self, pair_cost: Floats, cost: Floats) -> Floats:
        """Return the travel and parking cost of one more unit of each choice or added variable.

        `pair_cost` is each OD pair's route cost, and `cost` that of each link, car park and turn.
        """
        return self.demand.columns @ pair_cost + self.direct_load.columns @ cost

    def require_multiplier(self, purpose: str) -> None:
        """Raise ModelError if some OD pair's fixed trips are not scaled by `m.multiplier`.

        `purpose` names, for the message, what needs the multiplier.
        """
        scaled = self.demand.by_inputs[:, self.inputs.layout.span("multiplier")].toarray()[:, 0]
        is_unscaled = (self.fixed_trips > 0) & (scaled == 0)
        if is_unscaled.any():
            index = ",".join(map(str, self.commodities.ids[np.argmax(is_unscaled)]))
            raise ModelError(
                f"{purpose} scales the fixed trips by m.multiplier, which pair_balance[{index}] "
                "does not hold. Write m.fixed_trips[i, j] * m.multiplier there."
            )
