"""Verify an equilibrium against the Pyomo model's own expressions, before it is reported.

Pyomo differentiates the objective at the equilibrium, apart from any solver. The costs and the
logit shares must agree with those derivatives. Logit routes are also loaded again by other code.
"""

from typing import Any, NamedTuple

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, totals
from netcap_pyomo.equilibrium.acceptance import require_rising
from netcap_pyomo.equilibrium.logit_check import load_again
from netcap_pyomo.equilibrium.path_model import model_at, set_path_flows
from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.errors import ModelError, SolverError
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.shortest import ShortestPaths
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import LEAST_SUPPLY

_COST_TOLERANCE = 1e-8
"""The relative error that is allowed in a cost."""
_SMALL_COST = 1e-3
"""A cost below this share of a typical trip's is compared as if it were that large."""
_EMPTY_COST_TOLERANCE = 1e-3
"""The relative error that is allowed in the cost of a load of 0."""
_SHARE_TOLERANCE = 1e-7
"""The error that is allowed in a share, beyond `_RESIDUAL_FACTOR` times the solver's residual."""
_RESIDUAL_FACTOR = 100
_BALANCE_TOLERANCE = 1e-9
"""The error that is allowed in a balance equation, as a share of all trips."""
_LEAST_CHECKED_SUPPLY = 1e-9
"""In units of the flow scale, a supply below this is too small for its shares to be checked."""
_LEAST_SHARE = 1e-80
"""It stands for a share of 0, whose logarithm has no value."""


class Check(NamedTuple):
    """A verified equilibrium's error, with the Pyomo model's objective, times and costs there."""

    residual: float
    """The worst relative error in a cost, or error in a destination share."""
    objective: float
    travel_time: Floats
    """By link."""
    link_cost: Floats
    """By link: the model's `link_cost`, without any added term or constraint's dual."""
    search_time: Floats
    """By zone."""
    outside_set: float = 0.0
    """With logit routes: the share of the trips whose cheapest route is not in the set."""


def check(statement: Statement, equilibrium: Equilibrium) -> Check:
    """Verify an equilibrium against the Pyomo model, and return the model's own values there.

    The costs, the logit shares and any logit route flows are checked, but not the gap of
    shortest-path routes. Raises ModelError or SolverError if they disagree with the model. The
    model's values may be cached on disk.
    """
    statement = statement.at(equilibrium.inputs)
    require_rising(statement, equilibrium.inputs, equilibrium.load)
    key = np.concatenate([equilibrium.inputs.vector, equilibrium.response, equilibrium.cost])
    found = statement.remember(key.tobytes(), lambda: _check_by_model(statement, equilibrium))
    if statement.case.routes.is_logit:
        return _check_logit_routes(statement, equilibrium, found)
    return found


def _check_by_model(statement: Statement, equilibrium: Equilibrium) -> Check:
    """Verify an equilibrium's costs and logit shares against the Pyomo model's own derivatives.

    It overwrites the model's variables. Returns the worst error, with the model's objective and
    times, or raises ModelError or SolverError if they disagree.
    """
    from netcap_pyomo.nlp.components import building
    from netcap_pyomo.nlp.evaluation import by_index

    case, system = statement.case, statement.system
    is_logit = case.routes.is_logit
    is_listed = is_logit and isinstance(equilibrium.paths, PathSet)
    lower = statement.listed if is_listed else statement.live
    if lower.has_own_balances and not is_logit:
        _require_balanced(statement, equilibrium)
    with building():
        is_checked = _write_equilibrium(statement, lower, equilibrium)
        objective, gradient = _objective_and_gradient(lower, equilibrium.duals, is_checked)
        travel_time = by_index(lower.model, "link_time", case.network.links)
        link_cost = by_index(lower.model, "link_cost", case.network.links)
        search_time = by_index(lower.model, "search_time", case.zones.ids)

    cost_error = _check_costs(statement, equilibrium, _entries(gradient, lower.loads))
    share_error = _check_shares(
        statement, equilibrium, _entries(gradient, lower.choices), is_checked
    )
    if is_listed:
        _check_listed_routes(lower, equilibrium, gradient)
    elif is_logit:
        # The model holds no routes. Their entropy is what the logsums save on the arcs' costs.
        demand = equilibrium.demand
        arc_flow = equilibrium.paths.on_arcs(demand, system.arc_load.shape[1])
        objective += float(demand @ equilibrium.pair_cost - arc_flow @ equilibrium.arc_cost)
    residual = max(cost_error, share_error)
    return Check(residual, lower.objective_unit * objective, travel_time, link_cost, search_time)


