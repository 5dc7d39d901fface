"""Park-and-ride joins the logit: drive to another zone's car park, and ride on at a constant cost.

The parking table gives a destination's car park as `ride_from`, and the ride's cost as `ride_time`;
a column `ride_time` of the demand table outranks that. A trip has this choice if its origin also
has the car park as a destination.
"""

from math import inf
from typing import Any

import pyomo.environ as pyo

from netcap_pyomo import Case, InputError, add_beside


def amend_lower(m: Any, case: Case) -> None:
    """Add the choice `ride[pair]`, which loads the roads and spaces of the trip to its car park."""
    lot = case.zone_column("ride_from", None)
    usual = case.zone_column("ride_time", inf, least=0)
    given = case.pair_column("ride_time", None, least=0, most=inf)
    time = {(i, j): usual[j] if t is None else t for (i, j), t in given.items()}
    drive = {w: (w[0], lot[w[1]], *w[2:]) for w in m.pairs if time[w[:2]] < inf}
    drive = {w: leg for w, leg in drive.items() if leg in m.pairs and not m.trips[w].fixed}
    if not drive or {*lot.values()} - {None, *m.zones}:
        raise InputError("park_and_ride needs the columns ride_from (a zone's id) and ride_time")
    m.ride = s = pyo.Var(list(drive), within=pyo.NonNegativeReals)
    for w, leg in drive.items():
        k = m.class_of[w]
        m.objective.expr += (
            m.pce_of[k] * s[w] * ((pyo.log(s[w]) - 1) / m.dispersion[k] + time[w[:2]])
        )
        arrivals = m.arrival_balance[leg[1]] if k is None else m.class_arrival_balance[leg[1:]]
        for balance in (m.production_balance[w[:1] + w[2:]], m.pair_balance[leg], arrivals):
            add_beside(balance, [(m.trips[leg], s[w])])
