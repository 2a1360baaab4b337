"""The mass matrix and the stiffness of linear elasticity; in NumPy, unless a value is traced."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .._linalg import Matrix, as_matrix, coordinates
from .._support import AnyArray, is_traced, namespace
from ._cells import Rule
from ._space import Space, incidence

_PAIRS_AT_ONCE = 2**15


def add_at(positions: Int[np.ndarray, " k"], values: AnyArray, size: int) -> AnyArray:
    """Sum the rows of `values` that have the same position."""
    if is_traced(values):
        return jnp.zeros((size, *values.shape[1:]), values.dtype).at[positions].add(values)
    return incidence(positions[:, None], size).T @ values


def _by_pairs(
    space: Space, blocks_of: Callable[[slice], AnyArray], traced: bool
) -> tuple[np.ndarray, np.ndarray, AnyArray]:
    """The distinct pairs of nodes, and the sum of the elements' blocks for each.

    `blocks_of` gives those of some elements, of shape (elements, nodes, nodes, k, k).
    """
    count, size = space.cells.shape
    pairs = space.cells[:, :, None] * space.size + space.cells[:, None, :]
    pairs, slots = np.unique(pairs.ravel(), return_inverse=True)
    slots = slots.reshape(count, -1)

    def symmetric(part: slice) -> AnyArray:
        # Exact symmetry halves the cost of factoring.
        blocks = blocks_of(part)
        blocks = (blocks + blocks.transpose(0, 2, 1, 4, 3)) / 2
        return blocks.reshape(-1, *blocks.shape[3:])

    rows, columns = np.divmod(pairs, space.size)
    if traced:
        return rows, columns, add_at(slots.ravel(), symmetric(slice(None)), len(pairs))
    # All the blocks together would be the largest array of a solid, several times over.
    at_once = max(1, _PAIRS_AT_ONCE // size**2)
    sums = np.zeros((len(pairs), *symmetric(slice(1)).shape[1:]))
    for first in range(0, count, at_once):
        part = slice(first, first + at_once)
        blocks = symmetric(part)
        touched, local = np.unique(slots[part].ravel(), return_inverse=True)
        added = add_at(local, blocks.reshape(len(local), -1), len(touched))
        sums[touched] += added.reshape(-1, *sums.shape[1:])
    return rows, columns, sums


def _on_states(rows: np.ndarray, columns: np.ndarray, values: AnyArray, n: int) -> Matrix:
    rows, columns = np.broadcast_arrays(rows.astype(np.int32), columns.astype(np.int32))
    free = (rows >= 0) & (columns >= 0)
    values = namespace(values).broadcast_to(values, free.shape).ravel()
    if is_traced(values):
        return coordinates(values[np.flatnonzero(free)], rows[free], columns[free], (n, n))
    # Zeros go here too, since each further copy of these arrays takes fresh memory.
    free &= values.reshape(free.shape) != 0
    entries = (values[free.ravel()], (rows[free], columns[free]))
    return as_matrix(sp.coo_array(entries, shape=(n, n)), "mesh")


def mass_matrix(
    space: Space, states: np.ndarray, rule: Rule, masses: Float[AnyArray, "elements points"]
) -> Matrix:
    """The consistent one. The same scalar matrix acts in each direction."""
    products = rule.values[:, :, None] * rule.values[:, None, :]

    def blocks_of(part: slice) -> AnyArray:
        return namespace(masses).tensordot(masses[part], products[..., None, None], 1)

    rows, columns, sums = _by_pairs(space, blocks_of, is_traced(masses))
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
    size = space.cells.shape[1]

    def blocks_of(part: slice) -> AnyArray:
        products = _gradient_products(rule, inverse[part], volumes[part])
        return (products @ _elasticity(lame[part], shear[part])).reshape(-1, size, size, 3, 3)

    rows, columns, sums = _by_pairs(space, blocks_of, is_traced(inverse, volumes, lame, shear))
    return _on_states(states[rows, :, None], states[columns, None, :], sums, states.max() + 1)
