"""Put a result's summary into a few sentences, for the terminal, the notebook and the report.

Each command has a writer. The writers and their parts take the summary, `s`, and return lines of
text. A part returns no lines where it has nothing to say.
"""

from collections.abc import Callable, Mapping
from itertools import accumulate
from math import ceil, inf, isnan, nan
from typing import Any

from netcap_pyomo.tables.findings import counted, listing

Summary = Mapping[str, Any]
FACILITIES = {"links": "link", "turns": "turn", "parking": "car park"}
"""The noun for each ending of the keys `binding_`, `held_` and `exempt_`."""
_NAMED_TURNS = 3
_NAMED_ORIGINS = 3
_NAMED_DECISIONS = 6
_MOST_TRIPS = 0.8
_FEW_ORIGINS = 0.3
"""Added trips are concentrated if `_MOST_TRIPS` of them come from this share of the origins."""
_NO_TRIPS = 1e-9
"""An origin with less than this share of the added trips counts as having none."""


def headline(summary: Summary) -> list[str]:
    """Describe a result in a few sentences, with the main finding first."""
    return _WRITERS[summary["command"]](summary)


def worth_enlarging(summary: Summary) -> tuple[str, list[Summary]]:
    """Choose the entries of `fix_first` to recommend, the best first, and the key of their gain.

    Those that were solved again go by `project_gain`. If there are none, the key is `gain`, which
    is per unit added. A stopped run recommends nothing, and neither does a gain of 0 or less.
    """
    entries = [] if summary["status"] == "stopped" else summary.get("fix_first", [])
    if solved := [entry for entry in entries if (entry.get("project_gain") or 0) > 0]:
        return "project_gain", solved
    unsolved = [entry for entry in entries if "project_gain" not in entry]
    return "gain", [entry for entry in unsolved if (entry["gain"] or 0) > 0]


def full_turns(summary: Summary) -> list[str]:
    """Name each turn that is at its limit, by its junction and its two links."""
    turns = zip(summary.get("binding_junctions", ()), summary.get("binding_turns", ()), strict=True)
    return [f"at {node} from link {before} to link {after}" for node, (before, after) in turns]


def class_rows(summary: Summary) -> list[dict[str, Any]]:
    """Tabulate the fixed, variable and total trips of each class, and their growth.

    Growth is NaN for a class without fixed trips, and in a reserve capacity.
    """
    rows = []
    for name, trips in summary.get("classes", {}).items():
        fixed, added = trips["fixed_trips"], trips["variable_trips"]
        growth = added / fixed if fixed and "variable_trips" in summary else nan
        rows.append({"class": name, **trips, "trips": fixed + added, "growth": growth})
    return rows


def _assign(s: Summary) -> list[str]:
    """Write the headline of `assign`: the trips, the peak load and the equilibrium's accuracy."""
    over_limit = f"{s['peak_utilization']:.1%}"
    over_capacity = f"{s.get('peak_load_over_size', s['peak_utilization']):.1%}"
    opening = f"{s['name']}: {s['fixed_trips'] + s['variable_trips']:,.1f} trips assigned"
    if over_capacity == over_limit:
        lines = [f"{opening}, peak utilization {over_limit}"]
    else:
        lines = [
            f"{opening}, peak load {over_capacity} of capacity",
            "This case's limits are held or scaled, and so differ from the capacities. No load is "
            f"above {over_limit} of its limit.",
        ]
    against = "logit route choice" if "routes" in s else "true shortest paths"
    lines.append(
        f"Solved in {s['seconds']:.2f} s. Relative gap {s['relative_gap']:.1e} against {against}, "
        f"logit residual {s['logit_residual']:.1e}{_residual(s)}."
    )
    return [*lines, *_by_class(s), *_by_mode(s), *_scaled(s), *_routes(s)]


