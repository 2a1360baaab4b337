"""Dominant subspaces, with derivatives that stay finite when singular values cluster.

Everything here takes NumPy or JAX arrays. Under `jit` a rank cannot be a shape, so a subspace has
`size` rows of which all but the first `count` are zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Inexact

from .._support import (
    AnyArray,
    epsilon,
    first_order_only,
    is_traced,
    library,
    one_at_a_time,
    pad_rows,
    variation,
)


def are_tied(larger: Float[AnyArray, "..."], smaller: Float[AnyArray, "..."]) -> Bool[Array, "..."]:
    """Whether two singular values are so close that their vectors turn at the slightest change."""
    return larger - smaller <= epsilon() ** 0.4 * larger  # type: ignore[return-value]


def _frozen(function: Callable[[Any], Any], x: Any) -> Any:
    """A factorization of `x`, which no derivative passes through."""
    return one_at_a_time(function)(jax.lax.stop_gradient(x)) if is_traced(x) else function(x)


def _svd(x: Any) -> Any:
    return tuple(library(x).linalg.svd(x, full_matrices=False))


def whitening(rows: Any) -> Any:
    """The lower triangular matrix that makes the nonzero rows orthonormal."""
    xp = library(rows)
    lower = xp.linalg.qr(rows.T, mode="r").T + xp.diag(~rows.any(axis=1))
    solve = (scipy.linalg if xp is np else jax.scipy.linalg).solve_triangular
    return solve(lower, xp.eye(len(rows), dtype=lower.dtype), lower=True, check_finite=False)


class DifferentiableSVD:
    """The SVD `matrix = U S Vh`, for its singular values and leading left subspaces."""

    def __init__(self, matrix: Any):
        self._xp = library(matrix)
        self._u, self._s, self._vh = _frozen(_svd, matrix)
        self._change = None
        if is_traced(matrix):
            what = "Each of `reduce`, `interpolate` and `frequency_error`"
            self._change = variation(first_order_only(matrix, what)) @ self._vh.conj().T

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
        out the rotations within the subspace, which change no reduced model. Where the cut
        splits equal singular values there is no derivative, and their vectors are held fixed.
        """
        u = self._u
        s = self._s
        kept = self._xp.arange(len(self._s)) < count
        if self._change is not None:
            inside = u.conj().T @ self._change
            unit = jnp.where(s[0] > 0, s[0], 1)
            t = s / unit
            gap = (t - t[:, None]) * (t + t[:, None])
            across = kept & ~kept[:, None] & ~are_tied(t, t[:, None])
            turn = (inside * t + inside.conj().T * t[:, None]) / jnp.where(across, gap, 1)
            if len(u) > len(s):
                u = u + (self._change - u @ inside) / jnp.where(kept, s, 1)
            u = u + self._u @ jnp.where(across, turn, 0) / unit
        return pad_rows((u * kept).conj().T, size)


def new_directions(
    basis: Inexact[np.ndarray, "size n"], rows: Inexact[np.ndarray, "k n"], floor: float
) -> Inexact[np.ndarray, "new n"]:
    """Orthonormal rows that span what `rows` hold beyond the orthonormal `basis`, above `floor`.

    This is block Gram-Schmidt, repeated until a pass changes nothing, with the Gram matrix's
    eigenvectors within the block (Stathopoulos and Wu, "A Block Orthogonalization Procedure with
    Constant Synchronization Requirements", 2002). As in `orthonormalize`, tiny states keep their
    digits.
    """
    first = True
    while len(rows):
        rows = rows - (rows @ basis.T.conj()) @ basis
        squares, mix = np.linalg.eigh(rows @ rows.T.conj())
        sizes = np.sqrt(np.maximum(squares[::-1], 0))
        # The Gram matrix has half the digits. A unit row that shrinks was rounding error.
        keep = sizes > max(floor if first else 0.1, 1e-7 * sizes[0])
        rows = (mix[:, ::-1][:, keep] / sizes[keep]).T.conj() @ rows
        if not first and sizes[keep].min(initial=1) > 0.9:
            break
        first = False
    return rows


def orthonormalize(rows: Any) -> Any:
    """Orthonormal rows with the same leading spans; zero rows stay zero.

    They are combinations of the given rows, unlike the Q of a QR factorization, so a state that
    is tiny because of its unit keeps its relative accuracy.
    """
    for _ in range(2):
        rows = _frozen(whitening, rows) @ rows
    # This changes nothing but the derivative, which then keeps the rows orthonormal.
    return 1.5 * rows - 0.5 * (rows @ rows.conj().T) @ rows if is_traced(rows) else rows
