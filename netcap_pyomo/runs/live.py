"""The live Pyomo models, to print, to hand to any solver, or to write to a file."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.mpec.single_level import build_mpec, load_equilibrium, relax
from netcap_pyomo.capacity.overload import todays_traffic
from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.formulation import ModelSource, Tangent
from netcap_pyomo.formulation.build import build_lower
from netcap_pyomo.results.atomic import write_files
from netcap_pyomo.runs.assignment import inputs_for
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

LEVELS = ("lower", "upper", "lp", "mpec")
_FORMATS = {".nl": "nl", ".lp": "lp", ".gms": "gams"}
_EXPORTED_RELAXATION = 1e-8


def pyomo_model(
    case: CaseSource,
    level: str = "lower",
    productions: Any = None,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
) -> Any:
    """A Pyomo model at the equilibrium of the given productions, and over its paths.

    "lower" is the convex program, "upper" the objective and limits, "lp" their linearisation in
    the change of each decision, and "mpec" the single-level form.
    """
    if level not in LEVELS:
        raise InputError(f"The level is one of {', '.join(LEVELS)}.{did_you_mean(level, LEVELS)}")
    setup = Setup.of(case, solver, model)
    inputs = inputs_for(setup, productions)
    with Control() as control:
        problem = open_problem(setup, control, level != "lower")
        today = todays_traffic(problem, refuse_overload=False)
        equilibrium = problem.lower.solve(inputs, today.equilibrium)
        at = Trial(problem, problem.upper.decide(inputs), equilibrium)
        routes = equilibrium.paths.routes(setup.case)
        if level == "lower":
            return _lower(at, routes)
        if level == "upper":
            return at.pyomo_model()
        return _linearised(problem, at) if level == "lp" else build_mpec(at, routes)


def export(
    case: CaseSource,
    path: str | Path,
    level: str | None = None,
    productions: Any = None,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
) -> Path:
    """Write `pyomo_model` as .nl, .lp or .gms. The level is "lp" for .lp, and else "lower"."""
    path = Path(path)
    if path.suffix not in _FORMATS:
        raise InputError(f"{path} must end in one of {', '.join(_FORMATS)}.")
    level = level or ("lp" if path.suffix == ".lp" else "lower")
    if path.suffix == ".lp" and level in ("lower", "mpec"):
        raise InputError(f"The {level} model is not linear. Write it as .nl or .gms.")
    built = pyomo_model(case, level, productions, solver=solver, model=model)
    if level == "mpec":
        relax(built, _EXPORTED_RELAXATION)
    with tempfile.TemporaryDirectory() as scratch, LoggingIntercept(module="pyomo"):
        try:
            options = {"symbolic_solver_labels": True}
            built.write(str(Path(scratch, path.name)), _FORMATS[path.suffix], io_options=options)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"Pyomo cannot write this model as {path.suffix}: {error}") from None
        write_files(path.parent, {f.name: f.read_bytes() for f in Path(scratch).iterdir()})
    return path


def _lower(at: Trial, routes: list[Any]) -> Any:
    """What cannot move is fixed: solvers need an interior, and ln q needs q > 0."""
    problem = at.problem
    m = build_lower(problem.formulation, problem.case, routes)
    load_equilibrium(m, at, routes)
    for origin in m.origins:
        if m.production[origin].value == 0:
            m.production_balance[origin].deactivate()
            for j in m.destinations_of[origin]:
                m.trips[origin, j].fix(1e-30)
                if pyo.value(m.fixed_trips[origin, j]) == 0:
                    m.pair_balance[origin, j].deactivate()
                    for r in m.paths_between[origin, j]:
                        m.path_flow[r].fix(0.0)
    return m


def _linearised(problem: Bilevel, at: Trial) -> Any:
    upper = problem.upper
    limits, every = np.flatnonzero(~upper.exempt), list(range(len(at.decision)))
    tangents = [
        Tangent(limit, float(at.excess[limit]), every, slopes.tolist())
        for limit, slopes in zip(limits.tolist(), at.slopes(limits), strict=True)
    ]
    bounds = list(
        zip((upper.lower - at.decision).tolist(), (upper.upper - at.decision).tolist(), strict=True)
    )
    penalty = 1e3 * len(every) * float(np.abs(at.gradient * upper.scale).max())
    return problem.formulation.replacement("linear_program")(
        at.gradient.tolist(), bounds, tangents, penalty
    )
