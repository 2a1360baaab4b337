"""Delaying a piecewise cubic on a uniform grid by any time.

Over one step, the delayed signal consists of two pieces. It is replaced by the nearest cubic in
the least-squares sense, which is exact for a whole number of steps. Unlike sampling, this keeps the
integral of a jump or kink, and is differentiable in the delay.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ...._support import epsilon
from .radau import KNOTS, NODES, lagrange

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_POINTS, _WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2


def _kernel(theta: Array) -> Float[Array, "3 4"]:
    """The reproducing kernel of the cubics on [0, 1], between the nodes and `theta`."""
    return (lagrange(_POINTS, NODES) / _WEIGHTS) @ lagrange(_POINTS, theta).T


class DelayStencil(NamedTuple):
    """Step `i` sees `near @ piece[i - lag] + far @ piece[i - lag - 1]` at its nodes."""

    lag: Int[Array, ""]
    near: Float[Array, "3 4"]
    far: Float[Array, "3 4"]


def shift(tau: Array, h: Array) -> DelayStencil:
    lag = jnp.floor(jax.lax.stop_gradient(tau / h) + epsilon() ** 0.6)
    cut = tau / h - lag

    def part(start: Any, length: Any, offset: Any) -> Array:
        theta = start + length * _POINTS
        return (_kernel(theta) * (length * _WEIGHTS)) @ lagrange(KNOTS, theta + offset)

    return DelayStencil(lag.astype(int), part(cut, 1 - cut, -cut), part(0, cut, 1 - cut))


def delay_all(signal: Inexact[Array, "steps 4 m"], by: DelayStencil) -> Inexact[Array, "steps 3 m"]:
    """A whole signal, zero before its start, delayed and read at the nodes."""

    def earlier(lag: Array) -> Array:
        index = jnp.arange(len(signal)) - lag
        return jnp.where(index[:, None, None] >= 0, signal[jnp.maximum(index, 0)], 0)

    return by.near @ earlier(by.lag) + by.far @ earlier(by.lag + 1)
