"""The sparse Jacobian of a function, from far fewer products than it has columns."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Int

from .._support import epsilon, real_dtype, to_device
from .storage import Coordinates, coordinates

Product = Callable[[np.ndarray], np.ndarray]
_PRIMES = (7, 31, 61, 127, 251, 509, 1021, 2039, 4093)
"""The spacings of the combs: primes, so that the strides of a mesh are no multiples of them."""
LONGEST_ROW = 256
"""The most entries in a row of a Jacobian that is worked out at every time step."""


def _combs(product: Product, n: int, spacing: int) -> sp.csr_array:
    """The entries of each row that has no two columns a multiple of `spacing` apart.

    Such a row meets a comb of unit vectors at most once, and a second, sloping comb tells where.
    """
    found = []
    for offset in range(spacing):
        teeth = np.arange(offset, n, spacing)
        combs = np.zeros((2, n), real_dtype())
        combs[0, teeth], combs[1, teeth] = 1, np.arange(len(teeth))
        flat, sloping = map(product, combs)
        rows = np.flatnonzero(flat)
        tooth = np.clip(np.round((sloping[rows] / flat[rows]).real), 0, len(teeth) - 1)
        found.append((flat[rows], rows, teeth[tooth.astype(int)]))
    values, rows, columns = map(np.concatenate, zip(*found))
    return sp.csr_array((values, (rows, columns)), shape=(n, n))


def sparse_jacobian(
    product: Product, row: Product, n: int, longest: float = np.inf
) -> sp.csr_array:
    """The matrix J, given `product(x) = J @ x` and `row(w) = w @ J`.

    If many rows have more than `longest` entries, they are left empty.
    """
    probe = np.random.RandomState(0).uniform(1, 2, n).astype(real_dtype())
    expected, missing = product(probe), np.ones(n, bool)
    total = sp.csr_array((n, n), dtype=expected.dtype)
    for spacing in _PRIMES:
        if missing.sum() <= 2 * spacing or spacing > 2 * longest:
            break
        guess = _combs(product, n, spacing)
        right = np.abs(guess @ probe - expected) <= 64 * epsilon() * (abs(guess) @ probe)
        total += sp.diags_array(1.0 * (right & missing)) @ guess
        missing &= ~right
    missing &= missing.sum() <= 4 * longest
    units = (np.eye(1, n, int(i), real_dtype())[0] for i in np.flatnonzero(missing))
    if rest := [sp.csr_array(row(unit)[None]) for unit in units]:
        total += sp.eye_array(n, format="csc")[:, missing] @ sp.vstack(rest)
    total.eliminate_zeros()
    return total


class Coloured(Coordinates):
    """Columns of one colour share no row, so one product gives all their entries.

    Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", J. Inst. Math. Appl.
    13 (1974).
    """

    colours: Int[Array, " columns"]
    count: int = eqx.field(static=True)


def blank_jacobian(pattern: sp.csr_array) -> Coloured:
    """Zeros at the entries of a square pattern, with a greedy colouring."""
    clashes, colours = sp.csr_array(pattern.T @ pattern), np.full(pattern.shape[1], -1)
    for column, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        taken = np.bincount(colours[others] + 1, minlength=len(others) + 2)
        colours[column] = taken[1:].argmin()
    rows, columns = pattern.nonzero()
    plain = coordinates(np.zeros(len(rows), real_dtype()), rows, columns, pattern.shape)
    parts = plain.data, plain.rows, plain.columns, plain.shape
    return Coloured(*parts, to_device(colours), int(colours.max()) + 1)
