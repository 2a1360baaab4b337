"""The simplified Newton iteration of time steps and steady states.

See Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.8.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import magnitude
from .._support import Scalar, epsilon


def peak(values: Array, axis: int | tuple[int, ...] | None = None) -> Float[Array, "*rest"]:
    # A maximum is not sure to carry a NaN through.
    return jnp.where(jnp.isnan(values), jnp.inf, magnitude(values)).max(axis)


class Iteration(NamedTuple):
    x: Array
    change: Array
    rate: Array
    taken: Array
    converged: Array


def iterate(
    correction: Callable[[Array], Array],
    size: Callable[[Array, Array], tuple[Array, Array]],
    x: Array,
    tol: Scalar,
    limit: int | Array,
    slowest: float,
) -> Iteration:
    """Subtract corrections until the error left is below `tol`, or they shrink too slowly.

    Args:
        size: takes a correction and the corrected x, and gives the size of each.
        limit: the most corrections. If it is a vector, the last axis of x holds so many
            independent problems, and `size` gives a vector too.
    """
    problems = jnp.shape(limit)

    def proceeds(it: Iteration) -> Array:
        return ~it.converged & (it.taken < limit) & (it.rate < slowest)

    def improve(it: Iteration) -> Iteration:
        # Without the barrier, XLA computes the correction again for each of its uses.
        step = jax.lax.optimization_barrier(correction(it.x))
        change, scale = size(step, it.x - step)
        rate = change / it.change
        left = jnp.where((it.taken > 0) & (rate < 0.5), 2 * rate, 1) * change
        # Corrections that are tiny and no longer shrink are rounding noise.
        noise = (rate >= 0.5) & (change <= epsilon() ** 0.7 * scale)
        converged = ((left <= tol * scale) | noise) & (change < jnp.inf)
        x = jnp.where((rate < slowest) | (rate < 1) | converged, it.x - step, it.x)
        improved = Iteration(x, change, rate, it.taken + 1, converged)
        if not problems:
            return improved
        is_open = proceeds(it)
        return jax.tree.map(lambda new, old: jnp.where(is_open, new, old), improved, it)

    start = Iteration(
        x,
        change=jnp.full(problems, jnp.inf),
        rate=jnp.zeros(problems),
        taken=jnp.zeros(problems, int),
        converged=jnp.zeros(problems, bool),
    )
    return jax.lax.while_loop(lambda it: proceeds(it).any(), improve, start)
