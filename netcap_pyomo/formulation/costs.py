"""The costs of loads and of choices, as arrays that are evaluated without Pyomo.

A cost is the slope of the model's objective. Evans's algorithm and the bound need the cost of each
load or choice to depend on it alone, and every solver asks here whether the costs rise.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.system import LEAST_SUPPLY
from netcap_pyomo.nlp.batch import Batch, Curves

NO_LOAD = 1e-100
"""It stands for a load or a choice of 0, at which a power or a logarithm may have no value."""
_SCANNED = np.geomspace(1e-4, 1e4, 81)
"""The loads at which a cost is seen to rise, in units of the flow scale."""
_MOST_SCANNED_AT_ONCE = 5000
"""With more loads than this, the samples are evaluated one by one, to save memory."""
_BEFORE_EDGE = 1 - 1e-5
_NOISE = 1e-9
"""A cost that falls by less than this share does so by rounding."""
_BENT = 1e-12
"""A choice is crowded if its cost departs from (ln q) / θ + k by more than this share."""


class Domain(NamedTuple):
    """The largest load at which each cost is still finite and rising, at some inputs."""

    shaping_inputs: Ints
    """The positions of the inputs that the costs' slopes depend on. No other can move a pole."""
    values: Floats
    """The values of those inputs."""
    max_load: Floats


@dataclass(frozen=True, eq=False)
class Costs:
    """The terms of the objective that hold one load or one choice, grouped by their shapes."""

    loads: Batch
    choices: Batch
    size: Floats
    """By choice, as in the flow system."""
    flow_scale: float
    why_not_separable: str
    """Why these terms are not the whole model, if they are not. It names a component."""
    inverse_route_dispersion: Floats
    """With logit routes, by tree: 1 / μ."""
    known_domain: "Domain | None" = None
    """The domain of the loads' costs at the model's own inputs, which most solves share."""
    _recent: dict[type, tuple[Floats, Any]] = field(default_factory=dict)

    def load_costs(self, inputs: Inputs) -> "LoadCosts":
        return self._at(inputs, self.loads, LoadCosts)

    def choice_costs(self, inputs: Inputs) -> "ChoiceCosts":
        return self._at(inputs, self.choices, ChoiceCosts)

    def _at(self, inputs: Inputs, batch: Batch, kind: type) -> Any:
        """Most solves change no input that a cost depends on, and so share its analysis."""
        least = LEAST_SUPPLY * self.flow_scale
        production = np.maximum(inputs["production"], least)
        vector = inputs.with_least_sizes().with_values(production=production).vector
        if kind not in self._recent or (self._recent[kind][0] != vector[batch.used]).any():
            self._recent[kind] = vector[batch.used], kind(self, vector)
        return self._recent[kind][1]


class LoadCosts:
    """Past the `edge` of its domain a cost goes on in a straight line, to lead a solver back."""

    def __init__(self, costs: Costs, input_vector: Floats) -> None:
        self._curves = Curves(costs.loads, input_vector)
        self._input_vector = input_vector
        self._known_domain = costs.known_domain
        self.scale = costs.flow_scale

    def stated(self, load: Floats) -> Floats:
        """Return the cost as the model has it, also past the edge."""
        return self._curves.values(np.maximum(load, NO_LOAD))

    def at(self, load: Floats) -> Floats:
        if not (load > self.max_load).any():
            return self.stated(load)
        inside = np.minimum(load, self.max_load)
        return self.stated(inside) + (load - inside) * self.slope(load)

    def slope(self, load: Floats) -> Floats:
        return np.fmax(self._curves.slopes(np.minimum(load, self.max_load)), 0)

    def by_inputs(self, load: Floats) -> sp.csr_array:
        return self._curves.by_parameters(load)

    def has_pole(self, load: int) -> bool:
        """Whether that cost leaves its domain at its edge, and does not merely start to fall."""
        edge = np.where(np.isfinite(self.max_load), self.max_load, 0)
        near, just_past = (self.stated(edge * k)[load] for k in (1, 1.001))
        return not abs(just_past - near) <= 0.1 * abs(near)

    @np.errstate(all="ignore")
    def _all_rise(self) -> bool:
        """Tell whether every cost is finite and rising at all sampled loads, in one evaluation."""
        loads = np.append(NO_LOAD, self.scale * _SCANNED)
        costs, slopes = self._curves.on_grid(loads)
        noise = _NOISE * np.abs(costs[:-1])
        rises = np.isfinite(costs[1:]) & (costs[1:] >= costs[:-1] - noise)
        return bool((rises & ~(slopes[1:] * loads[1:, None] < -noise)).all())

    @cached_property
    def max_load(self) -> Floats:
        """By load: nearly the most up to which its cost is finite and does not fall.

        A pole shows as a cost or a slope that falls between two samples.
        """
        known = self._known_domain
        if known and np.array_equal(self._input_vector[known.shaping_inputs], known.values):
            return known.max_load
        size = self._curves.size
        low, high = np.zeros(size), np.full(size, np.inf)
        if size <= _MOST_SCANNED_AT_ONCE and self._all_rise():
            return high
        cost = self.stated(low)

        def narrow(load: Floats, tried: Bools) -> None:
            nonlocal cost
            there = self.stated(load)
            noise = _NOISE * np.abs(cost)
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
    """A choice costs (ln q) / θ + k, where k is a constant unless the choice is `crowded`.

    Amounts and costs are for each unit of supply, in which the choices of a set can be compared.
    """

    def __init__(self, costs: Costs, input_vector: Floats) -> None:
        self._curves = Curves(costs.choices, input_vector)
        self._size = costs.size
        with np.errstate(all="ignore"):
            amounts = costs.flow_scale * np.array([1e-30, 1e-3, 1.0, 1e3])
            self.inverse_dispersion, *others = (q * self._slopes(q) for q in amounts.tolist())
            """By choice: 1 / θ."""
            bends = np.abs(np.array(others) - self.inverse_dispersion).max(0)
            self.non_logit: Ints = np.flatnonzero(~(bends <= _BENT * self.inverse_dispersion))
            self._constant = self._values(1.0)

    def _values(self, amount: Floats | float) -> Floats:
        return self._size * self._curves.values(self._size * amount)

    def _slopes(self, amount: Floats | float) -> Floats:
        return self._size**2 * self._curves.slopes(self._size * np.maximum(amount, NO_LOAD))

    def constant(self, amount: Floats) -> Floats:
        """Return k, by choice."""
        if not len(self.non_logit):
            return self._constant
        amount, constant = np.maximum(amount, 1e-30), self._constant.copy()
        constant[self.non_logit] = (
            self._values(amount) - self.inverse_dispersion * np.log(amount)
        )[self.non_logit]
        return constant

    def inverse_curvature(self, amount: Floats) -> Floats:
        """By choice: the amount that it loses for each unit of cost, at a fixed logsum."""
        return 1 / self._slopes(amount) if len(self.non_logit) else amount / self.inverse_dispersion

    def by_inputs(self, amount: Floats) -> sp.csr_array:
        slopes = self._curves.by_parameters(self._size * np.maximum(amount, NO_LOAD))
        return sp.csr_array(slopes * self._size[:, None]) if slopes.nnz else slopes
