"""What each device of SAB is worth, found by leaving it out.

python -m benchmarks.sab_devices [--chicago SECONDS] [DEVICE ...]
"""

import argparse
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from math import inf
from typing import Any
from unittest.mock import patch

import netcap_pyomo as netcap
from benchmarks.measure import SHARED, print_header, print_row
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab import cuts, radius, trust_region
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.control import Control, log
from netcap_pyomo.profiles import SabSettings, load_profile
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import Setup
from tests.random_cases import random_case

HOLD = {"demand.scale": 1, "limits.overloaded": "hold"}
WITHOUT: dict[str, Any] = {
    "nothing": nullcontext(),
    "cuts": patch.object(cuts.Cuts, "add", return_value=False),
    "dropping cuts": patch.object(cuts.Cuts, "moved_to"),
    "probes": patch.object(trust_region, "HALVINGS", 0),
    "cap": patch.object(trust_region, "MOST_EXCESS", inf),
    "retreat": patch.object(trust_region.Sab, "_retreat", return_value=False),
    "least charge": patch.object(trust_region, "LEAST_CHARGE", 0.0),
    "shares": patch.multiple(radius, TURNED=1.0, STRAIGHT=1.0),
    "coarseness": patch.object(trust_region, "MOST_COARSE", 0.0),
    "landings": patch.object(trust_region.Sab, "_land_if_due"),
    "patience": nullcontext(),
}


def small_cases() -> Iterator[netcap.Case]:
    yield netcap.load_case("town")
    for path in sorted((SHARED / "cases").glob("*.toml")):
        if path.stem not in ("chicago-sketch", "six-node"):
            yield netcap.load_case(path)
        if path.stem in ("sioux-falls", "anaheim"):
            yield netcap.load_case(path, HOLD)
            yield netcap.load_case(path, {**HOLD, "limits.max_growth": 0.25})
    yield from (random_case(seed, 25) for seed in range(1, 11))


def climb(case: netcap.Case, device: str, seconds: float) -> tuple[float, float, int, bool]:
    """One search without escapes: added trips, seconds, equilibria, and whether it converged."""
    settings = SabSettings(patience=10**6) if device == "patience" else SabSettings()
    profile = load_profile("sab-evans").model_copy(update={"sab": settings})
    added, converged = 0.0, False
    with WITHOUT[device], Control(seconds) as control:
        start = first_points(open_problem(Setup.of(case, profile, None), control, True))[-1]
        with control.timed(), suppress(netcap.SolverError):
            search = local_search(start)
            added, converged = (search.best or start).objective, search.status == "converged"
    return added, control.solving_seconds, control.counts["lower_level_solves"], converged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("devices", nargs="*", default=list(WITHOUT))
    parser.add_argument("--chicago", type=float, default=40, help="its time limit")
    options = parser.parse_args()
    log.disabled = True
    cases, chicago = list(small_cases()), netcap.load_case(SHARED / "cases/chicago-sketch.toml")
    usual = [climb(case, "nothing", 30)[0] for case in cases]
    print_header("left out", "equilibria", "worst loss", "not converged", "Chicago's added trips")
    for device in options.devices:
        runs = [climb(case, device, 30) for case in cases]
        loss = max(1 - run[0] / added for run, added in zip(runs, usual, strict=True))
        added, seconds, _, converged = climb(chicago, device, options.chicago)
        large = f"{added:,.0f}, " + (f"in {seconds:.0f} s" if converged else "not converged")
        failed = sum(not run[3] for run in runs)
        print_row(device, sum(run[2] for run in runs), f"{loss:.2%}", failed, large)


if __name__ == "__main__":
    main()
