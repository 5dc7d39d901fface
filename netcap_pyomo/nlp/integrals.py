"""Integrate Pyomo expressions symbolically, so that a model states a cost and never its integral.

Common forms have a closed form, such as the BPR, conical and Akçelik functions. Any other term is
integrated by Gauss–Legendre quadrature, and a piecewise cost piece by piece.
"""

from math import inf, isclose
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as pe
from pyomo.repn import generate_standard_repn

from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.pieces import at, conditions, resolved, switches
from netcap_pyomo.nlp.terms import additive_terms, is_constant, variables_in
from netcap_pyomo.nlp.translate import SMOOTH_FORMS

_QUADRATURE_POINTS = 32


class Integrand(NamedTuple):
    """A cost expression, with the variable that it is integrated over from 0."""

    cost: Any
    variable: Any


def integral(cost: Any, variable: Any) -> Any:
    """Declare an expression whose entry k is the integral of `cost[k]` from 0 to `variable[k]`.

    The entries are NaN until `derive_integrals` fills them in, after all model files have run, so
    they follow an edited cost. An entry that a model file sets itself is left as it is.
    """
    component = pyo.Expression(variable.index_set(), initialize=float("nan"))
    component.integrates = cost.name, variable.name
    return component


def integrands(model: Any) -> dict[int, Integrand]:
    """Find the entries of a model's `integral` components that are not yet filled in.

    Returns the cost and the variable of each, by the entry's id.
    """
    found = {}
    for component in model.component_objects(pyo.Expression):
        if hasattr(component, "integrates"):
            costs, variables = map(model.find_component, component.integrates)
            for index, entry in component.items():
                if is_constant(entry.expr) and np.isnan(pyo.value(entry.expr)):
                    found[id(entry)] = Integrand(costs[index], variables[index])
    return found


def derive_integrals(model: Any) -> dict[int, Integrand]:
    """Integrate the costs behind a model's `integral` placeholders, and fill those in.

    Returns the cost and the variable of each entry that it filled, by the entry's id. Raises
    ModelError if a cost depends on a second variable, jumps, or has a break point that is not
    fixed.
    """
    found = integrands(model)
    for component in model.component_objects(pyo.Expression):
        if not hasattr(component, "integrates"):
            continue
        for entry in component.values():
            if id(entry) not in found:
                continue
            cost, x = found[id(entry)]
            if others := [v.name for v in variables_in(cost) if v is not x]:
                raise ModelError(
                    f"{cost.name} depends on {others[0]} as well as on {x.name}, so it has "
                    "no integral. Where two loads slow each other equally, add one convex term in "
                    f"both to the objective, such as k * ({x.name} + {others[0]})**2. An effect "
                    "that is stronger one way than the other has no objective at all, and cannot "
                    "be solved here: put a fixed variable in place of the other load, and solve "
                    "again with its new value until that settles."
                )
            entry.set_value(_integrate_by_pieces(cost, x, 0, inf, cost))
    return found


def _integrate_by_pieces(node: Any, x: Any, low: Any, high: float, cost: Any) -> Any:
    """Integrate a piecewise expression `node` from `low` to x, for values of x up to `high`.

    The range is split at each break point. `cost` is the whole cost that `node` comes from. Raises
    ModelError if that cost jumps at a break point, or one is not a fixed value of x.
    """
    start = pyo.value(low)
    switch = next((one for one in switches(node) if not is_constant(one)), None)
    if switch is None:
        if not start:
            return _integrate(node, x)
        return at(_integrate(at(node, x, low + x), x), x, x - low)
    for condition in conditions(switch):
        line = _polynomial(condition, 1)
        if line is None:
            raise ModelError(
                f"{cost.name} changes piece where {condition} is 0, which is not a fixed value of "
                f"{x.name}. Write the condition as {x.name} <= a number. {SMOOTH_FORMS}"
            )
        if not pyo.value(line[1]):
            continue
        boundary = -line[0] / line[1]
        position = pyo.value(boundary)
        if start * (1 + 1e-12) < position < high * (1 - 1e-12):
            _require_continuous(cost, x, position)
            below = _integrate_by_pieces(node, x, low, position, cost)
            above = at(below, x, boundary) + _integrate_by_pieces(node, x, boundary, high, cost)
            return pyo.Expr_if(x <= boundary, below, above)
    inside = (start + min(high, 2 * start + 1)) / 2
    return _integrate_by_pieces(resolved(node, switch, x, inside), x, low, high, cost)


def _require_continuous(cost: Any, x: Any, position: float) -> None:
    """Raise ModelError if a cost jumps at the given value of its variable x."""
    before, after = (pyo.value(at(cost, x, position * (1 + side))) for side in (-1e-13, 1e-13))
    if not isclose(before, after, rel_tol=1e-6, abs_tol=1e-9):
        raise ModelError(
            f"{cost.name} jumps from {before:.6g} to {after:.6g} where {x.name} is {position:.6g}, "
            "so there may be no equilibrium. Join the pieces, or write a smooth step, such as "
            f"{after - before:.6g} / (1 + exp(({position:.6g} - {x.name}) / width))."
        )


