"""Evaluates the costs that a model states for its loads and choices, without Pyomo.

A cost is the derivative of the lower level's objective by one load (such as a link's flow) or by
one choice (such as a pair's variable trips). Evans's algorithm and the upper bound need each cost
to depend on its own variable alone. Every solver asks here up to which load a cost is defined and
rising, which is found by sampling and then bisection.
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
"""This stands for a load or a choice of 0, at which a power or a logarithm may have no value."""
_SAMPLED_LOADS = np.geomspace(1e-4, 1e4, 81)
"""The loads at which a cost is checked to be rising, in units of the flow scale."""
_MOST_SAMPLED_AT_ONCE = 5000
"""With more loads than this, the samples are evaluated one by one, to save memory."""
_BISECTIONS = 30
_SAFE_SHARE = 1 - 1e-5
"""A cost is used up to this share of the load at which it stops rising."""
_ROUNDING = 1e-9
"""A cost that falls by less than this share does so by rounding."""
_JUST_PAST, _JUMP = 1.001, 0.1
"""A cost has a pole if at this multiple of its largest load it has jumped by this share."""
_TINY_AMOUNT = 1e-30
_SAMPLED_AMOUNTS = np.array([_TINY_AMOUNT, 1e-3, 1.0, 1e3])
"""The amounts at which a choice's cost is compared with a logit's, in units of the flow scale."""
_SAME_CURVATURE = 1e-12
"""A choice is a plain logit's if q times the slope of its cost varies by less than this share."""


class Domain(NamedTuple):
    """The largest load up to which each link's or car park's cost is finite and does not fall.

    It holds for as long as the inputs at `shaping_inputs`, such as capacities, have these `values`.
    """

    shaping_inputs: Ints
    """The positions of the inputs that the costs' slopes depend on. No other can move a pole."""
    values: Floats
    """The values of those inputs."""
    max_load: Floats


@dataclass(frozen=True, eq=False)
class Costs:
    """The compiled cost functions of a model's links, car parks, turns and travel choices.

    `loads` gives each facility's cost by its flow, and `choices` each destination's or mode's cost
    by its trips. Both are derivatives of the objective's terms in that one variable, and can be
    evaluated at any prices, capacities and other inputs.
    """

    loads: Batch
    choices: Batch
    size: Floats
    """By choice: how many of it one unit of supply makes."""
    flow_scale: float
    why_not_separable: str
    """The reason why these terms are not the whole model, or "" if they are."""
    inverse_route_dispersion: Floats
    """With logit routes, by tree of commodities: 1 / μ."""
    known_domain: Domain | None = None
    """The domain of the loads' costs at the model's own inputs, which most solves share."""
    _recent: dict[type, tuple[Floats, Any]] = field(default_factory=dict)

    def load_costs(self, inputs: Inputs) -> "LoadCosts":
        """Return the cost functions of the links, car parks and other loads at these inputs."""
        return self._at(inputs, self.loads, LoadCosts)

    def choice_costs(self, inputs: Inputs) -> "ChoiceCosts":
        """Return the cost functions of the destination and mode choices at these inputs."""
        return self._at(inputs, self.choices, ChoiceCosts)

    def _at(self, inputs: Inputs, batch: Batch, kind: type) -> Any:
        """Return `kind` (LoadCosts or ChoiceCosts) at these inputs, reusing the last if possible.

        It is made anew only if an input that the compiled functions `batch` read has changed.
        Productions and capacities of 0 are first replaced by tiny numbers.
        """
        production = np.maximum(inputs["production"], LEAST_SUPPLY * self.flow_scale)
        vector = inputs.with_least_sizes().with_values(production=production).vector
        used = vector[batch.used]
        if kind not in self._recent or (self._recent[kind][0] != used).any():
            self._recent[kind] = used, kind(self, vector)
        return self._recent[kind][1]


