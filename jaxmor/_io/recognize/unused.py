"""What a file holds beside the model that was read from it."""

import re

from ..._support import warn
from ..formats import PICKLED, Variable
from .lookup import RoleLookup, own_name, scope_of

_OF_THE_MODEL = r"[ABCDEKM]|C[pv]|N(_?\d+|_deg\d+)?|H(_?\d+)?|Ad_?\d*|damping|feedthrough"
_RESULTS = r"hsv|w|mag|x_?0"
_GRAMIANS = r"|[RS]\d*"
"""A SLICOT benchmark has `hsv`, and beside it the factors of its Gramians."""

_MAX_CELLS = 1000
"""A larger cell array is not opened merely to warn of it."""

_LISTED = 12
"""The most variables that the warning names, to keep it a few lines long."""


def _has_state_axis(variable: Variable, n: int) -> bool:
    if variable.cells is not None and variable.size <= _MAX_CELLS:
        return any(n in cell.shape and cell.size > 1 for cell in variable.cells())
    return variable.read is not None and n in variable.shape and variable.size > 1


def check_unused(lookup: RoleLookup, n: int) -> None:
    """Refuse a part of the model that cannot be read, and name what may be one."""
    declined = {role.lower() for role, value in lookup.given.items() if value in (None, [])}
    declined |= {"ad"} if "delays" in declined else set()
    left = [
        v
        for v in lookup.variables
        if scope_of(v) in lookup.scopes | {""}
        and v not in lookup.used
        and declined.isdisjoint({own_name(v).lower(), own_name(v).lower().rstrip("_0123456789")})
    ]
    for v in left:
        if v.kind == PICKLED and re.fullmatch(_OF_THE_MODEL, own_name(v)):
            raise lookup.error(
                f"{v} belongs to the model.",
                "`numpy.savez` pickles a sparse matrix. Write the file with `scipy.io.savemat`.",
            )
    results = _RESULTS + _GRAMIANS * bool(lookup.named("hsv"))
    left = [v for v in left if not re.fullmatch(results, own_name(v), re.IGNORECASE)]
    if unused := [v for v in left if v.kind == PICKLED or (n > 1 and _has_state_axis(v, n))]:
        listed = ", ".join(map(str, unused[:_LISTED])) + ", ..." * (len(unused) > _LISTED)
        warn(
            f"Not used, although it may belong to this model of {n} states: {listed}. If so, the "
            "result lacks it. Give it a role in `names`, or add it to a matrix that has one.",
            UserWarning,
        )
