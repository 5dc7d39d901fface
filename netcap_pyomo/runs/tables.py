"""An equilibrium as the links, zones, turns, od and nodes tables, in the user's ids and order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.case import Case
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import Equilibrium, LowerLevel
from netcap_pyomo.equilibrium.check import Check, check
from netcap_pyomo.formulation.facilities import FACILITIES
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.results.result import Columns
from netcap_pyomo.runs.by_class import class_totals, links_by_class, turns_by_class, zones_by_class

_MANY_OUTSIDE = 0.05
_WHEN_CLOSED: dict[str, Any] = {"time": np.inf, "travel_time": np.inf, "shadow_price": np.nan}
_WHEN_CLOSED |= dict.fromkeys(("binding", "exempt", "held"), False)
"""By column, what a closed link or a banned turn has. In the other columns it has 0."""


@dataclass(frozen=True, eq=False)
class LimitState:
    """By facility, in the order of the loads. A car park's load is its occupancy."""

    load: Floats
    size: Floats
    limit: Floats
    utilization: Floats
    binding: Bools
    shadow_price: Floats
    exempt: Bools
    held: Bools

    def __getitem__(self, span: slice) -> "LimitState":
        return LimitState(**{name: values[span] for name, values in vars(self).items()})

    @property
    def load_over_size(self) -> Floats:
        """Each load as a share of its capacity or spaces, or 0 for a closed facility."""
        return _ratio(self.load, self.size)

    def columns(self, time: Floats) -> dict[str, Any]:
        """Return the columns that links and turns share."""
        names = "utilization", "binding", "shadow_price", "exempt", "held", "limit"
        own = {name: getattr(self, name) for name in names}
        return {"flow": self.load, "capacity": self.size, "time": time, **own}


def _ratio(load: Floats, size: Floats) -> Floats:
    """Return load / size, or 0 where a size of 0 has closed the facility."""
    return np.divide(load, size, out=np.zeros(len(load)), where=size > 0)


def stock_limits(
    statement: Statement, equilibrium: Equilibrium, price: float, today: Floats | None = None
) -> LimitState:
    """Return the facilities under the stock limits, held above the loads of `today` if given."""
    case, zones = statement.case, statement.system.loads.span("arrivals")
    size = np.concatenate([equilibrium.inputs[kind.size] for kind in FACILITIES])
    rate, limit = np.ones(len(size)), case.limits.volume_capacity_ratio * size
    stated = statement.outline.parameters.get("rate", {})
    rate[zones] = [stated.get(*own) for own in zip(case.zones.ids, case.zones.rate, strict=True)]
    limit[zones], load = size[zones], rate * equilibrium.load[: len(size)]
    floor = 0.0 if today is None else (1 + case.limits.margin) * rate * today[: len(size)]
    held, limit, prices = floor > limit, np.maximum(limit, floor), np.full(len(size), price)
    binding, exempt = np.zeros((2, len(size)), dtype=bool)
    return LimitState(load, size, limit, _ratio(load, limit), binding, prices, exempt, held)


