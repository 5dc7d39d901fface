"""The sets of logit routes: efficient paths with turns, and the list of all paths."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netcap_pyomo as netcap
from netcap_pyomo.formulation import all_paths
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.route_set import RouteSet
from netcap_pyomo.formulation.shortest import ShortestPaths

ANSWERS = Path(__file__).parents[1] / "faults" / "answers"


def every_turn(links):
    moves = links.merge(links, left_on="to", right_on="from")
    return pd.DataFrame({"from_link": moves.id_x, "to_link": moves.id_y, "penalty": 0.0})


def tied_network(seed):
    """Whole-number times make ties, and some links are free. Node 8 takes no through traffic."""
    random = np.random.default_rng(seed)
    ends = [(k, k % 7 + 1) for k in range(1, 8)] + [(8, 1), (4, 8), (6, 8)]
    ends += [tuple(random.choice(7, 2, replace=False) + 1) for _ in range(12)]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(id=range(1, len(ends) + 1))
    return links.assign(capacity=100.0, b=0, free_flow_time=random.integers(0, 4, len(ends)))


def tied_case(links, turns=None):
    demand = {(i, j): 1 for i, j in product((1, 3, 5, 8), repeat=2) if i != j}
    nodes = pd.DataFrame({"id": range(1, 9), "through": [True] * 7 + [False]})
    settings = {"routes.dispersion": 0.5}
    return netcap.build_case(links, demand, nodes=nodes, turns=turns, settings=settings)


def efficient_paths(case):
    """Return the commodities, the costs of their arcs, and the listed paths."""
    roads = Commodities.of(case)
    cost = roads.graph.on_edges(case.network.free_flow_time, case.network.turns.penalty)
    return roads, cost, RouteSet.efficient(roads, cost).paths()


@pytest.mark.parametrize("solver", ["sab-ipopt", "sab-evans", "mpec-ipopt"])
def test_no_trip_drives_through_its_destination(solver):
    result = netcap.solve(ANSWERS / "past-destination", solver=solver)
    assert (result.status, result.capacity) == ("converged", pytest.approx(1000))
    assert list(result.links.flow) == pytest.approx([1000, 0, 0])


def test_sioux_falls_with_every_turn_listed_at_no_penalty(shared, tmp_path):
    path = shared / "cases" / "sioux-falls.toml"
    network = netcap.load_case(path).network
    links = pd.DataFrame({"id": network.links, "from": network.tail, "to": network.head})
    every_turn(links).to_csv(tmp_path / "turns.csv", index=False)
    case = netcap.load_case(path, {"routes.dispersion": 1, "network.turns": tmp_path / "turns.csv"})
    result = netcap.solve(case, solver="sab-evans", recheck=0)
    assert (result.status, result.capacity) == ("converged", pytest.approx(204_639.05, abs=0.01))


@pytest.mark.parametrize("seed", range(12))
def test_turns_at_no_penalty_leave_the_efficient_paths_alone(seed):
    links = tied_network(seed)
    turns = every_turn(links).sample(frac=1 if seed % 2 else 0.1, random_state=seed)
    routes = []
    for case in tied_case(links), tied_case(links, turns):
        roads, _, paths = efficient_paths(case)
        routes.append(sorted(paths.routes(roads)))
    assert routes[0] == routes[1]


@pytest.mark.parametrize("seed", range(12))
def test_efficient_paths_with_turns_hold_the_cheapest_and_stop_at_their_destination(seed):
    links = tied_network(seed)
    random = np.random.default_rng(seed)
    turns = every_turn(links).sample(frac=0.3, random_state=seed)
    turns["penalty"] = random.integers(0, 4, len(turns))
    is_off_the_ring = turns[["from_link", "to_link"]].max(axis=1) > 10
    turns["banned"] = is_off_the_ring & (random.random(len(turns)) < 0.4)
    case = tied_case(links, turns)
    roads, cost, paths = efficient_paths(case)
    by_path = paths.sums(cost)
    assert list(by_path[paths.least(by_path)]) == list(ShortestPaths(roads, cost).cost)
    head = dict(zip(links.id, links.to, strict=True))
    for route in paths.routes(roads):
        assert route.destination not in [head[a] for a in route.links[:-1]]

    # The run's final check finds the set for itself, and raises an error if its flows differ.
    flow = paths.incidence(roads.edges) @ paths.with_shares(np.exp(-0.5 * by_path)).share
    result = netcap.assign(case, solver="sab-evans")
    assert list(result.links.flow) == pytest.approx(list(flow[: len(links)]))


@pytest.mark.parametrize(("side", "destination"), [(7, 49), (20, 2), (20, 400)])
def test_all_paths_of_a_grid_with_turns_are_refused_after_a_sample(side, destination, monkeypatch):
    """A large grid is refused before its model is built."""
    if side == 20:
        monkeypatch.delattr("netcap_pyomo.formulation.lower.LowerModel")
    ends = [(k, k + 1) for k in range(1, side**2) if k % side]
    ends += [(k, k + side) for k in range(1, side**2 - side + 1)]
    links = pd.DataFrame(ends + [(j, i) for i, j in ends], columns=["from", "to"])
    links = links.assign(id=links.index + 1, capacity=100.0, free_flow_time=1.0)
    settings = {"routes": {"dispersion": 1, "set": "all"}}
    turns = every_turn(links).head(5)
    case = netcap.build_case(links, {(1, destination): 10}, turns=turns, settings=settings)

    steps = []
    extensions = all_paths._SearchTree.extensions
    monkeypatch.setattr(
        all_paths._SearchTree, "extensions", lambda *given: steps.append(1) or extensions(*given)
    )
    with pytest.raises(netcap.InputError, match=r'too large to list .* routes\.set = "efficient"'):
        netcap.assign(case)
    assert len(steps) < 50_000
