import json
from dataclasses import replace

import pytest

from netcap_pyomo import InputError, links_geojson, load_result, save_result


def test_links_are_strict_json_lines_with_their_values(results, folders, hostile_names):
    result = results["hostile"]
    collection = links_geojson(result)
    assert json.loads(json.dumps(collection, allow_nan=False)) == collection
    assert json.loads((folders["hostile"] / "links.geojson").read_text()) == collection
    assert links_geojson(load_result(folders["hostile"])) == collection
    first, unlimited, *_, closed = collection["features"]
    assert first["geometry"] == {"type": "LineString", "coordinates": [[10, 60], [10.2, 60]]}
    assert first["properties"]["link"] == hostile_names[0]
    assert first["properties"]["flow"] == result.links.flow[0]
    assert unlimited["properties"]["capacity"] is None
    assert closed["properties"]["time"] is None
    assert "note" not in collection


def test_planar_coordinates_are_pointed_out(results, caplog):
    assert "longitude and latitude" in links_geojson(results["assign"])["note"]
    assert "longitude and latitude" in caplog.text


@pytest.mark.parametrize(
    ("crs", "name"),
    [(None, None), ("urn:ogc:def:crs:EPSG::2263",) * 2, ("32632", "EPSG:32632")],
)
def test_saving_projected_coordinates_gives_a_notice_and_keeps_the_crs(
    results, tmp_path, caplog, crs, name
):
    save_result(
        replace(results["assign"], record={**results["assign"].record, "crs": crs}), tmp_path
    )
    saved = json.loads((tmp_path / "links.geojson").read_text())
    assert saved.get("crs") == (name and {"type": "name", "properties": {"name": name}})
    assert caplog.messages == [saved["note"]]
    assert (name or "set the layer's") in saved["note"]
    assert links_geojson(load_result(tmp_path)) == saved


@pytest.mark.parametrize("crs", ["EPSG:4326", "4326", "urn:ogc:def:crs:OGC:1.3:CRS84"])
def test_degrees_that_the_input_declares_need_no_notice(results, edited, crs):
    """Near (0, 0) degrees look planar."""
    equator = edited(results["hostile"], "nodes", x=[0, 1, 0, 1], y=[0, 0, 1, 1])
    assert "note" in links_geojson(equator)
    assert "note" not in links_geojson(replace(equator, record={"crs": crs}))
    metres = edited(equator, "nodes", x=[0, 5e5, 0, 5e5])
    assert "note" in links_geojson(replace(metres, record={"crs": crs}))


def test_a_link_to_a_node_without_coordinates_has_no_geometry(results, edited):
    town = results["assign"]
    features = links_geojson(edited(town, "nodes", x=[None, *town.nodes.x[1:]]))["features"]
    touches = (town.links[["from", "to"]] == town.nodes.node[0]).any(axis=1)
    assert [feature["geometry"] is None for feature in features] == touches.tolist()


@pytest.mark.parametrize(("name", "remedy"), [("solve", "network.nodes"), ("scenarios", "runs")])
def test_no_coordinates_is_an_error_with_a_remedy(results, name, remedy):
    with pytest.raises(InputError, match=remedy):
        links_geojson(results[name])
