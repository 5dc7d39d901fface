"""The lower level: combined trip distribution and traffic assignment (CTDTA).

    min  Σ_a ∫₀^v_a t_a  +  (1/θ) Σ_ij q_ij (ln q_ij − 1)  +  Σ_j ∫₀^D_j c_j

At the optimum every used path of a pair costs the least, and variable trips choose their
destinations by a logit on that cost plus the parking cost. Capacities are not constraints here.

Vehicle classes, turns and logit routes add their own sections, where the case has them. With
classes a pair is (i, j, k). Without them k is None, a scalar's index, so `m.dispersion[k]` serves.

Edit a cost, add an objective term or add a convex constraint: the integrals, the prices of paths,
the Jacobians, the MPEC and the costs of Evans's algorithm are all derived from this file. Keep the
names of the variables and of the balances, which may be any linear equations. `m.trips` counts
trips by car: write a term that belongs to a destination with `trips_by_any_mode(m, pair)`, so that
it also applies to transit and any other mode. docs/editing-models.md has the contract.
"""

from collections.abc import Sequence
from itertools import compress, pairwise
from math import isfinite
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo import Case, Label, Route, fixed_variable, integral


def lower_level(case: Case, paths: Sequence[Route]) -> pyo.ConcreteModel:
    """Build the lower level's convex program, in which trips may take the given paths."""
    m = pyo.ConcreteModel(case.name)
    declare_sets(m, case, paths)
    declare_data(m, case)

    m.flow = pyo.Var(m.links, within=pyo.NonNegativeReals, doc="v_a, in cars")
    m.arrivals = pyo.Var(m.zones, within=pyo.NonNegativeReals, doc="D_j, in cars")
    m.trips = pyo.Var(m.pairs, within=pyo.NonNegativeReals, doc="q_ij, the variable trips")
    m.path_flow = pyo.Var(m.paths, within=pyo.NonNegativeReals, doc="f_r, fixed and variable trips")

    m.saturation = pyo.Expression(m.links, rule=saturation)
    m.link_time = pyo.Expression(m.links, rule=link_time)
    m.link_cost = pyo.Expression(m.links, rule=link_cost)
    m.parking_use = pyo.Expression(m.zones, rule=parking_use)
    m.search_time = pyo.Expression(m.zones, rule=search_time)
    m.parking_cost = pyo.Expression(m.zones, rule=parking_cost)

    m.link_integral = integral(m.link_cost, m.flow)
    m.parking_integral = integral(m.parking_cost, m.arrivals)
    m.entropy = pyo.Expression(m.pairs, rule=entropy)
    m.objective = pyo.Objective(rule=objective)

    m.production_balance = pyo.Constraint(list(m.share_of), rule=production_balance)
    m.pair_balance = pyo.Constraint(m.pairs, rule=pair_balance)
    if case.classes:
        add_classes(m, case)
    else:
        m.link_balance = pyo.Constraint(m.links, rule=link_balance)
        m.arrival_balance = pyo.Constraint(m.zones, rule=arrival_balance)
    if case.network.open_turns:
        add_turns(m, case, paths)
    if case.routes.is_logit:
        add_logit_routes(m, case)
    return m


# Costs


def saturation(m: Any, a: Label) -> Any:
    """A link's flow over its capacity: v_a / C_a, or 0 where the capacity is unlimited"""
    return m.flow[a] / m.capacity[a] if isfinite(m.capacity[a].value) else 0.0


def link_time(m: Any, a: Label) -> Any:
    """A link's travel time, by the BPR function, or the conical one with α = b_a, β = power_a

    BPR      t0_a (1 + b_a (v_a / C_a)^power_a)
    conical  t0_a (2 + sqrt(α² (1 − v_a / C_a)² + β²) − α (1 − v_a / C_a) − β)
    """
    if a in m.conical_links:
        room = m.b[a] * (1 - m.saturation[a])
        beta = m.power[a]
        return m.free_flow_time[a] * (2 + pyo.sqrt(room**2 + beta**2) - room - beta)
    return m.free_flow_time[a] * (1 + m.b[a] * m.saturation[a] ** m.power[a])


def link_cost(m: Any, a: Label) -> Any:
    """A link's cost: t_a = time + toll_weight · toll_a + distance_weight · length_a

    With classes it is the time alone, since each class has its own weights.
    """
    if m.has_classes:
        return m.link_time[a]
    return m.link_time[a] + m.toll_weight * m.toll[a] + m.distance_weight * m.length[a]


def parking_use(m: Any, j: Label) -> Any:
    """The share of a zone's spaces in use: ρ_j D_j / K_j, or 0 where they are unlimited"""
    return m.rate[j] * m.arrivals[j] / m.spaces[j] if isfinite(m.spaces[j].value) else 0.0


