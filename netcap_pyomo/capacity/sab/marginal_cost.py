"""Marginal-cost pricing, for any objective of the loads and any policy that moves their costs.

No slope shows what a route is worth while nobody takes it. If travellers pay in proportion to what
they cost the objective, they find the routes that serve it by themselves.
"""

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.search import Search

_ROUNDS, _FITTING_STEPS = 8, 30


def marginal_cost_policy(search: Search, at: Trial) -> Floats:
    """Return the decisions after a few rounds of successive averages, as whole steps overshoot."""
    for number in range(_ROUNDS):
        step = _fitted_step(at) / (number + 2)
        if not step.any() or (trial := search.attempt(at.decision + step, at)) is None:
            break
        at = trial
    return at.decision


def _fitted_step(at: Trial) -> Floats:
    """Return the change of policy that brings the arcs' costs nearest to a multiple of their harm.

    It is zero if the objective holds no load, or no policy moves a cost.
    """
    upper, state, step = at.problem.upper, at.equilibrium, np.zeros(len(at.decision))
    arcs, free = state.system.arc_cost, np.flatnonzero(upper.is_policy)
    harm, cost = -arcs @ at.load_gradient, arcs @ state.cost
    if not (harm > 0).any() or upper.statement.costs.why_not_separable:
        return step
    by_inputs = upper.statement.costs.load_costs(state.inputs).by_inputs(state.load)
    effects = (arcs @ by_inputs @ upper.decision_inputs)[:, free] * upper.scale[free]
    if not (effects.count_nonzero() and np.isfinite(effects.sum() + cost.sum())):
        return step
    from scipy.optimize import lsq_linear  # Few runs come this far, and the import is slow.

    columns = sp.hstack([effects, -harm[:, None] * np.abs(cost).max() / harm.max()])
    down, up = np.array(at.step_bounds(np.inf * upper.scale))[:, free] / upper.scale[free]
    bounds = np.append(down, 0), np.append(up, np.inf)
    fit = lsq_linear(columns, -cost, bounds, max_iter=_FITTING_STEPS)
    step[free] = fit.x[:-1] * upper.scale[free]
    return step
