"""Files as public tools write them. The miniatures are made up."""

import numpy as np
import pandas as pd
import pytest

from netcap_pyomo import solve
from netcap_pyomo.errors import InputError
from netcap_pyomo.io import build_case, case_files, load_case
from netcap_pyomo.io.commented import commented_case

NODES = {"demand.zones": "nodes"}
RIGHT = [
    ("link-totals", {}, 4800, "line 2 has 4,800, and not 14,400"),
    ("link-totals", {"network.capacity_per": "lane"}, 14400, ""),
    ("through-centroid", {}, 1000, "no path may pass through 1 centroid (node 3)"),
    ("through-centroid", {"network.through_zones": True}, 99999, ""),
    ("use-groups", {}, 1000, "closes 2 links"),
    ("wrong-zone-node", {}, 1000, 'set demand.zones = "nodes"'),
    ("wrong-zone-node", NODES, 1000, ""),
    ("zones-are-nodes", NODES, 1000, ""),
    ("zone-of-nodes", {}, 1000, "a centroid is made for 1 zone"),
    ("travel-time-column", {}, 2000, "'travel_time' is not used"),
    ("two-way-columns", {}, 1000, ""),
    ("term-node-demand", {}, 1000, ""),
    ("origin-dest-links", {}, 1000, ""),
    ("vdf-table", {}, 1000, ""),
    ("cut-names", {}, 1000, ""),
]


def links_of(case):
    network = case.network
    return {network.describe(n): network.capacity[n] for n in range(len(network.links))}


def zone_nodes(case):
    return {z: case.network.nodes[n] for z, n in zip(case.zones.ids, case.zones.node, strict=True)}


def barred(case):
    return [case.network.nodes[node] for node in np.flatnonzero(~case.network.through)]


@pytest.mark.parametrize(("name", "overrides", "capacity", "words"), RIGHT)
def test_the_capacity_of_a_miniature(miniature, name, overrides, capacity, words):
    summary = solve(miniature(name).load(overrides)).summary
    assert summary["status"] == "converged"
    assert summary["capacity"] == pytest.approx(capacity, rel=1e-6)
    assert words in "\n".join(summary["notices"])


@pytest.mark.parametrize(("name", "overrides"), [row[:2] for row in RIGHT])
def test_written_keys_and_saved_copies_give_the_same_case(miniature, content, name, overrides):
    folder = miniature(name)
    case = folder.load(overrides)
    written = folder.write("case.toml", commented_case(case.settings, {})).load()
    assert content(written) == content(case)
    for file, text in case_files(case).items():
        folder.write(f"copy/{file}", text)
    copy = load_case(folder.path / "copy")
    assert content(copy) == content(case)
    opened = {"network.through_zones": True}
    assert content(copy.with_overrides(opened)) == content(case.with_overrides(opened))


def test_the_choices_are_among_the_settings_and_each_is_told_once(miniature):
    case = miniature("link-totals").load()
    text = commented_case(case.settings, {})
    for line in ('capacity_per = "link"', "through_zones = true", 'zones = "declared"'):
        assert f"\n{line:<32}  # " in text
    assert ["network.capacity_per" in notice for notice in case.notices] == [True]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("demand.zones", "nodes"),
        ("network.capacity_per", "link"),
        ("network.length_unit", "km"),
        ("network.speed_unit", "mph"),
        ("network.time_column", "minutes"),
    ],
)
def test_a_loaded_case_cannot_be_read_another_way(gmns, key, value):
    with pytest.raises(InputError, match="load_case"):
        gmns.load().with_overrides({key: value})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "XML is not read"),
        ('<net version="1.9">\n<edge id="a" from="1" to="2"/></net>', "XML is not read"),
        ("<graphml>\n<graph/></graphml>", "XML is not read"),
        ("<!DOCTYPE html>\n<html></html>", "web page"),
        ('{"type": "FeatureCollection", "features": []}', "is JSON"),
        (b"SQLite format 3\0", "AequilibraE project"),
        (b"\0\0\x27\x0a\0\0", "shapefile"),
    ],
)
def test_formats_that_are_not_read(miniature, text, words):
    folder = miniature("xml")
    message = (folder.write("network.xml", text) if text else folder).error()
    assert words in message
    assert "TNTP files, GMNS folders" in message


