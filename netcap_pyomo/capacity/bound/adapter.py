"""Reads both levels into the instance of a proof, and names what it has to relax."""

from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.capacity.bound.box import Box, propagate
from netcap_pyomo.capacity.bound.instance import HORIZON, QUANTITIES, Instance, Logit
from netcap_pyomo.capacity.bound.routes import Trees
from netcap_pyomo.capacity.compiled_upper import UpperLevel
from netcap_pyomo.capacity.interface import VERIFIED
from netcap_pyomo.formulation.costs import ChoiceCosts, LoadCosts
from netcap_pyomo.formulation.system import LinearMap
from netcap_pyomo.nlp.batch import Batch
from netcap_pyomo.nlp.verified import rounding_margin
from netcap_pyomo.tables.findings import listing

_SAME_RATE = 1e-13
"""Two dispersions that differ by less than this share are one."""


def instance_of(upper: UpperLevel, with_costs: bool = True) -> Instance:
    """Without costs, the instance says only that trips are conserved and that the rules hold."""
    instance, names, curved = _conservation(upper)
    instance = _with_costs(instance, upper) if with_costs else _free(instance, "the case is large")
    box = propagate(Box.around_all(instance))
    endless = np.append(~np.isfinite(box.high - box.low), False)
    endless[instance.place["pair_cost"]] = instance.cost is None
    lost = [names[k] for k in np.flatnonzero(abs(instance.rules) @ endless)]
    maps = instance.supply, instance.demand, instance.direct_load
    lost += ["some balances"] * any((abs(linear) @ endless).any() for linear in maps)
    instance = _noting(instance, "non-linear rules are left out: {}", curved)
    return _noting(instance, "rules on a variable with no known bounds are left out: {}", lost)


def _noting(instance: Instance, note: str, names: list[str]) -> Instance:
    notes = [note.replace("{}", listing(list(dict.fromkeys(names))))] if names else []
    return replace(instance, relaxed=(*instance.relaxed, *notes))


def _free(instance: Instance, cause: str) -> Instance:
    return _noting(instance, "routes and destinations are left free, because {}", [cause])


def _conservation(upper: UpperLevel) -> tuple[Instance, list[str], list[str]]:
    """Return the instance without costs, the names of its rules, and those of the non-linear ones.

    Everything is first written over all columns: the responses, the inputs, the upper level's own
    variables, the total, the scales and 1. Then the quantities are picked from those.
    """
    system, inputs = upper.statement.system, upper.inputs(upper.decide())
    sets, choices = len(system.supply.constant), len(system.set_of)
    sizes = [system.loads.size, choices, system.unknowns.size - choices, len(system.fixed_trips)]
    sizes += [len(inputs.vector), len(upper.response_of), 1, sets, 1]
    loads, trips, extras, costs, given, own, total, scales, one = np.split(
        columns := np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
    )
    column = np.where(upper.response_of >= 0, upper.response_of, own)
    column[upper.decisions[upper.input_of >= 0]] = given[upper.input_of[upper.input_of >= 0]]
    ends = np.full((2, len(columns)), [[-np.inf], [np.inf]])
    ends[0, np.concatenate([loads, trips, total, scales])] = 0.0
    ends[1, trips[~system.is_open]], ends[1, total] = 0.0, HORIZON
    ends[:, given], ends[:, one] = inputs.vector, 1.0
    ends[:, column[upper.decisions]] = upper.low, upper.high

    def widened(linear: LinearMap) -> sp.csr_array:
        matrix = sp.hstack([linear.by_unknowns, linear.by_inputs, linear.constant[:, None]])
        return matrix @ unit[np.concatenate([trips, extras, given, one])]

    unit, productions = sp.eye_array(len(columns), format="csr"), inputs.layout.span("production")
    counted = -unit[total].toarray()
    counted[0, given[productions]] = 1.0
    counted[0, given[inputs.layout.span("multiplier")]] = system.fixed_trips.sum()
    maps = [widened(linear) for linear in (system.supply, system.demand, system.direct_load)]
    split = sp.csr_array((1 / system.size, (system.set_of, trips)), maps[0].shape)
    rules, names, curved = _linear_rules(upper, column, len(columns))
    maps = [rules, sp.vstack([split - maps[0], sp.csr_array(counted)], format="csr"), *maps]

    others = np.concatenate([extras, np.delete(given, productions), own])
    is_fixed, is_used = ends[0] == ends[1], abs(sp.vstack(maps)).sum(0) > 0
    added = others[(is_used & ~is_fixed)[others]]
    parts = loads, given[productions], trips, costs, added, total, scales
    picked = np.concatenate(parts)
    constants = np.where(is_fixed & is_used & ~np.isin(columns, picked), ends[0], 0.0)
    pick = sp.hstack([unit[:, picked], sp.csr_array(constants[:, None])], format="csr")
    spans = (slice(*span) for span in pairwise(accumulate(map(len, parts), initial=0)))
    place = dict(zip(QUANTITIES, spans, strict=True))
    trees = Trees(system.commodities, system.set_of[: len(costs)])
    matrices = (sp.csr_array(matrix @ pick) for matrix in maps)
    return Instance(system, trees, place, ends[:, picked], *matrices), names, curved