def describe_equilibrium(
    lower: LowerLevel, equilibrium: Equilibrium, limits: LimitState, control: Control
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """Its summary keys and its tables, once it has been checked against the model."""
    statement = lower.statement
    with control.phase("check"):
        checked = check(statement, equilibrium)
    surcharge = np.abs(equilibrium.cost_of("flow") - checked.link_cost)
    if (surcharge > 1e-6 * equilibrium.time_scale).any():
        control.notice(
            "Routes are chosen by the marginal cost of the lower level's objective and "
            "constraints, which is not m.link_cost here. The columns `time` hold that marginal "
            "cost; `travel_time` in the links table holds m.link_time."
        )
    facts = {
        "relative_gap": equilibrium.relative_gap,
        "logit_residual": equilibrium.logit_residual,
        "model_residual": checked.residual,
        "objective": checked.objective,
        "lower_level_solver": lower.name,
        "solver": lower.profile.name,
    }
    if (routes := statement.case.routes).is_logit:
        outside = checked.outside_set
        facts["routes"] = {**vars(routes), "pair_cost": "logsum", "cheapest_outside": outside}
        if outside > _MANY_OUTSIDE:
            control.notice(
                f"For {outside:.0%} of the trips the cheapest route is not in the set of "
                f"{routes.set} paths, because only congestion or a decision makes it cheap. Nobody "
                "takes it, however large routes.dispersion is. Compare with shortest paths."
            )
    system, persons = statement.system, equilibrium.total_trips
    cars = float((equilibrium.demand / system.path_size).sum())
    if len(system.set_of) > len(system.path_size) or not np.isclose(cars, persons):
        facts |= {"person_trips": persons, "car_trips": cars}
    tables = _tables(statement.case, equilibrium, checked, limits)
    if statement.case.classes:
        facts["classes"] = class_totals(statement.case, equilibrium)
    return facts, _with_added(tables, statement, equilibrium)


def _with_added(
    tables: dict[str, Any], statement: Statement, equilibrium: Equilibrium
) -> dict[str, Columns]:
    """An added variable by pair is a column of the od table, and any other is listed by name."""
    case, layout, response = statement.case, statement.system.responses, equilibrium.response
    pairs = case.travellers.ids
    listed: dict[str, float] = {}
    for name in statement.system.unknowns.names[1:]:
        positions = layout.positions(name)
        if positions.keys() <= set(pairs) and name not in tables["od"]:
            values = {w: response[k] for w, k in positions.items()}
            tables["od"][name] = [values.get(w, np.nan) for w in pairs]
        else:
            listed |= {layout.name_at(k): float(response[k]) for k in positions.values()}
    if listed:
        tables["responses"] = {"response": list(listed), "value": list(listed.values())}
    return tables


def _tables(
    case: Case, equilibrium: Equilibrium, checked: Check, limits: LimitState
) -> dict[str, Any]:
    network, inputs, travellers = case.network, equilibrium.inputs, case.travellers
    links, zones, turns = (limits[equilibrium.system.loads.span(own.load)] for own in FACILITIES)
    ids = map(list, zip(*travellers.ids, strict=True))
    node_ids, zone_nodes = network.nodes, set(case.zones.node.tolist())
    coordinates = network.coordinates
    if coordinates is None:
        coordinates = np.full((len(node_ids), 2), np.nan)
    tables: dict[str, Any] = {
        "links": _links(case, equilibrium, checked, links),
        "zones": {
            "zone": case.zones.ids,
            "production": inputs.production,
            "arrivals": equilibrium["arrivals"],
            "spaces": inputs["spaces"],
            "occupancy": zones.load,
            "utilization": zones.utilization,
            "price": inputs["price"],
            "search_time": checked.search_time,
            "parking_cost": equilibrium.cost_of("arrivals"),
            "binding": zones.binding,
            "shadow_price": zones.shadow_price,
            "exempt": zones.exempt,
            "node": [node_ids[node] for node in case.zones.node.tolist()],
            "held": zones.held,
            "limit": zones.limit,
            "occupancy_over_spaces": zones.load_over_size,
            **zones_by_class(case, equilibrium),
        },
        "od": {
            **dict(zip(("origin", "destination", "class"), ids, strict=False)),
            "fixed": equilibrium.fixed_trips,
            "variable": equilibrium["trips"],
            "time": equilibrium.pair_cost,
        },
        "nodes": {
            "node": node_ids,
            "x": coordinates[:, 0],
            "y": coordinates[:, 1],
            "is_zone": [node in zone_nodes for node in range(len(node_ids))],
        },
    }
    if network.turns.listed.any():
        tables["turns"] = _turns(case, equilibrium, turns)
    return tables


def _turns(case: Case, equilibrium: Equilibrium, state: LimitState) -> Columns:
    """List the turns of the turn table. A banned one has no flow, and takes for ever."""
    network, turns = case.network, case.network.turns

    def listed(name: str, values: Any) -> Any:
        column = np.full(len(turns), _WHEN_CLOSED.get(name, 0.0))
        column[~turns.banned] = values
        return column[turns.listed]

    time = np.where(state.size > 0, equilibrium.cost_of("turn_flow"), np.inf)
    before, after = turns.from_link[turns.listed], turns.to_link[turns.listed]
    return {
        "from_link": [network.links[a] for a in before.tolist()],
        "to_link": [network.links[b] for b in after.tolist()],
        **{k: listed(k, v) for k, v in state.columns(time).items()},
        "node": [network.nodes[node] for node in network.head[before].tolist()],
        "banned": turns.banned[turns.listed],
        **{name: flow[turns.listed] for name, flow in turns_by_class(case, equilibrium).items()},
    }


def _links(case: Case, equilibrium: Equilibrium, checked: Check, state: LimitState) -> Columns:
    network, flow = case.network, equilibrium["flow"]
    is_open = abs(equilibrium.system.arc_load) @ equilibrium.system.commodities.is_open.ravel() > 0
    values = state.columns(np.where(is_open[: len(flow)], equilibrium.cost_of("flow"), np.inf))
    travel_time = np.where(state.size > 0, checked.travel_time, np.inf)
    values |= {"flow_over_capacity": state.load_over_size, "travel_time": travel_time}
    columns: dict[str, list[Any]] = {
        "link": list(network.links),
        "from": [network.nodes[node] for node in network.tail.tolist()],
        "to": [network.nodes[node] for node in network.head.tolist()],
        **{name: v.tolist() for name, v in (values | links_by_class(case, equilibrium)).items()},
    }
    for link in sorted(network.closed, key=lambda link: link.position):
        own = {"link": link.id, "from": link.tail, "to": link.head, "capacity": link.capacity}
        for name, column in columns.items():
            column.insert(link.position, (_WHEN_CLOSED | own).get(name, 0.0))
    return columns
