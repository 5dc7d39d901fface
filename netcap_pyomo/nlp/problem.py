"""The interface to NLP solvers: the problem that one is given, and the solution that it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.nlp.program import Program

Options = Mapping[str, Any]


def warm_start(push: float = 1e-6) -> dict[str, Any]:
    """Return IPOPT's options for a warm start that moves a point at most `push` off its bounds."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    options = {f"warm_start_{name}": push for name in pushes}
    return {"warm_start_init_point": "yes", "mu_init": push, **options}


@dataclass(frozen=True, eq=False)
class Problem:
    """One solve of a compiled nonlinear program: its start, its scaling and any generated columns.

    Column generation adds variables ≥ 0 that enter the rows and the objective linearly, by
    `columns` (rows × columns) and `column_cost`. Keeping them apart from the program avoids
    compiling it again.

    `start`, `free` and `scale` are indexed by the program's variables and then by the columns. A
    variable that is not free stays at its start. The solver sees the variables, the rows and the
    objective divided by their scales.
    """

    program: Program
    start: Floats
    free: Bools
    columns: sp.csc_array
    column_cost: Floats
    scale: Floats
    row_scale: Floats
    objective_scale: float = 1.0
    dropped: Bools | None = None
    """By row: whether it is left out."""
    duals: Floats | None = None
    """By row: the multipliers to start from, for a warm start."""

    @classmethod
    def of(cls, program: Program, duals: Floats | None = None) -> "Problem":
        """Make the problem of solving a compiled model from its variables' present values.

        It has no generated columns, and is scaled by the model's `scaling_factor` suffix, if there
        is one. `duals` are the constraints' multipliers for a warm start.
        """
        factor = program.model.component("scaling_factor") or ComponentMap()
        return cls(
            program,
            start=program.read(),
            free=~program.fixed,
            columns=sp.csc_array((len(program.constraints), 0)),
            column_cost=np.empty(0),
            scale=1 / np.array([factor.get(v, 1.0) for v in program.variables]),
            row_scale=1 / np.array([factor.get(c, 1.0) for c in program.constraints]),
            objective_scale=1 / factor.get(program.objective_component, 1.0),
            duals=duals,
        )

    @cached_property
    def rows(self) -> Ints:
        """The positions of the constraints to solve: those with a free variable, unless dropped."""
        pattern = sp.hstack([self.program.pattern, abs(self.columns)], format="csr")
        kept = pattern @ self.free.astype(float) > 0
        return np.flatnonzero(kept if self.dropped is None else kept & ~self.dropped)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds of the program's variables, and then of generated ones."""
        count = self.columns.shape[1]
        lower = np.concatenate([self.program.lower, np.zeros(count)])
        return lower, np.concatenate([self.program.upper, np.full(count, np.inf)])

    def bound_duals(self) -> Floats:
        """Estimate the multipliers of the variables' bounds for a warm start, as reduced costs.

        They are taken at the starting point with `self.duals`, which must be set. They are positive
        for a lower bound, negative for an upper bound, and 0 where that bound is infinite.
        """
        assert self.duals is not None
        z = self.start[: len(self.program.variables)]
        of_variables = self.program.gradient(z) + self.program.jacobian(z).T @ self.duals
        reduced = np.concatenate([of_variables, self.column_cost + self.columns.T @ self.duals])
        lower, upper = self.bounds
        bounded = np.where(reduced > 0, np.isfinite(lower), np.isfinite(upper))
        return np.where(bounded, np.nan_to_num(reduced), 0.0)


Outcome = Literal["solved", "stalled", "infeasible", "limit", "failed"]
"""How a solve ended. "stalled" is at a point that the solver could neither improve nor confirm."""


@dataclass(frozen=True, eq=False)
class Solution:
    """What an NLP solver returns: the variables' values, the constraints' duals, and how it ended.

    The values of any variables from column generation come last. The duals y are those of the
    Lagrangian objective + y · constraints, with the objective minimised.
    """

    values: Floats
    duals: Floats
    outcome: Outcome
    message: str
    iterations: int

    @classmethod
    def none(cls, problem: Problem, outcome: Outcome, message: str) -> "Solution":
        """Make the result of a solve that gave no point: the problem's start, and zero duals."""
        return cls(problem.start, np.zeros(len(problem.program.constraints)), outcome, message, 0)


class Backend(Protocol):
    """The interface that every NLP solver is used through, whether a library or a program."""

    name: str
    """The solver as it names itself, with its version."""

    def solve(self, problem: Problem, tuning: Options, stop: Callable[[], object]) -> Solution:
        """Solve a nonlinear program, ending early if `stop` returns true when it is polled.

        `tuning` holds IPOPT options, which the user's options override. Raises SolverSetupError if
        the solver cannot start, or rejects an option.
        """
        ...
