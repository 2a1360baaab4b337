"""Band LU with partial pivoting, one row at a time.

The loop holds the `lower` rows that are partly eliminated. Row swaps widen U to
`lower + upper` superdiagonals. See Golub and Van Loan, "Matrix Computations", section 4.3.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..storage import shift
from .band import BandSolver, reciprocal
from .base import magnitude
from .loop import row_loop


def _swap(rows: Array, pivot: Array) -> tuple[Array, Array]:
    """The row `pivot`, and the rows after the first once the first has taken its place."""
    chosen = (jnp.arange(len(rows)) == pivot)[:, None]
    return jnp.where(chosen, rows, 0).sum(axis=0), jnp.where(chosen[1:], rows[0], rows[1:])


def _eliminate(held: Array, incoming: Array) -> PyTree[Array]:
    rows = jnp.vstack([held, incoming])
    pivot = jnp.argmax(magnitude(rows[:, 0])).astype(jnp.int32)
    top, rest = _swap(rows, pivot)
    inverse = reciprocal(top[0])
    upper = top[1:] * inverse
    held = jnp.pad(rest[:, 1:] - rest[:, :1] * upper, ((0, 0), (0, 1)))
    return held, (pivot, rest[:, :1] * inverse, inverse, upper[:, None])


def _lower(held: Array, row: PyTree[Array]) -> PyTree[Array]:
    pivot, multipliers, incoming = row
    y, rest = _swap(jnp.vstack([held, incoming]), pivot)
    return rest - multipliers * y, y


def _upper(known: Array, row: PyTree[Array]) -> PyTree[Array]:
    inverse, upper, y = row
    x = y * inverse - (upper * known).sum(axis=0)
    return jnp.vstack([x, known[:-1]]), x


def _upper_transposed(owed: Array, row: PyTree[Array]) -> PyTree[Array]:
    inverse, upper, b = row
    z = b - owed[0]
    return shift(owed, 1) + upper * z, z * inverse


def _lower_transposed(held: Array, row: PyTree[Array]) -> PyTree[Array]:
    pivot, multipliers, y = row
    rows = jnp.vstack(_swap(jnp.vstack([y - (multipliers * held).sum(axis=0), held]), pivot))
    return rows[:-1], rows[-1]


class BandedLU(BandSolver):
    name: ClassVar[str] = "banded"
    cpu_lanes: ClassVar[int] = 1

    def eliminate(self, band: PyTree[Array]) -> PyTree[Array]:
        rows = jnp.asarray(band).T
        held = jnp.stack([shift(rows[i], self.lower - i) for i in range(self.lower)])
        return row_loop(_eliminate, held, shift(rows, self.lower))[1]

    def substitute(self, factors: PyTree[Array], rhs: Array, transpose: bool) -> Array:
        window = jnp.zeros_like(rhs, shape=(self.lower + self.upper, rhs.shape[1]))
        if not transpose:
            _, y = row_loop(_lower, rhs[: self.lower], (*factors[:2], shift(rhs, self.lower)))
            return row_loop(_upper, window, (*factors[2:], y), reverse=True)[1]
        _, y = row_loop(_upper_transposed, window, (*factors[2:], rhs))
        held = jnp.zeros_like(rhs[: self.lower])
        first, rest = row_loop(_lower_transposed, held, (*factors[:2], y), reverse=True)
        return jnp.concatenate([first, rest[: -self.lower]])
