"""Holds an equilibrium against the Pyomo model's own expressions before it is reported."""

from typing import Any, NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats, totals
from netcap_pyomo.equilibrium.logit_check import load_again
from netcap_pyomo.equilibrium.path_model import model_at, set_flows
from netcap_pyomo.equilibrium.state import Equilibrium, require_rising
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import LEAST_SUPPLY

_COST_TOLERANCE, _SHARE_TOLERANCE, _BALANCE_TOLERANCE = 1e-8, 1e-7, 1e-9
"""How far the model may differ: relative to a cost, in a share, and relative to all trips."""
_IDLE = 1e-9
"""In units of the flow scale, a supply below this is too small for its shares to be checked."""


class Check(NamedTuple):
    """What the model itself says at an equilibrium."""

    residual: float
    """The worst relative error in a cost, or error in a destination share."""
    objective: float
    travel_time: Floats
    link_cost: Floats
    """As the model states it, which an added term or a constraint's dual is no part of."""
    search_time: Floats
    outside_set: float = 0.0
    """With logit routes: the share of the trips whose cheapest route is not in the set."""


def check(statement: Statement, equilibrium: Equilibrium) -> Check:
    statement = statement.at(equilibrium.inputs)
    require_rising(statement, equilibrium.inputs, equilibrium.load)
    point = equilibrium.inputs.vector, equilibrium.response, equilibrium.cost
    found = statement.remember(
        np.concatenate(point).tobytes(), lambda: _check(statement, equilibrium)
    )
    return _check_routes(statement, equilibrium, found) if statement.case.routes.is_logit else found


def _check_routes(statement: Statement, equilibrium: Equilibrium, found: Check) -> Check:
    """Load a plain logit again. Any other has been judged by the model's own slopes."""
    system, demand, cost = equilibrium.system, equilibrium.demand, equilibrium.arc_cost
    if statement.costs.why_not_separable:
        by_path = equilibrium.path_set.sums(cost)
        least = by_path[equilibrium.path_set.least(by_path)]
    else:
        with np.errstate(all="ignore"):
            on_arcs, logsum, least = load_again(statement, equilibrium)
        load = system.arc_load @ on_arcs + system.direct_load.at(
            equilibrium.inputs, equilibrium.unknowns
        )
        off = max(
            np.abs(load - equilibrium.load).sum() / (load.sum() or 1.0),
            np.abs(logsum - equilibrium.pair_cost).max() / equilibrium.time_scale,
        )
        _require_logit_routes(off, equilibrium)
        found = found._replace(residual=max(found.residual, float(off)))
    is_outside = ShortestPaths(system.commodities, cost).cost < (1 - _COST_TOLERANCE) * least
    return found._replace(outside_set=float(demand @ is_outside / (demand.sum() or 1.0)))


def _require_logit_routes(off: float, equilibrium: Equilibrium) -> None:
    if not off <= _SHARE_TOLERANCE + 100 * equilibrium.relative_gap:
        raise SolverError(
            f"Loaded again, the logit routes are off by {off:.1e}. Report this defect."
        )


