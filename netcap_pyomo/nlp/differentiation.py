"""First derivatives of Pyomo expressions, by Pyomo's reverse-mode differentiation.

Pyomo cannot differentiate the hyperbolic functions. Each of those is replaced by a placeholder
variable, and the chain rule then supplies the derivatives that pass through it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pe
from pyomo.core.expr.calculus.diff_with_pyomo import (
    DifferentiationException,
    reverse_ad,
    reverse_sd,
)

_HYPERBOLIC_DERIVATIVES: dict[str, Callable[[Any], Any]] = {
    "sinh": pe.cosh,
    "cosh": pe.sinh,
    "tanh": lambda x: 1 - pe.tanh(x) ** 2,
    "asinh": lambda x: (x**2 + 1) ** -0.5,
    "acosh": lambda x: (x**2 - 1) ** -0.5,
    "atanh": lambda x: 1 / (1 - x**2),
}


def numeric_derivatives(expression: Any, variables: Sequence[Any]) -> list[float]:
    """Return an expression's derivative by each variable, as a number at their present values."""
    try:
        partials = reverse_ad(expression)
    except DifferentiationException:
        if not any(True for _ in _hyperbolic_calls(expression)):
            raise
        return [pyo.value(partial) for partial in symbolic_derivatives(expression, variables)]
    return [partials.get(variable, 0) for variable in variables]


def symbolic_derivatives(expression: Any, variables: Sequence[Any]) -> list[Any]:
    """Return an expression's derivative by each variable, as a Pyomo expression."""
    try:
        partials = reverse_sd(expression)
    except DifferentiationException:
        calls = {id(call): call for call in _hyperbolic_calls(expression)}
        if not calls:
            raise
        return _by_chain_rule(expression, variables, list(calls.values()))
    return [partials.get(variable, 0) for variable in variables]


def _hyperbolic_calls(node: Any) -> Iterator[Any]:
    """Yield the calls of hyperbolic functions in an expression, without those nested in them."""
    if type(node) in native_types or not node.is_expression_type():
        return
    if isinstance(node, pe.UnaryFunctionExpression) and node.getname() in _HYPERBOLIC_DERIVATIVES:
        yield node
    else:
        for argument in node.args:
            yield from _hyperbolic_calls(argument)


def _by_chain_rule(expression: Any, variables: Sequence[Any], calls: list[Any]) -> list[Any]:
    """Differentiate an expression with hyperbolic functions symbolically, by each variable.

    `calls` are its outermost calls of such functions, which Pyomo cannot differentiate. Each is
    treated as a variable, and the chain rule adds the derivatives that pass through it.
    """
    placeholders = pyo.Var(range(len(calls)))
    placeholders.construct()
    hidden = {id(call): placeholders[k] for k, call in enumerate(calls)}
    restored = {id(placeholders[k]): call for k, call in enumerate(calls)}
    partials = reverse_sd(pe.replace_expressions(expression, hidden))
    derivatives = [partials.get(variable, 0) for variable in variables]
    for k, call in enumerate(calls):
        argument = call.arg(0)
        slope = _HYPERBOLIC_DERIVATIVES[call.getname()](argument)
        outer = partials.get(placeholders[k], 0) * slope
        for position, inner in enumerate(symbolic_derivatives(argument, variables)):
            derivatives[position] = derivatives[position] + outer * inner
    return [pe.replace_expressions(derivative, restored) for derivative in derivatives]
