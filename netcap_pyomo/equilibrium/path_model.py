"""Convert an equilibrium into listed paths, and into a Pyomo model over those paths."""

from dataclasses import replace
from typing import Any

import numpy as np

from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement


def model_at(statement: Statement, equilibrium: Equilibrium) -> Any:
    """Build a new Pyomo lower-level model over an equilibrium's paths, set to that solution.

    It returns a `LowerModel`. The equilibrium must list its paths.
    """
    from netcap_pyomo.formulation.lower import LowerModel
    from netcap_pyomo.nlp.evaluation import set_values

    routes = equilibrium.path_set.routes(equilibrium.system.commodities)
    lower = LowerModel(statement.formulation, statement.case, routes)
    set_values(lower.inputs, equilibrium.inputs.with_least_sizes().vector)
    set_values(lower.responses, equilibrium.response)
    set_path_flows(lower, equilibrium)
    return lower


def set_path_flows(lower: Any, equilibrium: Equilibrium) -> None:
    """Write an equilibrium's path flows and their O-D totals into the Pyomo model `lower`.

    That model must have the same paths. A logit route's flow is kept just above 0, so that its
    logarithm has a value.
    """
    from netcap_pyomo.nlp.evaluation import set_values

    paths = equilibrium.path_set
    least = NO_LOAD if lower.case.routes.is_logit else 0.0
    demand = np.maximum(equilibrium.demand, least) / equilibrium.system.path_size
    set_values(lower.path_flows, np.maximum(paths.share, least) * demand[paths.pair])
    has_several_paths = np.diff(paths.pair_start) > 1
    set_values(lower.routed, demand[has_several_paths])


def with_paths(statement: Statement, equilibrium: Equilibrium) -> Equilibrium:
    """Return the equilibrium with its routes as an explicit list of paths.

    One that already lists them is returned as it is. Otherwise a copy lists every logit route with
    its share, and InputError is raised if they are too many.
    """
    if isinstance(equilibrium.paths, PathSet):
        return equilibrium
    statement = statement.at(equilibrium.inputs)
    statement.require_listable()
    paths = statement.routes.paths()
    pairs_by_tree = np.diff(equilibrium.system.commodities.tree_start)
    inverse_dispersion = np.repeat(statement.costs.inverse_route_dispersion, pairs_by_tree)
    above_logsum = paths.sums(equilibrium.arc_cost) - equilibrium.pair_cost[paths.pair]
    shares = np.exp(-above_logsum / inverse_dispersion[paths.pair])
    return replace(equilibrium, paths=paths.with_shares(shares))
