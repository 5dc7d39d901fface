import json

import pytest

from netcap_pyomo.errors import InputError
from netcap_pyomo.io import load_case


def test_every_column_and_the_metadata_are_read(tntp):
    case = tntp.load({"network.toll_weight": 0.1, "network.distance_weight": 2})
    network = case.network
    assert network.links == (1, 2, 3, 4, 5, 6, 7)
    assert network.through.tolist() == [False, False, False, True]
    assert network.capacity.tolist() == [100, 100, 200, 200, 150, 300, 300]
    assert network.free_flow_time[:3].tolist() == [0, 1.5, 2.5]
    assert network.power[:3].tolist() == [0, 4, 1.5]
    assert network.flat_cost[:3].tolist() == [4, 4, 8.5]
    assert (case.link_column("speed")[5], case.link_column("link_type")[5]) == (30, 2)
    assert case.demand.trips.tolist() == [10.5, 20, 5, 25]
    assert case.demand.intrazonal_trips == 7


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\t", "  ").lower(),
        lambda text: text.replace(".", ","),
        lambda text: ("~ Сеть\n" + text).encode("cp1251"),
        lambda text: "My network\n" + text.replace(";\n", "\n"),
        lambda text: text.replace("init_node\tterm_node", "see the manual"),
    ],
)
def test_files_as_people_save_them(tntp, content, save):
    clean = content(tntp.load())
    for name in ("net", "trips"):
        tntp.write(f"{name}.txt", save(tntp.read(f"{name}.tntp")))
    assert content(tntp.load({"network.path": "net.txt", "demand.path": "trips.txt"})) == clean


def test_the_heading_says_what_a_column_is(tntp):
    case = tntp.edit("net.tntp", "toll", "critical_speed").load()
    assert not case.network.toll.any()
    assert case.link_column("critical speed")[3] == 25


@pytest.mark.parametrize(
    ("name", "end"),
    [
        ("net.tntp", "\t4\t3\t300"),
        ("net.tntp", "\t1\t1\t0.15\t4\t50\t0\t1\t;\n"),
        ("net.tntp", "~"),
        ("trips.tntp", "Origin 3"),
        ("trips.tntp", "5.0;\n"),
        ("trips.tntp", " 25.0"),
    ],
)
def test_a_truncated_file(tntp, name, end):
    text = tntp.read(name)
    message = tntp.write(name, text[: text.rindex(end)]).error()
    assert "truncated" in message
    assert name in message


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("trips.tntp", "67.5", "90", "total 67.5, but <TOTAL OD FLOW> in the header is 90"),
        ("trips.tntp", "ZONES> 3", "ZONES> 2", "belong together"),
        ("net.tntp", "LINKS> 7", "LINKS> 6", "has 7 links"),
        ("net.tntp", "<FIRST THRU NODE> 4", "", "may pass through zones"),
    ],
)
def test_a_header_that_disagrees_is_a_notice(tntp, name, old, new, words):
    assert words in tntp.edit(name, old, new).notices()


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("net.tntp", "ZONES> 3", "ZONES> 1000000000", "line 1: 1,000,000,000 zones is over"),
        ("trips.tntp", "ZONES> 3", "ZONES> 1000000000", "over the limit of 20,000"),
        ("net.tntp", "NODES> 4", "NODES> many", "whole number"),
        ("net.tntp", "\t150\t4", "\t150", "line 12"),
        ("net.tntp", "\t3.5\t", "\t\t", "line 12: free_flow_time is missing"),
        ("trips.tntp", "10.5", "-10.5", "line 6: trips is -10.5"),
        ("trips.tntp", "2 : 25", "4 : 25", "line 10: destination '4' is an unknown zone"),
        ("trips.tntp", "2 : 10.5", "2 10.5", "line 6"),
        ("trips.tntp", "2 : 10.5", "2 : 1 0.5", "line 6"),
        ("trips.tntp", "2 : 10.5", "02 : 10.5", "line 6: destination '02'"),
        ("trips.tntp", "2 : 10.5", "2.5 : 10.5", "line 6: destination '2.5'"),
        ("trips.tntp", "Origin 2", "Origin 1", "duplicate of line 6"),
    ],
)
def test_a_fault_is_named_with_its_line(tntp, name, old, new, words):
    assert words in tntp.edit(name, old, new).error()


