"""Gives the derivatives of an equilibrium with respect to its inputs, as labelled pandas tables."""

from typing import TYPE_CHECKING, Any

import scipy.sparse as sp

from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.formulation.system import PAIR_COST
from netcap_pyomo.runs.assignment import production_for, solve_lower
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

if TYPE_CHECKING:
    import pandas as pd

_MOST_ENTRIES = 200_000_000
_INDEX_NAMES = {
    **dict.fromkeys(("flow", "capacity"), ("link",)),
    **dict.fromkeys(("arrivals", "production", "price", "spaces"), ("zone",)),
    **dict.fromkeys(("trips", PAIR_COST), ("origin", "destination", "class")),
    **dict.fromkeys(("turn_flow", "turn_capacity"), ("from_link", "to_link")),
    "class_flow": ("link", "class"),
    "class_arrivals": ("zone", "class"),
}


def jacobians(
    case: CaseSource,
    productions: Any = None,
    *,
    by: str = "production",
    solver: SolverSource = None,
    model: ModelSource = None,
) -> dict[str, "pd.DataFrame"]:
    """Return the derivatives of the equilibrium at `productions` by the input `by`, as tables.

    There is one table each for "flow", "arrivals", variable "trips", "pair_cost", the loads of
    turns and classes, and any variable that a model file adds. Its columns are the entries of `by`,
    a fixed variable of the lower level: "production", "price", "spaces", "capacity",
    "turn_capacity", or an added one. At a production of zero the derivative is one-sided. The other
    arguments are those of `assign`.
    """
    import pandas as pd

    setup = Setup.of(case, solver, model)
    setup.require_dispersion()
    with Control() as control:
        production = production_for(setup, productions, control)
        lower, equilibrium = solve_lower(setup, production, None, control)
        inputs = equilibrium.inputs.layout
        responses = lower.statement.system.responses
        columns = inputs.positions(by)
        if not columns:
            hint = did_you_mean(by, inputs.names)
            raise InputError(f"`by` is one of {', '.join(inputs.names)}, not '{by}'.{hint}")
        if len(columns) * responses.size > _MOST_ENTRIES:
            raise InputError(
                f"The Jacobians by {by} would have {len(columns) * responses.size:,} entries, and "
                f"the limit is {_MOST_ENTRIES:,}."
            )
        changes = sp.eye_array(inputs.size, format="csc")[:, list(columns.values())]
        every = sp.eye_array(responses.size, format="csr")
        jacobian = lower.sensitivity(equilibrium).product(every, changes)

    tables = {}
    for name in responses.names:
        rows = responses.positions(name)
        tables["pair_cost" if name == PAIR_COST else name] = pd.DataFrame(
            jacobian[list(rows.values())], _labels(name, list(rows)), _labels(by, list(columns))
        )
    return tables


def _labels(name: str, indices: list[Any]) -> "pd.Index":
    """Return the pandas index that labels the entries of a model variable, given their indices."""
    import pandas as pd

    names = _INDEX_NAMES.get(name)
    if isinstance(indices[0], tuple):
        levels = names[: len(indices[0])] if names else None
        return pd.MultiIndex.from_tuples(indices, names=levels)
    is_scalar = indices == [None]
    return pd.Index([name] if is_scalar else indices, name=names[0] if names else None)
