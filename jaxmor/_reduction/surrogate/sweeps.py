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
_BANDED_FROM = 40
"""From this order on, a banded LU can beat the dense one."""
_WIDEST_BAND = 0.2
"""It does so up to this share of the order."""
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
        row_sums = np.abs(K).sum(axis=2, keepdims=True)
        nudge = _EPS * (row_sums + 1e-200) * np.eye(K.shape[1])
        return np.linalg.solve(K + nudge, rhs)


def _factor_each(K: Blocks) -> Solve:
    """The factors overwrite K."""
    if K.shape[1] < _KEPT_FROM or not len(K):
        return lambda left, rhs: _solve_each(K.mT if left else K, rhs)
    factors = []
    for matrix in K:
        lu, pivots, _ = zgetrf(matrix, overwrite_a=True)
        np.fill_diagonal(lu, np.where(lu.diagonal() == 0, _EPS, lu.diagonal()))
        factors.append((lu, pivots))

    def solve(left: bool, rhs: Blocks) -> Blocks:
        solutions = [zgetrs(lu, pivots, b, int(left))[0] for (lu, pivots), b in zip(factors, rhs)]
        return np.array(solutions)

    return solve


class _Band(NamedTuple):
    """A model that is its own projection keeps its sparsity, which may fit a narrow band."""

    permutation: Int[np.ndarray, " r"]
    width: int
    bands: Inexact[np.ndarray, "terms r 3*width+1"]
    """Each column of each matrix, in LAPACK's storage."""

    def factor(self, kappa: Coefficients, scale: np.ndarray) -> Solve:
        """The points' matrices, with their rows scaled, lie along the diagonal of one band."""
        width = self.width
        permutation = self.permutation
        r = len(permutation)
        # The row of the matrix that each stored entry is in.
        rows = np.arange(r)[:, None] + np.arange(-2 * width, width + 1)
        rows = permutation[np.clip(rows, 0, r - 1)]
        bands = np.tensordot(kappa, self.bands, 1) * scale[:, rows, 0]
        one_band = bands.reshape(-1, 3 * width + 1).T
        lu, pivots, _ = zgbtrf(one_band, width, width, overwrite_ab=True)
        diagonal = lu[2 * width]
        diagonal[diagonal == 0] = _EPS

        def solve(left: bool, rhs: Blocks) -> Blocks:
            columns = rhs[:, permutation].reshape(-1, rhs.shape[2])
            x, _ = zgbtrs(lu, width, width, columns, pivots, trans=int(left))
            return x.reshape(rhs.shape)[:, np.argsort(permutation)]

        return solve


def _find_band(K: Matrices) -> _Band | None:
    r = K.shape[1]
    nonzero = np.asarray(K.any(axis=0))
    if r < _BANDED_FROM or nonzero.mean() > 1.5 * _WIDEST_BAND:
        return None
    permutation = reverse_cuthill_mckee(sp.csr_array(nonzero | nonzero.T), symmetric_mode=True)
    rows, columns = np.nonzero(nonzero[np.ix_(permutation, permutation)])
    width = int(np.abs(rows - columns).max(initial=0))
    if width > _WIDEST_BAND * r:
        return None
    bands = np.zeros((len(K), r, 3 * width + 1), complex)
    bands[:, columns, 2 * width + rows - columns] = K[:, permutation[rows], permutation[columns]]
    return _Band(permutation, width, bands)


class DenseSweeps:
    """Solves with `sum(kappa[i] * K[i])`, for each row of coefficients.

    It starts with an LU factorization for each point. Once those have cost as much as a Schur form
    would, it makes one, if `blocks` gives K as a polynomial in s.
    """

    def __init__(self, K: Matrices, blocks: list[np.ndarray] | None):
        self.schur: SchurForm | None = None
        self._K = np.ascontiguousarray(K)
        self._blocks = blocks or []
        self._band = _find_band(K)
        self._magnitudes = np.abs(self._K)
        self._row_sums = self._magnitudes.sum(axis=2)
        self._points = 0
        """How many have been planned that a Schur form could have served."""

    def plan(self, s: Frequencies, columns: int) -> int:
        """Prepare for these points, and say how many entries each will take for each state."""
        order = self._K.shape[1]
        if self._band is not None:
            return 3 * self._band.width
        degree = len(self._blocks) - 1
        if degree < 1 or not self._favours_schur(columns):
            return order
        self._points += len(s)
        sizes = np.abs(s[np.isfinite(s) & (s != 0)])
        if self.schur is None and self._points > _SCHUR_IN_LUS * degree**3 and len(sizes):
            shift = 0.937 * float(np.median(sizes))  # The odd factor avoids round poles.
            with contextlib.suppress(np.linalg.LinAlgError):
                self.schur = SchurForm(self._blocks, shift)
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
        K = self._K.mT if left else self._K
        magnitudes = self._magnitudes.mT if left else self._magnitudes
        # From here on, each column has a point of its own.
        count, _, width = rhs.shape
        b = as_columns(rhs) + 0j
        kappa = np.repeat(kappa, width, axis=0)
        s = np.repeat(s, width)

        x = np.zeros_like(b)
        residuals = b
        active = np.arange(len(s))
        for _ in range(3):
            x[:, active] += schur.solve(left, s[active], residuals)
            solutions = x[:, active]
            coefficients = kappa[active].T
            images = sum(times(A, solutions) * c for A, c in zip(K, coefficients))
            bounds = sum(A @ abs(solutions) * abs(c) for A, c in zip(magnitudes, coefficients))
            residuals = b[:, active] - images
            is_accurate = (np.abs(residuals) <= _BACKWARD_ERROR * bounds).all(axis=0)
            active = active[~is_accurate]
            residuals = residuals[:, ~is_accurate]
            if not len(active):
                break
        failed = np.isin(np.arange(count), active // width)
        return as_blocks(x, count), failed

    def _factor(self, kappa: Coefficients) -> Solve:
        # Pivoting compares rows, so they must be of one scale.
        scale = 1 / np.maximum(np.abs(kappa) @ self._row_sums, 1e-300)[..., None]
        # In one band, a point that is not finite would spoil its neighbours.
        if self._band is not None and np.isfinite(kappa).all():
            solve_scaled = self._band.factor(kappa, scale)
        else:
            K = self.matrices(kappa)
            K *= scale + 0j
            solve_scaled = _factor_each(K)

        def solve(left: bool, rhs: Blocks) -> Blocks:
            if left:
                return scale * solve_scaled(True, rhs)
            return solve_scaled(False, scale * rhs)

        return solve
