"""Puts the lower level's objective into units of time, so that its slopes are costs.

An objective times a constant has the same optimum, and so has its negative when that is maximised.
Only its slopes and duals would differ, and the upper level reads those as times.
"""

from collections import Counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.nlp.evaluation import number, slopes_of, temporary_values
from netcap_pyomo.nlp.integrals import Integrand
from netcap_pyomo.nlp.terms import summands, variables_in

_SAME = 1e-9


def in_time_units(model: Any, objective: Any, integrands: dict[int, Integrand]) -> float:
    """Make it a minimum in which link costs count once, and return what it was divided by."""
    sign = 1.0 if objective.is_minimizing() else -1.0
    weight = _weight_of_links(model, objective, integrands) or sign
    if weight * sign < 0:
        raise ModelError(
            f"{objective.name} would have travellers seek the dearest routes. Minimise their "
            "costs, or maximise the negative of that."
        )
    if weight != 1:
        objective.expr, objective.sense = objective.expr / weight, pyo.minimize
    return weight


def _weight_of_links(model: Any, objective: Any, integrands: dict[int, Integrand]) -> float:
    """That of most links' integrals, or 0 if nothing shows one.

    An objective that is written without them shows it on the empty network, if its slope there is
    the same multiple of every link's cost.
    """
    weights: Counter[int] = Counter()
    for factor, term in summands(objective.expr, integrands):
        own = integrands.get(id(term))
        if own and own.variable.parent_component() is model.flow:
            weights[id(term)] += factor  # type: ignore[assignment]
    if weights:
        return float(Counter(weights.values()).most_common(1)[0][0])

    unknowns = variables_in(objective.expr)
    others = {id(v) for v in unknowns if v.parent_component() is not model.flow}
    with temporary_values(unknowns, np.full(len(unknowns), NO_LOAD)):
        _, slopes = slopes_of(objective.expr, integrands, others)
        costs = [(a, number(cost)) for a, cost in (model.component("link_cost") or {}).items()]
    ratios = [slopes[id(model.flow[a])] / cost for a, cost in costs if cost]
    if not ratios or not np.allclose(ratios, ratios[0], rtol=_SAME, atol=0):
        return 0.0
    return float(f"{ratios[0]:.12g}")
