"""SciPy's differential evolution, which uses no slopes. It needs finite bounds."""

from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from netcap_pyomo import Problem, SolverError


def search(problem: Problem, options: dict[str, Any]) -> None:
    """A decision with no bound is drawn within `reach` times its scale of the start."""
    reach = options.get("reach", 10) * np.outer(problem.scale, [-1, 1])
    box = np.where(np.isfinite(problem.bounds), problem.bounds, problem.start[:, None] + reach)
    size, random = options.get("population", 20), np.random.default_rng(options["seed"])

    def rank(x: Any) -> float:
        """Feasible points come first, by their objective, and then the others, by their excess."""
        try:
            point = problem.evaluate(np.clip(x, *box.T))
        except SolverError:
            return np.inf
        return -np.arcsinh(point.objective) if point.feasible else 1e3 + point.excess.max()

    differential_evolution(
        rank,
        box,
        init=np.vstack([problem.start, random.uniform(box[:, 0], box[:, 1], (size - 1, len(box)))]),
        maxiter=options.get("generations", 50),
        seed=random,
        tol=0,
        polish=False,
    )
