"""From named matrices to a first-order or second-order system."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks import as_real, warn
from .._coefficients import delay
from .._structures import first_order, fractional, second_order
from .._sums import as_sum
from .._system import System
from .lookup import Lookup, is_square, own_name, scope_of
from .model import Model
from .polynomials import read_input_terms, read_state_terms
from .variables import MAX_DIMENSION, FileError, Variable

_FIRST_ONLY, _SECOND_ONLY = ("A", "delays", "Ad", "alpha"), ("M", "K", "Cv", "feedthrough")
_HOW = (
    'Say which variable is which, as in names={"A": "...", "B": "...", "C": "..."}, or with "M", '
    '"D" and "K" in place of "A". Matrices that must first be scaled or added up have to be read '
    "with SciPy and passed to `first_order` or `second_order`."
)


def build_system(variables: list[Variable], names: dict[str, Any], column_major: bool) -> System:
    lookup = Lookup(variables, names, column_major)
    role, anchor = _find_anchor(lookup)
    lookup.scopes = {scope_of(anchor)}
    lookup.lower_case = own_name(anchor) == role.lower()
    _refuse_unsupported(lookup)
    if anchor.read is None or not is_square(anchor):
        raise lookup.error(f"{role} must be a square matrix, but it is {anchor}.", _HOW)
    n = anchor.shape[0] if anchor.shape else 1
    if n > MAX_DIMENSION:
        raise FileError(f"{anchor} declares more states than the limit of {MAX_DIMENSION:,}.")
    for other in _SECOND_ONLY if role == "A" else _FIRST_ONLY:
        if lookup.given.get(other) is not None:
            order = "first" if role == "A" else "second"
            raise ValueError(f"`names` has {other!r}, which a {order}-order model does not have.")
    model = Model(lookup, n)
    K, B, C, D = (_first_order if role == "A" else _second_order)(model, anchor)
    m = B.shape[1]
    return System(K, B, C, D=D, H=read_state_terms(model), N=read_input_terms(model, m))


def _find_anchor(lookup: Lookup) -> tuple[str, Variable]:
    """The A or the K of the one model in the file."""
    given = {role for role, value in lookup.given.items() if value is not None}
    for role in "AK":
        if role in given:
            return role, lookup.given[role]
    found: list[tuple[str, Variable]] = []
    complete = []
    for scope in dict.fromkeys(map(scope_of, lookup.variables)):
        lookup.scopes = {scope}
        A, M, K = (
            [] if role in lookup.given else [v for v in lookup.named(role) if v.read and v.size]
            for role in "AMK"
        )
        masses = [lookup.given["M"]] if "M" in given else M
        here = [("A", v) for v in A if not given & set(_SECOND_ONLY)]
        here += [("K", v) for v in K if is_square(v) and v.size in (m.size for m in masses)]
        found += here
        complete += here if lookup.named("B") else []
    found = complete or found
    # Scalars such as `a`, `m` and `k` are physical constants if there is a matrix.
    found = [f for f in found if f[1].size > 1 and is_square(f[1])] or found
    if not found:
        raise lookup.error("There is no matrix A, and no pair M and K.", _HOW)
    if len(found) > 1:
        choices = " or ".join(f'names={{"{role}": "{v.label}"}}' for role, v in found)
        raise lookup.error("The file holds more than one model.", f"Choose with {choices}.")
    return found[0]


def _refuse_unsupported(lookup: Lookup) -> None:
    scopes, lookup.scopes = lookup.scopes, lookup.scopes | {""}
    given = lookup.given.get("Ts")
    steps = lookup.named("ts|dt|sampling_time") if "Ts" not in lookup.given else [given]
    lookup.scopes = scopes
    for step in steps:
        if step and step.read and step.size == 1 and (value := step.read().sum()) != 0:
            raise FileError(
                f"It is a discrete-time model (`{step.label}` = {value:g}), and jaxmor reduces "
                "continuous-time models only. If that variable is not the model's sampling time, "
                'pass names={"Ts": None}.'
            )
    for lag in lookup.named("(input|output|internal|io)delay"):
        if lag.read and lag.size and abs(lag.read()).sum():
            raise FileError(
                f"`{lag.label}` is not zero, and such delays are not read. Build the system with "
                "`structured` and `delay`."
            )


def _first_order(model: Model, anchor: Variable) -> tuple[Any, ...]:
    lookup = model.lookup
    mass = lookup.find("E", model.is_state_matrix)
    if mass is None and not {"E", "M"} & set(lookup.given):
        for M in lookup.named("M"):
            if model.is_state_matrix(M) and (M.size > 1 or lookup.is_alike(M)):
                raise lookup.error(
                    f"{M.label} may be the mass matrix of this first-order model.",
                    f'Pass names={{"E": "{M.label}"}} if it is, and names={{"E": None}} if not.',
                )
    if mass is not None and mass.size == 1 and mass.read and mass.read().sum() == 1:
        mass = None
    B = model.inputs()
    if "Cp" in lookup.given:
        lookup.given.setdefault("C", lookup.given["Cp"])
    C = model.outputs("C", lookup.find("C", model.has_state_axis))
    shape = (C.shape[0], B.shape[1])
    direct = lookup.find("D", lambda v: v.size == shape[0] * shape[1], "D|feedthrough")
    D = model.feedthrough("D", direct, shape)
    A, E = model.square("A", anchor), model.square("E", mass)
    alpha = _alpha(model)
    K = first_order(A, B, C, E=E).K if alpha is None else fractional(A, B, C, E=E, alpha=alpha).K
    for tau, matrix in _delays(model):
        K = K.plus(as_sum(matrix, "Ad").times(-delay(tau)))
    return K, B, C, D


def _alpha(model: Model) -> Any:
    lookup = model.lookup
    found = lookup.find("alpha", lambda v: True, "fractional_alpha")
    if found is None and "alpha" not in lookup.given:
        for other in lookup.named("alpha"):
            if other.size == 1:
                warn(
                    f'`{other.label}` is taken to be unrelated. Pass names={{"alpha": '
                    f'"{other.label}"}} for a fractional model, or names={{"alpha": None}}.',
                    UserWarning,
                )
    return None if found is None else model.read("alpha", found, (1, 1), dense=True)


def _delays(model: Model) -> list[tuple[Any, Any]]:
    lookup = model.lookup
    if "delays" in lookup.given and lookup.given["delays"] is None:
        return []
    matrices = lookup.given.get("Ad")
    if "Ad" not in lookup.given:
        numbered = [v for v in lookup.named(r"Ad_?\d*") if v.cells or model.is_state_matrix(v)]
        matrices = sorted(numbered, key=lambda v: int(re.sub(r"\D", "", own_name(v)) or 0))
    matrices = model.expand(matrices)
    # Beside `Bd`, or without delays, a lone `Ad` is the discretized A.
    pattern = "delays|tau" if matrices and not lookup.named("Bd") else "delays"
    found = lookup.find("delays", lambda v: True, pattern)
    lone = "Ad" not in lookup.given and [own_name(v).lower() for v in matrices] == ["ad"]
    if found is None and (lone or not matrices):
        return []
    if found is None or found.size != len(matrices):
        raise lookup.error(
            f"There are {found.size if found else 0} delay(s) for {len(matrices)} delayed "
            "matrices.",
            'Pass names={"delays": "...", "Ad": ["...", ...]}, or names={"delays": None}.',
        )
    taus = as_real(model.read("delays", found, (found.size, 1), dense=True), found.label).ravel()
    return [(tau, model.square("Ad", v)) for tau, v in zip(taus, matrices) if v is not None]


def _second_order(model: Model, anchor: Variable) -> tuple[Any, ...]:
    """D, E and C can each be the damping, D the feedthrough, and C the output."""
    lookup, given, n = model.lookup, model.lookup.given, model.n
    for role, name in (("delays", "delays"), ("alpha", "fractional_alpha")):
        if (found := lookup.find(role, lambda v: True, name)) is not None:
            raise lookup.error(
                f"{found.label} is read only for a first-order model.",
                f'Pass names={{"{role}": None}} if it is unrelated, or build K with `structured`.',
            )
    if "Cp" in given:
        given.setdefault("C", given["Cp"])
    if "E" in given:  # pyMOR's letters.
        if "D" in given:
            given.setdefault("feedthrough", given["D"])
        given["D"] = given["E"]
    M = model.square("M", model.require("M", lookup.find("M", model.is_state_matrix)))
    B = model.inputs()
    velocity = lookup.find("Cv", model.has_state_axis)
    position = lookup.find("C", model.has_state_axis, "Cp")

    def usual(role: str, name: str, fits: Any, *settled_by: str) -> Any:
        found = None if set(settled_by) <= set(given) else lookup.usual(role, name, fits)
        return found if found is not None and found.size else None

    def fits_D(v: Variable) -> bool:
        return model.is_state_matrix(v) or B.shape[1] in (*v.shape, v.size)

    D = usual("feedthrough" if "D" in given else "D", "D", fits_D, "D", "feedthrough")
    C = usual("D" if "C" in given else "C", "C", model.has_state_axis, "C", "D")
    E, named = (usual("D", name, model.is_state_matrix, "D") for name in ("E", "damping"))
    # Beside a structural model, a scalar E is Young's modulus.
    dampings = [v for v in (E, named) if v is not None and (v.size > 1 or n == 1)]
    if C is not None and position is None and "C" not in given:
        square = model.is_state_matrix(C)
        if square and velocity is not None and velocity.size != n * n:
            dampings.append(C)
        elif square and not (dampings or "D" in given or (D and model.is_state_matrix(D))):
            raise lookup.error(
                f"{C.label} is square, so it may be the damping or the output matrix.",
                f'Pass names={{"D": "{C.label}", "C": "..."}} for the damping, or '
                f'names={{"C": "{C.label}"}} for the output.',
            )
        else:
            position = C
    elif C is not None and model.is_state_matrix(C):
        dampings.append(C)
    elif C is not None and "C" not in given and model.has_state_axis(C):
        raise lookup.error(
            f"{C.label} and {position.label} could each be the output matrix.",
            f'Choose one, as in names={{"C": "{position.label}"}}.',
        )
    Cv = None if velocity is None else model.outputs("Cv", velocity)
    Cp = None if position is None and Cv is not None else model.outputs("C", position)
    shape = (next(c for c in (Cp, Cv) if c is not None).shape[0], B.shape[1])
    direct = lookup.find("feedthrough", lambda v: True)
    may_be_direct = direct is None and "feedthrough" not in given
    if D is not None and model.is_state_matrix(D) and not (shape == (n, n) and may_be_direct):
        dampings.append(D)
    elif D is not None and may_be_direct:
        if model.is_state_matrix(D) and not dampings and "D" not in given:
            raise lookup.error(
                f"{D.label} has the shape of both the damping and the feedthrough.",
                f'Pass names={{"D": "{D.label}"}} for the damping, or '
                f'names={{"feedthrough": "{D.label}"}}.',
            )
        direct = D
    if "D" in given:
        dampings = [given["D"]] if given["D"] is not None and given["D"].size else []
    if len(dampings) > 1:
        raise lookup.error(
            f"{' and '.join(v.label for v in dampings)} could each be the damping.",
            f'Choose one, as in names={{"D": "{dampings[0].label}"}}.',
        )
    damping = model.square("D", dampings[0] if dampings else None)
    # A zero that an export wrote for a missing part should not become a term.
    damping, Cv = (None if _is_zero(matrix) else matrix for matrix in (damping, Cv))
    if Cp is None and Cv is None:
        Cp = sp.coo_array((shape[0], n))
    elif Cv is not None and _is_zero(Cp):
        Cp = None
    linear = second_order(M, damping, model.square("K", anchor), B, Cp, Cv=Cv)
    return linear.K, B, linear.C, model.feedthrough("feedthrough", direct, shape)


def _is_zero(matrix: Any) -> bool:
    return matrix is None or not np.any(matrix.data if sp.issparse(matrix) else matrix)
