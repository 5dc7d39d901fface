"""Result tables as CSV that a spreadsheet opens safely, and that reads back exactly."""

import csv
import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from netcap_pyomo.io.spreadsheet import guard, unguard


def column_kinds(columns: Mapping[str, Any]) -> dict[str, str]:
    return {name: _kind(values) for name, values in columns.items()}


def to_csv(columns: Mapping[str, Any]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(guard, columns))
    writer.writerows(zip(*(map(_cell, _listed(v)) for v in columns.values()), strict=True))
    return text.getvalue()


def from_csv(text: str, kinds: Mapping[str, str]) -> dict[str, list[Any]]:
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    return {
        name: [_READERS[kinds[name]](row[k]) if row[k] else _empty(kinds[name]) for row in rows]
        for k, name in enumerate(map(unguard, header))
    }


def _listed(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        return list(values.tolist())
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _cell(value: Any) -> Any:
    if value is None or value != value:
        return ""
    return value if isinstance(value, int | float) else guard(str(value))


def _kind(values: Any) -> str:
    types = {type(value) for value in _listed(values) if value is not None and value == value}
    if types == {bool}:
        return "flag"
    if types == {int}:
        return "count"
    return "number" if types <= {int, float} else "text" if types == {str} else "label"


def _empty(kind: str) -> Any:
    return "" if kind == "text" else math.nan


def _label(text: str) -> Any:
    is_whole = text.removeprefix("-").isdecimal() and str(int(text)) == text
    return int(text) if is_whole else unguard(text)


_READERS: dict[str, Callable[[str], Any]] = {
    "flag": lambda text: text.lower() == "true",
    "count": int,
    "number": float,
    "text": unguard,
    "label": _label,
}
