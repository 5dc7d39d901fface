"""Every trip chooses its destination; the trip table only says which are open to it."""

from typing import Any

from netcap_pyomo import Case


def amend_lower(m: Any, case: Case) -> None:
    """Set the fixed trips of every pair to 0."""
    for pair in m.pairs:
        m.fixed_trips[pair] = 0.0
