"""Makes a term that belongs to a destination apply to every mode of travelling there.

`m.trips[pair]` counts the trips by car alone. A model file may add other modes, such as transit,
before or after another file adds a term such as a zone's size. So such a term is written with
`trips_by_any_mode`, whose value is filled in once all the files have run.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.errors import ModelError
from netcap_pyomo.nlp.evaluation import number, temporary_values
from netcap_pyomo.nlp.terms import summands, variables_in
from netcap_pyomo.tables.findings import listing

_TOTALS = "_trips_by_any_mode"
"""The model's Expression that holds, for each pair that was asked for, its trips by all modes."""
_OTHER_MODES = "_other_modes"
"""The model's attribute that holds, by pair, a (weight, variable) for each mode but the car."""
_ROUNDING = 1e-12
"""A sum of terms that is below this share of their factors is 0 but for rounding."""


def trips_by_any_mode(m: Any, pair: tuple[Any, ...]) -> Any:
    """Return a Pyomo expression for a pair's variable trips by car and by every other mode.

    Use it in the lower level, for a cost or a rule that belongs to the destination. Another mode is
    a choice whose index starts with the pair's origin and destination, whichever file adds it.
    """
    if m.component("production_balance") is None:
        raise ModelError(
            "trips_by_any_mode works only in the lower level. Put it in an Expression in "
            "amend_lower, and read that in amend_upper as m.response.NAME."
        )
    if m.component(_TOTALS) is None:
        m.add_component(_TOTALS, pyo.Expression(pyo.Any))
    totals = m.component(_TOTALS)
    if pair not in totals:
        totals[pair] = _total(m, pair)
    return totals[pair]


def _total(m: Any, pair: tuple[Any, ...]) -> Any:
    """Return the sum of a pair's trips by car and by the other modes that are known so far."""
    others = getattr(m, _OTHER_MODES, {}).get(pair, ())
    return sum((weight * variable for weight, variable in others), m.trips[pair])


def count_other_modes(m: Any, choices: Sequence[Any], balances: Sequence[Any]) -> dict[str, str]:
    """Make each OD pair's `trips_by_any_mode` in the model `m` include the modes besides the car.

    `choices` are those modes' variables, and `balances` holds each one's production balance. A mode
    counts as much, relative to the car, as it does there, so that a term which is equal for all
    destinations moves no trips.

    If the model uses those totals, returns a warning for each variable whose index names no OD
    pair.
    """
    coefficient: dict[tuple[int, int], float] = defaultdict(float)
    for balance in {id(balance): balance for balance in balances}.values():
        for factor, term in summands(balance.body):
            coefficient[id(balance), id(term)] += factor

    others = defaultdict(list)
    unplaced = set()
    for choice, balance in zip(choices, balances, strict=True):
        pair = _pair_of(choice, balance)
        if pair is None or pair not in m.trips or not coefficient[id(balance), id(m.trips[pair])]:
            unplaced.add(choice.parent_component().name)
            continue
        weight = coefficient[id(balance), id(choice)] / coefficient[id(balance), id(m.trips[pair])]
        others[pair].append((weight, choice))
    setattr(m, _OTHER_MODES, dict(others))

    totals = m.component(_TOTALS)
    if totals is None:
        return {}
    for pair in others:
        if pair in totals:
            totals[pair].set_value(_total(m, pair))
    return {
        f"destination of {name}": (
            f"The choice m.{name} is not indexed by a pair of its origin, so it has no "
            "destination. Terms by destination, such as attractiveness, leave it out, and their "
            "unit then sets its share. If it leads to a zone, index it by that pair."
        )
        for name in sorted(unplaced)
    }


def _pair_of(choice: Any, balance: Any) -> tuple[Any, ...] | None:
    """Return the OD pair that a mode's variable is indexed by, or None if it names no such pair.

    The index must start with the origin of `balance`, the mode's production balance. If that has a
    vehicle class, the class is appended to the pair.
    """
    index = choice.index()
    origin, *vehicle_class = np.array(balance.index(), dtype=object, ndmin=1)
    if not isinstance(index, tuple) or index[0] != origin:
        return None
    return (origin, index[1], *vehicle_class)


def car_only_notices(m: Any, objective: Any) -> dict[str, str]:
    """Return a warning, by topic, if the objective charges car trips a cost that other modes lack.

    Such a cost in `m.trips` is right for fuel, and wrong for a destination's attractiveness. It is
    found by evaluating at q = e trips, where the logit's own term, q (ln q − 1), is 0. The result
    is empty if there is no such cost or no other mode.
    """
    others = getattr(m, _OTHER_MODES, {})
    if not others:
        return {}
    by_car = [m.trips[pair] for pair in others]
    totals = set(map(id, (m.component(_TOTALS) or {}).values()))
    cost = dict.fromkeys(map(id, by_car), 0.0)
    scale = dict(cost)
    with temporary_values(by_car, np.full(len(by_car), math.e)):
        for factor, term in summands(objective.expr, totals):
            unknowns = [] if term is None else variables_in(term)
            if len(unknowns) == 1 and id(unknowns[0]) in cost:
                cost[id(unknowns[0])] += factor * number(term)
                scale[id(unknowns[0])] += abs(factor)
    costly = [q.index() for q in by_car if not abs(cost[id(q)]) <= _ROUNDING * scale[id(q)]]
    if not costly:
        return {}
    modes = {f"m.{choice.parent_component().name}" for pair in costly for _, choice in others[pair]}
    return {
        "cost of the car": (
            f"A model file gives {m.trips[costly[0]].name} a cost, which applies to trips by car "
            f"and not to {listing(sorted(modes))}. If it belongs to the destination, as a zone's "
            "size does, write it with netcap_pyomo.trips_by_any_mode(m, pair) instead."
        )
    }
