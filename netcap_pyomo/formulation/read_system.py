"""Extracts the linear equations of flow conservation from a Pyomo lower level.

However a model file has arranged these equations, called balances, they are solved here for each
origin's trips (its supply), each OD pair's demand and each facility's load. That gives the
`FlowSystem` that the solvers work on. The balances come in three blocks of rows, in that same
order.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.case import Case
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.closures import pair_without_path, without_arcs
from netcap_pyomo.formulation.commodities import Commodities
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
_MOST_DOUBLINGS = 20
"""Each doubling doubles the number of terms of a geometric series that have been summed."""
_MOST_NAMED = 20
"""No more names of non-standard balances than this are kept."""


class _Balances(NamedTuple):
    """The coefficients of a model's flow conservation equations.

    They read: matrix · (loads, other free variables, inputs) + paths · path flows + constant = 0.
    """

    matrix: sp.csr_array
    paths: sp.csc_array
    constant: Floats
    orientation: Floats
    """By balance: the sign of what it defines. Pyomo may put that on either side of the equation,
    depending on the number of paths."""


class _Maps(NamedTuple):
    """The matrices that give the origins' trips, the OD demands and the facilities' loads.

    The first three multiply (free variables, inputs, 1). `direct_load` is the load that does not
    come along paths, and `arc_load` turns the flows on arcs into the rest.
    """

    supply: sp.csr_array
    demand: sp.csr_array
    direct_load: sp.csr_array
    arc_load: sp.csc_array


def read_flow_system(lower: LowerModel, probe: Probe, probed: LowerModel) -> FlowSystem:
    """Extract a Pyomo lower level's flow conservation equations as the solvers' sparse matrices.

    The coefficients of paths are read from `probed`, which is the same model built over the dummy
    paths in `probe`, and may be `lower` itself. Raises ModelError if the equations cannot be solved
    for the origins' trips, the OD demands and the loads, or if closures leave trips with no way.
    """
    case = lower.case
    sets = len(lower.choice_sets)
    pairs = len(case.travellers.ids)
    loads = len(lower.loads)
    choices = len(lower.choices)
    unknowns = choices + len(lower.extras)
    of_pairs = slice(sets, sets + pairs)
    of_loads = slice(sets + pairs, None)

    balances = _read_balances(lower)
    paths = balances.paths
    if probed is not lower:
        other = _read_balances(probed)
        paths = sp.csc_array(other.paths * (balances.orientation * other.orientation)[:, None])
    commodities, by_arcs, path_factor, unexplained = probe.read(paths)
    by_pairs = sp.csr_array(paths[:, :pairs])
    _require_standard_paths(lower, by_pairs, by_arcs, unexplained)

    constant = sp.csr_array(balances.constant[:, None])
    terms = sp.hstack([balances.matrix[:, loads:], constant], format="csr")
    choice_coefficient = terms[lower.set_of, np.arange(choices)]
    sign = np.ones(sets)
    sign[lower.set_of] = np.sign(choice_coefficient)
    is_not_choice = np.arange(terms.shape[1]) >= choices
    supply = terms[:sets] * -sign[:, None] * is_not_choice
    demand = sp.csr_array(terms[of_pairs] * (-1 / by_pairs[of_pairs].diagonal())[:, None])
    inverse = -_inverse(sp.csr_array(balances.matrix[of_loads, :loads]), lower.balances[of_loads])
    direct_load = inverse @ (terms[of_loads] + by_pairs[of_loads] @ demand)
    arc_load = sp.csc_array(inverse @ by_arcs[of_loads])
    _require_added_traffic(arc_load, lower.balances[of_loads])

    # A commodity whose cars count double has twice the demand, and not twice the cost.
    car_equivalent = _usual_weights(arc_load[: len(case.network.links)], commodities.is_open.shape)
    per_arc = np.repeat(1 / car_equivalent, commodities.edges)
    path_size = path_factor * car_equivalent[commodities.layer]
    demand = sp.csr_array(demand * path_size[:, None])
    maps = _Maps(supply, demand, direct_load, sp.csc_array(arc_load * per_arc))

    inputs = Inputs(
        layout=Layout.of(lower.inputs),
        vector=lower.input_values,
        origins=np.unique(case.demand.origin),
        least_sizes=_LEAST_SIZE * np.minimum(sizes_in_case(case), _flow_scale(case)),
    )
    multiplier = unknowns + inputs.layout.span("multiplier").start
    is_nonstandard = np.ones(len(lower.balances), dtype=bool)
    if loads == len(case.network.links) + len(case.zones.ids) and not len(case.network.turns):
        is_nonstandard = _differ_from_standard(case, maps, unknowns, multiplier)
    is_nonstandard[lower.set_of[np.abs(choice_coefficient) != 1]] = True
    is_nonstandard[of_loads] |= lower.is_closed
    nonstandard = np.flatnonzero(is_nonstandard)[:_MOST_NAMED].tolist()

    fixed_trips = demand[:, [multiplier]].toarray()[:, 0]
    if nonstandard:
        stated = by_index(lower.model, "fixed_trips", commodities.ids)
        fixed_trips = np.where(np.isnan(stated), fixed_trips / path_size, stated)
    return FlowSystem(
        inputs=inputs,
        loads=Layout.of(lower.loads),
        unknowns=Layout.of([*lower.choices, *lower.extras]),
        commodities=_without_closed_loads(lower, commodities, maps),
        supply=_as_linear_map(maps.supply, unknowns),
        demand=_as_linear_map(maps.demand, unknowns),
        direct_load=_as_linear_map(maps.direct_load, unknowns),
        arc_load=maps.arc_load,
        set_of=lower.set_of,
        size=1 / np.abs(choice_coefficient),
        is_open=lower.is_open,
        path_size=path_size,
        path_terms=sp.hstack([by_pairs, by_arcs * per_arc], format="csc"),
        fixed_trips=fixed_trips,
        flow_scale=_flow_scale(case),
        nonstandard_balances=tuple(lower.balances[k].name for k in nonstandard),
    )


def _read_balances(lower: LowerModel) -> _Balances:
    """Return the coefficients of a model's flow conservation equations as sparse matrices."""
    others = [*lower.responses, *lower.inputs]
    matrix, constant, nonlinear = split_rows(lower.balances, [*others, *lower.path_flows])
    assert not nonlinear, "the lower model has checked that its balances are linear"
    constant -= [row.ub for row in lower.balances]
    paths = matrix[:, len(others) :]
    sets = len(lower.choice_sets)
    first_load = matrix.shape[0] - len(lower.loads)
    defined = np.ones(sets), paths[sets:first_load].sum(1), matrix[first_load:].diagonal()
    orientation = np.sign(np.concatenate(defined))
    return _Balances(matrix[:, : len(others)], sp.csc_array(paths), constant, orientation)


