"""The bilinear and polynomial terms among a file's variables."""

import re

import numpy as np
import scipy.sparse as sp

from ..._model import MAX_DEGREE, Term, kronecker
from ..._support import HostMatrix
from ..formats import Variable, is_zero
from .lookup import as_argument, own_name
from .matrices import MatrixReader

_DEGREES = range(2, MAX_DEGREE + 1)
_EXAMPLE_LENGTH = 16
"""The most placeholders in a suggested list, to keep it on one line."""


def read_state_terms(reader: MatrixReader) -> list[Term]:
    """The terms `Hk (x ⊗ … ⊗ x)`. A plain `H` has the degree k that its n^k columns imply."""
    lookup, n = reader.lookup, reader.n
    found: dict[int, Variable] = {}
    for degree in _DEGREES:
        role = f"H{degree}"
        variable = lookup.find(role, pattern=f"H_?{degree}")
        # Other things are called H2, such as a norm.
        if variable is not None and (role in lookup.given or variable.size >= n ** (degree + 1)):
            found[degree] = variable
    degrees = {n ** (degree + 1): degree for degree in _DEGREES}
    H = lookup.find("H", lambda v: v.size in degrees)
    if H is not None and ("H" in lookup.given or (H.size in degrees and n in (*H.shape, H.size))):
        if n == 1 or degrees.get(H.size, 2) in found:
            raise lookup.error(
                f"It is not clear which term {H.label} is.",
                f"Pass {as_argument({'H2': H.label})} with its degree, or "
                f"{as_argument({'H': None})}.",
            )
        found[degrees.get(H.size, 2)] = H
    return [
        kronecker(reader.array("H" if v is H else f"H{k}", v, (n, n**k)), k)
        for k, v in found.items()
    ]


def read_input_terms(reader: MatrixReader, m: int) -> list[list[Term]]:
    """For each input its terms, or an empty list if no input has any."""
    groups = [(1, _bilinear(reader, m))]
    for degree in _DEGREES:
        role = f"N_deg{degree}"
        if (variable := reader.lookup.find(role)) is not None:
            groups.append((degree, _blocks(reader, role, variable, m, reader.n**degree)))
    if not any(blocks for _, blocks in groups):
        return []
    return [
        [kronecker(blocks[j], k) for k, blocks in groups if blocks and not is_zero(blocks[j])]
        for j in range(m)
    ]


def _blocks(
    reader: MatrixReader, role: str, variable: Variable, m: int, width: int
) -> list[HostMatrix]:
    matrix = reader.array(role, variable, (reader.n, m * width))
    if not sp.issparse(matrix):
        return np.hsplit(matrix, m)
    matrix = sp.coo_array(matrix)
    owner, columns = np.divmod(matrix.col.astype(np.int64), width)
    return [
        sp.coo_array((matrix.data[own], (matrix.row[own], columns[own])), shape=(reader.n, width))
        for own in (owner == j for j in range(m))
    ]


def _bilinear(reader: MatrixReader, m: int) -> list[HostMatrix]:
    lookup, n = reader.lookup, reader.n
    found = lookup.find("N", lambda v: v.size == m * n * n)
    if "N" not in lookup.given:
        # A number N is the size of something, and a text a name.
        if found and not found.cells and (found.read is None or found.size == 1 < n):
            found = None
        if numbered := _numbered(reader, m):
            if found is not None:
                raise lookup.error(
                    f"Both {found.label} and numbered matrices could be the bilinear terms.",
                    f"Pass {as_argument({'N': found.label})}, or a list with one name per input.",
                )
            found = numbered
    if found is None:
        return []
    how = "Give one name or None per input, as in " + _example(m, ["..."])
    if isinstance(found, list) or found.cells:
        cells = reader.expand(found)
        if cells and len(cells) != m:
            raise lookup.error(f"There are {len(cells)} bilinear matrices for {m} input(s).", how)
        return [reader.square("N", cell) for cell in cells]
    if found.shape in ((n, n, m), (m, n, n)):
        array = reader.array("N", found, found.shape)
        # MATLAB stacks matrices along the last axis, and NumPy along the first.
        if m == n > 1 and not lookup.column_major:
            raise lookup.error(
                f"Any axis of {found} could count the inputs.",
                "Store the matrices as N1, N2, ... instead.",
            )
        return list(np.moveaxis(array, 2, 0) if found.shape == (n, n, m) else array)
    if found.shape != (n, m * n) and not found.size == m * n * n == m:
        wanted = f"{n}x{m * n}, {n}x{n}x{m} or a cell array, with one matrix for each of {m} inputs"
        raise reader.shape_error("N", found, wanted, how + " ")
    return _blocks(reader, "N", found, m, n)


def _example(m: int, labels: list[str]) -> str:
    unnamed = [None] * min(m - len(labels), _EXAMPLE_LENGTH)
    return as_argument({"N": [*labels, *unnamed]}) + "."


def _numbered(reader: MatrixReader, m: int) -> list[Variable | None]:
    """N1 to Nm, or N0 to N(m-1). Some may be missing if the others show where the count starts."""
    found = [v for v in reader.lookup.named(r"N_?\d+") if v.read and (v.size != 1 or reader.n == 1)]
    if not found:
        return []
    by_number = {int(re.sub(r"\D", "", own_name(v))): v for v in found}
    first, last = min(by_number), max(by_number)
    start = 0 if first == 0 else 1
    if len(by_number) < len(found) or last >= start + m or (start == 1 and last != m):
        raise reader.lookup.error(
            f"It is not clear to which of the {m} input(s) "
            f"{', '.join(v.label for v in found)} belong.",
            "Give one name or None per input, as in " + _example(m, [v.label for v in found[:m]]),
        )
    return [by_number.get(start + j) for j in range(m)]