def _headroom(s: Summary) -> list[str]:
    """Say how many more trips fit, where they start, and which limits prevent more."""
    capacity, fixed, added = _figures(s["capacity"], s["fixed_trips"], s["variable_trips"])
    parts = f"({fixed} fixed + {added} variable)"
    is_stopped = s["status"] == "stopped"
    if sense := s.get("edited_objective"):
        so_far = " so far" if is_stopped else ""
        lines = [
            f"{s['name']}: the edited objective is {sense} to {s['upper_objective']:,.7g}{so_far}",
            f"At that point the network carries {capacity} trips {parts}.",
        ]
    elif is_stopped and not s["variable_trips"]:
        return [
            f"{s['name']}: stopped with no added trips found yet",
            f"Today's {fixed} trips fit. Allow more time to find how many more would.",
        ]
    else:
        at_least = "at least " if is_stopped else ""
        lines = [
            f"{s['name']}: {at_least}{added} more trips{_above_today(s)}",
            f"That makes a capacity of {at_least}{capacity} trips {parts}.",
        ]
    lines += [*_by_mode(s), *_scaled(s), *_origins(s), *_by_class(s)]
    return lines if is_stopped else [*lines, *_binding(s), *_turns(s)]


def _above_today(s: Summary) -> str:
    """Return a clause that gives the added trips as a share of today's, if there are any today."""
    if not s["fixed_trips"]:
        return ""
    today = "today" if s.get("demand_scale", 1) == 1 else "today's trips as scaled"
    return f", {s['variable_trips'] / s['fixed_trips']:.1%} above {today}"


def _binding(s: Summary) -> list[str]:
    """Count the links, turns, car parks and rules that are at their limits."""
    nouns = {**FACILITIES, "rules": "rule"}
    counts = {noun: len(s.get(f"binding_{kind}", ())) for kind, noun in nouns.items()}
    total = sum(counts.values())
    if not total:
        return []
    what = _joined([counted(count, noun) for noun, count in counts.items() if count])
    opening = "What binds" if s.get("edited_objective") else "What stops more trips"
    line = f"{opening}: {what} at {'its limit' if total == 1 else 'their limits'}."
    if held := _binding_held_limits(s):
        subject = "That limit" if total == 1 else f"{held:,} of those limits"
        verb = "is" if held == 1 else "are"
        line += f" {subject} {verb} held: set by today's load, and not by capacity."
    return [line]


def _binding_held_limits(s: Summary) -> int:
    """Count the binding limits that are held at today's load plus the margin."""
    return sum(
        index in s.get(f"held_{kind}", ())
        for kind in FACILITIES
        for index in s.get(f"binding_{kind}", ())
    )


def _turns(s: Summary) -> list[str]:
    """Name the first few turns that are at their limits."""
    turns = full_turns(s)
    if not turns:
        return []
    named = turns[:_NAMED_TURNS]
    if len(turns) > _NAMED_TURNS:
        named.append(f"and {len(turns) - _NAMED_TURNS:,} more")
    return [f"Full {'turn' if len(turns) == 1 else 'turns'}: {'; '.join(named)}."]


def _by_class(s: Summary) -> list[str]:
    """Give each class's trips and how many of them are added, if the case has classes."""
    rows = class_rows(s)
    if not rows:
        return []
    most = max(row["trips"] for row in rows)
    parts = []
    for row in rows:
        trips, added, _ = _figures(row["trips"], row["variable_trips"], most)
        part = f"{row['class']} {trips}"
        if s.get("variable_trips"):
            growth = "" if isnan(row["growth"]) else f", {row['growth']:+.1%}"
            part += f" ({added} added{growth})" if row["variable_trips"] else " (none added)"
        parts.append(part)
    line = f"Trips by class: {'; '.join(parts)}."
    if "car_trips" in s:
        line += " These are person trips, by every mode."
    elif any(row["pce"] != 1 for row in rows):
        line += " Trips count vehicles, and loads count passenger-car equivalents."
    return [line]


def _origins(s: Summary) -> list[str]:
    """Say where the added trips start, and how to spread them if a few origins have most."""
    total = s["variable_trips"]
    ranked = sorted(s["productions"].items(), key=lambda item: -item[1])
    shares = {zone: trips / total for zone, trips in ranked if trips > _NO_TRIPS * total > 0}
    if not shares:
        return []
    origins = len(s["productions"])
    largest = [f"{zone} ({share:.0%})" for zone, share in shares.items()][:_NAMED_ORIGINS]
    if len(shares) == 1:
        lines = [f"All the added trips start in zone {next(iter(shares))}."]
    else:
        lines = [
            f"The added trips start in {len(shares):,} of the {origins:,} origins, most of all in "
            f"zones {_joined(largest)}."
        ]
    running_totals = enumerate(accumulate(shares.values()), 1)
    few, share = next((count, share) for count, share in running_totals if share >= _MOST_TRIPS)
    if few <= _FEW_ORIGINS * origins:
        remedy = "limits.max_production"
        if s["fixed_trips"]:
            remedy = "limits.max_growth, the share by which an origin may grow"
        lines.append(
            f"{share:.0%} of the added trips come from only {few:,} of the {origins:,} origins. "
            f"To spread them, set or lower {remedy}."
        )
    return lines


