"""Warns of edits in a model file that have no effect on the problem that is solved.

The model is compared before and after the users' `amend_lower` or `amend_upper` functions run.
Whatever was declared or set must then be reachable from the objective or from an active constraint.
"""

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
_USED_BY_EQUATIONS = (pyo.Set, pyo.Param, pyo.Var, pyo.Expression)
"""Equations refer to components of these types, which therefore must not be replaced."""
_MISSPELT = 0.85
"""A name this similar to a component's is taken for a misspelling of it."""


class Guard:
    """A snapshot of a Pyomo model before users' files edit it, to detect edits with no effect.

    `level` is "lower" or "upper". `given` names the components that the upper-level model had
    before any file built on it, which need not be used.
    """

    def __init__(
        self, model: Any, formulation: Formulation, level: str, given: Collection[str] = ()
    ) -> None:
        self._model = model
        self._level = level
        self._attributes = dict(vars(model))
        self._stock_names = set(model.component_map())
        """The stock model's components. They may go unused, as tolls without a weight do."""
        if level == "upper":
            self._stock_names &= {*given, *_STOCK_UPPER}
        self._sizes: dict[str, Any] = {}
        self._before: dict[str, dict[Any, Any]] = {}
        if formulation.defining(f"amend_{level}"):
            self._sizes = {name: _size(value) for name, value in self._attributes.items()}
            self._before = {c.name: _contents(c) for c in _settable(model)}

    def compare_with(self, stock: Any) -> None:
        """Take the unedited `stock` model as the baseline for components and parameter values.

        Whatever differs from it then counts as an edit. This is for a user's file that builds the
        whole model itself, so that the snapshot already holds its edits.
        """
        self._stock_names &= set(stock.component_map())
        self._before |= {c.name: _contents(c) for c in _settable(stock) if c.ctype is pyo.Param}

    def unreached(
        self, integrands: Mapping[int, Integrand], shared: Collection[int] = ()
    ) -> dict[str, str]:
        """Return a warning, by component name, for each edit that has no effect on the problem.

        `integrands` gives the cost behind each integral, by the integral's id. `shared` holds the
        ids of variables that have their effect at the other level. Raises ModelError for an edit
        that replaces or resizes a component which equations use, or that misspells one.
        """
        self._refuse_structural_changes()
        notices = dict(self._stray_attributes())
        notices |= dict(self._unused_components(integrands, shared))
        notices |= dict(self._inactive_components())
        return notices

    def _notice(self, what: str, advice: str) -> str:
        """Return the warning that the component called `what` has no effect, ending in `advice`."""
        return (
            f"A model file sets {what}, which never reaches the {self._level} level's problem. "
            f"{advice}"
        )

    def _unused_components(
        self, integrands: Mapping[int, Integrand], shared: Collection[int]
    ) -> Iterator[tuple[str, str]]:
        """Yield a name and a warning for each edited component that no equation depends on.

        One that was set at all its indices passes if any entry is used. `integrands` gives the cost
        behind each integral, and `shared` the ids of variables that the other level uses.
        """
        edits = list(self._edited_entries())
        if not edits:
            return
        reached, zero_factors = dependencies_of(self._model, integrands)
        for component, edited in edits:
            unused = [e for e in edited if id(e) not in reached and id(e) not in shared]
            is_set_throughout = len(edited) == len(component)
            if not unused or (is_set_throughout and len(unused) < len(edited)):
                continue
            names = [component.name] if len(unused) == len(component) else [e.name for e in unused]
            advice = "Use it in the objective or in a constraint, or remove it."
            if zero := zero_factors.get(id(unused[0])):
                advice = f"It is multiplied by {zero}, which is 0."
            yield component.name, self._notice(listing(names), advice)

    def _inactive_components(self) -> Iterator[tuple[str, str]]:
        """Yield a name and a warning for each added component that the solvers will ignore.

        Those are Pyomo suffixes, and constraints or objectives with no active entry.
        """
        for component in self._model.component_objects((pyo.Constraint, pyo.Objective, pyo.Suffix)):
            name = component.name
            if name in self._stock_names:
                continue
            if component.ctype is pyo.Suffix:
                yield name, self._notice(name, "Suffixes are not passed on.")
            elif not any(entry.active for entry in component.values()):
                yield name, self._notice(name, "It is inactive or empty.")

    def _edited_entries(self) -> Iterator[tuple[Any, list[Any]]]:
        """Yield each component that a model file declared or set, with the entries concerned."""
        for component in (*_settable(self._model), *self._model.component_objects(pyo.Var)):
            name = component.name
            if name not in self._stock_names and not name.startswith("_"):
                yield component, list(component.values())
            elif name in self._before:
                changed = _changed_indices(component, self._before[name])
                if changed:
                    yield component, [component[index] for index in changed]

    def _refuse_structural_changes(self) -> None:
        """Raise ModelError if a component was replaced, deleted or resized since the snapshot.

        The equations are built already, and would go on using the old set, parameter or variable.
        """
        now = vars(self._model)
        for name, value in self._attributes.items():
            if getattr(value, "ctype", None) in _USED_BY_EQUATIONS and now.get(name) is not value:
                raise ModelError(
                    f"An amendment replaces or deletes m.{name}, but the equations would still use "
                    f"the old one. Set its entries instead, as in m.{name}[k] = ..."
                )
            if not name.startswith("_") and self._sizes.get(name) not in (None, _size(value)):
                raise ModelError(
                    f"An amendment changes m.{name}, but the equations are built from it already. "
                    "To close a pair, write m.trips[i, j].fix(0); other changes belong in the case."
                )

    def _stray_attributes(self) -> Iterator[tuple[str, str]]:
        """Yield a name and a warning for each plain number or bare inequality put on the model.

        Raises ModelError for a number whose name looks like a misspelt component's.
        """
        now = vars(self._model)
        components = [name for name, value in self._attributes.items() if hasattr(value, "ctype")]
        for name in sorted(now.keys() - self._attributes.keys()):
            value = now[name]
            if name.startswith("_") or hasattr(value, "ctype"):
                continue
            if isinstance(value, pe.RelationalExpression):
                yield name, self._notice(name, "Wrap it, as in pyo.Constraint(expr=...).")
            elif isinstance(value, int | float):
                if similar := get_close_matches(name, components, 1, _MISSPELT):
                    raise ModelError(f"Nothing uses m.{name}. Did you mean m.{similar[0]}?")
                advice = "It is no Pyomo component, so it acts only where a file reads it."
                yield name, f"A model file sets {name}, a plain number. {advice}"


