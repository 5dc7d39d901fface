"""Stock and user model files, loaded by path and run with errors traced to their own lines."""

import ast
import hashlib
import io
import sys
import tokenize
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from netcap_pyomo.case import Case
from netcap_pyomo.errors import InputError, ModelError, did_you_mean
from netcap_pyomo.resources import MODELS, VARIANTS

REPLACEMENTS = ("lower_level", "upper_level", "linear_program", "single_level", "relaxation")
AMENDMENTS = ("amend_lower", "amend_upper")
_HOOKS = REPLACEMENTS + AMENDMENTS
_STOCK = ("ctdta.py", "capacity_lp.py", "mpec.py", "relaxation.py")

STOCK_LOWER_LEVEL = "49d1c1da08debac0"
"""The fingerprint of the models/ctdta.py whose equations the Evans solver implements."""

ModelSource = str | Path | Sequence[str | Path] | None
"""Model files, or names of bundled variants, in the order in which they apply."""


@dataclass(frozen=True)
class ModelFile:
    """It carries its text, so a worker on another machine runs the same model."""

    path: Path
    source: str

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        try:
            with tokenize.open(path) as file:
                return cls(path.resolve(), file.read())
        except (OSError, SyntaxError, UnicodeError) as error:
            raise ModelError(f"{path}: cannot be read ({error}). Save it as UTF-8.") from None

    @cached_property
    def hooks(self) -> set[str]:
        """The contract's functions that the file defines, found without running it."""
        with self._blamed():
            top = ast.parse(self.source, str(self.path))
        names = {node.name: node.lineno for node in top.body if isinstance(node, ast.FunctionDef)}
        used = {node.id for node in ast.walk(top) if isinstance(node, ast.Name)}
        for name, line in names.items():
            near = get_close_matches(name, _HOOKS, n=1, cutoff=0.75)
            if near and name not in _HOOKS and name not in used:
                raise ModelError(
                    f"{self.path}, line {line}: nothing would call '{name}'. "
                    f"Did you mean '{near[0]}'?"
                )
        imported = {n.asname or n.name for n in ast.walk(top) if isinstance(n, ast.alias)}
        assigned = {
            target.id
            for node in top.body
            for target in getattr(node, "targets", ())
            if isinstance(target, ast.Name)
        }
        hooks = {*names, *imported, *assigned}.intersection(_HOOKS)
        if not hooks:
            raise ModelError(
                f"{self.path} would change nothing. A model file defines at least one of: "
                f"{', '.join(_HOOKS)}. See docs/editing-models.md."
            )
        return hooks

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the code that ignores comments, docstrings, layout and line ends."""
        skipped = (tokenize.COMMENT, tokenize.NL, tokenize.NEWLINE)
        words = [
            tokenize.tok_name[token.type] if token.string.isspace() else token.string
            for token in tokenize.generate_tokens(io.StringIO(self.source).readline)
            if token.type not in skipped and not token.string.startswith('"""')
        ]
        return hashlib.sha256(" ".join(words).strip().encode()).hexdigest()[:16]

    def call(self, hook: str, *arguments: Any) -> Any:
        with self._blamed(), redirect_stdout(sys.stderr):
            return getattr(_run(self), hook)(*arguments)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
            if isinstance(error, SyntaxError) and error.filename == str(self.path):
                lines.append(error.lineno)
            where, code = str(self.path), ""
            if lines and lines[-1]:
                where += f", line {lines[-1]}"
                code = "".join(self.source.splitlines()[lines[-1] - 1 : lines[-1]]).strip()
            if isinstance(error, InputError):
                raise ModelError(f"{where}: {error}") from error
            kind = f"{type(error).__name__}: "
            raise ModelError(
                f"{where}: {kind}{error}\n    {code}\n"
                "Correct the model file; docs/editing-models.md has the contract."
            ) from error


@cache
def _run(file: ModelFile) -> ModuleType:
    name = f"netcap_model_{hashlib.sha256(repr(file).encode()).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file.path)
    exec(compile(file.source, str(file.path), "exec"), vars(module))
    return module


