"""Solves with a small dense K at many points."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Complex, Inexact, Int
from scipy.linalg.lapack import zgbtrf, zgbtrs, zgetrf, zgetrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .full import Blocks, Frequencies, as_blocks, as_columns, times
from .schur import SchurForm

Solve = Callable[[bool, Blocks], Blocks]
"""Solves with each point's matrix, or with its transpose."""
Coefficients = Complex[np.ndarray, "count terms"]
Matrices = Inexact[np.ndarray, "terms r r"]

_EPS = np.finfo(float).eps
_BANDED_FROM, _WIDEST_BAND = 40, 0.2
"""From this order on, and up to this share of it, a banded LU beats the dense one."""
_SCHUR_IN_LUS = 30
"""A Schur form costs as much as this many complex LU factorizations of its size."""
_STATES_PER_COLUMN = 12
"""A checked solve with the Schur form costs as much as an LU of so many states for each column."""
_SCHUR_FROM = 64
"""Below this order, calls cost more than arithmetic."""
_KEPT_FROM = 100
"""From this order on, keeping each point's LU for later solves repays the calls that it takes."""
_BACKWARD_ERROR = 16 * _EPS
"""That of an LU factorization, entry by entry. A point that stays above it gets one."""


def _solve_each(K: Blocks, rhs: Blocks) -> Blocks:
    try:
        return np.linalg.solve(K, rhs)
    except np.linalg.LinAlgError:
        # One singular matrix must not cost the batch. Its noise then gives it away.
        nudge = _EPS * (np.abs(K).sum(axis=2, keepdims=True) + 1e-200) * np.eye(K.shape[1])
        return np.linalg.solve(K + nudge, rhs)


def _factor_each(K: Blocks) -> Solve:
    if K.shape[1] < _KEPT_FROM or not len(K):
        return lambda left, rhs: _solve_each(K.mT if left else K, rhs)
    factors = [zgetrf(matrix, overwrite_a=True)[:2] for matrix in K]
    for lu, _ in factors:
        np.fill_diagonal(lu, np.where(lu.diagonal() == 0, _EPS, lu.diagonal()))
    return lambda left, rhs: np.array([zgetrs(*x, b, int(left))[0] for x, b in zip(factors, rhs)])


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
    """Solves with `sum(kappa[i] * K[i])`, for each row of coefficients.

    It starts with an LU factorization for each point. Once those have cost as much as a Schur form
    would, it makes one, if `blocks` gives K as a polynomial in s.
    """

    def __init__(self, K: Matrices, blocks: list[np.ndarray] | None):
        self._blocks, self._points = blocks, 0
        self.schur: SchurForm | None = None
        self._K, self._band = np.ascontiguousarray(K), _find_band(K)
        self._sizes = np.abs(self._K)
        self._sums = self._sizes.sum(axis=2)

    def plan(self, s: Frequencies, columns: int) -> int:
        """Prepare for these points, and say how many entries each will take for each state."""
        order = self._K.shape[1]
        if self._band is not None:
            return 3 * self._band.width
        degree = len(self._blocks or "") - 1
        if degree < 1 or not self._favours_schur(columns):
            return order
        self._points += len(s)
        sizes = np.abs(s[np.isfinite(s) & (s != 0)])
        if self.schur is None and self._points > _SCHUR_IN_LUS * degree**3 and len(sizes):
            with contextlib.suppress(np.linalg.LinAlgError):
                self.schur = SchurForm(self._blocks or [], 0.937 * float(np.median(sizes)))
        return order if self.schur is None else 0

    def _favours_schur(self, columns: int) -> bool:
        return self._K.shape[1] >= max(_SCHUR_FROM, _STATES_PER_COLUMN * columns)

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        return self._K.mT.reshape(len(self._K), -1).astype(complex)

    def matrices(self, kappa: Coefficients) -> Blocks:
        """Each is stored by columns, as LAPACK takes it."""
        return (kappa @ self._flat).reshape(len(kappa), *self._K.shape[1:]).mT

    def factor(self, kappa: Coefficients, s: Frequencies) -> Solve:
        by_lu = functools.cache(lambda: self._factor(kappa))

        def solve(left: bool, rhs: Blocks) -> Blocks:
            if self.schur is None or not self._favours_schur(rhs.shape[2]):
                return by_lu()(left, rhs)
            x, failed = self._by_schur(self.schur, left, kappa, s, rhs)
            if failed.any():
                x[failed] = self._factor(kappa[failed])(left, rhs[failed])
            return x

        return solve

    def _by_schur(
        self, schur: SchurForm, left: bool, kappa: Coefficients, s: Frequencies, rhs: Blocks
    ) -> tuple[Blocks, np.ndarray]:
        """With iterative refinement, since it loses digits far from its shift; and what failed."""
        K, b = self._K.mT if left else self._K, as_columns(rhs) + 0j
        kappa, s = (np.repeat(x, rhs.shape[2], axis=0) for x in (kappa, s))
        sizes = self._sizes.mT if left else self._sizes
        x, rest, todo = np.zeros_like(b), b, np.arange(len(s))
        for _ in range(3):
            x[:, todo] += schur.solve(left, s[todo], rest)
            found = x[:, todo]
            rest = b[:, todo] - sum(times(A, found) * k[todo] for A, k in zip(K, kappa.T))
            limit = sum(A @ abs(found) * abs(k[todo]) for A, k in zip(sizes, kappa.T))
            unmet = ~(np.abs(rest) <= _BACKWARD_ERROR * limit).all(axis=0)
            if not len(todo := todo[unmet]):
                break
            rest = rest[:, unmet]
        return as_blocks(x, len(rhs)), np.isin(np.arange(len(rhs)), todo // rhs.shape[2])

    def _factor(self, kappa: Coefficients) -> Solve:
        # Pivoting compares rows, so they must be of one scale.
        scale = 1 / np.maximum(np.abs(kappa) @ self._sums, 1e-300)[..., None]
        # In one band, a point that is not finite would spoil its neighbours.
        if self._band is not None and np.isfinite(kappa).all():
            solve = self._band.factor(kappa, scale)
        else:
            K = self.matrices(kappa)
            K *= scale + 0j
            solve = _factor_each(K)
        return lambda left, rhs: scale * solve(True, rhs) if left else solve(False, scale * rhs)
