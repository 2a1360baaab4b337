"""A narrow band in few sequential steps: many partitions are eliminated side by side.

With `m = lower + upper`, each block of m rows touches two groups of m unknowns. Two neighbouring
blocks merge into one when their shared group is eliminated. A partition is a chain of merges, and
the merged partitions form a smaller system of the same kind.

SPIKE and cyclic reduction need invertible diagonal blocks. The merges here are reflections, so the
whole is a QR factorization of K with its columns reordered, and only a singular K breaks it.

The partitions lie along the last axis of every array.
"""

import math
from typing import ClassVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from ..._support import epsilon
from ..storage import Diagonals
from .band import BandSolver
from .base import magnitude

_PASSES = 4
"""The solve, and at most three refinements."""


def _chain_lengths(blocks: int, m: int) -> list[int]:
    """For each level. A merge takes m steps, and each level lengthens the compilation."""
    lengths = []
    for left in range(math.ceil(math.log(blocks, max(3, 32 // m))), 0, -1):
        lengths.append(max(2, math.ceil(blocks ** (1 / left) - 1e-9)))
        blocks = -(-blocks // lengths[-1])
    return lengths


def _times(a: Inexact[Array, "i j parts"], b: Inexact[Array, "j k parts"]) -> Array:
    return (a[:, :, None] * b).sum(axis=1)


def _clear(table: Inexact[Array, "rows columns parts"], count: int) -> Array:
    """The other columns, after row operations turn the first `count` into those of the identity."""
    index = jnp.arange(len(table))[:, None]

    def step(k: Array, table: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        below = jnp.where(index >= k, column, 0)
        # Without this, the squares in a column of tiny unit would vanish.
        unit = magnitude(below).max(axis=0)
        below = below / unit
        size, top = jnp.sqrt((below * below.conj()).real.sum(axis=0)), below[k]
        pivot = -size * jnp.where(top == 0, 1, jnp.sign(top))
        v = below - (index == k) * pivot
        overlap = (v.conj()[:, None] * table).sum(axis=0) / (size * (size + jnp.abs(top)))
        table = table - v[:, None] * overlap
        row = table[k] / (pivot * unit)
        above = jnp.where(index < k, column, 0)[:, None]
        return jnp.where((index == k)[:, None], row, table - above * row)

    return jax.lax.fori_loop(0, count, step, table)[:, count:]


def _with_identity(table: Array) -> Array:
    rows, _, parts = table.shape
    eye = jnp.eye(rows, dtype=table.dtype)[..., None]
    return jnp.concatenate([table, jnp.broadcast_to(eye, (rows, rows, parts))], axis=1)


def _merge(held: Inexact[Array, "m 2*m parts"], incoming: Array) -> tuple[Array, PyTree[Array]]:
    m, zero = len(held), jnp.zeros_like(held[:, : len(held)])
    first = jnp.concatenate([held[:, m:], held[:, :m], zero], axis=1)
    second = jnp.concatenate([incoming[:, :m], zero, incoming[:, m:]], axis=1)
    table = _clear(_with_identity(jnp.concatenate([first, second])), m)
    return table[m:, : 2 * m], (table[:, 2 * m :], table[:m, : 2 * m])


def _in_chains(x: Inexact[Array, "i j blocks"], length: int) -> Inexact[Array, "length i j parts"]:
    return jnp.moveaxis(x.reshape(*x.shape[:2], -1, length), 3, 0)


def _forward(held: Array, row: PyTree[Array]) -> tuple[Array, Array]:
    operations, incoming = row
    mixed = _times(operations, jnp.concatenate([held, incoming]))
    return mixed[len(held) :], mixed[: len(held)]


def _descend(
    levels: list[PyTree[Array]], last: Array, upper: int, b: Array
) -> Inexact[Array, "m k groups"]:
    """All groups of unknowns, which are one more than the blocks of `b`."""
    if not levels:
        x = _times(last, b)
        start, end = x.at[upper:].set(0), x.at[:upper].set(0)
        # The outer parts of the two end groups lie beyond the matrix.
        return jnp.roll(jnp.concatenate([start, end], axis=2), -upper, axis=0)
    (operations, couplings), *coarser = levels
    chains = _in_chains(b, len(operations) + 1)
    merged, y = jax.lax.scan(_forward, chains[0], (operations, chains[1:]))
    ends = _descend(coarser, last, upper, merged)

    def backward(following: Array, row: PyTree[Array]) -> tuple[Array, Array]:
        x = row[1] - _times(row[0], jnp.concatenate([ends[..., :-1], following]))
        return x, x

    inner = jax.lax.scan(backward, ends[..., 1:], (couplings, y), reverse=True)[1]
    groups = jnp.moveaxis(jnp.concatenate([ends[None, ..., :-1], inner]), 0, 3)
    return jnp.concatenate([groups.reshape(b.shape), ends[..., -1:]], axis=2)


class PartitionedQR(BandSolver):
    name: ClassVar[str] = "partitioned"
    cpu_lanes: ClassVar[int] = 1

    def _sizes(self, n: int) -> tuple[int, list[int], int]:
        """The rows in a block, the lengths of the chains, and the rows with their padding."""
        m = self.lower + self.upper
        lengths = _chain_lengths(-(-n // m), m)
        return m, lengths, m * math.prod(lengths)

    def eliminate(self, band: PyTree[Array]) -> PyTree[Array]:
        band = jnp.asarray(band)
        n = band.shape[1]
        m, lengths, padded = self._sizes(n)
        rows = jnp.pad(band, ((0, m), (0, padded - n))).at[self.lower, n:].set(1)
        # Reading rows of 2 m + 1 entries as rows of 2 m shifts each one further right.
        rows = rows.reshape(2 * m + 1, -1, m).transpose(2, 0, 1).reshape(m * (2 * m + 1), -1)
        blocks, levels = rows[: 2 * m * m].reshape(m, 2 * m, -1), []
        for length in lengths:
            chains = _in_chains(blocks, length)
            blocks, level = jax.lax.scan(_merge, chains[0], chains[1:])
            levels.append(level)
        return band, levels, _clear(_with_identity(blocks[:, self.lower : self.lower + m]), m)

    def _solve(self, factors: PyTree[Array], rhs: Inexact[Array, "n k"]) -> Array:
        (n, k), (m, _, padded) = rhs.shape, self._sizes(len(rhs))
        b = jnp.pad(rhs, ((0, padded - n), (0, 0))).reshape(-1, m, k).transpose(1, 2, 0)
        groups = _descend(factors[1], factors[2], self.upper, b)
        return groups.transpose(2, 0, 1).reshape(-1, k)[self.lower : self.lower + n]

    def substitute(self, factors: PyTree[Array], rhs: Array, transpose: bool) -> Array:
        """Refined until each residual is rounding error; NaN for a column that stays far off."""
        offsets = tuple(range(-self.lower, self.upper + 1))
        matrix, sizes = (Diagonals(x, offsets) for x in (factors[0], magnitude(factors[0])))

        def solve(b: Array) -> Array:
            if transpose:
                return jax.vjp(lambda x: self._solve(factors, x), b)[1](b)[0]
            return self._solve(factors, b)

        def improve(x: Array, residual: Array, _: Array) -> tuple[Array, Array, Float[Array, " k"]]:
            x = x + solve(residual)
            residual = rhs - matrix.apply(x, transpose)
            scale = sizes.apply(magnitude(x), transpose) + magnitude(rhs)
            # Where the solution has died out, its digits do not matter.
            scale = scale + epsilon() ** 0.5 * scale.max(axis=0)
            return x, residual, (magnitude(residual) / jnp.where(scale > 0, scale, 1)).max(axis=0)

        def step(state: PyTree[Array], _: None) -> tuple[PyTree[Array], None]:
            wanted = eqxi.unvmap_any((state[2] > 2 * epsilon()).any())
            return jax.lax.cond(wanted, improve, lambda *same: same, *state), None

        start = jnp.zeros_like(rhs), rhs, jnp.ones_like(rhs[0].real)
        x, _, errors = jax.lax.scan(step, start, length=_PASSES)[0]
        return jnp.where(errors < epsilon() ** 0.6, x, jnp.nan)

    def entries_per_row(self, n: int) -> float:
        return 16 * (self.lower + self.upper)
