"""A result in a few sentences, for the terminal, the notebook and the report alike."""

from collections.abc import Callable, Mapping
from itertools import accumulate
from math import ceil, inf, isnan, nan
from typing import Any

from netcap_pyomo.tables.findings import counted, listing

Summary = Mapping[str, Any]
FACILITIES = {"links": "link", "turns": "turn", "parking": "car park"}
"""The noun for each ending of the keys `binding_`, `held_` and `exempt_`."""
_NAMED_TURNS = 3
_MOST, _FEW = 0.8, 0.3
"""Added trips are concentrated when that share of them comes from this share of the origins."""


def headline(summary: Summary) -> list[str]:
    """The main finding first."""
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
    """The turns that bind, each named by its junction."""
    turns = zip(summary.get("binding_junctions", ()), summary.get("binding_turns", ()), strict=True)
    return [f"at {node} from link {before} to link {after}" for node, (before, after) in turns]


def class_rows(summary: Summary) -> list[dict[str, Any]]:
    """Each class's vehicles. Growth is NaN without fixed trips, and in a reserve capacity."""
    rows = []
    for name, own in summary.get("classes", {}).items():
        fixed, added = own["fixed_trips"], own["variable_trips"]
        growth = added / fixed if fixed and "variable_trips" in summary else nan
        rows.append({"class": name, **own, "trips": fixed + added, "growth": growth})
    return rows


def _assign(s: Summary) -> list[str]:
    peak = f"{s['peak_utilization']:.1%}"
    real = f"{s.get('peak_load_over_size', s['peak_utilization']):.1%}"
    limits = f"Limits are held or scaled here, and no load is above {peak} of its limit."
    against = "the route logit" if "routes" in s else "true shortest paths"
    return [
        f"{s['name']}: {s['fixed_trips'] + s['variable_trips']:,.1f} trips assigned, "
        + (f"peak utilization {peak}" if real == peak else f"peak load {real} of capacity"),
        *[limits] * (real != peak),
        f"Relative gap {s['relative_gap']:.1e} against {against}, "
        f"logit residual {s['logit_residual']:.1e}{_residual(s)}, {s['seconds']:.2f} s.",
        *_by_class(s),
        *_by_mode(s),
        *_scaled(s),
        *_routes(s),
    ]


def _headroom(s: Summary) -> list[str]:
    """What a planner asks: how many more trips, where they start, and what stops them."""
    capacity, fixed, added = _figures(s["capacity"], s["fixed_trips"], s["variable_trips"])
    sense = s.get("edited_objective")
    if s["status"] == "stopped" and not s["variable_trips"] and not sense:
        return [
            f"{s['name']}: stopped with no added trips found yet",
            f"Today's {fixed} trips fit. How many more do is not known; allow more time.",
        ]
    today = "today" if s.get("demand_scale", 1) == 1 else "today's trips as scaled"
    above = (
        f", {s['variable_trips'] / s['fixed_trips']:.1%} above {today}" if s["fixed_trips"] else ""
    )
    least = "at least " * (s["status"] == "stopped")
    lines = [
        f"{s['name']}: {least}{added} more trips{above}",
        f"That makes a capacity of {least}{capacity} trips ({fixed} fixed + {added} variable).",
    ]
    if sense:
        so_far = " so far" * (s["status"] == "stopped")
        lines = [
            f"{s['name']}: the edited objective is {sense} to {s['upper_objective']:,.7g}{so_far}",
            f"That point carries {capacity} trips ({fixed} fixed + {added} variable).",
        ]
    lines += [*_by_mode(s), *_scaled(s), *_origins(s), *_by_class(s)]
    binding = [
        counted(len(ids), noun)
        for kind, noun in {**FACILITIES, "rules": "rule"}.items()
        if (ids := s.get(f"binding_{kind}"))
    ]
    held = _binding_held_limits(s)
    if binding and s["status"] != "stopped":
        full = "its limit" if len(binding) == 1 and binding[0].startswith("1 ") else "their limits"
        lines.append(
            f"What {'binds' if sense else 'stops more'}: {_joined(binding)} at {full}"
            + f"; {held:,} of those are held limits, and not physical ones" * bool(held)
            + "."
        )
        lines += _turns(s)
    return lines


