"""An NLP back end that runs an `ipopt` program, version 3.11 or later, through .nl and .sol files.

Any other program that takes the same files and options works too.
"""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter

from netcap_pyomo.errors import SolverSetupError
from netcap_pyomo.nlp.executables import find_executable, reported_name, run
from netcap_pyomo.nlp.model_io import read_back, written_into_model
from netcap_pyomo.nlp.problem import Options, Outcome, Problem, Solution

_OUTCOMES: dict[int, Outcome] = {
    **dict.fromkeys((0, 2), "solved"),
    **dict.fromkeys((1, *range(100, 200), 500, 501, 502), "stalled"),
    **dict.fromkeys(range(200, 300), "infeasible"),
    **dict.fromkeys(range(400, 500), "limit"),
}
"""By AMPL's solve_result_num in the .sol file. Any other code is a failure."""
_UNSPECIFIC_FAILURE = 502
# Before 3.14, code 502 stands for a failed step and for every ending without a code of its own.
_FATAL = re.compile(r"^EXIT: (?!Error in step)(.*)", re.MULTILINE)
_ALIASES = {"maxit": "max_iter", "outlev": "print_level"}
_COMMAND_LINE_ONLY = ("halt_on_ampl_error", "wantsol")


class ExecutableIpopt:
    """An NLP back end that runs an `ipopt` program, with Pyomo writing and parsing its files.

    Options go in a file, because before 3.14 the command line knows only some of them. Pyomo's
    `ipopt` interface is not used: it drops the point of a stalled solve, and cannot be stopped.
    """

    def __init__(self, executable: str, options: Options) -> None:
        self._path = find_executable(executable)
        self.name = reported_name(self._path)
        self._options = _with_options_file(options)
        self._shows_log = bool(self._options.get("print_level"))
        if not self._shows_log:
            self._options["print_level"] = 5  # read here, for the iterations and for errors

    def solve(self, problem: Problem, tuning: Options, stop: Callable[[], object]) -> Solution:
        """Write a nonlinear program to an .nl file, run the solver on it, and read the solution.

        `tuning` holds IPOPT options, which the user's options override. The program is killed once
        `stop` returns true. If that happens, or it leaves no solution, the start is returned with
        the outcome "limit" or "failed".
        """
        model = problem.program.model
        scaled = model.component("scaling_factor") is not None
        scaling: dict[str, Any] = {"nlp_scaling_method": "user-scaling"} if scaled else {}
        if "compl_inf_tol" in tuning:  # IPOPT applies it to the unscaled objective.
            scaling["compl_inf_tol"] = tuning["compl_inf_tol"] * problem.objective_scale
        options = {"bound_relax_factor": 0.0, **tuning, **scaling, **self._options}
        with (
            written_into_model(problem) as (variables, duals),
            tempfile.TemporaryDirectory() as folder,
        ):
            nl, sol = Path(folder, "problem.nl"), Path(folder, "problem.sol")
            try:
                with nl.open("w", newline="") as file, LoggingIntercept(module="pyomo"):
                    written = NLWriter().write(
                        model, file, scale_model=False, linear_presolve=False
                    )
            except (PyomoException, ValueError, RuntimeError) as error:
                return Solution.none(problem, "failed", f"Pyomo cannot write the model: {error}")
            command = [self._path, nl.name, "-AMPL", *_arguments(options, Path(folder))]
            finished = run(command, stop, folder, self._shows_log)
            if finished.code is None:
                return Solution.none(problem, "limit", "stopped")
            try:
                with sol.open(errors="replace") as file:
                    answer = parse_asl_sol_file(file)
                for variable, value in zip(written.variables, answer.primals, strict=True):
                    variable.set_value(value, skip_validation=True)
                duals.update(zip(written.constraints, answer.duals, strict=True))
            except (OSError, PyomoException, ValueError, AssertionError):
                return Solution.none(problem, "failed", finished.description)
            outcome = _OUTCOMES.get(answer.solve_code, "failed")
            message = " ".join(answer.message.split()).rstrip(".")
            if answer.solve_code == _UNSPECIFIC_FAILURE and (fatal := _FATAL.search(finished.log)):
                outcome, message = "failed", fatal[1].rstrip(".")
            steps = re.search(r"Number of Iterations\.*: *(\d+)", finished.log)
            iterations = int(steps[1]) if steps else 0
            return read_back(problem, variables, duals, outcome, message, iterations)


def _with_options_file(options: Options) -> dict[str, Any]:
    """Merge IPOPT options with those in the user's options file, which take precedence.

    That file is `option_file_name`, or else any ipopt.opt in the working folder. IPOPT reads only
    one file, so the one that we write must repeat its contents. Aliases in `options` are replaced
    by IPOPT's names. Raises SolverSetupError if the file is unreadable or malformed.
    """
    merged = {_ALIASES.get(key, key).removeprefix("OF_"): value for key, value in options.items()}
    named = merged.pop("option_file_name", None)
    path = Path("ipopt.opt" if named is None else str(named))
    if not named and not path.is_file():
        return merged
    try:
        found = re.findall(r'#.*|"[^"]*"|\S+', path.read_text("utf-8-sig", errors="replace"))
    except OSError as error:
        raise SolverSetupError(
            f"Cannot read IPOPT's options file {path}: {error.strerror}. Correct "
            "option_file_name in the solver profile."
        ) from None
    words = [word.strip('"') for word in found if not word.startswith("#")]
    if len(words) % 2:
        raise SolverSetupError(
            f"An option in {path} has no value. Write `name value` on each line."
        )
    values = (int(word) if word.isdecimal() else word for word in words[1::2])
    return merged | dict(zip(words[::2], values, strict=True))


def _arguments(options: Options, folder: Path) -> list[str]:
    """Write IPOPT's options to a file in `folder`, and return the command-line arguments to use.

    The file is named without its folder, in which the program must run: no way of quoting a path
    with spaces suits every version.
    """
    arguments, lines = ["option_file_name=problem.opt"], []
    for key, value in options.items():
        if key == "output_file" or (key.endswith("lib") and Path(str(value)).is_file()):
            value = Path(str(value)).absolute()
        if key in _COMMAND_LINE_ONLY:
            arguments.append(f"{key}={value}")
        else:
            word = value if re.fullmatch(r"\S+", str(value)) else f'"{value}"'
            lines.append(f"{key} {word}\n")
    (folder / "problem.opt").write_text("".join(lines), "utf-8")
    return arguments
