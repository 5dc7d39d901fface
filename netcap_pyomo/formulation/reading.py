"""Reads the structure of a live lower level, and refuses what no solver here can honour."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.arrays import Floats
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.layout import Inputs, Layout, Run
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.structure import Structure
from netcap_pyomo.nlp.terms import linear_terms, variables_in


def read_structure(lower: LowerModel) -> Structure:
    m, case = lower.model, lower.case
    fixed_trips, background = _read_balances(lower)
    path_flows = set(map(id, lower.path_flows))
    for row in lower.side_rows:
        unknowns = variables_in(row.body)
        if path_flows.intersection(map(id, unknowns)):
            raise uses_path_flows(row.name)
        if not unknowns:
            raise ModelError(
                f"{row.name} holds nothing that travellers choose. Move it to amend_upper."
            )
    values = np.array([v.value for v in lower.inputs], dtype=float)
    bounds = np.array([v.bounds for v in lower.inputs], dtype=float)
    return Structure(
        inputs=Inputs(Layout(_runs(lower.inputs)), values, np.unique(case.demand.origin)),
        input_names=[v.name for v in lower.inputs],
        input_bounds=np.where(np.isnan(bounds), [-np.inf, np.inf], bounds),
        added=_runs([*lower.choices[len(case.pairs) :], *lower.extras]),
        origin_of=lower.origin_of,
        is_open=lower.is_open,
        fixed_trips=fixed_trips,
        background=background,
        kinds={c.name: c.ctype.__name__ for c in m.component_objects()},
        parameters={
            c.name: dict(c.extract_values())
            for c in m.component_objects(pyo.Param)
            if len(c) <= len(lower.loads)
        },
        unreached=lower.unreached,
    )


def uses_path_flows(name: str) -> ModelError:
    return ModelError(
        f"{name} uses m.path_flow. Paths are generated as the solve goes on, and shortest paths "
        "can price only what is written in link flows, arrivals and trips."
    )


def _runs(variables: Iterable[Any]) -> list[Run]:
    runs = (list(run) for _, run in groupby(variables, lambda v: id(v.parent_component())))
    return [(run[0].parent_component().name, [v.index() for v in run]) for run in runs]


def _read_balances(lower: LowerModel) -> tuple[Floats, Floats]:
    """The fixed trips and the background loads. The rest of each balance must be as it was."""
    case, multiplier = lower.case, id(lower.model.multiplier)
    pairs = len(case.pairs)
    choices, path_flows = list(map(id, lower.choices)), list(map(id, lower.path_flows))

    def read(row: Any, own: int, others: list[int]) -> tuple[float, float]:
        """Of own = Σ others + e μ + b, return e and b."""
        terms, constant = linear_terms(row.body) or ({}, 0.0)
        sign = terms.pop(own, 0.0)
        per_multiplier = -sign * terms.pop(multiplier, 0.0) + 0.0
        if abs(sign) != 1 or terms != dict.fromkeys(others, -sign) or not row.equality:
            raise _altered(row)
        return per_multiplier, sign * (row.ub - constant) + 0.0

    fixed = np.empty(pairs)
    for k, row in enumerate(lower.balances["pair"]):
        fixed[k], extra = read(row, path_flows[k], [choices[k]])
        if extra or not 0 <= fixed[k] < np.inf:
            raise _altered(row)
    for origin, own in enumerate(_members(lower.origin_of, choices)):
        row = lower.balances["production"][origin]
        if any(read(row, id(lower.inputs[origin]), own)):
            raise _altered(row)

    through: dict[Any, list[int]] = {link: [] for link in case.network.links}
    for path, flow in zip(lower.paths, path_flows, strict=True):
        for link in path.links:
            through[link].append(flow)
    zones, destination = len(case.zones.ids), case.demand.destination
    feeders = [*through.values(), *_members(destination, choices, zones)]
    expected = np.concatenate([np.zeros(len(through)), np.bincount(destination, fixed, zones)])
    background = np.empty(len(feeders))
    for k, row in enumerate([*lower.balances["link"], *lower.balances["arrival"]]):
        arriving, background[k] = read(row, id(lower.loads[k]), feeders[k])
        if abs(arriving - expected[k]) > 1e-12 * expected[k] or not background[k] >= 0:
            raise _altered(row)
    return fixed, background


def _members(groups: Any, items: list[int], count: int = 0) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(count or groups.max() + 1)]
    for group, item in zip(groups.tolist(), items, strict=False):
        members[group].append(item)
    return members


def _altered(row: Any) -> ModelError:
    return ModelError(
        f"{row.name} no longer has the form that path generation relies on. In the balances, "
        "change only m.fixed_trips, add a constant background to a link's flow or a zone's "
        "arrivals, or add an alternative to an origin's trips."
    )
