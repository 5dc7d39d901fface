"""The costs of a lower level in which every term holds one unknown, at given inputs.

A load is a link's flow or a zone's arrivals. Its cost, and a choice's, is the slope of the model's
objective by it.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.formulation.layout import Inputs
from netcap_pyomo.nlp.batch import Batch, Curves

LEAST_PRODUCTION = 1e-20
"""In units of the flow scale. It stands for none, where ln q is undefined but shares are not."""
Costs = TypeVar("Costs", "LoadCosts", "ChoiceCosts")
_NO_LOAD = 1e-100
_SCANNED = np.geomspace(1e-4, 1e4, 81)
_BEFORE_EDGE = 1 - 1e-5


@dataclass(frozen=True, eq=False)
class Separable:
    loads: Batch
    choices: Batch
    flow_scale: float
    is_endless: bool = False
    """Whether every load's cost is known to be finite and rising at any load."""
    _recent: dict[type, tuple[Floats, Any]] = field(default_factory=dict)

    def load_costs(self, inputs: Inputs) -> "LoadCosts":
        costs = self._at(inputs, self.loads, LoadCosts)
        if self.is_endless:
            costs.edge = np.full(self.loads.size, np.inf)
        return costs

    def choice_costs(self, inputs: Inputs) -> "ChoiceCosts":
        return self._at(inputs, self.choices, ChoiceCosts)

    def _at(self, inputs: Inputs, batch: Batch, kind: type[Costs]) -> Costs:
        """Most solves change no input that a cost depends on, and so share its analysis."""
        least = LEAST_PRODUCTION * self.flow_scale
        vector = inputs.with_values(production=np.maximum(inputs["production"], least)).vector
        if kind not in self._recent or (self._recent[kind][0] != vector[batch.used]).any():
            self._recent[kind] = vector[batch.used], kind(Curves(batch, vector), self.flow_scale)
        return self._recent[kind][1]


class LoadCosts:
    """Past the `edge` of its domain a cost goes on in a straight line, to lead a solver back."""

    def __init__(self, curves: Curves, scale: float) -> None:
        self._curves, self.scale = curves, scale

    def stated(self, load: Floats) -> Floats:
        """As the model has it, also past the edge."""
        return self._curves.values(np.maximum(load, _NO_LOAD))

    def at(self, load: Floats) -> Floats:
        if not (load > self.edge).any():
            return self.stated(load)
        inside = np.minimum(load, self.edge)
        return self.stated(inside) + (load - inside) * self.slope(load)

    def slope(self, load: Floats) -> Floats:
        return np.fmax(self._curves.slopes(np.minimum(load, self.edge)), 0)

    def by_inputs(self, load: Floats) -> sp.csr_array:
        return self._curves.by_parameters(load)

    @cached_property
    def empty(self) -> Floats:
        return self.stated(np.zeros(self._curves.size))

    @cached_property
    def edge(self) -> Floats:
        """By load: nearly the most up to which its cost is finite and does not fall.

        A pole shows as a cost or a slope that falls between two samples.
        """
        size = self._curves.size
        low, high, cost = np.zeros(size), np.full(size, np.inf), self.empty

        def narrow(load: Floats, tried: Bools) -> None:
            nonlocal cost
            there = self.stated(load)
            noise = 1e-9 * np.abs(cost)
            rises = np.isfinite(there) & (there >= cost - noise)
            rises &= ~(self._curves.slopes(load) * load < -noise)
            good = tried & rises
            low[good], high[tried & ~rises] = load[good], load[tried & ~rises]
            cost = np.where(good, there, cost)

        with np.errstate(all="ignore"):
            for load in self.scale * _SCANNED:
                narrow(np.full(size, load), np.isinf(high))
            ends = np.isfinite(high)
            for _ in range(30 if ends.any() else 0):
                narrow(np.where(ends, (low + high) / 2, low), ends)
        return np.where(ends, _BEFORE_EDGE * low, np.inf)


class ChoiceCosts:
    """A choice costs (ln q) / θ + k, where k is a constant unless the choice is `crowded`."""

    def __init__(self, curves: Curves, scale: float) -> None:
        self._curves = curves
        with np.errstate(all="ignore"):
            few, *others = (np.full(curves.size, q * scale) for q in (1e-30, 1e-3, 1.0, 1e3))
            self.spread = few * curves.slopes(few)
            """By choice: 1 / θ."""
            bends = [np.abs(q * curves.slopes(q) - self.spread) for q in others]
            self.crowded: Ints = np.flatnonzero(~(np.max(bends, axis=0) <= 1e-12 * self.spread))
            self._constant = curves.values(np.ones(curves.size))

    def constant(self, trips: Floats) -> Floats:
        """k, by choice."""
        if not len(self.crowded):
            return self._constant
        trips, constant = np.maximum(trips, 1e-30), self._constant.copy()
        own = self._curves.values(trips) - self.spread * np.log(trips)
        constant[self.crowded] = own[self.crowded]
        return constant

    def give(self, trips: Floats) -> Floats:
        """By choice: the trips that it loses for each unit of cost, at a fixed logsum."""
        if not len(self.crowded):
            return trips / self.spread
        return 1 / self._curves.slopes(np.maximum(trips, 1e-120))

    def by_inputs(self, trips: Floats) -> sp.csr_array:
        return self._curves.by_parameters(np.maximum(trips, 1e-120))
