"""Checks whether the fixed trips alone fit the limits, and advises what to change if not."""

import math

import numpy as np

from netcap_pyomo.arrays import Ints
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.uniqueness import note_ties
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.capacity.reserve import ReserveSearch
from netcap_pyomo.case.plausibility import has_placeholder_capacities
from netcap_pyomo.errors import OverloadedError, StoppedError
from netcap_pyomo.tables.findings import counted

_LISTED = 5
"""A message lists this many of the worst links, and as many car parks."""
_DECIMALS_KEPT = 5
"""Before rounding up or down, a number is cleared of noise this many places further on."""


def todays_traffic(problem: Bilevel, refuse_overload: bool = True) -> Trial:
    """Solve the equilibrium of the fixed trips alone, and return it as a trial.

    It gives notices of limits that are exempt because those trips break them, and of broken limits
    whose flow is not unique. If `refuse_overload`, it raises OverloadedError where the trips break
    a limit that is enforced.
    """
    upper = problem.upper
    today = problem.fixed_only()
    exempt = np.flatnonzero(upper.exempt)
    exempt = exempt[np.argsort(-upper.utilization(today.point)[exempt], kind="stable")]
    note_ties(today, [*today.broken.tolist(), *exempt.tolist()])
    if len(exempt):
        problem.control.notice(
            "These limits are exempt because the fixed trips alone exceed them, so the result "
            f"may load them further:\n{_listing(today, exempt)}"
        )
    if len(today.broken) and refuse_overload:
        raise overloaded(today)
    return today


def overloaded(today: Trial) -> OverloadedError:
    """Return the error that lists the limits which the fixed trips break, and the remedies.

    `today` is the equilibrium of those trips alone. More equilibria are solved, to find the largest
    scale of demand that fits.
    """
    upper = today.problem.upper
    broken = today.broken
    scale = _largest_scale(today)
    lines = [
        f"The fixed trips alone exceed {counted(len(broken), 'limit')}, so trips cannot grow from "
        "them within the limits:",
        _listing(today, broken),
    ]
    if has_placeholder_capacities(today.problem.case):
        lines.append("This network's capacities look like placeholders, so it suits `assign` only.")
    lines.append("Ways forward:")
    lines += [f"  {way}" for way in _ways_forward(today, scale)]
    utilizations = {upper.describe(k): 1 + float(today.excess[k]) for k in broken.tolist()}
    return OverloadedError("\n".join(lines), largest_scale=scale, overloaded=utilizations)


def _largest_scale(today: Trial) -> float | None:
    """Return the largest `demand.scale` at which the fixed trips fit, or None if none is found."""
    problem = today.problem
    try:
        with problem.control.timed():
            fitting = ReserveSearch(today, problem.upper.physical).run()
    except (OverloadedError, StoppedError):
        return None
    return problem.case.demand.scale * fitting.equilibrium.inputs.multiplier


def _ways_forward(today: Trial, largest_scale: float | None) -> list[str]:
    """Return a line for each change of settings that would let an overloaded case be solved.

    `today` is the equilibrium of the fixed trips alone, and `largest_scale` the highest
    `demand.scale` at which they fit, if known.
    """
    case = today.problem.case
    upper = today.problem.upper
    ways = []
    if case.limits.overloaded != "hold":
        ways.append(
            '--set limits.overloaded="hold"  asks how many trips can be added before any limit is '
            f"{100 * case.limits.margin:g}% above today's load; limits.margin sets that share, and "
            "limits.max_growth spreads them"
        )
    if largest_scale:
        ways.append(
            f"--set demand.scale={significant(largest_scale):g}  is the largest scale that fits; "
            "a lower one leaves more room for variable trips"
        )

    link_excess = today.excess[upper.physical & (upper.kind != "parking")].max(initial=0)
    enlargements = []
    if link_excess > FEASIBLE:
        enlargements.append(_ratio_advice(today, link_excess))
    if "parking" in upper.kind[today.broken]:
        enlargements.append("more parking.spaces, or a lower parking.rate, at the zones above")
    if enlargements:
        ways.append("; the car parks also need ".join(enlargements))

    ways.append('--set limits.overloaded="exempt"  drops these limits and keeps all others')
    if link_excess > FEASIBLE and case.start is None:
        ways.append(
            "--set start.path=TABLE  searches from those productions; more trips can divert "
            "traffic from a link, so it is not ruled out that a larger demand fits"
        )
    return ways


def _ratio_advice(today: Trial, link_excess: float) -> str:
    """Say which volume-to-capacity ratio the overloaded links need, and where to set it.

    `link_excess` is the largest share by which the fixed trips, in `today`, exceed a link's limit.
    A model file that sets the ratio itself overrides the case's setting.
    """
    in_case = today.problem.case.limits.volume_capacity_ratio
    in_model = getattr(today.problem.upper.model.component("ratio"), "value", in_case)
    ratio = significant(in_model * (1 + link_excess), up=True)
    if in_model == in_case:
        return f"--set limits.volume_capacity_ratio={ratio:g}  is the least that links need"
    return f"m.ratio = {ratio:g} in the model file  is the least that links need"


def _listing(today: Trial, limits: Ints) -> str:
    """Return a line of text for each of the first few `limits`, with its utilization at `today`.

    Links come first and then car parks, up to five of each. A last line counts the rest.
    """
    upper = today.problem.upper
    is_parking = upper.kind[limits] == "parking"
    listed = [*limits[~is_parking][:_LISTED], *limits[is_parking][:_LISTED]]
    utilization = upper.utilization(today.point)
    lines = [f"  {upper.describe(k)} at {utilization[k]:.1%} of its limit" for k in listed]
    if len(limits) > len(listed):
        lines.append(f"  and {len(limits) - len(listed):,} more")
    return "\n".join(lines)


def significant(number: float, digits: int = 4, up: bool = False) -> float:
    """Round a positive number down to so many significant digits, or up if `up` is set."""
    places = digits - 1 - math.floor(math.log10(number))
    shifted = round(number * 10.0**places, _DECIMALS_KEPT)
    whole = math.ceil(shifted) if up else math.floor(shifted)
    return round(whole / 10.0**places, places)
