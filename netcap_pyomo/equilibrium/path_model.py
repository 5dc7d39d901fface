"""An equilibrium as listed paths, and as a Pyomo model over those paths."""

from dataclasses import replace
from typing import Any

import numpy as np

from netcap_pyomo.equilibrium.state import Equilibrium
from netcap_pyomo.formulation.costs import NO_LOAD
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.formulation.statement import Statement


def model_at(statement: Statement, equilibrium: Equilibrium) -> Any:
    """Return a fresh `LowerModel` over the paths of an equilibrium, which holds its values."""
    from netcap_pyomo.formulation.lower import LowerModel
    from netcap_pyomo.nlp.evaluation import set_values

    routes = equilibrium.path_set.routes(equilibrium.system.commodities)
    lower = LowerModel(statement.formulation, statement.case, routes)
    set_values(lower.inputs, equilibrium.inputs.with_least_sizes().vector)
    set_values(lower.responses, equilibrium.response)
    set_flows(lower, equilibrium)
    return lower


def set_flows(lower: Any, equilibrium: Equilibrium) -> None:
    """Give a model over its paths their flows. A logit route keeps a trace, for its logarithm."""
    from netcap_pyomo.nlp.evaluation import set_values

    paths, least = equilibrium.path_set, NO_LOAD * lower.case.routes.is_logit
    demand = np.maximum(equilibrium.demand, least) / equilibrium.system.path_size
    set_values(lower.path_flows, np.maximum(paths.share, least) * demand[paths.pair])
    set_values(lower.routed, demand[np.diff(paths.pair_start) > 1])


def with_paths(statement: Statement, equilibrium: Equilibrium) -> Equilibrium:
    """Return it with its paths listed, also if a link-based loading solved it."""
    if isinstance(equilibrium.paths, PathSet):
        return equilibrium
    statement = statement.at(equilibrium.inputs)
    statement.require_listable()
    paths, roads = statement.routes.paths(), equilibrium.system.commodities
    spread = np.repeat(statement.costs.inverse_route_dispersion, np.diff(roads.tree_start))[
        paths.pair
    ]
    logs = (equilibrium.pair_cost[paths.pair] - paths.sums(equilibrium.arc_cost)) / spread
    return replace(equilibrium, paths=paths.with_shares(np.exp(logs)))
