"""The live lower level at a point, evaluated by Pyomo itself and by no solver's code."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_ad

from netcap_pyomo.arrays import Floats
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.nlp.terms import additive_terms, summands, variables_in


def set_values(variables: Sequence[Any], values: Floats) -> None:
    for variable, number in zip(variables, values.tolist(), strict=False):
        variable.set_value(number, skip_validation=True)


def number(expression: Any) -> float:
    """Its value, or NaN outside its domain."""
    try:
        return float(expression() if callable(expression) else expression)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def objective_and_slopes(
    lower: LowerModel, duals: Floats, skipped: set[int]
) -> tuple[float, Floats]:
    """At the model's present values. The slopes are the Lagrangian's, by `lower.responses`.

    An integral's slope is its cost. Terms whose variables are all `skipped` add no slope.
    """
    slopes: dict[int, float] = defaultdict(float)
    integrands, objective = lower.integrands, 0.0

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
            partials = reverse_ad(term)
            for variable in unknowns:
                slopes[id(variable)] += factor * partials[variable]

    for factor, term in summands(lower.objective.expr, integrands):
        objective += factor if term is None else factor * number(term)
        if term is not None:
            add(factor, term)
    for row, dual in zip(lower.side_rows, duals.tolist(), strict=True):
        add(dual, row.body)
    return objective, np.array([slopes.get(id(v), 0.0) for v in lower.responses])


def by_index(lower: LowerModel, name: str, indices: Sequence[Any]) -> Floats:
    """A component's values; NaN where the model has none."""
    component = lower.model.component(name)
    known = {} if component is None else dict(component.items())
    return np.array([number(known[k]) if k in known else np.nan for k in indices])