def roads(gmns, columns, *rows):
    lines = [f"n1,n3,1,{row}\n" for row in rows]
    return gmns.write("link.csv", f"from_node_id,to_node_id,vdf_fftt,{columns}\n{''.join(lines)}")


@pytest.mark.parametrize(
    ("columns", "rows", "capacities", "told"),
    [
        ("lanes,capacity", ["3,5400", "1,900"], [5400, 900], True),
        ("lanes,capacity", ["3,2000", "1,700"], [6000, 700], False),
        ("lanes,capacity", ["2,8000", "1,7000"], [16000, 7000], True),
        ("lanes,capacity", ["2,1800", "9,99999", "9,99999"], [3600, 899991, 899991], False),
        ("lanes,capacity,link_type", ["2,3000,a", "1,3000,a"], [6000, 3000], False),
        ("lanes,capacity,link_type", ["2,1200,a", "1,600,a"], [2400, 600], True),
        ("lanes,capacity,link_type", ["2,1200,a", "1,600,a"] * 20, [1200, 600] * 20, True),
        ("lanes,capacity,vdf_cap1", ["2,1200,1200", "2,1000,"], [1200, 1000], True),
        ("lanes,capacity,osm_way_id,facility_type", ["2,2000,7,a", ",800,8,b"], [2000, 800], True),
        ("lanes,capacity,osm_way_id,link_type_name", ["2,1800,7,a"], [3600], False),
        ("lanes,link_capacity", ["2,1000"], [1000], True),
        ("lanes,lane_capacity", ["2,3000"], [6000], False),
    ],
)
def test_capacity_per_lane_or_link_follows_the_evidence(gmns, columns, rows, capacities, told):
    case = roads(gmns, columns, *rows).load()
    assert case.network.capacity.tolist() == capacities
    assert sum("network.capacity_per" in notice for notice in case.notices) == told


def test_link_totals_need_no_lanes(gmns):
    assert 'capacity_per = "link"' in roads(gmns, "lanes,capacity", ",900").error()
    assert gmns.load({"network.capacity_per": "link"}).network.capacity.tolist() == [900]


def test_a_plain_table_per_lane(miniature):
    folder = miniature("vdf-table").edit("link.csv", "1,1000", "3,1000")
    assert 'network.capacity_per = "lane"' in folder.notices()
    assert folder.load({"network.capacity_per": "lane"}).network.capacity.tolist() == [3000]
    links = pd.read_csv(folder.path / "link.csv")
    built = build_case(links, {(1, 2): 1}, settings={"network.capacity_per": "lane"})
    assert built.network.capacity.tolist() == [3000]
    folder.edit("link.csv", "lanes", "width")
    assert "no column 'lanes'" in folder.error({"network.capacity_per": "lane"})


@pytest.mark.parametrize(
    ("nodes", "closed"),
    [
        (
            "node_id,zone_id,node_type\n1,1,centroid\n2,2,centroid\n3,3,centroid\n4,,\n5,,",
            [1, 2, 3],
        ),
        ("node_id,zone_id,node_type\n1,1,\n2,2,\n3,3,centroid\n4,,\n5,,", [3]),
        ("node_id,is_centroid\n1,1\n2,1\n3,1\n4,0\n5,0", [1, 2, 3]),
        ("node_id,zone_id\n1,1\n2,2\n3,3\n4,NaN\n5,NaN", [1, 2, 3]),
        ("node_id,zone_id\n1,1\n2,2\n3,3\n4,0\n5,0", [1, 2, 3]),
        ("node_id,zone_id\n1,1\n2,2\n3,3\n4,4\n5,5", []),
        ("node_id,zone_id\n1,1\n2,2\n3,\n4,4\n5,", []),
        ("node_id,zone_id,through\n1,1,\n2,2,\n3,3,\n4,,\n5,,", []),
    ],
)
def test_which_nodes_are_centroids(miniature, content, nodes, closed):
    folder = miniature("through-centroid").write("node.csv", nodes)
    case = folder.load()
    assert barred(case) == closed
    assert barred(case.with_overrides({"network.through_zones": True})) == []
    written = folder.write("case.toml", commented_case(case.settings, {})).load()
    assert content(written) == content(case)


