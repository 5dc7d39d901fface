"""Reads the two Pyomo models into the `Instance` on which upper bounds are proven.

Whatever the relaxation cannot express is left out, which keeps the bound true but makes it weaker.
Each such omission is named in `Instance.relaxed`.
"""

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
    """Convert a bilevel problem into the matrices and cost functions on which its bound is proven.

    Unless `with_costs`, the instance says only that trips are conserved and that the linear limits
    hold, so trips may take any route and any destination. Whatever is left out is named in its
    `relaxed`.
    """
    instance, rule_names, nonlinear = _linear_part(upper)
    if with_costs:
        instance = _with_costs(instance, upper)
    else:
        instance = _with_free_routing(instance, "the case is large")
    box = propagate(Box.around_all(instance))
    is_unbounded = np.append(~np.isfinite(box.high - box.low), False)
    is_unbounded[instance.place["pair_cost"]] = instance.cost is None
    dropped = [rule_names[k] for k in np.flatnonzero(abs(instance.rules) @ is_unbounded)]
    balances = instance.supply, instance.demand, instance.direct_load
    if any((abs(linear) @ is_unbounded).any() for linear in balances):
        dropped.append("some balances")
    instance = _with_note(instance, "non-linear rules are left out: {}", nonlinear)
    return _with_note(
        instance, "rules on a variable with no known bounds are left out: {}", dropped
    )


def _with_note(instance: Instance, note: str, names: list[str]) -> Instance:
    """Return the instance with one more note on what its bound leaves out, if `names` has any.

    The names take the place of "{}" in the note.
    """
    if not names:
        return instance
    text = note.replace("{}", listing(list(dict.fromkeys(names))))
    return replace(instance, relaxed=(*instance.relaxed, text))


def _with_free_routing(instance: Instance, cause: str) -> Instance:
    """Return the instance with a note that its bound leaves routes and destinations free, and why.

    Only the note is added: the instance must already be without costs.
    """
    return _with_note(instance, "routes and destinations are left free, because {}", [cause])


def _linear_part(upper: UpperLevel) -> tuple[Instance, list[str], list[str]]:
    """Build an instance from the balances and the linear limits alone, with no costs.

    Also returns the names of the limits that it has, and of the non-linear ones that it lacks.
    """
    # Everything is first written over all columns: the responses, the inputs, the upper level's
    # variables, the total, the scales and 1. Then the quantities are picked from those.
    system = upper.statement.system
    inputs = upper.inputs(upper.decide())
    choices = len(system.set_of)
    sizes = [system.loads.size, choices, system.unknowns.size - choices, len(system.fixed_trips)]
    sizes += [len(inputs.vector), len(upper.response_of), 1, len(system.supply.constant), 1]
    columns = np.arange(sum(sizes))
    blocks = np.split(columns, np.cumsum(sizes)[:-1])
    loads, trips, extras, costs, given, upper_only, total, scales, one = blocks
    column = np.where(upper.response_of >= 0, upper.response_of, upper_only)
    column[upper.decisions[upper.input_of >= 0]] = given[upper.input_of[upper.input_of >= 0]]

    ends = np.full((2, len(columns)), [[-np.inf], [np.inf]])
    ends[0, np.concatenate([loads, trips, total, scales])] = 0.0
    ends[1, trips[~system.is_open]] = 0.0
    ends[1, total] = HORIZON
    ends[:, given] = inputs.vector
    ends[:, one] = 1.0
    ends[:, column[upper.decisions]] = upper.low, upper.high

    identity = sp.eye_array(len(columns), format="csr")

    def over_all_columns(linear: LinearMap) -> sp.csr_array:
        """Rewrite a linear map of the lower level as a matrix over all the columns."""
        matrix = sp.hstack([linear.by_unknowns, linear.by_inputs, linear.constant[:, None]])
        return matrix @ identity[np.concatenate([trips, extras, given, one])]

    supply = over_all_columns(system.supply)
    productions = inputs.layout.span("production")
    trips_less_total = -identity[total].toarray()
    trips_less_total[0, given[productions]] = 1.0
    trips_less_total[0, given[inputs.layout.span("multiplier")]] = system.fixed_trips.sum()
    chosen = sp.csr_array((1 / system.size, (system.set_of, trips)), supply.shape)
    balances = sp.vstack([chosen - supply, sp.csr_array(trips_less_total)], format="csr")
    rules, rule_names, nonlinear = _linear_rules(upper, column, len(columns))
    maps = [rules, balances, supply, *map(over_all_columns, (system.demand, system.direct_load))]

    others = np.concatenate([extras, np.delete(given, productions), upper_only])
    is_fixed = ends[0] == ends[1]
    is_used = abs(sp.vstack(maps)).sum(0) > 0
    added = others[(is_used & ~is_fixed)[others]]
    parts = loads, given[productions], trips, costs, added, total, scales
    picked = np.concatenate(parts)
    constants = np.where(is_fixed & is_used & ~np.isin(columns, picked), ends[0], 0.0)
    pick = sp.hstack([identity[:, picked], sp.csr_array(constants[:, None])], format="csr")
    spans = (slice(*span) for span in pairwise(accumulate(map(len, parts), initial=0)))
    place = dict(zip(QUANTITIES, spans, strict=True))
    trees = Trees(system.commodities, system.set_of[: len(costs)])
    matrices = (sp.csr_array(matrix @ pick) for matrix in maps)
    return Instance(system, trees, place, ends[:, picked], *matrices), rule_names, nonlinear


