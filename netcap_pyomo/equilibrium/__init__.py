"""The lower level: its solvers behind one protocol, and their sensitivities."""

from importlib import import_module

from threadpoolctl import threadpool_limits

from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium.closures import SolverWithClosures
from netcap_pyomo.equilibrium.state import Equilibrium, LowerLevel, Sensitivity
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation import Formulation
from netcap_pyomo.formulation.route_set import MOST_LISTED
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
_FEW_ROUTES = 3000
"""A small case has no more logit routes than this."""
_SLOW_PAIRS, _SLOW_SIZE = 3000, 4_000_000
"""With more pairs, or more pairs × links, one equilibrium can take IPOPT minutes."""


def open_lower_level(
    case: Case, formulation: Formulation, profile: Profile, control: Control
) -> LowerLevel:
    """Return the solver that the profile names. Each is imported only when it is used."""
    statement = Statement(case, formulation, control)
    profile = _chosen(statement, profile, control)
    with control.phase("load"):
        module, name = _SOLVERS[profile.lower.solver, case.routes.is_logit]
        kind = getattr(import_module(f"{__name__}.{module}"), name)

    def open_solver(network: Statement) -> LowerLevel:
        """Return a solver for one set of closures, whose logit routes it must be able to take."""
        if network is not statement and case.routes.is_logit:
            _chosen(network, profile, control)
        return kind(network, profile, control)

    solver = SolverWithClosures(statement, open_solver)
    with control.phase("load"):
        # The dense algebra is small, and BLAS threads that wait for a busy core cost far more
        # than they gain. One thread also makes results repeatable.
        control.on_exit.enter_context(threadpool_limits(1, user_api="blas"))
    return solver


def _chosen(statement: Statement, profile: Profile, control: Control) -> Profile:
    """`auto` is Pyomo for a small case, and Evans for any other whose model it can take.

    Advice names the other solver only where that one would take the case.
    """
    settings, asked = profile.lower, profile.lower.solver
    pairs, links = len(statement.system.path_size), len(statement.case.network.links)
    size = f"{pairs:,} O-D pairs and {links:,} links"
    is_small = pairs <= settings.small_pairs and links <= settings.small_links
    fits = pairs <= settings.max_pairs
    evans = "Evans's algorithm"
    too_many = (
        f"{pairs:,} O-D pairs are too many for IPOPT (lower.max_pairs = {settings.max_pairs:,})"
    )
    if statement.case.routes.is_logit:
        evans, routes = "the link-based loading", statement.routes.size
        count = f"{routes:,.0f}" if routes < 1e9 else f"{routes:.1e}"
        size, is_small = f"{count} routes and {links:,} links", is_small and routes <= _FEW_ROUTES
        if routes > MOST_LISTED:
            too_many = f"its {count} routes are too many to list (the most is {MOST_LISTED:,})"
            fits = False
    is_slow = pairs > _SLOW_PAIRS or pairs * links > _SLOW_SIZE or not fits
    if asked == "pyomo" and not is_slow:
        return profile
    if asked == "auto" and is_small:
        return profile.with_lower_solver("pyomo")
    obstacle = statement.costs.why_not_separable
    ipopt = " `--solver sab-ipopt` runs the same model on IPOPT." * fits
    if obstacle and (asked == "evans" or not fits):
        raise ModelError(
            f"{evans[0].upper()}{evans[1:]} cannot take this model, because {obstacle}. It needs "
            "each unknown to be a load or one origin's choice, each term of the objective to hold "
            f"one of them, and no added constraints.{ipopt or f' And {too_many}.'}"
        )
    if asked == "pyomo":
        advice = " `--solver sab-evans` runs SAB, whose equilibria take seconds at this size."
        advice *= not obstacle
        if not fits:
            raise SolverError(
                f"{statement.case.name} is too large for this profile: {too_many}.{advice}"
            )
        control.notice(f"With {size} the Pyomo route is slow.{advice}")
    elif obstacle:
        control.notice(f"The lower level is solved by IPOPT, which is slower, because {obstacle}.")
    elif asked == "auto":
        control.notice(f"With {size}, the lower level is solved by {evans} (sab-evans).{ipopt}")
    return (
        profile.with_lower_solver("pyomo" if obstacle else "evans") if asked == "auto" else profile
    )
