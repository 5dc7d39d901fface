import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netcap_pyomo.errors import InputError
from netcap_pyomo.io import build_case


def links(*ends, capacity=10):
    return [{"from": i, "to": j, "capacity": capacity, "free_flow_time": 2} for i, j in ends]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (links((1, 2), (3, 2)), "no link enters zone 3"),
        (links((1, 2)) + links((2, 3), capacity=0), r"closed connectors .* link 2 \(2→3\)"),
        (links((1, 2), (2, 3)), "network.through_zones = true"),
    ],
)
def test_an_unreachable_pair_is_named_with_its_cause(rows, words):
    with pytest.raises(InputError, match=f"1 O-D pair with 7 trips.*\n- 1→3: .*{words}"):
        build_case(rows, {(1, 2): 1, (1, 3): 7}, settings={"network.through_zones": False})


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=20), st.booleans())
def test_all_destinations_are_those_that_networkx_reaches(ends, through_zones):
    graph = nx.DiGraph([(0, 1), *ends])
    zones = [node for node in sorted(graph) if node < 4]
    others = [node for node in graph if through_zones or node not in zones]
    case = build_case(
        links((0, 1), *ends),
        {(zone, zone): 0 for zone in zones},
        settings={"demand.destinations": "all", "network.through_zones": through_zones},
    )
    pairs = zip(case.demand.origin, case.demand.destination, strict=True)
    assert [(zones[i], zones[j]) for i, j in pairs] == [
        (i, j)
        for i in zones
        for j in zones
        if i != j and nx.has_path(graph.subgraph([i, j, *others]), i, j)
    ]
