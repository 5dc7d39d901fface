"""Solves each equilibrium on the network that is open at its inputs.

A capacity or a number of spaces of 0 closes that facility. The solvers themselves work on one
fixed network, so there is one of them for each set of closures.
"""

from collections.abc import Callable
from functools import lru_cache

from netcap_pyomo.equilibrium.state import Equilibrium, LowerLevel, Sensitivity, UndefinedError
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.closures import require_no_given_load
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.statement import NETWORKS_KEPT, Statement


class SolverWithClosures:
    """A lower-level solver that hands each solve to a solver for the network open at its inputs.

    `open_solver` makes the solver for a statement in which some facilities are closed.
    """

    def __init__(
        self, statement: Statement, open_solver: Callable[[Statement], LowerLevel]
    ) -> None:
        self.statement = statement
        self._solver_for = lru_cache(NETWORKS_KEPT)(open_solver)
        first = self._solver_for(statement.at(statement.inputs()))
        self.name = first.name
        self.profile = first.profile

    def solve(
        self, inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
    ) -> Equilibrium:
        """Solve for the equilibrium, warm from `start` only if that has the same closures."""
        try:
            statement = self.statement.at(inputs)
            require_no_given_load(statement.system, inputs, statement.describe)
        except ModelError as error:
            raise UndefinedError(str(error)) from None
        if start is not None and self.statement.at(start.inputs) is not statement:
            start = None
        return self._solver_for(statement).solve(inputs, start, gap)

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity:
        """Return the Jacobian of an equilibrium, with its closed facilities kept closed."""
        return self._solver_for(self.statement.at(equilibrium.inputs)).sensitivity(equilibrium)
