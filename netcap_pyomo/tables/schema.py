"""The columns that a kind of table has, and how a header is matched to them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


def column_key(name: Any) -> str:
    """A column name without its letter case, spacing, punctuation and bracketed unit."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name)[:200]).casefold()
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", text)


@dataclass(frozen=True)
class Schema:
    """A kind of table. `columns` maps each column's own name to its other names."""

    kind: str
    columns: Mapping[str, str]
    required: tuple[str, ...]
    ids: tuple[str, ...]
    """The columns that hold no quantities."""
    read_as: Callable[[list[str]], list[str]] = list
    """Renames those keys of a header whose meaning depends on the others."""

    def match(self, header: Iterable[Any]) -> dict[str, list[int]]:
        """Where each column could be in a header. Its own name outranks its other names."""
        keys = ["" if str(cell)[:1].isdigit() else column_key(cell) for cell in header]
        keys = self.read_as(keys)
        found, present = {}, set(keys)
        for column, aliases in self.columns.items():
            for names in ({column_key(column)}, set(aliases.replace("_", "").split())):
                if names & present:
                    found[column] = [place for place, key in enumerate(keys) if key in names]
                    break
        return found

    def score(self, header: Sequence[Any]) -> int:
        """How many of the required columns a row names."""
        return len(self.match(header).keys() & set(self.required))
