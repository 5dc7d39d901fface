"""Scales the lower level's objective to units of time, so that its derivatives are costs.

An objective times a constant has the same optimum, and so has its negative when that is maximised.
Only its derivatives and duals would differ, and the upper level reads those as times.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.nlp.evaluation import number, slopes_of, temporary_values
from netcap_pyomo.nlp.integrals import Integrand
from netcap_pyomo.nlp.terms import summands, variables_in

_SAME_WEIGHT = 1e-9
"""Weights that differ by less than this share differ by rounding alone."""


def in_time_units(model: Any, objective: Any, integrands: dict[int, Integrand]) -> float:
    """Rescale an objective in place, so that it is minimised and link costs have a weight of 1.

    Returns the number that it was divided by, which is ±1 if no such weight can be found.
    `integrands` gives the cost behind each integral, by its id. Raises ModelError if the objective
    rewards travel cost.
    """
    sign = 1.0 if objective.is_minimizing() else -1.0
    weight = _weight_of_link_integrals(model, objective, integrands)
    if weight is None:
        weight = _weight_at_free_flow(model, objective, integrands)
    weight = weight or sign
    if weight * sign < 0:
        raise ModelError(
            f"{objective.name} would have travellers seek the dearest routes. Minimise their "
            "costs, or maximise the negative of that."
        )
    if weight != 1:
        objective.expr = objective.expr / weight
        objective.sense = pyo.minimize
    return weight


def _weight_of_link_integrals(
    model: Any, objective: Any, integrands: dict[int, Integrand]
) -> float | None:
    """Return the commonest factor on a link's cost integral in the objective, or None if none.

    `integrands` gives the cost and the variable of each integral, by the integral's id.
    """
    weights: dict[int, float] = defaultdict(float)
    for factor, term in summands(objective.expr, integrands):
        integrand = integrands.get(id(term))
        if integrand and integrand.variable.parent_component() is model.flow:
            weights[id(term)] += factor
    if not weights:
        return None
    return float(Counter(weights.values()).most_common(1)[0][0])


def _weight_at_free_flow(
    model: Any, objective: Any, integrands: dict[int, Integrand]
) -> float | None:
    """Return the objective's slope by a link's flow over that link's cost, on the empty network.

    Returns None unless that ratio is the same for every link that has a cost. `integrands` gives
    the cost behind each integral in the objective, by the integral's id.
    """
    variables = variables_in(objective.expr)
    not_flows = {id(v) for v in variables if v.parent_component() is not model.flow}
    with temporary_values(variables, np.full(len(variables), NO_LOAD)):
        _, slopes = slopes_of(objective.expr, integrands, not_flows)
        costs = [(a, number(cost)) for a, cost in (model.component("link_cost") or {}).items()]
    ratios = [slopes[id(model.flow[a])] / cost for a, cost in costs if cost]
    if not ratios or not np.allclose(ratios, ratios[0], rtol=_SAME_WEIGHT, atol=0):
        return None
    return float(f"{ratios[0]:.12g}")  # Drop the rounding, so that a weight of 1 is exactly 1.
