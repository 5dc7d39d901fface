"""The result of a lower-level solve, and the interface that every lower-level solver offers."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import FlowSystem
from netcap_pyomo.profiles import Profile


class Routing(Protocol):
    """A route choice that can load trips onto the network, whether or not it lists its paths."""

    def on_arcs(self, demand: Floats, arcs: int) -> Floats:
        """Return the flow that a demand by O-D pair puts on each of the network's `arcs` arcs."""
        ...


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A solved lower level: the flows, choices and costs at some inputs, and how exact they are.

    Its arrays are indexed as in its flow `system`. A *load* is a quantity that has a congested
    cost: a link's flow, a zone's arrivals or a turn's flow. A *choice* is a logit alternative, such
    as a destination for one origin's trips. A *commodity* is the trips of one O-D pair and class.
    """

    system: FlowSystem
    inputs: Inputs
    paths: "PathSet | Routing"
    """How each commodity's trips are shared among its routes."""
    load: Floats
    cost: Floats
    """By load: the slope of the model's Lagrangian, which is the cost that travellers see."""
    shares: Floats
    """By choice: its share of its set's supply, also where that is zero."""
    unknowns: Floats
    """The values of the choices' variables, and then of any variables that a model file adds."""
    pair_cost: Floats
    """By commodity: its least cost, or with logit routes their logsum."""
    relative_gap: float
    """The error in route choice."""
    logit_residual: float
    """The largest error in a choice's share."""
    duals: Floats = field(default_factory=lambda: np.empty(0))
    """The Lagrange multipliers of the constraints that a model file adds."""

    def __getitem__(self, name: str) -> Floats:
        """Return the equilibrium values of one of the model's variables, such as "flow"."""
        return self.response[self.system.responses.span(name)]

    def cost_of(self, name: str) -> Floats:
        """Return the travellers' costs by link for "flow", by zone for "arrivals", and so on."""
        return self.cost[self.system.loads.span(name)]

    @property
    def response(self) -> Floats:
        """The outputs of the equilibrium as one new vector, which is all the upper level reads.

        It holds the link, zone and turn flows, then the trips of each choice and any variables that
        a model file adds, and then the O-D costs.
        """
        return np.concatenate([self.load, self.unknowns, self.pair_cost])

    @property
    def demand(self) -> Floats:
        """The traffic to be routed for each O-D pair and class: fixed and variable together."""
        return self.system.demand.at(self.inputs, self.unknowns)

    @property
    def path_set(self) -> PathSet:
        """The equilibrium's listed paths. It must come from a solver that lists them."""
        assert isinstance(self.paths, PathSet)
        return self.paths

    @property
    def time_scale(self) -> float:
        """The typical cost of a trip: the mean absolute O-D cost, as a logsum may be negative."""
        return float(np.abs(self.pair_cost).mean()) or 1.0

    @property
    def arc_cost(self) -> Floats:
        """The cost of travelling each arc of the road graph, which is never below 0."""
        return np.maximum(self.system.arc_cost @ self.cost, 0)

    @property
    def fixed_trips(self) -> Floats:
        """The trips whose destination is given, by O-D pair, times the demand multiplier."""
        return self.inputs.multiplier * self.system.fixed_trips

    @property
    def total_trips(self) -> float:
        """The number of all trips: the fixed ones and the productions, by car or by other modes."""
        return float(self.fixed_trips.sum() + self.inputs["production"].sum())

    def change_at_fixed_shares(self, input_change: Floats) -> Floats:
        """Return how the flows and trips change with the inputs if no traveller adjusts.

        The shares of all destinations, modes and routes stay as they are. `input_change` is ordered
        as `Inputs.vector`, and the result as `response`, with 0 for the O-D costs.
        """
        system = self.system
        supply = (system.supply.by_inputs @ input_change)[system.set_of]
        unknowns = np.zeros(len(self.unknowns))
        unknowns[: len(supply)] = supply * system.size * self.shares
        demand = system.demand.by_unknowns @ unknowns + system.demand.by_inputs @ input_change
        direct = system.direct_load
        load = direct.by_unknowns @ unknowns + direct.by_inputs @ input_change
        load += system.arc_load @ self.paths.on_arcs(demand, system.arc_load.shape[1])
        return np.concatenate([load, unknowns, np.zeros(len(demand))])


class Sensitivity(Protocol):
    """The Jacobian of an equilibrium's flows, trips and O-D costs by its inputs, as an operator.

    Its rows are ordered as `Equilibrium.response`, and its columns as `Inputs.vector`.
    """

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        """Return weights · Jacobian · changes: derivatives of the equilibrium, as a dense matrix.

        Each row of `weights` combines the equilibrium's outputs, and each column of `changes` is a
        change in its inputs. A relative `error` is allowed if that saves time.
        """
        ...


class LowerLevel(Protocol):
    """The interface of a lower-level solver: it finds equilibria, and their sensitivities."""

    name: str
    statement: Statement
    profile: Profile

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Return the equilibrium at these inputs, warm from `start` if that is given.

        `gap` is the relative gap to reach, by default the profile's. If it cannot be reached,
        SolverError is raised.
        """
        ...

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity:
        """Return an operator for the Jacobian of the flows, trips and O-D costs by the inputs."""
        ...


class UndefinedError(ModelError, SolverError):
    """The model has no equilibrium at these inputs. A search treats that as a rejected step."""

    @classmethod
    def past_pole(cls, what: str) -> "UndefinedError":
        """Return the error for a cost, named by `what`, that is loaded past its asymptote."""
        return cls(
            f"{what} is undefined at these trips; a cost with a pole, such as s0 / (1 − φ · use), "
            "has been pushed past it. Lower the demand or the productions, or soften the cost."
        )

    @classmethod
    def not_convex(cls, variable: str) -> "UndefinedError":
        """Return the error for a lower level that is not convex in the named variable."""
        return cls(
            f"The lower level is not convex in {variable}, so its equilibrium need not be unique. "
            "Costs must not fall with use, and added terms and constraints must be convex."
        )
