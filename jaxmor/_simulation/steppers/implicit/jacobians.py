"""The Jacobian of the polynomial terms, as a dense matrix or within a sparsity pattern."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ...._linalg import Coloured, Coordinates, Diagonals, Matrix
from ...._model import Form, Monomials, System, monomial_index, monomials, polynomial_at
from ...._support import AnyArray, add_up, along


def _products(f: Callable[[Array], Array], x: Array, directions: Array) -> Inexact[Array, "k n"]:
    return jax.vmap(lambda v: along(f, v)(x))(jnp.asarray(directions, x.dtype))


@functools.lru_cache(maxsize=32)
def _raised(n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For `x_j` times each monomial of one degree less: its column, and its power of `x_j`."""
    lower = monomials(n, degree - 1)[0]
    states = np.broadcast_to(np.arange(n)[:, None, None], (n, len(lower), 1))
    joined = np.concatenate([np.broadcast_to(lower, (n, *lower.shape)), states], axis=2)
    return monomial_index(np.moveaxis(joined, 2, 0), n), (joined == states).sum(axis=2)


def _form_jacobian(form: Form, x: Array) -> Inexact[Array, "n n"]:
    if not isinstance(form, Monomials) or form.degree < 2:
        return _products(lambda x: form.apply([x] * form.degree), x, jnp.eye(len(x))).T
    # Differentiating the tensor costs `degree` evaluations, and forward mode would cost n.
    columns, powers = _raised(len(x), form.degree)
    factors = [x[index] for index in monomials(len(x), form.degree - 1)[0].T]
    return (form.tensor[:, columns] * powers) @ functools.reduce(jnp.multiply, factors)


def dense_jacobian(system: System, x: Array, u: Array) -> Inexact[Array, "n n"]:
    groups = [(1, system.H), *zip(u, system.N)]
    return add_up(
        weight * c.scale * _form_jacobian(form, x)
        for weight, terms in groups
        for term in terms
        for c, form in zip(term.coefficients, term.forms)
    )


def _capacity(matrix: Matrix) -> tuple[int, int]:
    if isinstance(matrix, Diagonals):
        return 2 * (0 in matrix.offsets), matrix.data.size
    return 3 if isinstance(matrix, Coloured) else isinstance(matrix, Coordinates), matrix.data.size


def host_of(matrices: tuple[Matrix, ...]) -> int:
    """The index of the matrix whose storage can best hold a Jacobian."""
    return max(reversed(range(len(matrices))), key=lambda i: _capacity(matrices[i]))


def jacobian_like(matrix: Matrix, system: System, x: Array, u: Array) -> Array:
    """The Jacobian in the layout of `matrix.data`. Entries that do not fit are lumped."""

    def f(x: Array) -> Array:
        return polynomial_at(system, x, u, None)

    n = len(x)
    if isinstance(matrix, Diagonals):
        colours, index = max(matrix.offsets) - min(matrix.offsets) + 1, jnp.arange(n)
        images = _products(f, x, index % colours == np.arange(colours)[:, None])
        columns: AnyArray = index + np.array(matrix.offsets)[:, None]
        entries = jnp.take_along_axis(images, columns % colours, axis=0)
        return jnp.where((columns >= 0) & (columns < n), entries, 0)
    rows, columns, _ = matrix.entries()
    if isinstance(matrix, Coloured):
        images = _products(f, x, matrix.colours == np.arange(matrix.count)[:, None])
        return images[matrix.colours[columns], rows]
    repeats = jax.ops.segment_sum(1.0 * (rows == columns), rows, n)
    diagonal = _products(f, x, jnp.ones((1, n)))[0] / jnp.maximum(repeats, 1)
    return jnp.where(rows == columns, diagonal[rows], 0).reshape(matrix.data.shape)
