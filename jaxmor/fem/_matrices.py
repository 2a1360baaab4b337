"""The mass matrix and the stiffness of linear elasticity; in NumPy, unless a value is traced."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .._linalg import Matrix, as_matrix, coordinates
from .._support import AnyArray, is_traced, namespace
from ._cells import Rule
from ._space import Space, incidence


def add_at(positions: Int[np.ndarray, " k"], values: AnyArray, size: int) -> AnyArray:
    """Sum the rows of `values` that have the same position."""
    if is_traced(values):
        return jnp.zeros((size, *values.shape[1:]), values.dtype).at[positions].add(values)
    return incidence(positions[:, None], size).T @ values


def _by_pairs(space: Space, blocks: AnyArray) -> tuple[np.ndarray, np.ndarray, AnyArray]:
    """The distinct pairs of nodes, and the sum of the elements' blocks for each."""
    pairs = space.cells[:, :, None] * space.size + space.cells[:, None, :]
    pairs, slots = np.unique(pairs.ravel(), return_inverse=True)
    rows, columns = np.divmod(pairs, space.size)
    sums = add_at(slots, blocks.reshape(len(slots), -1), len(pairs)).reshape(-1, *blocks.shape[3:])
    # Exact symmetry halves the cost of factoring.
    mirrored = sums[np.searchsorted(pairs, columns * space.size + rows)]
    return rows, columns, (sums + mirrored.swapaxes(1, 2)) / 2


def _on_states(rows: np.ndarray, columns: np.ndarray, values: AnyArray, n: int) -> Matrix:
    rows, columns = np.broadcast_arrays(rows.astype(np.int32), columns.astype(np.int32))
    free = (rows >= 0) & (columns >= 0)
    values = namespace(values).broadcast_to(values, free.shape).ravel()[np.flatnonzero(free)]
    if is_traced(values):
        return coordinates(values, rows[free], columns[free], (n, n))
    return as_matrix(sp.coo_array((values, (rows[free], columns[free])), shape=(n, n)), "mesh")


def mass_matrix(
    space: Space, states: np.ndarray, rule: Rule, masses: Float[AnyArray, "elements points"]
) -> Matrix:
    """The consistent one. The same scalar matrix acts in each direction."""
    products = rule.values[:, :, None] * rule.values[:, None, :]
    blocks = namespace(masses).tensordot(masses, products[..., None, None], 1)
    rows, columns, sums = _by_pairs(space, blocks)
    return _on_states(states[rows], states[columns], sums[:, 0], states.max() + 1)


def _gradient_products(
    rule: Rule,
    inverse: Float[AnyArray, "elements 3 3 points"],
    volumes: Float[AnyArray, "elements points"],
) -> Float[AnyArray, "elements pairs 9"]:
    """`S = ∫ grad N_a ⊗ grad N_b`, for each pair of an element's nodes."""
    count = len(volumes)
    size = rule.values.shape[1]
    gradients = rule.slopes.transpose(1, 2, 0) @ inverse.transpose(0, 3, 1, 2)
    flat = gradients.reshape(count, -1, 3 * size)
    products = (volumes[..., None] * flat).swapaxes(1, 2) @ flat
    return products.reshape(count, size, 3, size, 3).swapaxes(2, 3).reshape(count, -1, 9)


def _elasticity(
    lame: Float[AnyArray, " elements"], shear: Float[AnyArray, " elements"]
) -> Float[AnyArray, "elements 9 9"]:
    """The map from S to `lame S + shear (S^T + tr(S) I)`, which is the block of a pair of nodes."""
    same = np.eye(9)
    transposed = same.reshape(9, 3, 3).swapaxes(1, 2).reshape(9, 9)
    trace = np.outer(np.eye(3), np.eye(3))
    return lame[:, None, None] * same + shear[:, None, None] * (transposed + trace)


def stiffness_matrix(
    space: Space,
    states: np.ndarray,
    rule: Rule,
    inverse: Float[AnyArray, "elements 3 3 points"],
    volumes: Float[AnyArray, "elements points"],
    lame: Float[AnyArray, " elements"],
    shear: Float[AnyArray, " elements"],
) -> Matrix:
    """That of Hooke's law."""
    count, size = space.cells.shape
    # The blocks are the largest arrays of a solid, so one product makes them, and none is kept.
    blocks = _gradient_products(rule, inverse, volumes) @ _elasticity(lame, shear)
    rows, columns, sums = _by_pairs(space, blocks.reshape(count, size, size, 3, 3))
    del blocks
    return _on_states(states[rows, :, None], states[columns, None, :], sums, states.max() + 1)
