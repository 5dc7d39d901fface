"""Loads a user's Python file by path, calls its functions, and reports errors by file and line."""

import ast
import hashlib
import sys
import tokenize
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Self

from netcap_pyomo.errors import CellError, InputError, ModelError, did_you_mean
from netcap_pyomo.scripts.sources import source_of

_MISSPELLING_SIMILARITY = 0.75


@dataclass(frozen=True, eq=False)
class Script:
    """A user's Python file whose functions with agreed names (hooks) a run calls.

    It carries the file's text, so a worker on another machine runs the same code. The file's top
    level is executed once for each instance. A subclass says what kind of file it is.
    """

    NOUN: ClassVar[str]
    HOOKS: ClassVar[tuple[str, ...]]
    """The names of the functions that a run may call."""
    MANUAL: ClassVar[str]
    HINTS: ClassVar[dict[str, str]] = {}
    """Advice for an error whose message holds the key."""
    PASSED_ON: ClassVar[tuple[type[Exception], ...]] = (CellError,)
    """The errors that are no fault of the file."""

    path: Path
    source: str
    functions: tuple[tuple[str, Callable[..., Any]], ...] = ()
    """Hooks that were given as Python functions, by name. They run in place of the text."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the text without the loaded module, so that another process executes it anew."""
        return type(self), (self.path, self.source, self.functions)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a Python file without running it. Raises ModelError if it cannot be read."""
        try:
            with tokenize.open(path) as file:
                return cls(path.resolve(), file.read())
        except (OSError, SyntaxError, UnicodeError) as error:
            raise ModelError(f"{path}: cannot be read ({error}). Save it as UTF-8.") from None

    @classmethod
    def of(cls, given: ModuleType | Callable[..., Any]) -> Self:
        """Make a script from a Python function that is named as a hook, or a module with hooks."""
        name = getattr(given, "__name__", repr(given))
        named = vars(given) if isinstance(given, ModuleType) else {name: given}
        functions = {hook: named[hook] for hook in cls.HOOKS if callable(named.get(hook))}
        if not functions:
            raise ModelError(
                f"{name} would change nothing.{did_you_mean(name, cls.HOOKS)} A {cls.NOUN} is a "
                f"function named as one of these, or a module that has one: {', '.join(cls.HOOKS)}."
            )
        return cls(Path(f"{name}.py"), source_of(functions), tuple(functions.items()))

    @cached_property
    def hooks(self) -> set[str]:
        """The names of the hooks that the file defines, found without running it.

        Raises ModelError if there is none, or if a function looks like a misspelt hook.
        """
        if self.functions:
            return set(dict(self.functions))
        with self._reporting_errors():
            top = ast.parse(self.source, str(self.path))
        names = {node.name: node.lineno for node in top.body if isinstance(node, ast.FunctionDef)}
        nodes = list(ast.walk(top))
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        for name, line in names.items():
            near = get_close_matches(name, self.HOOKS, n=1, cutoff=_MISSPELLING_SIMILARITY)
            if near and name not in self.HOOKS and name not in used:
                raise ModelError(
                    f"{self.path}, line {line}: nothing would call '{name}'. "
                    f"Did you mean '{near[0]}'?"
                )
        imported = {n.asname or n.name for n in nodes if isinstance(n, ast.alias)}
        assigned = {
            target.id
            for node in top.body
            for target in getattr(node, "targets", ())
            if isinstance(target, ast.Name)
        }
        hooks = {*names, *imported, *assigned}.intersection(self.HOOKS)
        if not hooks:
            raise ModelError(
                f"{self.path} would change nothing. A {self.NOUN} file defines at least one of: "
                f"{', '.join(self.HOOKS)}. See {self.MANUAL}."
            )
        return hooks

    @cached_property
    def code(self) -> str:
        """The file's syntax tree as text, to compare files apart from comments and layout."""
        tree = ast.parse(self.source)
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.FunctionDef) and ast.get_docstring(node):
                del node.body[0]
        return ast.dump(tree)

    @property
    def digest(self) -> str:
        """The SHA-256 of the file's text."""
        return hashlib.sha256(self.source.encode()).hexdigest()

    @cached_property
    def _module(self) -> ModuleType:
        """The module that results from executing the file's top level."""
        name = f"netcap_{self.NOUN}_{self.digest[:12]}"
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(self.path)
        exec(compile(self.source, str(self.path), "exec"), vars(module))
        return module

    def call(self, hook: str, *arguments: Any) -> Any:
        """Call one of the file's hooks, with whatever it prints sent to standard error."""
        with redirect_stdout(sys.stderr):
            return self.run(hook, *arguments)

    def run(self, hook: str, *arguments: Any) -> Any:
        """Call one of the file's hooks, without redirecting what it prints."""
        with self._reporting_errors():
            return (dict(self.functions) or vars(self._module))[hook](*arguments)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn an exception in the block into a ModelError that names the user's file and line."""
        try:
            yield
        except self.PASSED_ON:
            raise
        except (Exception, SystemExit) as error:
            place, code = self._locate(error)
            if isinstance(error, InputError):
                raise ModelError(f"{place}: {error}") from error
            hints = "".join(f"\n{hint}" for key, hint in self.HINTS.items() if key in str(error))
            raise ModelError(
                f"{place}: {type(error).__name__}: {error}\n    {code}{hints}\n"
                f"Correct the {self.NOUN} file; {self.MANUAL} says what it must do."
            ) from error

    def _locate(self, error: BaseException) -> tuple[str, str]:
        """Return the innermost place in the user's code where an error arose, and that line."""
        frames = traceback.extract_tb(error.__traceback__)
        function_files = {
            function.__code__.co_filename
            for _, function in self.functions
            if hasattr(function, "__code__")
        }
        in_functions = [frame for frame in frames if frame.filename in function_files]
        if in_functions:
            frame = in_functions[-1]
            return f"{frame.filename}, line {frame.lineno}", frame.line or ""
        lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
        if isinstance(error, SyntaxError) and error.filename == str(self.path):
            lines.append(error.lineno)
        line = lines[-1] if lines else None
        if not line:
            return str(self.path), ""
        code = "".join(self.source.splitlines()[line - 1 : line]).strip()
        return f"{self.path}, line {line}", code
