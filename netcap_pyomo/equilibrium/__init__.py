"""The lower level: the travellers' equilibrium at given inputs, and its sensitivities.

Four solvers stand behind the `LowerLevel` protocol:

                           shortest paths      logit routes
    any convex model       convex.solver       convex.logit_solver
    a separable model      evans.solver        dial.solver

`evans` and `dial` both build on `separable`, and no solver's folder imports another's. `check`
verifies an equilibrium apart from them all.
"""

from importlib import import_module

from threadpoolctl import threadpool_limits

from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.closures import SolverWithClosures
from netcap_pyomo.equilibrium.selection import select_solver
from netcap_pyomo.equilibrium.state import Equilibrium, LowerLevel, Sensitivity
from netcap_pyomo.formulation import Formulation
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.profiles import Profile

__all__ = ["Equilibrium", "LowerLevel", "Sensitivity", "open_lower_level"]

_SOLVERS = {
    ("pyomo", False): ("convex.solver", "PyomoSolver"),
    ("evans", False): ("evans.solver", "EvansSolver"),
    ("pyomo", True): ("convex.logit_solver", "ListedLogitSolver"),
    ("evans", True): ("dial.solver", "DialSolver"),
}
"""By `lower.solver` and by whether routes are a logit: the module and the class."""


def open_lower_level(
    case: Case, formulation: Formulation, profile: Profile, control: Control
) -> LowerLevel:
    """Read the lower-level model for a case, and return the solver that the settings select.

    `control` keeps the run's timings and notices. BLAS uses one thread until that run ends.
    Only the chosen solver's module is imported, since Numba and CasADi are slow to load.
    """
    statement = Statement(case, formulation, control)
    profile = select_solver(statement, profile, control)
    with control.phase("load"):
        module, name = _SOLVERS[profile.lower.solver, case.routes.is_logit]
        solver_class = getattr(import_module(f"{__name__}.{module}"), name)

    def open_solver(network: Statement) -> LowerLevel:
        """Return an equilibrium solver for the model with some links, turns or car parks closed.

        Closures change the logit routes, so it raises if the solver can no longer take the case.
        """
        if network is not statement and case.routes.is_logit:
            select_solver(network, profile, control)
        return solver_class(network, profile, control)

    solver = SolverWithClosures(statement, open_solver)
    with control.phase("load"):
        # The dense algebra is small, and BLAS threads that wait for a busy core cost far more
        # than they gain. One thread also makes results repeatable.
        control.on_exit.enter_context(threadpool_limits(1, user_api="blas"))
    return solver
