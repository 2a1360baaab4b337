"""The linear part of a first-order model among a file's variables, delayed or fractional too."""

import re

import numpy as np

from ..._model import as_sum, delay, first_order, fractional
from ..._support import as_real
from ..formats import Variable
from .lookup import as_argument, own_name, scalar_value
from .matrices import LinearPart, MatrixOrSum, MatrixReader


def read_first_order(reader: MatrixReader, state_matrix: Variable) -> LinearPart:
    """`K(s) = s E - A`, with `s^alpha` if fractional, less `exp(-tau s) Ad` for each delay."""
    lookup = reader.lookup
    mass = lookup.find("E", reader.is_state_matrix)
    if mass is None and not {"E", "M"} & set(lookup.given):
        for M in lookup.named("M"):
            if reader.is_state_matrix(M) and (M.size > 1 or lookup.has_same_case(M)):
                raise lookup.error(
                    f"{M.label} may be the mass matrix of this first-order model.",
                    f"Pass {as_argument({'E': M.label})} to use it.",
                )
    mass = None if scalar_value(mass) == 1 else mass
    B = reader.inputs()
    C = reader.outputs("C", lookup.find("C", reader.has_state_axis))
    shape = (C.shape[0], B.shape[1])
    direct = lookup.find("D", lambda v: v.size == shape[0] * shape[1], "D|feedthrough")
    D = reader.feedthrough("D", direct, shape)
    A, E = reader.square("A", state_matrix), reader.square("E", mass)
    alpha = _alpha(reader)
    K = first_order(A, B, C, E=E).K if alpha is None else fractional(A, B, C, E=E, alpha=alpha).K
    for tau, matrix in _delays(reader):
        K = K.plus(as_sum(matrix, "Ad").times(-delay(tau)))
    return K, B, C, D


def _alpha(reader: MatrixReader) -> np.ndarray | None:
    lookup = reader.lookup
    found = lookup.find("alpha", pattern="fractional_alpha")
    if found is None and "alpha" not in lookup.given:
        for other in lookup.named("alpha"):
            if other.size == 1:
                used = as_argument({"alpha": other.label})
                unused = as_argument({"alpha": None})
                raise lookup.error(
                    f"The number {other.label} may be a fractional order, or unrelated.",
                    f"Pass {used} or {unused}.",
                )
    return None if found is None else reader.array("alpha", found, (1, 1), dense=True)


def _delays(reader: MatrixReader) -> list[tuple[float, MatrixOrSum]]:
    lookup = reader.lookup
    if "delays" in lookup.given and lookup.given["delays"] is None:
        return []
    matrices = lookup.given.get("Ad")
    if "Ad" not in lookup.given:
        numbered = [v for v in lookup.named(r"Ad_?\d*") if v.cells or reader.is_state_matrix(v)]
        matrices = sorted(numbered, key=lambda v: int(re.sub(r"\D", "", own_name(v)) or 0))
    matrices = reader.expand(matrices)
    # Beside `Bd`, or without delays, a lone `Ad` is the discretized A.
    pattern = "delays|tau" if matrices and not lookup.named("Bd") else "delays"
    found = lookup.find("delays", pattern=pattern)
    lone = "Ad" not in lookup.given and [v and own_name(v).lower() for v in matrices] == ["ad"]
    if found is None and (lone or not matrices):
        return []
    if found is None or found.size != len(matrices):
        raise lookup.error(
            f"There are {found.size if found else 0} delay(s) for {len(matrices)} delayed "
            "matrices.",
            f"Pass {as_argument({'delays': '...', 'Ad': ['...', '...']})}.",
        )
    taus = as_real(reader.array("delays", found, (found.size, 1), dense=True), found.label).ravel()
    return [(tau, reader.square("Ad", v)) for tau, v in zip(taus, matrices) if v is not None]
