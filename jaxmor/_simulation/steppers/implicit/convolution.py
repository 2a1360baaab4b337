"""Runge-Kutta convolution quadrature: any `kappa(d/dt)` from values of `kappa(s)`.

On the nodes of a uniform grid, `kappa(d/dt)` is a convolution with 3 x 3 weights. They are the
Taylor coefficients in `zeta` of `kappa(Delta(zeta) / h)`, where `Delta(zeta)` differentiates the
cubic through a step's nodes and the last node of the step before. `kappa` must be analytic, and
polynomially bounded, in the right half-plane.

Lubich and Ostermann, "Runge-Kutta methods for parabolic equations and convolution quadrature",
Math. Comp. 61 (1993).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ...._model import Coefficient
from ...._support import epsilon
from ...problem import TimeProblem
from .radau import DIFFERENTIATE, FROM_MODES, POLES, TO_MODES

_OVERSAMPLING = 4
"""Points on the contour per weight. With one, the weights would keep only half their digits."""
_BACKWARD = np.outer(DIFFERENTIATE.sum(axis=1), [0, 0, 1])


@functools.lru_cache(maxsize=4)
def _contour(count: int, precision: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The radius of a circle, points `zeta` on it, and the eigenvalues of `Delta` there."""
    size = _OVERSAMPLING * count
    # This radius makes aliasing and amplified rounding equal, at precision^0.8.
    radius = precision ** (1 / (size + count))
    zeta = radius * np.exp(-2j * np.pi * np.arange(size) / size)
    return radius, zeta, np.linalg.eigvals(DIFFERENTIATE - zeta[:, None, None] * _BACKWARD)


def weights(
    kappa: Callable[[Array], Array], h: Array, count: int, dtype: np.dtype
) -> Inexact[Array, "count 3 3"]:
    # A small circle would pass near points where Delta has a double eigenvalue.
    padded = max(count, 16)
    radius, zeta, roots = _contour(padded, epsilon())
    values = jax.vmap(jax.vmap(kappa))(roots / h)
    a, b, c = jnp.asarray(roots).T[..., None, None]
    fa, fb, fc = values.T[..., None, None]
    delta = DIFFERENTIATE - jnp.asarray(zeta)[:, None, None] * _BACKWARD
    eye = np.eye(3)
    # Newton's interpolation at the eigenvalues gives the function of the matrix.
    slope = (fb - fa) / (b - a)
    bend = ((fc - fb) / (c - b) - slope) / (c - a)
    symbol = fa * eye + (delta - a * eye) @ (slope * eye + bend * (delta - b * eye))
    result = jnp.fft.ifft(symbol, axis=0)[:count] / radius ** np.arange(count)[:, None, None]
    # The first weight must match the preconditioner to rounding.
    result = result.at[0].set((FROM_MODES * jax.vmap(kappa)(POLES / h)) @ TO_MODES)
    return result if jnp.issubdtype(dtype, jnp.complexfloating) else result.real


def state_weights(
    problem: TimeProblem, c: Coefficient, h: Array, count: int
) -> tuple[Inexact[Array, "count 3 3"], Inexact[Array, "count 3 d"]]:
    """`c(d/dt) x` as weights on `x^(d)`, which are milder than those on `x`, and on `z0`."""
    d = len(problem.z0)
    dtype = problem.z0.dtype

    def on_level(level: int) -> Array:
        return weights(lambda s: c(s, problem.p) / s**level, h, count, dtype)

    start = jnp.zeros((count, 3, d), dtype)
    for level in range(d if problem.at_rest else c.power, d):
        response = jnp.cumsum(on_level(level).sum(axis=2), axis=0)
        # A fractional derivative is Caputo's: it ignores initial values of lower order.
        counts = True if c.alpha is None else level >= c.power - c.alpha
        start = start.at[..., level].set(jnp.where(counts, response, 0))
    return on_level(d), start


def convolve(kernel: Array, signal: Inexact[Array, "count 3 m"]) -> Inexact[Array, "count 3 m"]:
    count = len(signal)
    spectra = (jnp.fft.fft(a, 2 * count, axis=0) for a in (kernel, signal))
    result = jnp.fft.ifft(jnp.matmul(*spectra), axis=0)[:count]
    return result if jnp.iscomplexobj(kernel) or jnp.iscomplexobj(signal) else result.real


def from_past(
    kernel: Array, past: Inexact[Array, "count 3 n"], steps: Array
) -> Inexact[Array, "steps 3 n"]:
    """The convolution at `steps`, for a `past` that is still zero from the first of them on."""
    lags = jnp.maximum(steps[:, None] - jnp.arange(len(past)), 0)
    return jnp.einsum("sjab,jbn->san", kernel[lags], past)