def _linear_rules(
    upper: UpperLevel, column: Ints, width: int
) -> tuple[sp.csr_array, list[str], list[str]]:
    """Write the upper level's linear limits as rows of a matrix, each of which is at most 0.

    `column` gives the column of each upper-level variable, and the last of the `width` columns is
    the constant. Each limit is widened by the tolerance of a verified answer. Also returns the
    names of the rows, and the names of the non-linear limits, which are left out. Exempt limits,
    and those on integer decisions alone, are skipped.
    """
    program = upper.program
    rules = sp.dok_array((len(upper.rows), width))
    names: list[str] = []
    nonlinear: list[str] = []
    column_of = dict(zip(map(id, program.variables), column.tolist(), strict=True))
    ceilings = np.isfinite(program.row_upper).sum()
    for limit in np.flatnonzero(~upper.exempt & ~upper.on_design).tolist():
        row = upper.rows[limit]
        sign, side = (1, program.row_upper) if limit < ceilings else (-1, program.row_lower)
        form = generate_standard_repn(program.constraints[row].body, quadratic=False)
        room = sign * (side[row] - form.constant) + VERIFIED * upper.size[limit]
        if not form.is_linear():
            nonlinear.append(upper.describe(limit))
        elif form.linear_vars and np.isfinite(room):
            for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True):
                rules[len(names), column_of[id(variable)]] += sign * weight
            rules[len(names), width - 1] = -room
            names.append(upper.describe(limit))
    return rules.tocsr()[: len(names)], names, nonlinear


def _with_costs(instance: Instance, upper: UpperLevel) -> Instance:
    """Add the lower level's costs and its logit to an instance, as far as they can be used.

    A cost that depends on a decision is treated as unknown, and a destination choice that bears it
    may take any share. No costs are added, and a note says why, if routes follow a logit, costs are
    not separable, a road's cost depends on a decision, or a load or demand could be negative.
    """
    system = instance.system
    costs = upper.statement.costs
    inputs = upper.inputs(upper.decide())
    is_decided = np.zeros(len(inputs.vector), dtype=bool)
    is_decided[upper.input_of[(upper.input_of >= 0) & (upper.low < upper.high)]] = True
    used = np.union1d(costs.loads.used, costs.choices.used)
    decisions = listing([upper.statement.outline.input_names[k] for k in used[is_decided[used]]])
    is_unknown = _depends_on(costs.loads, is_decided)
    if upper.case.routes.is_logit:
        cause = "the bound's conditions on routes hold for shortest paths, and not for a logit"
        return _with_free_routing(instance, cause)
    if costs.why_not_separable:
        return _with_free_routing(instance, costs.why_not_separable)
    if is_unknown[instance.roads].any():
        return _with_free_routing(instance, f"costs depend on {decisions}")
    if _may_go_negative(instance):
        return _with_free_routing(instance, "a balance takes from a load or a demand")

    bears_unknown = system.direct_load.columns @ is_unknown > 0
    is_affected = _depends_on(costs.choices, is_decided) | bears_unknown
    logit = _logit(instance, costs.choice_costs(inputs), system.is_open & ~is_affected)
    for is_free, cause in (
        (is_affected, f"their costs depend on {decisions}"),
        (~is_affected & ~logit.holds, "their costs are not those of their origin's logit"),
    ):
        free = np.flatnonzero(system.is_open & is_free).tolist()
        names = [system.unknowns.name_at(choice) for choice in free]
        instance = _with_note(instance, f"{{}} may take any share, because {cause}", names)
    cost = partial(_cost_by_load, costs.load_costs(inputs), is_unknown)
    return replace(instance, cost=cost, logit=logit)


