"""Decides whether what was read from a model may be cached on disk, and under which key.

A model file is Python, and may read a file, the clock or anything else. So nothing is cached for a
user's file, whatever its text looks like. The bundled files read their case alone, and
bundled.sha256 lists their digests, so that one that is edited in a checkout counts as a user's.
"""

import hashlib
import pickle
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from io import BytesIO

from netcap_pyomo.case import Case
from netcap_pyomo.formulation.files import Formulation, ModelFile
from netcap_pyomo.resources import PACKAGE, code_hash

BUNDLED_DIGESTS = PACKAGE / "formulation" / "bundled.sha256"
_LEAST_SIZE = 2000
"""A model with fewer pairs and links than this is read in a fraction of a second."""


def are_bundled(files: Iterable[ModelFile]) -> bool:
    """Tell whether all these model files are unedited copies of files in this release."""
    return all(not file.functions and file.digest in _bundled_digests() for file in files)


@cache
def _bundled_digests() -> set[str]:
    """Return the SHA-256 digests of the model files that come with this release."""
    return set(BUNDLED_DIGESTS.read_text("utf-8").split()[::2])


def model_key(case: Case, formulation: Formulation) -> str | None:
    """Return the disk cache's key for a lower level: a digest of the case, model files and code.

    Returns None if it is not to be cached: the case is small or cannot be pickled, or a user's file
    builds or amends the lower level.
    """
    files = formulation.lower_files
    if len(case.travellers.ids) + len(case.network.links) < _LEAST_SIZE or not are_bundled(files):
        return None
    data = BytesIO()
    try:
        _OrderlyPickler(data).dump(replace(case, inputs={}, given=replace(case.given, tables=None)))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    digests = [code_hash(), *(file.digest for file in (*formulation.stock, *files))]
    return hashlib.sha256(repr(digests).encode() + data.getvalue()).hexdigest()


class _OrderlyPickler(pickle.Pickler):
    """A pickler that writes sets in sorted order, so that every process gets the same bytes."""

    def persistent_id(self, value: object) -> str | None:
        """Return sorted text to be written in place of a set, and None for any other value."""
        return repr(sorted(map(repr, value))) if isinstance(value, set | frozenset) else None
