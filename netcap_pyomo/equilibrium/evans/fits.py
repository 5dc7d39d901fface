"""Local polynomial fits of the model's costs, which compiled kernels can evaluate.

The model's own costs are NumPy expressions, which a kernel cannot call. So before each run of
gradient projection, every load's cost is fitted around its present load x, the *centre*:

    cost(x + d) ≈ cost + slope · d + quartic · ((x + d)⁴ − x⁴ − 4 x³ d)

The quartic coefficient is matched to the true cost a little above x for d > 0, and at x / 2 for
d < 0. A fit never falls with the load. For a constant, linear or fourth-power cost it is exact.

The array of `fits` has a row for each load, and the columns that are named below. The first three
follow the load as flow is shifted, and the others stay as they were fitted.
"""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.equilibrium.kernel import kernel
from netcap_pyomo.formulation.costs import LoadCosts

LOAD, COST, SLOPE = 0, 1, 2
_CENTRE_LOAD, _CENTRE_COST, _CENTRE_SLOPE = 3, 4, 5
_QUARTIC_ABOVE, _QUARTIC_BELOW = 6, 7
FIT_COLUMNS = 8

_ALLOWED_RISE = 1.5
"""Along a move, the true costs may rise this many times as much as the fitted ones."""
_COST_ROUNDING = 1e-13
_SHORTEST_STEP = 1e-9


def fit_costs(costs: LoadCosts, load: Floats) -> Floats:
    """Fit a quartic polynomial to each link, zone or turn cost function near its flow in `load`.

    Returns a row for each: its flow, cost and slope, once to be updated and once to be kept, and
    the fourth-power coefficients for a rise and for a fall in flow.
    """
    cost = costs.at(load)
    slope = costs.slope(load)

    def quartic_through(step: Floats) -> Floats:
        """Return the fourth-power coefficients that make the fits exact at load + step."""
        remainder = costs.at(load + step) - cost - slope * step
        return np.fmax(remainder / (step**2 * (6 * load**2 + 4 * load * step + step**2)), 0)

    above = quartic_through(np.maximum(0.25 * load, 0.02 * costs.scale))
    # With a larger coefficient than the second, the fit would fall somewhere below the centre.
    below = np.fmin(quartic_through(-0.5 * load), slope / (4 * load**3))
    below = np.where(load > 0, below, 0)
    return np.column_stack([load, cost, slope, load, cost, slope, above, below])


@kernel
def add_flow(fits: Floats, row: int, flow: float) -> float:
    """Add flow to one link, zone or turn, and return its new cost by the fitted polynomial.

    It updates the flow, cost and slope in that `row` of `fits`, the table from `fit_costs`. The
    flow stops at 0.
    """
    load = max(fits[row, LOAD] + flow, 0.0)
    x = fits[row, _CENTRE_LOAD]
    d = load - x
    slope = fits[row, _CENTRE_SLOPE]
    quartic_d = d * (fits[row, _QUARTIC_ABOVE] if d > 0 else fits[row, _QUARTIC_BELOW])
    cost = fits[row, _CENTRE_COST] + d * (slope + quartic_d * (6 * x * x + (4 * x + d) * d))
    fits[row, LOAD] = load
    fits[row, COST] = cost
    fits[row, SLOPE] = max(slope + 4 * quartic_d * (3 * x * x + (3 * x + d) * d), 0.0)
    return cost


def safe_step_length(costs: LoadCosts, fits: Floats) -> float:
    """Return the fraction to keep of a change in loads that was chosen on fitted costs.

    `fits`, from `fit_costs`, holds the flows before and after the change. The fraction is 1, halved
    for as long as the true `costs` rise much more along the change than the fits did.
    """
    start, start_cost = fits[:, _CENTRE_LOAD], fits[:, _CENTRE_COST]
    move = fits[:, LOAD] - start
    rounding = _COST_ROUNDING * np.abs(move) @ np.abs(start_cost)
    allowed = _ALLOWED_RISE * move @ (fits[:, COST] - start_cost) + rounding
    length = 1.0
    while length > _SHORTEST_STEP:
        if move @ (costs.at(start + length * move) - start_cost) <= allowed:
            break
        length /= 2
    return length
