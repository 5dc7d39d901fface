"""Drivers who look for a space pass some links again: v_a = Σ_{r ∋ a} f_r + share_a · D_j.

The share is a column `cruising` of the link table, or `model.parameters.cruising` on every link
into a zone. The zone j is a column `cruising_zone`, or else the one that the link leads to.
"""

from typing import Any

from netcap_pyomo import Case, InputError, Label, add_beside


def amend_lower(m: Any, case: Case) -> None:
    """Add the cars that cruise for parking to the flow balances of the links that they pass."""
    zone_at = dict(zip(case.zones.node, case.zones.ids, strict=True))
    usual = case.parameter("cruising", 0, least=0)
    named = case.link_column("cruising_zone", None)
    shares = case.link_column("cruising", None, least=0)
    if not usual and not any(shares.values()):
        raise InputError("cruising needs model.parameters.cruising, or a column of that name")
    for (a, given), head in zip(shares.items(), case.network.head, strict=True):
        j = zone_at.get(head) if named[a] is None else named[a]
        share = usual if given is None else given
        if j in m.zones and share:
            add_cruising(m, case, a, j, share)
        elif j not in m.zones and (given or j is not None):
            raise InputError(f"link {a} needs the id of a zone as its cruising_zone, and has {j}")


def add_cruising(m: Any, case: Case, a: Label, j: Any, share: float) -> None:
    """Add a share of zone j's arrivals to the flow of link a.

    With classes they join their class's flow, so that they pay its tolls and distance costs too.
    """
    if not case.classes:
        add_beside(m.link_balance[a], [(m.flow[a], -share * m.arrivals[j])])
        return
    for k in m.parking_classes:
        cruisers = share * m.class_arrivals[j, k]
        add_beside(m.class_link_balance[a, k], [(m.class_flow[a, k], -cruisers)])
