"""Dominant subspaces, with derivatives that stay finite when singular values cluster.

Everything here takes NumPy or JAX arrays. Under `jit` a rank cannot be a shape, so a subspace has
`size` rows of which all but the first `count` are zero.
"""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._bases.compression import library
from .._checks import is_traced


@jax.custom_jvp
def _variation(x: Any) -> Any:
    """Zero, with the first derivative of `x`."""
    return jnp.zeros_like(x)


@_variation.defjvp
def _variation_jvp(primals: Any, tangents: Any) -> Any:
    message = "`reduce` and `interpolate` have first derivatives only."
    return 0 * eqxi.nondifferentiable(primals[0], msg=message), tangents[0]


def _frozen(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def pad_rows(x: Any, size: int) -> Any:
    """Exactly `size` rows: the first ones of `x`, then zeros."""
    x = x[:size]
    return x if len(x) == size else library(x).pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1))


class Spectrum:
    """The SVD `matrix = U S Vh`, for its singular values and leading left subspaces."""

    def __init__(self, matrix: Any):
        self._xp = library(matrix)
        self._u, self._s, self._vh = self._xp.linalg.svd(_frozen(matrix), full_matrices=False)
        self._change = _variation(matrix) @ self._vh.conj().T if is_traced(matrix) else None

    @property
    def values(self) -> Any:
        if self._change is None:
            return self._s
        return self._s + (self._u.conj() * self._change).real.sum(axis=0)

    def rank(self, tolerance: float) -> Any:
        return (self._s > tolerance * self._s[0]).sum()

    def leading(self, count: Any, size: int) -> Any:
        """The first `count` rows of `U^H`.

        The derivative is that of the subspace. It divides only by gaps across the cut, and leaves
        out the rotations within the subspace, which change no reduced model.
        """
        u, s, kept = self._u, self._s, self._xp.arange(len(self._s)) < count
        if self._change is not None:
            inside = u.conj().T @ self._change
            unit = jnp.where(s[0] > 0, s[0], 1)
            t = s / unit
            gap = (t - t[:, None]) * (t + t[:, None])
            across = kept & ~kept[:, None] & (gap > 0)
            turn = (inside * t + inside.conj().T * t[:, None]) / jnp.where(across, gap, 1)
            if len(u) > len(s):
                u = u + (self._change - u @ inside) / jnp.where(kept, s, 1)
            u = u + self._u @ jnp.where(across, turn, 0) / unit
        return pad_rows((u * kept).conj().T, size)


def orthonormalize(rows: Any, count: Any) -> Any:
    """Orthonormal rows with the same leading spans.

    They are combinations of the given rows, unlike the Q of a QR factorization, so a state that
    is tiny because of its unit keeps its relative accuracy.
    """
    xp = library(rows)
    solve = (scipy.linalg if xp is np else jax.scipy.linalg).solve_triangular
    padding = xp.diag(xp.arange(len(rows)) >= count)
    lower = xp.linalg.qr(_frozen(rows).T, mode="r").T + padding
    rows = solve(lower, rows, lower=True, check_finite=False)
    lower = xp.linalg.cholesky(rows @ rows.conj().T + padding)
    return solve(lower, rows, lower=True, check_finite=False)
