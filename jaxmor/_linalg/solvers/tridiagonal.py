"""Tridiagonal LU with partial pivoting, which keeps indefinite matrices stable.

A row swap fills a second superdiagonal of U. A row is finished only once the next one has been
seen, so slot `i` holds what belongs to row `i - 1`: whether it swapped, its multiplier, its inverse
pivot, and its two entries of U divided by the pivot. Slot 0 holds a unit row, and the last pivot is
kept apart. No array is then shifted, which would cost a pass and a compiled kernel each time.

JAX's `tridiagonal_solve` would factor again for each solve of a point, and has no transpose.
"""

from typing import ClassVar

import numpy as np
from jax.lax import full_like, select
from jaxtyping import Array, PyTree

from .band import BandSolver, reciprocal
from .base import magnitude
from .loop import row_loop


def _eliminate(carry: PyTree[Array], row: PyTree[Array]) -> PyTree[Array]:
    (first, second), (left, middle, right) = carry, row
    swap, zero = magnitude(left) > magnitude(first), full_like(right, 0)
    inverse = reciprocal(select(swap, left, first))
    multiplier = select(swap, first, left) * inverse
    near, far = select(swap, middle, second), select(swap, right, zero)
    first = select(swap, second, middle) - multiplier * near
    second = select(swap, zero, right) - multiplier * far
    return (first, second), (swap, multiplier, inverse, near * inverse, far * inverse)


def _lower(held: Array, row: PyTree[Array]) -> PyTree[Array]:
    swap, multiplier, incoming = row
    y = select(swap, incoming, held)
    return select(swap, held, incoming) - multiplier * y, y


def _upper(carry: PyTree[Array], row: PyTree[Array]) -> PyTree[Array]:
    (x, after), (inverse, near, far, y) = carry, row
    return (y * inverse - far * after - near * x, x), x


def _upper_transposed(carry: PyTree[Array], row: PyTree[Array]) -> PyTree[Array]:
    (z, owed), (inverse, near, far, b) = carry, row
    return (b - owed - near * z, far * z), z * inverse


def _lower_transposed(held: Array, row: PyTree[Array]) -> PyTree[Array]:
    swap, multiplier, y = row
    x = y - multiplier * held
    return select(swap, held, x), select(swap, x, held)


class TridiagonalLU(BandSolver):
    name: ClassVar[str] = "tridiagonal"
    cpu_lanes: ClassVar[int] = 8

    def eliminate(self, band: PyTree[Array]) -> PyTree[Array]:
        unit = tuple(np.array([1, 0], band[0].dtype))
        (last, _), slots = row_loop(_eliminate, unit, tuple(band))
        return slots[:2], slots[2:], reciprocal(last)

    def substitute(self, factors: PyTree[Array], rhs: Array, transpose: bool) -> Array:
        (lower, upper, last), zero = factors, np.zeros(rhs.shape[1], rhs.dtype)
        if not transpose:
            held, y = row_loop(_lower, zero, (*lower, rhs))
            return row_loop(_upper, (held * last, zero), (*upper, y), reverse=True)[1]
        (z, _), y = row_loop(_upper_transposed, (zero, zero), (*upper, rhs))
        return row_loop(_lower_transposed, z * last, (*lower, y), reverse=True)[1]
