"""Any sparsity pattern, by SciPy's SuperLU on the host's cores."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Int

from .._arrays import to_device
from .._matrices import Matrix
from .._threads import core_count
from . import superlu
from .base import Solver


class SparseLU(Solver):
    name: ClassVar[str] = "sparse"
    cpu_lanes: ClassVar[int] = 8 * core_count()
    uses_all_cores: ClassVar[bool] = True

    order: Int[Array, " n"]
    position: Int[Array, " n"]
    indices: Int[Array, " entries"]
    pointers: Int[Array, " n+1"]
    """With `indices`, the reordered pattern in compressed-column form."""
    slots: tuple[Int[Array, " stored"], ...]
    """Where each matrix's entries lie in that pattern."""
    fill: int = eqx.field(static=True)

    def __init__(self, matrices: tuple[Matrix, ...], pattern: sp.csr_array):
        n = pattern.shape[0]
        position, factor_entries = superlu.fill_reducing_order(pattern)
        keys = [
            position[columns].astype(np.int64) * n + position[rows]
            for rows, columns in (matrix.positions() for matrix in matrices)
        ]
        union = np.unique(np.concatenate(keys))
        self.order, self.position, self.indices, self.pointers, *slots = (
            to_device(array.astype(np.int32))
            for array in (
                np.argsort(position),
                position,
                union % n,
                np.searchsorted(union, np.arange(n + 1) * n),
                *(np.searchsorted(union, key) for key in keys),
            )
        )
        self.slots = tuple(slots)
        self.fill = -(-factor_entries // n)

    def init(self, matrices: tuple[Matrix, ...], values: Array) -> Any:
        data = jnp.stack(
            [
                jax.ops.segment_sum(jnp.asarray(matrix.entries()[2]), slots, len(self.indices))
                for matrix, slots in zip(matrices, self.slots)
            ]
        )
        recipe = (self.indices, self.pointers, data, values)
        ticket = jax.pure_callback(
            superlu.factor, jax.ShapeDtypeStruct((), np.int32), *recipe, vmap_method="expand_dims"
        )
        return ticket, recipe

    def compute(self, state: Any, rhs: Array, transpose: bool) -> Array:
        ticket, recipe = state
        solution = jax.pure_callback(
            functools.partial(superlu.solve, transpose=transpose),
            jax.ShapeDtypeStruct(rhs.shape, rhs.dtype),
            ticket,
            rhs[self.order],
            *recipe,
            vmap_method="expand_dims",
        )
        return solution[self.position]

    def entries_per_row(self, n: int) -> float:
        return 2 * self.fill
