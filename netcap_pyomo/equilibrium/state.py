"""What comes out of a lower-level solve, the protocol of the solvers, and their refusals."""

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

_BELOW_ZERO = 1e-9
"""A cost, load or demand is negative if it is below 0 by more than this share of the usual one."""


class Routing(Protocol):
    """How the trips of each commodity spread over the arcs, if no paths are listed."""

    def on_arcs(self, demand: Floats, arcs: int) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A solved lower level, in the order of its flow system, with its residuals."""

    system: FlowSystem
    inputs: Inputs
    paths: "PathSet | Routing"
    load: Floats
    cost: Floats
    """By load: the slope of the model's Lagrangian, which is the cost that travellers see."""
    shares: Floats
    """By choice: its share of its set's supply, also where that is zero."""
    unknowns: Floats
    pair_cost: Floats
    """By commodity: its least cost, or with logit routes their logsum."""
    relative_gap: float
    logit_residual: float
    duals: Floats = field(default_factory=lambda: np.empty(0))
    """Of the side rows."""

    def __getitem__(self, name: str) -> Floats:
        """Return the values of a response, such as "flow" or "trips"."""
        return self.response[self.system.responses.span(name)]

    def cost_of(self, name: str) -> Floats:
        """Return the costs of one kind of load, such as "arrivals"."""
        return self.cost[self.system.loads.span(name)]

    @property
    def response(self) -> Floats:
        return np.concatenate([self.load, self.unknowns, self.pair_cost])

    @property
    def demand(self) -> Floats:
        return self.system.demand.at(self.inputs, self.unknowns)

    @property
    def path_set(self) -> PathSet:
        """Its paths, for the solvers that list them."""
        assert isinstance(self.paths, PathSet)
        return self.paths

    @property
    def time_scale(self) -> float:
        """A typical cost of a trip. A logsum may be negative."""
        return float(np.abs(self.pair_cost).mean()) or 1.0

    @property
    def arc_cost(self) -> Floats:
        return np.maximum(self.system.arc_cost @ self.cost, 0)

    @property
    def fixed_trips(self) -> Floats:
        return self.inputs.multiplier * self.system.fixed_trips

    @property
    def total_trips(self) -> float:
        """The fixed trips and the productions, whether they go by car or take an alternative."""
        return float(self.fixed_trips.sum() + self.inputs["production"].sum())

    def held_change(self, change: Floats) -> Floats:
        """Return how `response` follows a change in the inputs, with all shares and costs held."""
        system, unknowns = self.system, np.zeros(len(self.unknowns))
        supply = (system.supply.by_inputs @ change)[system.set_of]
        unknowns[: len(supply)] = supply * system.size * self.shares
        demand, direct = (
            made.by_unknowns @ unknowns + made.by_inputs @ change
            for made in (system.demand, system.direct_load)
        )
        load = direct + system.arc_load @ self.paths.on_arcs(demand, system.arc_load.shape[1])
        return np.concatenate([load, unknowns, np.zeros(len(demand))])


class Sensitivity(Protocol):
    """The Jacobian of `Equilibrium.response` by `Inputs.vector`, as an operator."""

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        """Return weights · Jacobian · changes, off by the share `error` if that saves time."""
        ...


class LowerLevel(Protocol):
    """All that the upper level knows of a lower-level solver."""

    name: str
    statement: Statement
    profile: Profile

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Solve from `start`, or else from cold. Raises SolverError rather than miss the gap."""
        ...

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity: ...


class UndefinedError(ModelError, SolverError):
    """The model has no equilibrium at these inputs. To a search that is a rejected step."""

    @classmethod
    def past_pole(cls, what: str) -> "UndefinedError":
        return cls(
            f"{what} is undefined at these trips; a cost with a pole, such as s0 / (1 − φ · use), "
            "has been pushed past it. Lower the demand or the productions, or soften the cost."
        )

    @classmethod
    def not_convex(cls, variable: str) -> "UndefinedError":
        return cls(
            f"The lower level is not convex in {variable}, so its equilibrium need not be unique. "
            "Costs must not fall with use, and added terms and constraints must be convex."
        )


def require_logit(system: FlowSystem, spread: Floats) -> None:
    """As an open choice goes to 0 its curvature must grow like spread / q, as for q ln q."""
    for choice in np.flatnonzero(system.is_open & ~(spread > 1e-20)).tolist():
        raise ModelError(
            f"The objective has no term like q ln q for {system.unknowns.name_at(choice)}. "
            "Destination choice must stay a logit, so that every choice keeps a positive share."
        )


def require_supply(statement: Statement, inputs: Inputs) -> None:
    stranded = (inputs["production"] > 0) & ~statement.system.can_produce
    if stranded.any():
        raise UndefinedError(
            f"Zone {statement.case.origins[np.argmax(stranded)]} produces trips, but none of its "
            "classes grows, or the model closes all its destinations. Set its production to 0."
        )


def require_rising(statement: Statement, inputs: Inputs, load: Floats) -> None:
    """Every cost must rise all the way to its load. Past a pole a formula has values again."""
    costs = statement.costs.load_costs(inputs)
    for worst in np.flatnonzero(load > costs.max_load).tolist():
        if costs.has_pole(worst):
            raise UndefinedError.past_pole(f"The cost of {statement.describe(worst)}")
        raise UndefinedError.not_convex(statement.system.loads.name_at(worst))


def checked_arc_costs(statement: Statement, cost: Floats) -> Floats:
    """Return the arcs' costs, which shortest paths need to be finite and at least 0."""
    system = statement.system
    for load in np.flatnonzero(~np.isfinite(cost)).tolist():
        raise UndefinedError.past_pole(f"The cost of {statement.describe(load)}")
    arc_cost = system.arc_cost @ cost
    arc = int(np.argmin(np.where(system.commodities.is_open.ravel(), arc_cost, np.inf)))
    if arc_cost[arc] < -_BELOW_ZERO * np.abs(cost).mean():
        load = int((system.arc_load[:, [arc]].toarray()[:, 0] * cost).argmin())
        raise UndefinedError(
            f"The cost of {statement.describe(load)} is negative ({arc_cost[arc]:.4g}), so "
            "shortest paths cannot price it. Keep link costs ≥ 0."
        )
    return np.maximum(arc_cost, 0)


def require_positive(found: Equilibrium) -> Equilibrium:
    """An edited balance may take away more trips than there are."""
    system = found.system
    if system.nonstandard_balances:
        supply = system.supply.at(found.inputs, found.unknowns)
        every = {"production": supply, "pair": found.demand, "link or arrival": found.load}
        for what, amounts in every.items():
            if amounts.min() < -_BELOW_ZERO * system.flow_scale:
                raise UndefinedError(
                    f"At these trips a {what} balance comes to {amounts.min():.4g}, and no flow "
                    "can be negative. Check the signs in "
                    f"{', '.join(system.nonstandard_balances[:3])}."
                )
    return found


def logit_tolerance(gap: float) -> float:
    """Return the error in destination shares that goes with a relative gap."""
    return max(10 * gap, 1e-12)


def path_tolerance(gap: float) -> float:
    """Return how much dearer than the shortest a used path may be, unless its flow is as small.

    The gap weights each path by its flow, so near a kink it is the square of the error in flows.
    """
    return 1e3 * gap
