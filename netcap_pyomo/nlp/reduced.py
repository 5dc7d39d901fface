"""A problem in its free, scaled variables, as the CasADi functions that IPOPT calls."""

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
    """Wraps the program's compiled derivatives, so a new set of columns compiles nothing."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        program, rows = problem.program, problem.rows
        self._free = free = np.flatnonzero(problem.free)
        self._scale = scale = problem.scale[free]
        self._row_scale = row_scale = problem.row_scale[rows]
        lower, upper = problem.bounds
        self.start = problem.start[free] / scale
        self.bounds = {"lbx": lower[free] / scale, "ubx": upper[free] / scale}
        """Those of the variables and then of the rows, by CasADi's names."""
        self.bounds["lbg"] = program.row_lower[rows] / row_scale
        self.bounds["ubg"] = program.row_upper[rows] / row_scale

        count = len(program.variables)
        held = np.where(problem.free, 0.0, problem.start)
        widen = sp.csr_array((scale, (free, np.arange(len(free)))), shape=(len(held), len(free)))
        pick = sp.csr_array(
            (1 / row_scale, (np.arange(len(rows)), rows)),
            shape=(len(rows), len(program.constraints)),
        )
        linear = pick @ sp.hstack([program.linear, problem.columns], format="csr")
        cost = ca.DM(widen[count:].T @ problem.column_cost)
        to_z, to_rows, slope = _dm(widen[:count]), _dm(pick), _dm(linear @ widen)

        x, none = ca.MX.sym("x", len(free)), ca.MX.sym("p", 0)
        weight, y = ca.MX.sym("weight"), ca.MX.sym("y", len(rows))
        z = ca.DM(held[:count]) + to_z @ x
        unit = 1 / problem.objective_scale
        f = unit * (program.objective.function(z) + ca.dot(cost, x))
        gradient = unit * (to_z.T @ program.gradient.function(z) + cost)
        g, jacobian = slope @ x + ca.DM(linear @ held + pick @ program.constant), ca.MX(slope)
        if program.is_nonlinear.any():
            g += to_rows @ program.curved.function(z)
            jacobian += to_rows @ program.curved_jacobian.function(z) @ to_z
        hessian = to_z.T @ program.hessian.function(z, unit * weight, to_rows.T @ y) @ to_z

        self.nlp = {"x": x, "f": f, "g": ca.densify(g)}
        self.values = ca.Function("values", [x], [f, ca.densify(g)])
        self.gradient = ca.Function("gradient", [x, none], [f, ca.densify(gradient)])
        self.jacobian = ca.Function("jacobian", [x, none], [ca.densify(g), jacobian])
        self.hessian = ca.Function("hessian", [x, none, weight, y], [ca.triu(hessian)])

    def warm_duals(self) -> tuple[Floats, Floats]:
        """Return the scaled duals of the rows, and the scaled reduced costs."""
        problem = self._problem
        assert problem.duals is not None
        return (
            problem.duals[problem.rows] * self._row_scale / problem.objective_scale,
            problem.bound_duals()[self._free] * self._scale / problem.objective_scale,
        )

    def solution(self, x: Any, y: Any, outcome: Outcome, message: str, steps: int) -> Solution:
        problem = self._problem
        values, duals = problem.start.copy(), np.zeros(len(problem.program.constraints))
        values[self._free] = np.ravel(x) * self._scale
        duals[problem.rows] = np.ravel(y) * problem.objective_scale / self._row_scale
        return Solution(values, duals, outcome, message, steps)


def _dm(matrix: Any) -> Any:
    matrix = sp.csc_array(matrix)
    matrix.sum_duplicates()
    structure = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(structure, matrix.data)
