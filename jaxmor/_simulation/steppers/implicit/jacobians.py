"""The tangent of the nonlinear terms, within the storage of a sparse K."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._linalg import Coloured, Coordinates, Diagonals, Matrix
from ...._model import Motion, System, coloured_tangent


def _capacity(matrix: Matrix) -> tuple[int, int]:
    """What ranks the matrices: the kind of storage, and then its size."""
    if isinstance(matrix, Coloured):
        rank = 3
    elif isinstance(matrix, Diagonals):
        rank = 2 if 0 in matrix.offsets else 0
    else:
        rank = 1 if isinstance(matrix, Coordinates) else 0
    return rank, matrix.data.size


def host_of(matrices: tuple[Matrix, ...]) -> int:
    """The index of the matrix whose storage can best hold a Jacobian."""
    return max(reversed(range(len(matrices))), key=lambda i: _capacity(matrices[i]))


def jacobian_like(matrix: Matrix, system: System, at: Motion, by_velocity: bool) -> Array:
    """The tangent in the layout of `matrix.data`. Entries that do not fit are lumped."""
    n = len(at.x)

    def images(colours: Array, count: int) -> Array:
        return coloured_tangent(system, at, colours, count, by_velocity=by_velocity)

    if isinstance(matrix, Diagonals):
        width = max(matrix.offsets) - min(matrix.offsets) + 1
        states = jnp.arange(n)
        neighbours = states + np.array(matrix.offsets)[:, None]
        entries = jnp.take_along_axis(images(states % width, width), neighbours % width, axis=0)
        return jnp.where((neighbours >= 0) & (neighbours < n), entries, 0)
    rows, columns, _ = matrix.entries()
    if isinstance(matrix, Coloured):
        return images(matrix.colours, matrix.count)[matrix.colours[columns], rows]
    # Without a colouring, each row's sum goes to its diagonal, which may be stored several times.
    on_diagonal = rows == columns
    repeats = jax.ops.segment_sum(1.0 * on_diagonal, rows, n)
    shares = images(jnp.zeros(n, int), 1)[0] / jnp.maximum(repeats, 1)
    return jnp.where(on_diagonal, shares[rows], 0).reshape(matrix.data.shape)
