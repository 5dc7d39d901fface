"""The operators and functions that a Pyomo model may use, each with its equivalent in CasADi."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca

FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

SMOOTH: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms),
    "prod": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda a: -a,
    **{name: getattr(ca, name) for name in FUNCTIONS},
}
"""Operators with two continuous derivatives, which any expression may use."""
SWITCHES: dict[str, Callable[..., Any]] = {
    "abs": ca.fabs,
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "Expr_if": ca.if_else,
    "<=": lambda a, b: ca.le(a, b),
    "range": lambda a, b, c: ca.logic_and(ca.le(a, b), ca.le(b, c)),
}
"""Operators that choose between pieces, with the comparisons that they test."""
OPERATORS = SMOOTH | SWITCHES
