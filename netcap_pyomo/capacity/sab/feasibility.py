"""Getting back inside the limits, and noticing when there are none."""

from copy import copy

import numpy as np
from scipy.sparse.csgraph import dijkstra

from netcap_pyomo.arrays import Ints
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.sab.cuts import Cuts
from netcap_pyomo.capacity.sab.steps import Step, Stepper
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import UnboundedError
from netcap_pyomo.tables.findings import listing

_RESTORING_STEPS = 10


def restore(
    search: Search,
    stepper: Stepper,
    start: Trial,
    radius: float,
    known: Cuts | None = None,
    margin: float = 0.0,
) -> None:
    """Offer the search a feasible point near `start`, by Newton steps onto the limits.

    Scaling productions back would not do: utilization is not monotone in them. With a `margin`,
    each step aims inside the limits by that share of the excess, and fewer are needed.
    """
    scale = search.problem.upper.scale
    at: Trial | None = start
    cuts = copy(known) if known else Cuts(scale)
    for _ in range(_RESTORING_STEPS):
        if at is None or at.is_feasible:
            return
        reach = np.maximum(radius * scale, 10 * at.max_excess * at.scale)
        step = stepper.restore(at, reach, cuts.seen_from(at), margin * min(at.max_excess, 0.05))
        if not step.change.any():
            return
        cuts.add(at)
        at = search.attempt(
            at.decision + step.change, at, min(0.1, 10 * at.max_excess) * (margin > 0)
        )


def refuse_runaway(at: Trial, step: Step) -> None:
    """Stop when an origin still grows although it makes more trips than all limits could hold."""
    upper = at.problem.upper
    room = upper.size[upper.physical & ~upper.exempt].sum()
    beyond = max(1e3 * room, 1e4 * upper.flow_scale)
    trips = at.decision * np.where(upper.is_production, 1, upper.statement.system.fixed_trips.sum())
    running = upper.is_demand & np.isinf(upper.high) & (trips > beyond)
    if (running & (step.change > 0.1 * at.decision)).any():
        raise unbounded(at, np.flatnonzero(running))


def refuse_unlimited(at: Trial) -> None:
    """Stop at once if some origin can reach nothing that has a limit."""
    upper, system = at.problem.upper, at.equilibrium.system
    is_linear = upper.program.objective_component.expr.polynomial_degree() == 1
    if not (is_linear and upper.physical.all()) or len(system.set_of) < system.unknowns.size:
        return
    roads, graph = system.commodities, system.commodities.graph
    limited = abs(upper.partials(at.point)[2][np.flatnonzero(~upper.exempt)]).sum(0)
    limited = limited[: system.loads.size]
    edges = np.flatnonzero(abs(system.arc_cost) @ limited) % roads.edges
    ends, (matrix, _) = graph.exits[graph.tail[edges]], graph.matrix(np.ones(roads.edges))
    distance = dijkstra(matrix.T, indices=np.unique(ends), min_only=True)
    meets = np.isfinite(distance[graph.exits[roads.source]])
    by_choice = abs(system.demand.columns) @ meets + abs(system.direct_load.columns) @ limited
    by_input = abs(system.supply.by_inputs).T @ np.bincount(system.set_of, by_choice)
    for given, reached in ((system.demand, meets), (system.direct_load, limited)):
        by_input += abs(given.by_inputs).T @ reached
    free = upper.is_production & (by_input[upper.input_of] == 0)
    free &= np.isinf(upper.high) & (at.gradient > 0)
    if free.any():
        raise unbounded(at, np.flatnonzero(free))


def unbounded(at: Trial, decisions: Ints) -> UnboundedError:
    upper = at.problem.upper
    zones = [str(upper.program.variables[upper.decisions[k]].index()) for k in decisions]
    whose = f" from zone{'s' * (len(zones) > 1)} {listing(zones)}"
    whose *= bool(upper.is_production[decisions].all())
    return UnboundedError(
        f"Nothing bounds the trips{whose}: they can grow "
        "along links and into car parks that have no limit, or are exempt. Give those links a "
        "capacity, set parking.spaces, or set limits.max_production."
    )
