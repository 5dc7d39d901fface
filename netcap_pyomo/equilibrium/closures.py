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

    A capacity or a number of spaces of 0 closes a facility. `open_solver` makes the solver for the
    model with one set of closures, and the most recently used solvers are kept.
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
        """Return the equilibrium at these inputs, with every facility of size 0 closed.

        `start` is a warm start, ignored if it has other closures. `gap` is the relative gap to
        reach, by default the profile's. Raises UndefinedError if closures leave trips with no way
        to go.
        """
        try:
            statement = self.statement.at(inputs)
            require_no_given_load(statement.system, inputs, statement.describe)
        except ModelError as error:
            raise UndefinedError(str(error)) from None
        if start is not None and self.statement.at(start.inputs) is not statement:
            start = None
        return self._solver_for(statement).solve(inputs, start, gap)

    def sensitivity(self, equilibrium: Equilibrium) -> Sensitivity:
        """Return an equilibrium's Jacobian by its inputs, as an operator. Closures stay closed."""
        return self._solver_for(self.statement.at(equilibrium.inputs)).sensitivity(equilibrium)
