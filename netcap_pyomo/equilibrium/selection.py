"""Choose the lower-level solver from the profile, the case's size and the model's form."""

from typing import NamedTuple

from netcap_pyomo.control import Control
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation.route_set import MOST_LISTED
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.profiles import Profile

_FEW_ROUTES = 3000
"""A small case has no more logit routes than this."""
_SLOW_PAIRS = 3000
_SLOW_SIZE = 4_000_000
"""With more pairs, or more pairs × links, one equilibrium can take IPOPT minutes."""


class _Size(NamedTuple):
    """How large a case is, judged by what IPOPT can solve."""

    description: str
    """For messages, such as "552 O-D pairs and 76 links"."""
    is_small: bool
    is_slow: bool
    why_too_large: str
    """Why IPOPT is not to be given the case at all, or "" if it may be."""


def select_solver(statement: Statement, profile: Profile, control: Control) -> Profile:
    """Return the profile with a definite lower-level solver, or raise if that cannot take the case.

    "auto" becomes IPOPT for a small case, or for a model with cross terms or added constraints, and
    otherwise Evans's or Dial's algorithm. A notice goes to `control` if the choice is slow or
    unexpected. Raises ModelError for a model's form, and SolverError for a case's size.
    """
    asked = profile.lower.solver
    size = _measure(statement, profile)
    if asked == "pyomo" and not size.is_slow:
        return profile
    if asked == "auto" and size.is_small:
        return profile.with_lower_solver("pyomo")

    algorithm = "the link-based loading" if statement.case.routes.is_logit else "Evans's algorithm"
    why_not_separable = statement.costs.why_not_separable
    use_ipopt = "" if size.why_too_large else " `--solver sab-ipopt` runs the same model on IPOPT."
    if why_not_separable and (asked == "evans" or size.why_too_large):
        remedy = use_ipopt or f" And {size.why_too_large}."
        raise ModelError(
            f"{algorithm[0].upper()}{algorithm[1:]} cannot take this model, because "
            f"{why_not_separable}. It needs a separable model: each unknown is a load or one "
            "origin's choice, each term of the objective has only one of them, and no constraints "
            f"are added.{remedy}"
        )
    if asked == "evans":
        return profile

    if asked == "pyomo":
        advice = ""
        if not why_not_separable:
            advice = " With `--solver sab-evans`, an equilibrium takes seconds at this size."
        if size.why_too_large:
            raise SolverError(
                f"{statement.case.name} is too large for this profile: "
                f"{size.why_too_large}.{advice}"
            )
        control.notice(f"With {size.description}, IPOPT is slow on the lower level.{advice}")
        return profile

    if why_not_separable:
        control.notice(
            f"The lower level is solved by IPOPT, which is slower, because {why_not_separable}."
        )
        return profile.with_lower_solver("pyomo")
    control.notice(
        f"With {size.description}, the lower level is solved by {algorithm} (sab-evans).{use_ipopt}"
    )
    return profile.with_lower_solver("evans")


def _measure(statement: Statement, profile: Profile) -> _Size:
    """Classify a case as small, slow or too large for IPOPT, by its pairs, links and routes."""
    settings = profile.lower
    pairs = len(statement.system.path_size)
    links = len(statement.case.network.links)
    description = f"{pairs:,} O-D pairs and {links:,} links"
    is_small = pairs <= settings.small_pairs and links <= settings.small_links
    why_too_large = ""
    if pairs > settings.max_pairs:
        why_too_large = (
            f"{pairs:,} O-D pairs are too many for IPOPT (lower.max_pairs = {settings.max_pairs:,})"
        )
    if statement.case.routes.is_logit:
        routes = statement.routes.size
        count = f"{routes:,.0f}" if routes < 1e9 else f"{routes:.1e}"
        description = f"{count} routes and {links:,} links"
        is_small = is_small and routes <= _FEW_ROUTES
        if routes > MOST_LISTED:
            why_too_large = f"its {count} routes are too many to list (the most is {MOST_LISTED:,})"
    is_slow = pairs > _SLOW_PAIRS or pairs * links > _SLOW_SIZE or bool(why_too_large)
    return _Size(description, is_small, is_slow, why_too_large)