def cut_trips(shared, tmp_path, folder, entries, total=True):
    """A public case whose trip file has lost its last few entries."""
    net, trips = (
        next((shared / "networks" / folder).glob(f"*_{n}.tntp")) for n in ("net", "trips")
    )
    text = trips.read_text().rsplit(";", entries + 1)[0] + ";\n"
    (tmp_path / "cut.tntp").write_text(text if total else text.replace("<TOTAL", "~"))
    paths = {"network.path": net, "demand.path": tmp_path / "cut.tntp", "parking.path": None}
    return load_case("six-node", paths)


@pytest.mark.parametrize(("folder", "entries"), [("SiouxFalls", 2), ("Anaheim", 1)])
def test_a_full_matrix_cut_inside_its_last_origin(shared, tmp_path, folder, entries):
    with pytest.raises(InputError, match="looks truncated"):
        cut_trips(shared, tmp_path, folder, entries)
    assert "may be truncated" in "".join(
        cut_trips(shared, tmp_path, folder, entries, False).notices
    )


def test_a_sparse_matrix_that_lacks_a_millionth_of_its_trips(tntp):
    tntp.edit("trips.tntp", "10.5", "9000010.5").edit("trips.tntp", "67.5", "9000069.5")
    assert "truncated inside its last origin, 3" in tntp.notices()
    assert "TOTAL" not in tntp.edit("trips.tntp", "9000069.5", "9.00007e6").notices()


def test_plain_entries_are_read_as_any_others(tntp, content):
    plain = content(tntp.load())
    assert content(tntp.edit("trips.tntp", "25.0;", "25.0; ~ checked").load()) == plain


def test_swapped_files(tntp):
    message = tntp.error({"network.path": "trips.tntp", "demand.path": "net.tntp"})
    assert message.count("demand.path swapped") == 2


POINTS = [
    {"properties": {"id": n}, "geometry": {"type": "Point", "coordinates": [n, -n]}} for n in (2, 1)
]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.tntp", "Node\tX\tY\t;\n2\t2\t-2\t;\n1\t1\t-1\t;\n"),
        ("n.tntp", "2 2 -2\n1 1 -1\n"),
        ("n.csv", "node_id,lat,lon\n2,-2,2\n1,-1,1\n"),
        ("n.geojson", json.dumps({"features": POINTS})),
    ],
)
def test_coordinates(tntp, name, text):
    case = tntp.write(name, text).load({"network.nodes": name})
    assert case.network.coordinates[:2].tolist() == [[1, -1], [2, -2]]
    assert "No coordinates for 2 nodes: 3, 4." in case.notices


def public(shared, folder):
    net, trips = (
        next((shared / "networks" / folder).glob(f"*_{n}.tntp")) for n in ("net", "trips")
    )
    return load_case("six-node", {"network.path": net, "demand.path": trips, "parking.path": None})


@pytest.mark.parametrize(
    ("folder", "links", "zones", "total"),
    [
        ("SiouxFalls", 76, 24, 360600),
        ("Anaheim", 914, 38, 104694.4),
        ("Berlin-Center", 28376, 865, 168222.302),
        ("Berlin-Friedrichshain", 523, 23, 11205.1),
        ("Braess-Example", 5, 2, 6),
        ("Chicago-Sketch", 2950, 387, 1260907.44),
        ("Terrassa-Asymmetric", 3264, 55, 2.52257e7),
        ("Winnipeg", 2836, 147, 64784),
    ],
)
def test_public_networks_match_their_headers(shared, folder, links, zones, total):
    case = public(shared, folder)
    assert (len(case.network.links), len(case.zones.ids)) == (links, zones)
    assert case.demand.trips.sum() + case.demand.intrazonal_trips == pytest.approx(total, rel=1e-5)
    assert ("placeholder" in " ".join(case.notices)) == (folder in ("Winnipeg", "Braess-Example"))


def test_munich_is_refused_for_its_closed_connectors(shared):
    with pytest.raises(InputError, match=r"73510→1000000.*closed connectors.*75674→1000000"):
        public(shared, "Munich")
