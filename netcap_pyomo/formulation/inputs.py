"""The inputs of the lower level, which are its fixed variables, as one vector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.nlp.layout import Layout


@dataclass(frozen=True, eq=False)
class Inputs:
    """The values of the lower level's fixed variables, for which an equilibrium is solved.

    `vector` holds the productions, the prices, the sizes of the facilities (link capacities,
    parking spaces and turn capacities), the multiplier on the fixed trips, and then any fixed
    variable that a model file adds. `layout` names its entries, which are also the columns of a
    Jacobian.
    """

    layout: Layout
    vector: Floats
    origins: Ints
    """The position of each origin among the zones."""
    least_sizes: Floats
    """By facility: a tiny size, at or below which the size counts as 0. It also stands in for 0
    where a formula divides by the size."""

    def __getitem__(self, name: str) -> Floats:
        """Return the values of one fixed variable, such as "price"."""
        return self.vector[self.layout.span(name)]

    def with_vector(self, vector: Floats) -> "Inputs":
        """Return a copy in which all values are replaced."""
        return replace(self, vector=vector)

    def with_values(self, **values: Floats | float) -> "Inputs":
        """Return a copy in which the named variables have new values."""
        vector = self.vector.copy()
        for name, given in values.items():
            vector[self.layout.span(name)] = given
        return self.with_vector(vector)

    @property
    def size_span(self) -> slice:
        """The slice of `vector` that holds link capacities, parking spaces and turn capacities."""
        first = self.layout.span("capacity").start
        return slice(first, first + len(self.least_sizes))

    @property
    def has_zero_size(self) -> Bools:
        """By link, car park and turn: whether its capacity or spaces are 0, to within rounding."""
        return self.vector[self.size_span] <= self.least_sizes

    def with_least_sizes(self) -> "Inputs":
        """Return a copy in which capacities and spaces of 0 are tiny, so that they can divide."""
        vector = self.vector.copy()
        vector[self.size_span] = np.maximum(vector[self.size_span], self.least_sizes)
        return self.with_vector(vector)

    @cached_property
    def production(self) -> Floats:
        """The variable trips produced in each zone. `inputs["production"]` lists only origins."""
        by_zone = np.zeros(len(self["price"]))
        by_zone[self.origins] = self["production"]
        return by_zone

    @property
    def multiplier(self) -> float:
        """The factor on all fixed trips, which is 1 except in a search for the reserve capacity."""
        return float(self["multiplier"][0])


State = tuple[Inputs, Floats]
"""The inputs and the responses of an equilibrium."""
