"""The search plan: every budget, radius, tolerance and option of a search, settled in one place.

`make_plan` fills in what a profile leaves to the problem's size and kind. A *climb* is one run of
SAB, and a *device* is an optional addition to SAB. Every climb takes a plan, and one with a special
purpose takes a variant of it, made by one of its methods.
"""

from typing import Any

from netcap_pyomo.search_settings import Devices, SabSettings

_FOR_KINKS = ("cuts", "plateau_slopes")
"""Devices that are on by default only with shortest paths, whose loads have kinks."""
_FOR_SMOOTH_LOADS = ("curvature", "second_order_correction", "interpolation", "edges")
"""Devices that are on by default only with logit routes."""
_NEEDS = {"cut_pruning": "cuts", "bisection": "cuts", "penalty_steering": "inexact_equilibria"}
"""Devices that have no effect without another."""

_USUAL_JUMPS = 3
_PROJECT_EQUILIBRIA = 40
_RECHECK_RADIUS = 1e-2
_USUAL_DESIGNS = 120
_USUAL_DESIGN_SIZE = 2_000
"""The search over designs solves about `_USUAL_DESIGNS` at this size, and fewer on larger ones."""
_FEWEST_DESIGNS = 16
_MOST_DESIGNS = 256
_MOST_DESIGN_GROWTH = 10
"""The budget grows by at most this factor, since a Gaussian process's work grows as its cube."""


