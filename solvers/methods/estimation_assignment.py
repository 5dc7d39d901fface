"""The estimation-assignment heuristic of Yang, Bell and Meng (2000).

It solves an LP in which routes and destinations keep their shares, assigns the answer, and repeats.
The LP does not see travellers react, so its fixed point need not be an optimum.
"""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from netcap_pyomo import Problem


def search(problem: Problem, options: dict[str, Any]) -> None:
    """Whole steps can cycle, so the share of the way that is taken halves at each turn."""
    x, last, share = problem.start, 0 * problem.start, 1.0
    for _ in range(options.get("iterations", 200)):
        point = problem.evaluate(x)
        room = problem.bounds - x[:, None]
        gradient, jacobian = point.fixed_share_gradient, point.fixed_share_jacobian
        lp = linprog(-gradient, jacobian, -point.excess, bounds=room)
        if not lp.success:
            return
        step = lp.x / problem.scale
        share = share / 2 if step @ last < 0 else min(1.2 * share, 1.0)
        if share * np.abs(step).max() < 1e-9:
            return
        x, last = np.clip(x + share * lp.x, *problem.bounds.T), step
