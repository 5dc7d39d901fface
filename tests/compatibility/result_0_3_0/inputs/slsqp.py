"""SciPy's sequential least squares programming, on the exact slopes."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from netcap_pyomo import Point, Problem, SolverError


def search(problem: Problem, options: dict[str, Any]) -> None:
    """SLSQP minimises, and works best if its variables and their slopes are near 1."""
    scale = problem.scale

    def at(y: Any) -> Point:
        return problem.evaluate(np.clip(y * scale, *problem.bounds.T))

    unit = np.abs(problem.evaluate(problem.start).gradient * scale).max() or 1.0
    with suppress(SolverError):  # At a kink it can leap to where no equilibrium is found.
        minimize(
            lambda y: -at(y).objective / unit,
            problem.start / scale,
            jac=lambda y: -at(y).gradient * scale / unit,
            bounds=problem.bounds / scale[:, None],
            constraints={
                "type": "ineq",
                "fun": lambda y: -at(y).excess,
                "jac": lambda y: -at(y).jacobian * scale,
            },
            method="SLSQP",
            options={"maxiter": options.get("iterations", 100), "ftol": 1e-10},
        )
