"""Check that an edited lower level is finite and convex, and explain why a solve failed.

The errors name the model's own components.
"""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.equilibrium.acceptance import checked_arc_costs
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.pricing import PricedPoint, side_tolerance
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.errors import SolverError
from netcap_pyomo.nlp.evaluation import number

_CURVATURE_ROUNDING = 1e-11
"""A diagonal entry of the Hessian may be negative by this share of a typical curvature."""
_EIGENVALUE_ROUNDING = 1e-8
"""An eigenvalue of a block of the Hessian, scaled to a unit diagonal, may be this far below 0."""
_IPOPT_VIOLATION = 1e-6
"""The relative violation that IPOPT may leave in a side constraint that can be met."""


def require_finite(point: Point) -> None:
    """Raise UndefinedError if the objective or its gradient is not finite at the point.

    In that case it first writes the point into the Pyomo model, to name the expression at fault.
    """
    if not point.is_finite:
        program = point.lower.program
        program.write(point.program_vector)
        expressions = program.model.component_data_objects(pyo.Expression)
        undefined = (entry.name for entry in expressions if not np.isfinite(number(entry)))
        raise UndefinedError.past_pole(next(undefined, "The objective or its gradient"))


def require_convex(point: Point) -> None:
    """Raise UndefinedError if the model is not convex at the point, or an arc's cost is negative.

    The equilibrium could then be one of many, or not exist.
    """
    lower, system = point.lower, point.lower.system
    checked_arc_costs(lower.statement, point.gradient[lower.loads])
    rounding = _CURVATURE_ROUNDING * point.time_scale / system.flow_scale
    diagonal = point.hessian.diagonal()[lower.responses]
    diagonal[lower.choices] *= system.is_open
    concave = np.flatnonzero(diagonal < -rounding).tolist()
    for group in lower.coupled_groups:
        members = lower.retained[group]
        scale = (np.abs(diagonal[members]) + rounding) ** -0.5
        block = point.hessian[members][:, members].toarray() * scale * scale[:, None]
        if np.linalg.eigvalsh(block)[0] < -_EIGENVALUE_ROUNDING:
            concave.append(members[0])
    if concave:
        raise UndefinedError.not_convex(system.responses.name_at(concave[0]))


def why_unsolved(point: Point, priced: PricedPoint | None, gap: float) -> SolverError:
    """Return the error that best explains why the lower level did not converge to the gap.

    `point` is IPOPT's answer, and `priced` the last Newton iterate, if any. The error names a
    constraint that cannot be met, or else the gap reached. If the model is undefined or not convex
    at `point`, that error is raised instead.
    """
    require_finite(point)
    require_convex(replace(point, duals=np.zeros_like(point.duals)))
    if len(point.duals):
        violation = point.side_violation / point.side_scale
        if violation.max() > (side_tolerance(gap) if priced else _IPOPT_VIOLATION):
            name = point.lower.side_names[np.argmax(violation)]
            return UndefinedError(
                f"No way of making these trips meets the lower-level constraint {name}. Relax it, "
                "or move it to amend_upper, where it limits the productions instead."
            )
    require_convex(point)
    reached = ""
    if priced:
        reached = (
            f" It reached a gap of {priced.relative_gap:.1e}, with destination shares off by "
            f"{priced.choice_residuals.logit:.1e}."
        )
    return SolverError(
        f"The lower level did not converge to a relative gap of {gap:g}.{reached} Ask for a larger "
        "gap, or check the units of costs and dispersion."
    )
