"""Hands users the Pyomo models of a case, to print, to solve with any solver, or to export."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.mpec.paths import FEW_PATHS, all_paths
from netcap_pyomo.capacity.mpec.single_level import build_mpec
from netcap_pyomo.capacity.overload import todays_traffic
from netcap_pyomo.capacity.start import given_decisions, inside
from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.formulation import ModelSource, Tangent
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.route_set import MOST_LISTED
from netcap_pyomo.nlp.factory import register
from netcap_pyomo.nlp.optimality import relax
from netcap_pyomo.results.atomic import write_files
from netcap_pyomo.run_lock import RUN_LOCK
from netcap_pyomo.runs.assignment import production_for
from netcap_pyomo.runs.live_lower import live_lower
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

LEVELS = ("lower", "upper", "lp", "mpec")
_FORMATS = {".nl": "nl", ".lp": "lp", ".gms": "gams"}
_EXPORTED_RELAXATION = 1e-8

register()


def pyomo_model(
    case: CaseSource,
    level: str = "lower",
    productions: Any = None,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
    paths: str | None = None,
) -> Any:
    """Build one of a case's Pyomo models, starting at the equilibrium of the given productions.

    The level "lower" is the equilibrium's convex program, "upper" the objective and limits, "lp"
    their linearisation in the change of each decision, and "mpec" the single-level form. The MPEC's
    `paths` are "all" or those "used" at that equilibrium, and by default all unless they are many.
    The other arguments are those of `assign`.
    """
    if level not in LEVELS:
        raise InputError(f"The level is one of {', '.join(LEVELS)}.{did_you_mean(level, LEVELS)}")
    if paths not in (None, "all", "used") or (paths and level != "mpec"):
        raise InputError('The paths are "all" or "used", and only the level mpec has that choice.')
    setup = Setup.of(case, solver, model)
    with Control() as control:
        production = production_for(setup, productions, control)
        problem = open_problem(setup, control, level != "lower", integers=level in LEVELS[:2])
        upper, today = problem.upper, todays_traffic(problem, refuse_overload=False)
        named = given_decisions(problem)
        inputs = problem.lower.statement.inputs(production)
        decision = upper.decide(None, named)
        decision[upper.is_production] = inputs.vector[upper.input_of[upper.is_production]]
        at = Trial(
            problem, decision, problem.lower.solve(upper.inputs(decision), today.equilibrium)
        )
        if level == "lower":
            return live_lower(at)
        if level == "upper":
            return at.upper_model().model
        if level == "lp":
            return _linearised(problem, inside(at))
        return build_mpec(at, _paths_for(problem, paths))[0]


def _paths_for(problem: Bilevel, choice: str | None) -> PathSet | None:
    """Return all the network's paths for an MPEC, or None if it is to keep to those in use.

    `choice` is the user's "all", "used" or None. "used" gives None, and so do logit routes, which
    are all in use. If the paths are too many, "all" raises InputError, and no choice gives None
    with a warning.
    """
    if choice == "used" or problem.is_smooth:
        return None
    most = MOST_LISTED if choice else FEW_PATHS
    paths = all_paths(problem.upper.statement, most)
    if paths is None:
        many = f"{problem.case.name} has over {most:,} paths"
        if choice:
            raise InputError(f"{many}, too many to list. Ask for the used paths instead.")
        problem.control.notice(
            f"{many}, so the MPEC holds only those in use at these productions. Its optimum may "
            "be no equilibrium, or far below the capacity. Check it with `netcap assign`."
        )
    return paths


def export(
    case: CaseSource,
    path: str | Path,
    level: str | None = None,
    productions: Any = None,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
    paths: str | None = None,
) -> Path:
    """Write one of a case's Pyomo models to a .nl, .lp or .gms file, and return the file's path.

    The arguments are those of `pyomo_model`. The level defaults to "lp" for a .lp file, and
    otherwise to "lower". An MPEC's complementarities are written as products ≤ 1e-8.
    """
    path = Path(path)
    if path.suffix not in _FORMATS:
        raise InputError(f"{path} must end in one of {', '.join(_FORMATS)}.")
    level = level or ("lp" if path.suffix == ".lp" else "lower")
    if path.suffix == ".lp" and level in ("lower", "mpec"):
        raise InputError(f"The {level} model is not linear. Write it as .nl or .gms.")
    built = pyomo_model(case, level, productions, solver=solver, model=model, paths=paths)
    if level == "mpec":
        relax(built, _EXPORTED_RELAXATION)
    with (
        RUN_LOCK.acquired(),
        tempfile.TemporaryDirectory() as scratch,
        LoggingIntercept(module="pyomo"),
    ):
        try:
            options = {"symbolic_solver_labels": True}
            built.write(str(Path(scratch, path.name)), _FORMATS[path.suffix], io_options=options)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"Pyomo cannot write this model as {path.suffix}: {error}") from None
        write_files(path.parent, {f.name: f.read_bytes() for f in Path(scratch).iterdir()})
    return path


def _linearised(problem: Bilevel, at: Trial) -> Any:
    """Build the Pyomo LP that linearises the upper level at the solved point `at`.

    Its variables are the changes in the decisions, with no trust region. It has every limit but
    those that were dropped because today's trips already break them.
    """
    upper = problem.upper
    limits = np.flatnonzero(~upper.exempt)
    every = list(range(len(at.decision)))
    tangents = [
        Tangent(limit, float(at.excess[limit]), every, slopes.tolist())
        for limit, slopes in zip(limits.tolist(), at.slopes(limits), strict=True)
    ]
    bounds = list(
        zip((upper.low - at.decision).tolist(), (upper.high - at.decision).tolist(), strict=True)
    )
    penalty = 1e3 * len(every) * float(np.abs(at.gradient * upper.scale).max())
    return problem.formulation.replacement("linear_program")(
        at.gradient.tolist(), bounds, tangents, penalty
    )