def test_centroids_stay_open_where_a_pair_needs_them(miniature):
    folder = miniature("through-centroid").edit("link.csv", "2,4,5,1,1000,5\n", "")
    assert barred(folder.load()) == []
    assert "would leave 1 O-D pair with no path" in folder.notices()


def test_connectors_show_a_centroid(miniature):
    folder = miniature("through-centroid").edit("demand.csv", "1,2,", "7,8,")
    folder.write("node.csv", "node_id,zone_id\n1,7\n2,8\n3,9\n4,\n5,\n")
    assert barred(folder.load()) == []
    assert "nothing shows them to be centroids" in folder.notices()
    text = folder.read("link.csv").replace(",0\n", ",0,Centroid Connector\n")
    folder.write("link.csv", text.replace("fftt", "fftt,facility_type").replace(",5\n", ",5,a\n"))
    assert barred(folder.load()) == [1, 2, 3]


def test_zones_on_mapped_roads_are_junctions(miniature):
    folder = miniature("through-centroid")
    text = folder.read("link.csv").replace("\n", ",77\n").replace("77", "osm_way_id", 1)
    assert barred(folder.write("link.csv", text).load()) == []


def test_an_override_ends_the_notice_about_centroids(miniature):
    case = miniature("through-centroid").load().with_overrides({"network.through_zones": True})
    assert "pass through" not in "".join(case.notices)


def test_demand_by_node_beside_other_zones(miniature):
    folder = miniature("wrong-zone-node")
    assert zone_nodes(folder.load()) == {1: 1, 2: 11}
    assert "puts zone 2 at node 11" in folder.notices()
    assert zone_nodes(folder.load(NODES)) == {1: 1, 2: 2}
    folder.edit("demand.csv", "o_zone_id,d_zone_id", "o_node_id,d_node_id")
    assert zone_nodes(folder.load()) == {1: 1, 2: 2}
    assert zone_nodes(folder.load({"demand.zones": "declared"})) == {1: 1, 2: 11}


def test_zones_that_do_not_fit_name_the_key(miniature):
    folder = miniature("zones-are-nodes")
    assert 'demand.zones = "nodes"' in folder.error()
    assert 'demand.zones = "nodes"' in folder.edit("demand.csv", "1,2,", "1,12,").error()


def test_a_made_centroid(miniature):
    case = miniature("zone-of-nodes").load({"network.through_zones": True})
    assert zone_nodes(case) == {1: "zone 1", 2: 13}
    assert barred(case) == ["zone 1"]
    assert case.network.coordinates[-1].tolist() == [0.5, 0]
    assert case.network.links[2:4] == ("zone 1 to 11", "11 to zone 1")
    assert case.network.capacity[2:].tolist() == [np.inf] * 4
    assert case.network.free_flow_time[2:].tolist() == [0] * 4


@pytest.mark.parametrize(
    ("files", "pair", "nodes"),
    [
        ({"node.csv": "node_id,zone_id\n11,0\n12,0\n13,2"}, "0,2", {0: "zone 0", 2: 13}),
        ({"node.csv": "node_id,zone_id\n11,1\n12,\n13,2\n99,2"}, "1,2", {1: 11, 2: 13}),
        ({"node.csv": "node_id,zone_id,_zone_id\n11,1,5\n12,,5\n13,2,5"}, "1,2", {1: 11, 2: 13}),
        (
            {"node.csv": "node_id,zone_id,node_type\n1,1,centroid\n11,1,\n12,1,\n13,2,"},
            "1,2",
            {1: "zone 1", 2: 13},
        ),
        (
            {
                "node.csv": "node_id\n11\n12\n13",
                "zone.csv": "zone_id,activity_nodes\n1,11;12;\n2,13",
            },
            "1,2",
            {1: "zone 1", 2: 13},
        ),
    ],
)
def test_zones_of_grid_tools(miniature, files, pair, nodes):
    folder = miniature("zone-of-nodes").edit("demand.csv", "1,2", pair)
    for name, text in files.items():
        folder.write(name, text)
    assert zone_nodes(folder.load()) == nodes


