"""Sorts the terms of a live lower level by the one unknown that each holds, if each holds one."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.layout import Inputs
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.reading import uses_path_flows
from netcap_pyomo.formulation.separable import Separable
from netcap_pyomo.formulation.structure import flow_scale
from netcap_pyomo.nlp.batch import Batch, Group, Shape
from netcap_pyomo.nlp.terms import additive_terms, summands, variables_in
from netcap_pyomo.nlp.translate import shape_of

Term = tuple[Shape, bool, Any, list[Any], list[float]]
"""Its shape, whether that is an integral, its unknown, its fixed variables and its constants."""


class NotSeparableError(Exception):
    """Holds the cause, which names the component."""


def separate(lower: LowerModel, given: Inputs) -> Separable | str:
    """The costs, or else why the model has none of this kind."""
    for row in lower.side_rows:
        name = f"the bound on {row.index()}" if row.name.startswith("bound_on") else row.name
        return f"{name} constrains what travellers choose"
    inputs = {id(v): k for k, v in enumerate(lower.inputs)}
    owners = {
        id(v): (kind, k)
        for kind, variables in enumerate((lower.loads, lower.choices))
        for k, v in enumerate(variables)
    }
    rows = defaultdict(list)
    try:
        for shape, is_integral, own, fixed, constants in _terms(lower):
            if id(own) not in owners:
                if own.parent_component() is lower.model.path_flow:
                    raise uses_path_flows(lower.objective.name)
                return f"{own.name} is an added variable that is no alternative to a trip"
            kind, owner = owners[id(own)]
            rows[kind, shape, is_integral].append(
                (owner, [inputs[id(v)] for v in fixed], constants)
            )
    except NotSeparableError as error:
        return str(error)

    scale, groups = flow_scale(lower.case), ([], [])  # type: ignore[var-annotated]
    for (kind, shape, is_integral), terms in rows.items():
        columns = zip(zip(*terms, strict=True), (np.int64, np.int64, float), strict=True)
        arrays = [np.array(column, dtype).T.copy() for column, dtype in columns]
        groups[kind].append(Group(shape, is_integral, 0.0 if kind else 1e-12 * scale, *arrays))
    sizes = len(lower.loads), len(lower.choices)
    loads, choices = (Batch(n, tuple(g)) for n, g in zip(sizes, groups, strict=True))
    edge = Separable(loads, choices, scale).load_costs(given).edge
    return Separable(loads, choices, scale, is_endless=bool(np.isinf(edge).all()))


def _terms(lower: LowerModel) -> Iterator[Term]:
    """A derived integral gives way to its cost, which is exact where a quadrature is not."""
    integrands = lower.integrands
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
            elif len(unknowns := variables_in(part)) > 1:
                names = " and ".join(v.name for v in unknowns[:2])
                raise NotSeparableError(f"a term of {lower.objective.name} couples {names}")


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
