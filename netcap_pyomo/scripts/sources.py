"""Writes a model that was given as Python functions out as a file, to save it with the result."""

import ast
import dis
import inspect
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

UNSAVED = (
    "This model was given in Python, and could not be saved. Take this file out of model.files in "
    "case.toml, and give the model again with --model, or with model= in Python."
)


def source_of(functions: Mapping[str, Callable[..., Any]]) -> str:
    """Return the text of a Python file that defines these functions under these names.

    The text includes the imports, constants and helper functions that they use. If that cannot be
    done faithfully, the functions in the text raise an error that tells the user what to do.
    """
    parts: dict[str, tuple[Any, str]] = {}
    try:
        for name, function in functions.items():
            _define(name, function, parts, getattr(function, "__module__", ""))
        text = "\n".join(["from __future__ import annotations\n", *(t for _, t in parts.values())])
        compile(text, "saved model", "exec")
    except (OSError, TypeError, ValueError, SyntaxError):
        return "".join(
            f"def {name}(*_):\n    raise ValueError({UNSAVED!r})\n" for name in functions
        )
    return text


def _define(name: str, value: Any, parts: dict[str, tuple[Any, str]], home: str) -> None:
    """Add to `parts` the source text that defines `name` as this value, and all that it needs.

    Functions of the module `home` are copied, and others are imported. Raises ValueError or
    TypeError if no text would give the same value.
    """
    if name in parts:
        if parts[name][0] is not value:  # Two closures may hold different values under one name.
            raise ValueError(name)
        return
    parts[name] = value, ""
    if isinstance(value, ModuleType):
        text = f"import {value.__name__} as {name}\n"
    elif isinstance(value, FunctionType) and value.__module__ == home:
        for used, used_value in _outer_variables(value):
            _define(used, used_value, parts, home)
        (node,) = ast.parse(textwrap.dedent(inspect.getsource(value.__code__))).body
        if not isinstance(node, ast.FunctionDef) or node.decorator_list:
            raise TypeError(name)
        node.name = name
        arguments = node.args
        arguments.defaults = [_literal(x) for x in value.__defaults__ or ()]
        by_keyword = {key: _literal(x) for key, x in (value.__kwdefaults__ or {}).items()}
        arguments.kw_defaults = [by_keyword.get(each.arg) for each in arguments.kwonlyargs]
        text = f"{ast.unparse(node)}\n"
    elif inspect.isroutine(value) or inspect.isclass(value):
        module = value.__module__
        exported = value.__name__
        if module == home or getattr(sys.modules.get(module), exported, None) is not value:
            raise TypeError(name)
        text = f"from {module} import {exported} as {name}\n"
    else:
        text = f"{name} = {ast.unparse(_literal(value))}\n"
    parts[name] = value, text


def _literal(value: Any) -> ast.expr:
    """Return a plain value as a Python literal, or else raise ValueError or SyntaxError."""
    node = ast.parse(repr(value), mode="eval").body
    ast.literal_eval(node)
    return node


def _outer_variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each global or enclosing variable that a function reads."""

    def names(code: CodeType) -> Iterator[str]:
        loads = ("LOAD_GLOBAL", "LOAD_NAME")
        yield from (i.argval for i in dis.get_instructions(code) if i.opname in loads)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from names(constant)

    scope = function.__globals__
    yield from ((name, scope[name]) for name in names(function.__code__) if name in scope)
    yield from inspect.getclosurevars(function).nonlocals.items()