@dataclass(frozen=True)
class Formulation:
    """The stock model files, and then the user's."""

    stock: tuple[ModelFile, ...]
    edits: tuple[ModelFile, ...]

    @property
    def files(self) -> tuple[ModelFile, ...]:
        return self.stock + self.edits

    @property
    def effective_edits(self) -> list[ModelFile]:
        """The user's files, less those that later ones replace entirely."""
        winners = {self.defining(hook)[-1] for hook in REPLACEMENTS}
        return [file for file in self.edits if file in winners or file.hooks & set(AMENDMENTS)]

    @property
    def lower_edits(self) -> list[ModelFile]:
        """The files that make the lower level differ from the released one, in place or not."""
        file = self.defining("lower_level")[-1]
        return [file] * (file.fingerprint != STOCK_LOWER_LEVEL) + self.defining("amend_lower")

    def edited(self, hook: str) -> list[ModelFile]:
        """The user's files that define it, other than untouched copies of stock files."""
        copies = {file.fingerprint for file in self.stock}
        return [f for f in self.edits if hook in f.hooks and f.fingerprint not in copies]

    def defining(self, hook: str) -> list[ModelFile]:
        return [file for file in self.files if hook in file.hooks]

    def replacement(self, hook: str) -> Callable[..., Any]:
        """The function of that name from the user's files, or else the stock one."""
        file = self.defining(hook)[-1]
        return lambda *arguments: file.call(hook, *arguments)

    def amend(self, hook: str, model: Any, case: Case) -> None:
        for file in self.defining(hook):
            before = dict(vars(model))
            returned = file.call(hook, model, case)
            _refuse_ineffective(file, before, vars(model))
            if returned is not None and returned is not model:
                raise ModelError(
                    f"{file.path}: what {hook} returns would be ignored. Change `m` in place."
                )


def _refuse_ineffective(file: ModelFile, before: dict[str, Any], after: dict[str, Any]) -> None:
    """The equations hold the old components, so they would see neither a new one nor a typo."""
    kinds = {name: getattr(getattr(c, "ctype", None), "__name__", "") for name, c in before.items()}
    for name, kind in kinds.items():
        if kind in ("Set", "Param", "Var", "Expression") and after.get(name) is not before[name]:
            raise ModelError(
                f"{file.path} replaces or deletes m.{name}, but the equations would still use the "
                f"old one. Set its entries instead, as in m.{name}[k] = ..."
            )
    for name in after.keys() - before.keys():
        near = get_close_matches(name, [known for known in kinds if kinds[known]], 1, 0.85)
        if near and isinstance(after[name], int | float):
            raise ModelError(f"{file.path}: nothing uses m.{name}. Did you mean m.{near[0]}?")


def load_formulation(case: Case, model: ModelSource = None) -> Formulation:
    """The stock files, then those that the case names, then `model`."""
    given = [model] if isinstance(model, str | Path) else list(model or ())
    stock = tuple(ModelFile.read(MODELS / name) for name in _STOCK)
    edits: dict[ModelFile, None] = {}
    for names in (case.model_files, given):
        files = dict.fromkeys(ModelFile.read(_locate(Path(name))) for name in names)
        for hook in REPLACEMENTS:
            rivals = [str(file.path) for file in files if hook in file.hooks]
            if len(rivals) > 1:
                raise ModelError(f"{' and '.join(rivals)} both replace {hook}. Keep one of them.")
        edits |= files
    return Formulation(stock, tuple(edits))


def _locate(name: Path) -> Path:
    variants = {path.stem: path for path in sorted(VARIANTS.glob("*.py"))}
    if name.is_file():
        return name.resolve()
    if variant := variants.get(str(name).replace("-", "_")):
        return variant
    raise ModelError(
        f"There is no model file '{name}'.{did_you_mean(name.stem, variants)} "
        f"Give a path, or a bundled variant: {', '.join(variants)}."
    )
