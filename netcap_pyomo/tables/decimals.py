"""Whether a table writes one and a half as 1.5 or as 1,5."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

EITHER = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")
"""1.200 and 1,200 are each a little over one in some countries, and over a thousand in others."""

_PROOF = {
    ".": re.compile(r"[+-]?([\d, ']*\.\d+([eE][+-]?\d+)?|\d{1,3}(,\d{3}){2,})"),
    ",": re.compile(r"[+-]?([\d. ']*,\d+([eE][+-]?\d+)?|\d{1,3}(\.\d{3}){2,})"),
}


def has_only_points(columns: Iterable[Sequence[Any]]) -> bool:
    """Whether some text cell holds a point, and none a comma."""
    text = "".join(map(_joined, columns))
    return "." in text and "," not in text


def _joined(cells: Sequence[Any]) -> str:
    try:
        return "".join(cells)
    except TypeError:
        return "".join(cell for cell in cells if isinstance(cell, str))


def texts_with_marks(columns: Iterable[Sequence[Any]]) -> set[str]:
    """The distinct text cells that hold a point or a comma."""
    return {
        cell
        for cells in columns
        for cell in cells
        if isinstance(cell, str) and ("." in cell or "," in cell)
    }


def proven_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of most of the numbers that can be read in only one way."""
    certain = [text.strip() for text in texts if len(text) < 60 and not EITHER.fullmatch(text)]
    points, commas = (sum(bool(_PROOF[m].fullmatch(text)) for text in certain) for m in ".,")
    if points == commas == 0:
        return None
    return "." if points >= commas else ","
