"""Restate a nonlinear program in its scaled free variables, as CasADi functions for IPOPT."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.nlp.problem import Outcome, Problem, Solution

# With relaxed bounds, logarithms and fractional powers would see negative arguments.
IPOPT_DEFAULTS = {"bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
# On network matrices MUMPS's column matching makes each factorisation about three times slower.
MUMPS_DEFAULTS = {"mumps_permuting_scaling": 0}


class Reduced:
    """A nonlinear program as IPOPT sees it: only its free variables and active rows, all scaled.

    Its functions wrap the program's compiled derivatives in linear maps, so variables that column
    generation adds need no new differentiation.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        program, rows = problem.program, problem.rows
        self._free = free = np.flatnonzero(problem.free)
        self._scale = scale = problem.scale[free]
        self._row_scale = row_scale = problem.row_scale[rows]
        lower, upper = problem.bounds
        self.start = problem.start[free] / scale
        self.bounds = {"lbx": lower[free] / scale, "ubx": upper[free] / scale}
        """The bounds of the variables and then of the rows, by CasADi's names."""
        self.bounds["lbg"] = program.row_lower[rows] / row_scale
        self.bounds["ubg"] = program.row_upper[rows] / row_scale

        count = len(program.variables)
        fixed_values = np.where(problem.free, 0.0, problem.start)
        expand = sp.csr_array(
            (scale, (free, np.arange(len(free)))), shape=(len(fixed_values), len(free))
        )
        select_rows = sp.csr_array(
            (1 / row_scale, (np.arange(len(rows)), rows)),
            shape=(len(rows), len(program.constraints)),
        )
        linear = select_rows @ sp.hstack([program.linear, problem.columns], format="csr")
        cost = ca.DM(expand[count:].T @ problem.column_cost)
        to_z = _casadi_matrix(expand[:count])
        to_rows = _casadi_matrix(select_rows)
        linear_jacobian = _casadi_matrix(linear @ expand)

        x = ca.MX.sym("x", len(free))
        no_parameters = ca.MX.sym("p", 0)
        weight = ca.MX.sym("weight")
        y = ca.MX.sym("y", len(rows))
        z = ca.DM(fixed_values[:count]) + to_z @ x
        objective_factor = 1 / problem.objective_scale
        f = objective_factor * (program.objective.function(z) + ca.dot(cost, x))
        gradient = objective_factor * (to_z.T @ program.gradient.function(z) + cost)
        g = linear_jacobian @ x + ca.DM(linear @ fixed_values + select_rows @ program.constant)
        jacobian = ca.MX(linear_jacobian)
        if program.is_nonlinear.any():
            g += to_rows @ program.nonlinear.function(z)
            jacobian += to_rows @ program.nonlinear_jacobian.function(z) @ to_z
        hessian = (
            to_z.T @ program.hessian.function(z, objective_factor * weight, to_rows.T @ y) @ to_z
        )

        self.nlp = {"x": x, "f": f, "g": ca.densify(g)}
        self.values = ca.Function("values", [x], [f, ca.densify(g)])
        self.gradient = ca.Function("gradient", [x, no_parameters], [f, ca.densify(gradient)])
        self.jacobian = ca.Function("jacobian", [x, no_parameters], [ca.densify(g), jacobian])
        self.hessian = ca.Function("hessian", [x, no_parameters, weight, y], [ca.triu(hessian)])

    def warm_duals(self) -> tuple[Floats, Floats]:
        """Return the multipliers of the rows and bounds for a warm start, scaled for IPOPT."""
        problem = self._problem
        assert problem.duals is not None
        return (
            problem.duals[problem.rows] * self._row_scale / problem.objective_scale,
            problem.bound_duals()[self._free] * self._scale / problem.objective_scale,
        )

    def solution(self, x: Any, y: Any, outcome: Outcome, message: str, steps: int) -> Solution:
        """Convert IPOPT's scaled point x and multipliers y to a `Solution` of the whole problem.

        Fixed variables keep their values, and rows left out get a dual of 0. `steps` counts
        iterations.
        """
        problem = self._problem
        values = problem.start.copy()
        duals = np.zeros(len(problem.program.constraints))
        values[self._free] = np.ravel(x) * self._scale
        duals[problem.rows] = np.ravel(y) * problem.objective_scale / self._row_scale
        return Solution(values, duals, outcome, message, steps)


def _casadi_matrix(matrix: Any) -> Any:
    """Convert a SciPy sparse matrix to a CasADi matrix with the same sparsity."""
    matrix = sp.csc_array(matrix)
    matrix.sum_duplicates()
    structure = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(structure, matrix.data)
