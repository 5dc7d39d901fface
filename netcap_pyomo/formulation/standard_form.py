"""Rewrites a flow conservation equation that a model file has edited into linear form.

A term that the solvers cannot take there, such as a product of variables or a link flow in an
origin's equation, is replaced by an auxiliary variable, which a further constraint ties to it.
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
    """Rewrites a model's edited flow conservation equations, in place, into the solvers' form.

    By a variable's id, `role` says what kind it is, and `set_of` gives the number of the origin
    (choice set) that a destination or mode choice belongs to. Each public method returns the
    auxiliary variables that it added for nonlinear or misplaced terms.
    """

    def __init__(self, model: Any, role: Mapping[int, Role], set_of: Mapping[int, int]) -> None:
        self._model = model
        self._role = role
        self._set_of = set_of

    def production_balance(self, row: Any, choice_set: int) -> list[Any]:
        """Rewrite the equation that splits the trips of origin number `choice_set` in linear form.

        Nonlinear terms, loads and other origins' choices move into one auxiliary variable. Returns
        a list of that variable, which is empty if none was needed.
        """
        linear, others = self._split(row, may_hold_loads=False, choice_set=choice_set)
        return self._rewrite(row, linear, others, self._path_coefficient(linear))[1]

    def pair_balance(self, row: Any) -> list[Any]:
        """Rewrite the equation between an OD pair's path flows and its demand in linear form.

        Nonlinear terms and loads move into an auxiliary variable, which is returned in a list if
        one was needed. If the equation holds a user's free variable, demand ≥ 0 is added to the
        model.
        """
        linear, others = self._split(row, may_hold_loads=False)
        terms, auxiliary = self._rewrite(row, linear, others, self._path_coefficient(linear))
        if self._has_extras(linear):
            rest = sum(factor * term for factor, term in terms if not self._is(term, "path"))
            self._keep_from_below_zero(row, -rest)
        return auxiliary

    def load_balance(self, row: Any, load: Any) -> list[Any]:
        """Rewrite the equation that defines `load`, such as a link's flow, in linear form.

        Nonlinear terms move into an auxiliary variable, which is returned in a list if one was
        needed. If the equation holds a user's free variable, `load` ≥ 0 is added to the model.
        """
        linear, others = self._split(row, may_hold_loads=True)
        coefficient = sum(factor for factor, term in linear if term is load)
        auxiliary = self._rewrite(row, linear, others, coefficient)[1]
        if self._has_extras(linear):
            self._keep_from_below_zero(row, load)
        return auxiliary

    def _split(
        self, row: Any, may_hold_loads: bool, choice_set: int | None = None
    ) -> tuple[list[Summand], list[Any]]:
        """Split an equation into the linear terms that may stay in it, and all its other terms.

        Loads, such as link flows, stay only if `may_hold_loads`. If `choice_set` numbers an origin,
        other origins' choices do not stay. Raises ModelError if `row` is an inequality.
        """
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
        """Tell whether a term is a plain variable that may stay in a flow conservation equation.

        A pair's total of logit routes never may, and a load only if `may_hold_loads`. If
        `choice_set` numbers an origin, another origin's choice may not.
        """
        if not term.is_variable_type() or self._is(term, "routed"):
            return False
        if choice_set is not None and self._set_of.get(id(term), choice_set) != choice_set:
            return False
        return may_hold_loads or not self._is(term, "load")

    def _rewrite(
        self, row: Any, linear: list[Summand], others: list[Any], orientation: float
    ) -> tuple[list[Summand], list[Any]]:
        """Set the equation `row` to its `linear` terms, plus one new variable for all `others`.

        A new constraint defines that variable. The equation is negated if `orientation` is
        negative, since Pyomo swaps the sides of some equations. Returns its new terms, and a list
        of the new variable, which is empty if there are no `others`.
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
        """Tell whether any term is a free variable that a user added, other than a mode choice."""
        return any(self._is(term, "extra") for _, term in terms)

    def _path_coefficient(self, terms: list[Summand]) -> float:
        """Return the factor on the last path flow among the terms, or 0 if there is none."""
        return next((factor for factor, term in reversed(terms) if self._is(term, "path")), 0.0)