def search_time(m: Any, j: Label) -> Any:
    """The time to find a space: s_j = s0_j (1 + alpha_j (ρ_j D_j / K_j)^beta_j)"""
    return m.base_search_time[j] * (1 + m.alpha[j] * m.parking_use[j] ** m.beta[j])


def parking_cost(m: Any, j: Label) -> Any:
    """Parking's cost in time: c_j = price_j · duration_j / η + s_j; with classes, s_j alone"""
    if m.has_classes:
        return m.search_time[j]
    return m.price[j] * m.duration[j] / m.value_of_time + m.search_time[j]


# Objective


def entropy(m: Any, *pair: Any) -> Any:
    """A pair's term of the destination logit: (p_k / θ_k) q_ij (ln q_ij − 1)

    One vehicle of class k counts as p_k cars.
    """
    k, q = m.class_of[pair], m.trips[pair]
    return m.pce_of[k] * q * (pyo.log(q) - 1) / m.dispersion[k]


def objective(m: Any) -> Any:
    """The function that the equilibrium minimises: Σ_a ∫ t_a + Σ_ij entropy_ij + Σ_j ∫ c_j"""
    return (
        sum(m.link_integral[a] for a in m.links)
        + sum(m.entropy[pair] for pair in m.pairs)
        + sum(m.parking_integral[j] for j in m.zones)
    )


# Conservation


def demand(m: Any, *pair: Any) -> Any:
    """A pair's trips by car: multiplier · e_ij + q_ij

    The multiplier is 1 except for the reserve capacity.
    """
    return m.fixed_trips[pair] * m.multiplier + m.trips[pair]


def production_balance(m: Any, i: Label, k: str | None = None) -> Any:
    """An origin's variable trips add up to its production: Σ_j q_ij = o_i, or a class's share"""
    index = i if k is None else (i, k)
    trips = sum(m.trips[pair] for pair in m.pairs_from[index])
    return trips == m.share_of[index] * m.production[i]


def pair_balance(m: Any, *pair: Any) -> Any:
    """A pair's paths carry all its trips: Σ_{r ∈ ij} f_r = e_ij + q_ij"""
    return sum(m.path_flow[r] for r in m.paths_between[pair]) == demand(m, *pair)


def link_balance(m: Any, a: Label) -> Any:
    """A link's flow is that of the paths through it: v_a = Σ_{r ∋ a} f_r"""
    return m.flow[a] == sum(m.path_flow[r] for r in m.paths_through[a])


def arrival_balance(m: Any, j: Label) -> Any:
    """A zone's arrivals are the trips that end there: D_j = Σ_i (e_ij + q_ij)"""
    return m.arrivals[j] == sum(demand(m, i, j) for i in m.origins_of[j])


# Vehicle classes


def add_classes(m: Any, case: Case) -> None:
    """Add each vehicle class's flows, arrivals, tolls and fees, and the balances that sum them.

    Classes share the delays. Each pays its tolls and fees, weighted by its car equivalent p_k.
    """
    m.class_flow = pyo.Var(m.links, m.classes, within=pyo.NonNegativeReals, doc="x_ka")
    m.class_arrivals = pyo.Var(m.zones, m.classes, within=pyo.NonNegativeReals, doc="y_kj")
    m.class_link_cost = pyo.Expression(m.links, m.classes, rule=class_link_cost)
    m.class_parking_cost = pyo.Expression(m.zones, m.classes, rule=class_parking_cost)
    m.class_link_integral = integral(m.class_link_cost, m.class_flow)
    m.class_parking_integral = integral(m.class_parking_cost, m.class_arrivals)
    class_terms = (*m.class_link_integral.items(), *m.class_parking_integral.items())
    m.objective.expr += sum(m.pce_of[k] * term for (_, k), term in class_terms)

    m.link_balance = pyo.Constraint(m.links, rule=flow_in_cars)
    m.arrival_balance = pyo.Constraint(m.zones, rule=arrivals_in_cars)
    m.class_link_balance = pyo.Constraint(m.links, m.classes, rule=class_link_balance)
    m.class_arrival_balance = pyo.Constraint(m.zones, m.classes, rule=class_arrival_balance)
    growing = {vehicles.name for vehicles in case.classes if vehicles.grows}
    for (i, k), pairs in m.pairs_from.items():
        if k not in growing or not m.share_of[i, k]:
            for pair in pairs:
                m.trips[pair].fix(0)


def class_link_cost(m: Any, a: Label, k: str) -> Any:
    """A class's cost of a link, apart from the time

    toll_weight_k · (toll_a + surcharge_ka) + distance_weight_k · length_a
    """
    toll = m.toll[a] + m.class_surcharge[a, k]
    return m.toll_weight[k] * toll + m.distance_weight[k] * m.length[a]


