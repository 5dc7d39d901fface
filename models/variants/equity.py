"""Each origin gets at least a minimum share of the variable trips.

The share is `model.parameters.min_share` (default half of an equal share), or by zone a column
`min_share` of the parking table.
"""

from typing import Any

import pyomo.environ as pyo

from netcap_pyomo import Case, InputError


def amend_upper(m: Any, case: Case) -> None:
    """Add the constraints o_i ≥ min_share_i · Σ o to the upper level."""
    usual = case.parameter("min_share", 0.5 / len(m.origins), least=0, most=1)
    share = case.zone_column("min_share", usual, least=0, most=1)
    if sum(share[i] for i in m.origins) > 1 + 1e-9:
        raise InputError("the origins' values of min_share add up to more than 1. Lower them.")
    total = sum(m.production[i] for i in m.origins)
    m.equity = pyo.Constraint(m.origins, rule=lambda m, i: m.production[i] >= share[i] * total)