def _require_standard_paths(
    lower: LowerModel, by_pairs: sp.csr_array, by_arcs: sp.csc_array, unexplained: Ints
) -> None:
    """Raise ModelError unless path flows enter the conservation equations as the solvers expect.

    An OD pair's equation must hold all its own paths alike, and no others, and an origin's must
    hold none. `by_pairs` and `by_arcs` are the coefficients that a path gets from its pair and from
    each of its arcs. `unexplained` lists the pairs whose coefficients do not split so, which are
    refused.
    """
    rows = lower.balances
    sets = len(lower.choice_sets)
    pairs = by_pairs.shape[1]
    if len(unexplained):
        raise ModelError(
            f"The paths of {rows[sets + unexplained[0]].name} enter the balances with coefficients "
            "that differ both by pair and by link, which cannot be read on a network of this size. "
            "Give each path a factor for its pair times a factor for the link."
        )
    has_its_paths = by_pairs[sets : sets + pairs].diagonal() != 0
    pairs_in_row = np.diff(by_pairs.indptr)
    path_terms = pairs_in_row[: sets + pairs] + abs(by_arcs[: sets + pairs]).sum(1)
    has_other_paths = path_terms != np.append(np.zeros(sets), has_its_paths)
    if has_other_paths.any():
        raise ModelError(
            f"{rows[np.argmax(has_other_paths)].name} holds m.path_flow of other paths than all of "
            "its own pair's. Write those in terms of m.trips or m.flow instead."
        )
    if not has_its_paths.all():
        name = rows[sets + np.argmin(has_its_paths)].name
        raise ModelError(f"{name} must hold the flows of its pair's paths.")


def _require_added_traffic(arc_load: sp.csc_array, load_balances: list[Any]) -> None:
    """Raise ModelError if path flows only ever lower some load, such as a link's flow.

    `arc_load` is loads × arcs, and `load_balances` are the loads' equations, to name the faulty
    one.
    """
    by_load = sp.csr_array(arc_load)
    only_falls = (by_load.min(1).toarray() < 0) & (by_load.max(1).toarray() <= 0)
    if only_falls.any():
        raise ModelError(
            f"In {load_balances[np.argmax(only_falls)].name} more trips only ever make less "
            "traffic. Check its signs, and find paths by m.paths_through, never by their numbers."
        )


def _without_closed_loads(lower: LowerModel, commodities: Commodities, maps: _Maps) -> Commodities:
    """Return the commodities without the arcs that add to a load which the model fixes at 0.

    Raises ModelError if such a load has other traffic too, or if a pair is left without a path.
    """
    is_column_open = np.ones(maps.direct_load.shape[1])
    is_column_open[: len(lower.is_open)] = lower.is_open
    is_forced = lower.is_closed & (abs(maps.direct_load) @ is_column_open > 0)
    if is_forced.any():
        load = int(np.argmax(is_forced))
        balance = lower.balances[load - len(lower.loads)]
        raise ModelError(
            f"{lower.loads[load].name} is fixed at 0, but {balance.name} adds trips to it that "
            "have no other way. Close those too, or take them out of the balance."
        )
    is_removed = abs(maps.arc_load).T @ (1.0 * lower.is_closed) > 0
    if not is_removed.any():
        return commodities
    commodities = without_arcs(commodities, is_removed)
    pair = pair_without_path(commodities)
    if pair is not None:
        origin, destination, *_ = commodities.ids[pair]
        raise ModelError(
            f"The model closes links, and leaves no path from zone {origin} to zone "
            f"{destination}. Open one of them, or take that pair out of the demand."
        )
    return commodities


