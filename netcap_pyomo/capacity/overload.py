"""The start of every search: do the fixed trips alone fit, and what is to be done if not."""

import math

import numpy as np

from netcap_pyomo.arrays import Ints
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.uniqueness import note_ties
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.capacity.reserve import ReserveSearch
from netcap_pyomo.case.plausibility import has_placeholder_capacities
from netcap_pyomo.errors import OverloadedError, StoppedError

_LISTED = 5


def todays_traffic(problem: Bilevel, refuse_overload: bool = True) -> Trial:
    """Return the fixed trips' equilibrium, and say which limits they break or are exempt from."""
    upper, today = problem.upper, problem.fixed_only()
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
    case, upper, broken = today.problem.case, today.problem.upper, today.broken
    try:
        with today.problem.control.timed():
            multiplier = ReserveSearch(today, upper.physical).run().equilibrium.inputs.multiplier
        scale = case.demand.scale * multiplier
    except (OverloadedError, StoppedError):
        scale = None
    ways = [
        '--set limits.overloaded="hold"  asks how many trips can be added before any limit is '
        "5% above today's load; limits.margin sets that share, and limits.max_growth spreads them"
    ] * (case.limits.overloaded != "hold")
    if scale:
        ways.append(
            f"--set demand.scale={significant(scale):g}  is the largest scale that fits; "
            "a lower one leaves more room for variable trips"
        )
    on_links = today.excess[upper.physical & (upper.kind != "parking")].max(initial=0)
    if on_links > FEASIBLE:
        ratio = significant(case.limits.volume_capacity_ratio * (1 + on_links), up=True)
        ways.append(f"--set limits.volume_capacity_ratio={ratio:g}  is the least that links need")
    if "parking" in upper.kind[broken]:
        spaces = "more parking.spaces, or a lower parking.rate, at the zones above"
        ways.append(
            f"{ways.pop()}; the car parks also need {spaces}" if on_links > FEASIBLE else spaces
        )
    ways.append('--set limits.overloaded="exempt"  drops these limits and keeps all others')
    if on_links > FEASIBLE and case.start is None:
        ways.append(
            "--set start.path=TABLE  searches from those productions; more trips can divert "
            "traffic from a link, so it is not ruled out that a larger demand fits"
        )
    doubt = ""
    if has_placeholder_capacities(case):
        doubt = "\nThis network's capacities look like placeholders, so it suits `assign` only."
    return OverloadedError(
        f"The fixed trips alone exceed {len(broken):,} limit{'s' * (len(broken) > 1)}, so trips "
        f"cannot grow from them within the limits:\n{_listing(today, broken)}{doubt}\n"
        "Ways forward:\n  " + "\n  ".join(ways),
        largest_scale=scale,
        overloaded={upper.describe(k): 1 + float(today.excess[k]) for k in broken.tolist()},
    )


def _listing(today: Trial, broken: Ints) -> str:
    """List the worst links, and the worst zones."""
    upper = today.problem.upper
    at_zones = upper.kind[broken] == "parking"
    shown = [*broken[~at_zones][:_LISTED], *broken[at_zones][:_LISTED]]
    utilization = upper.utilization(today.point)
    lines = [f"  {upper.describe(k)} at {utilization[k]:.1%} of its limit" for k in shown]
    if len(broken) > len(shown):
        lines.append(f"  and {len(broken) - len(shown):,} more")
    return "\n".join(lines)


def significant(number: float, digits: int = 4, up: bool = False) -> float:
    """Round it down or up, so that it stays on the side that fits."""
    places = digits - 1 - math.floor(math.log10(number))
    whole = (math.ceil if up else math.floor)(round(number * 10.0**places, 5))
    return round(whole / 10.0**places, places)
