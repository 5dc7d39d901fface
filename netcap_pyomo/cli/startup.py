"""Shortens the command's start-up, by keeping Pyomo from importing modules that we never use."""

import sys
from importlib import import_module
from types import ModuleType

_UNUSED = ("scipy.stats", "scipy.integrate", "scipy.spatial")
_UNUSED_OF_NUMPY = ("f2py", "testing")
"""SciPy imports every name from NumPy, which would load these submodules."""


def import_pyomo_lightly() -> None:
    """Import Pyomo without the parts of SciPy and NumPy that it would load and we do not need.

    Those take a quarter of a short run. Pyomo sees empty stand-ins, which are removed afterwards,
    so each real module still loads on first use. Only the command does this, never the library.
    """
    stand_ins = {name: ModuleType(name) for name in _UNUSED if name not in sys.modules}
    import_module("scipy")
    numpy = vars(import_module("numpy"))
    absent = {name: ModuleType(name) for name in _UNUSED_OF_NUMPY if name not in numpy}
    sys.modules.update(stand_ins)
    numpy.update(absent)
    try:
        import_module("pyomo.common.dependencies")
    finally:
        for name in stand_ins:
            del sys.modules[name]
        for name in absent:
            del numpy[name]
