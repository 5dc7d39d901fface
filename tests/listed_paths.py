"""Random classes and turns, and a check of a result over their listed paths.

It works from the input tables and the formulas of the manual, and uses nothing of the package.
"""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import netcap_pyomo as netcap


class Region(NamedTuple):
    links: pd.DataFrame
    demand: pd.DataFrame
    parking: pd.DataFrame
    turns: pd.DataFrame
    classes: dict

    def case(self, **routes):
        settings = {"classes": self.classes, "demand.dispersion": 0.3, "routes": routes}
        return netcap.build_case(
            self.links, self.demand, parking=self.parking, turns=self.turns, settings=settings
        )


def random_region(seed, with_turns=True):
    """A ring that is open to all, with chords that may be closed to a class or lead into bans."""
    random = np.random.default_rng(seed)
    nodes, names = 6, ["car", "van", "truck"]
    ends = [(k, k % nodes + 1) for k in range(1, nodes + 1)]
    ends += [tuple(random.choice(nodes, 2, replace=False) + 1) for _ in range(7)]
    size = len(ends)
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(
        id=range(1, size + 1),
        capacity=random.uniform(150, 500, size),
        free_flow_time=random.uniform(1, 6, size),
        b=random.uniform(0.2, 1, size),
        power=random.choice([1, 2, 4], size),
        length=random.uniform(0.5, 3, size),
        toll=random.choice([0, 0, 2.0], size),
        allowed_uses=[""] * nodes + list(random.choice(["", "", "car;van"], size - nodes)),
    )
    zones = (random.choice(nodes, 4, replace=False) + 1).tolist()
    demand = pd.DataFrame(
        [(i, j) for i in zones[:3] for j in zones[1:] if i != j], columns=["origin", "destination"]
    )
    demand = demand.assign(**{name: random.uniform(1, 8, len(demand)) for name in names})
    parking = pd.DataFrame({"zone": zones}).assign(
        spaces=random.uniform(200, 600, 4),
        price=random.uniform(0, 4, 4),
        search_time=random.uniform(0.5, 3, 4),
    )
    meeting = [
        (a + 1, b + 1)
        for a in range(size)
        for b in range(size)
        if ends[a][1] == ends[b][0] and with_turns and random.random() < 0.4
    ]
    turns = pd.DataFrame(meeting, columns=["from_link", "to_link"], dtype=int)
    turns = turns.assign(
        penalty=random.uniform(0.1, 2, len(turns)),
        capacity=random.choice([np.inf, 150.0], len(turns)),
        banned=(turns.max(axis=1) > nodes) & (random.random(len(turns)) < 0.4),
    )
    classes = {
        name: {
            "column": name,
            "pce": pce,
            "parks": name != "truck",
            "grows": name == "car" or bool(random.random() < 0.6),
            "toll_weight": random.uniform(0.1, 1),
            "distance_weight": random.uniform(0, 0.3),
            "value_of_time": random.uniform(0.5, 2),
            "dispersion": random.uniform(0.1, 0.6),
        }
        for name, pce in zip(names, (1.0, 1.4, 2.5), strict=True)
    }
    return Region(links, demand, parking, turns, classes)


class Roads:
    """The network as one class sees it, at some flows by link and by turn."""

    def __init__(self, region, name, flow=0.0, turn_flow=0.0):
        links, turns, own = region.links.set_index("id"), region.turns, region.classes[name]
        cost = links.free_flow_time * (1 + links.b * (flow / links.capacity) ** links.power)
        cost += own["toll_weight"] * links.toll + own["distance_weight"] * links.length
        is_open = (links.allowed_uses == "") | links.allowed_uses.str.contains(name)
        self.cost, self.tail, self.head = dict(cost[is_open]), dict(links["from"]), dict(links.to)
        delay = turns.penalty * (1 + 0.15 * (turn_flow / turns.capacity) ** 4)
        pairs = zip(turns.from_link, turns.to_link, strict=True)
        self.delay = dict(zip(pairs, delay.mask(turns.banned, np.inf), strict=True))
        self.junctions = {self.head[a] for a, _ in self.delay}

    def onward(self, origin, path):
        here, last = (self.head[path[-1]], path[-1]) if path else (origin, None)
        leaving = [b for b in self.cost if self.tail[b] == here]
        return [b for b in leaving if self.delay.get((last, b), 0) < np.inf]

    def cost_of(self, path):
        turning = sum(self.delay.get(turn, 0) for turn in pairwise(path))
        return sum(self.cost[a] for a in path) + turning

    def every_path(self, origin, destination, path=()):
        """They pass no node twice, or with turns no link twice."""
        seen = {origin, *(self.head[a] for a in path)}
        for b in self.onward(origin, path):
            if self.head[b] == destination:
                yield (*path, b)
            elif b not in path if self.junctions else self.head[b] not in seen:
                yield from self.every_path(origin, destination, (*path, b))

    def efficient_paths(self, origin, destination):
        """The least cost of entering a link rises along them, and rises again to their end."""
        graph = nx.DiGraph()
        for a in (None, *self.cost):
            for b in self.onward(origin, (a,) if a else ()):
                weight = self.cost.get(a, 0) + self.delay.get((a, b), 0)
                graph.add_edge(a or "start", b, weight=weight)
        entered = nx.single_source_dijkstra_path_length(graph, "start")
        arriving = [a for a in entered if self.head.get(a) == destination]
        reached = min(entered[a] + self.cost[a] for a in arriving)

        def extended(path):
            if path and self.head[path[-1]] == destination and reached > entered[path[-1]]:
                yield path
            for b in self.onward(origin, path):
                if not path or entered[b] > entered[path[-1]]:
                    yield from extended((*path, b))

        return extended(())


