"""What a parking policy may change, as further decisions of the upper level."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.case import Case, Label
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.tables.cells import to_label


@dataclass(frozen=True)
class Policy:
    """What may change. `zones` of None means every zone."""

    price_range: tuple[float, float] | None = None
    extra_spaces: float | None = None
    zones: tuple[Label, ...] | None = None
    exempt: tuple[int, ...] = ()
    """Zones, by position, that get no spaces: with more, their dropped limit would come back."""

    def check(self, case: Case) -> None:
        if self.price_range is None and self.extra_spaces is None:
            raise InputError("Nothing may change. Give a price range, extra spaces, or both.")
        if self.price_range and not 0 <= self.price_range[0] <= self.price_range[1] < math.inf:
            raise InputError(
                f"The price range {self.price_range} must be finite, with 0 ≤ LOW ≤ HIGH."
            )
        if not 0 <= (self.extra_spaces or 0) < math.inf:
            raise InputError(
                f"Extra spaces must be finite and at least 0, not {self.extra_spaces}."
            )
        for zone in self.zones or ():
            if zone not in case.zones.ids:
                hint = did_you_mean(str(zone), map(str, case.zones.ids))
                raise InputError(f"{case.name} has no zone '{zone}'.{hint}")
        if not self.chosen(case):
            raise InputError("No trips go to the chosen zones, so their parking does not matter.")
        if self.extra_spaces and not np.isfinite(case.zones.spaces[self.chosen(case)]).any():
            raise InputError(
                "Parking is unlimited there, so extra spaces add nothing. Set parking.spaces."
            )

    def chosen(self, case: Case) -> list[int]:
        """The positions of the zones that may change, of those that trips go to."""
        visited = np.unique(case.demand.destination).tolist()
        return [j for j in visited if self.zones is None or case.zones.ids[j] in self.zones]

    def free(self, case: Case, m: Any) -> None:
        """Amend the upper level."""
        zones = [case.zones.ids[j] for j in self.chosen(case)]
        for zone in zones if self.price_range else ():
            m.price[zone].unfix()
            m.price[zone].bounds = self.price_range
        if self.extra_spaces:
            limited = [case.zones.ids[j] for j in self.chosen(case) if j not in self.exempt]
            today = {j: m.spaces[j].value for j in limited if math.isfinite(m.spaces[j].value)}
            for zone, spaces in today.items():
                m.spaces[zone].unfix()
                m.spaces[zone].bounds = spaces, spaces + self.extra_spaces
            added = sum(m.spaces[zone] - spaces for zone, spaces in today.items())
            if today:
                m.extra_spaces_budget = pyo.Constraint(expr=added <= self.extra_spaces)


def policy_of(
    price_range: Iterable[float] | None, extra_spaces: float | None, zones: Iterable[Any] | None
) -> Policy:
    low, high = price_range if price_range is not None else (0.0, 0.0)
    chosen = None if zones is None else tuple(to_label(zone) or 0 for zone in zones)
    return Policy(None if price_range is None else (float(low), float(high)), extra_spaces, chosen)
