"""What goes into a lower-level solve, what comes out, and the protocol of the solvers."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.case import Case
from netcap_pyomo.equilibrium.paths import PathSet
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation.layout import Inputs
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.profiles import Profile


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A solved lower level, with its residuals against true shortest paths."""

    inputs: Inputs
    paths: PathSet
    flow: Floats
    link_cost: Floats
    arrivals: Floats
    parking_cost: Floats
    fixed_trips: Floats
    shares: Floats
    """By choice: the share of its origin's production, also where that is zero."""
    trips: Floats
    added: Floats
    """The variables that model files added: the alternatives first."""
    pair_cost: Floats
    relative_gap: float
    logit_residual: float
    duals: Floats = field(default_factory=lambda: np.empty(0))
    """Of the constraints that model files added."""

    @property
    def load(self) -> Floats:
        return np.concatenate([self.flow, self.arrivals])

    @property
    def response(self) -> Floats:
        """In the layout of `Statement.responses`."""
        return np.concatenate([self.flow, self.arrivals, self.trips, self.added, self.pair_cost])

    @property
    def total_trips(self) -> float:
        """Of persons, whether they go by car or take an alternative."""
        return float(self.fixed_trips.sum() + self.inputs["production"].sum())


class Sensitivity(Protocol):
    """The Jacobian of `Equilibrium.response` by `Inputs.vector`, as an operator."""

    def product(self, weights: sp.csr_array, changes: sp.csc_array, error: float = 0.0) -> Floats:
        """weights · Jacobian · changes. It may be off by the share `error`, if that saves time."""
        ...


class LowerLevel(Protocol):
    """All that the upper level knows of a lower-level solver."""

    name: str
    statement: Statement
    profile: Profile

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Warm from `start`, else cold. Raises SolverError rather than return a worse gap."""
        ...

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity: ...


class UndefinedError(ModelError, SolverError):
    """The model has no equilibrium at these inputs. To a search that is a rejected step."""

    @classmethod
    def past_edge(cls, what: str) -> "UndefinedError":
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

    @classmethod
    def negative(cls, case: Case, cost: Floats) -> "UndefinedError":
        return cls(
            f"The cost of {case.network.describe(int(np.nanargmin(cost)))} is negative "
            f"({np.nanmin(cost):.4g}), so shortest paths cannot price it. Keep link costs ≥ 0."
        )


def lacks_entropy(variable: str) -> ModelError:
    return ModelError(
        f"The objective has no term like q ln q for {variable}. Destination choice must stay a "
        "logit, so that every destination and alternative keeps a positive share."
    )


def require_open(statement: Statement, inputs: Inputs) -> None:
    stranded = (inputs["production"] > 0) & ~statement.structure.can_produce
    if stranded.any():
        raise UndefinedError(
            f"Zone {statement.case.origins[np.argmax(stranded)]} produces trips, but the model "
            "closes all its destinations. Set its production to 0."
        )


def describe_load(case: Case, load: int) -> str:
    links = len(case.network.links)
    return (
        case.network.describe(load)
        if load < links
        else f"parking at zone {case.zones.ids[load - links]}"
    )


def logit_tolerance(gap: float) -> float:
    """The error in destination shares that goes with a relative gap."""
    return max(10 * gap, 1e-12)


def path_tolerance(gap: float) -> float:
    """How much dearer than the shortest a used path may be, unless its flow is as small.

    The gap weights each path by its flow, so near a kink it is the square of the error in flows.
    """
    return 1e3 * gap
