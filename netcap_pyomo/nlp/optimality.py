"""The parts from which optimality conditions are written as Pyomo expressions."""

from itertools import pairwise
from typing import Any, NamedTuple

import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression
from pyomo.mpec import Complementarity

from netcap_pyomo.nlp.differentiation import symbolic_derivatives
from netcap_pyomo.nlp.terms import variables_in


class AddedLimit(NamedTuple):
    """One side of a constraint that a model file added: excess ≤ 0, or excess = 0."""

    constraint: Any
    sign: int
    excess: Any
    is_equation: bool


def linear_sums(rows: sp.csr_array, variables: list[Any]) -> list[Any]:
    """Return rows · variables, as one expression for each row."""
    entries, columns, starts = rows.data.tolist(), rows.indices.tolist(), rows.indptr.tolist()
    return [
        LinearExpression(
            linear_coefs=entries[a:b], linear_vars=[variables[k] for k in columns[a:b]]
        )
        for a, b in pairwise(starts)
    ]


def symbolic_slopes(expression: Any) -> list[tuple[Any, Any]]:
    """Return each free variable, with the derivative by it."""
    variables = variables_in(expression)
    partials = symbolic_derivatives(expression, variables) if variables else []
    return list(zip(variables, partials, strict=True))


def sides_of(constraint: Any) -> list[AddedLimit]:
    low, body, high = constraint.lb, constraint.body, constraint.ub
    if low == high:
        return [AddedLimit(constraint, 1, body - high, True)]
    above = [] if high is None else [AddedLimit(constraint, 1, body - high, False)]
    return above + ([] if low is None else [AddedLimit(constraint, -1, low - body, False)])


def relax(m: Any, bound: float = 0.0) -> list[Any]:
    """Turn each condition 0 ≤ a ⊥ b ≥ 0 into a · b ≤ `m.mpec_bound`; return those rows."""
    conditions = list(m.component_data_objects(Complementarity))
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=bound)
    for condition in conditions:
        condition.v.value = 0.0
        condition.v.value = abs(pyo.value(condition.ve.body))
        sign = variables_in(condition.c.body)
        if len(sign) == 1 and sign[0].lb == 0 and condition.c.body.polynomial_degree() == 1:
            condition.c.deactivate()
    return [condition.ccon for condition in conditions]


def smooth(m: Any) -> list[Any]:
    """Turn each condition into a + b = √(a² + b² + 2 `m.mpec_bound`); return those rows.

    That is Fischer and Burmeister's function, smoothed. The bounds on a and b are then
    redundant, but they keep a step from jumping over the corner.
    """
    rows = relax(m)
    m.del_component(m.mpec_bound)
    m.mpec_bound = pyo.Var(initialize=1.0)
    m.mpec_bound.fix()
    for row in rows:
        condition = row.parent_block()
        a, b = condition.v, condition.c.body - condition.c.lb
        row.set_value(a + b == pyo.sqrt(a**2 + b**2 + 2 * m.mpec_bound))
    return rows
