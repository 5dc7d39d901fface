"""Take piecewise Pyomo expressions of one variable apart at their break points.

A switch is a node that chooses between pieces: `abs`, `min`, `max` or `Expr_if`.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pyomo.core import expr as pe
from pyomo.core import value

from netcap_pyomo.nlp.terms import is_number
from netcap_pyomo.nlp.translate import operator_name


def switches(node: Any) -> Iterator[Any]:
    """Yield the `abs`, `min`, `max` and `Expr_if` nodes of an expression, innermost first."""
    if not is_number(node) and node.is_expression_type():
        for argument in node.args:
            yield from switches(argument)
        if not node.is_named_expression_type() and _kind(node):
            yield node


def _kind(node: Any) -> str | None:
    """Return a node's operator if that is "abs", "Expr_if", "max" or "min", and otherwise None."""
    name = operator_name(node)
    return name if name in ("abs", "Expr_if", "max", "min") else None


def conditions(switch: Any) -> list[Any]:
    """Return the expressions at whose zeros an `abs`, `min`, `max` or `Expr_if` changes piece."""
    if _kind(switch) == "abs":
        return [switch.arg(0)]
    if _kind(switch) == "Expr_if":
        test = switch.arg(0)
        return [] if is_number(test) else [b - a for a, b in pairwise(test.args)]
    return [b - a for k, a in enumerate(switch.args) for b in switch.args[:k]]


def at(node: Any, x: Any, replacement: Any) -> Any:
    """Return a copy of the expression `node`, with `replacement` in place of the variable x."""
    return pe.replace_expressions(node, {id(x): replacement})


def resolved(node: Any, switch: Any, x: Any, position: float) -> Any:
    """Return the expression `node` with its piecewise part `switch` replaced by one piece.

    `switch` is an `abs`, `min`, `max` or `Expr_if`. The piece is the one in force at x =
    `position`.
    """
    kind = _kind(switch)
    arguments = switch.args
    if kind == "Expr_if":
        test, if_true, if_false = arguments
        piece = if_true if value(at(test, x, position)) else if_false
    else:
        options = (arguments[0], -arguments[0]) if kind == "abs" else arguments
        choose = min if kind == "min" else max
        piece = choose(options, key=lambda option: value(at(option, x, position)))
    return pe.replace_expressions(node, {id(switch): piece})
