"""The lower level alone."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from netcap_pyomo.control import Control, Progress
from netcap_pyomo.equilibrium import Equilibrium, Inputs, LowerLevel, open_lower_level
from netcap_pyomo.errors import InputError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.io import read_productions
from netcap_pyomo.results import Result
from netcap_pyomo.results.table_text import to_csv
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource
from netcap_pyomo.runs.tables import equilibrium_tables, stock_limits

_LEAST_GAP = 1e-15


def assign(
    case: CaseSource,
    productions: Any = None,
    *,
    gap: float | None = None,
    solver: SolverSource = None,
    model: ModelSource = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """The equilibrium of the fixed trips and the given productions (default none).

    `productions` is a table file, a DataFrame with zone and production, a Series or a dict.
    """
    setup = Setup.of(case, solver, model).noting(productions, gap=gap)
    with Control(time_limit, progress) as control, control.timed():
        inputs = inputs_for(setup, productions, control)
        lower, equilibrium = solve_lower(setup, inputs, gap, control)
        links, zones = stock_limits(setup.case, equilibrium, np.nan)
        facts = {
            "relative_gap": equilibrium.relative_gap,
            "logit_residual": equilibrium.logit_residual,
            "objective": equilibrium.objective,
            "peak_utilization": float(max(links.utilization.max(), zones.utilization.max())),
            "fixed_trips": float(equilibrium.fixed_trips.sum()),
            "variable_trips": float(inputs.production.sum()),
            "lower_level_solver": lower.name,
        }
        search_time = lower.search_time(equilibrium)
        tables = equilibrium_tables(setup.case, equilibrium, search_time, links, zones)
        result = setup.result("assign", "converged", control, facts, tables)
    given = to_csv({"zone": setup.case.zones.ids, "production": inputs.production})
    return replace(result, _inputs=partial(setup.reproduction, {"productions.csv": given}))


def inputs_for(setup: Setup, productions: Any, control: Control | None = None) -> Inputs:
    notice = (control or Control()).notice
    production = None if productions is None else read_productions(productions, setup.case, notice)
    if production is not None and production.any():
        setup.require_dispersion()
    return Inputs.of(setup.case, production)


def solve_lower(
    setup: Setup, inputs: Inputs, gap: float | None, control: Control
) -> tuple[LowerLevel, Equilibrium]:
    if gap is not None and not _LEAST_GAP <= gap < 1:
        raise InputError(f"The gap must be at least {_LEAST_GAP:g} and below 1, not {gap:g}.")
    setup.announce(control)
    setup.announce_unused(control, "upper_level", "amend_upper")
    lower = open_lower_level(setup.case, setup.formulation, setup.profile, control)
    return lower, lower.solve(inputs, gap=gap)
