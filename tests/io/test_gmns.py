import pytest

from netcap_pyomo.io import load_case


def test_the_specification_is_followed(gmns):
    case = gmns.load()
    network = case.network
    assert [network.describe(link) for link in range(3)] == [
        "link a (n1→n2)",
        "link b (n2→n3)",
        "link b-back (n3→n2)",
    ]
    assert network.capacity.tolist() == [1800, 1000, 1000]
    assert network.free_flow_time == pytest.approx([2, 0.5, 0.5])
    assert case.zones.ids == (10, 20)
    assert network.coordinates[case.zones.node].tolist() == [[0, 0], [2, 1]]
    assert case.link_column("lanes")["a"] == 2
    assert case.notices == ()


def test_the_link_file_stands_for_its_folder(gmns, content):
    assert content(gmns.load({"network.path": "link.csv"})) == content(gmns.load())


def test_a_plain_table_named_link_csv_is_not_gmns(gmns):
    gmns.write("link.csv", "from,to,capacity,lanes,free_flow_time\n10,20,900,2,1\n")
    assert gmns.load({"network.path": "link.csv"}).network.capacity.tolist() == [900]


@pytest.mark.parametrize(
    ("units", "minutes"),
    [("foot,mph", 1500 / 5280 / 45 * 60), ("Meters,m/s", 1500 / 45 / 60), ("mile,", 2000)],
)
def test_units_come_from_the_config(gmns, units, minutes):
    network = gmns.edit("config.csv", "meter,km/h", units).load().network
    assert network.free_flow_time[0] == pytest.approx(minutes)


def test_assumed_units_are_stated_and_doubted(gmns):
    (gmns.path / "config.csv").unlink()
    assert "assumed to be miles and mph" in gmns.notices()
    assert "a typical link takes" in gmns.notices()


def test_the_dialect_of_path4gmns(gmns):
    gmns.write(
        "link.csv",
        "from_node_id,to_node_id,lanes,capacity,length,free_speed,VDF_fftt1,VDF_cap1,VDF_alpha1,"
        "VDF_beta1\nn1,n2,3,900,1500,45,7,2500,0.5,2\nn2,n3,3,900,1500,45,,,,\n",
    )
    network = gmns.load().network
    assert network.capacity.tolist() == [2500, 2700]
    assert network.free_flow_time == pytest.approx([7, 2])
    assert (network.b.tolist(), network.power.tolist()) == ([0.5, 0.15], [2, 4])


def test_a_footpath_is_closed_and_needs_no_capacity(gmns):
    gmns.write(
        "link.csv",
        "from_node_id,to_node_id,allowed_uses,VDF_cap1,VDF_fftt1\n"
        'n1,n3,"walk, bike",,\nn1,n3,auto;bike,900,2\n',
    )
    network = gmns.load().network
    assert (network.links, [link.id for link in network.closed]) == ((2,), [1])


@pytest.mark.parametrize(
    ("nodes", "zone"),
    [
        ("node_id,zone_id,node_type\nn1,10,centroid\nn2,10,\nn3,20,\n", 10),
        ("node_id,zone_id\nn2,n1\nn1,n1\nn3,20\n", "n1"),
        ("node_id,zone_id\nn1,10\nn2,0\nn4,0\nn3,20\n", 10),
    ],
)
def test_the_node_of_a_zone(gmns, nodes, zone):
    case = gmns.write("node.csv", nodes).edit("demand.csv", "10,", f"{zone},").load()
    zone_nodes = [case.network.nodes[node] for node in case.zones.node]
    assert dict(zip(case.zones.ids, zone_nodes, strict=True)) == {zone: "n1", 20: "n3"}


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("link.csv", "900,2", ",2", "line 2: capacity is missing"),
        ("link.csv", "900,2", "900,", "line 2: lanes is missing"),
        ("link.csv", "capacity", "width", "never assumed"),
        ("link.csv", "2,45", "2,0", "free_speed above 0"),
        ("link.csv", "FALSE", "both", "line 3: directed is 'both'"),
        ("link.csv", "a,n1,n2", "a,n1,n9", "'n9' is not in node.csv"),
        ("config.csv", "meter", "furlong", "not a known unit"),
    ],
)
def test_faults(gmns, name, old, new, words):
    assert words in gmns.edit(name, old, new).error()


def test_sioux_falls_is_the_same_as_in_tntp(shared, content):
    folder = shared / "gmns" / "Sioux_Falls"
    paths = {"network.path": folder, "network.nodes": None, "demand.path": folder / "demand.csv"}
    ours, theirs = content(load_case("sioux-falls", paths)), content(load_case("sioux-falls"))
    assert {name for name in ours if ours[name] != theirs[name]} <= {"Network.columns"}
