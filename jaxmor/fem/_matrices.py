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
    rows, columns = np.broadcast_arrays(rows, columns)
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


def stiffness_matrix(
    space: Space,
    states: np.ndarray,
    rule: Rule,
    inverse: Float[AnyArray, "elements 3 3 points"],
    volumes: Float[AnyArray, "elements points"],
    lame: Float[AnyArray, " elements"],
    shear: Float[AnyArray, " elements"],
) -> Matrix:
    """With `S = ∫ grad N_a ⊗ grad N_b`, a pair of nodes has `lame S + shear (S^T + tr(S) I)`."""
    count, size = space.cells.shape
    gradients = rule.slopes.transpose(1, 2, 0) @ inverse.transpose(0, 3, 1, 2)
    flat = gradients.reshape(count, -1, 3 * size)
    S = ((volumes[..., None] * flat).swapaxes(1, 2) @ flat).reshape(count, size, 3, size, 3)
    S, lame, shear = S.swapaxes(2, 3), lame.reshape(-1, 1, 1, 1, 1), shear.reshape(-1, 1, 1, 1, 1)
    trace = S.trace(0, 3, 4)[..., None, None] * np.eye(3)
    rows, columns, sums = _by_pairs(space, lame * S + shear * (S.swapaxes(3, 4) + trace))
    return _on_states(states[rows, :, None], states[columns, None, :], sums, states.max() + 1)
