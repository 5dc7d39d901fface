"""The `[sab]` section of a solver profile: how hard to search, and with which devices.

A key that is None is chosen from the problem's size and kind, in capacity/plan.py. docs/solvers.md
lists the keys, and docs/formulation.md states the algorithm that they belong to.

Radii are in units of each decision's scale. Gains and tolerances are shares of the objective's
scale. The size of a problem is its origins × links.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """A table of a solver profile. It is immutable, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Devices(Section):
    """A switch for each addition to SAB with a plain trust region. None leaves it to the plan."""

    cuts: bool | None = None
    """Keep the tangents of broken limits at rejected points in the LP, as cutting planes."""
    cut_pruning: bool | None = None
    """Drop the cuts that a new iterate shows to be too strict."""
    bisection: bool | None = None
    """Take more cuts halfway back along a rejected step, if a load has risen and then gone flat."""
    plateau_slopes: bool | None = None
    """Use a limit's last steep slopes while its load is flat just above the limit."""
    excess_cap: bool | None = None
    """Reject a step that breaks a limit by more than `max_excess`."""
    undo: bool | None = None
    """Undo a step if, with the shadow prices at its end, it lowers the merit function."""
    penalty_floor: bool | None = None
    """Give a limit without a shadow price a small penalty in the merit function."""
    penalty_steering: bool | None = None
    """Lower the LP's penalties while equilibria are inexact, and raise them again as needed."""
    move_limits: bool | None = None
    """Give each decision its own share of the radius, which shrinks when it changes direction."""
    inexact_equilibria: bool | None = None
    """Solve equilibria and slopes only as closely as the length of the step needs."""
    inexact_slopes: bool | None = None
    """Let all slopes of a search be off by `slope_error`."""
    interim_restoration: bool | None = None
    """Find a feasible point every few steps, so that a stopped run has an answer."""
    settling: bool | None = None
    """Before the last restoration, shrink the radius until the iterate is near the limits."""
    stall_test: bool | None = None
    """End a climb when `patience` steps have gained less than `min_gain`."""
    curvature: bool | None = None
    """Shorten the LP's steps by a quasi-Newton model of the Lagrangian."""
    second_order_correction: bool | None = None
    """Move a poor trial point back onto the limits that bind, and try it again."""
    interpolation: bool | None = None
    """Choose the radius after a rejected step by quadratic interpolation of the merit function."""
    basin_hopping: bool | None = None
    """Jump away from the first optimum, and climb again."""
    edges: bool | None = None
    """Follow the nearly level edges of the LP away from an optimum, and climb again."""
    polishing: bool | None = None
    """End with short climbs to the full `tolerance`."""
    surrogate: bool | None = None
    """Choose the designs to solve by a Gaussian process, and not by the LP's forecast alone."""


class SizeThresholds(Section):
    """The problem sizes, in origins × links, at which the search changes its effort."""

    tiny: int = Field(default=200, ge=0)
    """Up to this size, designs are solved in this process, since a worker takes longer to start."""
    relaxation: int = Field(default=1_000, ge=0)
    """Up to this size, basin hopping also jumps to the optimum of a linear relaxation."""
    small: int = Field(default=10_000, ge=0)
    """Up to this size, trying real enlargements gets at least `project_equilibria`."""
    city: int = Field(default=100_000, ge=0)
    """Above this size, a search with logit routes has inexact slopes, and no edges in one start."""
    huge: int = Field(default=10_000_000, ge=0)
    """Above this size there is no polishing, since each step takes seconds."""
    hopping_work: int = Field(default=100_000_000, ge=0)
    """The budget of basin hopping, in steps × size."""
    smooth_hopping_work: int = Field(default=1_000_000, ge=0)
    """The same with logit routes, where a second optimum is rare."""
    thorough_designs: int = Field(default=100_000, ge=0)
    """Up to this many designs × size, every design gets as thorough a search as the finalists."""


class SabSettings(Section):
    """The budgets, radii, tolerances and devices of the search for the capacity."""

    step: Literal["adaptive", "fixed"] = "adaptive"
    max_step: float = Field(default=0.5, gt=0, le=1)
    """With a fixed step, the share of the way to the LP's solution that each step goes."""
    plain: bool = False
    """Turn off every device that `devices` does not turn on."""

    # When a climb ends.
    max_iterations: int = Field(default=2000, gt=0)
    tolerance: float = Field(default=1e-8, gt=0)
    patience: int = Field(default=15, gt=0)
    min_gain: float = Field(default=1e-4, gt=0)
    smooth_min_gain: float = Field(default=1e-7, gt=0)
    """With logit routes, even this small a gain counts as progress for the stall test."""
    max_failures: int = Field(default=25, ge=0)
    """A climb gives up after so many trial points at which the lower level has no solution."""
    max_restarts: int = Field(default=5, gt=0)
    """The most climbs that follow a failed optimality check, and the most polishing climbs."""

    # The trust region.
    radius: float = Field(default=1.0, gt=0)
    """The first radius of a climb."""
    restart_radius: float = Field(default=3e-2, gt=0)
    """The first radius of a climb from a point that is already good."""
    local_radius: float = Field(default=1e-3, gt=0)
    """The first radius of a climb that is to stay near its start."""
    accept_ratio: float = Field(default=0.05, ge=0, lt=1)
    """A step is accepted if its actual gain in merit is above this share of the predicted one."""
    expand_ratio: float = Field(default=0.6, gt=0)
    """Above this share, a step to the edge of the trust region doubles the radius."""
    penalty_factor: float = Field(default=1.5, gt=1)
    """The merit function charges this multiple of a limit's shadow price for its excess."""
    restoration_steps: int = Field(default=10, gt=0)

    # The devices.
    devices: Devices = Devices()
    max_excess: float = Field(default=0.1, gt=0)
    max_inexactness: float = Field(default=0.1, gt=0, lt=1)
    slope_error: float = Field(default=2e-3, gt=0, lt=1)
    restoration_interval: int = Field(default=25, gt=0)
    """The most steps between two interim restorations."""
    settling_steps: int = Field(default=20, gt=0)
    escapes: int | None = Field(default=None, ge=0)
    """The number of random jumps in basin hopping."""
    max_edges: int = Field(default=50, gt=0)
    polishing_steps: int = Field(default=40, gt=0)

    # Climbs that serve other questions than the capacity itself.
    max_closures: int = Field(default=24, ge=0)
    """So many decided sizes that may be 0 are also tried the other way, open or closed."""
    max_designs: int | None = Field(default=None, gt=0)
    design_radius: float = Field(default=0.3, gt=0)
    design_tolerance: float = Field(default=1e-5, gt=0)
    """The tolerance of a climb that only ranks a design."""
    recheck_radius: float | None = Field(default=None, gt=0)
    recheck_precision: float = Field(default=2e-3, gt=0)
    """Solving again with 0.1% more ends when this share of the expected gain is left to find."""
    project_precision: float = Field(default=3e-3, gt=0)
    """The same with 10% more."""
    project_share: float = Field(default=0.15, ge=0)
    """The climbs with 10% more may take this share of the run's equilibria so far."""
    project_equilibria: int | None = Field(default=None, ge=0)
    """They may always take so many."""
    policy_steps: int = Field(default=40, gt=0)
    policy_tolerance: float = Field(default=1e-6, gt=0)
    """The steps and tolerance of the climb to an equally good policy nearer to today's."""

    sizes: SizeThresholds = SizeThresholds()
