"""No pair's least cost may exceed a multiple of its cost at free flow, or today.

The multiple is `model.parameters.time_ratio` (default 1.5), or by pair a column of that name.
`model.parameters.time_reference` is "free_flow" (default) or "today".
"""

from math import inf
from typing import Any

import pyomo.environ as pyo

from netcap_pyomo import Case, InputError


def amend_upper(m: Any, case: Case) -> None:
    """Add a limit on the least travel cost of every pair to the upper level."""
    multiple = case.parameter("time_ratio", 1.5, above=0, most=inf)
    ratio = case.pair_column("time_ratio", multiple, above=0, most=inf)
    reference = case.parameter("time_reference", "free_flow")
    if reference not in ("free_flow", "today"):
        raise InputError(
            f'model.parameters.time_reference is {reference!r}. Set it to "free_flow" or "today".'
        )
    usual = (m.today if reference == "today" else m.free_flow).pair_cost
    cost = m.response.pair_cost
    m.trip_time_limit = pyo.Constraint(
        m.pairs, rule=lambda _, *w: cost[w] <= ratio[w[:2]] * usual[w]
    )
