"""What a file holds beside the model that was read from it."""

import re

from ..._support import warn
from ..formats import PICKLED, STRUCTURAL_CARDS, Variable
from .lookup import RoleLookup, as_argument, own_name, scope_of

_OF_THE_MODEL = r"[ABCDEKM]|C[pva]|N(_?\d+|_deg\d+)?|H(_?\d+)?|Ad_?\d*|damping|feedthrough"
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
    """Refuse to drop what may be a matrix of the equations, and name the rest that fits them."""
    unwanted = lookup.given.get("unused")
    for variable in unwanted if isinstance(unwanted, list) else [unwanted]:
        lookup.use(variable)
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
    if cards := [v.label for v in left if v.kind == STRUCTURAL_CARDS]:
        raise lookup.error(
            f"The deck has {', '.join(cards)} cards, which its DMIG matrices would lack.",
            "Have Nastran write the matrices of the whole structure. To leave those cards out, "
            f"pass {as_argument({'unused': list(cards)})}.",
        )
    results = _RESULTS + _GRAMIANS * bool(lookup.named("hsv"))
    left = [v for v in left if not re.fullmatch(results, own_name(v), re.IGNORECASE)]
    square = [v for v in left if v.read and v.shape == (n, n)]
    if lookup.given:
        # Where usual names compete, `names` has made the choice, and so left out the others.
        square = [v for v in square if not re.fullmatch(_OF_THE_MODEL, own_name(v), re.IGNORECASE)]
    if square and n > 1:
        labels: list[str | None] = [v.label for v in square]
        raise lookup.error(
            f"{', '.join(v.label for v in square[:_LISTED])} may belong to this model of {n} "
            "states, but would not be used.",
            "Give each a role in `names`, or add it to a matrix that has one. To leave them out, "
            f"pass {as_argument({'unused': labels})}.",
        )
    if unused := [v for v in left if v.kind == PICKLED or (n > 1 and _has_state_axis(v, n))]:
        listed = ", ".join(map(str, unused[:_LISTED])) + ", ..." * (len(unused) > _LISTED)
        warn(
            f"Not used, although it may belong to this model of {n} states: {listed}. If so, the "
            "result lacks it. Give it a role in `names`, or add it to a matrix that has one.",
            UserWarning,
        )