def assert_listed(region, result, productions, dispersion=None, routes="all"):
    """Every cost, destination share and flow of the result is that of the listed paths."""
    links, turns = result.links.set_index("link"), result.tables.get("turns")
    zones, flow, turning = result.zones.set_index("zone"), Counter(), Counter()
    parking = region.parking.set_index("zone")
    search = parking.search_time * (1 + (zones.arrivals / parking.spaces) ** 2)
    growing = [name for name, own in region.classes.items() if own["grows"]]
    today = region.demand.groupby("origin")[growing].sum()
    arrivals = pd.Series(0.0, zones.index)
    for name, own in region.classes.items():
        empty = Roads(region, name)
        roads = Roads(region, name, links.flow, 0.0 if turns is None else turns.flow)
        od = result.od[result.od["class"] == name].set_index(["origin", "destination"])
        trips, times = od.fixed + od.variable, {}
        for (i, j), demand in trips.items():
            paths = list((empty.every_path if routes == "all" else empty.efficient_paths)(i, j))
            costs = np.array([roads.cost_of(path) for path in paths])
            times[i, j] = -logsumexp(-dispersion * costs) / dispersion if dispersion else min(costs)
            for path, share in zip(paths, softmax(-(dispersion or 0) * costs), strict=True):
                for a in path:
                    flow[a, name] += demand * share
                for turn in pairwise(path):
                    turning[turn, name] += demand * share
        assert dict(od.time) == pytest.approx(times, abs=1e-8)

        fee = (search + parking.price / own["value_of_time"]) * own["parks"]
        for i, rows in od.groupby("origin"):
            part = today[name][i] / today.loc[i].sum() if own["grows"] else 0
            dear = np.array([times[pair] + fee[pair[1]] for pair in rows.index])
            wanted = part * productions[i] * softmax(-own["dispersion"] * dear)
            assert list(rows.variable) == pytest.approx(list(wanted), abs=1e-6)
        arriving = trips.groupby("destination").sum()
        arrivals = arrivals.add(own["pce"] * own["parks"] * arriving, fill_value=0)

        on_links = links[f"flow_{name}"]
        on_turns = [] if turns is None else list(turns[f"flow_{name}"])
        if dispersion:
            assert dict(on_links) == pytest.approx(
                {a: flow[a, name] for a in links.index}, abs=1e-6
            )
            assert on_turns == pytest.approx([turning[t, name] for t in roads.delay], abs=1e-6)
        else:
            _assert_on_shortest_paths(roads, on_links, on_turns, trips, trips @ od.time)
    assert list(zones.arrivals) == pytest.approx(list(arrivals[zones.index]))
    for table in (links,) if turns is None else (links, turns):
        cars = sum(own["pce"] * table[f"flow_{name}"] for name, own in region.classes.items())
        assert list(table.flow) == pytest.approx(list(cars))


def _assert_on_shortest_paths(roads, on_links, on_turns, trips, least):
    """The flows carry the trips, keep off closed links and banned turns, and cost no more."""
    net = Counter()
    for a, flow in on_links.items():
        net[roads.tail[a]] += flow
        net[roads.head[a]] -= flow
    for (i, j), demand in trips.items():
        net[i] -= demand
        net[j] += demand
    assert list(net.values()) == pytest.approx([0] * len(net), abs=1e-8)
    paid = sum(roads.cost.get(a, np.inf) * flow for a, flow in on_links.items() if flow)
    paid += sum(c * flow for c, flow in zip(roads.delay.values(), on_turns, strict=True) if flow)
    assert paid == pytest.approx(least, rel=1e-9)
