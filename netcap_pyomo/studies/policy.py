"""What a parking policy may change, as further decisions of the upper level."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.capacity.compiled_upper import UpperLevel
from netcap_pyomo.case import Case, Label
from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.tables.cells import to_label
from netcap_pyomo.tables.findings import listing


@dataclass(frozen=True)
class Policy:
    """What `optimize` may change: prices within a range, and a budget of extra spaces.

    Both apply to `zones`, where None means every zone.
    """

    price_range: tuple[float, float] | None = None
    extra_spaces: float | None = None
    zones: tuple[Label, ...] | None = None
    exempt: tuple[Label, ...] = ()
    """Zones that get no spaces: with more, their dropped limit would come back."""
    decided: tuple[str, ...] = ()
    """The names of the prices and spaces that the policy leaves to the model files to decide."""

    @property
    def is_empty(self) -> bool:
        return self.price_range is None and self.extra_spaces is None

    def check(self, case: Case) -> None:
        """Raise InputError if the policy is invalid, or can change nothing in the case."""
        if self.is_empty:
            raise InputError("Nothing may change. Give a price range, extra spaces, or projects.")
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
            raise InputError(
                "No trips go to the chosen zones and park there, so their parking does not matter."
            )
        if self.extra_spaces and not np.isfinite(case.zones.spaces[self.chosen(case)]).any():
            raise InputError(
                "Parking is unlimited there, so extra spaces add nothing. Set parking.spaces, or "
                "parking.zones.ID.spaces for a zone that has its own."
            )

    def chosen(self, case: Case) -> list[int]:
        """The positions of the zones that may change, of those that trips park at."""
        visited = case.parking_zones
        return [j for j in visited if self.zones is None or case.zones.ids[j] in self.zones]

    def amendment(self, budget: bool = True) -> Amendment:
        """Return the amendment that makes the policy's prices and spaces decisions.

        The model files see them free, so whatever those files fix or bound stays so. Without
        `budget`, any number of spaces may be added.
        """
        return Amendment(partial(self._confine, budget), self._free)

    def as_today(self) -> Amendment:
        """Return the amendment that keeps today's prices and spaces, for the baseline.

        They need not be within the bounds that the model files set for a new policy.
        """
        return Amendment(self._keep)

    def without_model_decisions(self, today: UpperLevel, control: Control) -> "Policy":
        """Return the policy less the prices and spaces that a model file has made decisions.

        The policy's bounds would cut short what the file allows, and the saved case would lose
        them. An option that is left with nothing to change is refused. `today` is the upper level
        under `as_today`.
        """
        decided: list[str] = []
        options = ("prices", "--price-range"), ("spaces", "--extra-spaces")
        for variables, (noun, option) in zip(self._variables(today), options, strict=True):
            names = [variable.name for variable in variables if not variable.fixed]
            if not names:
                continue
            cause = f"The model decides the {noun} itself: a model file unfixes {listing(names)}"
            if len(names) == len(variables):
                raise InputError(
                    f"{cause}, so {option} has nothing left to change. Leave that option out, or "
                    "write the policy into the model file and use `solve`."
                )
            control.notice(f"{cause}. The file's rules hold there, and {option} applies elsewhere.")
            decided += names
        return replace(self, decided=tuple(decided))

    def _variables(self, upper: UpperModel | UpperLevel) -> tuple[list[Any], list[Any]]:
        """Return the Pyomo variables that the policy may change: the prices, and the spaces."""
        m, case = upper.model, upper.statement.case
        zones = [case.zones.ids[j] for j in self.chosen(case)]
        limited = [j for j in zones if math.isfinite(m.spaces[j].value) and j not in self.exempt]
        prices = [m.price[j] for j in zones] if self.price_range else []
        spaces = [m.spaces[j] for j in limited] if self.extra_spaces else []
        return (
            [variable for variable in prices if variable.name not in self.decided],
            [variable for variable in spaces if variable.name not in self.decided],
        )

    def _free(self, upper: UpperModel) -> None:
        """Unfix the policy's prices and spaces, before the model files run."""
        for variable in chain(*self._variables(upper)):
            variable.unfix()

    def _keep(self, upper: UpperModel) -> None:
        """Lift the bounds on the policy's prices and spaces, except where a model file decides."""
        for variable in chain(*self._variables(upper)):
            if variable.fixed:
                variable.bounds = None, None

    def _confine(self, budget: bool, upper: UpperModel) -> None:
        """Bound the free prices by the range and the free spaces by the budget, after the files."""
        prices, spaces = ([v for v in group if not v.fixed] for group in self._variables(upper))
        for price in prices:
            _narrow(price, *self.price_range or ())
        most = self.extra_spaces if budget and self.extra_spaces else math.inf
        today = [variable.value for variable in spaces]
        for variable, now in zip(spaces, today, strict=True):
            _narrow(variable, now, now + most)
        if spaces and budget:
            upper.model.extra_spaces_budget = pyo.Constraint(expr=sum(spaces) - sum(today) <= most)
        if not prices and not spaces and not self.is_empty:
            upper.notices.append("The model files fix all that this policy could change.")


def _narrow(variable: Any, low: float, high: float) -> None:
    """Intersect a variable's bounds with a range, and raise InputError if nothing is left."""
    file_low, file_high = variable.bounds
    least = low if file_low is None else max(low, file_low)
    most = high if file_high is None else min(high, file_high)
    if least > most:
        raise InputError(
            f"A model file keeps {variable.name} within {variable.bounds}, and the policy from "
            f"{low:g} to {high:g}. Widen one of them, or leave that zone out."
        )
    variable.bounds = least, most if most < math.inf else None


def policy_of(
    price_range: Iterable[float] | None, extra_spaces: float | None, zones: Iterable[Any] | None
) -> Policy:
    """Make a `Policy` from the arguments of `optimize`, with zone ids as the case spells them."""
    low, high = price_range if price_range is not None else (0.0, 0.0)
    chosen = None if zones is None else tuple(to_label(zone) or 0 for zone in zones)
    return Policy(None if price_range is None else (float(low), float(high)), extra_spaces, chosen)
