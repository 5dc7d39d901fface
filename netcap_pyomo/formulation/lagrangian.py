"""The lower level's Lagrangian, differentiated symbolically for the single-level form."""

from collections import defaultdict
from math import isclose, log
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd

from netcap_pyomo.case import Label
from netcap_pyomo.formulation.evaluation import number
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.nlp.terms import additive_terms, variables_in

TRACE = 1e-100
"""Stands for the trips of a closed choice, whose logarithm must exist."""


class AddedLimit(NamedTuple):
    """One side of a constraint that a model file added: excess ≤ 0, or excess = 0."""

    constraint: Any
    sign: int
    excess: Any
    is_equation: bool


class Alternative(NamedTuple):
    origin: Label
    trips: Any


class Lagrangian:
    """Made while productions, prices and the like are still fixed, so they count as data."""

    def __init__(self, lower: LowerModel, flow_unit: float, time_unit: float) -> None:
        self.flow_unit, self.time_unit = flow_unit, time_unit
        self._lower, case = lower, lower.case
        self.added_limits = [limit for row in lower.side_rows for limit in _sides(row)]
        self.added_variables = lower.extras
        opened = [k for k, is_open in enumerate(lower.is_open) if is_open]
        self.open_pairs = [case.pairs[k] for k in opened if k < len(case.pairs)]
        self.alternatives = [
            Alternative(case.origins[lower.origin_of[k]], lower.choices[k])
            for k in opened[len(self.open_pairs) :]
        ]
        self._origin = {id(lower.choices[k]): int(lower.origin_of[k]) for k in opened}
        for closed in (q for q in lower.choices if id(q) not in self._origin):
            closed.fix(TRACE)

        self._parts: list[tuple[Any, Any]] = []
        for factor, term in additive_terms(lower.objective.expr, lower.integrands):
            if id(term) in lower.integrands:
                cost, variable = lower.integrands[id(term)]
                self._parts.append((variable, factor * cost))
            else:
                self._parts += [(v, factor * slope) for v, slope in _slopes(term)]
        self._limit_slopes = [_slopes(limit.excess) for limit in self.added_limits]

    def gradient(self, duals: Any, log_share: Any, log_alternative: Any = ()) -> ComponentMap:
        """By variable. Terms like q ln q are written in the logarithms of shares.

        Where that leaves the same multiple of ln o in all of an origin's slopes, it is dropped.
        """
        lower = self._lower
        logs = {id(lower.model.trips[pair]): log_share[pair] for pair in self.open_pairs}
        logs |= {
            id(a.trips): log_alternative[k]
            for k, a in enumerate(self.alternatives)
            if k in log_alternative
        }
        slope = ComponentMap((v, 0) for v in lower.responses)
        steep = ComponentMap((q, 0) for q in lower.choices if id(q) in logs)
        shared = ComponentMap(steep.items())
        for variable, part in self._parts:
            if variable not in steep or not self._is_logarithmic(part):
                slope[variable] += part
            elif self._origins_in(part) == {self._origin[id(variable)]}:
                steep[variable] += part
            else:
                shared[variable] += part
        for k, slopes in enumerate(self._limit_slopes):
            for variable, part in slopes:
                slope[variable] += duals[k] * part

        by_origin = defaultdict(list)
        for q in steep:
            by_origin[self._origin[id(q)]].append(q)
        for trips in by_origin.values():
            drifts = [self._drift(steep[q], spread) for q in trips for spread in (0.0, 0.7)]
            in_shares = all(isclose(d, drifts[0], rel_tol=1e-9, abs_tol=1e-12) for d in drifts)
            for q in trips:
                slope[q] += self._written(steep[q], logs, in_shares)
                slope[q] += self._written(shared[q], logs, in_shares=False)
        return slope

    def _origins_in(self, part: Any) -> set[int]:
        return {self._origin[id(v)] for v in variables_in(part) if id(v) in self._origin}

    def _is_logarithmic(self, part: Any) -> bool:
        """Whether it keeps changing as trips go to zero, with their productions or without."""
        if not self._origins_in(part):
            return False
        return any(
            not abs(self._at(part, 1e-60, kept) - self._at(part, 1e-30, kept))
            <= 1e-12 * self.time_unit
            for kept in (None, 1.0)
        )

    def _drift(self, part: Any, spread: float) -> float:
        """Its change for each unit of ln o, with shares held; NaN unless that is a constant."""
        few, some, many = (self._at(part, trips, spread=spread) for trips in (1e-6, 1.0, 1e6))
        return (
            (many - some) / log(1e6)
            if isclose(many - some, some - few, rel_tol=1e-9, abs_tol=1e-11)
            else float("nan")
        )

    def _written(self, part: Any, logs: dict[int, Any], in_shares: bool) -> Any:
        """With q = o · exp(ℓ), and with o = 1 if `in_shares`."""
        variables = variables_in(part, fixed=True)
        trips = [q for q in variables if id(q) in logs]
        if (
            in_shares and len(variables) == len(trips) == 1
        ):  # a ln q + b, since its drift is constant
            return self._drift(part, 0.0) * logs[id(trips[0])] + self._at(part, 1.0)
        swaps: dict[int, Any] = {}
        for q in trips:
            production = self._lower.inputs[self._origin[id(q)]]
            swaps[id(q)] = pyo.exp(logs[id(q)]) * (1 if in_shares else production)
            if in_shares:
                swaps[id(production)] = 1.0
        return replace_expressions(part, swaps) if swaps else part

    def _at(
        self, part: Any, trips: float, production: float | None = None, spread: float = 0.0
    ) -> float:
        """Its value with all trips at about one value, and productions at that or another."""
        for k, variable in enumerate(variables_in(part, fixed=True)):
            if id(variable) in self._origin:
                variable.set_value(trips * (1 + spread * (k + 1)), skip_validation=True)
            elif variable.parent_component() is self._lower.model.production:
                variable.set_value(production or trips, skip_validation=True)
            elif variable.value is None:
                variable.set_value(1.0, skip_validation=True)
        return number(part)


def _slopes(expression: Any) -> list[tuple[Any, Any]]:
    variables = variables_in(expression)
    partials = reverse_sd(expression) if variables else {}
    return [(variable, partials[variable]) for variable in variables]


def _sides(constraint: Any) -> list[AddedLimit]:
    low, body, high = constraint.lb, constraint.body, constraint.ub
    if low == high:
        return [AddedLimit(constraint, 1, body - high, True)]
    above = [] if high is None else [AddedLimit(constraint, 1, body - high, False)]
    return above + ([] if low is None else [AddedLimit(constraint, -1, low - body, False)])
