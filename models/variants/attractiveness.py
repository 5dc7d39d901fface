"""Destinations draw trips in proportion to a size: q_ij ∝ A_j exp(−θ (u_ij + c_j)).

A_j is the column `attractiveness` of the parking table. Without that column, it is the number of
trips that end at j in the demand table. The size draws trips by every mode, so its unit does not
matter.
"""

from math import log
from typing import Any

from netcap_pyomo import Case, InputError, trips_by_any_mode


def amend_lower(m: Any, case: Case) -> None:
    """Lower the cost of every trip to zone j by (ln A_j) / θ, which weights its share by A_j."""
    size = case.zone_column("attractiveness", default=None, least=0)
    if all(value is None for value in size.values()):
        size = dict.fromkeys(size, 0.0)
        for (_, j), trips in case.pair_column("trips").items():
            size[j] += trips
    for pair, k in m.class_of.items():
        j = pair[1]
        if size[j] is None or not size[j] > 0:
            raise InputError(
                f"trips may go to zone {j}, so it needs an attractiveness above 0, and has "
                f"{size[j]}. Give it one in that column of the parking table."
            )
        trips = trips_by_any_mode(m, pair)
        m.objective.expr -= m.pce_of[k] * log(size[j]) * trips / m.dispersion[k]
