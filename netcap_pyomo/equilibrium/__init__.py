"""The lower level: two solvers behind one protocol, and their sensitivities."""

from threadpoolctl import threadpool_limits

from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.state import Equilibrium, LowerLevel, Sensitivity
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation import Formulation
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.profiles import Profile

__all__ = ["Equilibrium", "LowerLevel", "Sensitivity", "open_lower_level"]


def open_lower_level(
    case: Case, formulation: Formulation, profile: Profile, control: Control
) -> LowerLevel:
    """The solver that the profile names. Each is imported only when it is used."""
    if profile.lower.solver == "pyomo":
        _check_size(case, profile, control)
    statement = Statement(case, formulation, control)
    if profile.lower.solver == "auto":
        profile = _chosen(statement, profile, control)
    with control.phase("load"):
        if profile.lower.solver == "evans":
            from netcap_pyomo.equilibrium.evans.solver import EvansSolver as Solver
        else:
            from netcap_pyomo.equilibrium.convex.solver import PyomoSolver as Solver  # type: ignore[assignment]
    solver = Solver(statement, profile, control)
    with control.phase("load"):
        # The dense algebra is small, and BLAS threads that wait for a busy core cost far more
        # than they gain. One thread also makes results repeatable.
        control.on_exit.enter_context(threadpool_limits(1, user_api="blas"))
    return solver


def _chosen(statement: Statement, profile: Profile, control: Control) -> Profile:
    """Pyomo for a small case, and Evans for any other whose model it can take."""
    pairs, settings = len(statement.case.demand.trips), profile.lower
    if pairs <= settings.small_pairs:
        return profile.with_lower_solver("pyomo")
    if not isinstance(cause := statement.separable, str):
        other = " `--solver sab-ipopt` runs the same model on IPOPT."
        control.notice(
            f"With {pairs:,} O-D pairs, the lower level is solved by Evans's algorithm "
            f"(sab-evans).{other * (pairs <= settings.max_pairs)}"
        )
        return profile.with_lower_solver("evans")
    if pairs > settings.max_pairs:
        raise ModelError(
            f"Evans's algorithm cannot take this model, because {cause}; and {pairs:,} O-D pairs "
            f"are too many for IPOPT (lower.max_pairs = {settings.max_pairs:,}). Write it as a "
            "cost of one link or car park, or as a limit in amend_upper."
        )
    control.notice(f"The lower level is solved by IPOPT, which is slower, because {cause}.")
    return profile.with_lower_solver("pyomo")


def _check_size(case: Case, profile: Profile, control: Control) -> None:
    pairs = len(case.demand.trips)
    advice = "`--solver sab-evans` solves the lower level at this size in seconds"
    if pairs > profile.lower.max_pairs:
        raise SolverError(
            f"{case.name} has {pairs:,} O-D pairs, which is too large for the Pyomo route "
            f"(lower.max_pairs = {profile.lower.max_pairs:,} in the profile). {advice}."
        )
    if pairs > 3000 or pairs * len(case.network.links) > 4_000_000:
        control.notice(
            f"With {pairs:,} O-D pairs on this network the Pyomo route is slow. {advice}."
        )
