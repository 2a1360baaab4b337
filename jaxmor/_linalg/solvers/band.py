"""What the solvers for band matrices share: reordering, assembly and scaling."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PyTree

from ..._support import add_up
from ..storage import Diagonals, Matrix
from .base import Solver, magnitude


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
    def eliminate(self, band: PyTree[Array]) -> PyTree[Array]:
        """Factor the matrix whose entry `(i, j)` is `band[lower + j - i][i]`."""

    @abc.abstractmethod
    def substitute(self, factors: PyTree[Array], rhs: Array, transpose: bool) -> Array:
        """Solve with the factored matrix, or its plain transpose, for each column of `rhs`."""

    def _band(self, matrix: Matrix) -> Inexact[Array, "width n"]:
        rows, columns, values = matrix.entries()
        if self.position is not None:
            rows, columns = self.position[rows], self.position[columns]
        empty = jnp.zeros((self.lower + self.upper + 1, matrix.shape[0]), values.dtype)
        return empty.at[self.lower + columns - rows, rows].add(values)

    def _diagonals(self, matrices: tuple[Any, ...], values: Array) -> list[Array]:
        """The band of a sum of `Diagonals`, each from only the matrices that have it."""
        band: list[Any] = [0] * (self.lower + self.upper + 1)
        for i, matrix in enumerate(matrices):
            for k, offset in enumerate(matrix.offsets):
                band[self.lower + offset] += values[i] * matrix.data[k]
        return [jnp.full(matrices[0].shape[0], x, values.dtype) for x in band]

    def init(self, matrices: tuple[Matrix, ...], values: Array) -> PyTree[Array]:
        # Pivoting compares rows, so they must be of one scale.
        if self.position is None and all(isinstance(matrix, Diagonals) for matrix in matrices):
            diagonals = self._diagonals(matrices, values)
            scale = 1 / add_up(map(magnitude, diagonals))
            return self.eliminate([x * scale for x in diagonals]), scale[:, None]
        band = add_up(values[i] * self._band(m) for i, m in enumerate(matrices))
        scale = 1 / magnitude(band).sum(axis=0)
        return self.eliminate(band * scale), scale[:, None]

    def compute(self, state: PyTree[Array], rhs: Array, transpose: bool) -> Array:
        factors, scale = state
        rhs = rhs if self.order is None else rhs[self.order]
        if transpose:
            solution = scale * self.substitute(factors, rhs, True)
        else:
            solution = self.substitute(factors, scale * rhs, False)
        return solution if self.position is None else solution[self.position]

    def entries_per_row(self, n: int) -> float:
        return 3 * (self.lower + self.upper + 1)