@pytest.mark.parametrize(
    ("uses", "is_open"),
    [
        *((uses, True) for uses in ("ALL", "motor", "sov;hov3+", "tc", "cMT", "NaN", "walk auto")),
        *((uses, False) for uses in ("slow", "Parking", "wb", "light rail", "ramp_meter", "T")),
    ],
)
def test_uses(gmns, uses, is_open):
    groups = 'use_group,uses\nmotor,"cars, bus"\ncars,"sov, motor"\nslow,"active, bus"\nactive,walk'
    gmns.write("use_group.csv", groups).write("use_definition.csv", "use,pce\nramp_meter,0\n")
    case = roads(gmns, "capacity,allowed_uses", "900,auto", f'900,"{uses}"').load()
    assert len(case.network.links) == 1 + is_open
    assert "not known" not in "".join(case.notices)


def test_a_use_that_is_not_known(gmns):
    notices = roads(gmns, "capacity,allowed_uses", '900,"bike, pedalo"').notices()
    assert "not known: 'pedalo'. It counts as cars, which keeps 1 link open" in notices


def test_nan_is_an_empty_cell(gmns):
    columns = "capacity,lanes,toll,length,directed,vdf_cap1,grade"
    case = roads(gmns, columns, "900,2,NaN,NaN,NaN,NaN,NaN", "NaN,NaN,3,1,1,700,2").load()
    assert (case.network.capacity.tolist(), case.network.toll.tolist()) == ([1800, 700], [0, 3])
    assert case.link_column("grade", None) == {1: None, 2: 2}
    assert "capacity is missing" in roads(gmns, "capacity", "NaN").error()


def test_tolls_of_yes_and_no(gmns):
    case = roads(gmns, "capacity,toll", "900,no", "800,yes", "700,2.5").load()
    assert case.network.toll.tolist() == [0, 0, 2.5]
    assert "toll is 'yes' for 1 link" in "".join(case.notices)


def test_a_column_of_times(miniature):
    folder = miniature("travel-time-column")
    assert folder.load().network.free_flow_time.tolist() == [1]
    assert folder.load({"network.time_column": "travel_time"}).network.free_flow_time[0] == 8
    assert "Did you mean 'travel_time'" in folder.error({"network.time_column": "travel_tme"})
    case = folder.edit("link.csv", ",60,", ",,").load()
    assert case.network.free_flow_time.tolist() == [8]
    assert case.settings["network"]["time_column"] == "travel_time"


@pytest.mark.parametrize(("length", "minutes"), [(1200, 1.2), (4000, 4000 / 5280), (0.75, 0.75)])
def test_coordinates_show_the_unit_of_length(gmns, length, minutes):
    (gmns.path / "config.csv").unlink()
    gmns.write("node.csv", "node_id,zone_id,x_coord,y_coord\n0,10,8,60\n1,20,8.02,60\n")
    gmns.write("link.csv", f"from,to,capacity,length,free_speed\n0,1,900,{length},60\n")
    assert gmns.load().network.free_flow_time == pytest.approx([minutes])
    in_km = gmns.load({"network.length_unit": "km", "network.speed_unit": "km/h"})
    assert in_km.network.free_flow_time == pytest.approx([length])


def test_osm2gmns_writes_metres_and_no_config(miniature):
    folder = miniature("link-totals")
    (folder.path / "config.csv").unlink()
    assert folder.load().network.free_flow_time.tolist() == [0.5, 0.5]
    assert "lengths are read in meter" in folder.notices()


def test_the_keys_of_gmns_need_gmns(six):
    assert "needs a GMNS folder" in six.error({"network.length_unit": "km"})


