"""Loops and dense algebra that run in NumPy for concrete values, and in JAX for traced ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._support import AnyArray, is_traced, one_at_a_time, side_by_side, stopped


def plain(tree: PyTree) -> PyTree:
    """The values without their derivatives, and in NumPy unless they are still traced."""
    tree = stopped(tree)
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def for_each(function: Callable[..., PyTree], *arrays: AnyArray) -> PyTree:
    """The function of each row, stacked."""
    if is_traced(arrays):
        return jax.lax.map(lambda row: function(*row), arrays)
    return jax.tree.map(lambda *x: np.array(x), *map(function, *arrays))


def in_groups(function: Callable[[AnyArray], AnyArray], rows: AnyArray, size: int) -> AnyArray:
    """A function of several rows, on about `size` at a time and on all cores."""
    if is_traced(rows):
        return for_each(lambda row: function(row[None])[0], rows)
    return np.concatenate(
        side_by_side(function, np.array_split(rows, -(-len(rows) // (size or 1))))
    )


def add_at(array: AnyArray, index: tuple, values: AnyArray) -> AnyArray:
    """In place, for an array of NumPy."""
    if isinstance(array, np.ndarray):
        array[index] += values
        return array
    return array.at[index].add(values)


def solve(A: AnyArray, b: AnyArray) -> AnyArray:
    """For one system or a stack of them. A singular one gives no finite result."""
    if is_traced(A, b):
        return for_each(solve, A, b) if A.ndim > 2 else one_at_a_time(jnp.linalg.solve)(A, b)
    try:
        return np.linalg.solve(A, b)
    except np.linalg.LinAlgError:
        return np.full_like(b, np.nan)


def eigen(A: AnyArray) -> tuple[AnyArray, AnyArray]:
    return (
        one_at_a_time(lambda A: tuple(jnp.linalg.eig(A)))(A) if is_traced(A) else np.linalg.eig(A)
    )


def eigenvalues(A: AnyArray) -> AnyArray:
    """Of a stack of matrices."""
    if is_traced(A):
        return for_each(one_at_a_time(jnp.linalg.eigvals), A)
    return np.linalg.eigvals(A) + 0j
