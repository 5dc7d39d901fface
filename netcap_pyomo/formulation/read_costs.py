"""Reads the costs of a live lower level: its objective's terms, by the one unknown of each."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.costs import Costs, Domain
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.read_routes import read_route_spread
from netcap_pyomo.formulation.system import FlowSystem
from netcap_pyomo.nlp.batch import Batch, Group, Shape
from netcap_pyomo.nlp.components import building
from netcap_pyomo.nlp.terms import additive_terms, summands, variables_in
from netcap_pyomo.nlp.translate import shape_of

Term = tuple[Shape, bool, Any, list[Any], list[float]]
"""Its shape, whether that is an integral, its unknown, its fixed variables and its constants."""
_LEAST_LOAD = 1e-12
"""In units of the flow scale, slopes are taken no nearer to an empty link than this."""


@building()
def read_costs(lower: LowerModel, system: FlowSystem) -> Costs:
    obstacles = [f"{v.name} is an added variable that is no origin's choice" for v in lower.extras]
    obstacles += [f"{row.name} constrains what travellers choose" for row in lower.side_rows]
    spread, on_paths = np.empty(0), ""
    if lower.case.routes.is_logit:
        spread, on_paths = read_route_spread(lower, system)
    obstacles += [on_paths] * bool(on_paths)
    inputs = {id(v): k for k, v in enumerate(lower.inputs)}
    owners = {
        id(v): (kind, k)
        for kind, variables in enumerate((lower.loads, lower.choices))
        for k, v in enumerate(variables)
    }
    rows = defaultdict(list)
    for shape, is_integral, own, fixed, constants in _terms(lower, obstacles):
        if id(own) in owners:
            kind, owner = owners[id(own)]
            rows[kind, shape, is_integral].append(
                (owner, [inputs[id(v)] for v in fixed], constants)
            )

    groups: tuple[list[Group], ...] = [], []
    # Beside terms that couple loads, one that falls may still be part of a convex whole.
    for (kind, shape, is_integral), terms in rows.items():
        if obstacles and is_integral:
            continue
        columns = zip(zip(*terms, strict=True), (np.int64, np.int64, float), strict=True)
        arrays = [np.array(column, dtype).T.copy() for column, dtype in columns]
        least = 0.0 if kind else _LEAST_LOAD * system.flow_scale
        groups[kind].append(Group(shape, is_integral, least, *arrays))
    sizes = len(lower.loads), len(lower.choices)
    loads, choices = (Batch(n, tuple(g)) for n, g in zip(sizes, groups, strict=True))
    costs = Costs(loads, choices, system.size, system.flow_scale, next(iter(obstacles), ""), spread)
    shaping = loads.used_by_slopes()
    values = system.with_stand_ins(system.inputs).vector[shaping]
    domain = Domain(shaping, values, costs.load_costs(system.inputs).max_load)
    return replace(costs, known_domain=domain, _recent={})


def _terms(lower: LowerModel, obstacles: list[str]) -> Iterator[Term]:
    """A derived integral gives way to its cost, which is exact where a quadrature is not."""
    integrands, on_paths = lower.integrands, set(map(id, (*lower.path_flows, *lower.routed)))
    for factor, whole in summands(lower.objective.expr, integrands):
        if whole is None or not factor:
            continue
        if id(whole) not in integrands and (term := _term(factor, whole, None, lower)):
            yield term
            continue
        for inner, part in additive_terms(whole, integrands):
            cost, own = integrands.get(id(part), (part, None))
            if term := _term(factor, inner * cost, own, lower):
                yield term
            elif len(unknowns := variables_in(part)) > 1 and set(map(id, unknowns)) - on_paths:
                names = " and ".join(v.name for v in unknowns[:2])
                obstacles.append(f"a term of {lower.objective.name} couples {names}")


def _term(factor: float, node: Any, own: Any, lower: LowerModel) -> Term | None:
    """None unless it has exactly one unknown. With `own`, it is the cost of that one."""
    found: tuple[list[Any], ...] = [], [], [factor]
    try:
        shape = shape_of(node, lower.objective, own is not None, found)
    except ModelError:
        if own is None and len(variables_in(node)) != 1:
            return None
        raise
    unknown = own if own is not None else found[0][0] if found[0] else None
    if unknown is None or any(v is not unknown for v in found[0]):
        return None
    return shape, own is None, unknown, found[1], found[2]
