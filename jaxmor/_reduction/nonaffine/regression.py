"""Sparse least squares: few functions of p that explain many columns of data.

Functions are chosen one at a time (Chen, Billings and Luo, "Orthogonal Least Squares Methods and
Their Application to Non-Linear System Identification", 1989), and counted by the error of leaving
one sample out (Blatman and Sudret, "Adaptive Sparse Polynomial Chaos Expansion Based on Least Angle
Regression", 2011).
"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular

from ..._model import FitBasis, stretched
from ..._support import ratio
from .design import Samples

Data = Float[np.ndarray, "count columns"]
Term = tuple[float, ...]
"""The rates and then the degrees of one function of a `FitBasis`."""

_INDEPENDENT = 1e-6
"""A function with less than this outside the span of those chosen would cost too many digits."""
_FINALISTS = 8
"""So many of the functions that lower the residual most are compared by leaving samples out."""
_PATIENCE, _GAIN = 15, 0.98
"""The search ends after so many functions that did not bring the error to this share."""
_MOST_PER_SAMPLE = 0.7
"""With more functions than this, the choice among them fits the samples by chance."""
_STEEPEST = 30
"""The largest rate: its exponential and that one's square stay far from overflow."""
_EXTENSIONS, _UPDATES = 7, 12
"""How often Bayesian learning adds neighbours, and its iterations in between."""
_IDLE, _DETERMINED = 1e-4, 0.3
"""A term whose weight the data determine to less than the first share is dropped, and one above
the second is taken."""
_NUGGET = 1e-14
"""It keeps the covariance of the samples definite in spite of rounding."""


class ForwardSelection:
    """`chosen` counts the columns in the order in which they were offered."""

    def __init__(self, data: Data):
        self.residual, self.chosen = data, list[int]()
        self._span = self._rest = np.zeros((len(data), 0))

    def offer(self, columns: Data) -> None:
        columns = ratio(columns, np.linalg.norm(columns, axis=0))
        for _ in range(2):
            columns = columns - self._span @ (self._span.T @ columns)
        self._rest = np.hstack([self._rest, columns])

    def step(self, finalists: int = 1) -> float:
        """Choose a column. Gives the error of leaving one sample out; infinite if none is left."""
        sizes = np.linalg.norm(self._rest, axis=0)
        usable = np.flatnonzero(sizes > _INDEPENDENT)
        if not len(usable):
            return np.inf
        units = self._rest[:, usable] / sizes[usable]
        shares = units.T @ self.residual
        best = np.argsort(-np.linalg.norm(shares, axis=1), kind="stable")[:finalists]
        residuals = self.residual - units.T[best, :, None] * shares[best, None]
        freedom = np.maximum(1 - (self._span**2).sum(axis=1) - units.T[best] ** 2, 1e-12)
        errors = np.sqrt(((residuals**2).sum(axis=2) / freedom**2).mean(axis=1))
        unit, self.residual = units[:, best[errors.argmin()]], residuals[errors.argmin()]
        self.chosen.append(int(usable[best[errors.argmin()]]))
        self._span = np.column_stack([self._span, unit])
        self._rest = self._rest - np.outer(unit, unit @ self._rest)
        return float(errors.min())


def exponents(lowest: Int[np.ndarray, " d"], highest: Int[np.ndarray, " d"], total: int) -> Samples:
    """All whole vectors within these bounds whose magnitudes add up to at most `total`."""
    found = np.zeros((1, 0), int)
    for low, high in zip(lowest, highest):
        found = np.vstack([np.c_[found, np.full(len(found), k)] for k in range(low, high + 1)])
        found = found[np.abs(found).sum(axis=1) <= total]
    return found[np.argsort(np.abs(found).sum(axis=1), kind="stable")]


def unit_rates(box: Float[np.ndarray, "2 d"]) -> Float[np.ndarray, " d"]:
    """The rate at which each positive parameter itself grows; 0 for the others."""
    return np.ptp(stretched(box, box), axis=0) / 2 * (box[0] > 0)


def principal(data: np.ndarray) -> tuple[Data, Float[np.ndarray, " columns"]]:
    """The left singular vectors and the singular values, for real combinations of the rows."""
    data = data.reshape(len(data), -1)
    data = np.hstack([data.real, data.imag]) if np.iscomplexobj(data) else data
    return np.linalg.svd(np.transpose(np.linalg.qr(data.T, mode="r")), full_matrices=False)[:2]


def as_basis(box: Float[np.ndarray, "2 d"], terms: list[Term]) -> FitBasis:
    rates, degrees = np.hsplit(np.array(terms), 2)
    return FitBasis(box, rates, degrees.astype(int))


