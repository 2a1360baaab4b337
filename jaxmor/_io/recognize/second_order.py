"""The linear part of a second-order model among a file's variables."""

import scipy.sparse as sp

from ..._model import second_order
from ..formats import Variable, is_zero
from .lookup import Fits, as_argument
from .matrices import LinearPart, MatrixReader


def read_second_order(reader: MatrixReader, state_matrix: Variable) -> LinearPart:
    """D, E and C can each be the damping, D the feedthrough, and C the output."""
    lookup, given, n = reader.lookup, reader.lookup.given, reader.n
    for role, name in (("delays", "delays"), ("alpha", "fractional_alpha")):
        if (found := lookup.find(role, pattern=name)) is not None:
            raise lookup.error(
                f"{found.label} is read only for a first-order model.",
                f"Pass {as_argument({role: None})} if it is unrelated, or build K with "
                "`structured`.",
            )
    if "E" in given:  # pyMOR's letters.
        if "D" in given:
            given.setdefault("feedthrough", given["D"])
        given["D"] = given["E"]
    M = reader.square("M", reader.require("M", lookup.find("M", reader.is_state_matrix)))
    B = reader.inputs()
    velocity = lookup.find("Cv", reader.has_state_axis)
    acceleration = lookup.find("Ca", reader.has_state_axis)
    position = lookup.find("C", reader.has_state_axis, "Cp")

    def usual(role: str, name: str, fits: Fits, *settled_by: str) -> Variable | None:
        found = None if set(settled_by) <= set(given) else lookup.usual(role, name, fits)
        return found if found is not None and found.size else None

    def fits_D(v: Variable) -> bool:
        return reader.is_state_matrix(v) or B.shape[1] in (*v.shape, v.size)

    D = usual("feedthrough" if "D" in given else "D", "D", fits_D, "D", "feedthrough")
    C = usual("D" if "C" in given else "C", "C", reader.has_state_axis, "C", "D")
    E, named = (usual("D", name, reader.is_state_matrix, "D") for name in ("E", "damping"))
    # Beside a structural model, a scalar E is Young's modulus.
    dampings = [v for v in (E, named) if v is not None and (v.size > 1 or n == 1)]
    if C is not None and position is None and "C" not in given:
        square = reader.is_state_matrix(C)
        if square and velocity is not None and velocity.size != n * n:
            dampings.append(C)
        elif square and not (dampings or "D" in given or (D and reader.is_state_matrix(D))):
            raise lookup.error(
                f"{C.label} is square, so it may be the damping or the output matrix.",
                f"Pass {as_argument({'D': C.label, 'C': '...'})} for the damping, or "
                f"{as_argument({'C': C.label})} for the output.",
            )
        else:
            position = C
    elif C is not None and reader.is_state_matrix(C):
        dampings.append(C)
    elif C is not None and "C" not in given and reader.has_state_axis(C):
        raise lookup.ambiguous("C", [position, C], "the output matrix")
    Cv = None if velocity is None else reader.outputs("Cv", velocity)
    Ca = None if acceleration is None else reader.outputs("Ca", acceleration)
    has_rates = Cv is not None or Ca is not None
    Cp = None if position is None and has_rates else reader.outputs("C", position)
    shape = (next(c for c in (Cp, Cv, Ca) if c is not None).shape[0], B.shape[1])
    direct = lookup.find("feedthrough")
    may_be_direct = direct is None and "feedthrough" not in given
    if D is not None and reader.is_state_matrix(D) and not (shape == (n, n) and may_be_direct):
        dampings.append(D)
    elif D is not None and may_be_direct:
        if reader.is_state_matrix(D) and not dampings and "D" not in given:
            raise lookup.error(
                f"{D.label} has the shape of both the damping and the feedthrough.",
                f"Pass {as_argument({'D': D.label})} for the damping, or "
                f"{as_argument({'feedthrough': D.label})}.",
            )
        direct = D
    if "D" in given:
        dampings = [given["D"]] if given["D"] is not None and given["D"].size else []
    if len(dampings) > 1:
        raise lookup.ambiguous("D", dampings, "the damping")
    damping = reader.square("D", dampings[0] if dampings else None)
    # A zero that an export wrote for a missing part should not become a term.
    damping, Cv, Ca = (None if is_zero(matrix) else matrix for matrix in (damping, Cv, Ca))
    has_rates = Cv is not None or Ca is not None
    if Cp is None and not has_rates:
        Cp = sp.coo_array((shape[0], n))
    elif has_rates and is_zero(Cp):
        Cp = None
    linear = second_order(M, damping, reader.square("K", state_matrix), B, Cp, Cv=Cv, Ca=Ca)
    return linear.K, B, linear.C, reader.feedthrough("feedthrough", direct, shape)
