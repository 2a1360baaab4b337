"""Many small dense systems of equations side by side, by nothing but arithmetic on arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_PANEL = 8
"""After so many columns, those that are done are dropped. Each panel is compiled on its own."""


def eliminate(
    matrices: Float[Array, "n n batch"],
    rhs: Float[Array, "n batch"],
    preconditioner: Float[Array, "n n"] | None = None,
) -> Float[Array, "n batch"]:
    """Gauss-Jordan elimination without pivoting, for matrices with a definite symmetric part.

    With the batch along the last axis, each operation fills a core's vector registers. A batch of
    LAPACK calls is no faster at these sizes, and can deadlock. Other matrices need a
    `preconditioner` that brings them all near to 1.
    """
    n = len(rhs)
    table = jnp.concatenate([matrices, rhs[:, None]], axis=1)
    if preconditioner is not None:
        table = jnp.tensordot(preconditioner, table, 1)

    def take(array: Array, index: Array, axis: int) -> Array:
        return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)

    for first in range(0, n, _PANEL):

        def clear_column(k: Array, table: Array, first: int = first) -> Array:
            row = take(table, first + k, 0)
            # Without the barrier, XLA divides anew for each entry, and cannot work in place.
            row, column = jax.lax.optimization_barrier((row / take(row, k, 0), take(table, k, 1)))
            is_pivot_row = (np.arange(n) == first + k)[:, None, None]
            return jnp.where(is_pivot_row, row, table - column[:, None] * row)

        width = min(_PANEL, n - first)
        table = jax.lax.fori_loop(0, width, clear_column, table)[:, width:]
    return table[:, 0]
