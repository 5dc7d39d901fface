"""A toll on each link is a decision, from 0 to its most. It costs toll / value of time, by class.

The most is `model.parameters.max_toll`, or by link a column `max_toll`. Without either, it is the
value of time over the dispersion.
"""

from math import inf
from typing import Any

import pyomo.environ as pyo

from netcap_pyomo import Case, Label, fixed_variable


def most_tolls(case: Case) -> dict[Label, float]:
    """Return the largest toll allowed on each link, for the links that may be tolled."""
    has_column = any(most is not None for most in case.link_column("max_toll", None).values())
    usual = 0.0 if has_column else case.demand.value_of_time / case.usual_dispersion
    usual = case.parameter("max_toll", usual, least=0, most=inf)
    most = case.link_column("max_toll", usual, least=0, most=inf)
    return {a: toll for a, toll in most.items() if toll != 0}


def amend_lower(m: Any, case: Case) -> None:
    """Add the toll `charge[a]` to the cost of each link that may be tolled."""
    tolled = list(most_tolls(case))
    m.charge = fixed_variable(tolled, [0.0] * len(tolled))
    for a in tolled:
        for k, value_of_time in m.value_of_time.items():
            cost = m.link_cost[a] if k is None else m.class_link_cost[a, k]
            cost.expr += m.charge[a] / value_of_time


def amend_upper(m: Any, case: Case) -> None:
    """Make each toll a decision, between 0 and its largest value."""
    most = most_tolls(case)
    m.charge = pyo.Var(list(most), bounds=lambda _, a: (0, most[a]))