def _write_equilibrium(statement: Statement, lower: Any, equilibrium: Equilibrium) -> Bools:
    """Write an equilibrium into the variables of the Pyomo model `lower`, with zeros made tiny.

    Logarithms then have values. Returns, for each destination or mode choice, whether its share can
    be checked: it is available, and its origin sends more than a trace of trips.
    """
    from netcap_pyomo.nlp.evaluation import set_values

    system = statement.system
    inputs = system.with_stand_ins(equilibrium.inputs)
    supply = system.supply.at(inputs, equilibrium.unknowns) / system.flow_scale
    choices = system.flow_scale * np.maximum(supply, LEAST_SUPPLY)[system.set_of] * system.size
    choices *= np.maximum(equilibrium.shares, _LEAST_SHARE)
    loads = np.maximum(equilibrium.load, NO_LOAD)
    extras = equilibrium.unknowns[len(choices) :]
    set_values(lower.inputs, inputs.vector)
    set_values(lower.responses, np.concatenate([loads, choices, extras]))
    if statement.case.routes.is_logit:
        if isinstance(equilibrium.paths, PathSet):
            set_path_flows(lower, equilibrium)
        else:
            route_variables = [*lower.path_flows, *lower.routed]
            set_values(route_variables, np.full(len(route_variables), NO_LOAD))
    return system.is_open & (supply > _LEAST_CHECKED_SUPPLY)[system.set_of]


def _objective_and_gradient(
    lower: Any, duals: Floats, is_checked: Bools
) -> tuple[float, dict[int, float]]:
    """Return the Pyomo model's objective and its Lagrangian's gradient, at its present values.

    The gradient is keyed by each variable's `id`. `duals` belong to the constraints that a model
    file adds. `is_checked` is by destination or mode choice, and the terms of those that it does
    not mark are skipped.
    """
    from netcap_pyomo.nlp.evaluation import slopes_of

    skipped = {id(lower.choices[k]) for k in np.flatnonzero(~is_checked).tolist()}
    objective, gradient = slopes_of(lower.objective.expr, lower.integrands, skipped)
    for row, dual in zip(lower.side_rows, duals.tolist(), strict=True):
        _, row_gradient = slopes_of(row.body, lower.integrands, skipped)
        for variable, slope in row_gradient.items():
            gradient[variable] += dual * slope
    return objective, gradient


def _entries(gradient: dict[int, float], variables: list[Any]) -> Floats:
    """Return a gradient's entries for a list of Pyomo variables, with 0 for any that it lacks."""
    return np.array([gradient.get(id(variable), 0.0) for variable in variables])


def _check_costs(statement: Statement, equilibrium: Equilibrium, stated: Floats) -> float:
    """Return the worst relative error of an equilibrium's costs against the model's `stated` ones.

    Both have an entry for each link, zone and turn. Raises ModelError if the error is too large.
    """
    solved = equilibrium.cost
    size = np.maximum(np.abs(solved), _SMALL_COST * equilibrium.time_scale)
    error = np.abs(stated - solved) / size
    # A power below 1 is so steep at no load that a solver's stand-in for none shows in its cost.
    error[(equilibrium.load == 0) & (solved > stated) & (error < _EMPTY_COST_TOLERANCE)] = 0.0
    if error.max() <= _COST_TOLERANCE:
        return float(error.max())
    worst = int(np.argmax(np.nan_to_num(error, nan=np.inf)))
    other_remedy = ""
    if not statement.costs.why_not_separable:
        other_remedy = ", or use `--solver sab-evans`, which needs no integrals"
    raise ModelError(
        f"The cost of {statement.describe(worst)} is {stated[worst]:.9g} as the model states it, "
        f"but was solved as {solved[worst]:.9g}. It may curve too sharply for quadrature: set its "
        f"entry of the integral yourself{other_remedy}."
    )


