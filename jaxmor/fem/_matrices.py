"""The mass matrix and the stiffness of linear elasticity; in NumPy, unless a value is traced."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .._linalg import Matrix, as_matrix, coordinates
from .._support import AnyArray, is_traced, namespace
from ._cells import Rule, volume_rule
from ._mesh import incidence
from ._space import Geometry, Space

_PAIRS_AT_ONCE = 2**15


def add_at(positions: Int[np.ndarray, " k"], values: AnyArray, size: int) -> AnyArray:
    """Sum the rows of `values` that have the same position."""
    if is_traced(values):
        return jnp.zeros((size, *values.shape[1:]), values.dtype).at[positions].add(values)
    return incidence(positions[:, None], size).T @ values


def _symmetric(blocks: Float[AnyArray, "elements nodes nodes k k"]) -> AnyArray:
    """Exact symmetry halves the cost of factoring."""
    blocks = (blocks + blocks.transpose(0, 2, 1, 4, 3)) / 2
    return blocks.reshape(-1, blocks.shape[-1] ** 2)


def _by_pairs(
    space: Space, matrices: Callable[[int, slice], AnyArray], traced: bool
) -> tuple[np.ndarray, np.ndarray, Float[AnyArray, "pairs entries"]]:
    """The distinct pairs of nodes, and the sum of the elements' entries for each.

    `matrices` gives those of some elements of a block, of shape (elements, nodes, nodes, k, k).
    """
    listed = [x.cells[:, :, None] * space.size + x.cells[:, None, :] for x in space.blocks]
    ends = np.cumsum([x.size for x in listed])
    pairs, slots = np.unique(np.concatenate(listed, axis=None), return_inverse=True)
    rows, columns = np.divmod(pairs, space.size)
    if traced:
        entries = [_symmetric(matrices(k, slice(None))) for k in range(len(listed))]
        return rows, columns, add_at(slots, jnp.concatenate(entries), len(pairs))
    # All the entries together would be the largest array of a solid, several times over.
    sums = np.zeros((len(pairs), _symmetric(matrices(0, slice(1))).shape[1]))
    for k, (block, own) in enumerate(zip(space.blocks, np.split(slots, ends))):
        own = own.reshape(len(block.cells), -1)
        at_once = max(1, _PAIRS_AT_ONCE // own.shape[1])
        for first in range(0, len(own), at_once):
            part = slice(first, first + at_once)
            touched, local = np.unique(own[part].ravel(), return_inverse=True)
            sums[touched] += add_at(local, _symmetric(matrices(k, part)), len(touched))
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
    space: Space,
    states: np.ndarray,
    geometries: Sequence[Geometry],
    density: Float[AnyArray, " elements"],
) -> Matrix:
    """The consistent one. The same scalar matrix acts in each direction."""
    masses = [density[x.block.members, None] * x.volumes for x in geometries]
    products = [x.rule.values[:, :, None] * x.rule.values[:, None, :] for x in geometries]

    def matrices(k: int, part: slice) -> AnyArray:
        return namespace(masses).tensordot(masses[k][part], products[k][..., None, None], 1)

    rows, columns, sums = _by_pairs(space, matrices, is_traced(masses))
    return _on_states(states[rows], states[columns], sums, states.max() + 1)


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
    space: Space, states: np.ndarray, data: Sequence[tuple[AnyArray, ...]]
) -> Matrix:
    """That of Hooke's law. For each block, `data` has the inverse Jacobians, volumes and moduli."""

    def matrices(k: int, part: slice) -> AnyArray:
        cell = space.blocks[k].cell
        inverse, volumes, lame, shear = (x[part] for x in data[k])
        products = _gradient_products(volume_rule(cell, cell.stiffness_degree), inverse, volumes)
        return (products @ _elasticity(lame, shear)).reshape(-1, cell.size, cell.size, 3, 3)

    rows, columns, sums = _by_pairs(space, matrices, is_traced(data))
    entries = sums.reshape(-1, 3, 3)
    return _on_states(states[rows, :, None], states[columns, None, :], entries, states.max() + 1)
