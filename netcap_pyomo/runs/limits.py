"""Report which limits bind at a solution and what to enlarge first, as summary keys and tables."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.explain.bottlenecks import Bottleneck
from netcap_pyomo.capacity.explain.enlargement import PROJECT, limits_after_projects, project_gains
from netcap_pyomo.capacity.reserve import RESERVE_OBJECTIVE
from netcap_pyomo.case import Case
from netcap_pyomo.formulation.facilities import FACILITIES
from netcap_pyomo.results.result import Columns, by_column
from netcap_pyomo.runs.tables import LimitState, describe_equilibrium, stock_limits

_BOTTLENECK_COLUMNS = (
    *("kind", "id", "limit", "utilization", "shadow_price"),
    *("gain", "resolved_gain", "tied_with", "joint_gain", "held", "load_over_size"),
)
_PLURALS = {"link": "links", "parking": "parking", "turn": "turns"}
_LEAST_ELASTICITY = 1e-6
"""A gain is rounding error if doubling the facility at that rate adds less than this share."""
Group = tuple[int, ...]
"""The numbers of the limits whose facilities are enlarged together."""


def describe_point(
    at: Trial, bottlenecks: Sequence[Bottleneck], priced: bool = True
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """Report a solved point's equilibrium, limits and decisions, as summary keys and named tables.

    The equilibrium is checked against its model first. `bottlenecks` are the limits that bind
    there. The other limits get a shadow price of 0, or NaN if `priced` is false.
    """
    problem = at.problem
    case = problem.case
    state = _state_of_limits(at, bottlenecks, priced)
    utilization = problem.upper.utilization(at.point)
    rows = []
    for found in bottlenecks:
        row = _bottleneck_row(at, found, float(utilization[found.limit]))
        load = problem.upper.load_of[found.limit]
        if load >= 0:
            row["held"] = bool(state.held[load])
            row["load_over_size"] = state.load_over_size[load]
        rows.append(row)

    checked, tables = describe_equilibrium(problem.lower, at.equilibrium, state, problem.control)
    decisions = added_decisions(at)
    facts = {"peak_utilization": at.peak_utilization, **checked, "decisions": decisions}
    del facts["objective"]
    binding = [problem.upper.load_of[found.limit] for found in bottlenecks]
    facts |= _facility_ids(at, "binding", binding)
    facts |= _facility_ids(at, "exempt", np.flatnonzero(state.exempt))
    has_held_limits = case.limits.overloaded == "hold"
    if has_held_limits:
        facts |= _facility_ids(at, "held", np.flatnonzero(state.held))
    if "binding_turns" in facts:
        network = case.network
        turns = [network.open_turns[tuple(turn)] for turn in facts["binding_turns"]]
        junctions = network.head[network.turns.from_link[turns]]
        facts["binding_junctions"] = [network.nodes[node] for node in junctions.tolist()]
    facts["binding_rules"] = [row["id"] for row in rows if row["kind"] == "rule"]
    if has_held_limits:
        facts["margin"] = case.limits.margin
    if decisions:
        tables["decisions"] = _decision_table(at, decisions)
    return facts, {**tables, "bottlenecks": by_column(rows, _BOTTLENECK_COLUMNS)}


def _state_of_limits(at: Trial, bottlenecks: Sequence[Bottleneck], priced: bool) -> LimitState:
    """Collect the limit, utilization and shadow price of every link, turn and car park at a point.

    It starts from the case's standard limits, and overwrites them with what the upper level states.
    `bottlenecks` are the limits that bind. The others get a shadow price of 0, or NaN if `priced`
    is false. The arrays are indexed like the equilibrium's loads.
    """
    upper = at.problem.upper
    state = stock_limits(upper.statement, at.equilibrium, 0.0 if priced else np.nan)
    physical = upper.physical
    loads = upper.load_of[physical]
    is_held = physical & upper.is_held(at.point)
    state.utilization[loads] = upper.utilization(at.point)[physical]
    state.exempt[loads] = upper.exempt[physical]
    state.held[loads] = is_held[physical]
    state.limit[upper.load_of[is_held]] = upper.sizes(at.point)[is_held]
    for found in bottlenecks:
        load = upper.load_of[found.limit]
        if load >= 0:
            state.binding[load] = True
            state.shadow_price[load] = found.shadow_price
    return state


def _facility_ids(at: Trial, prefix: str, loads: Iterable[int]) -> dict[str, list[Any]]:
    """Group by kind the ids of the links, car parks and turns at the positions `loads`.

    The keys are like "binding_links" for the prefix "binding". A kind that the case lacks has no
    key, and a position of −1 is skipped.
    """
    layout = at.equilibrium.system.loads
    entries = [layout.entry_at(int(load)) for load in loads if load >= 0]
    listed = {}
    for kind in FACILITIES:
        if kind.ids(at.problem.case):
            ids = [index for name, index in entries if name == kind.load]
            key = f"{prefix}_{_PLURALS[kind.kind]}"
            listed[key] = [list(index) if isinstance(index, tuple) else index for index in ids]
    return listed


def added_decisions(at: Trial) -> dict[str, float]:
    """Return by name a solution's decisions other than its demand, such as prices and tolls.

    The productions are left out, and in a run for the reserve capacity so is the demand multiplier.
    """
    upper = at.problem.upper
    is_reserve = upper.model.component(RESERVE_OBJECTIVE) is not None
    is_demand = upper.is_demand if is_reserve else upper.is_production
    named = zip(upper.named(at.decision).items(), is_demand, strict=True)
    return {name: value + 0.0 for (name, value), sets_demand in named if not sets_demand}


def _decision_table(at: Trial, decisions: dict[str, float]) -> Columns:
    """Build decisions.csv: each given decision's value, its value today, and its bounds."""
    upper = at.problem.upper
    is_listed = np.isin(upper.names, list(decisions))
    today = np.where(upper.input_of >= 0, upper.base_inputs.vector[upper.input_of], np.nan)
    return {
        "decision": list(decisions),
        "value": list(decisions.values()),
        "today": today[is_listed],
        "lower_bound": upper.program.lower[upper.decisions[is_listed]],
        "upper_bound": upper.program.upper[upper.decisions[is_listed]],
    }


