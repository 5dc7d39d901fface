"""Lets an upper-level model file read the lower level's variables, expressions and parameters.

`m.response` gives them as functions of the decisions. `m.today` and `m.free_flow` give them as
numbers, under today's traffic and on the empty network.
"""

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
    """A model file asked for a component that the lower level does not have."""


class Reader:
    """A view, such as `m.response`, whose attributes give the upper level the lower's components.

    `variable(name, index)` returns what to use for a lower-level variable: an upper-level variable,
    or a number. `finish(expression, entry)` returns what to use for the named expression `entry`,
    given its formula with the variables so replaced. `block` is a prefix for names in a Pyomo
    block.
    """

    def __init__(
        self,
        statement: Statement,
        variable: Callable[[str, Any], Any],
        finish: Callable[[Any, Any], Any],
        block: str = "",
    ) -> None:
        self._statement = statement
        self._variable = variable
        self._finish = finish
        self._block = block
        self._known: dict[str, Any] = {}
        self._read: set[str] = set()
        """The names of the components that were read, and of those that they are made of."""

    def __deepcopy__(self, _: Any) -> None:
        """Copy as None: a reader is bound to one model, so a clone of that model has no reader."""

    def __getattr__(self, name: str) -> Any:
        """Return the lower level's component `name` in a form that the upper level can use."""
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._known:
            self._known[name] = self._component(self._block + name)
        return self._known[name]

    def _component(self, name: str) -> Any:
        """Return the lower level's component `name` in upper-level variables or as numbers.

        An indexed one is a mapping whose entries are made on demand. The name is noted as read.
        Raises InputError if it is unknown, or is a variable that the equilibrium does not
        determine.
        """
        statement = self._statement
        outline = statement.outline
        kind = outline.kinds.get(name)
        self._read.add(name)
        if name == "pair_cost":
            name = PAIR_COST
            kind = "Var"
        if name in outline.parameters:
            indices = outline.parameters[name]
            entry = indices.__getitem__
        elif kind == "Var":
            system = statement.system
            indices = system.inputs.layout.positions(name) | system.responses.positions(name)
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
        """Return `component[index]` of the lower level in a form that the upper level can use.

        A block gives another reader, a parameter its value, and an expression its formula with the
        variables replaced. Raises InputError for an expression in path flows.
        """
        entry = component[index]
        if component.ctype is pyo.Block:
            return Reader(self._statement, self._variable, self._finish, f"{entry.name}.")
        if component.ctype is pyo.Param:
            return pyo.value(entry)
        parts = list(components_in(entry.expr))
        self._read |= {part.parent_component().name for part in parts}
        stand_ins = {}
        for variable in (part for part in parts if part.is_variable_type()):
            parent = variable.parent_component()
            if parent is self._statement.live.model.path_flow:
                raise InputError(
                    f"{entry.name} uses m.path_flow, which the upper level cannot read."
                )
            stand_ins[id(variable)] = self._variable(parent.name, variable.index())
        return self._finish(replace_expressions(entry.expr, stand_ins), entry)


class _Entries(Mapping[Any, Any]):
    """A read-only mapping over `indices`, whose values are made by `entry(index)` on demand."""

    def __init__(self, name: str, indices: Any, entry: Callable[[Any], Any]) -> None:
        self._name = name
        self._indices = indices
        self._entry = entry

    def __getitem__(self, index: Any) -> Any:
        if index not in self._indices:
            raise KeyError(f"the lower level's {self._name} has no index {index!r}")
        return self._entry(index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)


def value_in(statement: Statement, state: Callable[[], State], name: str, index: Any) -> float:
    """Return the value of the lower level's variable `name[index]` in the equilibrium `state()`.

    A fixed capacity or number of spaces of 0 is returned as a tiny number, so that it can divide.
    """
    inputs, response = state()
    position = inputs.layout.positions(name).get(index)
    if position is None:
        return float(response[statement.system.responses.positions(name)[index]])
    return float(inputs.vector[position]) or float(inputs.with_least_sizes().vector[position])
