"""What an edited lower level must satisfy, and why a solve failed, said in the model's names."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.pricing import Priced
from netcap_pyomo.equilibrium.state import UndefinedError, logit_tolerance, priced_arcs
from netcap_pyomo.errors import SolverError
from netcap_pyomo.nlp.evaluation import number

_NOISE, _BENT = 1e-11, 1e-8
"""Curvature may be negative by these shares: of a typical one, and of that of its own group."""


def require_finite(point: Point) -> None:
    if not point.is_finite:
        program = point.lower.program
        program.write(point.z)
        expressions = program.model.component_data_objects(pyo.Expression)
        undefined = (entry.name for entry in expressions if not np.isfinite(number(entry)))
        raise UndefinedError.past_pole(next(undefined, "The objective or its gradient"))


def require_convex(point: Point) -> None:
    """A cost that is negative or falls with use would make the answer one of many, or none."""
    lower, system = point.lower, point.lower.system
    priced_arcs(lower.statement, point.marginal[lower.loads])
    noise = _NOISE * point.time_scale / system.flow_scale
    diagonal = point.hessian.diagonal()[lower.responses]
    diagonal[lower.choices] *= system.is_open
    bent = np.flatnonzero(diagonal < -noise).tolist()
    for members in (lower.core[group] for group in lower.coupled_groups):
        scale = (np.abs(diagonal[members]) + noise) ** -0.5
        block = point.hessian[members][:, members].toarray() * scale * scale[:, None]
        bent += [members[0]] * bool(np.linalg.eigvalsh(block)[0] < -_BENT)
    if bent:
        raise UndefinedError.not_convex(system.responses.name_at(bent[0]))


def why_unsolved(point: Point, priced: Priced | None, gap: float) -> SolverError:
    """Say why IPOPT's answer `point` could not be refined to the gap."""
    require_finite(point)
    require_convex(replace(point, duals=0 * point.duals))
    if len(point.duals):
        broken = point.side_excess / point.side_scale
        if broken.max() > (10 * logit_tolerance(gap) if priced else 1e-6):
            name = point.lower.side_names[np.argmax(broken)]
            return UndefinedError(
                f"No way of making these trips meets the lower-level constraint {name}. Relax it, "
                "or move it to amend_upper, where it limits the productions instead."
            )
    require_convex(point)
    reached = f"{priced.relative_gap:.1e} and {priced.logit_residual:.1e}" if priced else "unknown"
    return SolverError(
        f"The lower level did not converge to a relative gap of {gap:g}: its gap and logit "
        f"residual are {reached}. Ask for a larger gap, or check the units of costs and dispersion."
    )