def _by_mode(s: Summary) -> list[str]:
    """Say how many of the person trips go by road, if the model has other modes."""
    if "car_trips" not in s:
        return []
    persons, cars = _figures(s["person_trips"], s["car_trips"])
    mode = "vehicle" if "classes" in s else "car"
    return [f"Of these {persons} person trips, {cars} are {mode} trips."]


def _scaled(s: Summary) -> list[str]:
    """Point out any scaling of the demand, and a capacity that is below the unscaled demand."""
    if s.get("demand_scale", 1) == 1:
        return []
    scaled, unscaled = _figures(s["demand_scale"] * s["unscaled_trips"], s["unscaled_trips"])
    line = f"The demand is scaled by {s['demand_scale']:g}, from {unscaled} trips to {scaled}."
    if s.get("capacity", inf) < s["unscaled_trips"] and not s.get("edited_objective"):
        line += " This capacity is below today's real traffic."
    return [line]


def _routes(s: Summary) -> list[str]:
    """Describe the logit route choice, if the case has one."""
    if not (routes := s.get("routes")):
        return []
    return [
        f"Routes follow a logit over {routes['set']} paths, with a dispersion of "
        f"{routes['dispersion']:g}. The time of an O-D pair in the tables is the logsum of its "
        "paths' costs."
    ]


def _decisions(s: Summary) -> list[str]:
    """List the first few decisions that a model file added, with their values."""
    values = s.get("decisions", {}).items()
    if "design_search" in s:  # What is built matters more than what is not.
        values = sorted(values, key=lambda item: not item[1])
    named = [f"{name} = {value:.6g}" for name, value in values]
    if not named or s["command"] == "optimize":
        return []
    return [f"Decisions: {listing(named, most=_NAMED_DECISIONS)}."]


def _designs(s: Summary) -> list[str]:
    """Say how many designs were compared, and name the runners-up."""
    if not (search := s.get("design_search")):
        return []
    count = search["tried"]
    if not search["complete"]:
        line = f"This design is the best of {count:,} tried; others may be better."
    elif count > 1:
        line = f"This is the best of all {count:,} designs."
    else:
        line = "The budget and the rules allow no other design."
    others = []
    for row in search["runners_up"]:
        name = "building nothing" if row["design"] == "nothing" else row["design"]
        if s.get("edited_objective"):
            others.append(f"{name} (objective {row['upper_objective']:,.7g})")
        else:
            others.append(f"{name} ({_trips(row['capacity'])} trips)")
    if others:
        line += f" Runners-up: {'; '.join(others)}."
    has_projects = s.get("budget") is not None  # The advice on projects then gives the reasons.
    return [line] if has_projects else [line, *_ruled_out(s)]


def _ruled_out(s: Summary) -> list[str]:
    """Say which designs were rejected because today's trips alone would overload them."""
    overloaded = s.get("design_search", {}).get("overloaded")
    if not overloaded:
        return []
    line = f"The design '{overloaded[0]['design']}' is ruled out: {overloaded[0]['reason']}."
    if len(overloaded) > 1:
        line += f" Today's trips also overload {counted(len(overloaded) - 1, 'other design')}."
    return [line]


def _projects(s: Summary) -> list[str]:
    """Say which projects to build, and why any design was ruled out."""
    if s.get("budget") is None:
        return []
    budget = f"the budget of {s['budget']:,.10g}"
    names = _joined([f"'{name}'" for name in s["projects"]])
    ruled_out = _ruled_out(s)
    if s["status"] == "stopped":
        line = f"The best design so far builds {names or 'nothing'}, within {budget}."
    elif names:
        line = f"Build {names}, for {s['cost']:,.10g} of {budget}."
    elif ruled_out:
        line = f"Build nothing: within {budget}, no design that today's trips fit gains anything."
    else:
        line = f"Build nothing: no gain was found within {budget}."
    return [line, *ruled_out]