class SearchPlan(SabSettings):
    """A profile's settings for SAB as they apply to one problem, with every option decided."""

    size: int
    """The problem's origins × links."""
    is_smooth: bool
    """Whether the loads are smooth in the decisions, as they are with logit routes."""
    edges_in_one_start: bool
    """Whether a search from a single start follows edges. One of several starts always does."""
    recheck_radius: float
    project_equilibria: int

    def with_radius(self, radius: float) -> "SearchPlan":
        """Return a copy of the plan with another initial trust-region radius."""
        return self._changed(radius=radius)

    def for_restart(self) -> "SearchPlan":
        """Return the plan with the initial trust radius for a start that is already good."""
        return self.with_radius(self.restart_radius)

    def for_local_climb(self) -> "SearchPlan":
        """Return the plan with a small initial trust radius, so that SAB stays near its start."""
        return self.with_radius(self.local_radius)

    def for_polishing(self, tolerance: float = 0.0) -> "SearchPlan":
        """Return the plan for a short run of SAB that refines the last digits of an optimum.

        It stops at the larger of `tolerance` and the plan's own, as a share of the objective.
        """
        tolerance = max(self.tolerance, tolerance)
        return self._for_short_climb(
            max_iterations=self.polishing_steps, tolerance=tolerance, min_gain=tolerance
        )

    def for_ranking_design(self) -> "SearchPlan":
        """Return the plan for a rough run of SAB, enough to rank a discrete design among others."""
        return self._for_short_climb(radius=self.design_radius, tolerance=self.design_tolerance)

    def for_project(self, steps: int, expected_gain: float) -> "SearchPlan":
        """Return the plan for at most `steps` steps of SAB after a facility is made 10% larger.

        Its tolerance is in proportion to `expected_gain`, the forecast gain as a share of the
        objective.
        """
        tolerance = self.project_precision * expected_gain
        return self._for_short_climb(max_iterations=steps, tolerance=tolerance)

    def for_nearest_policy(self) -> "SearchPlan":
        """Return the plan for the run of SAB that moves optimal prices or tolls nearer today's."""
        plan = self._changed(max_iterations=self.policy_steps, tolerance=self.policy_tolerance)
        return plan.for_restart()

    @property
    def stall_gain(self) -> float:
        """The share of the objective that SAB must gain within `patience` steps, or else stop."""
        if self.is_smooth:
            return min(self.min_gain, self.smooth_min_gain)
        return self.min_gain

    @property
    def jumps_to_relaxation(self) -> bool:
        """Whether the problem is small enough for basin hopping to solve its linear relaxation."""
        return self.size <= self.sizes.relaxation

    def random_jumps(self, steps_per_climb: int) -> int:
        """Return how many random jumps basin hopping makes, or 0 if it is switched off.

        Unless the profile's `escapes` sets the number, it falls with the problem's size and with
        `steps_per_climb`, the iterations that the first run of SAB took.
        """
        if not self.devices.basin_hopping:
            return 0
        if self.escapes is not None:
            return self.escapes
        work = self.sizes.smooth_hopping_work if self.is_smooth else self.sizes.hopping_work
        return min(_USUAL_JUMPS, work // (steps_per_climb * self.size))

    def design_budget(self, discrete_decisions: int, needs_climbs: bool) -> int:
        """Return the most designs (choices of integers and projects) that a search should solve.

        Unless `max_designs` sets it, it falls with the network's size and grows with the number of
        `discrete_decisions`. It triples unless `needs_climbs`, which says that each design leaves
        continuous decisions to optimise.
        """
        if self.max_designs:
            return self.max_designs
        designs = _USUAL_DESIGNS * (_USUAL_DESIGN_SIZE / self.size) ** 0.3
        designs = min(max(designs, _FEWEST_DESIGNS), _MOST_DESIGNS)
        growth = min(max(1, discrete_decisions / 10), _MOST_DESIGN_GROWTH)
        return int(designs * (growth * (1 if needs_climbs else 3)))

    def is_thorough_for_all(self, designs: int) -> bool:
        """Tell whether the problem is small enough for a full search of so many designs."""
        return designs * self.size <= self.sizes.thorough_designs

    @property
    def solves_designs_in_process(self) -> bool:
        """Whether the problem is so tiny that its designs are solved faster without workers."""
        return self.size <= self.sizes.tiny

    def _for_short_climb(self, **changes: Any) -> "SearchPlan":
        """Return a copy of the plan with those fields changed, for a short run of SAB.

        Such a run restores feasibility only at its end, and not also on the way.
        """
        devices = self.devices.model_copy(update={"interim_restoration": False})
        return self._changed(devices=devices, **changes)

    def _changed(self, **changes: Any) -> "SearchPlan":
        """Return a copy of the plan with those fields changed."""
        return self.model_copy(update=changes)


def make_plan(settings: SabSettings, size: int, is_smooth: bool) -> SearchPlan:
    """Fill in the SAB settings that a profile leaves open, to suit one problem.

    `size` is its origins × links, and `is_smooth` says that its loads have no kinks, as with logit
    routes.
    """
    devices = _settled_devices(settings, size, is_smooth)
    if settings.devices.edges is not None:
        edges_in_one_start = settings.devices.edges
    elif settings.escapes is not None:
        edges_in_one_start = settings.escapes > 0
    else:
        edges_in_one_start = size <= settings.sizes.city
    by_size = {
        "recheck_radius": settings.restart_radius if is_smooth else _RECHECK_RADIUS,
        "project_equilibria": _PROJECT_EQUILIBRIA if size <= settings.sizes.small else 0,
    }
    given = {key: value for key, value in settings if value is not None}
    settled = {
        "devices": devices,
        "size": size,
        "is_smooth": is_smooth,
        "edges_in_one_start": bool(devices.edges and edges_in_one_start),
    }
    return SearchPlan.model_validate(by_size | given | settled)


def _settled_devices(settings: SabSettings, size: int, is_smooth: bool) -> Devices:
    """Switch each optional feature of SAB on or off, by the profile or else to suit the problem.

    `size` is its origins × links, and `is_smooth` says that it has logit routes. A feature that
    needs another is off whenever that one is.
    """
    suits = dict.fromkeys(Devices.model_fields, True)
    suits |= dict.fromkeys(_FOR_KINKS, not is_smooth)
    suits |= dict.fromkeys(_FOR_SMOOTH_LOADS, is_smooth)
    suits["inexact_slopes"] = is_smooth and size > settings.sizes.city
    suits["polishing"] = size <= settings.sizes.huge
    if settings.plain:
        suits = dict.fromkeys(suits, False)
    if settings.escapes is not None:
        suits["basin_hopping"] = settings.escapes > 0
    is_on = suits | settings.devices.model_dump(exclude_none=True)
    for device, needed in _NEEDS.items():
        is_on[device] = is_on[device] and is_on[needed]
    return Devices(**is_on)
