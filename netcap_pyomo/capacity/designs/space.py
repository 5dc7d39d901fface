"""The designs that the rules allow, and the continuous problem that each of them leaves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from netcap_pyomo.arrays import Bools, Floats
from netcap_pyomo.capacity.bilevel import Bilevel
from netcap_pyomo.capacity.compiled_upper import UpperLevel
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.formulation.cache import are_bundled
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.io.projects import Place, Project, additions, with_projects

Design = tuple[float, ...]
"""The value of each integer decision of the model, and then 1 or 0 for each project."""
_ROUNDING = 1e-9
_MOST_BRANCHES, _DRAWS = 20_000, 1_000


class Space:
    """It knows the rules that hold no traffic, and so need no equilibrium."""

    def __init__(self, upper: UpperLevel, projects: Sequence[Project], budget: float) -> None:
        self._upper, whole, none = upper, upper.is_integer, np.zeros(len(projects))
        self.low, self.high = np.r_[upper.low[whole], none], np.r_[upper.high[whole], none + 1]
        self.costs = np.r_[np.zeros(whole.sum()), [project.cost for project in projects]]
        rows, room = upper.linear_rules()
        # A continuous decision counts at whichever of its bounds leaves a rule the most room.
        room = room - _least(rows, upper.low, upper.high)[:, ~whole].sum(1)
        self._rows = np.vstack([np.pad(rows[:, whole], ((0, 0), (0, len(none)))), self.costs])
        self._room = np.r_[room, budget] + _ROUNDING * np.abs(self._rows).max(1)
        least = _least(self._rows, self.low, self.high)
        for k, own in enumerate(self._rows.T):  # A budget also bounds each decision in it.
            left = self._room - np.delete(least, k, axis=1).sum(1)
            self.low[k] = np.ceil((left[own < 0] / own[own < 0]).max(initial=self.low[k]))
            self.high[k] = np.floor((left[own > 0] / own[own > 0]).min(initial=self.high[k]))
        self.scale = np.maximum(
            np.minimum(np.r_[upper.scale[whole], none], self.high - self.low), 1
        )

    def allowed(self, designs: Floats) -> Floats:
        """Return those rows that are within the bounds and the rules."""
        upper, whole = self._upper, np.flatnonzero(self._upper.is_integer)
        fits: Bools = ((self.low <= designs) & (designs <= self.high)).all(1)
        fits &= (designs @ self._rows.T <= self._room).all(1)
        curved, decision = upper.on_design & upper.program.is_nonlinear[upper.rows], upper.decide()
        for k in np.flatnonzero(fits & curved.any()):
            decision[whole] = designs[k, : len(whole)]
            fits[k] = (upper.excess(upper.point(decision))[curved] <= FEASIBLE).all()
        return designs[fits]

    def listed(self, most: int) -> Floats | None:
        """Return every design, unless there are more than `most`."""
        least, designs = _least(self._rows, self.low, self.high), np.zeros((1, 0))
        for k, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            if not max(len(designs), 1) * (high - low + 1) <= _MOST_BRANCHES + 2 * most:
                return None
            values = np.arange(low, high + 1)
            designs = np.c_[designs.repeat(len(values), axis=0), np.tile(values, len(designs))]
            used = designs @ self._rows[:, : k + 1].T + least[:, k + 1 :].sum(1)
            designs = designs[(used <= self._room).all(1)]
        designs = self.allowed(designs)
        return designs if len(designs) <= most else None

    def around(self, design: Design, random: np.random.Generator) -> Floats:
        """Return the designs one move away, and a sample of those up to four moves away."""
        steps = 2 ** np.arange(np.log2(self.scale.max()) + 1)
        moves = np.kron(np.r_[steps, -steps][:, None], np.eye(len(design)))
        moves = moves[((self.low <= design + moves) & (design + moves <= self.high)).all(1)]
        sums = random.choice(moves, (4, _DRAWS)).cumsum(0)[1:] if len(moves) else ()
        return self.allowed(np.unique(design + np.vstack([moves, *sums]), axis=0))


def _least(rows: Floats, low: Floats, high: Floats) -> Floats:
    """Return the least value of each term."""
    return rows * np.select([rows > 0, rows < 0], [low, high])


def within_rules(upper: UpperLevel, decision: Floats) -> Floats | None:
    """Return the nearest decisions that are whole where they must be and meet the linear rules.

    So a capacity that a rule ties to an integer follows that integer at once.
    """
    decision = upper.clipped(np.where(upper.is_integer, decision.round(), decision))
    rows, room = upper.linear_rules()
    if ((left := room - rows @ decision) >= -_ROUNDING * np.abs(room)).all():
        return decision
    from scipy.optimize import milp  # Most runs need not wait for this import.

    found = milp(
        np.tile(1 / upper.scale, 2),
        integrality=np.tile(upper.is_integer, 2),
        bounds=(0, np.r_[upper.high - decision, decision - upper.low]),
        constraints=(np.c_[rows, -rows], -np.inf, left),
    )
    if found.x is None:
        return None
    decision = decision + np.subtract(*np.split(found.x, 2))
    return upper.clipped(np.where(upper.is_integer, decision.round(), decision))


def open_design(
    today: Bilevel, projects: Sequence[Project], design: Design, anew: bool = False
) -> Bilevel:
    """Return the problem of one design. Its held and exempt limits are those of `today`.

    It shares today's lower level where larger sizes are all that differs. But a user's file may
    read the sizes in any way, and a new link changes the routes; then the case is read `anew`.
    """
    upper, case, problem = today.upper, today.case, today
    names = list(compress(upper.names, upper.is_integer))
    if built := list(compress(projects, design[len(names) :])):
        added = additions(built)
        opens = any(("capacity", link.id) in added for link in case.network.closed)
        if anew or opens or not are_bundled(today.formulation.files):
            measured = today.baselines.as_data() if upper.uses_today else case.today
            case = with_projects(replace(case, today=measured), built)
            problem = today.recipe(case)(today.control)
        else:
            problem = today.under([Amendment(before=partial(_enlarge, added)), *upper.amendments])
    return problem.pinned(dict(zip(names, design, strict=False)))


def _enlarge(added: dict[Place, float], upper: UpperModel) -> None:
    for (name, index), amount in added.items():
        upper.model.component(name)[index].value += amount
