"""An NLP back end that runs IPOPT through cyipopt, with derivatives from CasADi."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.errors import SolverSetupError
from netcap_pyomo.nlp.problem import Options, Outcome, Problem, Solution
from netcap_pyomo.nlp.reduced import IPOPT_DEFAULTS, MUMPS_DEFAULTS, Reduced

_DEBIAN_PACKAGES = "g++ python3-dev pkg-config coinor-libipopt-dev liblapack-dev libblas-dev"
_OUTCOMES: dict[int, Outcome] = {
    **dict.fromkeys((0, 6), "solved"),
    **dict.fromkeys((1, 3, -2, -3), "stalled"),
    2: "infeasible",
    **dict.fromkeys((5, -1, -4, -5), "limit"),
}
"""By IPOPT's ApplicationReturnStatus. Any other code is a failure."""


class Cyipopt:
    """An NLP back end that runs IPOPT through the optional package cyipopt."""

    def __init__(self, options: Options) -> None:
        try:
            import cyipopt
        except ImportError as error:
            raise SolverSetupError(
                f"cyipopt cannot be imported ({error}). Install it with `conda install -c "
                "conda-forge cyipopt`. pip has to compile it: on Debian or Ubuntu, run "
                f'`apt-get install {_DEBIAN_PACKAGES}`, and then `pip install ".[cyipopt]"` in the '
                "checkout."
            ) from None
        self._cyipopt = cyipopt
        self._options = options
        version = ".".join(map(str, cyipopt.IPOPT_VERSION))
        self.name = f"IPOPT {version} (cyipopt {cyipopt.__version__})"

    def solve(self, problem: Problem, tuning: Options, stop: Callable[[], object]) -> Solution:
        """Solve a nonlinear program with IPOPT, warm-started from its duals if it has any.

        `tuning` holds IPOPT options, which the user's options override. The solve ends early once
        `stop` returns true. Raises SolverSetupError if IPOPT refuses an option.
        """
        reduced = Reduced(problem)
        callbacks = _Callbacks(reduced, stop)
        sizes = len(reduced.start), len(problem.rows)
        solver = self._cyipopt.Problem(*sizes, callbacks, *reduced.bounds.values())
        with suppress(TypeError):  # a build without MUMPS does not know them
            for key, setting in MUMPS_DEFAULTS.items():
                solver.add_option(key, setting)
        for key, setting in {**IPOPT_DEFAULTS, **tuning, **self._options}.items():
            _set_option(solver, key, setting)
        warm = {}
        if problem.duals is not None:
            duals, costs = reduced.warm_duals()
            warm = {"lagrange": duals, "zl": np.maximum(costs, 0), "zu": np.maximum(-costs, 0)}
        x, info = solver.solve(reduced.start, **warm)
        outcome = _OUTCOMES.get(info["status"], "failed")
        message = info["status_msg"].decode()
        return reduced.solution(x, info["mult_g"], outcome, message, callbacks.iterations)


def _set_option(solver: Any, key: str, setting: Any) -> None:
    """Set one IPOPT option on a cyipopt problem, or raise SolverSetupError if it is refused.

    An integer that is refused is tried again as a float, since a profile may say 60 for 60.0.
    """
    for candidate in (setting, float(setting)) if isinstance(setting, int) else (setting,):
        with suppress(TypeError):
            solver.add_option(key, candidate)
            return
    raise SolverSetupError(
        f"IPOPT refused the option {key} = {setting!r}. Correct [nlp.options] in the profile."
    )


class _Callbacks:
    """A problem's functions and derivatives, as the methods that cyipopt calls by name."""

    def __init__(self, reduced: Reduced, stop: Callable[[], object]) -> None:
        self._reduced = reduced
        self._stop = stop
        self.iterations = 0

    def objective(self, x: Floats) -> float:
        """Return the scaled objective at x."""
        return float(self._reduced.values(x)[0])

    def constraints(self, x: Floats) -> Floats:
        """Return the scaled body of each constraint at x."""
        return self._reduced.values(x)[1].full().ravel()

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient of the scaled objective at x."""
        return self._reduced.gradient(x, [])[1].full().ravel()

    def jacobian(self, x: Floats) -> Floats:
        """Return the nonzeros of the constraints' Jacobian at x."""
        return np.array(self._reduced.jacobian(x, [])[1].nonzeros())

    def jacobianstructure(self) -> Any:
        """Return the row and the column of each nonzero of the constraints' Jacobian."""
        return self._reduced.jacobian.sparsity_out(1).get_triplet()

    def hessian(self, x: Floats, duals: Floats, weight: float) -> Floats:
        """Return the nonzeros in one triangle of the Lagrangian's Hessian at x.

        The Lagrangian is `weight` times the objective, plus `duals` times the constraints.
        """
        return np.array(self._reduced.hessian(x, [], weight, duals).nonzeros())

    def hessianstructure(self) -> Any:
        """Return the row and the column of each nonzero in the Hessian's lower triangle.

        CasADi keeps the upper triangle, so its rows and columns are swapped.
        """
        return self._reduced.hessian.sparsity_out(0).get_triplet()[::-1]

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        """Record IPOPT's iteration count, and return False if the solve should stop."""
        self.iterations = iteration
        return not self._stop()
