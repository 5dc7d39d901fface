"""CasADi functions called on NumPy arrays."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats

_UFUNCS: dict[int, Callable[..., Any]] = {
    getattr(ca, f"OP_{name.upper()}"): ufunc
    for name, ufunc in {
        **{name: getattr(np, name) for name in ("add", "exp", "log", "sqrt", "sin", "cos", "tan")},
        **{name: getattr(np, name) for name in ("asin", "acos", "atan", "fabs", "sign")},
        **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
        **{"pow": np.power, "constpow": np.power, "fmax": np.fmax, "fmin": np.fmin},
        **{"twice": lambda a: 2 * a, "inv": lambda a: np.divide(1.0, a), "assign": np.positive},
        **{"le": lambda a, b: 1.0 * (a <= b), "lt": lambda a, b: 1.0 * (a < b)},
        **{"eq": lambda a, b: 1.0 * (a == b), "ne": lambda a, b: 1.0 * (a != b)},
        **{"not": lambda a: 1.0 * (a == 0), "and": lambda a, b: 1.0 * np.logical_and(a, b)},
        **{"if_else_zero": lambda a, b: np.where(a, b, 0.0), "copysign": np.copysign},
        **{"log1p": np.log1p, "expm1": np.expm1, "sq": np.square},
    }.items()
}


class Vectorised:
    """A small function run on many arguments at once, an instruction at a time, by NumPy.

    That is several times quicker than CasADi's own loop over them.
    """

    def __init__(self, inputs: list[Any], output: Any) -> None:
        function = ca.Function("vectorised", inputs, [ca.densify(ca.cse(output))])
        self._outputs, self._registers = output.numel(), function.sz_w()
        self._steps: list[tuple[int, int, Any]] = [
            (
                operation := function.instruction_id(k),
                function.instruction_output(k)[-1],
                np.float64(function.instruction_constant(k))
                if operation == ca.OP_CONST
                else function.instruction_input(k),
            )
            for k in range(function.n_instructions())
        ]

    def __call__(self, *arguments: Floats) -> Floats:
        """Each argument, and the result, has a row for each entry and a column for each call."""
        work: list[Any] = [None] * self._registers
        result = np.empty((self._outputs, arguments[0].shape[1]))
        with np.errstate(all="ignore"):
            for operation, target, sources in self._steps:
                if ufunc := _UFUNCS.get(operation):
                    work[target] = ufunc(*[work[k] for k in sources])
                elif operation == ca.OP_INPUT:
                    work[target] = arguments[sources[0]][sources[1]]
                elif operation == ca.OP_OUTPUT:
                    result[target] = work[sources[0]]
                else:
                    assert operation == ca.OP_CONST, f"CasADi's operation {operation} is not known"
                    work[target] = sources
        return result


class Compiled:
    """A function of one output, called without copies."""

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self.function = ca.Function("compiled", inputs, [output])
        self.size = output.nnz()
        self._shape = output.shape
        self._structure = np.array(output.row(), int), np.array(output.colind(), int)
        self._buffer, self._evaluate = self.function.buffer()

    def __call__(self, *arguments: Any) -> Floats:
        """The output's non-zeros."""
        arrays = [np.array(argument, dtype=float, ndmin=1) for argument in arguments]
        result = np.empty(self.size)
        for k, array in enumerate(arrays):
            self._buffer.set_arg(k, memoryview(array))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(result))  # type: ignore[arg-type]
        self._evaluate()
        return result

    def shaped(self, entries: Floats) -> sp.csc_array:
        return sp.csc_array((entries, *self._structure), shape=self._shape)

    def matrix(self, *arguments: Any) -> sp.csc_array:
        return self.shaped(self(*arguments))
