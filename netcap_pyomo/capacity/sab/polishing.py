"""Polishing: short runs of SAB for an optimum's last digits, on which marginal gains depend."""

from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import AnySearch

_NEGLIGIBLE_GAIN = 1e-7
"""A climb that gains less than this share of the objective is not followed by another."""


def polish(search: AnySearch, start: Point, plan: SearchPlan, tolerance: float = 0.0) -> None:
    """Refine an optimum by short runs of SAB from `start`, and leave the result in `search`.

    The runs end when one gains next to nothing, or fails to reach its tolerance. Each starts
    without the cutting planes of the last, which can hide a small gain; smooth loads have none, so
    one run is enough. A `tolerance` replaces the plan's own if it is larger.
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
