"""Prints a result on the terminal, as its headline and its main tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from netcap_pyomo.results import Result
from netcap_pyomo.results.headline import headline
from netcap_pyomo.results.result import by_column, class_columns

_MOST_ROWS = 12
_MOST_POLICY_ROWS = 40
_LONGEST_CELL = 60
_PIPED_WIDTH = 220

Layout = Mapping[str, tuple[str, str]]
"""The columns to print, by key: each one's heading, and its number format or "" for text."""

_BOTTLENECKS = {
    "limit": ("What binds", ""),
    "held": ("Held", ""),
    "shadow_price": ("Shadow price", ".4f"),
    "gain": ("Trips per unit added", ".4f"),
    "resolved_gain": ("By solving again", ".4f"),
    "tied_with": ("Tied with", ""),
    "joint_gain": ("Joint gain", ".4f"),
}
_POLICY = {
    "zone": ("Zone", ""),
    "price_today": ("Price today", ",.2f"),
    "price": ("Price", ",.2f"),
    "spaces_today": ("Spaces today", ",.1f"),
    "spaces": ("Spaces", ",.1f"),
}
_PROJECTS = {
    "project": ("Project", ""),
    "cost": ("Cost", ",.10g"),
    "built": ("Built", ""),
    "worth": ("Lost by leaving it out", ",.6g"),
}
_BINDING = {
    "binding_links": ("Links that bind", ""),
    "binding_parking": ("Parking that binds", ""),
    "binding_turns": ("Turns that bind", ""),
}
_BY_CLASS = {"trips": ",.2f", "growth": "+.1%"}
_IN_OBJECTIVE = {
    **{key: (heading, number and ".4g") for key, (heading, number) in _BOTTLENECKS.items()},
    "gain": ("Objective gain per unit", ".4g"),
}
_OUTCOME = {
    "status": ("Status", ""),
    "upper_objective": ("Objective", ",.7g"),
    "edited_objective": ("Goal", ""),
    "objective_change": ("Objective change", "+.2%"),
    "capacity": ("Capacity", ",.2f"),
}
_COMPARISONS = {
    "scenarios": {"name": ("Run", ""), **_OUTCOME, "change": ("Change", "+.2%"), **_BINDING},
    "validate": {
        "name": ("Method", ""),
        **_OUTCOME,
        "peak_utilization": ("Peak load / limit", ".7f"),
        "relative_gap": ("Relative gap", ".0e"),
        "logit_residual": ("Logit error", ".0e"),
        **_BINDING,
    },
    "compare": {
        "case": ("Case", ""),
        "solver": ("Profile", ""),
        **_OUTCOME,
        "gap_to_best": ("Gap to best", ".3%"),
        "feasible": ("Feasible", ""),
        "equilibria": ("Equilibria", ",.0f"),
        "iterations": ("Iter.", ".0f"),
        "seconds": ("Seconds", ".2f"),
        "seconds_build": ("Build", ".2f"),
        "seconds_lower_level": ("Lower", ".2f"),
        "seconds_sensitivity": ("Slopes", ".2f"),
        "seconds_lp": ("LP", ".2f"),
        "seconds_mpec": ("MPEC", ".2f"),
        "lower_level_solver": ("Equilibrium solver", ""),
    },
}
_RANKING = {
    "solver": ("Profile", ""),
    "runs": ("Runs", ",d"),
    "solved": ("Within 0.01% of the best", ",d"),
    "median_seconds": ("Median seconds of those", ".2f"),
    "median_equilibria": ("Median equilibria of those", ",.0f"),
}


def terminal() -> Console:
    """Return a console on standard output, wide enough not to wrap if the output is piped."""
    console = Console(highlight=False)
    return console if console.is_terminal else Console(highlight=False, width=_PIPED_WIDTH)


def print_result(result: Result, folder: Path | None) -> None:
    """Print a result's headline and main tables. `folder` is where it will be saved, if at all."""
    console = terminal()
    tables = result._columns
    first, *rest = headline(result.summary)
    console.print(Text(first, style="bold"))
    for line in rest:
        console.print(Text(line))
    if "policy" in tables:
        console.print(table(tables["policy"], _POLICY, _MOST_POLICY_ROWS))
    if "project_list" in tables:
        console.print(table(tables["project_list"], _PROJECTS, _MOST_POLICY_ROWS))
    if tables.get("comparison"):
        _print_comparison(console, result)
    elif "bottlenecks" in tables:
        _print_bottlenecks(console, result)
    if result.command == "optimize" and not folder:
        console.print("Add --out DIR to save this policy as a case file.")


def _print_comparison(console: Console, result: Result) -> None:
    """Print the table of a study's or a validation's runs, and then their errors and ranking."""
    runs = result._columns["comparison"]
    console.print(table(runs, _COMPARISONS[result.command], None))
    if result.command == "scenarios":
        by_class = {
            key: (f"{name} {kind}", _BY_CLASS[kind])
            for key, (kind, name) in class_columns(runs, *_BY_CLASS).items()
        }
        if by_class:
            console.print(table(runs, {"name": ("Run", ""), **by_class}, None))
    for row in result.summary.get("rows", ()):
        if row["error"]:
            console.print(Text(f"{row['name']}: {row['error']}"))
    ranking = result.summary.get("ranking", ())
    if 0 < len(ranking) < len(runs["name"]):
        console.print(table(by_column(ranking), _RANKING, None))
    number_format = ",.7g" if result.summary.get("edited_objective") else ",.2f"
    for name, objective in result.summary.get("restarts", {}).items():
        reached = _cell(objective, number_format) or "no feasible point"
        console.print(Text(f"Restart of {name.replace('_', ' ')}: {reached}"))


def _print_bottlenecks(console: Console, result: Result) -> None:
    """Print the table of the limits that bind, or a line that says that none does."""
    columns = dict(result._columns["bottlenecks"])
    if not columns["limit"]:
        facilities = "link, turn" if "turns" in result._columns else "link"
        console.print(f"No {facilities} or car park binds.")
        return
    if not any(columns.get("held", ())):
        columns.pop("held", None)
    layout = _IN_OBJECTIVE if result.summary.get("edited_objective") else _BOTTLENECKS
    console.print(table(columns, layout, _MOST_ROWS))


def table(columns: Mapping[str, Sequence[Any]], layout: Layout, most: int | None) -> Table:
    """Format columns as a terminal table of at most `most` rows, leaving out the empty ones."""
    cells = {
        key: [_cell(v, layout[key][1]) for v in columns[key]] for key in layout if key in columns
    }
    cells = {key: texts for key, texts in cells.items() if any(texts)}
    rows = list(zip(*cells.values(), strict=True))
    caption = None
    if most and len(rows) > most:
        caption = f"and {len(rows) - most} more; --out saves them all"
    grid = Table(
        box=box.SIMPLE_HEAD,
        caption=caption,
        caption_justify="left",
        pad_edge=False,
        collapse_padding=True,
    )
    for key in cells:
        heading, number = layout[key]
        grid.add_column(Text(heading), justify="right" if number else "left", overflow="fold")
    for row in rows[:most]:
        grid.add_row(*map(Text, row))
    return grid


def _cell(value: Any, number: str) -> str:
    """Format one value for a table: blank if missing, yes or no, or text that is cut if long."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = format(value, number) if number else str(value)
    return text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL].rsplit(" ", 1)[0] + " …"
