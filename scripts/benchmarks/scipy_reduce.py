"""Algorithm 1 for bilinear models in SciPy alone, as a careful user would write it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import zgttrf, zgttrs
from scipy.sparse.linalg import splu


class Bilinear(NamedTuple):
    kappa: Callable[[complex, Any], list[complex]]
    matrices: list[Any]
    N: list[Any]
    B: np.ndarray
    C: np.ndarray

    def transfer(self, s: complex, p: Any) -> np.ndarray:
        K = sum(k * A for k, A in zip(self.kappa(s, p), self.matrices))
        return self.C @ np.linalg.solve(K, self.B)


def by_splu(matrices: list[Any]) -> Callable[..., Any]:
    """One `splu` per point, on a shared pattern and with the options that suit a band."""
    pattern = sp.csc_array(sum(abs(A) for A in matrices))
    rows, columns = pattern.indices, np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
    data = np.stack([A[rows, columns] for A in matrices])

    def factor(values: list[complex]) -> Callable[..., np.ndarray]:
        entries = sum(value * part for value, part in zip(values, data))
        K = sp.csc_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        return splu(K, permc_spec="NATURAL").solve

    return factor


def by_lapack(matrices: list[Any]) -> Callable[..., Any]:
    """LAPACK's tridiagonal LU, called directly."""
    diagonals = [[(i, A.diagonal(k)) for i, A in enumerate(matrices)] for k in (-1, 0, 1)]
    diagonals = [[(i, d) for i, d in parts if d.any()] for parts in diagonals]

    def factor(values: list[complex]) -> Callable[..., np.ndarray]:
        band = [sum(complex(values[i]) * d for i, d in parts) for parts in diagonals]
        *lu, _ = zgttrf(*band, overwrite_dl=True, overwrite_d=True, overwrite_du=True)
        return lambda rhs, trans="N": zgttrs(*lu, rhs, trans=trans)[0]

    return factor


def bases(model: Bilinear, factor: Any, points: dict, galerkin: bool) -> list[np.ndarray]:
    count, (n, m) = len(points["sigma"]), model.B.shape
    sides = [np.empty((count, 2, 1 + m, n)) for _ in range(1 if galerkin else 2)]
    transposed = [sp.csr_array(N.T) for N in model.N]
    for i, (s, p) in enumerate(zip(points["sigma"], points["p"])):
        solve = factor(model.kappa(s, p))
        tasks = [
            (model.B @ points["b"][i], model.N, "N"),
            (points["c"][i] @ model.C, transposed, "T"),
        ]
        for side, (rhs, terms, trans) in zip(sides, tasks):
            first = solve(rhs.astype(complex), trans)
            rest = solve(np.array([N @ first for N in terms]).T, trans).T
            side[i, 0, 0], side[i, 1, 0] = first.real, first.imag
            side[i, 0, 1:], side[i, 1, 1:] = rest.real, rest.imag
    return [side.reshape(-1, n).T for side in sides]


def randomized(V: np.ndarray) -> np.ndarray:
    """`U S` of a randomized SVD, widened until the last singular value is at rounding level."""
    random, width = np.random.default_rng(0), 32
    while True:
        Q = scipy.linalg.qr(V @ random.standard_normal((V.shape[1], width)), mode="economic")[0]
        U, S, _ = scipy.linalg.svd(Q.T @ V, full_matrices=False)
        if S[-1] < 1e-12 * S[0] or width >= min(V.shape):
            return Q @ (U * S)
        width *= 2


def reduce(
    model: Bilinear, points: dict, order: int, galerkin: bool, solver: Any, literal: bool = False
) -> Bilinear:
    sides = bases(model, solver(model.matrices), points, galerkin)
    sides = sides if literal else [randomized(side) for side in sides]
    V, W = sides[0], sides[-1]
    blocks = [W.T @ (A @ V) for A in model.matrices]
    left = scipy.linalg.svd(np.hstack(blocks), full_matrices=False)[0]
    right = scipy.linalg.svd(np.vstack(blocks), full_matrices=False)[2]
    V = np.linalg.qr(V @ right[:order].T)[0]
    W = V if galerkin else np.linalg.qr(W @ left[:, :order])[0]
    matrices, N = ([W.T @ (A @ V) for A in group] for group in (model.matrices, model.N))
    return Bilinear(model.kappa, matrices, N, W.T @ model.B, model.C @ V)