def _check_shares(
    statement: Statement, equilibrium: Equilibrium, direct_cost: Floats, is_checked: Bools
) -> float:
    """Return the largest error in a destination or mode share, or raise SolverError if too large.

    `direct_cost` is the objective's derivative by each choice's trips. With travel cost added, it
    must be equal among an origin's choices: a difference, times the logit's dispersion and the
    share, is that share's error. Only choices marked in `is_checked` count.
    """
    system, shares = statement.system, equilibrium.shares
    travel_cost = system.travel_cost(equilibrium.pair_cost, equilibrium.cost)[: len(shares)]
    full_cost = np.where(is_checked, system.size * (direct_cost + travel_cost), 0.0)
    set_mean = totals(system.set_of, shares * full_cost)[system.set_of]
    error = float((shares * np.abs(full_cost - set_mean)).max() * statement.case.usual_dispersion)
    if not error <= _SHARE_TOLERANCE + _RESIDUAL_FACTOR * equilibrium.logit_residual:
        raise SolverError(
            f"By the model's own expressions, the destination shares are off by {error:.1e}. "
            "Report this defect."
        )
    return error


def _check_listed_routes(lower: Any, equilibrium: Equilibrium, gradient: dict[int, float]) -> None:
    """Raise SolverError unless an equilibrium's route shares are a logit of the model's own costs.

    `lower` is the Pyomo model with a variable for each route, and `gradient` its derivatives by
    variable `id`. A route's arc costs plus the derivative of its entropy term must equal its O-D
    pair's logsum.
    """
    paths, path_size = equilibrium.path_set, equilibrium.system.path_size
    by_total = np.zeros(len(path_size))
    by_total[np.diff(paths.pair_start) > 1] = _entries(gradient, lower.routed)
    entropy_cost = by_total[paths.pair] + _entries(gradient, lower.path_flows)
    cost = entropy_cost / path_size[paths.pair] + paths.sums(equilibrium.arc_cost)
    error = paths.share * np.abs(cost - equilibrium.pair_cost[paths.pair])
    _require_small_route_error(error.max() / equilibrium.time_scale, equilibrium)


def _check_logit_routes(statement: Statement, equilibrium: Equilibrium, found: Check) -> Check:
    """Verify logit route flows by an independent loading, and raise SolverError if they are off.

    Returns the earlier result `found`, updated with that error and with the share of trips whose
    cheapest route is outside the route set. If the model has cross terms or added constraints,
    routes need not follow a plain logit, so only that share is measured.
    """
    system, demand, arc_cost = equilibrium.system, equilibrium.demand, equilibrium.arc_cost
    if statement.costs.why_not_separable:
        path_cost = equilibrium.path_set.sums(arc_cost)
        least_in_set = path_cost[equilibrium.path_set.least(path_cost)]
    else:
        with np.errstate(all="ignore"):
            arc_flow, logsum, least_in_set = load_again(statement, equilibrium)
        direct_load = system.direct_load.at(equilibrium.inputs, equilibrium.unknowns)
        load = system.arc_load @ arc_flow + direct_load
        load_error = np.abs(load - equilibrium.load).sum() / (load.sum() or 1.0)
        logsum_error = np.abs(logsum - equilibrium.pair_cost).max() / equilibrium.time_scale
        error = float(max(load_error, logsum_error))
        _require_small_route_error(error, equilibrium)
        found = found._replace(residual=max(found.residual, error))
    shortest = ShortestPaths(system.commodities, arc_cost).cost
    is_outside = shortest < (1 - _COST_TOLERANCE) * least_in_set
    return found._replace(outside_set=float(demand @ is_outside / (demand.sum() or 1.0)))


def _require_small_route_error(error: float, equilibrium: Equilibrium) -> None:
    """Raise SolverError if a relative error in the logit routes far exceeds the solver's gap."""
    if not error <= _SHARE_TOLERANCE + _RESIDUAL_FACTOR * equilibrium.relative_gap:
        raise SolverError(
            f"An independent check finds the logit routes off by {error:.1e}. Report this defect."
        )


def _require_balanced(statement: Statement, equilibrium: Equilibrium) -> None:
    """Raise ModelError unless the model's flow-conservation equations hold on the paths found.

    The solvers infer those equations from a few dummy paths, which an edited model could treat
    differently from real ones. So this builds the Pyomo model anew over the equilibrium's paths.
    """
    from netcap_pyomo.nlp.evaluation import number

    lower = model_at(statement, equilibrium)
    allowed = _BALANCE_TOLERANCE * (equilibrium.total_trips + statement.system.flow_scale)
    for row in lower.balances:
        if not abs(number(row.body) - row.ub) <= allowed:
            raise ModelError(
                f"{row.name} does not hold for the paths that were found. A path's coefficient "
                "there must be a factor for its pair, plus a factor for each link that it takes."
            )
