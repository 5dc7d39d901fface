"""Compile a Pyomo model once into fast functions, with exact sparse derivatives from CasADi."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.compiled import Compiled
from netcap_pyomo.nlp.evaluation import set_values
from netcap_pyomo.nlp.terms import split_rows
from netcap_pyomo.nlp.translate import SMOOTH_FORMS, Translator

_SUPPORTED = (
    *(pyo.Block, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Param, pyo.Var, pyo.Expression),
    *(pyo.Objective, pyo.Constraint, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck),
)


class Program:
    """A Pyomo model, compiled as min f(z) with row_lower ≤ g(z) ≤ row_upper and lower ≤ z ≤ upper.

    z is indexed like `variables`, and g like `constraints`. Fixed variables are part of z, so they
    serve as parameters that can be changed and differentiated by. A maximised objective is negated,
    and `sign` is then −1. The Lagrangian is f + yᵀg.

    `piecewise` holds the ids of the named expressions that may be piecewise, or None to allow that
    anywhere. With `integers`, integer variables are accepted, and the caller must keep them whole.
    """

    def __init__(
        self, model: Any, piecewise: Collection[int] | None = (), integers: bool = False
    ) -> None:
        refuse_unsupported(model, integers)
        self.model = model
        self.variables = list(model.component_data_objects(pyo.Var))
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self._position = {id(v): k for k, v in enumerate(self.variables)}
        self._row = {id(c): k for k, c in enumerate(self.constraints)}
        self.fixed: Bools = np.array([v.fixed for v in self.variables], dtype=bool)
        self.lower, self.upper = _bounds(self.variables)
        self.row_lower, self.row_upper = _bounds(self.constraints)

        self._z = ca.SX.sym("z", len(self.variables))
        translate = Translator(self._z, self._position, piecewise)
        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        self.objective_component = objective
        self.sign = 1.0 if objective.is_minimizing() else -1.0
        self._f = self.sign * ca.SX(translate(objective.expr, objective))

        # The rows are g(z) = linear · z + constant + nonlinear(z).
        rows = self.constraints
        self.linear, self.constant, others = split_rows(rows, self.variables, piecewise or ())
        nonlinear: dict[int, Any] = {}
        for row, factor, term in others:
            nonlinear[row] = nonlinear.get(row, 0.0) + factor * translate(term, rows[row])
        self.is_nonlinear: Bools = np.isin(np.arange(len(rows)), list(nonlinear))
        self._nonlinear = ca.SX(len(rows), 1)
        if nonlinear:
            self._nonlinear[list(nonlinear)] = ca.vertcat(*nonlinear.values())

    def positions(self, variables: Sequence[Any]) -> Ints:
        """Return the position of each given Pyomo variable in the program's vector of variables."""
        return np.array([self._position[id(v)] for v in variables], dtype=np.int64)

    def rows(self, constraints: Sequence[Any]) -> Ints:
        """Return the row number of each given Pyomo constraint."""
        return np.array([self._row[id(c)] for c in constraints], dtype=np.int64)

    def read(self) -> Floats:
        """Return the present values of all the Pyomo model's variables, as one vector.

        A variable without a value gets 1, clipped to its bounds.
        """
        given = np.array([np.nan if v.value is None else v.value for v in self.variables])
        return np.where(np.isnan(given), np.clip(1.0, self.lower, self.upper), given)

    def write(self, z: Floats) -> None:
        """Set the Pyomo model's variables to the values in the vector z."""
        set_values(self.variables, z)

    @cached_property
    def objective(self) -> Compiled:
        """The objective as a compiled function of all variables, negated if the model maximises."""
        return Compiled([self._z], self._f)

    @cached_property
    def gradient(self) -> Compiled:
        """The gradient of the minimised objective, as a compiled function of all variables."""
        return Compiled([self._z], ca.densify(ca.gradient(self._f, self._z)))

    @cached_property
    def nonlinear(self) -> Compiled:
        """The nonlinear part of each constraint's body, as a compiled function of all variables."""
        return Compiled([self._z], ca.densify(self._nonlinear))

    @cached_property
    def nonlinear_jacobian(self) -> Compiled:
        """The sparse Jacobian of the constraints' nonlinear parts, as a compiled function."""
        return Compiled([self._z], ca.jacobian(self._nonlinear, self._z))

    @cached_property
    def hessian(self) -> Compiled:
        """The sparse Hessian of the Lagrangian, weight · objective + duals · constraints.

        It is a compiled function of the vector of variables, the weight and the duals.
        """
        weight, y = ca.SX.sym("weight"), ca.SX.sym("y", len(self.constraints))
        lagrangian = weight * self._f + ca.dot(y, self._nonlinear)
        return Compiled([self._z, weight, y], ca.hessian(lagrangian, self._z)[0])

    @cached_property
    def pattern(self) -> sp.csr_array:
        """The Jacobian's sparsity: constraints × variables, positive where one is involved."""
        ones = np.ones(self.nonlinear_jacobian.size)
        return sp.csr_array(abs(self.linear) + self.nonlinear_jacobian.shaped(ones))

    @cached_property
    def in_objective(self) -> Bools:
        """For each variable, whether the objective depends on it."""
        return np.array(ca.which_depends(self._f, self._z, 1, False), dtype=bool)

    def body(self, z: Floats) -> Floats:
        """Evaluate the body of every constraint at the vector of variables z."""
        body = self.linear @ z + self.constant
        return body + self.nonlinear(z) if self.is_nonlinear.any() else body

    def jacobian(self, z: Floats) -> sp.csr_array:
        """Evaluate the Jacobian of the constraints at z, as a matrix of constraints × variables."""
        if not self.is_nonlinear.any():
            return self.linear
        return sp.csr_array(self.linear + self.nonlinear_jacobian.matrix(z))


def _bounds(components: Sequence[Any]) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds of variables or constraints, with infinity for none."""
    lower = [-np.inf if (bound := c.lb) is None else bound for c in components]
    upper = [np.inf if (bound := c.ub) is None else bound for c in components]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def refuse_unsupported(model: Any, integers: bool = False) -> None:
    """Raise ModelError unless a Pyomo model is an ordinary nonlinear program with one objective.

    Components such as disjunctions are refused, and so are free integer variables unless `integers`
    allows them.
    """
    for component in model.component_objects(active=True):
        if component.ctype not in _SUPPORTED:
            raise ModelError(
                f"'{component.name}' is a {component.ctype.__name__}, which the NLP solvers "
                "cannot take. Use continuous variables and ordinary constraints. A cost may be "
                f"piecewise through Expr_if or abs. {SMOOTH_FORMS}"
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives) or "none"
        raise ModelError(
            f"The model needs exactly one active objective, and has: {names}. "
            "Add a term with `m.objective.expr += ...`, or deactivate the one that you replace."
        )
    for variable in model.component_data_objects(pyo.Var):
        if not (variable.is_continuous() or variable.fixed or (integers and variable.is_integer())):
            raise ModelError(
                f"'{variable.name}' is an integer variable, which is not allowed here. Only a "
                "decision of the upper level may be one, with the domain Binary or Integers."
            )
