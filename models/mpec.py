"""The single-level form (MPEC): the upper level, subject to the lower level's KKT conditions.

    0 ≤ f_r  ⊥  Σ_{a ∈ r} t_a − u_ij ≥ 0                  no used path costs more than the least
    q_ij = o_i exp(ℓ_ij),   Σ_j exp(ℓ_ij) = 1             destination shares, in logarithms
    ℓ_ij / θ + u_ij + c_j = λ_i                           the logit

No cost or balance is written here: both are derived from the lower level's model. The derivative of
its Lagrangian by a variable has two parts. `slope` comes from the objective and any added
constraints. `charge` comes from the balances, whose multipliers are the costs t, c, u and λ. For
the stock model, setting their sum to 0 gives the lines above.

Shares, unlike ln q, stay defined where an origin produces nothing. Logit routes are written in
shares too, and leave no complementarity:

    f_r = d_ij exp(ℓ_r),   Σ_r exp(ℓ_r) = 1,   ℓ_r / μ + Σ_{a ∈ r} t_a = u_ij
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements


def single_level(m: Any, lower: Any, lagrangian: Any) -> None:
    """Add the lower level's variables and optimality conditions to the upper-level model `m`.

    `lagrangian` differentiates the lower level. It also lists that level's `loads`, `choice_sets`,
    `open_pairs` and `alternatives`, and the `added_variables` and `added_limits` (g ≤ 0, or g = 0)
    of amendments. Its `flow_unit` and `time_unit` are typical sizes. The variables that both levels
    have are equated after this function returns.
    """
    m.lower = lower
    lower.objective.deactivate()
    lower.production_balance.deactivate()

    m.flow_unit = pyo.Param(initialize=lagrangian.flow_unit)
    m.time_unit = pyo.Param(initialize=lagrangian.time_unit)
    m.link_cost = pyo.Var(m.links, doc="t_a")
    m.parking_cost = pyo.Var(m.zones, doc="c_j")
    m.other_cost = pyo.Var(range(len(lagrangian.loads) - len(m.links) - len(m.zones)))
    m.pair_cost = pyo.Var(m.pairs, doc="u_ij")
    m.origin_cost = pyo.Var(lagrangian.choice_sets, doc="λ_i")
    m.added = pyo.Set(initialize=range(len(lagrangian.added_limits)))
    m.added_dual = pyo.Var(m.added)
    m.open_pairs = pyo.Set(initialize=lagrangian.open_pairs)
    m.alternatives = pyo.Set(initialize=range(len(lagrangian.alternatives)))
    m.log_share = pyo.Var(m.open_pairs, doc="ℓ_ij")
    m.log_alternative = pyo.Var(m.alternatives, doc="ℓ of an alternative to the trips by road")
    m.log_route = pyo.Var(lower.paths if lagrangian.has_logit_routes else (), doc="ln(f_r / d_ij)")
    slope = lagrangian.gradient(m.added_dual, m.log_share, m.log_alternative, m.log_route)
    costs = [*m.link_cost.values(), *m.parking_cost.values(), *m.other_cost.values()]
    charge = lagrangian.charges(costs, m.pair_cost, m.origin_cost)

    m.price_loads = pyo.Constraint(
        range(len(costs)), rule=lambda _, k: costs[k] == slope[lagrangian.loads[k]]
    )
    add_destination_choice(m, lambda trips: slope[trips] + charge[trips], lagrangian)
    if lagrangian.has_logit_routes:
        add_logit_routes(m, slope, charge)
    else:
        add_route_choice(m, charge)

    m.added_stationarity = pyo.ConstraintList()
    for variable in lagrangian.added_variables:
        m.added_stationarity.add(slope[variable] + charge[variable] == 0)

    def added_slackness(m: Any, k: int) -> Any:
        """Complementary slackness of an added constraint g_k ≤ 0:   0 ≤ −g_k ⊥ ν_k ≥ 0"""
        limit = lagrangian.added_limits[k]
        if limit.is_equation:
            return Complementarity.Skip
        limit.constraint.deactivate()
        m.added_dual[k].setlb(0)
        return complements(-limit.excess / m.flow_unit >= 0, m.added_dual[k] / m.time_unit >= 0)

    m.added_slackness = Complementarity(m.added, rule=added_slackness)


def add_destination_choice(m: Any, reduced_cost: Any, lagrangian: Any) -> None:
    """Add the logit of destination choice, written in the logarithms ℓ of the shares.

    `reduced_cost(q)` is the Lagrangian's derivative by q. As q = o exp(ℓ), q needs no lower bound.
    """
    trips, alternatives = m.lower.trips, lagrangian.alternatives

    def destination_choice(m: Any, *pair: Any) -> Any:
        """The logit for one O-D pair:   ℓ_ij / θ + u_ij + c_j − λ_i = 0, with any added terms"""
        return reduced_cost(trips[pair]) == 0

    def alternative_choice(m: Any, k: int) -> Any:
        """The logit for an alternative such as transit, of cost k:   ℓ / θ + k − λ_i = 0"""
        return reduced_cost(alternatives[k].trips) == 0

    m.destination_choice = pyo.Constraint(m.open_pairs, rule=destination_choice)
    m.alternative_choice = pyo.Constraint(m.alternatives, rule=alternative_choice)

    choices = [(trips[pair], m.log_share[pair]) for pair in m.open_pairs]
    choices += [(alternatives[k].trips, m.log_alternative[k]) for k in m.alternatives]
    shares: dict[Any, Any] = {}
    m.trips_by_share = pyo.ConstraintList()
    for choice, log_share in choices:
        choice_set, supply = lagrangian.whole(choice, m.production)
        choice.domain = pyo.Reals
        m.trips_by_share.add(choice == supply * pyo.exp(log_share))
        shares[choice_set] = shares.get(choice_set, 0) + pyo.exp(log_share)
    m.shares_add_up = pyo.ConstraintList(rule=[total == 1 for total in shares.values()])


def add_route_choice(m: Any, charge: Any) -> None:
    """Add Wardrop's conditions for every path:   0 ≤ Σ t_a − u_ij ⊥ f_r ≥ 0

    A pair's only path is always used, so its cost simply equals u_ij.
    """
    lower = m.lower
    conditions = {}
    m.only_path = pyo.ConstraintList()
    for paths in lower.paths_between.values():
        for r in paths:
            extra = charge[lower.path_flow[r]] / m.time_unit
            if len(paths) == 1:
                lower.path_flow[r].domain = pyo.Reals
                m.only_path.add(extra == 0)
            else:
                conditions[r] = complements(extra >= 0, lower.path_flow[r] / m.flow_unit >= 0)
    m.route_choice = Complementarity(list(conditions), rule=lambda _, r: conditions[r])


def add_logit_routes(m: Any, slope: Any, charge: Any) -> None:
    """Add logit route choice for every path:   ℓ_r / μ + Σ t_a − u_ij = 0, with any added terms"""
    lower = m.lower
    lower.routed_balance.deactivate()
    lower.path_flow.domain = lower.routed.domain = pyo.Reals
    m.routed_cost = pyo.Var(list(lower.routed), doc="the derivative of the objective by d_ij")
    m.price_routed = pyo.Constraint(
        list(lower.routed), rule=lambda m, *pair: m.routed_cost[pair] == slope[lower.routed[pair]]
    )
    m.logit_routes, m.routes_by_share = pyo.ConstraintList(), pyo.ConstraintList()
    m.route_shares_add_up = pyo.ConstraintList()
    for pair, paths in lower.paths_between.items():
        pair_slope = m.routed_cost[pair] if pair in lower.routed else 0
        for f in (lower.path_flow[r] for r in paths):
            m.logit_routes.add(slope[f] + pair_slope + charge[f] == 0)
        if pair in lower.routed:
            shares = {r: pyo.exp(m.log_route[r]) for r in paths}
            m.route_shares_add_up.add(sum(shares.values()) == 1)
            for r, share in shares.items():
                m.routes_by_share.add(lower.path_flow[r] == lower.routed[pair] * share)
