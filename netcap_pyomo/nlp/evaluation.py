"""Evaluate Pyomo expressions and their derivatives by Pyomo alone.

This shares no code with the compiled functions that the solvers use, so it can check them.
"""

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
    """Set each Pyomo variable to the value at the same position, ignoring bounds and domains."""
    for variable, number in zip(variables, values.tolist(), strict=False):
        variable.set_value(number, skip_validation=True)


@contextmanager
def temporary_values(variables: Sequence[Any], values: Floats) -> Iterator[None]:
    """Set Pyomo variables to the given values inside a `with` block, and then restore them."""
    before = np.array([variable.value for variable in variables], dtype=object)
    set_values(variables, values)
    try:
        yield
    finally:
        set_values(variables, before)


def number(expression: Any) -> float:
    """Evaluate a Pyomo expression or a number, giving NaN where it is undefined, as log(−1) is."""
    try:
        return float(expression() if callable(expression) else expression)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def slopes_of(
    expression: Any, integrands: Mapping[int, Integrand], skipped: Collection[int]
) -> tuple[float, dict[int, float]]:
    """Return a Pyomo expression's value and gradient at the variables' present values.

    The gradient is keyed by the id of each free variable. `integrands` gives, by the id of an
    integral, its integrand, which is used as its exact derivative. Variables whose ids are in
    `skipped` are not differentiated by, except in such integrals.
    """
    slopes: dict[int, float] = defaultdict(float)
    value = 0.0

    def add(factor: float, term: Any) -> None:
        """Add the gradient of factor · term to the slopes gathered so far."""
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
    """Evaluate the entries `indices` of the model's component `name`, with NaN for missing ones."""
    component = model.component(name)
    known = {} if component is None else dict(component.items())
    return np.array([number(known[k]) if k in known else np.nan for k in indices])


def dependencies_of(
    model: Any, integrands: Mapping[int, Integrand]
) -> tuple[set[int], dict[int, str]]:
    """Find the components that a model's active objective and constraints depend on.

    Returns the ids of those variables, parameters and named expressions. Also returns, by id, the
    components that are reached through a product with a constant 0, each with that factor's name.
    `integrands` gives the cost and variable behind each integral, by the integral's id.
    """
    roots = model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
    waiting: list[tuple[Any, Any]] = [(root.expr, None) for root in roots]
    reached: set[int] = set()
    times_zero: dict[int, str] = {}
    while waiting:
        node, zero_factor = waiting.pop()
        if type(node) in native_types:
            continue
        if node.is_component_type():
            if id(node) in reached or (zero_factor is not None and id(node) in times_zero):
                continue
            if zero_factor is None:
                reached.add(id(node))
            else:
                times_zero[id(node)] = str(zero_factor)
            if node.is_named_expression_type():
                waiting += [(part, zero_factor) for part in integrands.get(id(node), node.args)]
        elif zero_factor is None and isinstance(node, pe.ProductExpression):
            first, second = node.args
            waiting.append((first, _if_zero(second)))
            waiting.append((second, _if_zero(first)))
        elif node.is_expression_type():
            waiting += [(part, zero_factor) for part in node.args]
    return reached, times_zero


def _if_zero(factor: Any) -> Any:
    """Return the factor if it is a number or parameter whose value is 0, and otherwise None."""
    return factor if is_number(factor) and pyo.value(factor) == 0 else None
