"""Finds the global optimum of the MPEC over all paths, by SCIP's spatial branch and bound.

Each complementarity condition becomes a special ordered set (SOS1), on which SCIP branches. The
bound that SCIP proves shares no code with that of `certify`, so each is a check on the other.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.mpec.paths import FEW_PATHS, all_paths
from netcap_pyomo.capacity.mpec.rounds import run_mpec, true_equilibrium
from netcap_pyomo.capacity.mpec.safe_bounds import tighten_bounds, widen_nonlinear_equations
from netcap_pyomo.capacity.mpec.single_level import build_mpec, load_costs, scale_model
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, ModelError, SolverError, SolverSetupError
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.nlp.optimality import relax
from netcap_pyomo.nlp.problem import Options

_SETTINGS = {
    "limits/gap": 2e-5,
    "misc/catchctrlc": False,
    # A variable that presolving replaces by others loses its scale, which can make the bound false.
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    # It takes most of the time on a small case, and a local search has run already.
    "heuristics/multistart/freq": -1,
}
_CONVERGED_GAP = 1e-4
"""The gap between SCIP's bound and a verified point at which the search has converged."""
_LARGEST_UNIT = 100
"""No variable is measured in a larger unit than this many times the trips at the starting point."""
_NODES_PER_REPORT = 100


def run_scip(search: Search, start: Trial) -> Search:
    """Search for the global optimum with SCIP, and record the best point and the bound in `search`.

    A local search from `start` runs first. SCIP is not given that answer to prune by, so the answer
    is an independent check on SCIP's bound. Raises InputError if the case has too many paths.
    """
    problem = search.problem
    control = problem.control
    scip = _open_scip(problem.profile.mpec.scip_options)
    problem.upper.refuse_closed_decisions(problem.upper.implied_bounds()[0], "SCIP")
    paths = all_paths(problem.upper.statement, FEW_PATHS)
    if paths is None:
        raise InputError(
            f"{problem.case.name} has too many paths for SCIP: the most is {FEW_PATHS:,}. "
            "`netcap certify` needs no list of paths, and `--solver mpec-ipopt` finds a local "
            "optimum."
        )
    search.bound = np.inf
    try:
        run_mpec(search, start)
    except SolverSetupError:
        raise
    except SolverError as error:
        control.notice(f"The local search before SCIP gave no answer. {error}")
    at = search.best or start
    with control.phase("build"):
        decisions = _load_model(scip, at, paths)
    if search.best:  # SCIP need not find that point again, once its bound has come down to it.
        scip.setParam("limits/dual", 1 + scip.getParam("limits/gap"))
    with control.phase("mpec"):
        _optimize(scip, control)
    search.bound = at.objective + at.objective_scale * (_dual_bound(scip) - 1)
    if scip.getNSols():
        point = scip.getBestSol()
        decision = at.decision.copy()
        decision[list(decisions)] = [point[v] * unit for v, unit in decisions.values()]
        with control.finishing():
            found = true_equilibrium(search, decision, at)
        # SCIP's tolerances can leave a limit slightly broken.
        if not (_is_gap_closed(search) or control.stop_reason):
            run_mpec(search, found, local=True)
    if _is_gap_closed(search):
        return search.end("converged")
    control.check()
    control.notice(f"SCIP ended ({scip.getStatus()}) with no verified point close to its bound.")
    return search.end("stalled")


def _is_gap_closed(search: Search) -> bool:
    """Tell whether a search's best verified point is within the tolerance of its upper bound."""
    best, bound = search.best, search.bound
    return bool(
        best
        and bound is not None
        and bound - best.objective <= _CONVERGED_GAP * best.objective_scale
    )


def _dual_bound(scip: Any) -> float:
    """Return SCIP's bound on the objective, with SCIP's stand-in for infinity made infinite."""
    value = scip.getDualbound()
    return np.copysign(np.inf, value) if scip.isInfinity(abs(value)) else value


def _open_scip(options: Options) -> Any:
    """Return an empty SCIP model with our settings, overridden by the profile's `options`."""
    try:
        from pyscipopt import Model
    except ImportError:
        raise SolverSetupError("SCIP is not installed. Run `pip install pyscipopt`.") from None
    scip = Model()
    scip.hideOutput("display/verblevel" not in options)
    for name, value in {**_SETTINGS, **options}.items():
        try:
            scip.setParam(name, value)
        except (LookupError, TypeError, ValueError):
            raise SolverSetupError(
                f"SCIP refused {name} = {value!r}. Correct [mpec.scip_options] in the profile."
            ) from None
    return scip


