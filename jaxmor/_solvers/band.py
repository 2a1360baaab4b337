"""What the solvers for band matrices share: reordering, assembly, and a fast loop over rows."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Inexact, Int

from .._matrices import Diagonals, Matrix
from .base import Solver, magnitude


def row_loop(step: Callable[..., Any], carry: Any, rows: Any, reverse: bool = False) -> Any:
    """`lax.scan` for a tiny body, with a hint that XLA's CPU backend compile it as one kernel.

    Without the hint, older versions dispatch each operation of each row on its own, which is
    about five times slower. Other backends ignore it.
    """
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return _scan(step, carry, rows, reverse)


def _plain_scan(step: Callable[..., Any], carry: Any, rows: Any, reverse: bool) -> Any:
    return jax.lax.scan(step, carry, rows, reverse=reverse)


_scan = jax.jit(_plain_scan, static_argnums=(0, 3))


def reciprocal(z: Array) -> Array:
    """`1 / z` without the overflow guards of complex division, which scaled rows do not need."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    inverse = 1 / (z.real * z.real + z.imag * z.imag)
    return jax.lax.complex(z.real * inverse, -z.imag * inverse)


class BandSolver(Solver):
    """A solver for matrices with `lower` and `upper` diagonals beside the main one."""

    lower: int = eqx.field(static=True)
    upper: int = eqx.field(static=True)
    order: Int[Array, " n"] | None = None
    """The states in the order that makes the band narrow."""
    position: Int[Array, " n"] | None = None
    """The inverse of `order`."""

    @abc.abstractmethod
    def eliminate(self, band: Inexact[Array, "width n"]) -> Any:
        """Factor the matrix whose entry `(i, j)` is `band[lower + j - i, i]`."""

    @abc.abstractmethod
    def substitute(self, factors: Any, rhs: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]: ...

    @abc.abstractmethod
    def substitute_transposed(self, factors: Any, rhs: Array) -> Array: ...

    def _band(self, matrix: Matrix) -> Inexact[Array, "width n"]:
        n, offsets = matrix.shape[0], range(-self.lower, self.upper + 1)
        if isinstance(matrix, Diagonals) and self.position is None:
            stored = {offset: matrix.data[k] for k, offset in enumerate(matrix.offsets)}
            return jnp.stack([stored.get(offset, jnp.zeros(n)) for offset in offsets])
        rows, columns, values = matrix.entries()
        if self.position is not None:
            rows, columns = self.position[rows], self.position[columns]
        empty = jnp.zeros((len(offsets), n), values.dtype)
        return empty.at[self.lower + columns - rows, rows].add(values)

    def init(self, matrices: tuple[Matrix, ...], values: Array) -> Any:
        band = jnp.asarray(sum(values[i] * self._band(m) for i, m in enumerate(matrices)))
        # Pivoting compares rows, so they must be of one scale.
        sizes = magnitude(band)
        # XLA fuses a few additions with their neighbours, and a reduction with nothing.
        scale = 1 / (sum(sizes[1:], sizes[0]) if len(band) <= 8 else sizes.sum(axis=0))
        return self.eliminate(band * scale), scale[:, None]

    def compute(self, state: Any, rhs: Array, transpose: bool) -> Array:
        factors, scale = state
        if self.order is not None:
            rhs = rhs[self.order]
        if transpose:
            solution = scale * self.substitute_transposed(factors, rhs)
        else:
            solution = self.substitute(factors, scale * rhs)
        return solution if self.position is None else solution[self.position]

    def entries_per_row(self, n: int) -> float:
        return 3 * (self.lower + self.upper + 1)
