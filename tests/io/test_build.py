import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netcap_pyomo.errors import InputError
from netcap_pyomo.io import build_case, case_from_graph

LINKS = pd.DataFrame(
    {"from": [1, 2, 2], "to": [2, 3, 1], "capacity": [9.5, 8, 7], "free_flow_time": [1, 2, 3]}
)
PAIRS = pd.DataFrame({"origin": [2, 1], "destination": [1, 3], "trips": [5, 4.5]})
ROAD = {"capacity": 9, "free_flow_time": 1}


def trips_of(case):
    ids, demand = case.zones.ids, case.demand
    pairs = zip(demand.origin, demand.destination, demand.trips, strict=True)
    return {(ids[i], ids[j]): trips for i, j, trips in pairs}


@pytest.mark.parametrize(
    "demand",
    [
        PAIRS,
        PAIRS.astype(str),
        PAIRS.convert_dtypes(),
        PAIRS.to_dict("list"),
        PAIRS.set_index(["origin", "destination"]),
        PAIRS.set_index(["origin", "destination"])["trips"],
        PAIRS.pivot(index="origin", columns="destination", values="trips"),
        PAIRS.pivot(index="origin", columns="destination", values="trips").reset_index(),
        pd.DataFrame([[0, 0, 4.5], [5, 0, 0], [0, 0, 0]], index=[1, 2, 3], columns=[1, 2, 3]),
        {(1, 3): 4.5, (np.int64(2), 1.0): 5},
    ],
)
def test_every_form_of_demand(demand):
    assert trips_of(build_case(LINKS, demand)) == {(1, 3): 4.5, (2, 1): 5}


def test_a_matrix_of_zones_numbered_from_zero():
    links = pd.DataFrame([{"from": 0, "to": 1, **ROAD}])
    assert trips_of(build_case(links, pd.DataFrame([[0, 6], [0, 0]]))) == {(0, 1): 6}


def test_parking_nodes_and_settings():
    case = build_case(
        LINKS,
        PAIRS,
        parking=pd.DataFrame({"spaces": [40, np.nan], "price": [1, 2]}, index=[3, 1]),
        nodes=pd.DataFrame({"node": [3, 2, 1], "x": [2, 1, 0], "y": 0}),
        name="Line",
        settings={"parking.spaces": 99, "parking.zones.3.price": 7, "demand": {"scale": 2}},
    )
    assert case.name == "Line"
    assert (case.zones.spaces.tolist(), case.zones.price.tolist()) == ([99, 99, 40], [2, 0, 7])
    assert case.network.coordinates[:, 0].tolist() == [0, 1, 2]
    assert case.demand.fixed_trips.tolist() == [9, 10]
    assert case.network.tail.dtype == case.zones.node.dtype == case.demand.origin.dtype == np.int32
    assert not case.network.capacity.flags.writeable


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"links": LINKS.assign(capacity=[1, -2, 3])}, "link table, row 1: capacity is -2"),
        ({"links": LINKS.assign(capacity=[1, None, 3])}, "row 1: capacity is missing"),
        ({"links": LINKS.assign(capacity=True)}, "not a number"),
        ({"links": LINKS.drop(columns="to")}, "no column 'to'"),
        ({"links": "links.csv"}, "load_case"),
        ({"demand": {(1, 9): 1}}, "'9' is an unknown zone"),
        ({"demand": {1: 1}}, r"not \(origin, destination\)"),
        ({"demand": {(1, 1): 1}}, "no trips between different zones"),
        ({"demand": {}}, "no trips between different zones"),
        ({"demand": PAIRS.pivot(index="destination", columns="origin", values="trips")}, "rows"),
        ({"parking": pd.DataFrame({"place": [3], "price": [1]}, index=[1])}, "no column 'zone'"),
        ({"settings": {"demand.path": "d.csv"}}, "input file"),
        ({"settings": {"demand.scal": 1}}, "Did you mean 'scale'"),
    ],
)
def test_python_input_is_checked_like_files(arguments, words):
    with pytest.raises(InputError, match=words):
        build_case(**{"links": LINKS, "demand": PAIRS} | arguments)


def test_an_undirected_edge_runs_both_ways():
    graph = nx.Graph([("a", "b", ROAD | {"id": "x", "kind": "lane"})])
    nx.set_node_attributes(graph, {"a": (0, 1), "b": (2, 3)}, "pos")
    case = case_from_graph(graph, {("b", "a"): 1})
    assert case.network.describe(1) == "link x-back (b→a)"
    assert case.link_column("kind") == {"x": "lane", "x-back": "lane"}
    assert case.network.coordinates.tolist() == [[0, 1], [2, 3]]


def test_parallel_edges_stay_apart():
    graph = nx.MultiDiGraph([(1, 2, ROAD), (1, 2, ROAD | {"capacity": 4, "b": 1})])
    network = case_from_graph(graph, {(1, 2): 1}).network
    assert (network.links, network.b.tolist()) == ((1, 2), [0.15, 1])


def test_nodes_of_any_type_become_text():
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, dict.fromkeys(graph.edges, ROAD))
    assert case_from_graph(graph, {((0, 0), (1, 1)): 1}).zones.ids == ("(0, 0)", "(1, 1)")


def test_a_wrong_edge_is_named():
    graph = nx.DiGraph([(1, 2, ROAD), (2, 3, {"capacity": 1})])
    with pytest.raises(InputError, match="edge 2→3: free_flow_time is missing"):
        case_from_graph(graph, {(1, 3): 1})