def _load_model(scip: Any, at: Trial, paths: PathSet) -> dict[int, tuple[Any, float]]:
    """Build the MPEC over the given paths, and load it into SCIP by way of an .nl file.

    The objective is rescaled to be maximised, and to equal 1 at `at`. Returns a map from the number
    of each decision that SCIP has to its variable there, and the unit in which that is measured.
    Raises ModelError if SCIP cannot read the model.
    """
    m, decisions = build_mpec(at, paths)
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    gain = -objective.expr if objective.is_minimizing() else objective.expr
    objective.expr = 1 + (gain - at.objective) / at.objective_scale
    objective.sense = pyo.maximize
    _branch_on_complementarity(m)
    scale_model(m, objective, 1.0)
    _add_bounds(m, at, paths)
    widen_nonlinear_equations(m)
    _scale_by_upper_bounds(m, _LARGEST_UNIT * at.equilibrium.total_trips)
    with tempfile.TemporaryDirectory() as scratch, LoggingIntercept(module="pyomo"):
        path = Path(scratch, "mpec.nl")
        with path.open("w") as file:
            written = NLWriter().write(
                m, file, linear_presolve=False, export_defined_variables=False
            )
        try:
            scip.readProblem(str(path))
        except OSError:
            raise ModelError(
                "SCIP cannot read this model. It takes sums, products, powers, exp, log and abs, "
                "but no Expr_if. Use `netcap certify`, or `--solver mpec-ipopt`."
            ) from None
    read = sorted(scip.getVars(), key=lambda v: v.getIndex())
    in_scip = dict(zip(map(id, written.variables), read, strict=False))
    return {
        k: (in_scip[id(variable)], 1 / m.scaling_factor.get(variable, 1.0))
        for k, variable in enumerate(decisions)
        if id(variable) in in_scip
    }


def _branch_on_complementarity(m: Any) -> None:
    """Replace each complementarity condition of a Pyomo model by a special ordered set (SOS1).

    Of the condition's two non-negative sides, at most one may then be above 0.
    """
    for product in relax(m):
        condition = product.parent_block()
        condition.w = pyo.Var(within=pyo.NonNegativeReals)
        condition.we = pyo.Constraint(expr=condition.w == condition.c.body - condition.c.lb)
        condition.either = pyo.SOSConstraint(rule=lambda block: [block.v, block.w], sos=1)
        product.deactivate()


def _scale_by_upper_bounds(m: Any, largest_unit: float) -> None:
    """Rescale each bounded, non-negative variable of a Pyomo model, so that its upper bound is 1.

    No unit is made smaller than it was, or larger than `largest_unit`. In units of its limit, a
    load's fourth power has no coefficient as small as SCIP's tolerances.
    """
    for variable in m.component_data_objects(pyo.Var):
        if variable.has_lb() and variable.has_ub() and variable.lb >= 0:
            unit = min(variable.ub, largest_unit)
            if unit * m.scaling_factor.get(variable, 1.0) > 1:
                m.scaling_factor[variable] = 1 / unit


def _add_bounds(m: Any, at: Trial, paths: PathSet) -> None:
    """Add redundant balances and bounds on variables to the MPEC, to tighten SCIP's relaxations.

    They hold at every equilibrium. `m` is changed in place, `at` supplies its problem, and `paths`
    must be all the paths. The local solvers go without these, since they hinder IPOPT.
    """
    lower = m.lower
    system = at.equilibrium.system
    lower.production_balance.activate()
    for flow in (*lower.trips.values(), *lower.path_flow.values()):
        flow.setlb(0)
    tighten_bounds(m)
    if at.problem.is_smooth:
        lower.routed_balance.activate()
        return
    # No O-D pair costs less than its cheapest path does with every cost at its most favourable.
    low, high = np.array([cost.bounds for cost in load_costs(m)], dtype=float).T
    by_path = paths.sums(system.arc_cost.maximum(0) @ low + system.arc_cost.minimum(0) @ high)
    least = np.minimum.reduceat(by_path, paths.pair_start[:-1])
    for k in np.flatnonzero(np.isfinite(least)):
        m.pair_cost[system.commodities.ids[k]].setlb(float(least[k]))


def _optimize(scip: Any, control: Control) -> None:
    """Run SCIP, showing its progress, until it ends or the time limit or Ctrl-C stops it.

    Raises SolverError if SCIP fails.
    """
    from pyscipopt import SCIP_EVENTTYPE as EVENTS

    def poll(*_: object) -> None:
        """Interrupt SCIP if the run must stop, and otherwise report its gap now and then."""
        if control.stop_reason:
            scip.interruptSolve()
        elif scip.getNNodes() % _NODES_PER_REPORT == 1:
            gap = _dual_bound(scip) / max(scip.getPrimalbound(), 1) - 1
            control.report(f"SCIP at node {scip.getNNodes():,}, with a gap of {gap:.2%}")

    scip.attachEventHandlerCallback(poll, [EVENTS.PRESOLVEROUND, EVENTS.LPEVENT, EVENTS.NODESOLVED])
    scip.setParam("limits/time", np.clip(control.remaining, 0, scip.getParam("limits/time")))
    try:
        scip.optimize()
    except Exception as error:  # PySCIPOpt raises no narrower kind.
        raise SolverError(f"{error} Try other [mpec.scip_options], or `netcap certify`.") from None