def _check(statement: Statement, equilibrium: Equilibrium) -> Check:
    from netcap_pyomo.nlp.components import building
    from netcap_pyomo.nlp.evaluation import by_index, set_values, slopes_of

    case, system, is_logit = statement.case, statement.system, statement.case.routes.is_logit
    is_listed = is_logit and isinstance(equilibrium.paths, PathSet)
    lower = statement.listed if is_listed else statement.live
    if lower.has_own_balances and not is_logit:
        _require_balanced(statement, equilibrium)
    load, cost, shares = equilibrium.load, equilibrium.cost, equilibrium.shares
    inputs, set_of = system.with_stand_ins(equilibrium.inputs), system.set_of
    supply = system.supply.at(inputs, equilibrium.unknowns) / system.flow_scale
    chosen = system.flow_scale * np.maximum(supply, LEAST_SUPPLY)[set_of] * system.size
    chosen *= np.maximum(shares, 1e-80)
    counted = system.is_open & (supply > _IDLE)[set_of]
    with building():
        set_values(lower.inputs, inputs.vector)
        values = np.maximum(load, NO_LOAD), chosen, equilibrium.unknowns[len(shares) :]
        set_values(lower.responses, np.concatenate(values))
        skipped = {id(lower.choices[k]) for k in np.flatnonzero(~counted).tolist()}
        if is_listed:
            set_flows(lower, equilibrium)
        elif is_logit:
            unlisted = [*lower.path_flows, *lower.routed]
            set_values(unlisted, np.full(len(unlisted), NO_LOAD))
        objective, partials = slopes_of(lower.objective.expr, lower.integrands, skipped)
        for row, dual in zip(lower.side_rows, equilibrium.duals.tolist(), strict=True):
            for key, slope in slopes_of(row.body, lower.integrands, skipped)[1].items():
                partials[key] += dual * slope
        time, link_cost = (
            by_index(lower.model, n, case.network.links) for n in ("link_time", "link_cost")
        )
        search_time = by_index(lower.model, "search_time", case.zones.ids)
    by_load, by_choice = (
        np.array([partials.get(id(v), 0.0) for v in own]) for own in (lower.loads, lower.choices)
    )

    off = np.abs(by_load - cost) / np.maximum(np.abs(cost), 1e-3 * equilibrium.time_scale)
    # A power below 1 is so steep at no load that a solver's stand-in for none shows in its cost.
    off[(load == 0) & (cost > by_load) & (off < 1e-3)] = 0.0
    if not off.max() <= _COST_TOLERANCE:
        worst = int(np.argmax(np.nan_to_num(off, nan=np.inf)))
        evans = ", or use `--solver sab-evans`, which needs none" * (
            not statement.costs.why_not_separable
        )
        raise ModelError(
            f"The cost of {statement.describe(worst)} is {by_load[worst]:.9g} as the model states "
            f"it, but was solved as {cost[worst]:.9g}. It may bend too sharply for quadrature: set "
            f"its entry of the integral yourself{evans}."
        )

    travel = system.travel_cost(equilibrium.pair_cost, cost)[: len(shares)]
    total = np.where(counted, system.size * (by_choice + travel), 0.0)
    dearer = np.abs(total - totals(set_of, shares * total)[set_of])
    in_shares = float((shares * dearer).max() * case.usual_dispersion)
    if not in_shares <= _SHARE_TOLERANCE + 100 * equilibrium.logit_residual:
        raise SolverError(
            f"By the model's own expressions, the destination shares are off by {in_shares:.1e}. "
            "Report this defect."
        )
    if is_listed:
        _require_equal_routes(lower, equilibrium, partials)
    elif is_logit:
        # The routes' entropy is what the logsums save on the costs of the arcs.
        on_arcs = equilibrium.paths.on_arcs(equilibrium.demand, system.arc_load.shape[1])
        objective += float(
            equilibrium.demand @ equilibrium.pair_cost - on_arcs @ equilibrium.arc_cost
        )
    residual = max(float(off.max()), in_shares)
    return Check(residual, lower.objective_unit * objective, time, link_cost, search_time)


def _require_equal_routes(lower: Any, equilibrium: Equilibrium, slopes: dict[int, float]) -> None:
    """With its own slope, which holds the logarithm of its share, each route costs the logsum."""
    paths, size = equilibrium.path_set, equilibrium.system.path_size
    by_total = np.zeros(len(size))
    by_total[np.diff(paths.pair_start) > 1] = [slopes.get(id(v), 0.0) for v in lower.routed]
    own = by_total[paths.pair] + [slopes.get(id(v), 0.0) for v in lower.path_flows]
    cost = own / size[paths.pair] + paths.sums(equilibrium.arc_cost)
    dearer = paths.share * np.abs(cost - equilibrium.pair_cost[paths.pair])
    _require_logit_routes(dearer.max() / equilibrium.time_scale, equilibrium)


def _require_balanced(statement: Statement, equilibrium: Equilibrium) -> None:
    """The flow system was read from stand-in paths. Build the balances over the real ones."""
    from netcap_pyomo.nlp.evaluation import number

    lower = model_at(statement, equilibrium)
    size = _BALANCE_TOLERANCE * (equilibrium.total_trips + statement.system.flow_scale)
    for row in (row for row in lower.balances if not abs(number(row.body) - row.ub) <= size):
        raise ModelError(
            f"{row.name} does not hold for the paths that were found. A path must enter the "
            "balances by a factor for its pair, plus a factor for each link that it takes."
        )
