"""A basis of the ways to shift flow between used paths.

A *detour* is the change in the loads when one trip leaves its pair's main path for another. Path
flows are not unique, so many detours are linearly dependent. Sensitivities are taken on an
independent subset, which is the paper's restriction to independent paths.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.equilibrium.state import Equilibrium

_USED_FLOW = 1e-11
"""A path is in use if it carries more than this share of the largest demand."""
_RANK_TOLERANCE = 1e-12
"""The pivoted Cholesky factorisation, scaled to a unit diagonal, stops at this pivot."""


def used_detours(equilibrium: Equilibrium) -> sp.csc_array:
    """Return how the loads change when a trip switches between two used paths of its O-D pair.

    The result has a row for each load (link, zone or turn flow), and a column for each switch from
    a pair's main path to another. Switches over the same arcs, in either direction, share one
    column.
    """
    paths, demand, system = equilibrium.path_set, equilibrium.demand, equilibrium.system
    is_used = paths.share * demand[paths.pair] > _USED_FLOW * demand.max()
    others, mains = paths.alternatives(is_used)
    arcs = system.arc_load.shape[1]
    _, distinct = np.unique(np.abs(paths.signatures(others, mains, arcs)), return_index=True)
    distinct = np.sort(distinct)
    return system.arc_load @ paths.detours(others[distinct], mains[distinct], arcs)


def independent_detours(hessian: Floats) -> tuple[Ints, Floats]:
    """Pick a largest linearly independent set of shifts of flow between paths, by pivoted Cholesky.

    `hessian` is the objective's Hessian by those shifts. Returns the positions of the ones picked,
    and the upper Cholesky factor of their part of it. Shifts without curvature are never picked.
    """
    is_curved = hessian.diagonal() > 0
    if not is_curved.any():
        return np.empty(0, dtype=np.int64), np.empty((0, 0))
    scale = np.where(is_curved, hessian.diagonal(), np.inf) ** 0.5
    scaled = hessian / scale / scale[:, None]
    factor, pivots, rank, _ = dpstrf(scaled.T, tol=_RANK_TOLERANCE, overwrite_a=True)
    basis = pivots[:rank] - 1  # LAPACK counts from 1.
    return basis, np.asfortranarray(np.triu(factor[:rank, :rank]) * scale[basis])
