"""The default NLP back end: IPOPT as it ships in the CasADi wheel, run in this process."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
from threadpoolctl import OpenBLASController, ThreadpoolController, register

from netcap_pyomo.errors import SolverSetupError
from netcap_pyomo.nlp.problem import Options, Outcome, Problem, Solution
from netcap_pyomo.nlp.reduced import IPOPT_DEFAULTS, MUMPS_DEFAULTS, Reduced

_OUTCOMES: dict[str, Outcome] = {
    "Solve_Succeeded": "solved",
    "Feasible_Point_Found": "solved",
    "Solved_To_Acceptable_Level": "stalled",
    "Search_Direction_Becomes_Too_Small": "stalled",
    "Restoration_Failed": "stalled",
    "Error_In_Step_Computation": "stalled",
    "Infeasible_Problem_Detected": "infeasible",
    "Maximum_Iterations_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_WallTime_Exceeded": "limit",
    "User_Requested_Stop": "limit",
}


class CasadiIpopt:
    """An NLP back end that runs the IPOPT of the CasADi wheel in this process."""

    def __init__(self, options: Options) -> None:
        self._options = options
        _load_ipopt()
        self.name = f"IPOPT {_version()} (CasADi {ca.__version__})"

    def solve(self, problem: Problem, tuning: Options, stop: Callable[[], object]) -> Solution:
        """Solve a nonlinear program with IPOPT, warm-started from its duals if it has any.

        `tuning` holds IPOPT options, which the user's options override. The solve ends early once
        `stop` returns true. Raises SolverSetupError if IPOPT refuses an option.
        """
        reduced = Reduced(problem)
        poll = _StopCallback(stop)
        settings = {
            "ipopt": {**IPOPT_DEFAULTS, **MUMPS_DEFAULTS, **tuning, **self._options},
            "grad_f": reduced.gradient,
            "jac_g": reduced.jacobian,
            "hess_lag": reduced.hessian,
            "iteration_callback": poll,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
        }
        try:
            solver = ca.nlpsol("ipopt", "ipopt", reduced.nlp, settings)
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
            raise SolverSetupError(
                f"IPOPT refused the options {dict(self._options)}: {cause}\n"
                "Correct [nlp.options] in the solver profile."
            ) from None
        warm = {}
        if problem.duals is not None:
            duals, reduced_costs = reduced.warm_duals()
            warm = {"lam_g0": duals, "lam_x0": -reduced_costs}
        answer = solver(x0=reduced.start, **reduced.bounds, **warm)
        stats = solver.stats()
        status = stats["return_status"]
        steps = max(stats["iter_count"], 0) if "iterations" in stats else 0
        outcome = _OUTCOMES.get(status, "failed")
        message = status.replace("_", " ").lower()
        return reduced.solution(answer["x"].full(), answer["lam_g"].full(), outcome, message, steps)


class _StopCallback(ca.Callback):
    """A CasADi callback that ends an IPOPT solve after any iteration at which `stop` is true."""

    def __init__(self, stop: Callable[[], object]) -> None:
        super().__init__()
        self._stop = stop
        self.construct("poll", {})

    def get_n_in(self) -> int:
        """Tell CasADi that this callback takes one argument for each output of an NLP solver."""
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        """Tell CasADi that each argument is empty, so that it copies no iterate to the callback."""
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        """Return [1] to make IPOPT stop, or [0] to let it go on."""
        return [int(bool(self._stop()))]


@cache
def _load_ipopt() -> None:
    """Load CasADi's IPOPT plugin, once, and limit its BLAS to one thread.

    BLAS threads that wait for a busy core stall the linear solver MUMPS.
    """
    ca.load_nlpsol("ipopt")
    register(_CasadiBlas)
    ThreadpoolController().select(prefix="libcasadi-tp-openblas").limit(limits=1)


class _CasadiBlas(OpenBLASController):
    """Lets threadpoolctl recognise the copy of OpenBLAS in the CasADi wheel, by its file name."""

    filename_prefixes = ("libcasadi-tp-openblas",)


def _version() -> str:
    """Read the version of CasADi's IPOPT from its header file, or return "3" if there is none."""
    for header in Path(ca.__file__).parent.glob("include/coin-or/IpoptConfig.h"):
        if found := re.search(r'IPOPT_VERSION\s+"([^"]+)"', header.read_text()):
            return found[1]
    return "3"
