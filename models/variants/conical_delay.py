"""Spiess's conical link delay in place of the BPR function.

    t = t0 (2 + sqrt(α² (1 − x)² + β²) − α (1 − x) − β),   x = v / C,   β = (2α − 1) / (2α − 2)

α is `model.parameters.conical_alpha` (default 4), or by link a column `conical_alpha`.
"""

from typing import Any

import pyomo.environ as pyo

from netcap_pyomo import Case


def amend_lower(m: Any, case: Case) -> None:
    """Replace the travel time of every link by the conical function."""
    usual = case.parameter("conical_alpha", 4.0, above=1)
    for a, alpha in case.link_column("conical_alpha", usual, above=1).items():
        beta = (2 * alpha - 1) / (2 * alpha - 2)
        room = alpha * (1 - m.saturation[a])
        m.link_time[a] = m.free_flow_time[a] * (2 + pyo.sqrt(room**2 + beta**2) - room - beta)
