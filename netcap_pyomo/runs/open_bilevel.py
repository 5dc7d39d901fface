"""Opens a case's bilevel problem for a user's script, which can then evaluate any decisions."""

from netcap_pyomo.capacity.public import Problem
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.control import Control
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource


def bilevel(case: CaseSource, solver: SolverSource = None, model: ModelSource = None) -> Problem:
    """Return a case's bilevel problem, to evaluate decisions on as a search method does.

    `solver` chooses the lower-level solver. Unlike `solve`, this accepts a case whose fixed trips
    alone exceed a limit.
    """
    setup = Setup.of(case, solver, model)
    with Control() as control:
        problem = open_problem(setup, control, with_variable_trips=True, integers=True)
        return Problem(first_points(problem, refuse_overload=False)[-1])
