"""Keeps text in our CSV files from being run as a formula by a spreadsheet."""

import re
from typing import Any

# A spreadsheet that splits on semicolons or tabs starts cells inside ours, quoted or not.
_CELL_START = r"(?<![^;\t\r\n])"
_RISKY = r"""(?=[ "]*[=+\-@\t\r'])"""
_UNGUARDED = re.compile(_CELL_START + _RISKY)
_GUARDED = re.compile(f"{_CELL_START}'{_RISKY}")


def guard(value: Any) -> Any:
    """Text gets an apostrophe wherever a formula could start. Numbers stay as they are."""
    return _UNGUARDED.sub("'", value) if isinstance(value, str) else value


def unguard(text: str) -> str:
    """Undo `guard`. Other text that starts with an apostrophe, as 's-Hertogenbosch does, stays."""
    return _GUARDED.sub("", text) if "'" in text else text
