"""Solves with a small dense K at many points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Complex, Inexact, Int
from scipy.linalg.lapack import zgbtrf, zgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .full import Blocks

Solve = Callable[[bool, Blocks], Blocks]
"""Solves with each point's matrix, or with its transpose."""
Coefficients = Complex[np.ndarray, "count terms"]
Matrices = Inexact[np.ndarray, "terms r r"]

_EPS = np.finfo(float).eps
_BANDED_FROM, _WIDEST_BAND = 40, 0.2
"""From this order on, and up to this share of it, a banded LU beats the dense one."""


def solve_each(K: Blocks, rhs: Blocks) -> Blocks:
    try:
        return np.linalg.solve(K, rhs)
    except np.linalg.LinAlgError:
        # One singular matrix must not cost the batch. Its noise then gives it away.
        nudge = _EPS * (np.abs(K).sum(axis=2, keepdims=True) + 1e-200) * np.eye(K.shape[1])
        return np.linalg.solve(K + nudge, rhs)


class _Band(NamedTuple):
    """A model that is its own projection keeps its sparsity, which may fit a narrow band."""

    order: Int[np.ndarray, " r"]
    width: int
    bands: Inexact[np.ndarray, "terms r 3*width+1"]
    """Each column of each matrix, in LAPACK's storage."""

    def factor(self, kappa: Coefficients, scale: np.ndarray) -> Solve:
        """The points' matrices, with their rows scaled, lie along the diagonal of one band."""
        w, r = self.width, len(self.order)
        rows = np.clip(np.arange(r)[:, None] + np.arange(-2 * w, w + 1), 0, r - 1)
        band = np.tensordot(kappa, self.bands, 1) * scale[:, self.order[rows], 0]
        lu, pivots, _ = zgbtrf(band.reshape(-1, 3 * w + 1).T, w, w, overwrite_ab=True)
        lu[2 * w, lu[2 * w] == 0] = _EPS

        def solve(left: bool, rhs: Blocks) -> Blocks:
            columns = rhs[:, self.order].reshape(-1, rhs.shape[2])
            x = zgbtrs(lu, w, w, columns, pivots, trans=int(left))[0]
            return x.reshape(rhs.shape)[:, np.argsort(self.order)]

        return solve


def _find_band(K: Matrices) -> _Band | None:
    r, used = K.shape[1], np.asarray(K.any(axis=0))
    if r < _BANDED_FROM or used.mean() > 1.5 * _WIDEST_BAND:
        return None
    order = reverse_cuthill_mckee(sp.csr_array(used | used.T), symmetric_mode=True)
    rows, columns = np.nonzero(used[np.ix_(order, order)])
    w = int(np.abs(rows - columns).max(initial=0))
    if w > _WIDEST_BAND * r:
        return None
    bands = np.zeros((len(K), r, 3 * w + 1), complex)
    bands[:, columns, 2 * w + rows - columns] = K[:, order[rows], order[columns]]
    return _Band(order, w, bands)


class DenseSweeps:
    """Solves with `sum(kappa[i] * K[i])`, for each row of coefficients."""

    def __init__(self, K: Matrices):
        self._K, self._sums, self._band = K, np.abs(K).sum(axis=2), _find_band(K)

    @property
    def stored(self) -> int:
        """How many entries a point's factors have in a row."""
        return self._K.shape[1] if self._band is None else 3 * self._band.width

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        return self._K.reshape(len(self._K), -1).astype(complex)

    def matrices(self, kappa: Coefficients) -> Blocks:
        return (kappa @ self._flat).reshape(len(kappa), *self._K.shape[1:])

    def factor(self, kappa: Coefficients) -> Solve:
        # Pivoting compares rows, so they must be of one scale.
        scale = 1 / np.maximum(np.abs(kappa) @ self._sums, 1e-300)[..., None]
        # In one band, a point that is not finite would spoil its neighbours.
        if self._band is not None and np.isfinite(kappa).all():
            solve = self._band.factor(kappa, scale)
        else:
            K = self.matrices(kappa)
            K *= scale
            solve = lambda left, rhs: solve_each(K.mT if left else K, rhs)  # noqa: E731
        return lambda left, rhs: scale * solve(True, rhs) if left else solve(False, scale * rhs)
