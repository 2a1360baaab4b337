"""Solves with a dense matrix polynomial at many points, each quadratic in its order.

About a shift, `K(shift + d)^-1 = R (I + d T)^-1 L`, where T is the triangular Schur form of the
inverted companion matrix. So one decomposition serves all frequencies.
"""

import math
from typing import NamedTuple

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


class _Factors(NamedTuple):
    """`K^-1 = R out_of (I + d T)^-1 into L`.

    The rotations that make a real Schur form triangular are kept apart, so that L and R stay real.
    """

    L: np.ndarray
    into: sp.sparray
    T: np.ndarray
    out_of: sp.sparray
    R: np.ndarray


def _taylor(blocks: list[np.ndarray], shift: float) -> list[np.ndarray]:
    """The coefficients of `sum(s**k blocks[k])` as a polynomial in `d = s / shift - 1`."""
    degrees = range(len(blocks))
    return [
        np.asarray(sum(math.comb(k, j) * shift**k * blocks[k] for k in degrees)) for j in degrees
    ]


class SchurForm:
    """Of `sum(s**k blocks[k])`. Raises `LinAlgError` if that is singular at the shift."""

    def __init__(self, blocks: list[Inexact[np.ndarray, "r r"]], shift: float):
        self.shift = shift
        at_shift, *higher = _taylor(blocks, shift)
        r = len(at_shift)
        row_scale = 1 / np.maximum(np.abs(at_shift).sum(axis=1), 1e-300)
        inverse = np.linalg.inv(row_scale[:, None] * at_shift) * row_scale
        companion = -np.eye(r * len(higher), k=-r, dtype=inverse.dtype)
        companion[:r] = inverse @ np.hstack(higher)
        if not np.isfinite(companion).all():
            raise np.linalg.LinAlgError("K is singular at the shift.")

        T, Q = scipy.linalg.schur(companion)
        rotations = np.eye(len(T))
        if np.isrealobj(T):
            T, rotations = scipy.linalg.rsf2csf(T, rotations)
        G = sp.csr_array(rotations)
        R = Q[:r]
        L = R.conj().T @ inverse
        self._right = _Factors(L, G.conj().T, np.ascontiguousarray(T), G, R)
        # Reversing the states makes the transpose upper triangular too.
        reversed_T = T.T[::-1, ::-1].copy()
        self._left = _Factors(R.T, G.T.tocsr()[::-1], reversed_T, G.conj()[:, ::-1], L.T)

    @property
    def poles(self) -> Complex[np.ndarray, " poles"]:
        """The finite ones, which are most exact around the shift."""
        inverted = self._right.T.diagonal()
        return self.shift * (1 - 1 / inverted[np.abs(inverted) > 1e-14])

    def solve(
        self, left: bool, s: Complex[np.ndarray, " k"], columns: Complex[np.ndarray, "r k"]
    ) -> Complex[np.ndarray, "r k"]:
        """For each column, at its own point."""
        L, into, T, out_of, R = self._left if left else self._right
        solved = _substitute(T, s / self.shift - 1, into @ times(L, columns))
        return times(R, out_of @ solved)
