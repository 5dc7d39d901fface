"""First guesses for the settings that no data set comes with: dispersion, and room to grow."""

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

_HEADROOM = 0.8
_MARGIN, _GROWTH = 0.05, 0.25


def propose_dispersion(case: Case) -> Assumption:
    """Return the θ at which a logit on free-flow costs has the observed mean trip cost, and why."""
    network, demand = case.network, case.demand
    roads = Commodities.of(replace(case, classes=()))
    free_flow = network.free_flow_time + network.flat_cost
    cost = ShortestPaths(roads, roads.graph.on_edges(free_flow, network.turns.penalty)).cost
    observed = float(demand.trips @ cost / demand.trips.sum()) or 1.0
    _, first, origin = np.unique(demand.origin, return_index=True, return_inverse=True)
    produced = np.add.reduceat(demand.trips, first)

    def surplus(theta: float) -> float:
        weight = np.exp(-theta * (cost - np.minimum.reduceat(cost, first)[origin]))
        mean = np.add.reduceat(weight * cost, first) / np.add.reduceat(weight, first)
        return float(produced @ mean / produced.sum()) - observed

    low, high = 0.2 / observed, 10 / observed
    if surplus(low) > 0 > surplus(high):
        theta = brentq(surplus, low, high)
        reason = f"a logit on free-flow costs then has the observed mean trip cost, {observed:.4g}"
    else:
        theta = 1 / observed
        reason = (
            f"1 over the observed mean trip cost, {observed:.4g}, which no plausible logit matches"
        )
    return float(f"{theta:.3g}"), reason


def propose_room(setup: Setup, control: Control) -> tuple[dict[str, Assumption], str]:
    """By key, what gives the full trips room to grow; and an alternative, if they need any."""
    problem = open_problem(setup, control, integers=True)
    today = problem.fixed_only()
    peak = f"{today.peak_utilization:.0%}"
    if today.max_excess < -1e-3:
        reason = f"the trips fit as they are, at a peak utilization of {peak}"
        return {"demand.scale": (1.0, reason)}, ""
    largest = ReserveSearch(today).run().equilibrium.inputs.multiplier
    scale = significant(_HEADROOM * largest, digits=2)
    while not problem.fixed_only(scale, today).is_feasible:
        scale = significant(_HEADROOM * scale, digits=2)
    assumptions: dict[str, Assumption] = {
        "limits.overloaded": ("hold", f"today's trips load a limit to {peak}, and that is borne"),
        "limits.margin": (_MARGIN, "what is full today may carry this share more"),
        "limits.max_growth": (_GROWTH, "no origin adds more than this share of its trips"),
    }
    return assumptions, (
        f'Or keep every physical limit, with scale = {scale:g} and limits.overloaded = "error": '
        f"{significant(largest):g} is the largest scale that fits"
    )
