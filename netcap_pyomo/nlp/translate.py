"""Translate Pyomo expressions to CasADi, or to operator trees that many expressions can share."""

from collections.abc import Collection
from functools import cache
from typing import Any

from pyomo.core import expr as pe
from pyomo.core import value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.batch import ARGUMENT, CONSTANT, PARAMETER, Shape
from netcap_pyomo.nlp.operators import FUNCTIONS, OPERATORS, SMOOTH, SWITCHES
from netcap_pyomo.nlp.terms import is_number

SMOOTH_FORMS = (
    "In place of max(0, y), write the smooth (y + sqrt(y**2 + 1e-4)) / 2, or its epigraph: a new "
    "variable z with z >= y and z >= 0, and z in the objective. abs(y) is max(0, y) + max(0, -y)."
)
_NAMES = {
    pe.SumExpression: "sum",
    pe.ProductExpression: "prod",
    pe.DivisionExpression: "div",
    pe.PowExpression: "pow",
    pe.NegationExpression: "neg",
    pe.Expr_ifExpression: "Expr_if",
    pe.InequalityExpression: "<=",
    pe.RangedExpression: "range",
    MaxExpression: "max",
    MinExpression: "min",
}


@cache
def _name_of(kind: type) -> str | None:
    """Return our name for the operator of a class of Pyomo expression nodes, or else None."""
    return next((name for known, name in _NAMES.items() if issubclass(kind, known)), None)


def operator_name(node: Any) -> str:
    """Name the operator or function at a node of a Pyomo expression, such as "sum" or "exp"."""
    return _name_of(type(node)) or node.getname()  # type: ignore[arg-type]


def _operator(node: Any, where: Any, piecewise: bool) -> str:
    """Return the name of a node's operator, or raise ModelError if the solvers cannot take it.

    Nonsmooth operators pass only if `piecewise` is true. The error names the component `where`.
    """
    name = operator_name(node)
    if name in SMOOTH or (piecewise and name in SWITCHES):
        return name
    remedy = f"Write it with + − * / ** and {', '.join(FUNCTIONS)}."
    if name in SWITCHES:
        remedy = f"Only the cost of a link or a car park may be piecewise. {SMOOTH_FORMS}"
    raise ModelError(
        f"'{name}' in {where} cannot be differentiated twice, which the solvers and the "
        f"Jacobians need. {remedy}"
    )


class Translator:
    """A converter of Pyomo expressions to CasADi, which translates each named expression only once.

    `positions` gives, by the id of each Pyomo variable, its entry in the CasADi vector `symbols`.
    `piecewise` holds the ids of the named expressions that may be piecewise, or None to allow that
    anywhere.
    """

    def __init__(
        self, symbols: Any, positions: dict[int, int], piecewise: Collection[int] | None
    ) -> None:
        self._symbols = symbols.elements()
        self._positions = positions
        self._piecewise = piecewise
        self._named: dict[tuple[int, bool], Any] = {}

    def __call__(self, node: Any, where: Any, piecewise: bool = False) -> Any:
        """Translate a Pyomo expression to CasADi. Errors name the component `where`.

        With `piecewise`, nonsmooth operators are allowed in this expression.
        """
        if is_number(node):
            return float(value(node))
        if node.is_variable_type():
            if id(node) not in self._positions:
                raise ModelError(f"{where} uses {node.name}, which belongs to another model.")
            return self._symbols[self._positions[id(node)]]
        if node.is_named_expression_type():
            allows_pieces = piecewise or id(node) in (self._piecewise or ())
            key = id(node), allows_pieces
            if key not in self._named:
                self._named[key] = self(node.expr, node, allows_pieces)
            return self._named[key]
        name = _operator(node, where, piecewise or self._piecewise is None)
        return OPERATORS[name](*[self(arg, where, piecewise) for arg in node.args])


def shape_of(node: Any, where: Any, piecewise: bool, found: tuple[list[Any], ...]) -> Shape:
    """Reduce a Pyomo expression to its tree of operators, with placeholders for the leaves.

    Expressions with the same tree can be evaluated together. The leaves are appended to the three
    lists in `found`: free variables, fixed variables and numbers. Nonsmooth operators are refused
    unless `piecewise` is true, by an error that names the component `where`.
    """
    free_variables, fixed_variables, numbers = found
    if is_number(node):
        numbers.append(value(node))
        return CONSTANT
    if node.is_variable_type():
        if node.fixed:
            fixed_variables.append(node)
            return PARAMETER
        free_variables.append(node)
        return ARGUMENT
    if node.is_named_expression_type():
        return shape_of(node.expr, node, piecewise, found)
    name = _operator(node, where, piecewise)
    return name, *[shape_of(arg, where, piecewise, found) for arg in node.args]