def _binding_held_limits(s: Summary) -> int:
    """Count the binding limits that are held at today's load plus the margin."""
    return sum(
        index in s.get(f"held_{kind}", ())
        for kind in FACILITIES
        for index in s.get(f"binding_{kind}", ())
    )


def _turns(s: Summary) -> list[str]:
    turns = full_turns(s)
    more = f"; and {len(turns) - _NAMED_TURNS:,} more" * (len(turns) > _NAMED_TURNS)
    named = f"Full turn{'s' * (len(turns) > 1)}: {'; '.join(turns[:_NAMED_TURNS])}{more}."
    return [named] * bool(turns)


def _by_class(s: Summary) -> list[str]:
    parts, rows = [], class_rows(s)
    most = max((row["trips"] for row in rows), default=0.0)
    for row in rows:
        trips, added, _ = _figures(row["trips"], row["variable_trips"], most)
        growth = "" if isnan(row["growth"]) else f", {row['growth']:+.1%}"
        aside = f" ({added} added{growth})" if row["variable_trips"] else " (none added)"
        parts.append(f"{row['class']} {trips}" + aside * bool(s.get("variable_trips")))
    units = " Trips count vehicles, and loads count cars." * any(row["pce"] != 1 for row in rows)
    units = " These are person trips, by every mode." if "car_trips" in s else units
    return [f"Trips by class: {'; '.join(parts)}.{units}"] * bool(rows)


def _origins(s: Summary) -> list[str]:
    ranked = sorted(s["productions"].items(), key=lambda item: -item[1])
    ranked = [(zone, trips) for zone, trips in ranked if trips > 1e-9 * s["variable_trips"] > 0]
    if not ranked:
        return []
    shares = [trips / s["variable_trips"] for _, trips in ranked]
    most = ", ".join(
        f"{zone} ({share:.0%})" for (zone, _), share in zip(ranked[:3], shares, strict=False)
    )
    origins = len(s["productions"])
    lines = [f"They start in {len(ranked):,} of {counted(origins, 'origin')}, most in zone {most}."]
    few, share = next((k, total) for k, total in enumerate(accumulate(shares), 1) if total >= _MOST)
    if few <= _FEW * origins:
        lines.append(
            f"Only {few:,} of the {origins:,} origins make {share:.0%} of the added trips. "
            + (
                "To spread them, set or lower limits.max_growth, the share by which an origin may "
                "grow."
                if s["fixed_trips"]
                else "To spread them, set or lower limits.max_production."
            )
        )
    return lines


def _by_mode(s: Summary) -> list[str]:
    if "car_trips" not in s:
        return []
    persons, cars = _figures(s["person_trips"], s["car_trips"])
    mode = "vehicle" if "classes" in s else "car"
    return [f"Of these {persons} person trips, {cars} are {mode} trips."]


def _scaled(s: Summary) -> list[str]:
    if s.get("demand_scale", 1) == 1:
        return []
    fixed, whole = _figures(s["demand_scale"] * s["unscaled_trips"], s["unscaled_trips"])
    below = s.get("capacity", inf) < s["unscaled_trips"] and not s.get("edited_objective")
    return [
        f"The demand is scaled by {s['demand_scale']:g}, to {fixed} of an unscaled {whole} trips"
        + (", so this capacity is below today's real traffic." if below else ".")
    ]


def _routes(s: Summary) -> list[str]:
    if not (routes := s.get("routes")):
        return []
    return [
        f"Routes follow a logit over {routes['set']} paths, with a dispersion of "
        f"{routes['dispersion']:g}. A pair's cost, and its time in the tables, is their logsum."
    ]


def _decisions(s: Summary) -> list[str]:
    values = s.get("decisions", {}).items()
    if "design_search" in s:  # What is built matters more than what is not.
        values = sorted(values, key=lambda item: not item[1])
    named = [f"{name} = {value:.6g}" for name, value in values]
    if not named or s["command"] == "optimize":
        return []
    more = f" and {len(named) - 6:,} more" * (len(named) > 6)
    return [f"Decisions: {', '.join(named[:6])}{more}."]


