"""Pyomo expressions as CasADi expressions, one by one or as shapes that many of them share."""

from collections.abc import Collection
from functools import cache
from typing import Any

from pyomo.core import expr as pe
from pyomo.core import value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.batch import CONSTANT, OWN, PARAMETER, Shape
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
    return next((name for known, name in _NAMES.items() if issubclass(kind, known)), None)


def operator_name(node: Any) -> str:
    return _name_of(type(node)) or node.getname()  # type: ignore[arg-type]


def _operator(node: Any, where: Any, piecewise: bool) -> str:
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
    """Walks expressions. Variables found in `positions` become entries of `symbols`.

    Only named expressions whose ids are in `piecewise` may have pieces; None allows them anywhere.
    """

    def __init__(
        self, symbols: Any, positions: dict[int, int], piecewise: Collection[int] | None
    ) -> None:
        self._symbols = symbols.elements()
        self._positions, self._piecewise = positions, piecewise
        self._named: dict[tuple[int, bool], Any] = {}

    def __call__(self, node: Any, where: Any, piecewise: bool = False) -> Any:
        if is_number(node):
            return float(value(node))
        if node.is_variable_type():
            if id(node) not in self._positions:
                raise ModelError(f"{where} uses {node.name}, which belongs to another model.")
            return self._symbols[self._positions[id(node)]]
        if node.is_named_expression_type():
            key = id(node), piecewise or id(node) in (self._piecewise or ())
            if key not in self._named:
                self._named[key] = self(node.expr, node, key[1])
            return self._named[key]
        name = _operator(node, where, piecewise or self._piecewise is None)
        return OPERATORS[name](*[self(arg, where, piecewise) for arg in node.args])


def shape_of(node: Any, where: Any, piecewise: bool, found: tuple[list[Any], ...]) -> Shape:
    """The tree of operators. Its free variables, fixed variables and numbers go to `found`."""
    if is_number(node):
        found[2].append(value(node))
        return CONSTANT
    if node.is_variable_type():
        found[node.fixed].append(node)
        return PARAMETER if node.fixed else OWN
    if node.is_named_expression_type():
        return shape_of(node.expr, node, piecewise, found)
    name = _operator(node, where, piecewise)
    return name, *[shape_of(arg, where, piecewise, found) for arg in node.args]
