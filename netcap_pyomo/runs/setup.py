"""Gathers what a run starts from, and records it in the result so that the run can be repeated."""

import hashlib
import platform
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.case import Case
from netcap_pyomo.case.asked import PARAMETER, Asked, Parameters, recording
from netcap_pyomo.control import Control
from netcap_pyomo.errors import InputError, did_you_mean
from netcap_pyomo.formulation import Formulation, ModelSource, load_formulation
from netcap_pyomo.formulation.statement import Statement
from netcap_pyomo.io import case_files, load_case
from netcap_pyomo.profiles import Profile, load_profile
from netcap_pyomo.resources import VERSION
from netcap_pyomo.results import FORMAT, Result
from netcap_pyomo.results.result import Columns
from netcap_pyomo.tables.findings import UnusedColumn, counted

CaseSource = Case | str | Path
"""A case, a case file, or the name of a bundled example."""
SolverSource = str | Path | Profile | None
"""The name of a stock profile, a profile file or a method file."""

_LIBRARIES = ("pyomo", "casadi", "highspy", "numba", "numpy", "scipy")
_FILE_KEYS = {"path", "nodes", "turns", "today"}
"""The keys of a saved case whose values name its tables."""


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that defines a run: the case, the model files and the solver profile.

    It can be pickled whole, so a worker needs no file from the machine that set the run up.
    """

    case: Case
    formulation: Formulation
    profile: Profile
    also_read: Mapping[str, str] = field(default_factory=dict)
    """The hashes of further input files, by path."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The arguments that affect the answer, for the record."""

    @classmethod
    def of(cls, case: CaseSource, solver: SolverSource, model: ModelSource) -> "Setup":
        """Load the case, model files and solver profile that a user named, as one setup."""
        loaded = case if isinstance(case, Case) else load_case(case)
        return cls(loaded, load_formulation(loaded, model), load_profile(solver), hashes(solver))

    def noting(self, *sources: Any, **options: Any) -> "Setup":
        """Return a copy that will also record these input files and run options in its result.

        Each of `sources` that names an existing file is hashed, and any other is ignored.
        """
        also_read = {**self.also_read, **hashes(*sources)}
        return replace(self, also_read=also_read, options={**self.options, **options})

    def seeded(self, seed: int) -> "Setup":
        """Return the setup with `seed` passed to the user's own search method, if it has one.

        A seed of 0 changes nothing.
        """
        return replace(self, profile=self.profile.seeded(seed))

    def announce(self, control: Control) -> None:
        """Report the warnings from loading the case, except those about unused columns.

        Those wait until the model files have run. It also warns if the traffic that the user gave
        as today's, in `limits.today`, lacks some turns or O-D pairs.
        """
        for notice in self.case.notices:
            if not isinstance(notice, UnusedColumn):
                control.notice(notice)
        today = self.case.today
        if not today:
            return
        for noun, ids, known in (
            ("turn", self.case.network.open_turns, today.turn_flow),
            ("O-D pair", self.case.travellers.ids, today.pair_cost),
        ):
            lacking = [index for index in ids if index not in known]
            if lacking:
                control.notice(
                    f"The traffic given as today's lacks {counted(len(lacking), noun)} of this "
                    f"case, such as {lacking[0]}. For those, today's values come from "
                    "assigning this case's fixed trips."
                )

    def announce_unread(
        self, control: Control, statement: Statement, asked: Asked, have_all_run: bool = True
    ) -> None:
        """Warn of each entry of `model.parameters`, and each extra column, that no model file read.

        `asked` is what the files were seen to read. The lower level may be built again to complete
        it. If `have_all_run` is false, some files have not run: parameters then get no warning, and
        columns are only said to be unread by this run.
        """
        case = self.case
        doubts = {n.column: str(n) for n in case.notices if isinstance(n, UnusedColumn)}
        if not have_all_run:
            doubts = {k: t.replace("not used", "not read by this run") for k, t in doubts.items()}
        elif isinstance(case.parameters, Parameters):
            for name in case.parameters:
                doubts[PARAMETER, name] = f"No model file in use reads model.parameters.{name}."
        if doubts.keys() - asked:  # A lower level from the cache has not run.
            with control.phase("load"):
                asked = asked | statement.remember(b"asked", self._asked_below)
        unset = [name for kind, name in asked - doubts.keys() if kind == PARAMETER]
        for (kind, name), text in doubts.items():
            if (kind, name) not in asked:
                hint = did_you_mean(name, unset) if kind == PARAMETER else ""
                control.notice(text + hint)

    def _asked_below(self) -> Asked:
        """Build the lower level, and return the parameters and columns that its files read."""
        from netcap_pyomo.formulation.lower import LowerModel

        with recording() as asked:
            LowerModel(self.formulation, self.case, [])
        return asked

    def announce_unused(self, control: Control, *hooks: str) -> None:
        """Give a notice for each user's model file that defines a function this run never calls.

        `hooks` are the names of the functions that are not called.
        """
        for hook in hooks:
            for file in self.formulation.edited(hook):
                control.notice(f"This run makes no use of {hook} in {file.path}.")

    def require_dispersion(self) -> None:
        """Raise InputError if the case lacks a logit dispersion for added trips' destinations.

        With vehicle classes, each class that grows needs one.
        """
        given = [one.dispersion for one in self.case.classes if one.grows]
        if None in (given or [self.case.demand.dispersion]):
            raise InputError(
                f"{self.case.name} has no demand.dispersion, and variable trips need one to choose "
                "their destinations. Set it, per unit of time. "
                "`netcap init NEW_DIR --network FILE --demand FILE` proposes a value."
            )

    def result(
        self,
        command: str,
        status: str,
        control: Control,
        facts: dict[str, Any],
        tables: dict[str, Columns],
        saved: Case | None = None,
        plan: SearchPlan | None = None,
    ) -> Result:
        """Assemble a run's `Result` from its facts and tables, with its timings and provenance.

        `facts` are entries of the summary. `saved` is the case that reproduces the result, if that
        is not the one that was given. `plan` holds the search's settings, for the record.
        """
        summary = {
            **opening(command, self.case.name, status, control),
            **facts,
            "demand_scale": self.case.demand.scale,
            "unscaled_trips": float(self.case.demand.trips.sum()),
            "solver": facts.get("solver", self.profile.name),
            "seconds_by_phase": dict(control.phases),
            "work": dict(control.counts),
            "notices": list(control.notices),
        }
        record = {
            "case": dict(self.case.settings),
            "inputs": self.inputs,
            "model_files": {str(f.path): _sha256(f.source) for f in self.formulation.files},
            "profile": self.profile.model_dump(),
            "options": dict(self.options),
            "versions": versions(),
            "crs": self.case.network.crs,
        }
        if plan:
            record["search_plan"] = plan.model_dump()
        return Result(
            summary, tables, record, {}, replace(self, case=saved or self.case).reproduction
        )

    @property
    def inputs(self) -> dict[str, str]:
        """The SHA-256 hash of every file of the user's that the run read, by path."""
        edits = {str(file.path): _sha256(file.source) for file in self.formulation.edits}
        if self.profile.file:
            edits[str(self.profile.file.path)] = self.profile.file.digest
        return {**self.case.inputs, **edits, **self.also_read}

    def reproduction(self, more: Mapping[str, str] | None = None) -> dict[str, str]:
        """Return the text, by file name, of a self-contained copy of the run's inputs.

        They are case.toml, and under inputs/ its tables, the model files, the profile and the files
        in `more`.
        """
        files = case_files(replace(self.case, model_files=()))
        settings = tomllib.loads(files.pop("case.toml"))
        for name, section in settings.items():
            if name == "classes" or not isinstance(section, dict):
                continue
            for key in _FILE_KEYS & section.keys():
                section[key] = f"inputs/{section[key]}"
        for number, file in enumerate(self.formulation.effective_edits, 1):
            name = f"model_{number}_{file.path.stem}.py"
            files[name] = file.source
            settings.setdefault("model", {}).setdefault("files", []).append(f"inputs/{name}")
        files |= {f"stock_{file.path.name}": file.source for file in self.formulation.stock}
        if self.profile.file:
            files[self.profile.file.path.name] = self.profile.file.source
        files |= more or {}
        files["profile.toml"] = tomli_w.dumps(self.profile.model_dump(exclude_none=True))
        return {
            "case.toml": tomli_w.dumps(settings),
            **{f"inputs/{n}": t for n, t in files.items()},
        }


def hashes(*sources: Any) -> dict[str, str]:
    """Return the SHA-256 hash of each argument that names an existing file, by its full path."""
    paths = [Path(source) for source in sources if isinstance(source, str | Path)]
    return {
        str(p.resolve()): hashlib.sha256(p.read_bytes()).hexdigest() for p in paths if p.is_file()
    }


def opening(command: str, name: str, status: str, control: Control) -> dict[str, Any]:
    """Return the entries that start every result's summary, such as its command and status."""
    seconds = control.solving_seconds
    return {
        "format": FORMAT,
        "command": command,
        "name": name,
        "status": status,
        "seconds": seconds,
    }


@cache
def versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the numerical libraries, by name."""
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"netcap_pyomo": VERSION, "python": platform.python_version(), **found}


def _sha256(text: str) -> str:
    """Return the SHA-256 hash of a text, in hexadecimal."""
    return hashlib.sha256(text.encode()).hexdigest()
