"""Polishing: short climbs that find the last digits of an optimum, on which its gains depend."""

from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import AnySearch

_NEGLIGIBLE_GAIN = 1e-7
"""A climb that gains less than this share of the objective is not followed by another."""


def polish(search: AnySearch, start: Point, plan: SearchPlan, tolerance: float = 0.0) -> None:
    """Refine an optimum by short climbs from `start`, until one of them gains next to nothing.

    Each climb starts without the cuts of the last, since those can hide a small gain. Smooth loads
    have no cuts, so one climb is enough. A `tolerance` replaces the plan's own if it is larger.
    """
    plan = plan.for_polishing(tolerance)
    for _ in range(plan.max_restarts):
        climb(search, start, plan)
        best = search.best
        if best is None or not search.is_exact or plan.is_smooth:
            return
        gain = (best.objective - start.objective) / best.objective_scale
        if start.is_feasible and gain < max(tolerance, _NEGLIGIBLE_GAIN):
            return
        start = best
        plan = plan.for_local_climb()
