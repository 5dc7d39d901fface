"""All that a search may know of the bilevel problem: decisions, an objective, excesses and slopes.

To a search the problem is a nonlinear program: maximise the objective over decisions within their
bounds, with every limit's *excess*, its relative violation, at most 0. It never sees the
equilibrium behind a point. `Bilevel` and `Trial`, in bilevel.py, implement these protocols.

Arrays are indexed by decision or by limit, and a matrix of slopes is limits × decisions.
"""

from typing import Any, Protocol

from netcap_pyomo.arrays import Bools, Floats, Ints
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.control import Control
from netcap_pyomo.formulation import Formulation
from netcap_pyomo.profiles import Profile

FEASIBLE = 1e-7
"""The largest excess that a search accepts. It leaves room below `VERIFIED`."""
VERIFIED = 1e-6
"""The largest excess that a reported answer may have."""
OBJECTIVE = -1
"""The number that stands for the objective in a list of limits."""


class DecisionsAndLimits(Protocol):
    """The bounds, scales and kinds of the upper level's decisions, and the kinds of its limits."""

    low: Floats
    high: Floats
    scale: Floats
    """By decision: how far it must move to matter."""
    is_production: Bools
    is_demand: Bools
    """By decision: whether it sets how many travel, as a production or the multiplier does."""
    physical: Bools
    """By limit: whether it is that of a link, turn or car park, and not an added rule."""
    exempt: Bools
    """By limit: whether it is switched off."""

    @property
    def is_policy(self) -> Bools:
        """By decision: whether it can move and acts on travellers, as a toll or a capacity does."""

    def clipped(self, decision: Floats) -> Floats:
        """Return the nearest decisions within the bounds."""

    def stated(self, objective: float) -> float:
        """Convert a value of the maximised objective to the sign that the model file gives it."""

    def in_words(self, objective: float, trips: float) -> str:
        """Describe a point for a message: by `trips`, or by `objective` if it is a user's own."""


class Problem(Protocol):
    """What a search needs of the bilevel problem: its settings, and a way to evaluate decisions."""

    control: Control
    plan: SearchPlan
    formulation: Formulation
    """The model files, of which a search needs the Pyomo LP."""
    profile: Profile

    @property
    def upper(self) -> DecisionsAndLimits:
        """The description of the decisions and the limits."""

    def evaluate(
        self, decision: Floats, near: Any = None, inexactness: float = 0.0, slope_error: float = 0.0
    ) -> "Point":
        """Evaluate decisions within the bounds at their equilibrium, warm from the point `near`.

        Values and slopes may be off by the share `inexactness`, and slopes by `slope_error`. Raises
        SolverError where the problem is undefined.
        """

    def refuse_unbounded(self, decision: Floats, change: Floats) -> None:
        """Raise UnboundedError if the step `change` still raises an absurdly large demand.

        That is one with no upper bound, whose value in `decision` is far beyond all limits
        together.
        """


class Point(Protocol):
    """A vector of decisions, with the objective and the limits' violations at its equilibrium.

    Derivatives are worked out when they are asked for.
    """

    decision: Floats
    objective: float
    excess: Floats
    """By limit: the share by which it is broken, which is negative if it has room."""
    max_excess: float
    inexactness: float
    """The share by which values and slopes may be off; 0 at full precision."""

    @property
    def problem(self) -> Problem:
        """The problem of which this is a point."""

    @property
    def is_defined(self) -> bool:
        """Whether the objective and every limit have a value and a slope here."""

    @property
    def is_feasible(self) -> bool:
        """Whether no limit is broken by more than the share `FEASIBLE`."""

    @property
    def objective_scale(self) -> float:
        """The objective's typical magnitude here, of which gains and tolerances are shares."""

    @property
    def scale(self) -> Floats:
        """Each decision's typical magnitude at this point, by which steps are scaled."""

    @property
    def gradient(self) -> Floats:
        """The slopes of the objective by the decisions."""

    def slopes(self, limits: Ints) -> Floats:
        """Return the derivatives of those limits' relative violations, as limits × decisions."""

    def predicted(self, step: Floats) -> Floats:
        """Return every limit's relative violation after a step in the decisions, to first order."""

    def step_bounds(self, reach: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and highest step in each decision, within its bounds and `reach`.

        `reach` is the furthest that each decision may move, up or down.
        """

    def release_slopes(self) -> None:
        """Free the memory of the slopes. They are worked out again if they are needed."""

    @property
    def total_trips(self) -> float:
        """All trips made at this point, for the record of iterations."""

    @property
    def productions(self) -> Floats:
        """The variable trips of each origin, for the record of iterations."""

    @property
    def peak_utilization(self) -> float:
        """The highest load of a link, turn or car park as a share of its limit, unless exempt."""
