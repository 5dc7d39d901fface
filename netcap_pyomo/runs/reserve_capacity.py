"""The reserve capacity as a result."""

import numpy as np

from netcap_pyomo.capacity.explain.bottlenecks import Bottleneck, binding_limits
from netcap_pyomo.capacity.explain.verify import verified
from netcap_pyomo.capacity.overload import todays_traffic
from netcap_pyomo.capacity.reserve import ReserveSearch
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import StoppedError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.results import Result
from netcap_pyomo.runs.limits import describe_point
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource


def reserve(
    case: CaseSource,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """The largest multiple of the fixed trips that meets every limit, with no variable trips."""
    setup = Setup.of(case, solver, model)
    with Control(time_limit, progress) as control:
        return run_reserve(setup, control)


def run_reserve(setup: Setup, control: Control) -> Result:
    problem = open_problem(setup, control)
    search, reason = ReserveSearch(todays_traffic(problem, refuse_overload=False)), ""
    try:
        with control.timed():
            search.run()
    except StoppedError as stop:
        if search.best is None:
            raise
        reason = str(stop)
    assert search.best is not None
    with control.finishing():
        best = verified(search.best)
    limits = binding_limits(best)
    limits = limits[search.limits[limits]]
    binding = [
        Bottleneck(k)
        for k in limits[np.argsort(-best.excess[limits].round(7), kind="stable")].tolist()
    ]
    facts, tables = describe_point(best, binding, priced=False)
    found = {
        "multiplier": best.equilibrium.inputs.multiplier,
        "capacity": best.equilibrium.total_trips,
        "stop_reason": reason,
    }
    status = "stopped" if reason else "converged"
    return setup.result("reserve", status, control, {**found, **facts}, tables)
