"""Solves the lower level alone: the equilibrium of destinations and routes at given productions."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.case.asked import recording
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.equilibrium import Equilibrium, LowerLevel, open_lower_level
from netcap_pyomo.equilibrium.today import Baselines
from netcap_pyomo.errors import InputError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.io import read_productions
from netcap_pyomo.results import Result
from netcap_pyomo.results.table_text import to_csv
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource
from netcap_pyomo.runs.tables import describe_equilibrium, stock_limits
from netcap_pyomo.tables.findings import listing

_LEAST_GAP = 1e-15
_UPPER_HOOKS = ("upper_level", "amend_upper")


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
    """Find the traffic equilibrium of a case's fixed trips and the given productions, if any.

    `productions` are the added trips by origin, which choose destinations: a table file, a
    DataFrame with zone and production, a Series or a dict. `gap` is the relative gap to reach.
    `solver` names a solver profile, and `model` any files that edit the model. Limits are reported,
    and are not enforced.
    """
    setup = Setup.of(case, solver, model).noting(productions, gap=gap)
    with Control(time_limit, progress) as control, control.timed():
        production = production_for(setup, productions, control)
        lower, equilibrium = solve_lower(setup, production, gap, control)
        inputs = equilibrium.inputs
        today = None
        if setup.case.limits.overloaded == "hold":
            today = Baselines(lower).today()[1]
        limits = stock_limits(lower.statement, equilibrium, np.nan, today)
        facts, tables = describe_equilibrium(lower, equilibrium, limits, control)
        facts |= {
            "peak_load_over_size": float(limits.load_over_size.max()),
            "peak_utilization": float(limits.utilization.max()),
            "fixed_trips": float(equilibrium.fixed_trips.sum()),
            "variable_trips": float(inputs.production.sum()),
        }
        result = setup.result("assign", "converged", control, facts, tables)
    given = to_csv({"zone": setup.case.zones.ids, "production": inputs.production})
    return replace(result, _inputs=partial(setup.reproduction, {"productions.csv": given}))


def production_for(setup: Setup, productions: Any, control: Control) -> Floats | None:
    """Read a user's table of added trips by origin as an array by zone. None gives None.

    Raises InputError if some are positive and the case has no dispersion for destination choice.
    """
    if productions is None:
        return None
    production = read_productions(productions, setup.case, control.notice)
    if production.any():
        setup.require_dispersion()
    return production


def solve_lower(
    setup: Setup, production: Floats | None, gap: float | None, control: Control
) -> tuple[LowerLevel, Equilibrium]:
    """Open a case's lower-level solver, and find the equilibrium at these productions by zone.

    `gap` is the relative gap to reach, or None for the default. The user is warned of model edits
    and settings that this leaves unused. Returns the solver and the equilibrium.
    """
    if gap is not None and not _LEAST_GAP <= gap < 1:
        raise InputError(f"The gap must be at least {_LEAST_GAP:g} and below 1, not {gap:g}.")
    setup.announce(control)
    setup.announce_unused(control, *_UPPER_HOOKS)
    with recording() as asked:
        lower = open_lower_level(setup.case, setup.formulation, setup.profile, control)
    have_all_run = not any(map(setup.formulation.edited, _UPPER_HOOKS))
    setup.announce_unread(control, lower.statement, asked, have_all_run)
    outline = lower.statement.outline
    decisions = setup.case.decisions
    for notice in outline.unreached.values():
        control.notice(notice)
    unknown = sorted(decisions.keys() - set(outline.input_names))
    if unknown:
        control.notice(
            f"model.decisions sets {listing(unknown)}, which this run ignores, because the lower "
            "level has no such fixed variable."
        )
    return lower, lower.solve(lower.statement.inputs(production, decisions), gap=gap)
