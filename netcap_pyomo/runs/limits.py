"""What a point of the bilevel problem says about its limits, as summary keys and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.explain.bottlenecks import Bottleneck
from netcap_pyomo.results.result import Columns, by_column
from netcap_pyomo.runs.tables import equilibrium_tables, stock_limits

_BOTTLENECK_COLUMNS = (
    *("kind", "id", "limit", "utilization", "shadow_price"),
    *("gain", "resolved_gain", "tied_with", "joint_gain"),
)


def describe_point(
    at: Trial, bottlenecks: Sequence[Bottleneck], priced: bool = True
) -> tuple[dict[str, Any], dict[str, Columns]]:
    problem, equilibrium = at.problem, at.equilibrium
    case, upper = problem.case, problem.upper
    links, zones = stock_limits(case, equilibrium, 0.0 if priced else np.nan)
    utilization = upper.utilization(at.point)
    for state, position in ((links, upper.link_of), (zones, upper.zone_of)):
        own = position >= 0
        state.utilization[position[own]] = utilization[own]
        state.exempt[position[own]] = upper.exempt[own]
        for found in (found for found in bottlenecks if own[found.limit]):
            state.binding[position[found.limit]] = True
            state.shadow_price[position[found.limit]] = found.shadow_price

    rows = [_row(at, found, float(utilization[found.limit])) for found in bottlenecks]
    facts = {
        "peak_utilization": at.peak_utilization,
        "relative_gap": equilibrium.relative_gap,
        "logit_residual": equilibrium.logit_residual,
        "binding_links": [row["id"] for row in rows if row["kind"] == "link"],
        "binding_parking": [row["id"] for row in rows if row["kind"] == "parking"],
        "binding_rules": [row["id"] for row in rows if row["kind"] == "rule"],
        "exempt_links": [case.network.links[a] for a in np.flatnonzero(links.exempt)],
        "exempt_parking": [case.zones.ids[j] for j in np.flatnonzero(zones.exempt)],
        "lower_level_solver": problem.lower.name,
    }
    search_time = problem.lower.search_time(equilibrium)
    tables = equilibrium_tables(case, equilibrium, search_time, links, zones)
    return facts, {**tables, "bottlenecks": by_column(rows, _BOTTLENECK_COLUMNS)}


def fix_first(at: Trial, bottlenecks: Sequence[Bottleneck]) -> list[dict[str, Any]]:
    """What to enlarge, by trips gained per unit added. Tied limits also count as one project."""
    gains: dict[tuple[int, ...], float] = {}
    for found in (found for found in bottlenecks if np.isfinite(found.gain)):
        gains[found.limit,] = found.gain if np.isnan(found.resolved_gain) else found.resolved_gain
        if found.tied_with:
            group = tuple(sorted((found.limit, *found.tied_with)))
            gains[group] = found.joint_gain
    return [
        {"enlarge": " and ".join(map(at.problem.upper.describe, group)), "gain": gain}
        for group, gain in sorted(gains.items(), key=lambda item: -item[1])
    ]


def _row(at: Trial, found: Bottleneck, utilization: float) -> dict[str, Any]:
    case, upper, limit = at.problem.case, at.problem.upper, found.limit
    name = upper.describe(limit)
    identity: dict[str, Any] = {"kind": "rule", "id": name}
    if upper.link_of[limit] >= 0:
        identity = {"kind": "link", "id": case.network.links[upper.link_of[limit]]}
    elif upper.zone_of[limit] >= 0:
        identity = {"kind": "parking", "id": case.zones.ids[upper.zone_of[limit]]}
    return {
        **identity,
        "limit": name,
        "utilization": utilization,
        "shadow_price": found.shadow_price,
        "gain": found.gain,
        "resolved_gain": found.resolved_gain,
        "tied_with": "; ".join(map(upper.describe, found.tied_with)),
        "joint_gain": found.joint_gain,
    }
