"""Solves the MPEC over all paths to global optimality. It shares no code with `certify`."""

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
_CLOSED = 1e-4
"""The gap between SCIP's bound and a verified point at which the search has converged."""


def run_scip(search: Search, start: Trial) -> Search:
    """A local search runs first. SCIP prunes nothing by its answer, which thus checks the bound."""
    problem, control = search.problem, search.problem.control
    scip = _open_scip(problem.profile.mpec.scip_options)
    problem.upper.refuse_closed_decisions(problem.upper.implied_bounds()[0], "SCIP")
    if (paths := all_paths(problem.upper.statement, FEW_PATHS)) is None:
        raise InputError(
            f"{problem.case.name} has too many paths for SCIP: the most is {FEW_PATHS:,}. "
            "`netcap certify` lists none, and `--solver mpec-ipopt` finds a local optimum."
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
        decisions = _hand_over(scip, at, paths)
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
        if not (_is_closed(search) or control.stop_reason):
            run_mpec(search, found, local=True)
    if _is_closed(search):
        return search.end("converged")
    control.check()
    control.notice(f"SCIP ended ({scip.getStatus()}) with no verified point close to its bound.")
    return search.end("stalled")


def _is_closed(search: Search) -> bool:
    best, bound = search.best, search.bound
    return bool(
        best and bound is not None and bound - best.objective <= _CLOSED * best.objective_scale
    )


def _dual_bound(scip: Any) -> float:
    value = scip.getDualbound()
    return np.copysign(np.inf, value) if scip.isInfinity(abs(value)) else value


def _open_scip(options: Options) -> Any:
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


def _hand_over(scip: Any, at: Trial, paths: PathSet) -> dict[int, tuple[Any, float]]:
    """Return, by decision, SCIP's variable and its unit. The objective is 1 at `at`."""
    m, decisions = build_mpec(at, paths)
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    gain = -objective.expr if objective.is_minimizing() else objective.expr
    objective.expr, objective.sense = 1 + (gain - at.objective) / at.objective_scale, pyo.maximize
    for product in relax(m):
        condition = product.parent_block()
        condition.w = pyo.Var(within=pyo.NonNegativeReals)
        condition.we = pyo.Constraint(expr=condition.w == condition.c.body - condition.c.lb)
        condition.either = pyo.SOSConstraint(rule=lambda own: [own.v, own.w], sos=1)
        product.deactivate()
    scale_model(m, objective, 1.0)
    _add_bounds(m, at, paths)
    widen_nonlinear_equations(m)
    # In units of its limit, a load's fourth power has no coefficient near SCIP's tolerances.
    factor, most = m.scaling_factor, 100 * at.equilibrium.total_trips
    for v in m.component_data_objects(pyo.Var):
        if v.has_lb() and v.has_ub() and v.lb >= 0 and min(v.ub, most) * factor.get(v, 1.0) > 1:
            factor[v] = 1 / min(v.ub, most)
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
    twin = dict(zip(map(id, written.variables), read, strict=False))
    return {
        k: (twin[id(v)], 1 / factor.get(v, 1.0)) for k, v in enumerate(decisions) if id(v) in twin
    }


def _add_bounds(m: Any, at: Trial, paths: PathSet) -> None:
    """State what holds at every equilibrium anyway. It hinders IPOPT, and SCIP needs it."""
    lower, system = m.lower, at.equilibrium.system
    lower.production_balance.activate()
    for flow in (*lower.trips.values(), *lower.path_flow.values()):
        flow.setlb(0)
    tighten_bounds(m)
    if at.problem.is_smooth:
        lower.routed_balance.activate()
        return
    low, high = np.array([cost.bounds for cost in load_costs(m)], dtype=float).T
    by_path = paths.sums(system.arc_cost.maximum(0) @ low + system.arc_cost.minimum(0) @ high)
    least = np.minimum.reduceat(by_path, paths.pair_start[:-1])
    for k in np.flatnonzero(np.isfinite(least)):
        m.pair_cost[system.commodities.ids[k]].setlb(float(least[k]))


def _optimize(scip: Any, control: Control) -> None:
    from pyscipopt import SCIP_EVENTTYPE as EVENTS

    def poll(*_: object) -> None:
        if control.stop_reason:
            scip.interruptSolve()
        elif scip.getNNodes() % 100 == 1:
            gap = _dual_bound(scip) / max(scip.getPrimalbound(), 1) - 1
            control.report(f"SCIP at node {scip.getNNodes():,}, with a gap of {gap:.2%}")

    scip.attachEventHandlerCallback(poll, [EVENTS.PRESOLVEROUND, EVENTS.LPEVENT, EVENTS.NODESOLVED])
    scip.setParam("limits/time", np.clip(control.remaining, 0, scip.getParam("limits/time")))
    try:
        scip.optimize()
    except Exception as error:  # PySCIPOpt raises no narrower kind.
        raise SolverError(f"{error} Try other [mpec.scip_options], or `netcap certify`.") from None