def _designs(s: Summary) -> list[str]:
    if not (search := s.get("design_search")):
        return []
    count, sense = search["tried"], s.get("edited_objective")
    line = f"This design is the best of {count:,} tried; others may be better."
    if search["complete"]:
        line = (
            f"This is the best of all {count:,} designs."
            if count > 1
            else "There is no other design."
        )
    others = [
        f"{row['design']} "
        + (f"({row['upper_objective']:,.7g})" if sense else f"({_trips(row['capacity'])} trips)")
        for row in search["runners_up"]
    ]
    if others:
        line += f" Runners-up: {'; '.join(others)}."
    return [line] if s.get("budget") is not None else [line, *_ruled_out(s)]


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
            " A held limit moves only with a large addition, and may then gain more: "
            "`solve --recheck 4` tries that."
        )
    return [line]


def _gain_in_words(s: Summary, gain: float) -> str:
    """Phrase a gain in trips or in the edited objective, with enough digits never to show as 0."""
    if sense := s.get("edited_objective"):
        return f"to {'lower' if sense == 'minimised' else 'raise'} the objective by {gain:.4g}"
    return f"for {gain:,.2f} trips" if gain >= 0.1 else f"for {gain:.2g} trips"


def _solve(s: Summary) -> list[str]:
    """A proof is about trips, so it leaves an edited objective at a local optimum."""
    sense = s.get("edited_objective")
    standing = f" This is a local optimum; others may be {'better' if sense else 'higher'}."
    standing *= s["command"] != "certify" or bool(sense)
    standing *= s.get("objective_bound") is None
    method = {"sab": "SAB", "mpec": "The MPEC"}.get(s["method"], s["method"])
    after = f"after {s['iterations']} iterations and {s['seconds']:.1f} s"
    ending = {
        "converged": f"{method} converged {after}.{standing}",
        "stalled": f"{method} stalled {after}. The point is feasible, but is not shown to be even "
        "a local optimum.",
        "stopped": f"{method} was stopped ({s['stop_reason']}) {after}. This is the best feasible "
        "point so far, not yet a local optimum, and its shadow prices are rough.",
    }[s["status"]]
    if "design_search" in s and s["status"] == "converged":
        ending = f"The search took {s['seconds']:.1f} s."
        ending += " Each design's value is a local optimum." * bool(s["iterations"])
    lines = [*_headroom(s), *_decisions(s), *_designs(s), *_enlarge_first(s)]
    peak = f"peak utilization {s['peak_utilization']:.6f}, " * bool(s["peak_utilization"])
    lines += [
        ending,
        *_scip_bound(s),
        f"Checked against every limit: {peak}relative gap {s['relative_gap']:.1e}{_residual(s)}.",
    ]
    if spread := s.get("starts"):
        values = spread["lowest"], spread["highest"], spread["median"]
        low, high, median = [f"{x:,.7g}" for x in values] if sense else _figures(*values)
        low = f"an objective of {low}" if sense else low
        lines.append(
            f"{spread['feasible']} of {spread['count']} starts ended feasible, from {low} to "
            f"{high} (median {median}); {spread['at_best']} came within 0.01% of the best."
        )
    if not s["unique_shadow_prices"]:
        lines.append(
            "Some limits bind together, so the shadow prices are one of several valid sets; "
            f"the {'gains' if sense else 'trips'} per unit added are for each limit alone."
        )
    return [*lines, *_exempt(s), *_routes(s), _growth(s["growth_check"])]


def _growth(check: Summary) -> str:
    if check["first_break"] == 0:
        return (
            f"Growth check: today's trips alone overload {check['limit']} at this answer, which "
            f"fits only with the added trips. The worst load on the way is "
            f"{check['peak_utilization']:.1%} of a limit."
        )
    if check["first_break"] is not None:
        return (
            f"Growth check: on the way there {check['limit']} breaks its limit, first at "
            f"{check['first_break']:.1%} of the variable trips; the worst sample is "
            f"{check['peak_utilization']:.1%} of a limit."
        )
    if not check["complete"]:
        return "Growth check: stopped before it was complete."
    return f"Growth check: no limit breaks at {check['samples']} samples on the way there."


