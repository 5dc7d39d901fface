"""The lower-level solves of an SAB run, against rebuilding the model and solving each from cold.

python -m benchmarks.warm_start
"""

import time

import numpy as np

from benchmarks.measure import NETCAP, SHARED, measure, print_header, print_row
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.control import Control
from netcap_pyomo.equilibrium import Equilibrium, LowerLevel, open_lower_level
from netcap_pyomo.formulation.inputs import Inputs
from netcap_pyomo.runs.network_capacity import open_problem
from netcap_pyomo.runs.setup import Setup


def compare(setup: Setup) -> tuple[int, float, float]:
    """The number of solves, and their seconds as run (with the one build) and from cold."""
    solved: list[Equilibrium] = []
    with Control() as control:
        problem = open_problem(setup, control)
        solve = problem.lower.solve

        def recorded(
            inputs: Inputs, start: Equilibrium | None = None, gap: float | None = None
        ) -> Equilibrium:
            solved.append(solve(inputs, start, gap))
            return solved[-1]

        problem.lower.solve = recorded  # type: ignore[method-assign]
        local_search(first_points(problem)[-1], thorough=True)
        warm = control.phases["build"] + control.phases["lower_level"]

        started = time.perf_counter()
        for equilibrium in solved:
            fresh: LowerLevel = open_lower_level(
                setup.case, setup.formulation, setup.profile, control
            )
            np.testing.assert_allclose(
                fresh.solve(equilibrium.inputs)["trips"], equilibrium["trips"], atol=1e-3
            )
        return len(solved), warm, time.perf_counter() - started


def main() -> None:
    print_header(
        "case", "solves", "as run s", "rebuilt and cold s", "ratio", "`netcap solve` s", "MB"
    )
    for name in ("sioux-falls", "anaheim"):
        path = SHARED / "cases" / f"{name}.toml"
        whole = measure([*NETCAP, "solve", path, "--json"])
        solves, warm, cold = compare(Setup.of(path, "sab-ipopt", None))
        print_row(
            name,
            solves,
            f"{warm:.1f}",
            f"{cold:.1f}",
            f"{cold / warm:.1f}",
            f"{whole.seconds:.1f}",
            f"{whole.megabytes:.0f}",
        )


if __name__ == "__main__":
    main()
