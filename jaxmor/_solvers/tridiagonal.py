"""Tridiagonal LU with partial pivoting, which keeps indefinite matrices stable.

A row swap fills a second superdiagonal of U. Each row stores whether it swapped, its multiplier,
its inverse pivot, and its two entries of U divided by the pivot.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._matrices import shift
from .band import BandSolver, reciprocal, row_loop
from .base import magnitude


def _eliminate(carry: Any, row: Any) -> Any:
    (first, second), (left, middle, right) = carry, row
    swap = magnitude(left) > magnitude(first)
    inverse = reciprocal(jnp.where(swap, left, first))
    multiplier = jnp.where(swap, first, left) * inverse
    near, far = jnp.where(swap, middle, second), jnp.where(swap, right, 0)
    carry = (
        jnp.where(swap, second, middle) - multiplier * near,
        jnp.where(swap, 0, right) - multiplier * far,
    )
    return carry, (swap, multiplier, inverse, near * inverse, far * inverse)


def _lower(held: Array, row: Any) -> Any:
    swap, multiplier, incoming = row
    y = jnp.where(swap, incoming, held)
    return jnp.where(swap, held, incoming) - multiplier * y, y


def _upper(carry: Any, row: Any) -> Any:
    inverse, near, far, y = row
    x = y * inverse - far * carry[1] - near * carry[0]
    return (x, carry[0]), x


def _upper_transposed(owed: Any, row: Any) -> Any:
    inverse, near, far, b = row
    z = b - owed[0]
    return (owed[1] + near * z, far * z), z * inverse


def _lower_transposed(held: Array, row: Any) -> Any:
    swap, multiplier, y = row
    x = y - multiplier * held
    return jnp.where(swap, held, x), jnp.where(swap, x, held)


class TridiagonalLU(BandSolver):
    name: ClassVar[str] = "tridiagonal"
    cpu_lanes: ClassVar[int] = 8

    def eliminate(self, band: Array) -> Any:
        below = tuple(shift(diagonal, 1) for diagonal in band)
        return row_loop(_eliminate, (band[1, 0], band[2, 0]), below)[1]

    def substitute(self, factors: Any, rhs: Array) -> Array:
        zero = jnp.zeros_like(rhs[0])
        _, y = row_loop(_lower, rhs[0], (*factors[:2], shift(rhs, 1)))
        return row_loop(_upper, (zero, zero), (*factors[2:], y), reverse=True)[1]

    def substitute_transposed(self, factors: Any, rhs: Array) -> Array:
        zero = jnp.zeros_like(rhs[0])
        _, y = row_loop(_upper_transposed, (zero, zero), (*factors[2:], rhs))
        first, rest = row_loop(_lower_transposed, zero, (*factors[:2], y), reverse=True)
        return jnp.concatenate([first[None], rest[:-1]])