def _residual(s: Summary) -> str:
    return f", model residual {s['model_residual']:.1e}" if "model_residual" in s else ""


def _exempt(s: Summary) -> list[str]:
    lines = []
    for kind, cause in (
        ("exempt", "Exempt, since fixed trips alone exceed them"),
        ("held", f"Held at {s.get('margin', 0):.1%} above today's load, which is over their size"),
    ):
        counts = {k: len(s[key]) for k in FACILITIES if (key := f"{kind}_{k}") in s}
        limits = [f"{count:,} {k.removesuffix('s')}" for k, count in counts.items()]
        lines += [f"{cause}: {_joined(limits)} limits."] * any(counts.values())
    return lines


def _reserve(s: Summary) -> list[str]:
    lines = [
        f"{s['name']}: reserve capacity {_trips(s['capacity'])} trips, "
        f"{s['multiplier']:.6f} times the fixed trips"
    ]
    if s["status"] == "stopped":
        lines.append(f"Stopped ({s['stop_reason']}): this multiplier fits, and a larger one may.")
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
        *_exempt(s),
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
    return f"Today's policy carries {base}, so this one adds {gain} ({share:+.2%})."


def _scip_bound(s: Summary) -> list[str]:
    if s.get("objective_bound") is None:
        return ["SCIP gave no bound."] * ("objective_bound" in s)
    best = f"an objective beyond {s['objective_bound']:,.7g}"
    if s["upper_bound"] is not None:
        best = f"more than {s['upper_bound']:,.7g} trips"
    return [f"By SCIP's bound, no point has {best}: a gap of {s['optimality_gap']:.3%}."]


def _certify(s: Summary) -> list[str]:
    search = {**s, "status": s["search_status"], "seconds": s["search_seconds"]}
    lines = _solve(search)
    lines += [f"In the upper bound, {note}." for note in s["relaxed"]]
    if s["status"] == "stopped":
        lines.append(f"The proof ended short of the gap asked for ({s['stop_reason']}).")
    if s["upper_bound"] is None:
        return [*lines, "No upper bound was found, so other answers may be higher."]
    places = 4 if s["upper_bound"] < 10 else 2 if s["upper_bound"] < 10_000 else 1
    most = f"{ceil(s['upper_bound'] * 10**places) / 10**places:,.{places}f}"
    gap = s["optimality_gap"]
    above = "" if gap is None else f", {float(f'{100 * gap:.3g}'):,g}% above this answer"
    return [*lines, f"Proven: no productions carry more than {most} trips{above}."]


def _validate(s: Summary) -> list[str]:
    bound = s["upper_bound"]
    return [
        f"{s['name']}: {s['verdict']}",
        s["explanation"],
        *(
            f"{name} ends with the edited objective {run['edited_objective']} to "
            f"{run['upper_objective']:,.7g}."
            for name, run in (("SAB", s["sab"]), ("The MPEC", s["mpec"]))
            if run and run.get("edited_objective")
        ),
        f"The Jacobians differ from finite differences by {s['jacobian_error']:.1e} of their "
        "largest entry."
        if s["jacobian_error"] is not None
        else "The Jacobians were not checked.",
        f"No productions carry more than {_trips(bound)} trips."
        if bound is not None
        else "No upper bound is known.",
        *_decisions(s),
        *_scaled(s),
    ]


def _many(s: Summary) -> list[str]:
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
    return [*lines, "A capacity that a search converged to is a local optimum."]


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _figures(*trips: float) -> list[str]:
    """The figures of one sentence, all to the precision that suits the largest."""
    size = max(map(abs, trips))
    decimals = 4 if 0 < size < 10 else 2 if size < 10_000 else 1
    return [f"{round(number, decimals) + 0.0:,.{decimals}f}" for number in trips]


def _trips(number: float) -> str:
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
