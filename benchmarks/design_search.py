"""How close the search over designs comes to published network designs, with and without its
Gaussian process.

python -m benchmarks.design_search FOLDER [--without-surrogate] [--only TEXT]

FOLDER has link tables like those in ../shared/dndp, and a published.csv with the columns links (a
table's file name), budget_share and published (the least total travel time known).
"""

import argparse
from pathlib import Path

import pandas as pd

import netcap_pyomo as netcap
from benchmarks.measure import SHARED, print_header, print_row
from netcap_pyomo.control import log
from netcap_pyomo.profiles import load_profile
from netcap_pyomo.search_settings import Devices, SabSettings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--without-surrogate", action="store_true")
    parser.add_argument("--only", default="", help="the tables whose names hold this text")
    options = parser.parse_args()
    log.disabled = True
    settings = SabSettings(devices=Devices(surrogate=not options.without_surrogate))
    profile = load_profile("sab-evans").model_copy(update={"sab": settings})
    instances = pd.read_csv(options.folder / "published.csv")
    instances = instances[instances.links.str.contains(options.only)]

    print_header("links", "budget", "value", "published", "above it", "designs")
    for links, share, published in instances.itertuples(index=False):
        overrides = {
            "network.path": (options.folder / links).resolve(),
            "model.parameters.budget_share": share,
        }
        case = netcap.load_case(SHARED / "dndp/case.toml", overrides)
        result = netcap.solve(case, solver=profile, workers=1)
        value = result.upper_objective
        above = f"{value / published - 1:+.2%}"
        designs = result.design_search["tried"]
        print_row(links, f"{share:.0%}", f"{value:.1f}", published, above, designs)


if __name__ == "__main__":
    main()
