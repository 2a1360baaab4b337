"""A fast loop over the rows of a matrix."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._support import kernel_hint


def row_loop(
    step: Callable[[PyTree, PyTree], PyTree],
    carry: PyTree[Array],
    rows: PyTree[Array],
    reverse: bool = False,
) -> PyTree[Array]:
    """`lax.scan` for a tiny body, as one kernel. The arguments must carry no derivative."""

    @jax.custom_batching.custom_vmap
    def kernel(carry: PyTree[Array], rows: PyTree[Array]) -> PyTree[Array]:
        return kernel_hint(functools.partial(jax.lax.scan, step, reverse=reverse), carry, rows)

    # JAX's own rule would move the batch axis inside the kernel, where each move is a copy.
    @kernel.def_vmap
    def side_by_side(
        size: int, batched: PyTree[bool], carry: PyTree[Array], rows: PyTree[Array]
    ) -> PyTree[Array]:
        def spread(x: Array, has_axis: bool) -> PyTree[Array]:
            return x if has_axis else jax.lax.broadcast(x, (size,))

        def behind_row(x: Array, has_axis: bool = True) -> PyTree[Array]:
            return jnp.swapaxes(x, 0, 1) if has_axis else x

        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched[1])
        carry = jax.tree.map(spread, carry, batched[0])
        rows = jax.tree.map(behind_row, rows, batched[1])
        carry, ys = row_loop(jax.vmap(step, (0, axes)), carry, rows, reverse)
        result = carry, jax.tree.map(behind_row, ys)
        return result, jax.tree.map(lambda _: True, result)

    return kernel(carry, rows)
