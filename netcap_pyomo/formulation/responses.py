"""The lower level as the upper level reads it: `m.response`, `m.today` and `m.free_flow`."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.formulation.inputs import State
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import PAIR_COST
from netcap_pyomo.nlp.terms import components_in


class UnknownNameError(InputError, AttributeError):
    pass


class Reader:
    """Its attributes are the lower level's variables, expressions and parameters.

    `variable` gives what stands for a variable, by name and index. `finish` takes an expression
    in those, and the lower level's own entry.
    """

    def __init__(
        self,
        statement: Statement,
        variable: Callable[[str, Any], Any],
        finish: Callable[[Any, Any], Any],
        block: str = "",
    ) -> None:
        self._statement, self._variable, self._finish = statement, variable, finish
        self._block = block
        self._known: dict[str, Any] = {}
        self._read: set[str] = set()
        """The names of the components that were read, and of those that they are made of."""

    def __deepcopy__(self, _: Any) -> None:
        """It is bound to one model, so a clone of that has none."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._known:
            self._known[name] = self._component(self._block + name)
        return self._known[name]

    def _component(self, name: str) -> Any:
        statement, outline = self._statement, self._statement.outline
        kind = outline.kinds.get(name)
        self._read.add(name)
        if name == "pair_cost":
            name, kind = PAIR_COST, "Var"
        if name in outline.parameters:
            indices, entry = outline.parameters[name], outline.parameters[name].__getitem__
        elif kind == "Var":
            layouts = statement.system.inputs.layout, statement.system.responses
            indices = {k: n for layout in layouts for k, n in layout.positions(name).items()}
            if not indices:
                raise InputError(f"The lower level does not determine {name}, so it has no value.")
            entry = partial(self._variable, name)
        elif kind in ("Expression", "Objective", "Param", "Block"):
            indices = statement.live.model.find_component(name)
            entry = partial(self._entry, indices)
        else:
            known = [n for n, k in outline.kinds.items() if k in ("Var", "Expression", "Param")]
            raise UnknownNameError(
                f"The lower level has no variable, expression or parameter '{name}'."
                f"{did_you_mean(name, [*known, 'pair_cost'])}"
            )
        is_scalar = len(indices) == 1 and None in list(indices)
        return entry(None) if is_scalar else _Entries(name, indices, entry)

    def _entry(self, component: Any, index: Any) -> Any:
        own = component[index]
        if component.ctype is pyo.Block:
            return Reader(self._statement, self._variable, self._finish, f"{own.name}.")
        if component.ctype is pyo.Param:
            return pyo.value(own)
        above, parts = {}, list(components_in(own.expr))
        self._read |= {part.parent_component().name for part in parts}
        for variable in (part for part in parts if part.is_variable_type()):
            if variable.parent_component() is self._statement.live.model.path_flow:
                raise InputError(f"{own.name} uses m.path_flow, which the upper level cannot read.")
            above[id(variable)] = self._variable(variable.parent_component().name, variable.index())
        return self._finish(replace_expressions(own.expr, above), own)


class _Entries(Mapping[Any, Any]):
    def __init__(self, name: str, indices: Any, entry: Callable[[Any], Any]) -> None:
        self._name, self._indices, self._entry = name, indices, entry

    def __getitem__(self, index: Any) -> Any:
        if index not in self._indices:
            raise KeyError(f"the lower level's {self._name} has no index {index!r}")
        return self._entry(index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)


def value_in(statement: Statement, state: Callable[[], State], name: str, index: Any) -> float:
    """A variable of the lower level at one equilibrium."""
    inputs, response = state()
    if (position := inputs.layout.positions(name).get(index)) is not None:
        value = float(inputs.vector[position])
        return value or float(inputs.with_least_sizes().vector[position])
    return float(response[statement.system.responses.positions(name)[index]])
