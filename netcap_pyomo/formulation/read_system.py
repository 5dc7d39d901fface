"""Reads the balances of a live lower level as one linear map, however they are arranged."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.case import Case
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.closures import pair_without_path, without_arcs
from netcap_pyomo.formulation.contract import sizes_in_case
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.formulation.lower import LowerModel
from netcap_pyomo.formulation.probe import Probe
from netcap_pyomo.formulation.system import FlowSystem, LinearMap
from netcap_pyomo.nlp.evaluation import by_index
from netcap_pyomo.nlp.layout import Layout
from netcap_pyomo.nlp.terms import split_rows

_ROUNDING = 1e-12
"""An entry that differs from another by less than this share is the same entry."""
_LEAST_SIZE = 1e-10
"""A size counts as 0 below this share of both its size in the case and the flow scale."""
_MOST_DOUBLINGS, _NAMED = 20, 20


def read_flow_system(lower: LowerModel, probe: Probe, probed: LowerModel) -> FlowSystem:
    """`probed` is the model over the paths of the probe, and may be `lower` itself."""
    case, rows = lower.case, lower.balances
    sets, pairs, loads = len(lower.choice_sets), len(case.travellers.ids), len(lower.loads)
    choices, unknowns = len(lower.choices), len(lower.choices) + len(lower.extras)
    matrix, constant, paths, facing = _balances(lower)
    if probed is not lower:
        *_, paths, other = _balances(probed)
        paths = sp.csc_array(paths * (facing * other)[:, None])
    terms = sp.hstack([matrix[:, loads:], sp.csr_array(constant[:, None])], format="csr")
    commodities, on_arcs, times, unexplained = probe.read(paths)
    pair: int | None
    for pair in unexplained.tolist():
        raise ModelError(
            f"The paths of {rows[sets + pair].name} enter the balances with coefficients that "
            "differ both by pair and by link, which cannot be read on a network of this size. "
            "Give each path a factor for its pair times a factor for the link."
        )
    on_pairs = sp.csr_array(paths[:, :pairs])
    own = on_pairs[sets : sets + pairs].diagonal()
    holds = np.diff((on_pairs + 0).indptr)[: sets + pairs] + abs(on_arcs[: sets + pairs]).sum(1)
    for row in np.flatnonzero(holds != np.append(np.zeros(sets), own != 0)).tolist():
        raise ModelError(
            f"{rows[row].name} holds m.path_flow of other paths than all of its own pair's. Write "
            "those in terms of m.trips or m.flow instead."
        )
    for row in np.flatnonzero(own == 0).tolist():
        raise ModelError(f"{rows[sets + row].name} must hold the flows of its pair's paths.")

    share = terms[lower.set_of, np.arange(choices)]
    sign = np.ones(sets)
    sign[lower.set_of] = np.sign(share)
    supply = terms[:sets] * -sign[:, None] * (np.arange(terms.shape[1]) >= choices)
    demand = sp.csr_array(terms[sets : sets + pairs] * (-1 / own)[:, None])
    inverse = -_inverse(sp.csr_array(matrix[sets + pairs :, :loads]), rows[sets + pairs :])
    direct = inverse @ (terms[sets + pairs :] + on_pairs[sets + pairs :] @ demand)
    arc_load = sp.csc_array(inverse @ on_arcs[sets + pairs :])

    by_load = sp.csr_array(arc_load)
    for load in np.flatnonzero(
        (by_load.min(1).toarray() < 0) & (by_load.max(1).toarray() <= 0)
    ).tolist():
        raise ModelError(
            f"In {rows[sets + pairs + load].name} more trips only ever make less traffic. Check "
            "its signs, and find paths by m.paths_through, never by their numbers."
        )

    # A commodity whose cars count double has twice the demand, and not twice the cost.
    usual = _usual_weights(arc_load[: len(case.network.links)], commodities.is_open.shape)
    per_arc = np.repeat(1 / usual, commodities.edges)
    path_size = times * usual[commodities.layer]
    arc_load, demand = sp.csc_array(arc_load * per_arc), sp.csr_array(demand * path_size[:, None])

    is_fed = abs(direct) @ np.append(lower.is_open, np.ones(direct.shape[1] - choices)) > 0
    for load in np.flatnonzero(lower.is_closed & is_fed).tolist():
        raise ModelError(
            f"{lower.loads[load].name} is held at 0, but {rows[sets + pairs + load].name} adds "
            "trips to it that have no other way. Close those too, or take them out of the balance."
        )
    closed = abs(arc_load).T @ (1.0 * lower.is_closed) > 0
    if closed.any():
        commodities = without_arcs(commodities, closed)
        if (pair := pair_without_path(commodities)) is not None:
            origin, destination, *_ = commodities.ids[pair]
            raise ModelError(
                f"The model closes links, and leaves no path from zone {origin} to zone "
                f"{destination}. Open one of them, or take that pair out of the demand."
            )

    inputs = Inputs(
        Layout.of(lower.inputs),
        lower.input_values,
        np.unique(case.demand.origin),
        _LEAST_SIZE * np.minimum(sizes_in_case(case), _flow_scale(case)),
    )
    multiplier = unknowns + inputs.layout.span("multiplier").start
    scaled = demand[:, [multiplier]].toarray()[:, 0]
    departs = np.ones(len(rows), dtype=bool)
    if loads == len(case.network.links) + len(case.zones.ids) and not len(case.network.turns):
        departs = _departures(case, multiplier, unknowns, (supply, demand, direct, arc_load))
    departs[lower.set_of[np.abs(share) != 1]] = True
    departs[sets + pairs :] |= lower.is_closed
    stated = by_index(lower.model, "fixed_trips", commodities.ids) if departs.any() else scaled
    return FlowSystem(
        inputs=inputs,
        loads=Layout.of(lower.loads),
        unknowns=Layout.of([*lower.choices, *lower.extras]),
        commodities=commodities,
        supply=_split(supply, unknowns),
        demand=_split(demand, unknowns),
        direct_load=_split(direct, unknowns),
        arc_load=arc_load,
        set_of=lower.set_of,
        size=1 / np.abs(share),
        is_open=lower.is_open,
        path_size=path_size,
        path_terms=sp.hstack([on_pairs, on_arcs * per_arc], format="csc"),
        fixed_trips=np.where(np.isnan(stated), scaled / path_size, stated),
        flow_scale=_flow_scale(case),
        nonstandard_balances=tuple(rows[k].name for k in np.flatnonzero(departs)[:_NAMED].tolist()),
    )


def _balances(lower: LowerModel) -> tuple[sp.csr_array, Floats, sp.csc_array, Floats]:
    """Return their columns but for the paths', their constants, the paths' columns, and each sign.

    Pyomo puts a term on the left or the right by its type, and so by the number of paths.
    """
    others, sets = [*lower.responses, *lower.inputs], len(lower.choice_sets)
    matrix, constant, curved = split_rows(lower.balances, [*others, *lower.path_flows])
    assert not curved, "the lower model has checked that its balances are linear"
    constant -= [row.ub for row in lower.balances]
    paths, first = matrix[:, len(others) :], matrix.shape[0] - len(lower.loads)
    own = np.ones(sets), paths[sets:first].sum(1), matrix[first:].diagonal()
    return matrix[:, : len(others)], constant, sp.csc_array(paths), np.sign(np.concatenate(own))


def _inverse(matrix: sp.csr_array, rows: list[Any]) -> sp.csr_array:
    """Invert the balances of loads, in which one load may add to another, by a geometric series."""
    own = matrix.diagonal()
    for row in np.flatnonzero(own == 0).tolist():
        raise ModelError(f"{rows[row].name} must hold the flow or the arrivals that it balances.")
    inverse = sp.diags_array(1 / own, format="csr")
    fed = sp.csr_array(inverse @ (sp.diags_array(own) - matrix))
    for _ in range(_MOST_DOUBLINGS):
        if not (np.abs(fed.data) > _ROUNDING**2).any():
            return inverse
        if np.abs(fed.data).max() > 1 / _ROUNDING:
            break
        inverse, fed = inverse + fed @ inverse, fed @ fed
    raise ModelError(
        f"{rows[int(np.argmax(abs(fed).sum(1)))].name} and the balances that it draws on add to "
        "one another without end. Lower the shares that they pass round."
    )


def _usual_weights(on_links: sp.csc_array, shape: tuple[int, ...]) -> Floats:
    """By layer: the flow that a path most often adds to a link that it takes."""
    weights = on_links.max(0).toarray().reshape(shape)
    return np.array([np.sort(w[w > 0])[(w > 0).sum() // 2] if w.any() else 1.0 for w in weights])


def _departures(case: Case, multiplier: int, unknowns: int, maps: tuple[Any, ...]) -> Bools:
    """By balance: whether it says more than the stock one, but for a constant load."""
    supply, demand, direct, arc_load = maps
    links, pairs = len(case.network.links), len(case.pairs)

    def differ(found: Any, plain: Any) -> Bools:
        return (abs(found - plain) - _ROUNDING * abs(plain)).max(1).toarray() > 0

    fixed = sp.eye_array(1, demand.shape[1], k=multiplier, format="csr")
    plain = sp.eye_array(pairs, demand.shape[1]) + abs(demand @ fixed.T) @ fixed
    places = links + case.demand.destination, np.arange(pairs)
    arriving = sp.csr_array((np.ones(pairs), places), (direct.shape[0], pairs))
    edges = np.arange(arc_load.shape[1])
    taken = sp.csr_array((np.ones(len(edges)), (edges % links, edges)), arc_load.shape)
    return np.concatenate(
        [
            differ(supply, sp.eye_array(*supply.shape, k=unknowns)),
            differ(demand, plain),
            differ(direct[:, :-1], (arriving @ plain)[:, :-1])
            | differ(arc_load, taken)
            | (direct[:, [-1]].toarray()[:, 0] < 0),
        ]
    )


def _split(matrix: Any, unknowns: int) -> LinearMap:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return LinearMap(matrix[:, :unknowns], matrix[:, unknowns:-1], matrix[:, [-1]].toarray()[:, 0])


def _flow_scale(case: Case) -> float:
    capacity = case.network.capacity
    if (typical := case.demand.trips.sum() / len(case.origins)) > 0:
        return float(typical)
    return float(np.median(capacity[np.isfinite(capacity)])) if np.isfinite(capacity).any() else 1.0
