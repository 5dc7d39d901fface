"""Take Pyomo expressions apart into their terms, coefficients and variables."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_types
from pyomo.core import Constraint, Expression, Objective, Var, value
from pyomo.core import expr as pe

from netcap_pyomo.arrays import Floats


def is_number(node: Any) -> bool:
    """Tell whether a Pyomo expression has only numbers and parameters, and no variable."""
    return type(node) in native_types or not node.is_potentially_variable()


def is_constant(node: Any) -> bool:
    """Tell whether a Pyomo expression has no free variable. It may contain fixed ones."""
    if is_number(node):
        return True
    return bool(node.fixed) if node.is_variable_type() else all(map(is_constant, node.args))


def variables_in(expression: Any, fixed: bool = False) -> list[Any]:
    """List the free variables of an expression, each once, and with `fixed` the fixed ones too."""
    found = {}
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if is_number(node):
            continue
        if not node.is_variable_type():
            waiting += node.args[::-1]
        elif fixed or not node.fixed:
            found[id(node)] = node
    return list(found.values())


def in_logarithms(expression: Any) -> set[int]:
    """Return the ids of the variables that occur inside a logarithm in an expression."""
    found: set[int] = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if isinstance(node, pe.UnaryFunctionExpression) and node.getname() in ("log", "log10"):
            found.update(map(id, variables_in(node, fixed=True)))
        elif type(node) not in native_types and node.is_expression_type():
            waiting += node.args
    return found


def components_in(node: Any) -> Iterator[Any]:
    """Yield each variable, mutable parameter and named expression in a node, with repeats."""
    if type(node) not in native_types:
        if node.is_component_type():
            yield node
        if node.is_expression_type():
            for part in node.args:
                yield from components_in(part)


def fingerprint(model: Any) -> str:
    """Hash a Pyomo model's expressions, bounds and values, to tell if two models are equal."""
    variables = list(model.component_data_objects(Var))
    number_of = {id(variable): k for k, variable in enumerate(variables)}
    tokens: list[Any] = [(v.name, v.bounds, v.value, v.fixed, v.is_continuous()) for v in variables]
    for root in model.component_data_objects((Objective, Constraint, Expression), active=True):
        tokens.append(getattr(root, "sense", None))
        waiting = [root.expr]
        while waiting:
            node = waiting.pop()
            if type(node) in native_types or not node.is_expression_type():
                tokens.append(value(node) if is_number(node) else [number_of.get(id(node))])
            elif node.is_named_expression_type():
                tokens.append(node.name)
            else:
                is_function = isinstance(node, pe.UnaryFunctionExpression)
                tokens.append((node.getname() if is_function else type(node), node.nargs()))
                waiting += node.args
    return hashlib.sha256(repr(tokens).encode()).hexdigest()


def summands(expression: Any, whole: Collection[int] = ()) -> Iterator[tuple[float, Any]]:
    """Split an expression into a sum, and yield each summand as (numeric factor, term).

    A constant's term is None. Named expressions are expanded, except those whose ids are in
    `whole`.
    """
    waiting = [(1.0, expression)]
    while waiting:
        factor, node = waiting.pop()
        if is_number(node):
            yield factor * value(node), None
        elif node.is_variable_type() or id(node) in whole:
            yield factor, node
        elif node.is_named_expression_type():
            waiting.append((factor, node.expr))
        elif isinstance(node, pe.SumExpression):
            waiting += [(factor, term) for term in node.args[::-1]]
        elif isinstance(node, pe.NegationExpression):
            waiting.append((-factor, node.args[0]))
        elif isinstance(node, pe.ProductExpression) and is_number(node.args[0]):
            waiting.append((factor * value(node.args[0]), node.args[1]))
        elif isinstance(node, pe.ProductExpression) and is_number(node.args[1]):
            waiting.append((factor * value(node.args[1]), node.args[0]))
        elif isinstance(node, pe.DivisionExpression) and is_number(node.args[1]):
            waiting.append((factor / value(node.args[1]), node.args[0]))
        else:
            yield factor, node


def linear_terms(expression: Any) -> tuple[dict[int, float], float] | None:
    """Return a linear expression's coefficients, by the id of each variable, and its constant.

    Fixed variables count as variables. Returns None if the expression is not linear.
    """
    coefficients: dict[int, float] = {}
    constant = 0.0
    for factor, term in summands(expression):
        if term is None:
            constant += factor
        elif factor and not term.is_variable_type():
            return None
        elif factor:
            coefficients[id(term)] = coefficients.get(id(term), 0.0) + factor
    return coefficients, constant


def split_rows(
    rows: Sequence[Any], variables: Sequence[Any], whole: Collection[int] = ()
) -> tuple[sp.csr_array, Floats, list[tuple[int, float, Any]]]:
    """Split the bodies of constraints into a linear part, constants and nonlinear terms.

    Returns a sparse matrix of rows × variables, each row's constant, and a list of (row number,
    factor, term) for the rest. Named expressions whose ids are in `whole` count as nonlinear terms.
    """
    position = {id(variable): k for k, variable in enumerate(variables)}
    columns = []
    entries = []
    starts = [0]
    constant = np.zeros(len(rows))
    others = []
    for number, row in enumerate(rows):
        for factor, term in summands(row.body, whole):
            if term is None:
                constant[number] += factor
            elif id(term) in position:
                columns.append(position[id(term)])
                entries.append(factor)
            elif factor:
                others.append((number, factor, term))
        starts.append(len(columns))
    matrix = sp.csr_array((np.array(entries, float), columns, starts), (len(rows), len(variables)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, constant, others


def additive_terms(
    node: Any, whole: Collection[int] = (), factor: Any = 1
) -> Iterator[tuple[Any, Any]]:
    """Split an expression into a sum, and yield each summand as (symbolic factor, term).

    A factor may contain parameters and fixed variables, and includes the given `factor`. A term may
    be a plain number. Named expressions are expanded, except those whose ids are in `whole`.
    """
    if type(node) in native_types or not node.is_expression_type() or id(node) in whole:
        yield factor, node
    elif node.is_named_expression_type():
        yield from additive_terms(node.expr, whole, factor)
    elif isinstance(node, pe.SumExpression):
        for term in node.args:
            yield from additive_terms(term, whole, factor)
    elif isinstance(node, pe.NegationExpression):
        yield from additive_terms(node.arg(0), whole, -factor)
    elif isinstance(node, pe.ProductExpression) and is_constant(node.arg(0)):
        yield from additive_terms(node.arg(1), whole, factor * node.arg(0))
    elif isinstance(node, pe.ProductExpression) and is_constant(node.arg(1)):
        yield from additive_terms(node.arg(0), whole, factor * node.arg(1))
    elif isinstance(node, pe.DivisionExpression) and is_constant(node.arg(1)):
        yield from additive_terms(node.arg(0), whole, factor / node.arg(1))
    else:
        yield factor, node
