"""What the solvers and the upper level know of a lower-level model, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.case import Case
from netcap_pyomo.formulation.layout import Inputs, Run

PAIR_COST = "response.pair_cost"
"""Stands for a pair's least cost among the responses, as no variable's name could."""


@dataclass(frozen=True, eq=False)
class Structure:
    """The choices are the variable trips of every pair, and then the alternatives.

    An alternative is any other variable of a production balance. It uses no link and no parking.
    """

    inputs: Inputs
    """Every fixed variable, at the value that the model gives it."""
    input_names: list[str]
    input_bounds: Floats
    """A row of lower and upper bound for each input."""
    added: list[Run]
    """The free variables that model files added: the alternatives first."""
    origin_of: Ints
    """By choice: the number of its origin among the origins."""
    is_open: Bools
    """By choice: whether the model lets anyone make it."""
    fixed_trips: Floats
    background: Floats
    """By load, which is links and then zones: the constant in its balance."""
    kinds: Mapping[str, str]
    """Of every component, by name: "Var", "Param", "Expression" and so on."""
    parameters: Mapping[str, Mapping[Any, Any]]
    """The values of the parameters that are no longer than the links and zones, by name."""
    unreached: Mapping[str, str]
    """By component: the notice for an edit that never reaches the lower level's problem."""

    @property
    def alternatives(self) -> list[Run]:
        """The first of `added`."""
        count, runs = len(self.origin_of) - len(self.fixed_trips), []
        for name, indices in self.added:
            runs += [(name, indices[:count])] * (count > 0)
            count -= len(indices)
        return runs

    @property
    def can_produce(self) -> Bools:
        """By origin."""
        return np.bincount(self.origin_of, self.is_open) > 0


def flow_scale(case: Case) -> float:
    """A typical number of trips, so that no tolerance depends on the unit of flow."""
    capacity = case.network.capacity
    typical = case.demand.trips.sum() / len(case.origins)
    if typical > 0:
        return float(typical)
    return float(np.median(capacity[np.isfinite(capacity)])) if np.isfinite(capacity).any() else 1.0
