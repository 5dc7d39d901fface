"""Proposes, for `netcap init`, the settings that no data set comes with.

They are the dispersion of destination choice, and how to treat limits that today's trips already
break.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from netcap_pyomo.capacity.overload import significant
from netcap_pyomo.capacity.reserve import ReserveSearch
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import Setup

Assumption = tuple[float | str, str]
"""A value, and the reason for it."""

_SHARE_OF_LARGEST = 0.8
"""A proposed demand scale is this share of the largest that fits, to leave room for more trips."""
_MARGIN = 0.05
"""The proposed limits.margin."""
_GROWTH = 0.25
"""The proposed limits.max_growth."""
_LEAST_SLACK = 1e-3
"""The fixed trips fit as they are only if they leave this share of every limit free."""
_PLAUSIBLE = (0.2, 10)
"""The plausible range of the dispersion times the mean trip cost."""


def propose_dispersion(case: Case) -> Assumption:
    """Estimate the dispersion θ of destination choice, and return it with the reason for it.

    It is the θ at which a logit on free-flow costs has the trip table's mean cost. If no plausible
    θ does, it is 1 over that mean cost.
    """
    network = case.network
    demand = case.demand
    roads = Commodities.of(replace(case, classes=()))
    free_flow = network.free_flow_time + network.flat_cost
    cost = ShortestPaths(roads, roads.graph.on_edges(free_flow, network.turns.penalty)).cost
    observed = float(demand.trips @ cost / demand.trips.sum()) or 1.0
    _, first, origin = np.unique(demand.origin, return_index=True, return_inverse=True)
    produced = np.add.reduceat(demand.trips, first)

    def surplus(theta: float) -> float:
        """Return the logit's mean trip cost at this dispersion, less the observed mean cost."""
        weight = np.exp(-theta * (cost - np.minimum.reduceat(cost, first)[origin]))
        mean = np.add.reduceat(weight * cost, first) / np.add.reduceat(weight, first)
        return float(produced @ mean / produced.sum()) - observed

    low, high = (product / observed for product in _PLAUSIBLE)
    if surplus(low) > 0 > surplus(high):
        theta = brentq(surplus, low, high)
        reason = f"a logit on free-flow costs then has the observed mean trip cost, {observed:.4g}"
    else:
        theta = 1 / observed
        reason = (
            f"no plausible logit has the observed mean trip cost, {observed:.4g}, so this is 1 "
            "over that cost"
        )
    return float(f"{theta:.3g}"), reason


def propose_room(setup: Setup, control: Control) -> tuple[dict[str, Assumption], str]:
    """Propose the settings that leave a case room to add trips, even if it is overloaded today.

    Returns each setting's value and reason by its key, and a remark. If today's trips fit, the only
    setting is a demand scale of 1, and the remark is empty. Otherwise the settings raise the limits
    to today's loads plus a margin and cap each origin's growth, and the remark offers instead a
    smaller demand scale that fits.
    """
    problem = open_problem(setup, control, integers=True)
    today = problem.fixed_only()
    peak = f"{today.peak_utilization:.0%}"
    if today.max_excess < -_LEAST_SLACK:
        reason = f"the trips fit as they are, at a peak utilization of {peak}"
        return {"demand.scale": (1.0, reason)}, ""
    largest = ReserveSearch(today).run().equilibrium.inputs.multiplier
    scale = significant(_SHARE_OF_LARGEST * largest, digits=2)
    while not problem.fixed_only(scale, today).is_feasible:
        scale = significant(_SHARE_OF_LARGEST * scale, digits=2)
    assumptions: dict[str, Assumption] = {
        "limits.overloaded": ("hold", f"today's trips already reach {peak} of a limit"),
        "limits.margin": (_MARGIN, "a held limit allows this share more than today's load"),
        "limits.max_growth": (_GROWTH, "no origin adds more than this share of its trips"),
    }
    return assumptions, (
        f'Or keep every physical limit, with scale = {scale:g} and limits.overloaded = "error": '
        f"{significant(largest):g} is the largest scale that fits"
    )
