"""Many functions of one variable each, evaluated together by the shapes that they share."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import count
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.nlp.compiled import Compiled
from netcap_pyomo.nlp.operators import OPERATORS

Shape = str | tuple[Any, ...]
"""A leaf, or the name of an operator followed by the shapes of its arguments."""
OWN, PARAMETER, CONSTANT = "x", "p", "c"


@dataclass(frozen=True, eq=False)
class Group:
    """Terms of one shape, a row for each. The first of a term's constants multiplies it."""

    shape: Shape
    is_integral: bool
    """Whether the function is the slope of the shape, and not the shape itself."""
    least: float
    """Slopes are taken no nearer to zero than this, where a power below 1 is infinitely steep."""
    owners: Ints
    parameters: Ints
    constants: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the compiled functions."""
        return Group, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _symbols(self) -> tuple[list[Any], Any]:
        x, p = ca.SX.sym("x"), ca.SX.sym("p", self.parameters.shape[1])
        c, slots = ca.SX.sym("c", self.constants.shape[1]), (count(), count(1))
        same = (self.constants == self.constants[0]).all(0)

        def built(shape: Shape) -> Any:
            if shape == OWN:
                return x
            if shape == PARAMETER:
                return p[next(slots[0])]
            if shape == CONSTANT:  # as a number, a whole power turns into products
                k = next(slots[1])
                return ca.SX(float(self.constants[0, k])) if same[k] else c[k]
            return OPERATORS[shape[0]](*[built(part) for part in shape[1:]])

        term = c[0] * built(self.shape)
        return [x, p, c], ca.jacobian(term, x) if self.is_integral else term

    def _off_zero(self, by: int) -> Any:
        symbols, function = self._symbols
        slopes = ca.jacobian(function, symbols[by]).T
        return ca.substitute(slopes, symbols[0], ca.fmax(symbols[0], self.least))

    def _compiled(self, output: Any) -> Compiled:
        return Compiled(self._symbols[0], ca.densify(ca.cse(output)), len(self.owners))

    @cached_property
    def value(self) -> Compiled:
        return self._compiled(self._symbols[1])

    @cached_property
    def slope(self) -> Compiled:
        return self._compiled(self._off_zero(0))

    @cached_property
    def by_parameters(self) -> Compiled:
        return self._compiled(self._off_zero(1))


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

    def values(self, x: Floats, p: Floats) -> Floats:
        return self._summed("value", x, p)

    def slopes(self, x: Floats, p: Floats) -> Floats:
        return self._summed("slope", x, p)

    def by_parameters(self, x: Floats, p: Floats) -> sp.csr_array:
        """Functions × p. An infinite parameter, such as an unlimited size, has no effect."""
        total = sp.csr_array((self.size, len(p)))
        for group in (group for group in self.groups if group.parameters.size):
            entries = group.by_parameters(x[group.owners], p[group.parameters], group.constants)
            places = np.repeat(group.owners, group.parameters.shape[1]), group.parameters.ravel()
            total += sp.csr_array((np.where(np.isfinite(entries), entries, 0), places), total.shape)
        return total

    def _summed(self, what: str, x: Floats, p: Floats) -> Floats:
        def parts() -> Iterator[Floats]:
            for group in self.groups:
                arguments = x[group.owners], p[group.parameters], group.constants
                yield totals(group.owners, getattr(group, what)(*arguments), self.size)

        return sum(parts(), np.zeros(self.size))
