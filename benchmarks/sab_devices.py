"""What each device of SAB gains and costs, found by switching it off in the solver profile.

python -m benchmarks.sab_devices [--chicago] [--starts N] [--steps N] [DEVICE ...]

Every case is climbed from the same seeded starts with all devices, and then without one. The runs
are compared in pairs. Basin hopping, edges and polishing follow a climb, so they are off while the
other devices are measured, and are measured by a whole search each.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import netcap_pyomo as netcap
from benchmarks.measure import SHARED, print_header, print_row
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.plan import make_plan
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.control import Control, log
from netcap_pyomo.profiles import load_profile
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import Setup
from netcap_pyomo.search_settings import Devices, SabSettings

AFTER_THE_CLIMB = ("basin_hopping", "edges", "polishing")
OF_DESIGNS = ("surrogate",)
"""benchmarks/projects.py measures these."""
HEADROOM = {"demand.scale": 1, "limits.overloaded": "hold"}


class Run(NamedTuple):
    """The outcome and the cost of one search."""

    added_trips: float
    equilibria: int
    seconds: float
    converged: bool


def mid_size_cases() -> Iterator[netcap.Case]:
    """Yield the cases with shortest paths, and then those with logit routes."""
    cases = SHARED / "cases"
    yield netcap.load_case("town")
    yield netcap.load_case(cases / "sioux-falls.toml")
    yield netcap.load_case(cases / "sioux-falls.toml", HEADROOM)
    yield netcap.load_case(cases / "anaheim.toml")
    yield netcap.load_case("town", {"routes.dispersion": 0.5})
    yield netcap.load_case(cases / "sioux-falls.toml", {"routes.dispersion": 1})
    yield netcap.load_case(cases / "anaheim.toml", {"routes.dispersion": 0.5})


def chicago_cases() -> Iterator[netcap.Case]:
    """Yield Chicago Sketch with shortest paths, and with logit routes."""
    yield netcap.load_case(SHARED / "cases/chicago-sketch.toml")
    yield netcap.load_case(SHARED / "cases/chicago-sketch.toml", {"routes.dispersion": 0.5})


def with_start(case: netcap.Case, seed: int) -> netcap.Case:
    """Return the case with random productions to start from. Seed 0 starts from none."""
    if seed == 0:
        return case
    mean = 0.05 * case.demand.scale * case.demand.trips.sum() / len(case.origins)
    productions = np.random.default_rng(seed).exponential(mean, len(case.zones.ids))
    return replace(case, start=productions * np.isin(case.zones.ids, case.origins))


def uses(case: netcap.Case, device: str) -> bool:
    """Tell whether the default plan for a case has that device on."""
    size = len(case.origins) * len(case.network.links)
    return getattr(make_plan(SabSettings(), size, case.routes.is_logit).devices, device)


def search(case: netcap.Case, without: str | None, thorough: bool, steps: int) -> Run:
    """Search once from the case's start, with one device off or with none."""
    devices = Devices.model_validate({without: False} if without else {})
    settings = SabSettings(max_iterations=steps, devices=devices)
    profile = load_profile("sab-evans").model_copy(update={"sab": settings})
    with Control() as control:
        start = first_points(open_problem(Setup.of(case, profile, None), control, True))[-1]
        began = time.process_time()
        found = local_search(start, thorough=thorough)
        seconds = time.process_time() - began
    added = found.best.objective if found.best else 0.0
    return Run(added, control.counts["lower_level_solves"], seconds, found.status == "converged")


def spread(ratios: np.ndarray, form: str) -> str:
    """Format the mean of some figures, and their 10% and 90% points."""
    low, high = np.percentile(ratios, [10, 90])
    return f"{ratios.mean():{form}} ({low:{form}} to {high:{form}})"


def main() -> None:
    measurable = [device for device in Devices.model_fields if device not in OF_DESIGNS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("devices", nargs="*", default=measurable)
    parser.add_argument("--chicago", action="store_true", help="instead of the mid-size cases")
    parser.add_argument("--starts", type=int, help="10 by default, and 3 on Chicago")
    parser.add_argument("--steps", type=int, default=300, help="the most steps of a climb")
    options = parser.parse_args()
    log.disabled = True
    starts = options.starts or (3 if options.chicago else 10)
    cases = chicago_cases() if options.chicago else mid_size_cases()
    problems = [with_start(case, seed) for case in cases for seed in range(starts)]

    print_header("without", "runs", "added trips", "worst", "equilibria", "CPU time", "unconverged")
    with_all: dict[tuple[int, bool], Run] = {}
    for device in options.devices:
        thorough = device in AFTER_THE_CLIMB
        numbers = [number for number, case in enumerate(problems) if uses(case, device)]
        if not numbers:
            continue
        for number in numbers:
            if (number, thorough) not in with_all:
                with_all[number, thorough] = search(problems[number], None, thorough, options.steps)
        before = np.array([with_all[number, thorough] for number in numbers])
        after = np.array([search(problems[n], device, thorough, options.steps) for n in numbers])
        trips, equilibria, seconds = (after[:, :3] / before[:, :3]).T
        unconverged = [int(len(runs) - runs[:, 3].sum()) for runs in (after, before)]
        print_row(
            device,
            len(numbers),
            spread(trips - 1, "+.2%"),
            f"{trips.min() - 1:+.2%}",
            spread(equilibria, ".2f"),
            spread(seconds, ".2f"),
            "{} against {}".format(*unconverged),
        )


if __name__ == "__main__":
    main()
