"""Expressions at a point, evaluated by Pyomo itself and by no solver's code."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pe

from netcap_pyomo.arrays import Floats
from netcap_pyomo.nlp.differentiation import numeric_derivatives
from netcap_pyomo.nlp.integrals import Integrand
from netcap_pyomo.nlp.terms import additive_terms, is_number, summands, variables_in


def set_values(variables: Sequence[Any], values: Floats) -> None:
    for variable, number in zip(variables, values.tolist(), strict=False):
        variable.set_value(number, skip_validation=True)


@contextmanager
def temporary_values(variables: Sequence[Any], values: Floats) -> Iterator[None]:
    """Give the variables those values for a while."""
    before = np.array([variable.value for variable in variables], dtype=object)
    set_values(variables, values)
    try:
        yield
    finally:
        set_values(variables, before)


def number(expression: Any) -> float:
    """Return its value, or NaN outside its domain."""
    try:
        return float(expression() if callable(expression) else expression)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def slopes_of(
    expression: Any, integrands: Mapping[int, Integrand], skipped: Collection[int]
) -> tuple[float, dict[int, float]]:
    """Return its present value, and its slopes by the id of each free variable.

    An integral's slope is its cost. Terms whose variables are all `skipped` add no slope.
    """
    slopes: dict[int, float] = defaultdict(float)
    value = 0.0

    def add(factor: float, term: Any) -> None:
        if id(term) in integrands:
            cost, variable = integrands[id(term)]
            slopes[id(variable)] += factor * number(cost)
        elif unknowns := [v for v in variables_in(term) if id(v) not in skipped]:
            parts = list(additive_terms(term, integrands))
            if any(id(part) in integrands for _, part in parts):
                for inner, part in parts:
                    add(factor * number(inner), part)
                return
            partials = numeric_derivatives(term, unknowns)
            for variable, partial in zip(unknowns, partials, strict=True):
                slopes[id(variable)] += factor * partial

    for factor, term in summands(expression, integrands):
        value += factor if term is None else factor * number(term)
        if term is not None:
            add(factor, term)
    return value, slopes


def by_index(model: Any, name: str, indices: Sequence[Any]) -> Floats:
    """Return a component's values, with NaN where the model has none."""
    component = model.component(name)
    known = {} if component is None else dict(component.items())
    return np.array([number(known[k]) if k in known else np.nan for k in indices])


def dependencies_of(
    model: Any, integrands: Mapping[int, Integrand]
) -> tuple[set[int], dict[int, str]]:
    """Return the ids of all that the objective and the constraints depend on.

    Also return, for whatever they hold only as a multiple of a parameter that is 0, its name.
    """
    roots = model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
    waiting: list[tuple[Any, Any]] = [(root.expr, None) for root in roots]
    reached: set[int] = set()
    muted: dict[int, str] = {}
    while waiting:
        node, zero = waiting.pop()
        if type(node) in native_types:
            continue
        if node.is_component_type():
            if id(node) in reached or (zero is not None and id(node) in muted):
                continue
            if zero is None:
                reached.add(id(node))
            else:
                muted[id(node)] = str(zero)
            if node.is_named_expression_type():
                waiting += [(part, zero) for part in integrands.get(id(node), node.args)]
        elif zero is None and isinstance(node, pe.ProductExpression):
            first, second = node.args
            waiting += (first, _if_zero(second)), (second, _if_zero(first))
        elif node.is_expression_type():
            waiting += [(part, zero) for part in node.args]
    return reached, muted


def _if_zero(factor: Any) -> Any:
    return factor if is_number(factor) and pyo.value(factor) == 0 else None
