"""Marginal-cost pricing, as a target for basin hopping.

No slope shows what a route could add while nobody takes it. If travellers pay in proportion to what
they cost the objective, they find the routes that serve it by themselves. This works for any
objective of the loads, and any policy that moves their costs.
"""

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.search import Search

_ROUNDS = 8
_FITTING_STEPS = 30


def marginal_cost_policy(search: Search, at: Trial) -> Floats:
    """Return the decisions of `at`, with prices and tolls moved towards marginal-cost pricing.

    Travellers' costs are then roughly in proportion to what their trips cost the objective. Decided
    capacities may move too. Whole steps would overshoot, so this takes a few rounds of successive
    averages, and each point is offered to `search`.
    """
    for number in range(_ROUNDS):
        step = _fitted_step(at) / (number + 2)
        trial = search.attempt(at.decision + step, at) if step.any() else None
        if trial is None:
            break
        at = trial
    return at.decision


def _fitted_step(at: Trial) -> Floats:
    """Return the change in tolls, prices and sizes that best aligns arc costs with marginal costs.

    An arc's marginal cost is what one more trip on it takes from the objective, times a common
    factor. The change and the factor are fitted by bounded least squares, with costs linearised at
    `at`. The change is zero if no load harms the objective, if costs are not separable, or if no
    decision moves a cost.
    """
    upper = at.problem.upper
    equilibrium = at.equilibrium
    costs = upper.statement.costs
    arcs_by_loads = equilibrium.system.arc_cost
    step = np.zeros(len(at.decision))
    marginal_cost = -arcs_by_loads @ at.load_gradient
    if not (marginal_cost > 0).any() or costs.why_not_separable:
        return step

    policies = np.flatnonzero(upper.is_policy)
    scale = upper.scale[policies]
    cost = arcs_by_loads @ equilibrium.cost
    by_inputs = costs.load_costs(equilibrium.inputs).by_inputs(equilibrium.load)
    effects = (arcs_by_loads @ by_inputs @ upper.decision_inputs)[:, policies] * scale
    if not (effects.count_nonzero() and np.isfinite(effects.sum() + cost.sum())):
        return step
    from scipy.optimize import lsq_linear  # Few runs come this far, and the import is slow.

    # The last unknown is the common factor.
    target = marginal_cost[:, None] * np.abs(cost).max() / marginal_cost.max()
    down, up = np.array(at.step_bounds(np.inf * upper.scale))[:, policies] / scale
    bounds = np.append(down, 0), np.append(up, np.inf)
    fit = lsq_linear(sp.hstack([effects, -target]), -cost, bounds, max_iter=_FITTING_STEPS)
    step[policies] = fit.x[:-1] * scale
    return step
