"""A quicker start for a process that is ours alone."""

import sys
from importlib import import_module
from types import ModuleType

_UNUSED = ("scipy.stats", "scipy.integrate", "scipy.spatial")


def import_pyomo_lightly() -> None:
    """On its first sight of SciPy, Pyomo imports these too, which takes a quarter of a short run.

    It sees empty stand-ins instead. They are gone afterwards, and SciPy loads each on first use.
    """
    stand_ins = {name: ModuleType(name) for name in _UNUSED if name not in sys.modules}
    import_module("scipy")
    sys.modules.update(stand_ins)
    try:
        import_module("pyomo.common.dependencies")
    finally:
        for name in stand_ins:
            del sys.modules[name]
