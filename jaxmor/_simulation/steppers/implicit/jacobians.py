"""The Jacobian of the nonlinear terms, as a dense matrix or within a sparsity pattern."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from ...._linalg import Coloured, Coordinates, Diagonals, Matrix
from ...._model import System
from ...._support import AnyArray


class Point(NamedTuple):
    x: Inexact[Array, " n"]
    u: Inexact[Array, " m"]
    v: Any = None
    """The velocity, if a term uses it."""


def _tangent(
    system: System, at: Point, colours: Int[AnyArray, " n"], count: int, by_velocity: bool
) -> Inexact[Array, "count n"]:
    """As `Form.jacobian`, for all terms."""
    total = jnp.zeros((count, len(at.x)), at.x.dtype)
    for weight, terms in [(1, system.H), *zip(at.u, system.N)]:
        for c, form in (pair for term in terms for pair in zip(term.coefficients, term.forms)):
            if form.uses_velocity:
                seeds = jnp.concatenate(
                    [colours, jnp.full_like(colours, -1)][:: 1 - 2 * by_velocity]
                )
                total += c.scale * form.jacobian(jnp.concatenate([at.x, at.v]), seeds, count)
            elif not by_velocity:
                total += weight * c.scale * form.jacobian(at.x, colours, count)
    return total


def dense_jacobian(
    system: System, x: Array, u: Array, v: Array | None = None, by_velocity: bool = False
) -> Inexact[Array, "n n"]:
    """Of all terms, whose coefficients must hold their whole value in `scale`."""
    return _tangent(system, Point(x, u, v), np.arange(len(x)), len(x), by_velocity).T


def _capacity(matrix: Matrix) -> tuple[int, int]:
    if isinstance(matrix, Diagonals):
        return 2 * (0 in matrix.offsets), matrix.data.size
    return 3 if isinstance(matrix, Coloured) else isinstance(matrix, Coordinates), matrix.data.size


def host_of(matrices: tuple[Matrix, ...]) -> int:
    """The index of the matrix whose storage can best hold a Jacobian."""
    return max(reversed(range(len(matrices))), key=lambda i: _capacity(matrices[i]))


def jacobian_like(matrix: Matrix, system: System, at: Point, by_velocity: bool) -> Array:
    """The Jacobian in the layout of `matrix.data`. Entries that do not fit are lumped."""
    n = len(at.x)
    if isinstance(matrix, Diagonals):
        colours, index = max(matrix.offsets) - min(matrix.offsets) + 1, jnp.arange(n)
        images = _tangent(system, at, index % colours, colours, by_velocity)
        columns: AnyArray = index + np.array(matrix.offsets)[:, None]
        entries = jnp.take_along_axis(images, columns % colours, axis=0)
        return jnp.where((columns >= 0) & (columns < n), entries, 0)
    rows, columns, _ = matrix.entries()
    if isinstance(matrix, Coloured):
        images = _tangent(system, at, matrix.colours, matrix.count, by_velocity)
        return images[matrix.colours[columns], rows]
    repeats = jax.ops.segment_sum(1.0 * (rows == columns), rows, n)
    diagonal = _tangent(system, at, jnp.zeros(n, int), 1, by_velocity)[0] / jnp.maximum(repeats, 1)
    return jnp.where(rows == columns, diagonal[rows], 0).reshape(matrix.data.shape)
