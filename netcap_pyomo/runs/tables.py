"""Turns an equilibrium into a result's tables of links, zones, turns, O-D pairs and nodes.

The tables use the ids and the order of the user's input files.
"""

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
"""A notice is given if more than this share of trips have their cheapest route outside the set."""
_SAME_TIME = 1e-6
"""Link costs that differ by less than this share of a typical trip time count as equal."""
_WHEN_CLOSED: dict[str, Any] = {"time": np.inf, "travel_time": np.inf, "shadow_price": np.nan}
_WHEN_CLOSED |= dict.fromkeys(("binding", "exempt", "held"), False)
"""By column, what a closed link or a banned turn has. In the other columns it has 0."""


@dataclass(frozen=True, eq=False)
class LimitState:
    """How full each link, car park and turn is against its limit, for the tables of a result.

    Every array is indexed by facility: the links, then the zones, then the open turns. A car park's
    load is its occupancy. `size` is the capacity or the spaces, and `limit` the most load that is
    allowed.
    """

    load: Floats
    size: Floats
    limit: Floats
    utilization: Floats
    binding: Bools
    shadow_price: Floats
    exempt: Bools
    held: Bools

    def __getitem__(self, span: slice) -> "LimitState":
        """Return the state of a range of the facilities, such as the links alone."""
        return LimitState(**{name: values[span] for name, values in vars(self).items()})

    @property
    def load_over_size(self) -> Floats:
        """Each load as a share of its capacity or spaces, or 0 for a closed facility."""
        return _ratio(self.load, self.size)

    def columns(self, time: Floats) -> dict[str, Any]:
        """Return the table columns that links and turns have in common, given each one's time."""
        names = "utilization", "binding", "shadow_price", "exempt", "held", "limit"
        of_limits = {name: getattr(self, name) for name in names}
        return {"flow": self.load, "capacity": self.size, "time": time, **of_limits}


def _ratio(load: Floats, size: Floats) -> Floats:
    """Return load / size, or 0 where a size of 0 has closed the facility."""
    return np.divide(load, size, out=np.zeros(len(load)), where=size > 0)


def stock_limits(
    statement: Statement, equilibrium: Equilibrium, price: float, today: Floats | None = None
) -> LimitState:
    """Measure an equilibrium's loads against the standard limits, with no upper-level model.

    Those are the parking spaces, and the capacities times the allowed volume-to-capacity ratio. If
    `today` gives today's loads, each limit is raised to at least that load plus the case's margin.
    Nothing is marked as binding, and every shadow price is `price`.
    """
    case = statement.case
    zones = statement.system.loads.span("arrivals")
    size = np.concatenate([equilibrium.inputs[kind.size] for kind in FACILITIES])
    count = len(size)
    model_rate = statement.outline.parameters.get("rate", {})
    case_rates = zip(case.zones.ids, case.zones.rate, strict=True)
    rate = np.ones(count)
    rate[zones] = [model_rate.get(zone, case_rate) for zone, case_rate in case_rates]
    load = rate * equilibrium.load[:count]

    usual_limit = case.limits.volume_capacity_ratio * size
    usual_limit[zones] = size[zones]
    floor = 0.0 if today is None else (1 + case.limits.margin) * rate * today[:count]
    limit = np.maximum(usual_limit, floor)
    return LimitState(
        load=load,
        size=size,
        limit=limit,
        utilization=_ratio(load, limit),
        binding=np.zeros(count, dtype=bool),
        shadow_price=np.full(count, price),
        exempt=np.zeros(count, dtype=bool),
        held=floor > usual_limit,
    )


def describe_equilibrium(
    lower: LowerLevel, equilibrium: Equilibrium, limits: LimitState, control: Control
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """Check an equilibrium against its model, and return its summary entries and result tables.

    `limits` says how full each facility is. The user is warned if routes are chosen by a cost other
    than `m.link_cost`, or if many trips' cheapest route is outside the logit's route set.
    """
    statement = lower.statement
    with control.phase("check"):
        checked = check(statement, equilibrium)
    surcharge = np.abs(equilibrium.cost_of("flow") - checked.link_cost)
    if (surcharge > _SAME_TIME * equilibrium.time_scale).any():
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
    routes = statement.case.routes
    if routes.is_logit:
        outside = checked.outside_set
        facts["routes"] = {**vars(routes), "pair_cost": "logsum", "cheapest_outside": outside}
        if outside > _MANY_OUTSIDE:
            control.notice(
                f"For {outside:.0%} of the trips the cheapest route is not in the set of "
                f"{routes.set} paths, because only congestion or a decision makes it cheap. Nobody "
                "takes it, however large routes.dispersion is. Compare with shortest paths."
            )
    system = statement.system
    persons = equilibrium.total_trips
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
    """Add the free variables that model files declared to a result's `tables`, and return those.

    A variable that is indexed by pair becomes a column of the od table. The others are listed by
    name in a table `responses`.
    """
    layout = statement.system.responses
    response = equilibrium.response
    pairs = statement.case.travellers.ids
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
    """Build an equilibrium's tables of links, zones, O-D pairs and nodes, and of any turns.

    `checked` holds the times that the Pyomo model gives, and `limits` how full each facility is.
    """
    network = case.network
    inputs = equilibrium.inputs
    links, zones, turns = (limits[equilibrium.system.loads.span(kind.load)] for kind in FACILITIES)
    ids = map(list, zip(*case.travellers.ids, strict=True))
    node_ids = network.nodes
    zone_nodes = set(case.zones.node.tolist())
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
    """Build the result's table of the turns that the user listed, with their flows and times.

    `state` says how full each turn is that is not banned. A banned one has no flow, and an infinite
    time.
    """
    network = case.network
    turns = network.turns

    def listed(name: str, values: Any) -> Any:
        """Expand values for the unbanned turns to a column with a row for each listed turn.

        The column's `name` decides what a banned turn gets.
        """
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
    """Build the result's table of links, with their flows, times and limits.

    `checked` holds the model's travel times, and `state` how full each link is. Closed links are
    put back in their rows of the input file.
    """
    network = case.network
    flow = equilibrium["flow"]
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
        given = {"link": link.id, "from": link.tail, "to": link.head, "capacity": link.capacity}
        for name, column in columns.items():
            column.insert(link.position, (_WHEN_CLOSED | given).get(name, 0.0))
    return columns
