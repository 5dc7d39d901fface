"""Lists and samples the discrete designs that the rules allow, and opens the problem of each.

A design fixes the integer decisions of the model, and says which projects are built. What is left
of the bilevel problem is continuous.
"""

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
"""A rule may be broken by this share of its terms."""
_MOST_BRANCHES = 20_000
"""A listing gives up when it holds this many more partial designs than twice those asked for."""
_WALKS, _MOVES = 1_000, 4
"""The neighbourhood of a design is sampled by so many random walks, of so many moves each."""
_MOST_WALK_ENTRIES = 200_000
"""Fewer walks are sampled if walks × discrete decisions would be above this, to save memory."""


class Space:
    """The designs that meet the `budget`, and the upper-level rules that do not depend on traffic.

    A design has a value for each integer decision, and then 1 or 0 for each project. No equilibrium
    is needed to tell whether it is allowed. `low`, `high`, `costs` and `scale` are indexed as a
    design is, and a matrix of designs has one in each row.
    """

    def __init__(self, upper: UpperLevel, projects: Sequence[Project], budget: float) -> None:
        self._upper = upper
        is_integer = upper.is_integer
        unbuilt = np.zeros(len(projects))
        self.low = np.r_[upper.low[is_integer], unbuilt]
        self.high = np.r_[upper.high[is_integer], unbuilt + 1]
        self.costs = np.r_[np.zeros(is_integer.sum()), [project.cost for project in projects]]

        rows, room = upper.linear_rules()
        # A continuous decision counts at whichever of its bounds leaves a rule the most room.
        room = room - _least_terms(rows, upper.low, upper.high)[:, ~is_integer].sum(1)
        on_designs = np.pad(rows[:, is_integer], ((0, 0), (0, len(projects))))
        self._rows = np.vstack([on_designs, self.costs])
        """The rules and, last, the budget, as rows · design ≤ room."""
        self._room = np.r_[room, budget] + _ROUNDING * np.abs(self._rows).max(1)
        self._tighten_bounds()
        widths = self.high - self.low
        self.scale = np.maximum(np.minimum(np.r_[upper.scale[is_integer], unbuilt], widths), 1)

    def _tighten_bounds(self) -> None:
        """Narrow `low` and `high` to the whole numbers that each rule and the budget allow."""
        least = _least_terms(self._rows, self.low, self.high)
        for k, column in enumerate(self._rows.T):
            left = self._room - np.delete(least, k, axis=1).sum(1)
            floors = left[column < 0] / column[column < 0]
            ceilings = left[column > 0] / column[column > 0]
            self.low[k] = np.ceil(floors.max(initial=self.low[k]))
            self.high[k] = np.floor(ceilings.min(initial=self.high[k]))

    def allowed(self, designs: Floats) -> Floats:
        """Return those rows of `designs` that are within the bounds, the budget and the rules."""
        upper = self._upper
        fits: Bools = ((self.low <= designs) & (designs <= self.high)).all(1)
        fits &= (designs @ self._rows.T <= self._room).all(1)
        is_nonlinear_rule = upper.on_design & upper.program.is_nonlinear[upper.rows]
        if is_nonlinear_rule.any():
            integers = np.flatnonzero(upper.is_integer)
            decision = upper.decide()
            for k in np.flatnonzero(fits):
                decision[integers] = designs[k, : len(integers)]
                fits[k] = (upper.excess(upper.point(decision))[is_nonlinear_rule] <= FEASIBLE).all()
        return designs[fits]

    def listed(self, most: int) -> Floats | None:
        """Return every allowed design as a row, or None if there are more than `most`.

        They are enumerated one decision at a time, and a partial design that already breaks a rule
        is dropped. It also gives up, with None, if the partial designs grow far more numerous than
        `most`.
        """
        least = _least_terms(self._rows, self.low, self.high)
        designs = np.zeros((1, 0))
        for k, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            branches = max(len(designs), 1) * (high - low + 1)
            if not branches <= _MOST_BRANCHES + 2 * most:
                return None
            values = np.arange(low, high + 1)
            designs = np.c_[designs.repeat(len(values), axis=0), np.tile(values, len(designs))]
            least_used = designs @ self._rows[:, : k + 1].T + least[:, k + 1 :].sum(1)
            designs = designs[(least_used <= self._room).all(1)]
        designs = self.allowed(designs)
        return designs if len(designs) <= most else None

    def around(self, design: Design, random: np.random.Generator) -> Floats:
        """Return the allowed designs one move from `design`, and a sample of those a few moves off.

        A move adds a power of 2 to one entry of a design, or subtracts it.
        """
        steps = 2 ** np.arange(np.log2(self.scale.max()) + 1)
        moves = np.kron(np.r_[steps, -steps][:, None], np.eye(len(design)))
        moves = moves[((self.low <= design + moves) & (design + moves <= self.high)).all(1)]
        changes = [moves]
        if len(moves):
            count = min(_WALKS, _MOST_WALK_ENTRIES // len(design) + 1)
            walks = random.choice(moves, (_MOVES, count)).cumsum(0)
            changes += list(walks[1:])
        return self.allowed(np.unique(design + np.vstack(changes), axis=0))


def _least_terms(rows: Floats, low: Floats, high: Floats) -> Floats:
    """Return the least value of each term rows[i, k] · x[k], for low ≤ x ≤ high."""
    return rows * np.select([rows > 0, rows < 0], [low, high])


def within_rules(upper: UpperLevel, decision: Floats) -> Floats | None:
    """Round the integer decisions, and move the result as little as the linear rules require.

    The rules are the upper level's linear constraints that do not depend on traffic, and distance
    is the scaled ℓ1 norm. So a capacity that a rule ties to an integer follows that integer.
    Returns None if no decisions within the bounds meet the rules.
    """
    decision = _rounded(upper, decision)
    rows, room = upper.linear_rules()
    slack = room - rows @ decision
    if (slack >= -_ROUNDING * np.abs(room)).all():
        return decision
    from scipy.optimize import milp  # Most runs need not wait for this import.

    # The variables are each decision's rise and then its fall, whose scaled sum is minimised.
    found = milp(
        np.tile(1 / upper.scale, 2),
        integrality=np.tile(upper.is_integer, 2),
        bounds=(0, np.r_[upper.high - decision, decision - upper.low]),
        constraints=(np.c_[rows, -rows], -np.inf, slack),
    )
    if found.x is None:
        return None
    rise, fall = np.split(found.x, 2)
    return _rounded(upper, decision + (rise - fall))


def _rounded(upper: UpperLevel, decision: Floats) -> Floats:
    """Return decisions with the integer ones rounded, and all within their bounds."""
    return upper.clipped(np.where(upper.is_integer, decision.round(), decision))


def open_design(
    today: Bilevel, projects: Sequence[Project], design: Design, anew: bool = False
) -> Bilevel:
    """Return the bilevel problem in which a design's projects are built and its integers fixed.

    `design` has the integers' values, and then 1 or 0 for each of `projects`. `today` is the
    problem with nothing built. Limits that were dropped, or raised to today's load, because today's
    trips break them stay as they are in `today`.

    Its lower level is shared, unless projects are built and `anew` is set, one of them adds a link,
    or there is a user's model file, which may read the sizes in any way.
    """
    upper = today.upper
    names = list(compress(upper.names, upper.is_integer))
    built = list(compress(projects, design[len(names) :]))
    problem = today
    if built:
        added = additions(built)
        adds_link = any(("capacity", link.id) in added for link in today.case.network.closed)
        if anew or adds_link or not are_bundled(today.formulation.files):
            measured = today.baselines.as_data() if upper.uses_today else today.case.today
            case = with_projects(replace(today.case, today=measured), built)
            problem = today.recipe(case)(today.control)
        else:
            problem = today.under([Amendment(before=partial(_enlarge, added)), *upper.amendments])
    return problem.pinned(dict(zip(names, design, strict=False)))


def _enlarge(added: dict[Place, float], upper: UpperModel) -> None:
    """Raise capacities and parking spaces in an upper-level Pyomo model, in place.

    `added` maps each variable's name and index to the amount to add.
    """
    for (name, index), amount in added.items():
        upper.model.component(name)[index].value += amount
