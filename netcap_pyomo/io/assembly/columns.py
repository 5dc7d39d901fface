"""The columns of each kind of table, and the names that they customarily go by."""

from netcap_pyomo.tables.schema import Schema

_FROM = "from_node from_node_id from_id from_node_no init_node tail tail_node a a_node source u"
_TO = "to_node to_node_id to_id to_node_no term_node head head_node b_node target v"
_TIME = "fft fftt ff_time ftime t0 free_flow_travel_time free_time"
_ZONE = "zone_id zone_no taz taz_id"


def _from_a_to_b(keys: list[str]) -> list[str]:
    """Beside a column A, a column B is the link's end, and not the b of its cost."""
    if "a" in keys and "b" in keys and "to" not in keys:
        keys[keys.index("b")] = "bnode"
    return keys


LINKS = Schema(
    "link",
    {
        "id": "link link_id link_no edge_id",
        "from": f"{_FROM} start start_node i i_node origin",
        "to": f"{_TO} end end_node j j_node destination",
        "capacity": "cap link_capacity total_capacity vdf_cap1",
        "free_flow_time": f"{_TIME} vdf_fftt1 free_flow",
        "b": "alpha bpr_alpha bpr_b vdf_alpha vdf_alpha1",
        "power": "beta bpr_beta bpr_power vdf_beta vdf_beta1",
        "length": "distance dist len link_length",
        "toll": "tolls",
    },
    required=("from", "to", "capacity", "free_flow_time"),
    ids=("id", "from", "to"),
    read_as=_from_a_to_b,
)

GMNS_LINKS = Schema(
    "GMNS link",
    {
        "link_id": "id",
        "from_node_id": "from from_node",
        "to_node_id": "to to_node",
        "directed": "",
        "allowed_uses": "allowed_use",
        "capacity": "lane_capacity",
        "lanes": "number_of_lanes",
        "length": "",
        "free_speed": "",
        "toll": "vdf_toll vdf_toll1",
        "VDF_cap1": "vdf_cap",
        "VDF_fftt1": f"vdf_fftt free_flow_time {_TIME}",
        "VDF_alpha1": "vdf_alpha alpha b",
        "VDF_beta1": "vdf_beta beta power",
    },
    required=("from_node_id", "to_node_id"),
    ids=("link_id", "from_node_id", "to_node_id", "directed", "allowed_uses"),
)

NODES = Schema(
    "node",
    {
        "node": "node_id node_no id n",
        "x": "x_coord lon lng long longitude easting",
        "y": "y_coord lat latitude northing",
        "zone": _ZONE,
        "through": "",
    },
    required=("node",),
    ids=("node", "zone", "through"),
)

DEMAND = Schema(
    "demand",
    {
        "origin": "o orig from from_zone from_taz o_zone o_zone_id o_taz origin_zone origin_id "
        "orig_taz origin_taz source",
        "destination": "d dest to to_zone to_taz d_zone d_zone_id d_taz destination_zone "
        "dest_zone dest_taz destination_taz destination_id target",
        "trips": "volume demand flow trip od_flow vehicles count value total",
    },
    required=("origin", "destination", "trips"),
    ids=("origin", "destination"),
)

PARKING = Schema(
    "parking",
    {
        "zone": f"{_ZONE} id destination",
        "spaces": "parking_spaces capacity parking_capacity stalls supply",
        "price": "parking_price fee parking_fee",
        "search_time": "parking_search_time",
        "alpha": "",
        "beta": "",
        "rate": "parking_rate",
        "duration": "parking_duration",
        "max_production": "maximum_production max_productions",
        "max_growth": "maximum_growth",
    },
    required=("zone",),
    ids=("zone",),
)

PRODUCTIONS = Schema(
    "productions",
    {"zone": f"{_ZONE} origin id", "production": "productions trips"},
    required=("zone", "production"),
    ids=("zone",),
)
