"""All that a proof knows of a problem, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints, totals

QUANTITIES = ("loading", "production", "trips", "pair_cost", "added", "total", "scale")
"""What a box bounds, in order. Each is a variable of that name in models/relaxation.py."""


@dataclass(frozen=True, eq=False)
class Instance:
    """Everything goes by position. Loads are the links' flows, and then the zones' arrivals.

    Choices are the pairs' variable trips, and then the alternatives, which use no link and no
    space. Choice w of origin i has q_w = z_i exp(−θ_i (u_w + c_j + k_w)), for some scale z_i.
    """

    tail: Ints
    head: Ints
    through: Bools
    """By node: whether a path may pass through it."""
    source: Ints
    """By origin: its node."""
    dispersion: Floats
    """By origin: θ_i."""
    sink: Ints
    """By pair: its destination's node."""
    parking: Ints
    """By pair: the load that counts its arrivals."""
    fixed_trips: Floats
    """By pair."""
    origin: Ints
    """By choice."""
    constant: Floats
    """By choice: k_w."""
    closed: Bools
    """By choice: whether it has no variable trips."""
    logit: Bools
    """By choice: whether it is known to follow the logit. If not, it may take any share."""
    background: Floats
    """By load: the part that no pair causes."""
    cost: Callable[[Floats], Floats] | None
    """Every load's cost, which never falls as the load rises. None leaves routing free."""
    rules: sp.csr_array
    """The upper level: rules · quantities ≤ room, for the quantities up to the added ones."""
    room: Floats
    relaxed: tuple[str, ...] = ()
    """What the proof leaves out, in words."""

    @property
    def links(self) -> int:
        return len(self.tail)

    @property
    def pairs(self) -> int:
        return len(self.sink)

    @cached_property
    def place(self) -> dict[str, slice]:
        """Where each quantity lies in a box."""
        sizes = [len(self.background), len(self.source), len(self.origin), self.pairs]
        sizes += [self.rules.shape[1] - sum(sizes), 1, len(self.source)]
        ends = np.cumsum(sizes).tolist()
        return {q: slice(e - n, e) for q, n, e in zip(QUANTITIES, sizes, ends, strict=True)}

    @cached_property
    def least_load(self) -> Floats:
        """By load: what it holds whatever the routes and the productions."""
        return self.background + totals(self.parking, self.fixed_trips, len(self.background))
