"""The rightmost roots of a delay equation, by collocating its history at Chebyshev points.

The roots are the eigenvalues of the operator that differentiates the history. Collocation gives
those with `|s| tau` below the number of points, and Newton's method then makes them exact.

Breda, Maset and Vermiglio, "Pseudospectral differencing methods for characteristic roots of delay
differential equations", SIAM J. Sci. Comput. 27 (2005).
"""

import numpy as np
import scipy.linalg

from .characteristic import QuasiMonomial, blocks_of, value_at
from .polynomial import companion, frequency_scale, pencil_eigenvalues, polynomial_eigenvalues

_WEAK_GAIN = 0.99
"""The small-gain theorem needs a loop gain below 1; the rest is a margin for the grid."""


class DelayEquation:
    def __init__(self, terms: list[QuasiMonomial]):
        self.terms = terms
        self.degree = max(1, int(max(term.power for term in terms)))
        self.delayed = [term for term in terms if term.tau > 0]
        self.instant = [term for term in terms if term.tau == 0]
        self.instant.append(QuasiMonomial(0, 0, 0 * terms[0].matrix))
        self.longest = max(term.tau for term in terms)
        blocks = blocks_of(self.instant, self.degree)
        try:
            self.roots = polynomial_eigenvalues(blocks).values
        except np.linalg.LinAlgError:  # Only the delayed terms make K regular.
            self.roots = np.empty(0, complex)
        self.noise = 20 * np.finfo(float).eps * frequency_scale(blocks)
        self.reach = self._reach()

    def _reach(self) -> float | None:
        """A frequency above which the delayed terms are too weak to put a root on the axis.

        It is `None` if they always are, and infinite for a neutral equation where they never are.
        """
        sizes = np.append(np.abs(self.roots[self.roots != 0]), 1 / self.longest)
        top = 1e4 * sizes.max()
        grid = np.geomspace(sizes.min() / 100, top, int(6 * np.log10(100 * top / sizes.min())))
        grid = np.unique(np.concatenate([grid, np.abs(self.roots.imag) * (1 + 1e-9), [0.0]]))
        if any(np.iscomplexobj(term.matrix) for term in self.terms):
            grid = np.concatenate([grid, -grid])
        s = 1j * grid + 1e-9 * sizes.min()
        try:
            inverse = np.linalg.inv(value_at(self.instant, s))
        except np.linalg.LinAlgError:
            return np.inf
        loops = [
            inverse @ value_at([term for term in self.delayed if term.tau == tau], s)
            for tau in {term.tau for term in self.delayed}
        ]
        if len(loops) == 1:
            gain = np.abs(np.linalg.eigvals(loops[0])).max(axis=1)
        else:
            gain = sum(np.linalg.norm(loop, 2, axis=(1, 2)) for loop in loops)
        if gain.max() < _WEAK_GAIN:
            return None
        strong = np.abs(grid[gain >= _WEAK_GAIN]).max()
        return np.inf if strong >= top * 0.999 else 1.5 * float(strong)

    def nodes(self, least: int) -> float:
        """How many collocation points resolve every root that can lie on the right."""
        return least + np.ceil((self.reach or 0) * self.longest)

    def rightmost(self, count: int) -> np.ndarray:
        """The roots that `count` collocation points resolve."""
        n, tau = len(self.terms[0].matrix), self.longest
        theta = tau / 2 * (np.cos(np.pi * np.arange(count + 1) / count) - 1)
        weights = (-1.0) ** np.arange(count + 1)
        weights[[0, -1]] /= 2
        slope = weights / weights[:, None] / (theta[:, None] - theta + np.eye(count + 1))
        slope -= np.diag(slope.sum(axis=1))

        def at(lag: float) -> np.ndarray:
            distance = -lag - theta
            row = weights / distance if distance.all() else 1.0 * (distance == 0)
            return row / row.sum()

        # The unknowns are the history at the nodes, then s x, s^2 x, ... at the present.
        top_A, top_E = companion(blocks_of(self.instant, self.degree))
        dtype = np.result_type(*(term.matrix for term in self.terms))
        A = scipy.linalg.block_diag(np.kron(slope, np.eye(n)), top_A[n:, n:]).astype(dtype)
        E = np.eye(len(A), dtype=dtype)
        present = np.r_[:n, n * (count + 1) : len(A)]
        A[present], E[present] = 0, 0
        A[np.ix_(present, present)], E[np.ix_(present, present)] = top_A, top_E
        history = np.ix_(present[-n:], np.arange(n * (count + 1)))
        for power, lag, matrix in self.delayed:
            A[history] -= np.kron(at(lag) @ np.linalg.matrix_power(slope, int(power)), matrix)
        size = np.abs(E).max(axis=1, keepdims=True)
        size[size == 0] = 1
        guesses = pencil_eigenvalues(A / size, E / size)
        far_right = self.roots[self.roots.real * tau > 1]
        return self._polish(np.append(guesses[np.abs(guesses) * tau < count], far_right))

    def _newton_step(self, s: np.ndarray) -> np.ndarray:
        """`det K / (det K)' = 1 / trace(K⁻¹ K')`, or zero where K is singular to rounding.

        That holds in a whole disk around a multiple root, within which a step would be noise.
        """
        K, slope = value_at(self.terms, s), value_at(self.terms, s, slope=True)
        regular = np.linalg.slogdet(K).sign != 0
        inverse = np.linalg.inv(np.where(regular[:, None, None], K, np.eye(K.shape[-1]))).mT
        rounding = np.finfo(float).eps * sum(np.abs(value_at([term], s)) for term in self.terms)
        # To first order, this sum is the relative error of det K.
        regular &= np.sum(np.abs(inverse) * rounding, axis=(1, 2)) < 1
        return regular / np.where(regular, np.sum(inverse * slope, axis=(1, 2)), 1)

    def _polish(self, s: np.ndarray) -> np.ndarray:
        """Newton's method on the determinant, which also weeds out artefacts of the collocation."""
        s = s[s.real * self.longest > -30]
        s = s[np.argsort(-s.real)][: max(60, int(np.sum(s.real > 0)) + 20)]
        for _ in range(8):
            step = self._newton_step(s)
            sound = np.abs(step) < np.abs(s) + 1 / self.longest
            s, step = (s - step)[sound], step[sound]
            s, step = (x[s.real * self.longest > -60] for x in (s, step))
        scale = np.abs(s) + 1 / self.longest
        s, scale = (x[np.abs(step) < 1e-6 * scale] for x in (s, scale))
        repeated = np.tril(np.abs(s[:, None] - s) < 1e-7 * scale, -1).any(axis=1)
        return s[~repeated]
