"""Many functions of one variable each, evaluated together by the shapes that they share."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import count
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.nlp.compiled import Vectorised
from netcap_pyomo.nlp.operators import OPERATORS

Shape = str | tuple[Any, ...]
"""A leaf, or the name of an operator followed by the shapes of its arguments."""
OWN, PARAMETER, CONSTANT = "x", "p", "c"


@dataclass(frozen=True, eq=False)
class Group:
    """Terms of one shape, a column for each. The first of a term's constants multiplies it."""

    shape: Shape
    is_integral: bool
    """Whether the function is the slope of the shape, and not the shape itself."""
    least: float
    """Slopes are taken no nearer to zero than this, where a power below 1 is infinitely steep."""
    function_of: Ints
    parameters: Ints
    constants: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the compiled functions."""
        return Group, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _symbols(self) -> tuple[list[Any], Any]:
        x, p = ca.SX.sym("x"), ca.SX.sym("p", self.parameters.shape[0])
        c, slots = ca.SX.sym("c", self.constants.shape[0]), (count(), count(1))
        same = (self.constants == self.constants[:, :1]).all(1)

        def built(shape: Shape) -> Any:
            if shape == OWN:
                return x
            if shape == PARAMETER:
                return p[next(slots[0])]
            if shape == CONSTANT:  # as a number, a whole power turns into products
                k = next(slots[1])
                return ca.SX(float(self.constants[k, 0])) if same[k] else c[k]
            return OPERATORS[shape[0]](*[built(part) for part in shape[1:]])

        term = c[0] * built(self.shape)
        return [x, p, c], ca.jacobian(term, x) if self.is_integral else term

    def _off_zero(self, by: int) -> Any:
        symbols, function = self._symbols
        slopes = ca.jacobian(function, symbols[by]).T
        return ca.substitute(slopes, symbols[0], ca.fmax(symbols[0], self.least))

    @cached_property
    def value(self) -> Vectorised:
        return Vectorised(self._symbols[0], self._symbols[1])

    @cached_property
    def slope(self) -> Vectorised:
        return Vectorised(self._symbols[0], self._off_zero(0))

    @cached_property
    def by_parameters(self) -> Vectorised:
        return Vectorised(self._symbols[0], self._off_zero(1))

    def used_by_slopes(self) -> Ints:
        """Return the entries of p on which the slope of some term of this group depends."""
        (_, p, _), slope = self._symbols[0], self._off_zero(0)
        rows = [k for k in range(p.numel()) if ca.depends_on(slope, p[k])]
        return self.parameters[rows].ravel()


@dataclass(frozen=True, eq=False)
class Batch:
    """Function k is the sum of the terms that k owns. It takes x[k], and any of a vector p."""

    size: int
    groups: tuple[Group, ...]

    @cached_property
    def used(self) -> Ints:
        """The entries of p that some function takes."""
        taken = [group.parameters.ravel() for group in self.groups]
        return np.unique(np.concatenate([np.empty(0, np.int64), *taken]))

    def used_by_slopes(self) -> Ints:
        """Return the entries of p on which the slope of some function depends."""
        taken = [group.used_by_slopes() for group in self.groups]
        return np.unique(np.concatenate([np.empty(0, np.int64), *taken]))


class Curves:
    """A batch's functions at one p."""

    def __init__(self, batch: Batch, p: Floats) -> None:
        self._batch, self._p, self.size = batch, p, batch.size
        self._given: dict[str, list[Callable[[Floats], list[Floats]]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Curves, (self._batch, self._p)

    def values(self, x: Floats) -> Floats:
        return self._summed("value", x)

    def slopes(self, x: Floats) -> Floats:
        return self._summed("slope", x)

    @np.errstate(all="ignore")
    def on_grid(self, grid: Floats) -> Floats:
        """Return all functions' values and slopes at each x of a grid, as 2 × grid × size."""
        totals = np.zeros((2, self.size, len(grid)))
        for group in self._batch.groups:
            for total, what in zip(totals, ("value", "slope"), strict=True):
                terms = self._at_p(group, what)(grid[:, None])[0]
                np.add.at(total, group.function_of, np.atleast_2d(terms).T)
        return totals.transpose(0, 2, 1)

    @np.errstate(all="ignore")
    def by_parameters(self, x: Floats) -> sp.csr_array:
        """Functions × p. An infinite parameter, such as an unlimited size, has no effect."""
        places, entries = [np.empty((2, 0), np.int64)], [np.empty(0)]
        for group in (group for group in self._batch.groups if group.parameters.size):
            slopes = np.concatenate(self._at_p(group, "by_parameters")(x[group.function_of]))
            owners = np.tile(group.function_of, len(group.parameters))
            places.append(np.array([owners, group.parameters.ravel()]))
            entries.append(np.where(np.isfinite(slopes), slopes, 0))
        return sp.csr_array((np.concatenate(entries), np.hstack(places)), (self.size, len(self._p)))

    def _at_p(self, group: Group, what: str) -> Callable[[Floats], list[Floats]]:
        return getattr(group, what).given(self._p[group.parameters], group.constants)

    @np.errstate(all="ignore")
    def _summed(self, what: str, x: Floats) -> Floats:
        if what not in self._given:
            self._given[what] = [self._at_p(group, what) for group in self._batch.groups]
        total = np.zeros(self.size)
        for group, terms in zip(self._batch.groups, self._given[what], strict=True):
            total += np.bincount(group.function_of, terms(x[group.function_of])[0], self.size)
        return total
