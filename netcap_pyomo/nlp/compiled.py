"""CasADi functions called on NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats


class Compiled:
    """A function of one output, or of `count` arguments laid end to end, called without copies."""

    def __init__(self, inputs: list[Any], output: Any, count: int = 1) -> None:
        self.function = ca.Function("compiled", inputs, [output])
        if count > 1:
            self.function = self.function.map(count)
        self.size = count * output.nnz()
        self._shape = output.shape
        self._structure = np.array(output.row(), int), np.array(output.colind(), int)
        self._buffer, self._evaluate = self.function.buffer()

    def __call__(self, *arguments: Any) -> Floats:
        """The output's non-zeros."""
        arrays = [np.ascontiguousarray(argument, dtype=float).ravel() for argument in arguments]
        result = np.empty(self.size)
        for k, array in enumerate(arrays):
            array = arrays[k] = array if array.flags.writeable else array.copy()
            self._buffer.set_arg(k, memoryview(array))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(result))  # type: ignore[arg-type]
        self._evaluate()
        return result

    def shaped(self, entries: Floats) -> sp.csc_array:
        return sp.csc_array((entries, *self._structure), shape=self._shape)

    def matrix(self, *arguments: Any) -> sp.csc_array:
        return self.shaped(self(*arguments))