def _may_go_negative(instance: Instance) -> bool:
    """Tell whether the model's flow balances could take a load or an O-D demand below 0.

    Its bound of 0 could then bind, and that bound's multiplier would be a cost unknown to the
    proof.
    """
    box = Box.around_all(instance)
    system = instance.system
    least = np.append(box.range_of(instance.demand)[0], box.range_of(instance.direct_load)[0])
    is_negative = least < -rounding_margin(system.flow_scale, VERIFIED)
    return bool(is_negative.any() or (system.arc_load.data < 0).any())


def _logit(instance: Instance, costs: ChoiceCosts, is_known: Bools) -> Logit:
    """Read the parameters of the destination logit, and find which choices follow it exactly.

    A choice does if it is marked in `is_known` (its cost depends on no decision), and its cost has
    the logit's form, with the positive dispersion of its choice set. Its trips must also be routed
    as at most one commodity (an O-D pair and class), which belongs to that same set. Lastly,
    dispersion times the weight on route cost must equal that of the other choices which share its
    shortest-path tree.
    """
    system = instance.system
    trees = instance.trees
    set_of = system.set_of
    holds = is_known & (costs.inverse_dispersion > 0)
    holds[costs.non_logit] = False
    default = costs.inverse_dispersion[holds].max(initial=0) or 1.0
    inverse_theta = np.full(instance.supply.shape[0], default)
    inverse_theta[set_of[holds]] = [float(f"{s:.14g}") for s in costs.inverse_dispersion[holds]]
    holds &= np.isclose(costs.inverse_dispersion, inverse_theta[set_of], rtol=_SAME_RATE, atol=0)

    commodities, loads = (
        sp.csr_array(linear.columns * system.size[:, None]).sorted_indices()
        for linear in (system.demand, system.direct_load)
    )
    drives = commodities.tocoo()
    choice = drives.row
    tree = trees.of[drives.col]
    holds[choice[trees.choice_set[tree] != set_of[choice]]] = False
    holds &= np.diff(commodities.indptr) <= 1
    choice_rate = drives.data / inverse_theta[set_of[choice]]
    rate = np.zeros(len(trees.source))
    rate[tree[holds[choice]]] = choice_rate[holds[choice]]
    holds[choice[~np.isclose(choice_rate, rate[tree], rtol=_SAME_RATE, atol=0)]] = False
    constant = np.where(holds, costs.constant(np.ones(len(holds))), 0.0)
    return Logit(1 / inverse_theta, constant, holds, commodities, loads, rate)


def _depends_on(batch: Batch, inputs: Bools) -> Bools:
    """Mark the cost functions of a batch that depend on any of the marked inputs."""
    found = np.zeros(batch.size, dtype=bool)
    for group in batch.groups:
        found[group.function_of[inputs[group.parameters].any(0)]] = True
    return found


@np.errstate(all="ignore")
def _cost_by_load(costs: LoadCosts, unknown: Bools, load: Floats) -> Floats:
    """Evaluate each load's cost at the values `load`, as infinite where undefined or past a pole.

    The costs marked `unknown` depend on a decision, and are given as 0. They enter no route's cost
    and no logit.
    """
    cost = costs.stated(load)
    is_defined = ~np.isnan(cost)
    if (load > costs.max_load).any():
        is_defined &= cost >= costs.stated(np.minimum(load, costs.max_load))
    return np.where(unknown, 0.0, np.where(is_defined, cost, np.inf))
