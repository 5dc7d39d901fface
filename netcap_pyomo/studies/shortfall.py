"""How many more spaces it would take for today's trips to fit."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.capacity.bilevel import Bilevel
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.overload import significant
from netcap_pyomo.errors import OverloadedError
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.studies.policy import Policy


def shortfall(problem: Bilevel, policy: Policy, cause: OverloadedError) -> OverloadedError:
    """The error for an overload that the policy cannot cure, with the budget that would."""
    budget = policy.extra_spaces or 0.0
    unlimited = replace(policy, extra_spaces=1.0).amendment(budget=False)
    cure = problem.under([unlimited, Amendment(_fewest_spaces)]).searched_by_sab()
    with problem.control.timed():
        best = local_search(cure.fixed_only()).best
    if best is None:
        return OverloadedError(
            "No parking policy makes today's trips fit, because fixed trips keep their "
            f"destinations and their routes. {cause}",
            **cause.details,
        )
    spaces = cure.upper.is_input("spaces")
    needed = float(np.sum((best.decision - cure.fixed_only().decision)[spaces]))
    if needed <= budget:
        return cause
    enough = significant(needed, 6, up=True)
    return OverloadedError(
        f"Today's trips need {enough:,g} extra spaces to fit, which is {enough - budget:,.6g} more "
        f"than the budget of {budget:,g}. Give --extra-spaces {enough:g} or more. {cause}",
        **cause.details,
        extra_spaces_needed=needed,
    )


def _fewest_spaces(upper: UpperModel) -> None:
    m = upper.model
    for objective in m.component_data_objects(pyo.Objective):
        objective.deactivate()
    m._fewest = pyo.Objective(
        expr=sum(v for v in m.spaces.values() if not v.fixed) + 0 * sum(m.production.values())
    )
