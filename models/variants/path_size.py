"""Path-size logit: routes that overlap share their appeal, and so count as fewer than they are.

A route's size is Σ_a (t0_a / its free-flow time) / (the routes of its pair that use link a), and it
costs −(β / μ) ln size more. β is `model.parameters.path_size`, or 1. It needs routes.dispersion.
"""

from collections import Counter
from math import log
from typing import Any

from netcap_pyomo import Case, InputError


def amend_lower(m: Any, case: Case) -> None:
    """Add each route's path-size correction to the objective."""
    if not case.routes.is_logit:
        raise InputError("path_size needs logit routes. Set routes.dispersion")
    beta = case.parameter("path_size", 1.0, least=0)
    for pair, paths in m.paths_between.items():
        users = Counter(a for r in paths for a in m.links_on[r])
        for r in paths:
            time = {a: m.free_flow_time[a].value for a in m.links_on[r]}
            unshared = sum(t / users[a] for a, t in time.items())
            size = unshared / sum(time.values()) if unshared else 1.0
            cars = m.pce_of[m.class_of[pair]] * m.path_flow[r]
            m.objective.expr -= beta * log(size) / m.route_dispersion * cars
