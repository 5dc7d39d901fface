"""The paper's other search time, s0 / (1 − φ · occupancy / spaces).

φ is `model.parameters.phi` (default 0.5), or by zone a column `phi` of the parking table.
"""

from typing import Any

from netcap_pyomo import Case


def amend_lower(m: Any, case: Case) -> None:
    """Replace the parking search time of every zone by the paper's hyperbolic form."""
    phi = case.zone_column("phi", case.parameter("phi", 0.5, least=0, most=1), least=0, most=1)
    for j in m.zones:
        m.search_time[j] = m.base_search_time[j] / (1 - phi[j] * m.parking_use[j])
