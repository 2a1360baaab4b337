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


def peak(values: Array) -> Float[Array, ""]:
    # A maximum is not sure to carry a NaN through.
    return jnp.where(jnp.isnan(values), jnp.inf, magnitude(values)).max()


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
    """Subtract corrections until the error left is below `tol`, or they shrink too slowly."""

    def proceed(it: Iteration) -> Array:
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
        return Iteration(x, change, rate, it.taken + 1, converged)

    start = Iteration(x, jnp.array(jnp.inf), jnp.array(0.0), jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(proceed, improve, start)
