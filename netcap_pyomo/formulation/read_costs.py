"""Extracts the cost functions of loads and choices from the objective of a Pyomo lower level.

The objective is split into terms. A term that holds one free variable is filed under that variable,
and terms of the same algebraic shape are compiled together. Anything else makes the model
non-separable, and the first such reason is recorded.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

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

_LEAST_LOAD = 1e-12
"""In units of the flow scale, slopes are taken no nearer to an empty link than this."""


class _Term(NamedTuple):
    """A term of the objective in one free variable, split so that like terms compile together.

    `shape` is its formula with the `variable`, `fixed_variables` and `constants` left blank.
    """

    shape: Shape
    is_integral: bool
    """Whether the shape is the term itself, whose derivative is the cost, and not that cost."""
    variable: Any
    fixed_variables: list[Any]
    constants: list[float]


@building()
def read_costs(lower: LowerModel, system: FlowSystem) -> Costs:
    """Compile the cost function of each link, car park, turn and choice from a model's objective.

    If the model is more than a sum of terms in one variable each, the result's `why_not_separable`
    says why, and it holds only the costs that the model states as integrands.
    """
    reasons = [f"{v.name} is an added variable that is no origin's choice" for v in lower.extras]
    reasons += [f"{row.name} constrains what travellers choose" for row in lower.side_rows]
    inverse_route_dispersion = np.empty(0)
    if lower.case.routes.is_logit:
        inverse_route_dispersion, why_not_logit = read_route_spread(lower, system)
        if why_not_logit:
            reasons.append(why_not_logit)
    terms = list(_separable_terms(lower, reasons))
    if reasons:
        # Beside terms that couple loads, one that falls may still be part of a convex whole.
        terms = [term for term in terms if not term.is_integral]

    loads = _batch(terms, lower.loads, lower.inputs, _LEAST_LOAD * system.flow_scale)
    costs = Costs(
        loads=loads,
        choices=_batch(terms, lower.choices, lower.inputs, 0.0),
        size=system.size,
        flow_scale=system.flow_scale,
        why_not_separable=reasons[0] if reasons else "",
        inverse_route_dispersion=inverse_route_dispersion,
    )
    shaping_inputs = loads.used_by_slopes()
    values = system.with_stand_ins(system.inputs).vector[shaping_inputs]
    domain = Domain(shaping_inputs, values, costs.load_costs(system.inputs).max_load)
    return replace(costs, known_domain=domain, _recent={})


def _batch(terms: list[_Term], variables: list[Any], inputs: list[Any], least: float) -> Batch:
    """Compile the terms that belong to `variables` into one cost function for each variable.

    `inputs` lists the model's fixed variables, in the order in which their values will be passed.
    Slopes are taken with the variable no nearer to 0 than `least`.
    """
    position = {id(v): k for k, v in enumerate(variables)}
    input_position = {id(v): k for k, v in enumerate(inputs)}
    by_shape = defaultdict(list)
    for term in terms:
        if id(term.variable) in position:
            by_shape[term.shape, term.is_integral].append(term)

    groups = []
    for (shape, is_integral), alike in by_shape.items():
        functions = np.array([position[id(term.variable)] for term in alike], np.int64)
        parameters = [[input_position[id(v)] for v in term.fixed_variables] for term in alike]
        parameter_rows = np.array(parameters, np.int64).T.copy()
        constant_rows = np.array([term.constants for term in alike], float).T.copy()
        groups.append(Group(shape, is_integral, least, functions, parameter_rows, constant_rows))
    return Batch(len(variables), tuple(groups))


def _separable_terms(lower: LowerModel, reasons: list[str]) -> Iterator[_Term]:
    """Yield the objective's terms that hold one free variable each.

    For a term that couples several, a sentence is appended to `reasons`, unless it holds only route
    flows. An integral of a cost is replaced by that cost, which is exact where a quadrature is not.
    """
    integrands = lower.integrands
    route_flows = set(map(id, (*lower.path_flows, *lower.routed)))
    for factor, summand in summands(lower.objective.expr, integrands):
        if summand is None or not factor:
            continue
        if id(summand) not in integrands:
            term = _as_term(factor, summand, None, lower)
            if term:
                yield term
                continue
        for inner_factor, part in additive_terms(summand, integrands):
            cost, integrated_by = integrands.get(id(part), (part, None))
            term = _as_term(factor, inner_factor * cost, integrated_by, lower)
            if term:
                yield term
                continue
            variables = variables_in(part)
            if len(variables) > 1 and not route_flows.issuperset(map(id, variables)):
                names = " and ".join(v.name for v in variables[:2])
                reasons.append(f"a term of {lower.objective.name} couples {names}")


def _as_term(factor: float, expression: Any, cost_of: Any, lower: LowerModel) -> _Term | None:
    """Split factor · expression into a formula, its one free variable, and its fixed values.

    If `cost_of` is a variable, the expression is that variable's cost, and may be a constant. If it
    is None, the expression is a term of the objective. Returns None if the expression holds a
    second free variable, or is a term that holds none.
    """
    free: list[Any] = []
    fixed: list[Any] = []
    constants = [factor]
    try:
        shape = shape_of(expression, lower.objective, cost_of is not None, (free, fixed, constants))
    except ModelError:
        if cost_of is None and len(variables_in(expression)) != 1:
            return None
        raise
    variable = cost_of
    if variable is None and free:
        variable = free[0]
    if variable is None or any(v is not variable for v in free):
        return None
    return _Term(shape, cost_of is None, variable, fixed, constants)