def _linear_rules(
    upper: UpperLevel, column: Ints, width: int
) -> tuple[sp.csr_array, list[str], list[str]]:
    """Return the linear limits with their names, and the names of the others."""
    program, rules = upper.program, sp.dok_array((len(upper.rows), width))
    names: list[str] = []
    curved: list[str] = []
    column_of = dict(zip(map(id, program.variables), column.tolist(), strict=True))
    ceilings = np.isfinite(program.row_upper).sum()
    for limit in np.flatnonzero(~upper.exempt & ~upper.on_design).tolist():
        row = upper.rows[limit]
        sign, side = (1, program.row_upper) if limit < ceilings else (-1, program.row_lower)
        form = generate_standard_repn(program.constraints[row].body, quadratic=False)
        room = sign * (side[row] - form.constant) + VERIFIED * upper.size[limit]
        if not form.is_linear():
            curved.append(upper.describe(limit))
        elif form.linear_vars and np.isfinite(room):
            for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True):
                rules[len(names), column_of[id(variable)]] += sign * weight
            rules[len(names), width - 1] = -room
            names.append(upper.describe(limit))
    return rules.tocsr()[: len(names)], names, curved


def _with_costs(instance: Instance, upper: UpperLevel) -> Instance:
    """A cost that depends on a decision is unknown, and so is every choice that it sways."""
    system, costs = instance.system, upper.statement.costs
    inputs, box = upper.inputs(upper.decide()), Box.around_all(instance)
    free = np.zeros(len(inputs.vector), dtype=bool)
    free[upper.input_of[(upper.input_of >= 0) & (upper.low < upper.high)]] = True
    used = np.union1d(costs.loads.used, costs.choices.used)
    deciding = listing([upper.statement.outline.input_names[k] for k in used[free[used]]])
    unknown = _depends(costs.loads, free)
    # A load or a demand that can fall to 0 and be held there would have a price of its own.
    least = np.append(box.range_of(instance.demand)[0], box.range_of(instance.direct_load)[0])
    subtracts = (least < -rounding_margin(system.flow_scale, VERIFIED)).any()
    for is_met, cause in (
        (upper.case.routes.is_logit, "their rows hold only for shortest paths, not for a logit"),
        (costs.why_not_separable, costs.why_not_separable),
        (unknown[instance.roads].any(), f"costs depend on {deciding}"),
        (subtracts or (system.arc_load.data < 0).any(), "a balance takes from a load or a demand"),
    ):
        if is_met:
            return _free(instance, cause)

    swayed = _depends(costs.choices, free) | (system.direct_load.columns @ unknown > 0)
    logit = _logit(instance, costs.choice_costs(inputs), system.is_open & ~swayed)
    for loose, cause in (
        (swayed, f"their costs depend on {deciding}"),
        (~swayed & ~logit.holds, "their costs are not those of their origin's logit"),
    ):
        names = list(map(system.unknowns.name_at, np.flatnonzero(system.is_open & loose).tolist()))
        instance = _noting(instance, f"{{}} may take any share, because {cause}", names)
    cost = partial(_cost, costs.load_costs(inputs), unknown)
    return replace(instance, cost=cost, logit=logit)


def _logit(instance: Instance, costs: ChoiceCosts, is_known: Bools) -> Logit:
    """A choice follows the logit if it has its set's θ, and drives on one of its set's trees."""
    system, trees, set_of = instance.system, instance.trees, instance.system.set_of
    holds = is_known & (costs.inverse_dispersion > 0)
    holds[costs.non_logit] = False
    spread = np.full(
        instance.supply.shape[0], costs.inverse_dispersion[holds].max(initial=0) or 1.0
    )
    spread[set_of[holds]] = [float(f"{s:.14g}") for s in costs.inverse_dispersion[holds]]
    holds &= np.isclose(costs.inverse_dispersion, spread[set_of], rtol=_SAME_RATE, atol=0)

    commodities, loads = (
        sp.csr_array(linear.columns * system.size[:, None]).sorted_indices()
        for linear in (system.demand, system.direct_load)
    )
    drives = commodities.tocoo()
    choice, tree = drives.row, trees.of[drives.col]
    holds[choice[trees.choice_set[tree] != set_of[choice]]] = False
    holds &= np.diff(commodities.indptr) <= 1
    rate, own = np.zeros(len(trees.source)), drives.data / spread[set_of[choice]]
    rate[tree[holds[choice]]] = own[holds[choice]]
    holds[choice[~np.isclose(own, rate[tree], rtol=_SAME_RATE, atol=0)]] = False
    constant = np.where(holds, costs.constant(np.ones(len(holds))), 0.0)
    return Logit(1 / spread, constant, holds, commodities, loads, rate)


def _depends(batch: Batch, inputs: Bools) -> Bools:
    found = np.zeros(batch.size, dtype=bool)
    for group in batch.groups:
        found[group.function_of[inputs[group.parameters].any(0)]] = True
    return found


@np.errstate(all="ignore")
def _cost(costs: LoadCosts, unknown: Bools, load: Floats) -> Floats:
    """A cost is infinite past a pole. An unknown one is in no route and no logit, so 0 will do."""
    cost = costs.stated(load)
    is_defined = ~np.isnan(cost)
    if (load > costs.max_load).any():
        is_defined &= cost >= costs.stated(np.minimum(load, costs.max_load))
    return np.where(unknown, 0.0, np.where(is_defined, cost, np.inf))
