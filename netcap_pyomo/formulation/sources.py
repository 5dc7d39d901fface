"""The text of a model file that does what some Python functions do, for the saved case."""

import ast
import dis
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

UNSAVED = "This model was given in Python, and could not be saved. Give it again with --model."


def source_of(functions: Mapping[str, Callable[..., Any]]) -> str:
    """With the modules, plain values and helpers that they use; failing that, a refusal."""
    parts: dict[str, str] = {}
    try:
        for name, function in functions.items():
            _define(name, function, parts, getattr(function, "__module__", ""))
    except (OSError, TypeError, ValueError, SyntaxError):
        return "".join(
            f"def {name}(*_):\n    raise ValueError({UNSAVED!r})\n" for name in functions
        )
    return "from __future__ import annotations\n\n" + "\n".join(parts.values())


def _define(name: str, value: Any, parts: dict[str, str], home: str) -> None:
    if name in parts:
        return
    if isinstance(value, ModuleType):
        parts[name] = f"import {value.__name__} as {name}\n"
    elif isinstance(value, FunctionType) and value.__module__ == home:
        parts[name] = ""
        for used, held in _used(value):
            _define(used, held, parts, home)
        (node,) = ast.parse(textwrap.dedent(inspect.getsource(value))).body
        if not isinstance(node, ast.FunctionDef) or node.decorator_list:
            raise TypeError(name)
        node.name, arguments = name, node.args
        arguments.defaults = [
            ast.parse(_literal(x), mode="eval").body for x in value.__defaults__ or ()
        ]
        parts[name] = f"{ast.unparse(node)}\n"
    elif inspect.isroutine(value) or inspect.isclass(value):
        if value.__module__ in (home, None):
            raise TypeError(name)
        parts[name] = f"from {value.__module__} import {value.__name__} as {name}\n"
    else:
        parts[name] = f"{name} = {_literal(value)}\n"


def _literal(value: Any) -> str:
    """Raises ValueError or SyntaxError unless its text is the value."""
    text = repr(value)
    ast.literal_eval(text)
    return text


def _used(function: FunctionType) -> Iterator[tuple[str, Any]]:
    def names(code: CodeType) -> Iterator[str]:
        yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
        for inner in (held for held in code.co_consts if isinstance(held, CodeType)):
            yield from names(inner)

    scope = function.__globals__
    yield from ((name, scope[name]) for name in names(function.__code__) if name in scope)
    yield from inspect.getclosurevars(function).nonlocals.items()
