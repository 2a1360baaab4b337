"""Block-tridiagonal LU in dense XLA operations: the route for wide bands on accelerators.

Pivots are sought across both block rows that meet a block column, so this is ordinary partial
pivoting and needs no invertible diagonal blocks.
"""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, PyTree

from ..._support import one_at_a_time
from ..storage import shift
from .band import BandSolver


def _solve_top(panel: Array, rhs: Array, lower: bool) -> Array:
    top = panel[: panel.shape[1]]
    return triangular_solve(top, rhs, left_side=True, lower=lower, unit_diagonal=lower)


def _forward(held: Array, row: PyTree[Array]) -> PyTree[Array]:
    panel, order, incoming = row
    top, rest = jnp.vsplit(jnp.vstack([held, incoming])[order], 2)
    y = _solve_top(panel, top, lower=True)
    return rest - panel[len(held) :] @ y, y


def _eliminate(held: Array, incoming: Array) -> PyTree[Array]:
    size = len(held)
    held = jnp.pad(held, ((0, 0), (0, size)))
    panel, _, order = jax.lax.linalg.lu(jnp.vstack([held[:, :size], incoming[:, :size]]))
    held, upper = _forward(held[:, size:], (panel, order, incoming[:, size:]))
    return held, (panel, order, upper)


def _backward(known: Array, row: PyTree[Array]) -> PyTree[Array]:
    panel, upper, y = row
    x = _solve_top(panel, y - upper @ known, lower=False)
    return jnp.vstack([x, known[: len(x)]]), x


def _factor(first: Array, rows: Array) -> PyTree[Array]:
    return jax.lax.scan(_eliminate, first, rows)[1]


class BlockLU(BandSolver):
    """Expects `lower == upper`, which is also the size of the blocks."""

    name: ClassVar[str] = "block"
    cpu_lanes: ClassVar[int] = 1

    def _blocks(self, rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % self.lower), (0, 0)))
        return padded.reshape(-1, self.lower, rows.shape[1])

    def eliminate(self, band: PyTree[Array]) -> PyTree[Array]:
        size, n = self.lower, len(band[0])
        # Unit rows fill the last block.
        rows = self._blocks(jnp.asarray(band).T).at[-1, (n - 1) % size + 1 :, size].set(1)
        # Reading rows of 3 size + 1 entries as rows of 3 size shifts each one further right.
        rows = jnp.pad(rows, ((0, 0), (0, 0), (0, size))).reshape(len(rows), -1)
        rows = rows[:, : 3 * size * size].reshape(-1, size, 3 * size)
        return one_at_a_time(_factor)(rows[0, :, size:], shift(rows, 1))

    def _substitute(self, factors: PyTree[Array], rhs: Array) -> Array:
        (panel, order, upper), b = factors, self._blocks(rhs)
        _, y = jax.lax.scan(_forward, b[0], (panel, order, shift(b, 1)))
        known = jnp.zeros_like(rhs, shape=(2 * self.lower, rhs.shape[1]))
        _, x = jax.lax.scan(_backward, known, (panel, upper, y), reverse=True)
        return x.reshape(-1, rhs.shape[1])[: len(rhs)]

    def substitute(self, factors: PyTree[Array], rhs: Array, transpose: bool) -> Array:
        def solve(factors: PyTree[Array], rhs: Array) -> Array:
            forward = functools.partial(self._substitute, factors)
            return jax.vjp(forward, rhs)[1](rhs)[0] if transpose else forward(rhs)

        return one_at_a_time(solve)(factors, rhs)

    def entries_per_row(self, n: int) -> float:
        return 12 * self.lower
