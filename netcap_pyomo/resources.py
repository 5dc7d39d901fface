"""The package's version, and where its code, stock model files and solver profiles are."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

VERSION = "0.4.0"

PACKAGE = Path(__file__).resolve().parent
# A wheel carries them inside the package. In a checkout they stand beside it, ready to edit.
_ROOT = PACKAGE / "stock" if (PACKAGE / "stock").is_dir() else PACKAGE.parent

MODELS = _ROOT / "models"
VARIANTS = MODELS / "variants"
SOLVERS = _ROOT / "solvers"


@cache
def code_hash() -> str:
    """A digest of the package's code, and of the versions of what reads and compiles its models."""
    digest = hashlib.sha256(repr([metadata.version(name) for name in ("pyomo", "casadi")]).encode())
    for file in sorted(PACKAGE.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
