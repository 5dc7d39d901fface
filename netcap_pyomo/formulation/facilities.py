"""Lists the kinds of facility that traffic can fill: links, car parks and turns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from netcap_pyomo.case import Case


class Facility(NamedTuple):
    """A kind of facility, such as a link, with the names of its components in the Pyomo models.

    The lower level has the variable `load`, the constraint `balance` that defines the load, and the
    fixed variable `size`. The upper level has the constraint `limit`.
    """

    kind: str
    load: str
    balance: str
    size: str
    limit: str

    def ids(self, case: Case) -> Sequence[Any]:
        """Return the ids of the case's facilities of this kind, which index their components."""
        network = case.network
        ids = {"link": network.links, "parking": case.zones.ids, "turn": list(network.open_turns)}
        return ids[self.kind]


FACILITIES = (
    Facility("link", "flow", "link_balance", "capacity", "link_limit"),
    Facility("parking", "arrivals", "arrival_balance", "spaces", "parking_limit"),
    Facility("turn", "turn_flow", "turn_balance", "turn_capacity", "turn_limit"),
)
"""The loads of a flow system start with these, in this order."""