def saved_case(at: Trial) -> Case:
    """Return the case to save with a result, with decisions such as prices at their optimum.

    It also gets the optimal productions as its start, so that solving it again begins there. If
    there are no decisions besides the demand, the case is returned unchanged.
    """
    case = at.problem.case
    decisions = added_decisions(at)
    if not decisions:
        return case
    return replace(case, decisions=decisions, start=at.equilibrium.inputs.production)


def fix_first(
    at: Trial, bottlenecks: Sequence[Bottleneck], count: int = 0, is_capped: bool = True
) -> list[dict[str, Any]]:
    """Rank the binding links, turns and car parks by what enlarging them would gain.

    Up to `count` entries come first, by their `project_gain`: the gain from 10% more, found by
    solving again. The others follow by their `gain` per unit added. One that was solved again and
    gained nothing is left out. Facilities that carry the same traffic also have a joint entry. If
    `is_capped`, solving again is one local search each, within a shared allowance of work.
    """
    upper = at.problem.upper
    sizes = at.equilibrium.inputs.vector[upper.size_of]
    unit_gains = _unit_gains(at, bottlenecks)
    forecasts = {
        group: gain * PROJECT * sizes[list(group)].sum() for group, gain in unit_gains.items()
    }
    if count:
        for group, gain in _gains_from_lifting_held_limits(at, bottlenecks).items():
            forecasts[group] += gain
    solved = project_gains(at, forecasts, count, is_capped)

    entries = []
    for group in sorted(unit_gains, key=lambda group: (-solved.get(group, 0), -unit_gains[group])):
        entry = {"enlarge": " and ".join(map(upper.describe, group)), "gain": unit_gains[group]}
        if group not in solved:
            entries.append(entry)
        elif solved[group] > 0:
            entries.append(entry | {"project_gain": solved[group]})
    return entries


def _unit_gains(at: Trial, bottlenecks: Sequence[Bottleneck]) -> dict[Group, float]:
    """Return the gain in the objective per unit of capacity or spaces added at each bottleneck.

    The keys are tuples of limit numbers: one facility, or several that carry the same traffic and
    are enlarged together. A gain confirmed by solving again is preferred, one that is only rounding
    error becomes 0, and a limit with no finite gain is left out.
    """
    gains: dict[Group, float] = {}
    for found in bottlenecks:
        if not np.isfinite(found.gain):
            continue
        gains[(found.limit,)] = found.gain if np.isnan(found.resolved_gain) else found.resolved_gain
        if found.tied_with:
            gains[_group_of(found)] = found.joint_gain
    sizes = at.equilibrium.inputs.vector[at.problem.upper.size_of]
    for group, gain in gains.items():
        if abs(gain) * sizes[list(group)].sum() < _LEAST_ELASTICITY * at.objective_scale:
            gains[group] = 0.0
    return gains


def _group_of(bottleneck: Bottleneck) -> Group:
    """Return the sorted numbers of a bottleneck's limit and of those with the same traffic."""
    return tuple(sorted((bottleneck.limit, *bottleneck.tied_with)))


def _gains_from_lifting_held_limits(
    at: Trial, bottlenecks: Sequence[Bottleneck]
) -> dict[Group, float]:
    """Forecast, by shadow prices, what 10% more capacity gains at bottlenecks that are held.

    A held limit has been raised to today's load plus a margin, and stays there until the capacity
    passes that. So the gain per unit added misses what a real project would bring. The keys are
    tuples of the limits that carry the same traffic, of which at least one is held.
    """
    upper = at.problem.upper
    is_held = upper.is_held(at.point)
    facilities = [found for found in bottlenecks if np.isfinite(found.gain)]
    if not any(is_held[found.limit] for found in facilities):
        return {}
    limits_now = upper.sizes(at.point)
    rise = limits_after_projects(at, [found.limit for found in facilities]) / limits_now - 1

    gains = {}
    for found in facilities:
        group = list(_group_of(found))
        if is_held[group].any():
            # Tied limits share one price evenly, and the one that rises least still binds.
            group_value = found.shadow_price * limits_now[found.limit] * len(group)
            gains[tuple(group)] = float(group_value * rise[group].min())
    return gains


def _bottleneck_row(at: Trial, found: Bottleneck, utilization: float) -> dict[str, Any]:
    """Build the row of bottlenecks.csv for one binding limit."""
    upper = at.problem.upper
    limit = found.limit
    name = index = upper.describe(limit)
    if upper.physical[limit]:
        _, index = at.equilibrium.system.loads.entry_at(upper.load_of[limit])
    return {
        "kind": upper.kind[limit],
        "id": "→".join(map(str, index)) if isinstance(index, tuple) else index,
        "limit": name,
        "utilization": utilization,
        "shadow_price": found.shadow_price,
        "gain": found.gain,
        "resolved_gain": found.resolved_gain,
        "tied_with": "; ".join(map(upper.describe, found.tied_with)),
        "joint_gain": found.joint_gain,
        "held": False,
    }
