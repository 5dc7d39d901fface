"""What each device of SAB is worth, found by leaving it out.

python -m benchmarks.sab_devices [--chicago STEPS] [DEVICE ...]
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import nullcontext
from math import inf
from typing import Any, NamedTuple
from unittest.mock import patch

import netcap_pyomo as netcap
from benchmarks.measure import SHARED, print_header, print_row
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab import cuts, plateaus, radius, steps, trust_region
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
    "leniency": patch.object(steps, "LENIENCY", 1e12),
    "plateaus": patch.object(plateaus, "FLAT", 0.0),
    "shares": patch.multiple(radius, TURNED=1.0, STRAIGHT=1.0),
    "coarseness": patch.object(trust_region, "MOST_COARSE", 0.0),
    "landings": patch.object(trust_region.Sab, "_land_if_due"),
    "settling": patch.object(trust_region, "SETTLED", inf),
    "patience": nullcontext(),
}


class Climb(NamedTuple):
    added: float
    equilibria: int
    seconds: float
    converged: bool


def small_cases() -> Iterator[netcap.Case]:
    yield netcap.load_case("town")
    for path in sorted((SHARED / "cases").glob("*.toml")):
        if path.stem not in ("chicago-sketch", "six-node"):
            yield netcap.load_case(path)
        if path.stem in ("sioux-falls", "anaheim"):
            yield netcap.load_case(path, HOLD)
            yield netcap.load_case(path, {**HOLD, "limits.max_growth": 0.25})
    yield from (random_case(seed, 25) for seed in range(1, 11))


def climb(case: netcap.Case, device: str, most: int) -> Climb:
    """One search without escapes."""
    patience = most if device == "patience" else SabSettings().patience
    settings = SabSettings(patience=patience, max_iterations=most)
    profile = load_profile("sab-evans").model_copy(update={"sab": settings})
    with WITHOUT[device], Control() as control:
        start = first_points(open_problem(Setup.of(case, profile, None), control, True))[-1]
        began, search = time.process_time(), local_search(start)
    added, solves = (search.best or start).objective, control.counts["lower_level_solves"]
    return Climb(added, solves, time.process_time() - began, search.status == "converged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("devices", nargs="*", default=list(WITHOUT))
    parser.add_argument("--chicago", type=int, help="climb this many steps on it instead")
    options = parser.parse_args()
    log.disabled = True
    chicago = SHARED / "cases/chicago-sketch.toml"
    cases = [netcap.load_case(chicago)] if options.chicago else list(small_cases())
    print_header("left out", "added trips", "worst loss", "equilibria", "CPU s", "converged")
    usual: list[Climb] = []
    for device in dict.fromkeys(["nothing", *options.devices]):
        runs = [climb(case, device, options.chicago or 300) for case in cases]
        usual = usual or runs
        loss = max(1 - run.added / own.added for run, own in zip(runs, usual, strict=True))
        added, solves, seconds, converged = map(sum, zip(*runs, strict=True))
        print_row(device, f"{added:,.0f}", f"{loss:.2%}", solves, f"{seconds:.0f}", converged)


if __name__ == "__main__":
    main()