def _settable(model: Any) -> Iterator[Any]:
    """Yield a model's named expressions and mutable parameters, whose entries a user can edit.

    A parameter that is not mutable enters equations as a plain number, and leaves no trace.
    """
    components = model.component_objects((pyo.Param, pyo.Expression))
    return (c for c in components if c.ctype is pyo.Expression or c.mutable)


def _contents(component: Any) -> dict[Any, Any]:
    """Return, by index, the expressions of an Expression or the numbers of a Param."""
    if component.ctype is pyo.Expression:
        return stored_in(component)
    numbers = component.extract_values().items()
    return {index: float(x) for index, x in numbers if isinstance(x, int | float)}


def _changed_indices(component: Any, before: dict[Any, Any]) -> list[Any]:
    """Return the indices at which a Param or an Expression no longer holds what it did `before`."""
    now = _contents(component).items()
    if component.ctype is pyo.Param:
        return [index for index, value in now if value != before.get(index, value)]
    return [index for index, value in now if value is not before.get(index, value)]


def _size(attribute: Any) -> Any:
    """Return an attribute's size, to detect later that it was resized, or None if it has none.

    That is a Pyomo set's length, or for a dict the length of each value (1 unless it is a list).
    """
    if isinstance(attribute, dict):
        return [len(part) if isinstance(part, list) else 1 for part in attribute.values()]
    return len(attribute) if getattr(attribute, "ctype", None) is pyo.Set else None
