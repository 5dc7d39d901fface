"""Evaluate many functions of one variable each, such as link costs, with few NumPy operations.

The functions' terms are grouped by their tree of operators, or shape. One compiled expression then
serves all terms of a group, which differ only in their numbers and parameters.
"""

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
ARGUMENT, PARAMETER, CONSTANT = "x", "p", "c"
"""The leaves: the function's argument, an entry of the parameter vector p, and a number."""


@dataclass(frozen=True, eq=False)
class Group:
    """Terms with the same formula in one variable x, stored so as to be evaluated all at once.

    The terms differ only in their numbers, and in the entries of a shared parameter vector that
    they read. Each array has a column for each term.
    """

    shape: Shape
    is_integral: bool
    """Whether the tree is an integral, so that the function is its derivative."""
    least: float
    """Slopes are taken no nearer to zero than this, where a power below 1 is infinitely steep."""
    function_of: Ints
    """By term: the number of the function that it is part of."""
    parameters: Ints
    """Parameter leaves × terms: the position in p of each."""
    constants: Floats
    """Numbers × terms. The first row multiplies the whole term, and the rest are its leaves."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the group's data alone, without the cached CasADi functions."""
        return Group, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _symbols(self) -> tuple[list[Any], Any]:
        """The CasADi symbols [x, parameters, numbers], and the terms' shared formula in them.

        If that formula is an integral, its derivative by x is given instead.
        """
        x = ca.SX.sym("x")
        p = ca.SX.sym("p", self.parameters.shape[0])
        c = ca.SX.sym("c", self.constants.shape[0])
        parameter_rows = count()
        constant_rows = count(1)
        is_shared = (self.constants == self.constants[:, :1]).all(1)

        def built(shape: Shape) -> Any:
            """Build the CasADi expression of an operator tree, using up leaves in order."""
            if shape == ARGUMENT:
                return x
            if shape == PARAMETER:
                return p[next(parameter_rows)]
            if shape == CONSTANT:  # as a number, a whole power turns into products
                k = next(constant_rows)
                return ca.SX(float(self.constants[k, 0])) if is_shared[k] else c[k]
            return OPERATORS[shape[0]](*[built(part) for part in shape[1:]])

        term = c[0] * built(self.shape)
        return [x, p, c], ca.jacobian(term, x) if self.is_integral else term

    def _derivative(self, argument: int) -> Any:
        """Differentiate the shared formula by its variable x (`argument` 0) or parameters (1).

        The result is a CasADi expression, taken at max(x, `self.least`) to avoid an infinite slope.
        """
        symbols, function = self._symbols
        slopes = ca.jacobian(function, symbols[argument]).T
        return ca.substitute(slopes, symbols[0], ca.fmax(symbols[0], self.least))

    @cached_property
    def value(self) -> Vectorised:
        """The value of the group's term, as a vectorised function of x, parameters and numbers."""
        return Vectorised(self._symbols[0], self._symbols[1])

    @cached_property
    def slope(self) -> Vectorised:
        """The derivative of the group's term by x, as a vectorised function."""
        return Vectorised(self._symbols[0], self._derivative(0))

    @cached_property
    def by_parameters(self) -> Vectorised:
        """The derivatives of the group's term by its parameters, as a vectorised function."""
        return Vectorised(self._symbols[0], self._derivative(1))

    def used_by_slopes(self) -> Ints:
        """Return the positions in the parameter vector that these terms' slopes depend on.

        A position may be listed more than once.
        """
        (_, p, _), slope = self._symbols[0], self._derivative(0)
        rows = [k for k in range(p.numel()) if ca.depends_on(slope, p[k])]
        return self.parameters[rows].ravel()


@dataclass(frozen=True, eq=False)
class Batch:
    """A list of `size` functions f_k(x_k; p), stored as groups of terms with the same form.

    Function k is the sum of the terms whose `function_of` is k. It has one variable, and may depend
    on any entries of a shared parameter vector p.
    """

    size: int
    groups: tuple[Group, ...]

    @cached_property
    def used(self) -> Ints:
        """The positions in the parameter vector p that any of the functions depends on."""
        taken = [group.parameters.ravel() for group in self.groups]
        return np.unique(np.concatenate([np.empty(0, np.int64), *taken]))

    def used_by_slopes(self) -> Ints:
        """Return the positions in the parameter vector that any function's slope depends on."""
        taken = [group.used_by_slopes() for group in self.groups]
        return np.unique(np.concatenate([np.empty(0, np.int64), *taken]))


class Curves:
    """A batch of functions f_k(x_k; p) with the parameter vector p fixed, ready to evaluate.

    What depends on p alone is computed once, and reused for every x.
    """

    def __init__(self, batch: Batch, p: Floats) -> None:
        self._batch = batch
        self._p = p
        self.size = batch.size
        self._evaluators: dict[str, list[Callable[[Floats], list[Floats]]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the batch and its parameters alone, without the cached evaluators."""
        return Curves, (self._batch, self._p)

    def values(self, x: Floats) -> Floats:
        """Evaluate each function k at x[k]."""
        return self._summed("value", x)

    def slopes(self, x: Floats) -> Floats:
        """Evaluate the derivative of each function k at x[k]."""
        return self._summed("slope", x)

    @np.errstate(all="ignore")
    def on_grid(self, grid: Floats) -> Floats:
        """Return all functions' values and slopes at each x of a grid, as 2 × grid × size."""
        totals = np.zeros((2, self.size, len(grid)))
        for group in self._batch.groups:
            for total, quantity in zip(totals, ("value", "slope"), strict=True):
                terms = self._evaluator(group, quantity)(grid[:, None])[0]
                np.add.at(total, group.function_of, np.atleast_2d(terms).T)
        return totals.transpose(0, 2, 1)

    @np.errstate(all="ignore")
    def by_parameters(self, x: Floats) -> sp.csr_array:
        """Return the sparse Jacobian, functions × parameters, with each function k taken at x[k].

        A derivative that is not finite, as by an unlimited capacity, is given as 0.
        """
        places = [np.empty((2, 0), np.int64)]
        entries = [np.empty(0)]
        for group in (group for group in self._batch.groups if group.parameters.size):
            slopes = np.concatenate(self._evaluator(group, "by_parameters")(x[group.function_of]))
            functions = np.tile(group.function_of, len(group.parameters))
            places.append(np.array([functions, group.parameters.ravel()]))
            entries.append(np.where(np.isfinite(slopes), slopes, 0))
        return sp.csr_array((np.concatenate(entries), np.hstack(places)), (self.size, len(self._p)))

    def _evaluator(self, group: Group, quantity: str) -> Callable[[Floats], list[Floats]]:
        """Return a function of x that evaluates a group's terms at the fixed parameters.

        `quantity` is "value", "slope" (by x) or "by_parameters" (the derivatives by those).
        """
        return getattr(group, quantity).given(self._p[group.parameters], group.constants)

    @np.errstate(all="ignore")
    def _summed(self, quantity: str, x: Floats) -> Floats:
        """Evaluate the "value" or "slope" of every term at x, and add the terms up by function."""
        if quantity not in self._evaluators:
            self._evaluators[quantity] = [
                self._evaluator(group, quantity) for group in self._batch.groups
            ]
        total = np.zeros(self.size)
        for group, terms in zip(self._batch.groups, self._evaluators[quantity], strict=True):
            total += np.bincount(group.function_of, terms(x[group.function_of])[0], self.size)
        return total
