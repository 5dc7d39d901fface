"""Names whatever a model file sets or declares that never reaches the problem that is solved."""

from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as pe

from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.files import Formulation
from netcap_pyomo.nlp.components import stored_in
from netcap_pyomo.nlp.evaluation import dependencies_of
from netcap_pyomo.nlp.integrals import Integrand
from netcap_pyomo.tables.findings import listing

_STOCK_UPPER = ("ratio", "rate", "weight", "objective", "link_limit", "parking_limit", "turn_limit")
"""The components that the stock upper level declares."""
_HELD = (pyo.Set, pyo.Param, pyo.Var, pyo.Expression)


class Guard:
    """Remembers a model as it is before the amendments, and judges it after them."""

    def __init__(
        self, model: Any, formulation: Formulation, level: str, given: Collection[str] = ()
    ) -> None:
        self._model, self._level = model, level
        self._attributes = dict(vars(model))
        self._stock_names = set(model.component_map())
        """The stock model's components. They may go unused, as tolls without a weight do."""
        if level == "upper":
            self._stock_names &= {*given, *_STOCK_UPPER}
        self._sizes: dict[str, Any] = {}
        self._before: dict[str, dict[Any, Any]] = {}
        if formulation.defining(f"amend_{level}"):
            self._sizes = {name: _size(held) for name, held in self._attributes.items()}
            self._before = {c.name: _contents(c) for c in _settable(model)}

    def compare_with(self, stock: Any) -> None:
        """A file that replaces the model sets those parameters that differ from the stock's."""
        self._stock_names &= set(stock.component_map())
        self._before |= {c.name: _contents(c) for c in _settable(stock) if c.ctype is pyo.Param}

    def unreached(
        self, integrands: Mapping[int, Integrand], shared: Collection[int] = ()
    ) -> dict[str, str]:
        """A notice by component. `shared` holds the ids of variables that act at the other level.

        An edit that leaves the equations at odds with the model's own components is refused.
        """
        notices = dict(self._stray_attributes())
        suspects = list(self._suspects())
        reached, muted = dependencies_of(self._model, integrands) if suspects else (set(), {})
        for component, edited in suspects:
            lost = [e for e in edited if id(e) not in reached and id(e) not in shared]
            if not lost or len(lost) < len(edited) == len(component):
                continue
            names = [component.name] if len(lost) == len(component) else [e.name for e in lost]
            cause = "Use it in the objective or in a constraint, or remove it."
            if zero := muted.get(id(lost[0])):
                cause = f"It is multiplied by {zero}, which is 0."
            notices[component.name] = f"{self._idle(listing(names))} {cause}"
        for component in self._model.component_objects((pyo.Constraint, pyo.Objective, pyo.Suffix)):
            is_row = component.ctype is not pyo.Suffix
            acts = is_row and any(entry.active for entry in component.values())
            if not acts and component.name not in self._stock_names:
                cause = "It is inactive or empty." if is_row else "Suffixes are not passed on."
                notices[component.name] = f"{self._idle(component.name)} {cause}"
        return notices

    def _idle(self, what: str) -> str:
        return f"A model file sets {what}, which never reaches the {self._level} level's problem."

    def _suspects(self) -> Iterator[tuple[Any, list[Any]]]:
        """Components with those of their entries that were declared or set."""
        for component in (*_settable(self._model), *self._model.component_objects(pyo.Var)):
            name = component.name
            if name not in self._stock_names and not name.startswith("_"):
                yield component, list(component.values())
            elif (before := self._before.get(name)) is not None:
                same = float.__eq__ if component.ctype is pyo.Param else lambda a, b: a is b
                now = _contents(component).items()
                if edited := [component[k] for k, x in now if not same(x, before.get(k, x))]:
                    yield component, edited

    def _stray_attributes(self) -> Iterator[tuple[str, str]]:
        after = vars(self._model)
        components = [n for n, held in self._attributes.items() if hasattr(held, "ctype")]
        for name, held in self._attributes.items():
            if getattr(held, "ctype", None) in _HELD and after.get(name) is not held:
                raise ModelError(
                    f"An amendment replaces or deletes m.{name}, but the equations would still use "
                    f"the old one. Set its entries instead, as in m.{name}[k] = ..."
                )
            if not name.startswith("_") and self._sizes.get(name) not in (None, _size(held)):
                raise ModelError(
                    f"An amendment changes m.{name}, but the equations are built from it already. "
                    "To close a pair, write m.trips[i, j].fix(0); other changes belong in the case."
                )
        for name in sorted(after.keys() - self._attributes.keys()):
            if name.startswith("_") or hasattr(after[name], "ctype"):
                continue
            near = get_close_matches(name, components, 1, 0.85)
            if near and isinstance(after[name], int | float):
                raise ModelError(f"Nothing uses m.{name}. Did you mean m.{near[0]}?")
            if isinstance(after[name], pe.RelationalExpression):
                yield name, f"{self._idle(name)} Wrap it, as in pyo.Constraint(expr=...)."
            elif isinstance(after[name], int | float):
                acts = "It is no Pyomo component, so it acts only where a file reads it."
                yield name, f"A model file sets {name}, a plain number. {acts}"


def _settable(model: Any) -> Iterator[Any]:
    """A parameter that is not mutable enters equations as a plain number, and leaves no trace."""
    components = model.component_objects((pyo.Param, pyo.Expression))
    return (c for c in components if c.ctype is pyo.Expression or c.mutable)


def _contents(component: Any) -> dict[Any, Any]:
    if component.ctype is pyo.Expression:
        return stored_in(component)
    numbers = component.extract_values().items()
    return {index: float(x) for index, x in numbers if isinstance(x, int | float)}


def _size(held: Any) -> Any:
    if isinstance(held, dict):
        return [len(part) if isinstance(part, list) else 1 for part in held.values()]
    return len(held) if getattr(held, "ctype", None) is pyo.Set else None