def class_parking_cost(m: Any, j: Label, k: str) -> Any:
    """A class's parking fee, as time: price_j · duration_j / η_k, or 0 if it does not park"""
    return m.price[j] * m.duration[j] / m.value_of_time[k] if k in m.parking_classes else 0.0


def flow_in_cars(m: Any, a: Label) -> Any:
    """A link's flow counts every class in car equivalents: v_a = Σ_k p_k x_ka"""
    return m.flow[a] == sum(m.pce_of[k] * m.class_flow[a, k] for k in m.classes)


def arrivals_in_cars(m: Any, j: Label) -> Any:
    """A zone's arrivals count the classes that park, in cars: D_j = Σ_{k that parks} p_k y_kj"""
    return m.arrivals[j] == sum(m.pce_of[k] * m.class_arrivals[j, k] for k in m.parking_classes)


def class_link_balance(m: Any, a: Label, k: str) -> Any:
    """A class's flow on a link is that of its paths there: x_ka = Σ_{r ∋ a, of class k} f_r"""
    paths = (r for r in m.paths_through[a] if m.class_on[r] == k)
    return m.class_flow[a, k] == sum(m.path_flow[r] for r in paths)


def class_arrival_balance(m: Any, j: Label, k: str) -> Any:
    """A class's arrivals at a zone are its trips that end there: y_kj = Σ_i (e_kij + q_kij)"""
    origins = (i for i in m.origins_of[j] if (i, j, k) in m.class_of)
    return m.class_arrivals[j, k] == sum(demand(m, i, j, k) for i in origins)


# Turns


def add_turns(m: Any, case: Case, paths: Sequence[Route]) -> None:
    """Add a flow, a delay and a balance for each turn from link a to link b that is not banned."""
    turns = case.network.turns
    opened = list(case.network.open_turns.values())
    m.turns = pyo.Set(dimen=2, initialize=list(case.network.open_turns))
    m.paths_turning = {turn: [] for turn in m.turns}
    for r, path in enumerate(paths):
        for turn in m.paths_turning.keys() & pairwise(path.links):
            m.paths_turning[turn].append(r)
    m.turn_penalty = parameter(m.turns, turns.penalty[opened])
    m.turn_b = parameter(m.turns, turns.b[opened])
    m.turn_power = parameter(m.turns, turns.power[opened])
    m.turn_capacity = fixed_variable(m.turns, turns.capacity[opened])

    m.turn_flow = pyo.Var(m.turns, within=pyo.NonNegativeReals, doc="v_ab, in cars")
    m.turn_cost = pyo.Expression(m.turns, rule=turn_cost)
    m.turn_integral = integral(m.turn_cost, m.turn_flow)
    m.objective.expr += sum(m.turn_integral[turn] for turn in m.turns)
    m.turn_balance = pyo.Constraint(m.turns, rule=turn_balance)


def turn_cost(m: Any, a: Label, b: Label) -> Any:
    """A turn's delay: penalty_ab (1 + b_ab (v_ab / C_ab)^power_ab), or the penalty if C_ab = ∞"""
    if not isfinite(m.turn_capacity[a, b].value):
        return m.turn_penalty[a, b]
    use = m.turn_flow[a, b] / m.turn_capacity[a, b]
    return m.turn_penalty[a, b] * (1 + m.turn_b[a, b] * use ** m.turn_power[a, b])


def turn_balance(m: Any, a: Label, b: Label) -> Any:
    """A turn's flow is that of the paths that make it, in cars: v_ab = Σ_{r ∋ ab} p_k f_r"""
    cars = (m.pce_of[m.class_on[r]] * m.path_flow[r] for r in m.paths_turning[a, b])
    return m.turn_flow[a, b] == sum(cars)


# Logit routes


def add_logit_routes(m: Any, case: Case) -> None:
    """Add the entropy of route choice, which spreads each pair's trips by a logit on path costs.

    The paths are then the whole set of routes, and a pair's cost is their logsum.
    """
    m.route_dispersion = pyo.Param(initialize=case.routes.dispersion, mutable=True)
    several = [pair for pair in m.pairs if len(m.paths_between[pair]) > 1]
    m.routed = pyo.Var(several, within=pyo.NonNegativeReals, doc="d_ij, over all its routes")
    m.routed_balance = pyo.Constraint(several, rule=routed_balance)
    m.route_entropy = pyo.Expression(m.pairs, rule=route_entropy)
    m.objective.expr += sum(m.route_entropy.values())


def route_entropy(m: Any, *pair: Any) -> Any:
    """A pair's term of the route logit: (p_k / μ) Σ_r f_r ln(f_r / d_ij), or 0 for one route"""
    if pair not in m.routed:
        return 0.0
    flows = (m.path_flow[r] for r in m.paths_between[pair])
    entropy = sum(f * pyo.log(f / m.routed[pair]) for f in flows)
    return m.pce_of[m.class_of[pair]] / m.route_dispersion * entropy