def _enlarge_first(s: Summary) -> list[str]:
    """Recommend what to enlarge, if anything gains, and say how that gain was found."""
    key, entries = worth_enlarging(s)
    advice = [f"{entry['enlarge']}, {_gain_in_words(s, entry[key])}" for entry in entries]
    if not advice:
        return []
    if key == "project_gain":
        return [
            f"Enlarge first: {'; then '.join(advice)}. Each was made 10% larger and solved again "
            "from this optimum, so a wider search may gain more."
        ]
    line = (
        f"Enlarge first: {advice[0]} per unit added. That is true of small additions only; it was "
        "not solved again with 10% more."
    )
    if _binding_held_limits(s):
        line += (
            " A held limit rises only after a large addition, which may gain more; "
            "`solve --recheck 4` tries that."
        )
    return [line]


def _gain_in_words(s: Summary, gain: float) -> str:
    """Phrase a gain in trips or in the edited objective, with enough digits never to show as 0."""
    if sense := s.get("edited_objective"):
        return f"to {'lower' if sense == 'minimised' else 'raise'} the objective by {gain:.4g}"
    return f"for {gain:,.2f} trips" if gain >= 0.1 else f"for {gain:.2g} trips"


def _solve(s: Summary) -> list[str]:
    """Write the headline of `solve`: the capacity, the advice, and how far to trust them."""
    return [
        *_headroom(s),
        *_decisions(s),
        *_designs(s),
        *_enlarge_first(s),
        _how_it_ended(s),
        *_scip_bound(s),
        _verification(s),
        *_spread_of_starts(s),
        *_shadow_price_caveat(s),
        *_exempt_and_held(s),
        *_routes(s),
        _growth(s["growth_check"]),
    ]


def _how_it_ended(s: Summary) -> str:
    """Say whether the search converged, stalled or was stopped, and what its point is."""
    method = {"sab": "SAB", "mpec": "The MPEC"}.get(s["method"], s["method"])
    after = f"after {counted(s['iterations'], 'iteration')} and {s['seconds']:.1f} s"
    if s["status"] == "stalled":
        return (
            f"{method} stalled {after}. This point is feasible, but may not be even a local "
            "optimum."
        )
    if s["status"] == "stopped":
        return (
            f"{method} was stopped ({s['stop_reason']}) {after}. This is the best feasible point "
            "so far, not yet a local optimum, and its shadow prices are rough."
        )
    if "design_search" in s:
        line = f"The search took {s['seconds']:.1f} s."
        return f"{line} Each design's value is a local optimum." if s["iterations"] else line
    line = f"{method} converged {after}."
    sense = s.get("edited_objective")
    # The proof of `certify` is about trips, so it says nothing of an edited objective.
    has_bound = s.get("objective_bound") is not None or (s["command"] == "certify" and not sense)
    if has_bound:
        return line
    return f"{line} This is a local optimum; others may be {'better' if sense else 'higher'}."


def _verification(s: Summary) -> str:
    """Give the peak utilization and the residuals found when the answer was solved again."""
    peak = f"peak utilization {s['peak_utilization']:.6f}, " if s["peak_utilization"] else ""
    return f"Checked against every limit: {peak}relative gap {s['relative_gap']:.1e}{_residual(s)}."


def _spread_of_starts(s: Summary) -> list[str]:
    """Give the range of the answers from several starts, if there were several."""
    if not (spread := s.get("starts")):
        return []
    values = spread["lowest"], spread["highest"], spread["median"]
    if s.get("edited_objective"):
        measure = "objectives"
        low, high, median = (f"{value:,.7g}" for value in values)
    else:
        measure = "capacities"
        low, high, median = _figures(*values)
    return [
        f"{spread['feasible']} of {spread['count']} starts ended feasible, with {measure} from "
        f"{low} to {high} (median {median}); {spread['at_best']} came within 0.01% of the best."
    ]


def _shadow_price_caveat(s: Summary) -> list[str]:
    """Warn that the shadow prices are not unique, if the optimum is degenerate."""
    if s["unique_shadow_prices"]:
        return []
    return [
        "Some limits bind together, so these shadow prices are one of several valid sets. Each "
        "gain per unit added is for enlarging that one limit alone."
    ]


