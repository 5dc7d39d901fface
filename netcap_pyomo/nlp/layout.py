"""Map between positions in a NumPy vector and entries of Pyomo variables, such as `flow[3]`."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby
from typing import Any

Run = tuple[str, Sequence[Any]]
"""The name of a variable and some of its indices. A scalar's index is None."""


class Layout:
    """The map between positions in a vector and the entries of Pyomo variables that they stand for.

    It lets solvers work on plain arrays, and outlives the Pyomo model, since it keeps only names
    and indices. The vector is a sequence of `runs`: each is a variable's name, with the indices
    that take the next positions. `size` is the vector's length.
    """

    def __init__(self, runs: Iterable[Run]) -> None:
        self.runs = list(runs)
        *self._starts, self.size = accumulate((len(run[1]) for run in self.runs), initial=0)
        self._positions: dict[str, dict[Any, int]] = {}

    @classmethod
    def of(cls, variables: Iterable[Any]) -> "Layout":
        """Make the layout of a vector that holds the given entries of Pyomo variables, in order."""
        runs = (list(run) for _, run in groupby(variables, lambda v: id(v.parent_component())))
        return cls((run[0].parent_component().name, [v.index() for v in run]) for run in runs)

    @property
    def names(self) -> list[str]:
        """The names of the variables in the vector, each once, in their order."""
        return list(dict.fromkeys(name for name, _ in self.runs))

    def span(self, name: str) -> slice:
        """Return the slice of the vector that holds the named variable, or an empty slice.

        If the variable's entries lie in several runs, this is the first of them.
        """
        for (known, indices), start in zip(self.runs, self._starts, strict=True):
            if known == name:
                return slice(start, start + len(indices))
        return slice(0, 0)

    def entry_at(self, position: int) -> tuple[str, Any]:
        """Return the name of the variable at a position of the vector, and its index there."""
        k = bisect_right(self._starts, position) - 1
        return self.runs[k][0], self.runs[k][1][position - self._starts[k]]

    def name_at(self, position: int) -> str:
        """Name the entry at a position of the vector as Pyomo does, such as `trips[1,3]`."""
        name, index = self.entry_at(position)
        parts = index if isinstance(index, tuple) else (index,)
        return name if index is None else f"{name}[{','.join(map(str, parts))}]"

    def positions(self, name: str) -> dict[Any, int]:
        """Return the position in the vector of each entry of the named variable, by its index.

        The result is empty if the vector does not hold that variable.
        """
        if name not in self._positions:
            self._positions[name] = {
                index: position
                for (known, indices), start in zip(self.runs, self._starts, strict=True)
                if known == name
                for position, index in enumerate(indices, start)
            }
        return self._positions[name]