def _inverse(matrix: sp.csr_array, rows: list[Any]) -> sp.csr_array:
    """Invert the matrix of the loads' coefficients in the equations that define the loads.

    It is diagonal unless one load adds to another, so a Neumann series is used. Raises ModelError,
    naming one of the equations `rows`, if the diagonal has a 0 or the series does not converge.
    """
    diagonal = matrix.diagonal()
    if not diagonal.all():
        name = rows[np.argmax(diagonal == 0)].name
        raise ModelError(f"{name} must hold the flow or the arrivals that it balances.")
    inverse = sp.diags_array(1 / diagonal, format="csr")
    power = sp.csr_array(inverse @ (sp.diags_array(diagonal) - matrix))
    for _ in range(_MOST_DOUBLINGS):
        if not (np.abs(power.data) > _ROUNDING**2).any():
            return inverse
        if np.abs(power.data).max() > 1 / _ROUNDING:
            break
        inverse = inverse + power @ inverse
        power = power @ power
    raise ModelError(
        f"{rows[int(np.argmax(abs(power).sum(1)))].name} and the balances that it draws on add to "
        "one another without end. Lower the shares that they pass round."
    )


def _usual_weights(link_load: sp.csc_array, shape: tuple[int, ...]) -> Floats:
    """Return each vehicle class's car equivalent: the median link flow per unit of path flow.

    `link_load` is links × arcs. `shape` is layers × edges, where a layer is the copy of the network
    that one class uses. A layer that loads no link gets 1.
    """
    medians = []
    for weights in link_load.max(0).toarray().reshape(shape):
        positive = np.sort(weights[weights > 0])
        medians.append(positive[len(positive) // 2] if len(positive) else 1.0)
    return np.array(medians)


def _differ_from_standard(case: Case, maps: _Maps, unknowns: int, multiplier: int) -> Bools:
    """Tell for each flow conservation equation whether it differs from the standard model's.

    There every trip is one car, which drives from its origin and parks at its destination. A
    constant added to a load is no difference, unless it is negative. The first `unknowns` columns
    of `maps` are free variables, and column `multiplier` is the factor on the fixed trips.
    """
    links = len(case.network.links)
    pairs = len(case.pairs)
    columns = maps.demand.shape[1]

    def rows_differ(found: Any, standard: Any) -> Bools:
        """Tell for each row whether two sparse matrices differ by more than rounding."""
        return (abs(found - standard) - _ROUNDING * abs(standard)).max(1).toarray() > 0

    standard_supply = sp.eye_array(*maps.supply.shape, k=unknowns)
    at_multiplier = sp.eye_array(1, columns, k=multiplier, format="csr")
    fixed_trips = abs(maps.demand @ at_multiplier.T) @ at_multiplier
    standard_demand = sp.eye_array(pairs, columns) + fixed_trips
    destinations = links + case.demand.destination, np.arange(pairs)
    arriving = sp.csr_array((np.ones(pairs), destinations), (maps.direct_load.shape[0], pairs))
    arcs = np.arange(maps.arc_load.shape[1])
    standard_arc_load = sp.csr_array(
        (np.ones(len(arcs)), (arcs % links, arcs)), maps.arc_load.shape
    )

    loads_differ = rows_differ(maps.direct_load[:, :-1], (arriving @ standard_demand)[:, :-1])
    loads_differ |= rows_differ(maps.arc_load, standard_arc_load)
    loads_differ |= maps.direct_load[:, [-1]].toarray()[:, 0] < 0
    supplies_differ = rows_differ(maps.supply, standard_supply)
    demands_differ = rows_differ(maps.demand, standard_demand)
    return np.concatenate([supplies_differ, demands_differ, loads_differ])


def _as_linear_map(matrix: Any, unknowns: int) -> LinearMap:
    """Split a matrix into an affine map of the free variables and the inputs.

    The first `unknowns` columns are the free variables', and the last column is the constant.
    """
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return LinearMap(matrix[:, :unknowns], matrix[:, unknowns:-1], matrix[:, [-1]].toarray()[:, 0])


def _flow_scale(case: Case) -> float:
    """Return a typical flow for scaling tolerances: today's mean trips per origin.

    A case without trips gets the median of its finite link capacities, or else 1.
    """
    trips_by_origin = case.demand.trips.sum() / len(case.origins)
    if trips_by_origin > 0:
        return float(trips_by_origin)
    capacities = case.network.capacity[np.isfinite(case.network.capacity)]
    return float(np.median(capacities)) if len(capacities) else 1.0
