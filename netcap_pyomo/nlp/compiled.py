"""Evaluate CasADi expressions on NumPy arrays, with less overhead than CasADi's own calls."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats

_SAME_NAME_IN_NUMPY = (
    *("add", "exp", "log", "log1p", "expm1", "sqrt", "fabs", "sign", "copysign", "fmax", "fmin"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_BY_NAME: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME_IN_NUMPY},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "constpow": np.power,
    "sq": np.square,
    "assign": np.positive,
    "twice": lambda a: 2 * a,
    "inv": lambda a: np.divide(1.0, a),
    "le": lambda a, b: 1.0 * (a <= b),
    "lt": lambda a, b: 1.0 * (a < b),
    "eq": lambda a, b: 1.0 * (a == b),
    "ne": lambda a, b: 1.0 * (a != b),
    "not": lambda a: 1.0 * (a == 0),
    "and": lambda a, b: 1.0 * np.logical_and(a, b),
    "if_else_zero": lambda a, b: np.where(a, b, 0.0),
}
_UFUNCS = {getattr(ca, f"OP_{name.upper()}"): ufunc for name, ufunc in _BY_NAME.items()}
"""The NumPy function for each of CasADi's operation codes."""


class Vectorised:
    """A small CasADi expression, evaluated at many points at once by NumPy.

    `output` is an expression in the symbols `inputs`. Each of its instructions is applied to whole
    arrays, which is several times quicker than CasADi's loop over the points.
    """

    def __init__(self, inputs: list[Any], output: Any) -> None:
        function = ca.Function("vectorised", inputs, [ca.densify(ca.cse(output))])
        self._outputs = output.numel()
        self._instructions: list[tuple[int, int, Any]] = []
        """CasADi's program: each operation, where its result goes, and its operands or constant."""
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            if operation == ca.OP_CONST:
                sources = np.float64(function.instruction_constant(k))
            else:
                sources = function.instruction_input(k)
            self._instructions.append((operation, function.instruction_output(k)[-1], sources))

    def given(self, *others: Floats) -> Callable[[Floats], list[Floats]]:
        """Fix all arguments of the expression but the first, and return a function of that one.

        This is partial evaluation: whatever depends only on `others` is computed now. Each of the
        `others` has a row for each of its entries and a column for each point. The function
        returned takes one number for each point, and gives one array for each output.
        """
        known: list[Any] = [None]
        """By slot: its value, or None if that depends on the first argument, which is slot 0."""
        slot_of: dict[int, int] = {}
        outputs = [0] * self._outputs
        remaining = []  # The operations that depend on the first argument.
        for operation, target, sources in self._instructions:
            if operation == ca.OP_OUTPUT:
                outputs[target] = slot_of[sources[0]]
            elif operation == ca.OP_INPUT and sources[0] == 0:
                slot_of[target] = 0
            else:
                if operation == ca.OP_INPUT:
                    value = others[sources[0] - 1][sources[1]]
                elif operation == ca.OP_CONST:
                    value = sources
                else:
                    assert operation in _UFUNCS, f"CasADi's operation {operation} is not known"
                    ufunc = _UFUNCS[operation]
                    slots = [slot_of[k] for k in sources]
                    if any(known[slot] is None for slot in slots):
                        second = slots[1] if len(slots) > 1 else None
                        remaining.append((ufunc, len(known), slots[0], second))
                        value = None
                    else:
                        value = ufunc(*[known[slot] for slot in slots])
                slot_of[target] = len(known)
                known.append(value)
        for slot in outputs:
            if known[slot] is not None:
                known[slot] = np.broadcast_to(known[slot], others[-1].shape[1])

        def function(first: Floats) -> list[Floats]:
            """Evaluate the operations that depend on the first argument, and return the outputs."""
            work = [first, *known[1:]]
            for ufunc, slot, a, b in remaining:
                work[slot] = ufunc(work[a]) if b is None else ufunc(work[a], work[b])
            return [work[slot] for slot in outputs]

        return function


class Compiled:
    """A CasADi expression as a function of NumPy arrays, called through buffers to avoid copies.

    The expression may be a sparse matrix, and `size` is its number of nonzeros.
    """

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self.function = ca.Function("compiled", inputs, [output])
        self.size = output.nnz()
        self._shape = output.shape
        self._structure = np.array(output.row(), int), np.array(output.colind(), int)
        self._buffer, self._evaluate = self.function.buffer()

    def __call__(self, *arguments: Any) -> Floats:
        """Evaluate the expression at the arguments, and return its nonzeros, column by column."""
        arrays = [np.array(argument, dtype=float, ndmin=1) for argument in arguments]
        result = np.empty(self.size)
        for k, array in enumerate(arrays):
            self._buffer.set_arg(k, memoryview(array))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(result))  # type: ignore[arg-type]
        self._evaluate()
        return result

    def shaped(self, entries: Floats) -> sp.csc_array:
        """Build a sparse matrix with the expression's sparsity pattern and the given nonzeros."""
        return sp.csc_array((entries, *self._structure), shape=self._shape)

    def matrix(self, *arguments: Any) -> sp.csc_array:
        """Evaluate the expression at the arguments, and return it as a sparse matrix."""
        return self.shaped(self(*arguments))