@pytest.mark.parametrize(
    "header",
    [
        "link_id,a_node,b_node,direction,capacity_ab,capacity_ba,travel_time_ab,travel_time_ba",
        "ID,From ID,To ID,Dir,AB_Capacity,BA_Capacity,AB_FFTT,BA_FFTT",
        "link_id,a_node,b_node,direction,capacity_a,capacity_b,fftt_ab,fftt_ba",
    ],
)
def test_columns_by_direction(miniature, header):
    rows = "1,1,2,0,1000,800,5,6,cb\n2,1,2,-1,,700,,7,c\n3,1,2,1,600,,8,,tc\n4,1,2,0,,,,,wb\n"
    folder = miniature("two-way-columns").write("link.csv", f"{header},modes\n{rows}")
    for case in (folder.load(), build_case(pd.read_csv(folder.path / "link.csv"), {(1, 2): 1})):
        assert links_of(case) == {
            "link 1 (1→2)": 1000,
            "link 1-back (2→1)": 800,
            "link 2 (2→1)": 700,
            "link 3 (1→2)": 600,
        }
        assert case.network.free_flow_time.tolist() == [5, 6, 7, 8]
    assert links_of(folder.edit("link.csv", "-1", "−1").load()) == links_of(case)
    message = folder.edit("link.csv", "−1", "2").error()
    assert message.startswith(f"{folder.path / 'link.csv'}, line 3: direction is '2'")


def test_without_a_direction_a_way_runs_if_it_has_a_capacity(miniature):
    text = "from,to,cap_ab,cap_ba,fftt\n1,2,9,8,1\n1,2,7,,1\n"
    case = miniature("two-way-columns").write("link.csv", text).load()
    assert links_of(case) == {"link 1 (1→2)": 9, "link 2 (2→1)": 8, "link 3 (1→2)": 7}


@pytest.mark.parametrize(("direction", "links"), [("0", 2), ("+0.0", 2), ("NB", 1)])
def test_a_direction_counts_only_as_a_code(miniature, direction, links):
    text = f"a_node,b_node,direction,capacity,fftt\n1,2,{direction},9,1\n"
    assert len(miniature("two-way-columns").write("link.csv", text).load().network.links) == links


def test_a_way_back_under_the_same_id(gmns):
    header = "link_id,from_node_id,to_node_id,directed,vdf_cap,vdf_fftt"
    case = gmns.write("link.csv", f"{header}\n7,n1,n3,0,900,1\n7,n3,n1,1,800,1\n").load()
    assert links_of(case) == {"link 7 (n1→n3)": 900, "link 7-back (n3→n1)": 800}
    assert "duplicate" in gmns.edit("link.csv", "n3,n1", "n1,n3").error()


def test_names_cut_by_a_shapefile(six):
    six.write("parking.csv", "zone,search_tim,max_produc,max_growth\n1,2,30,0.5\n")
    six.edit("demand.csv", "destination", "DESTINATIO")
    zones = six.load().zones
    assert (zones.search_time[0], zones.max_production[0], zones.max_growth[0]) == (2, 30, 0.5)


def test_rarer_names_yield_to_the_customary_ones(six):
    six.write("demand.csv", "o,d,from_node,trips,od_demand\n1,3,5,30,7\n")
    case = six.load({"parking.path": None})
    assert (case.pair_column("trips"), case.pair_column("from_node")) == ({(1, 3): 30}, {(1, 3): 5})


@pytest.mark.parametrize(
    ("member", "crs"),
    [
        ('{"type":"name","properties":{"name":"urn:ogc:def:crs:EPSG::3435"}}', None),
        ('{"type":"EPSG","properties":{"code":3435}}', "EPSG:3435"),
    ],
)
def test_the_crs_of_geojson(six, member, crs):
    point = '{"id":1,"geometry":{"type":"Point","coordinates":[5,6]}}'
    six.write("n.geojson", f'{{"crs":{member},"features":[{point}]}}')
    found = six.load({"network.nodes": "n.geojson"}).network.crs
    assert found == (crs or "urn:ogc:def:crs:EPSG::3435")


def test_the_crs_of_gmns_is_kept_and_goes_with_its_coordinates(gmns):
    case = gmns.write("config.csv", "long_length,speed,crs\nmeter,kph,32619\n").load()
    for name, text in case_files(case).items():
        gmns.write(f"copy/{name}", text)
    assert case.network.crs == load_case(gmns.path / "copy").network.crs == "EPSG:32619"
    assert case.with_overrides({"network.crs": 4326}).network.crs == "EPSG:4326"
    assert (
        gmns.write("xy.csv", "node,x,y\nn1,0,0").load({"network.nodes": "xy.csv"}).network.crs
        is None
    )
