"""Rewrites a balance equation that a model file has edited into the form of the flow system.

A term for which that form has no place, such as a product of variables or a load in a production
balance, is replaced by an auxiliary variable, which a further constraint ties to it.
"""

from collections.abc import Mapping
from typing import Any, Literal

import pyomo.environ as pyo

from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.terms import summands

Role = Literal["load", "path", "extra", "routed"]
Summand = tuple[float, Any]
"""A factor, and the variable or the number that it multiplies."""


class BalanceRewriter:
    """Rewrites the edited balances of one model as linear equations that the flow system can read.

    `role` says what each variable is, and `set_of` to which choice set each choice belongs. Both
    are by the variable's id. Each method returns the auxiliary variables that it had to add.
    """

    def __init__(self, model: Any, role: Mapping[int, Role], set_of: Mapping[int, int]) -> None:
        self._model = model
        self._role = role
        self._set_of = set_of

    def production_balance(self, row: Any, choice_set: int) -> list[Any]:
        """Rewrite a choice set's balance so that it holds no load and no other set's choice."""
        linear, others = self._split(row, may_hold_loads=False, choice_set=choice_set)
        return self._rewrite(row, linear, others, self._path_coefficient(linear))[1]

    def pair_balance(self, row: Any) -> list[Any]:
        """Rewrite a pair's balance so that it holds no load, and its demand cannot go below 0."""
        linear, others = self._split(row, may_hold_loads=False)
        terms, auxiliary = self._rewrite(row, linear, others, self._path_coefficient(linear))
        if self._has_extras(linear):
            rest = sum(factor * term for factor, term in terms if not self._is(term, "path"))
            self._keep_from_below_zero(row, -rest)
        return auxiliary

    def load_balance(self, row: Any, load: Any) -> list[Any]:
        """Rewrite the balance that defines `load` so that it is linear, and `load` stays ≥ 0."""
        linear, others = self._split(row, may_hold_loads=True)
        coefficient = sum(factor for factor, term in linear if term is load)
        auxiliary = self._rewrite(row, linear, others, coefficient)[1]
        if self._has_extras(linear):
            self._keep_from_below_zero(row, load)
        return auxiliary

    def _split(
        self, row: Any, may_hold_loads: bool, choice_set: int | None = None
    ) -> tuple[list[Summand], list[Any]]:
        """Split an equation into the linear terms that may stay in it, and all its other terms."""
        if not row.equality:
            raise ModelError(f"{row.name} must be an equation. Add a variable for its slack.")
        linear: list[Summand] = []
        others = []
        for factor, term in [*summands(row.body), (-row.ub, None)]:
            if term is None:
                linear.append((factor, 1.0))
            elif self._may_stay(term, may_hold_loads, choice_set):
                linear.append((factor, term))
            elif factor:
                others.append(factor * term)
        return linear, others

    def _may_stay(self, term: Any, may_hold_loads: bool, choice_set: int | None) -> bool:
        """Tell whether a term is a variable for which this kind of balance has a place."""
        if not term.is_variable_type() or self._is(term, "routed"):
            return False
        if choice_set is not None and self._set_of.get(id(term), choice_set) != choice_set:
            return False
        return may_hold_loads or not self._is(term, "load")

    def _rewrite(
        self, row: Any, linear: list[Summand], others: list[Any], orientation: float
    ) -> tuple[list[Summand], list[Any]]:
        """Set an equation to its linear terms, plus one new variable for the sum of the others.

        It is negated if `orientation` is negative, since Pyomo swaps the sides of some equations
        by the number of their paths. Returns its new terms, and the new variable if there is one.
        """
        m = self._model
        terms = list(linear)
        auxiliary = []
        if others:
            if m.component("term_of") is None:
                m.term_of = pyo.Var(pyo.Any, dense=False)
                m.term_in = pyo.Constraint(pyo.Any)
            variable = m.term_of[row.name]
            variable.value = 0.0
            m.term_in[row.name] = variable == sum(others)
            auxiliary.append(variable)
            terms.append((1.0, variable))
        if orientation < 0:
            terms = [(-factor, term) for factor, term in terms]
        if others or orientation < 0:
            row.set_value(sum(factor * term for factor, term in terms) == 0)
        return terms, auxiliary

    def _keep_from_below_zero(self, row: Any, quantity: Any) -> None:
        """Add the constraint that `quantity`, which the balance `row` defines, is at least 0."""
        m = self._model
        if m.component("not_negative") is None:
            m.not_negative = pyo.Constraint(pyo.Any)
        m.not_negative[row.name] = quantity >= 0

    def _is(self, term: Any, role: Role) -> bool:
        """Tell whether a term is a variable with the given role."""
        return self._role.get(id(term)) == role

    def _has_extras(self, terms: list[Summand]) -> bool:
        """Tell whether any of the terms is a free variable that a model file added."""
        return any(self._is(term, "extra") for _, term in terms)

    def _path_coefficient(self, terms: list[Summand]) -> float:
        """Return the factor on the last path flow among the terms, or 0 if there is none."""
        return next((factor for factor, term in reversed(terms) if self._is(term, "path")), 0.0)
