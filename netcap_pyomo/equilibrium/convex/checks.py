"""What an edited lower level must satisfy, and why a solve failed, said in the model's names."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.csgraph import connected_components

from netcap_pyomo.equilibrium.convex.newton import side_excess
from netcap_pyomo.equilibrium.convex.point import Point
from netcap_pyomo.equilibrium.convex.pricing import Priced
from netcap_pyomo.equilibrium.state import UndefinedError, lacks_entropy, logit_tolerance
from netcap_pyomo.errors import SolverError
from netcap_pyomo.formulation.evaluation import number


def require_entropy(point: Point) -> None:
    """As trips go to zero, their curvature must grow like 1/q, as that of q ln q does."""
    lower = point.lower
    with np.errstate(all="ignore"):
        lacking = ~(point.spread > 1e-12 * np.abs(np.nan_to_num(point.time_scale)))
    if lacking.any():
        raise lacks_entropy(lower.program.variables[lower.choices[np.argmax(lacking)]].name)


def require_finite(point: Point) -> None:
    if not point.is_finite:
        point.lower.program.write(point.z)
        raise UndefinedError.past_edge(_undefined_expression(point))


def _undefined_expression(point: Point) -> str:
    for entry in point.lower.model.component_data_objects(pyo.Expression):
        if not np.isfinite(number(entry)):
            return str(entry.name)
    return "The objective or its gradient"


def require_convex(point: Point) -> None:
    """A cost that is negative or falls with use would make the answer one of many, or none."""
    lower, names = point.lower, point.lower.program.variables
    cost = point.marginal[lower.flow]
    if (cost < -1e-12 * point.time_scale).any():
        raise UndefinedError.negative(lower.case, cost)
    unknowns = np.setdiff1d(lower.response, lower.choices[~lower.is_open])
    hessian = point.hessian[unknowns][:, unknowns]
    diagonal, noise = hessian.diagonal(), 1e-11 * point.time_scale / lower.flow_scale
    bent = list(np.flatnonzero(diagonal < -noise))
    _, group = connected_components(hessian != 0, directed=False)
    for label in np.flatnonzero(np.bincount(group) > 1):
        members = np.flatnonzero(group == label)
        scale = (np.abs(diagonal[members]) + noise) ** -0.5
        block = hessian[members][:, members].toarray() * scale * scale[:, None]
        if np.isfinite(block).all() and np.linalg.eigvalsh(block)[0] < -1e-8:
            bent.append(members[0])
    if bent:
        raise UndefinedError.not_convex(names[unknowns[bent[0]]].name)


def diagnosis(point: Point, priced: Priced | None, gap: float) -> SolverError:
    """Why IPOPT's answer `point` could not be refined to the gap."""
    require_finite(point)
    require_convex(replace(point, duals=0 * point.duals))
    if len(point.duals):
        broken = side_excess(point) / point.side_scale
        if broken.max() > (10 * logit_tolerance(gap) if priced else 1e-6):
            name = point.lower.side_names[np.argmax(broken)]
            return UndefinedError(
                f"No way of making these trips meets the lower-level constraint {name}. Relax it, "
                "or move it to amend_upper, where it limits the productions instead."
            )
    require_convex(point)
    reached = ""
    if priced:
        reached = (
            f" (reached {priced.relative_gap:.1e}, logit residual {priced.logit_residual:.1e})"
        )
    return SolverError(
        f"The lower level did not converge to a relative gap of {gap:g}{reached}. Raise "
        "--gap or the profile's lower.gap, or check the units of the costs and the dispersion."
    )