def _growth(check: Summary) -> str:
    """Say whether any limit breaks while the demand grows from today's trips to the answer."""
    if check["first_break"] is None:
        if not check["complete"]:
            return "Growth check: stopped before it was complete."
        return (
            f"Growth check: no limit breaks at {check['samples']} levels of demand between "
            "today's and this one."
        )
    worst = f"The worst load on the way is {check['peak_utilization']:.1%} of a limit."
    if check["first_break"] == 0:
        return (
            f"Growth check: today's trips alone overload {check['limit']}, so this answer fits "
            f"only once trips are added. {worst}"
        )
    return (
        f"Growth check: {check['limit']} breaks its limit when {check['first_break']:.1%} of the "
        f"variable trips have been added, and is within it again at the end. {worst}"
    )


def _residual(s: Summary) -> str:
    """Return a clause on the model's residual, to follow the relative gap, if it was measured."""
    return f", model residual {s['model_residual']:.1e}" if "model_residual" in s else ""


def _exempt_and_held(s: Summary) -> list[str]:
    """Count the limits that were dropped or raised because of today's loads."""
    lines = []
    if exempt := _count_facilities(s, "exempt"):
        lines.append(f"Exempt from limits, because today's trips already exceed them: {exempt}.")
    if held := _count_facilities(s, "held"):
        lines.append(
            f"Held limits: {held} may carry today's load plus {s.get('margin', 0):.1%}, since "
            "that is more than the usual limit."
        )
    return lines


def _count_facilities(s: Summary, prefix: str) -> str:
    """Count the facilities under keys such as "held_links", as in "2 links and 1 car park"."""
    counts = {noun: len(s.get(f"{prefix}_{kind}", ())) for kind, noun in FACILITIES.items()}
    return _joined([counted(count, noun) for noun, count in counts.items() if count])


def _reserve(s: Summary) -> list[str]:
    """Write the headline of `reserve`: the largest multiple of today's trips that fits."""
    lines = [
        f"{s['name']}: reserve capacity {_trips(s['capacity'])} trips, "
        f"{s['multiplier']:.6f} times the fixed trips"
    ]
    if s["status"] == "stopped":
        lines.append(f"Stopped ({s['stop_reason']}): this multiplier fits, as may a larger one.")
    elif s["status"] == "stalled":
        lines.append("The search stalled: this multiplier fits, and other decisions may do better.")
    elif s["multiplier"] < 1:
        lines.append("The multiplier is below 1: the fixed trips already exceed a limit.")
    return [
        *lines,
        *_by_class(s),
        *_turns(s),
        *_decisions(s),
        *_scaled(s),
        *_exempt_and_held(s),
        *_routes(s),
    ]


def _optimize(s: Summary) -> list[str]:
    """Write the headline of `optimize`: that of `solve`, with what to build and what it gains."""
    first, second, *rest = _solve(s)
    same_projects = ", with the same projects" if s.get("projects") else ""
    return [
        first,
        second,
        *_projects(s),
        _gain_over_today(s),
        *rest,
        f"Gains per unit added assume that the policy is then optimised again{same_projects}.",
    ]


def _gain_over_today(s: Summary) -> str:
    """Compare an optimised policy with today's, or say why the two cannot be compared."""
    if s["base_capacity"] is None:
        # An older result has no such status, and lacks a capacity only if it was overloaded.
        status = s.get("base_status", "overloaded")
        if status == "overloaded":
            return "Today's trips do not fit under today's policy; this one makes them fit."
        ending = "was stopped" if status == "stopped" else status
        return f"The search under today's policy {ending}, so the gain over it is not known."
    if s.get("edited_objective"):
        was, now = s["base_objective"], s["upper_objective"]
        return f"Today's policy reaches {was:,.7g}, so this one changes it by {now - was:+,.6g}."
    change = s["capacity"] - s["base_capacity"]
    base, gain = _figures(s["base_capacity"], change)
    share = round(change / (s["base_capacity"] or 1), 4) + 0.0
    return f"Today's policy carries {base} trips, so this one adds {gain} ({share:+.2%})."


