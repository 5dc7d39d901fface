"""Write a `Problem` into its Pyomo model and read the solution, for solvers that need a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from netcap_pyomo.nlp.evaluation import set_values
from netcap_pyomo.nlp.problem import Outcome, Problem, Solution


@contextmanager
def written_into_model(problem: Problem) -> Iterator[tuple[list[Any], Any]]:
    """Load a `Problem` into its Pyomo model inside a `with` block, for a solver that needs one.

    The model gets the variables from column generation, the fixings, the starting point and any
    duals for a warm start. Yields all variables, the generated ones last, and the model's `dual`
    suffix. Afterwards the model is restored, except for its variables' values.
    """
    program = problem.program
    model = program.model
    count = len(program.variables)
    original = [constraint.expr for constraint in program.constraints]
    objective = program.objective_component.expr
    model.generated = block = pyo.Block()
    block.column = pyo.Var(range(problem.columns.shape[1]), within=pyo.NonNegativeReals)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.ipopt_zU_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    variables = [*program.variables, *block.column.values()]

    def column_sum(columns: Any, weights: Any) -> Any:
        """Return the weighted sum of the generated variables with the numbers in `columns`."""
        pairs = zip(weights.tolist(), columns.tolist(), strict=True)
        return LinearExpression(
            [MonomialTermExpression((w, variables[count + k])) for w, k in pairs]
        )

    try:
        set_values(variables, problem.start)
        for variable, free in zip(variables, problem.free, strict=True):
            variable.fixed = not free
        for constraint in program.constraints:
            constraint.deactivate()
        by_row = problem.columns.tocsr()
        for row in problem.rows:
            constraint = program.constraints[row]
            span = slice(*by_row.indptr[row : row + 2])
            body = constraint.body + column_sum(by_row.indices[span], by_row.data[span])
            low, high = constraint.lb, constraint.ub
            constraint.set_value(body == low if low == high else (low, body, high))
            constraint.activate()
            if problem.duals is not None:
                model.dual[constraint] = float(-program.sign * problem.duals[row])
        with_cost = np.flatnonzero(problem.column_cost)
        program.objective_component.expr += column_sum(
            with_cost, program.sign * problem.column_cost[with_cost]
        )
        if problem.duals is not None:
            for variable, cost in zip(variables, problem.bound_duals().tolist(), strict=True):
                if not variable.fixed:
                    suffix = model.ipopt_zL_in if cost >= 0 else model.ipopt_zU_in
                    suffix[variable] = program.sign * cost
        yield variables, model.dual
    finally:
        for constraint, expression in zip(program.constraints, original, strict=True):
            constraint.set_value(expression)
            constraint.activate()
        program.objective_component.expr = objective
        for variable, fixed in zip(program.variables, program.fixed, strict=True):
            variable.fixed = bool(fixed)
        model.solutions.clear()
        for name in ("generated", "dual", "ipopt_zL_in", "ipopt_zU_in"):
            model.del_component(name)


def read_back(
    problem: Problem, variables: list[Any], duals: Any, outcome: Outcome, message: str, steps: int
) -> Solution:
    """Collect the values and duals that a solver left in a Pyomo model as a `Solution`.

    `duals` is the model's suffix, with d(objective)/d(right-hand side). They are converted to the
    multipliers y in objective + y · constraints, when minimising. `steps` counts the iterations.
    """
    values = np.array([v.value for v in variables], dtype=float)
    by_row = np.array([duals.get(c, 0.0) for c in problem.program.constraints])
    return Solution(values, -problem.program.sign * by_row, outcome, message, steps)
