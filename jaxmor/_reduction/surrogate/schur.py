"""Solves with a dense matrix polynomial at many points, each quadratic in its order.

About a shift, `K(shift + d)^-1 = R (I + d T)^-1 L`, where T is the triangular Schur form of the
inverted companion matrix. So one decomposition serves all frequencies (Laub, "Efficient
Multivariable Frequency Response Computations", 1981).
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Complex, Inexact

from .full import times

_BLOCK = 32
"""Rows of the substitution between two matrix products."""


def _substitute(T: np.ndarray, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Solve `(I + steps[k] T) y = x[:, k]` for all columns at once, for an upper triangular T."""
    pivots = 1 + np.outer(T.diagonal(), steps)
    for stop in range(len(T), 0, -_BLOCK):
        start = max(stop - _BLOCK, 0)
        x[start:stop] -= steps * (T[start:stop, stop:] @ x[stop:])
        for i in reversed(range(start, stop)):
            x[i] = (x[i] - steps * (T[i, i + 1 : stop] @ x[i + 1 : stop])) / pivots[i]
    return x


class SchurForm:
    """Of `sum(s**k blocks[k])`. Raises `LinAlgError` if that is singular at the shift."""

    def __init__(self, blocks: list[Inexact[np.ndarray, "r r"]], shift: float):
        self.shift, r, degrees = shift, len(blocks[0]), range(len(blocks))
        # The Taylor coefficients in `d / shift`.
        first, *rest = (
            sum(math.comb(k, j) * shift**k * blocks[k] for k in degrees) for j in degrees
        )
        scale = 1 / np.maximum(np.abs(first).sum(axis=1), 1e-300)
        inverse = np.linalg.inv(scale[:, None] * first) * scale
        companion = -np.eye(r * len(rest), k=-r, dtype=inverse.dtype)
        companion[:r] = inverse @ np.hstack(rest)
        if not np.isfinite(companion).all():
            raise np.linalg.LinAlgError("K is singular at the shift.")
        T, Q = scipy.linalg.schur(companion)
        # The rotations that make a real form triangular are kept apart, so that L and R stay real.
        unit = np.eye(len(T))
        T, G = scipy.linalg.rsf2csf(T, unit) if np.isrealobj(T) else (T, unit)
        L, R, G = Q[:r].conj().T @ inverse, Q[:r], sp.csr_array(G)
        # Reversing the states makes the transpose upper triangular too.
        self._sides = (
            (L, G.conj().T, np.ascontiguousarray(T), G, R),
            (R.T, G.T.tocsr()[::-1], T.T[::-1, ::-1].copy(), G.conj()[:, ::-1], L.T),
        )

    @property
    def poles(self) -> Complex[np.ndarray, " poles"]:
        """The finite ones, which are most exact around the shift."""
        inverted = self._sides[0][2].diagonal()
        return self.shift * (1 - 1 / inverted[np.abs(inverted) > 1e-14])

    def solve(
        self, left: bool, s: Complex[np.ndarray, " k"], columns: Complex[np.ndarray, "r k"]
    ) -> Complex[np.ndarray, "r k"]:
        """For each column, at its own point."""
        L, into, T, out_of, R = self._sides[left]
        return times(R, out_of @ _substitute(T, s / self.shift - 1, into @ times(L, columns)))