def _scip_bound(s: Summary) -> list[str]:
    """Give the global solver SCIP's bound on the objective, if SCIP was used."""
    if "objective_bound" not in s:
        return []
    if s["objective_bound"] is None:
        return ["SCIP gave no bound."]
    best = f"an objective beyond {s['objective_bound']:,.7g}"
    if s["upper_bound"] is not None:
        best = f"more than {s['upper_bound']:,.7g} trips"
    return [f"By SCIP's bound, no feasible point has {best}: a gap of {s['optimality_gap']:.3%}."]


def _certify(s: Summary) -> list[str]:
    """Write the headline of `certify`: that of `solve`, followed by the proven upper bound."""
    search = {**s, "status": s["search_status"], "seconds": s["search_seconds"]}
    lines = _solve(search)
    lines += [f"In the upper bound, {note}." for note in s["relaxed"]]
    if s["status"] == "stopped":
        lines.append(
            f"The proof was stopped before it reached the gap asked for ({s['stop_reason']})."
        )
    if s["upper_bound"] is None:
        return [*lines, "No upper bound was found, so other answers may be higher."]
    places = _decimals(s["upper_bound"])
    most = f"{ceil(s['upper_bound'] * 10**places) / 10**places:,.{places}f}"
    gap = s["optimality_gap"]
    above = "" if gap is None else f", {float(f'{100 * gap:.3g}'):,g}% above this answer"
    return [*lines, f"Proven: no productions carry more than {most} trips{above}."]


def _validate(s: Summary) -> list[str]:
    """Write the headline of `validate`: whether SAB and the MPEC agree, and the other checks."""
    jacobians = "The Jacobians were not checked."
    if s["jacobian_error"] is not None:
        jacobians = (
            f"The Jacobians differ from finite differences by {s['jacobian_error']:.1e} of their "
            "largest entry."
        )
    bound = "No upper bound is known."
    if s["upper_bound"] is not None:
        bound = f"No productions carry more than {_trips(s['upper_bound'])} trips."
    return [
        f"{s['name']}: {s['verdict']}",
        s["explanation"],
        *(
            f"{name} ends with the edited objective {run['edited_objective']} to "
            f"{run['upper_objective']:,.7g}."
            for name, run in (("SAB", s["sab"]), ("The MPEC", s["mpec"]))
            if run and run.get("edited_objective")
        ),
        jacobians,
        bound,
        *_decisions(s),
        *_scaled(s),
    ]


def _many(s: Summary) -> list[str]:
    """Write the headline of a study or a comparison: how many runs finished, with caveats."""
    lines = [
        f"{s['name']}: {s['finished']} of {len(s['rows'])} runs finished in {s['seconds']:.1f} s"
    ]
    if s.get("reused"):
        lines.append(f"{s['reused']} of them were saved earlier from the same inputs, and reused.")
    unsolved = [row["name"] for row in s["rows"] if row["status"] in ("stopped", "stalled")]
    if s["command"] == "scenarios" and s["rows"][0]["status"] != "converged":
        lines.append(
            f"No changes are given: the first run, '{s['rows'][0]['name']}', was not solved."
        )
    elif s["command"] == "scenarios" and unsolved:
        lines.append(f"No change is given for runs that did not converge: {listing(unsolved)}.")
    if any(row.get("edited_objective") for row in s["rows"]):
        lines.append("Judge a run with an edited objective by its value, and not by its trips.")
    return [*lines, "Each converged capacity is a local optimum; others may be higher."]


def _joined(parts: list[str]) -> str:
    """Join phrases as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _figures(*trips: float) -> list[str]:
    """Format numbers of trips for one sentence, all to the precision that suits the largest."""
    size = max(map(abs, trips))
    decimals = _decimals(size)
    return [f"{round(number, decimals) + 0.0:,.{decimals}f}" for number in trips]


def _decimals(trips: float) -> int:
    """Choose how many decimals to show for a number of trips of this size."""
    if 0 < trips < 10:
        return 4
    return 2 if trips < 10_000 else 1


def _trips(number: float) -> str:
    """Format a number of trips, with fewer decimals the larger it is."""
    return _figures(number)[0]


_WRITERS: dict[str, Callable[[Summary], list[str]]] = {
    "assign": _assign,
    "solve": _solve,
    "certify": _certify,
    "reserve": _reserve,
    "optimize": _optimize,
    "validate": _validate,
    "scenarios": _many,
    "compare": _many,
}