class LoadCosts:
    """The cost of each link, car park and turn as a function of its load, at fixed inputs.

    All arrays are by load. Beyond `max_load`, such as past a pole, a cost is continued along its
    tangent, which leads a solver back into the domain.
    """

    def __init__(self, costs: Costs, input_vector: Floats) -> None:
        self._curves = Curves(costs.loads, input_vector)
        self._input_vector = input_vector
        self._known_domain = costs.known_domain
        self.scale = costs.flow_scale

    def stated(self, load: Floats) -> Floats:
        """Return each facility's cost at its load by the model's own formula, even past a pole."""
        return self._curves.values(np.maximum(load, NO_LOAD))

    def at(self, load: Floats) -> Floats:
        """Return the costs at these loads, continued linearly where a load exceeds `max_load`."""
        if not (load > self.max_load).any():
            return self.stated(load)
        inside = np.minimum(load, self.max_load)
        return self.stated(inside) + (load - inside) * self.slope(load)

    def slope(self, load: Floats) -> Floats:
        """Return the derivative of each cost by its own load, clipped so that it is not negative.

        A load above `max_load`, where the cost stops being valid, is taken as `max_load`.
        """
        return np.fmax(self._curves.slopes(np.minimum(load, self.max_load)), 0)

    def by_inputs(self, load: Floats) -> sp.csr_array:
        """Return the derivatives of the costs by the inputs at these loads, as loads × inputs."""
        return self._curves.by_parameters(load)

    def has_pole(self, load: int) -> bool:
        """Tell whether the cost of facility number `load` blows up at the end of its valid range.

        It is False for a cost that merely starts to fall there, or that rises for ever.
        """
        end = np.where(np.isfinite(self.max_load), self.max_load, 0)
        at_end = self.stated(end)[load]
        just_past = self.stated(_JUST_PAST * end)[load]
        return not abs(just_past - at_end) <= _JUMP * abs(at_end)

    @cached_property
    def max_load(self) -> Floats:
        """By facility: the largest load up to which its cost is finite and never falls, or inf.

        It is found by sampling and bisection, and is a little short of the true end, such as a
        pole.
        """
        known = self._known_domain
        if known and np.array_equal(self._input_vector[known.shaping_inputs], known.values):
            return known.max_load
        with np.errstate(all="ignore"):
            if self._curves.size <= _MOST_SAMPLED_AT_ONCE and self._all_rise():
                return np.full(self._curves.size, np.inf)
            return self._find_max_load()

    def _all_rise(self) -> bool:
        """Tell whether every cost is finite and never falls over a wide grid of sample loads."""
        loads = np.append(NO_LOAD, self.scale * _SAMPLED_LOADS)
        costs, slopes = self._curves.on_grid(loads)
        return bool(_rises(costs[:-1], costs[1:], slopes[1:] * loads[1:, None]).all())

    def _find_max_load(self) -> Floats:
        """Find by sampling and bisection the load up to which each cost is finite and never falls.

        Returns a little less than that load, or inf where no sample shows an end.
        """
        size = self._curves.size
        last_good = np.zeros(size)
        first_bad = np.full(size, np.inf)
        last_cost = self.stated(last_good)

        def try_loads(load: Floats, is_tried: Bools) -> None:
            """Narrow the bracket of each marked cost by evaluating it at one more load."""
            cost = self.stated(load)
            rises = _rises(last_cost, cost, self._curves.slopes(load) * load)
            good = is_tried & rises
            bad = is_tried & ~rises
            last_good[good] = load[good]
            last_cost[good] = cost[good]
            first_bad[bad] = load[bad]

        for load in self.scale * _SAMPLED_LOADS:
            try_loads(np.full(size, load), np.isinf(first_bad))
        has_end = np.isfinite(first_bad)
        if has_end.any():
            for _ in range(_BISECTIONS):
                try_loads(np.where(has_end, (last_good + first_bad) / 2, last_good), has_end)
        return np.where(has_end, _SAFE_SHARE * last_good, np.inf)


def _rises(cost_before: Floats, cost: Floats, slope_times_load: Floats) -> Bools:
    """Tell for each cost whether it is finite, no lower than `cost_before`, and not falling.

    `slope_times_load` is its derivative times its load. Both comparisons allow for rounding.
    """
    rounding = _ROUNDING * np.abs(cost_before)
    return np.isfinite(cost) & (cost >= cost_before - rounding) & ~(slope_times_load < -rounding)


class ChoiceCosts:
    """The cost of each destination or mode choice, apart from travel, as a function of its trips q.

    For a plain logit with dispersion θ that is (ln q) / θ + k, with a constant k. For the choices
    listed in `non_logit`, k depends on q too. All arrays are by choice. Amounts and costs are in
    the unit of the origin's production (its supply), so that an origin's choices can be compared.
    """

    def __init__(self, costs: Costs, input_vector: Floats) -> None:
        self._curves = Curves(costs.choices, input_vector)
        self._size = costs.size
        with np.errstate(all="ignore"):
            amounts = (costs.flow_scale * _SAMPLED_AMOUNTS).tolist()
            near_zero, *elsewhere = (q * self._slopes(q) for q in amounts)
            self.inverse_dispersion = near_zero
            """By choice: 1 / θ."""
            variation = np.abs(np.array(elsewhere) - near_zero).max(0)
            self.non_logit: Ints = np.flatnonzero(~(variation <= _SAME_CURVATURE * near_zero))
            self._constant = self._values(1.0)

    def _values(self, amount: Floats | float) -> Floats:
        """Return each choice's cost, apart from travel, when it takes `amount` of a production."""
        return self._size * self._curves.values(self._size * amount)

    def _slopes(self, amount: Floats | float) -> Floats:
        """Return the slope of each choice's cost by the `amount` of production that it takes."""
        return self._size**2 * self._curves.slopes(self._size * np.maximum(amount, NO_LOAD))

    def constant(self, amount: Floats) -> Floats:
        """Return each choice's cost at its trips q = `amount`, less the logit's term (ln q) / θ.

        θ is the dispersion. For a plain logit the result does not depend on q.
        """
        if not len(self.non_logit):
            return self._constant
        amount = np.maximum(amount, _TINY_AMOUNT)
        remainder = self._values(amount) - self.inverse_dispersion * np.log(amount)
        constant = self._constant.copy()
        constant[self.non_logit] = remainder[self.non_logit]
        return constant

    def inverse_curvature(self, amount: Floats) -> Floats:
        """Return the reciprocal of the objective's second derivative by each choice's amount.

        That is the trips that the choice loses per unit of added cost, if the logsum stays the
        same. For a plain logit it is the dispersion times the amount.
        """
        if len(self.non_logit):
            return 1 / self._slopes(amount)
        return amount / self.inverse_dispersion

    def by_inputs(self, amount: Floats) -> sp.csr_array:
        """Return the derivatives of the choices' costs by the inputs, as choices × inputs."""
        slopes = self._curves.by_parameters(self._size * np.maximum(amount, NO_LOAD))
        return sp.csr_array(slopes * self._size[:, None]) if slopes.nnz else slopes
