"""Detect that nothing bounds the trips: from the network before a search, or from its iterates."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.compiled_upper import UpperLevel
from netcap_pyomo.errors import UnboundedError
from netcap_pyomo.tables.findings import listing


def refuse_runaway(upper: UpperLevel, decision: Floats, change: Floats) -> None:
    """Raise UnboundedError if the step `change` still raises an absurdly large demand.

    That is a production or multiplier with no upper bound, whose trips in `decision` dwarf all the
    limits together. The step must add more than a tenth to it.
    """
    all_limits = upper.size[upper.physical & ~upper.exempt].sum()
    far_beyond = max(1e3 * all_limits, 1e4 * upper.flow_scale)
    trips_per_unit = np.where(upper.is_production, 1, upper.statement.system.fixed_trips.sum())
    is_huge = upper.is_demand & np.isinf(upper.high) & (decision * trips_per_unit > far_beyond)
    if (is_huge & (change > 0.1 * decision)).any():
        raise _unbounded(upper, is_huge)


def refuse_unlimited(upper: UpperLevel, point: Floats, gradient: Floats) -> None:
    """Raise UnboundedError if an origin's trips raise the objective and can reach no limit at all.

    `point` holds the values of the upper level's variables, and `gradient` the objective's slopes
    there. Nothing is concluded about a model with added rules or a nonlinear objective.
    """
    system = upper.statement.system
    is_linear = upper.program.objective_component.expr.polynomial_degree() == 1
    if not (is_linear and upper.physical.all()) or len(system.set_of) < system.unknowns.size:
        return
    reaches_limit = _inputs_that_reach_a_limit(upper, point)
    is_unlimited = upper.is_production & ~reaches_limit[upper.input_of]
    is_unlimited &= np.isinf(upper.high) & (gradient > 0)
    if is_unlimited.any():
        raise _unbounded(upper, is_unlimited)


def _inputs_that_reach_a_limit(upper: UpperLevel, point: Floats) -> Bools:
    """Mark the lower level's inputs, such as productions, whose trips can add to a limited load.

    Any route that the network allows counts, used or not. `point` holds the upper level's
    variables, at which the limits' dependence on the loads is read.
    """
    system = upper.statement.system
    commodities = system.commodities
    graph = commodities.graph
    _, _, by_response = upper.partials(point)
    limited_loads = abs(by_response[np.flatnonzero(~upper.exempt)]).sum(0)[: system.loads.size]

    limited_edges = np.flatnonzero(abs(system.arc_cost) @ limited_loads) % commodities.edges
    their_tails = np.unique(graph.exits[graph.tail[limited_edges]])
    matrix, _ = graph.matrix(np.ones(commodities.edges))
    distance = dijkstra(matrix.T, indices=their_tails, min_only=True)
    can_reach = np.isfinite(distance[graph.exits[commodities.source]])

    # An input creates trips directly, or through a set of choices that it supplies.
    by_choice = abs(system.demand.columns) @ can_reach
    by_choice = by_choice + abs(system.direct_load.columns) @ limited_loads
    by_input = abs(system.supply.by_inputs).T @ np.bincount(system.set_of, by_choice)
    by_input += abs(system.demand.by_inputs).T @ can_reach
    by_input += abs(system.direct_load.by_inputs).T @ limited_loads
    return by_input != 0


def _unbounded(upper: UpperLevel, is_unbounded: Bools) -> UnboundedError:
    """Return the error that says nothing bounds the decisions marked in `is_unbounded`.

    If they are all productions, it names their zones.
    """
    whose = ""
    if upper.is_production[is_unbounded].all():
        variables = [upper.program.variables[k] for k in upper.decisions[is_unbounded]]
        zones = [str(variable.index()) for variable in variables]
        whose = f" from {'zones' if len(zones) > 1 else 'zone'} {listing(zones)}"
    return UnboundedError(
        f"Nothing bounds the trips{whose}: they can grow along links and into car parks that have "
        "no limit, or are exempt. Give those links a capacity, set parking.spaces, or set "
        "limits.max_production."
    )