class Regression:
    """The choice of functions for `data`, whose rows are weighted samples.

    A candidate is a row of rates and degrees. The first ones start from 1 and from `trend`. One
    that serves adds its neighbours: a degree or two higher in one parameter, times or over that
    parameter, and times the trend. A misfit below `floor` does not matter.
    """

    def __init__(self, trend: FitBasis, p: Samples, weights: np.ndarray, data: Data, floor: float):
        self._box, self._p, self._weights, self._floor = trend.box, p, weights, floor
        vectors, sizes = principal(data)
        count = max(1, int((sizes > floor).sum()))
        self._vectors, self._sizes = vectors[:, :count], np.maximum(sizes[:count], floor)
        steps, zero = unit_rates(trend.box), np.zeros(p.shape[1])
        free, positive, roots = (
            (self._box[0] < self._box[1]) * 1,
            (steps > 0) * 1,
            (zero, *trend.rates),
        )
        self._first = [np.r_[x, k] for k in exponents(0 * free, 2 * free, 2) for x in roots]
        self._first += [np.r_[steps * k, zero] for k in exponents(-positive, positive, 3)]
        rates, degrees = np.split(np.diag(np.r_[steps, free]), 2)
        self._moves = np.vstack([rates, -rates, degrees, 2 * degrees, np.r_[roots[1], zero]])

    def _columns(self, terms: list[Term]) -> Data:
        columns = self._weights[:, None] * as_basis(self._box, terms)(self._p)
        return ratio(columns, np.linalg.norm(columns, axis=0))

    def _levelled(self, power: float) -> Data:
        """With a `power` below 1, weak parts of the data count more. That tells the functions that
        it is truly made of from those that only resemble its strongest part."""
        return self._vectors * self._sizes[0] * (self._sizes / self._sizes[0]) ** power

    def forward(self, power: float, start: Sequence[Term] = ()) -> list[Term]:
        """By forward selection, after the terms to `start` with."""
        selection, known = ForwardSelection(self._levelled(power)), dict[Term, None]()

        def offer(rows: Iterable[Term | np.ndarray]) -> None:
            if new := [x for x in _as_terms(rows) if x not in known]:
                known.update(dict.fromkeys(new))
                selection.offer(self._columns(new))

        most, best, count = max(1, int(_MOST_PER_SAMPLE * len(self._p))), np.inf, 1
        offer(start[:most])
        offered, is_open = 0, False
        while len(selection.chosen) < min(most, count + _PATIENCE) and best > self._floor:
            if is_open:
                terms = list(known)
                offer(x for i in selection.chosen[offered:] for x in terms[i] + self._moves)
                offered = len(selection.chosen)
            if (error := selection.step(_FINALISTS)) == np.inf:
                if is_open:
                    break
                is_open = True
                offer(self._first)
            elif error < _GAIN * best or not is_open:
                best, count = error, len(selection.chosen)
        return [list(known)[i] for i in selection.chosen[:count]]

    def relevant(self) -> list[Term]:
        """By sparse Bayesian learning, which can take back a choice that forward selection is stuck
        with (Wipf and Rao, "An Empirical Bayesian Strategy for Solving the Simultaneous Sparse
        Approximation Problem", 2007). The best determined terms come first."""
        data, count = self._levelled(0.5) / self._sizes[0], len(self._p)
        priors, noise = (
            dict.fromkeys(_as_terms(self._first), 1.0),
            (self._floor / self._sizes[0]) ** 2,
        )
        for _ in range(_EXTENSIONS):
            terms, variances = np.array(list(priors)), np.array(list(priors.values()))
            columns = self._columns(list(priors))
            for step in range(_UPDATES):
                nugget = (noise + _NUGGET * variances.sum()) * np.eye(count)
                lower = np.linalg.cholesky((columns * variances) @ columns.T + nugget)
                white, seen = (solve_triangular(lower, x, lower=True) for x in (columns, data))
                lengths = (white**2).sum(axis=0)
                variances = variances * ratio(((white.T @ seen) ** 2).mean(axis=1), lengths) ** 0.75
                shares = variances * lengths
                kept = np.argsort(-shares)[: None if step < 3 else max(1, (shares > _IDLE).sum())]
                terms, variances, shares, columns = (
                    terms[kept],
                    variances[kept],
                    shares[kept],
                    columns[:, kept],
                )
            found = _as_terms(terms[shares > _DETERMINED])
            priors = {}
            for term, variance in zip(found[::-1], variances[: len(found)][::-1]):
                priors |= dict.fromkeys(_as_terms(term + self._moves), variance / 100)
            priors |= zip(_as_terms(terms), variances)
        return found

    def solve(
        self, terms: list[Term], data: Data
    ) -> tuple[Float[np.ndarray, "terms columns"], float]:
        """The least-squares weights of the terms, and the error at a sample that is left out."""
        span, triangle = np.linalg.qr(self._weights[:, None] * as_basis(self._box, terms)(self._p))
        freedom = np.maximum(1 - (span**2).sum(axis=1, keepdims=True), 1e-12)
        left_out = np.linalg.norm((data - span @ (span.T @ data)) / freedom) / np.sqrt(len(data))
        return solve_triangular(triangle, span.T @ data), float(left_out)


def _as_terms(rows: Iterable[Term | np.ndarray]) -> list[Term]:
    """Without repeats, and without those that are too steep."""
    table = np.round(list(rows), 12)
    if not len(table):
        return []
    usable = np.abs(np.hsplit(table, 2)[0]).sum(axis=1) < _STEEPEST
    return list(dict.fromkeys(map(tuple, table[usable].tolist())))
