"""Proofs on the reference cases: the gap that is reached, the time and the peak memory.

python -m benchmarks.certify [NAME ...] [OPTION ...]

Options, such as --workers=1 or --time-limit=60, go to `netcap certify`.
"""

import sys
import tomllib
from math import nan
from typing import Any

from benchmarks.measure import NETCAP, SHARED, measure, print_header, print_row
from netcap_pyomo.examples import example_path

HEADROOM = ["--set", "demand.scale=1", "--set", 'limits.overloaded="hold"']
GROWTH = ["--set", "limits.max_growth=0.25"]


def six_node() -> dict[str, list[Any]]:
    """The paper's scenarios, and three variants."""
    study = example_path("six-node").parents[1] / "studies" / "paper-scenarios.toml"
    runs: dict[str, list[Any]] = {}
    for number, scenario in enumerate(tomllib.loads(study.read_text("utf-8"))["scenario"]):
        zones = scenario.get("set", {}).get("parking", {}).get("zones", {})
        runs[f"six-node-{number}"] = ["six-node"] + [
            f"--set=parking.zones.{zone}.{key}={value}"
            for zone, values in zones.items()
            for key, value in values.items()
        ]
    for variant in ("conical_delay", "paper_search_time", "equity"):
        runs[f"six-node-{variant}"] = ["six-node", "--model", variant]
    return runs


def commands() -> dict[str, list[Any]]:
    def public(name: str, seconds: int) -> list[Any]:
        return [SHARED / "cases" / f"{name}.toml", "--time-limit", seconds]

    return {
        **six_node(),
        "town": ["town", "--time-limit", 120],
        "sioux-falls-unlimited": public("sioux-falls-unlimited", 200),
        **{name: public(name, 300) for name in ("sioux-falls", "anaheim")},
        "friedrichshain": public("friedrichshain", 60),
        **{
            f"{name}-{kind}": [*public(name, 60), *settings]
            for name in ("sioux-falls", "anaheim")
            for kind, settings in (("headroom", HEADROOM), ("growth", HEADROOM + GROWTH))
        },
    }


def main() -> None:
    options = [word for word in sys.argv[1:] if word.startswith("--")]
    runs = commands()
    print_header("run", "capacity", "upper bound", "gap", "LPs", "whole run s", "MB")
    for name in [word for word in sys.argv[1:] if word not in options] or runs:
        done = measure([*NETCAP, "certify", *runs[name], *options, "--json"])
        found = done.summary
        bound, gap = (found[key] or nan for key in ("upper_bound", "optimality_gap"))
        trips = f"{found['capacity']:,.2f}", f"{bound:,.2f}", f"{gap:.2%}"
        lps = found["work"].get("bound_lps", 0)
        print_row(name, *trips, f"{lps:,}", f"{done.seconds:.0f}", f"{done.megabytes:.0f}")


if __name__ == "__main__":
    main()