def routed_balance(m: Any, *pair: Any) -> Any:
    """A pair's total over all its routes: d_ij = Σ_{r ∈ ij} f_r"""
    return m.routed[pair] == sum(m.path_flow[r] for r in m.paths_between[pair])


# Sets and data


def declare_sets(m: Any, case: Case, paths: Sequence[Route]) -> None:
    """Declare the model's index sets, and the lookups between pairs, links and paths.

    Links, zones and classes go by the ids of the input files, and paths by number.
    """
    m.links = pyo.Set(initialize=case.network.links)
    m.conical_links = set(compress(case.network.links, case.network.conical))
    m.zones = pyo.Set(initialize=case.zones.ids)
    m.pairs = pyo.Set(initialize=case.travellers.ids)
    m.origins = pyo.Set(initialize=case.origins)
    m.paths = pyo.Set(initialize=range(len(paths)))
    m.has_classes = bool(case.classes)
    if case.classes:
        m.classes = pyo.Set(initialize=[vehicles.name for vehicles in case.classes])
        m.parking_classes = [vehicles.name for vehicles in case.classes if vehicles.parks]

    m.destinations_of = {i: [] for i in m.origins}
    m.origins_of = {j: [] for j in m.zones}
    for i, j in case.pairs:
        m.destinations_of[i].append(j)
        m.origins_of[j].append(i)

    # These two go by the index of a production balance: an origin, or an origin and a class.
    m.share_of = dict(case.travellers.shares)
    m.pairs_from = {index: [] for index in m.share_of}
    m.class_of = {pair: pair[2] if case.classes else None for pair in m.pairs}
    for pair, k in m.class_of.items():
        m.pairs_from[pair[0] if k is None else (pair[0], k)].append(pair)

    m.paths_between = {pair: [] for pair in m.pairs}
    m.paths_through = {a: [] for a in m.links}
    m.links_on = [path.links for path in paths]
    m.class_on = [m.class_of[path.pair] for path in paths]
    for r, path in enumerate(paths):
        m.paths_between[path.pair].append(r)
        for a in path.links:
            m.paths_through[a].append(r)


def parameter(index: Any, values: Any) -> Any:
    """Return an indexed Pyomo parameter with these values, which an amendment may set."""
    given = dict(zip(index, values.tolist(), strict=True))
    return pyo.Param(index, initialize=given, mutable=True)


def declare_data(m: Any, case: Case) -> None:
    """Declare the case's numbers as parameters, and the upper level's as fixed variables."""
    network = case.network
    zones = case.zones

    def by_class(name: str, usual: Any, default: float = 0.0) -> Any:
        """Return a parameter for the setting `name`: by class, or else as it is in `usual`."""
        if not case.classes:
            return pyo.Param(initialize=getattr(usual, name) or default, mutable=True)
        given = {vehicles.name: getattr(vehicles, name) or default for vehicles in case.classes}
        return pyo.Param(m.classes, initialize=given, mutable=True)

    m.free_flow_time = parameter(m.links, network.free_flow_time)
    m.b = parameter(m.links, network.b)
    m.power = parameter(m.links, network.power)
    m.toll = parameter(m.links, network.toll)
    m.length = parameter(m.links, network.length)
    m.base_search_time = parameter(m.zones, zones.search_time)
    m.alpha = parameter(m.zones, zones.alpha)
    m.beta = parameter(m.zones, zones.beta)
    m.rate = parameter(m.zones, zones.rate)
    m.duration = parameter(m.zones, zones.duration)
    m.fixed_trips = parameter(m.pairs, case.travellers.fixed_trips)
    m.toll_weight = by_class("toll_weight", network)
    m.distance_weight = by_class("distance_weight", network)
    m.value_of_time = by_class("value_of_time", case.demand)
    # Trips without a dispersion are only ever assigned without variable trips.
    m.dispersion = by_class("dispersion", case.demand, default=1.0)
    m.pce_of = {vehicles.name: vehicles.pce for vehicles in case.classes} or {None: 1.0}
    if case.classes:
        tolls = np.column_stack([vehicles.toll - network.toll for vehicles in case.classes])
        m.class_surcharge = parameter(m.links * m.classes, tolls.ravel())

    # What the upper level sets, and the Jacobians are taken with respect to.
    m.production = fixed_variable(m.origins, [0.0] * len(m.origins))
    m.price = fixed_variable(m.zones, zones.price)
    m.spaces = fixed_variable(m.zones, zones.spaces)
    m.capacity = fixed_variable(m.links, network.capacity)
    m.multiplier = pyo.Var(initialize=1.0)
    m.multiplier.fix()
