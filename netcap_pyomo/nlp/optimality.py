"""Building blocks for writing KKT conditions in Pyomo, and for making complementarity smooth."""

from itertools import pairwise
from typing import Any, NamedTuple

import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression
from pyomo.mpec import Complementarity

from netcap_pyomo.nlp.differentiation import symbolic_derivatives
from netcap_pyomo.nlp.terms import variables_in


class AddedLimit(NamedTuple):
    """One side of a constraint that a model file added, as excess ≤ 0 or excess = 0.

    `sign` is 1 for an upper bound or an equation, and −1 for a lower bound.
    """

    constraint: Any
    sign: int
    excess: Any
    is_equation: bool


def linear_sums(rows: sp.csr_array, variables: list[Any]) -> list[Any]:
    """Multiply a sparse matrix by a list of Pyomo variables, giving an expression for each row."""
    entries, columns, starts = rows.data.tolist(), rows.indices.tolist(), rows.indptr.tolist()
    return [
        LinearExpression(
            linear_coefs=entries[a:b], linear_vars=[variables[k] for k in columns[a:b]]
        )
        for a, b in pairwise(starts)
    ]


def symbolic_slopes(expression: Any) -> list[tuple[Any, Any]]:
    """Pair each free variable of an expression with the symbolic derivative by that variable."""
    variables = variables_in(expression)
    partials = symbolic_derivatives(expression, variables) if variables else []
    return list(zip(variables, partials, strict=True))


def sides_of(constraint: Any) -> list[AddedLimit]:
    """Split a Pyomo constraint into one equation, or one inequality for each bound that it has."""
    low, body, high = constraint.lb, constraint.body, constraint.ub
    if low == high:
        return [AddedLimit(constraint, 1, body - high, True)]
    sides = []
    if high is not None:
        sides.append(AddedLimit(constraint, 1, body - high, False))
    if low is not None:
        sides.append(AddedLimit(constraint, -1, low - body, False))
    return sides


def relax(m: Any, bound: float = 0.0) -> list[Any]:
    """Relax each complementarity 0 ≤ a ⊥ b ≥ 0 to a · b ≤ `m.mpec_bound`, as Scholtes does.

    The model is changed in place, and the parameter `m.mpec_bound` starts at `bound`. Returns the
    constraints on the products.
    """
    conditions = list(m.component_data_objects(Complementarity))
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=bound)
    for condition in conditions:
        condition.v.value = 0.0
        condition.v.value = abs(pyo.value(condition.ve.body))
        # The row b ≥ 0 is redundant if b is a single variable with that bound.
        variables = variables_in(condition.c.body)
        is_bounded = len(variables) == 1 and variables[0].lb == 0
        if is_bounded and condition.c.body.polynomial_degree() == 1:
            condition.c.deactivate()
    return [condition.ccon for condition in conditions]


def smooth(m: Any) -> list[Any]:
    """Replace each complementarity 0 ≤ a ⊥ b ≥ 0 by a + b = √(a² + b² + 2 `m.mpec_bound`).

    That is the smoothed Fischer–Burmeister function. `m.mpec_bound` is added as a variable fixed at
    1. The bounds on a and b stay, to keep a step from jumping over the corner. Returns the new
    equations.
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
