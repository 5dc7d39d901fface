"""The checks and tolerances that every lower-level solver applies to a model and its solution."""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.equilibrium.state import Equilibrium, UndefinedError
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.formulation.system import FlowSystem

_BELOW_ZERO = 1e-9
"""A cost, load or demand is negative if it is below 0 by more than this share of the usual one."""
_LEAST_INVERSE_DISPERSION = 1e-20
"""With a smaller 1 / θ, a choice has no entropy term."""


def require_logit(system: FlowSystem, inverse_dispersion: Floats) -> None:
    """Raise ModelError unless each available destination or mode has a logit's entropy term.

    `inverse_dispersion` is, for each such choice, 1 / θ in the objective's term (q ln q) / θ, where
    q is its trips. It is about 0 if that term is missing.
    """
    lacking = np.flatnonzero(system.is_open & ~(inverse_dispersion > _LEAST_INVERSE_DISPERSION))
    if len(lacking):
        name = system.unknowns.name_at(int(lacking[0]))
        raise ModelError(
            f"The objective has no term like q ln q for {name}. Destination choice must stay a "
            "logit, so that every choice keeps a positive share."
        )


def require_destinations(statement: Statement, inputs: Inputs) -> None:
    """Raise UndefinedError if the inputs give trips to an origin with no available destination."""
    is_stranded = (inputs["production"] > 0) & ~statement.system.can_produce
    if is_stranded.any():
        zone = statement.case.origins[np.argmax(is_stranded)]
        raise UndefinedError(
            f"Zone {zone} produces trips, but none of its classes grows, or the model closes all "
            "its destinations. Set its production to 0."
        )


def require_rising(statement: Statement, inputs: Inputs, load: Floats) -> None:
    """Raise UndefinedError unless each cost function is finite and never falls, from 0 to `load`.

    `load` holds the link flows, zone arrivals and turn flows. The cost at `load` alone would not
    tell, because past a pole a formula has values again.
    """
    costs = statement.costs.load_costs(inputs)
    too_high = np.flatnonzero(load > costs.max_load)
    if not len(too_high):
        return
    first = int(too_high[0])
    if costs.has_pole(first):
        raise UndefinedError.past_pole(f"The cost of {statement.describe(first)}")
    raise UndefinedError.not_convex(statement.system.loads.name_at(first))


def checked_arc_costs(statement: Statement, load_cost: Floats) -> Floats:
    """Return each road-graph arc's cost, from the costs of the links, turns and zone arrivals.

    Raises UndefinedError if a `load_cost` is not finite, or an open arc's cost is negative, since
    shortest paths then fail. A cost that is below 0 only by rounding is returned as 0.
    """
    system = statement.system
    undefined = np.flatnonzero(~np.isfinite(load_cost))
    if len(undefined):
        raise UndefinedError.past_pole(f"The cost of {statement.describe(int(undefined[0]))}")
    arc_cost = system.arc_cost @ load_cost
    cheapest = int(np.argmin(np.where(system.commodities.is_open.ravel(), arc_cost, np.inf)))
    if arc_cost[cheapest] < -_BELOW_ZERO * np.abs(load_cost).mean():
        terms = system.arc_load[:, [cheapest]].toarray()[:, 0] * load_cost
        raise UndefinedError(
            f"The cost of {statement.describe(int(terms.argmin()))} is negative "
            f"({arc_cost[cheapest]:.4g}), so shortest paths cannot be found. Keep link costs ≥ 0."
        )
    return np.maximum(arc_cost, 0)


def has_negative(flows: Floats, flow_scale: float) -> bool:
    """Tell whether any of these flows is below 0 by more than rounding."""
    return bool(flows.min() < -_BELOW_ZERO * flow_scale)


def require_nonnegative(found: Equilibrium) -> None:
    """Raise UndefinedError if an equilibrium has a negative production, O-D demand or flow.

    It checks nothing unless a model file has changed the form of the flow-conservation equations.
    """
    system = found.system
    if not system.nonstandard_balances:
        return
    amounts_by_kind = {
        "production": system.supply.at(found.inputs, found.unknowns),
        "pair": found.demand,
        "link or arrival": found.load,
    }
    for kind, amounts in amounts_by_kind.items():
        if has_negative(amounts, system.flow_scale):
            edited = ", ".join(system.nonstandard_balances[:3])
            raise UndefinedError(
                f"At these trips a {kind} balance comes to {amounts.min():.4g}, and no flow can be "
                f"negative. Check the signs in {edited}."
            )


def logit_tolerance(gap: float) -> float:
    """Return the error allowed in a destination's share when solving to this relative gap."""
    return max(10 * gap, 1e-12)


def path_tolerance(gap: float) -> float:
    """Return the error that is allowed on any single path when solving to this relative gap.

    A path's error is the smaller of its relative cost above the shortest, and its flow over a
    typical flow. The gap multiplies the two, so where a path is about to empty it understates the
    error.
    """
    return 1e3 * gap