def _integrate(node: Any, x: Any) -> Any:
    """Integrate a smooth expression from 0 to x term by term, in closed form or by quadrature."""
    total = 0
    for factor, term in additive_terms(node):
        exact = _closed_form(term, x)
        total += factor * (_quadrature(term, x) if exact is None else exact)
    return total


def _closed_form(term: Any, x: Any) -> Any:
    """Return the exact integral of one term from 0 to x, or None if no formula here fits it."""
    if is_constant(term):
        return term * x
    if term is x:
        return x**2 / 2
    if isinstance(term, pe.PowExpression) and is_constant(term.arg(1)):
        return _integrate_power(term.arg(0), term.arg(1), x)
    if isinstance(term, pe.DivisionExpression):
        top = _polynomial(term.arg(0), 1, is_divisor=False)
        bottom = _polynomial(term.arg(1), 1)
        if top and bottom and pyo.value(bottom[1]) != 0:
            quotient = top[1] / bottom[1]
            remainder = top[0] - quotient * bottom[0]
            return quotient * x + remainder * _integrate_power(term.arg(1), -1, x)
    if isinstance(term, pe.UnaryFunctionExpression):
        if term.getname() == "sqrt":
            return _integrate_power(term.arg(0), 0.5, x)
        line = _polynomial(term.arg(0), 1)
        if term.getname() == "exp" and line and pyo.value(line[1]) != 0:
            return (term - pyo.exp(line[0])) / line[1]
    return None


def _integrate_power(base: Any, exponent: Any, x: Any) -> Any:
    """Return the exact integral of base ** exponent from 0 to x, or None if no formula fits.

    There are formulas for any power of a linear base, and for the square root of a positive
    quadratic, as in the conical and Akçelik functions.
    """
    if line := _polynomial(base, 1):
        c, b = line
        if pyo.value(b) == 0:
            return c**exponent * x
        if pyo.value(exponent) == -1:
            return pyo.log(base / c) / b
        # A piece that starts from nothing can have a c just below 0, by rounding.
        at_zero = 0 if -1e-12 < pyo.value(c) <= 1e-12 else c ** (exponent + 1)
        return (base ** (exponent + 1) - at_zero) / (b * (exponent + 1))
    if pyo.value(exponent) == 0.5 and (parabola := _polynomial(base, 2)):
        c, b, a = parabola
        gap = 4 * a * c - b**2
        if pyo.value(a) > 0 and pyo.value(gap) > 0:

            def antiderivative(slope: Any, root: Any) -> Any:
                """Return ∫ √q for a quadratic q, at a point where q′ is `slope` and √q `root`."""
                logarithm = pyo.log(2 * pyo.sqrt(a) * root + slope)
                return slope * root / (4 * a) + gap * logarithm / (8 * a**1.5)

            return antiderivative(2 * a * x + b, pyo.sqrt(base)) - antiderivative(b, pyo.sqrt(c))
    return None


def _polynomial(node: Any, degree: int, is_divisor: bool = True) -> list[Any] | None:
    """Return the coefficients of a polynomial in one variable, from the constant up to `degree`.

    `degree` is 1 or 2. Returns None if `node` is no such polynomial. `is_divisor` says that the
    caller will divide by the coefficients: None is then also returned if new values of fixed
    variables could make one of them 0, other than the constant.
    """
    repn = generate_standard_repn(node, compute_values=False, quadratic=degree == 2)
    if repn.nonlinear_expr is not None:
        return None
    coefficients = [repn.constant, sum(repn.linear_coefs), sum(repn.quadratic_coefs)][: degree + 1]
    return None if is_divisor and any(map(_can_vanish, coefficients[1:])) else coefficients


def _can_vanish(coefficient: Any) -> bool:
    """Tell whether a coefficient might become 0 when the fixed variables in it take other values.

    Closed forms divide by their coefficients. One counts as safe only if each of its variables is
    itself a divisor, as the capacity is in 1 / capacity.
    """
    for variable in pe.identify_variables(coefficient):
        try:
            pyo.value(pe.replace_expressions(coefficient, {id(variable): 0.0}), exception=False)
        except ZeroDivisionError:
            continue
        return True
    return False


def _quadrature(term: Any, x: Any) -> Any:
    """Approximate the integral of a term from 0 to x by Gauss–Legendre quadrature, symbolically.

    It substitutes x s² for the argument, with s from 0 to 1, which smooths fractional powers at 0.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    return x * sum(
        weight * s * at(term, x, s * s * x)
        for s, weight in zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
    )
