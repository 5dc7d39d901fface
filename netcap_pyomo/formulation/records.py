"""The plain records that model files are handed: paths, and linearised limits."""

from typing import NamedTuple

from netcap_pyomo.case import Label


class Route(NamedTuple):
    """A path between two zones, given by their ids and those of its links in order of travel."""

    origin: Label
    destination: Label
    links: tuple[Label, ...]

    @property
    def pair(self) -> tuple[Label, ...]:
        """The index under which the model lists this path's trips: (origin, destination)."""
        return self.origin, self.destination


class ClassRoute(Route):
    """A path that is taken by one class of vehicles."""

    vehicle_class: str

    @property
    def pair(self) -> tuple[Label, ...]:
        """The index under which the model lists this path's trips: (origin, destination, class)."""
        return self.origin, self.destination, self.vehicle_class


class Tangent(NamedTuple):
    """A linearised upper-level constraint, for the LP that finds a step in the decisions.

    Constraint number `limit` reads: excess + Σ slopes[n] · step[decisions[n]] ≤ 0.
    """

    limit: int
    excess: float
    decisions: list[int]
    slopes: list[float]
