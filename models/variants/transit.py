"""Transit joins the logit: at a constant cost for each pair, it takes no road and no parking.

Its cost is `model.parameters.transit_time`, or by pair a column `transit_time` of the demand table.
A pair that has neither has no transit. Every class that grows may take it.
"""

from math import inf
from typing import Any

import pyomo.environ as pyo

from netcap_pyomo import Case, InputError, add_beside


def amend_lower(m: Any, case: Case) -> None:
    """Add the choice `transit[pair]`, which takes a logit share of its origin's production."""
    usual = case.parameter("transit_time", inf, least=0, most=inf)
    time = case.pair_column("transit_time", usual, least=0, most=inf)
    served = [pair for pair in m.pairs if time[pair[:2]] < inf and not m.trips[pair].fixed]
    if not served:
        raise InputError("transit needs model.parameters.transit_time, or a column of that name")
    m.transit = s = pyo.Var(served, within=pyo.NonNegativeReals)
    m.objective.expr += sum(
        m.pce_of[k] * s[w] * ((pyo.log(s[w]) - 1) / m.dispersion[k] + time[w[:2]])
        for w, k in m.class_of.items()
        if w in s
    )
    for origin, pairs in m.pairs_from.items():
        add_beside(m.production_balance[origin], [(m.trips[w], s[w]) for w in pairs if w in s])
