"""The data from which upper bounds are proven: both levels, as matrices and cost functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.capacity.bound.routes import Trees
from netcap_pyomo.formulation.system import FlowSystem

QUANTITIES = ("loading", "production", "trips", "pair_cost", "added", "total", "scale")
"""The kinds of quantity that a box bounds, in order: the loads, the productions, the choices'
trips, the O-D pairs' least costs, added variables, the total of trips, and the logit's scales. Each
is a variable of that name in models/relaxation.py."""
HORIZON = 1e20
"""The most trips that a proof considers. It makes the first box finite."""


@dataclass(frozen=True, eq=False)
class Logit:
    """The parameters of the logit by which trips choose their destinations, as a proof needs them.

    A choice w, in the choice set s of one origin, has size_w z_s exp(−θ_s (k_w + travel cost))
    trips. θ is the dispersion, k a constant cost, and size_w the choice's unit in the flow system.
    The scale z_s is whatever makes the set's choices add up to its trips.
    """

    dispersion: Floats
    """By choice set: θ."""
    constant: Floats
    """By choice: the constant part k of its cost."""
    holds: Bools
    """By choice: whether it is known to follow the logit. If not, it may take any share."""
    commodities: sp.csr_array
    """Choices × commodities: the weight of each least cost in the travel cost."""
    loads: sp.csr_array
    """Choices × loads: the weight of each load's cost in the travel cost."""
    rate: Floats
    """By tree: θ times the weight of its least costs, which all its logit choices share."""


@dataclass(frozen=True, eq=False)
class Instance:
    """A bilevel problem in the form that the branch and bound works on.

    A proof gives an interval to everything that can vary, so all of that is in one vector, in the
    order of QUANTITIES. The added quantities are the variables that a model file adds to the lower
    level, and the decisions other than productions. Each matrix here has a row for each linear
    function, a column for each quantity, and a last column for the constant.
    """

    system: FlowSystem
    trees: Trees
    place: dict[str, slice]
    """Where each kind of quantity lies in the vector."""
    ends: Floats
    """A row of lower and a row of upper bounds of the quantities, as the models declare them."""
    rules: sp.csr_array
    """The upper level's limits, each of which is at most 0."""
    balances: sp.csr_array
    """Rows that equal 0: each set's choices less its supply, and last, all trips less the total."""
    supply: sp.csr_array
    """By choice set: the trips that it shares out among its choices."""
    demand: sp.csr_array
    """By commodity: the flow that must be routed."""
    direct_load: sp.csr_array
    """By load: the part that comes from no route, such as a zone's arrivals."""
    cost: Callable[[Floats], Floats] | None = None
    """Maps loads to their costs, which never fall as loads rise. None allows any routing."""
    logit: Logit | None = None
    relaxed: tuple[str, ...] = ()
    """What the proof leaves out, in words."""

    @cached_property
    def roads(self) -> Ints:
        """The numbers of the loads that routes add to, such as the flows of links and turns."""
        return np.unique(self.system.arc_load.indices)

    @cached_property
    def fixed_load(self) -> Floats:
        """The constant part of each load, such as a zone's fixed arrivals or background traffic."""
        return self.direct_load[:, [-1]].toarray()[:, 0]

    def arc_costs(self, cost: Floats) -> Floats:
        """Return the costs of the road graph's edges, as layers × edges, given costs by load."""
        return (self.system.arc_cost @ cost).reshape(self.system.commodities.is_open.shape)

    @cached_property
    def most_flow(self) -> sp.csr_array:
        """Linear functions of the quantities that bound the flow on each arc from above.

        An arc's flow is bounded by the first load that it adds to, or else by the total demand.
        """
        weights = self.system.arc_load
        has_load = (np.diff(weights.indptr) > 0) & (weights.data > 0).all()
        first = weights.indptr[:-1][has_load]
        places = np.flatnonzero(has_load), weights.indices[first]
        per_load = sp.csr_array((1 / weights.data[first], places), weights.shape[::-1])
        return per_load @ self._routed + self._all_demand(1.0 * ~has_load)

    @cached_property
    def implied(self) -> sp.coo_array:
        """The linear inequalities that every feasible point meets, for tightening bounds.

        They are the upper level's rules, the balances, and what conservation of flow implies
        without a variable for any flow. The columns are the quantities that a box bounds, and then
        the constant. Each row is at most 0.
        """
        weights = self.system.arc_load
        trees = self.trees
        parts = (
            *(self.rules, self.balances, -self.balances, -self.demand),
            trees.members @ self.demand - trees.leaving @ self.most_flow,
            self._routed - self._all_demand(weights.maximum(0).sum(1)),
            self._all_demand(weights.minimum(0).sum(1)) - self._routed,
        )
        return sp.vstack(parts, format="coo")

    @property
    def _routed(self) -> sp.csr_array:
        """Linear functions of the quantities that give the part of each load due to routes."""
        return sp.eye_array(*self.direct_load.shape, format="csr") - self.direct_load

    def _all_demand(self, factors: Floats) -> sp.csr_array:
        """Return linear functions that bound the total demand from above, each times a factor.

        There is a row for each of `factors`, over the instance's quantities and a constant. No arc
        carries more than that total. Adding the balances, which are 0, writes it in terms of the
        total of trips in place of the choices.
        """
        summed = self.demand.sum(0)
        choices = self.place["trips"]
        summed -= (summed[choices] * self.system.size).max(initial=0) * self.balances.sum(0)
        summed[choices] = 0.0
        return sp.csr_array(factors[:, None]) @ sp.csr_array(summed[None])
