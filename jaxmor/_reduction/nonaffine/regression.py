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
_PATIENCE = 15
"""The search ends after so many functions that brought no gain."""
_GAIN = 0.98
"""A function is a gain if it brings the error to this share of the lowest so far."""
_MOST_PER_SAMPLE = 0.7
"""With more functions than this, the choice among them fits the samples by chance."""
_STEEPEST = 30
"""The largest rate: its exponential and that one's square stay far from overflow."""
_EXTENSIONS = 7
"""How often Bayesian learning adds neighbours."""
_UPDATES = 12
"""Its iterations in between."""
_IDLE = 1e-4
"""A term whose weight the data determine to less than this share is dropped."""
_DETERMINED = 0.3
"""One whose weight they determine to more than this share is taken."""
_NUGGET = 1e-14
"""It keeps the covariance of the samples definite in spite of rounding."""


class ForwardSelection:
    """`chosen` counts the columns in the order in which they were offered."""

    def __init__(self, data: Data):
        self.residual = data
        self.chosen: list[int] = []
        self._span = np.zeros((len(data), 0))
        """An orthonormal basis of the chosen columns."""
        self._rest = np.zeros((len(data), 0))
        """What each offered column has outside that span."""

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

        # Leaving a sample out divides its residual by 1 less its leverage.
        residuals = self.residual - units.T[best, :, None] * shares[best, None]
        freedom = np.maximum(1 - (self._span**2).sum(axis=1) - units.T[best] ** 2, 1e-12)
        errors = np.sqrt(((residuals**2).sum(axis=2) / freedom**2).mean(axis=1))

        winner = errors.argmin()
        unit = units[:, best[winner]]
        self.residual = residuals[winner]
        self.chosen.append(int(usable[best[winner]]))
        self._span = np.column_stack([self._span, unit])
        self._rest = self._rest - np.outer(unit, unit @ self._rest)
        return float(errors[winner])


def exponents(lowest: Int[np.ndarray, " d"], highest: Int[np.ndarray, " d"], total: int) -> Samples:
    """All whole vectors within these bounds whose magnitudes add up to at most `total`."""
    found = np.zeros((1, 0), int)
    for low, high in zip(lowest, highest):
        extended = [np.column_stack([found, np.full(len(found), k)]) for k in range(low, high + 1)]
        found = np.vstack(extended)
        found = found[np.abs(found).sum(axis=1) <= total]
    return found[np.argsort(np.abs(found).sum(axis=1), kind="stable")]


def unit_rates(box: Float[np.ndarray, "2 d"]) -> Float[np.ndarray, " d"]:
    """The rate at which each positive parameter itself grows; 0 for the others."""
    half_widths = np.ptp(stretched(box, box), axis=0) / 2
    return np.where(box[0] > 0, half_widths, 0)


def principal(data: np.ndarray) -> tuple[Data, Float[np.ndarray, " columns"]]:
    """The left singular vectors and the singular values, for real combinations of the rows."""
    data = data.reshape(len(data), -1)
    if np.iscomplexobj(data):
        data = np.hstack([data.real, data.imag])
    triangle = np.linalg.qr(data.T, mode="r")
    vectors, values, _ = np.linalg.svd(np.transpose(triangle), full_matrices=False)
    return vectors, values


def as_basis(box: Float[np.ndarray, "2 d"], terms: list[Term]) -> FitBasis:
    rates, degrees = np.hsplit(np.array(terms), 2)
    return FitBasis(box, rates, degrees.astype(int))


def _first_candidates(trend: FitBasis) -> list[np.ndarray]:
    """Polynomials up to degree 2, alone and times the trend; and the products of up to three
    positive parameters or their inverses."""
    lower, upper = trend.box
    zero = np.zeros(len(lower))
    unit_rate = unit_rates(trend.box)
    highest_degree = np.where(lower < upper, 2, 0)
    highest_power = np.where(unit_rate > 0, 1, 0)
    candidates = []
    for degrees in exponents(np.zeros_like(highest_degree), highest_degree, total=2):
        for rates in (zero, *trend.rates):
            candidates.append(np.concatenate([rates, degrees]))
    for powers in exponents(-highest_power, highest_power, total=3):
        candidates.append(np.concatenate([unit_rate * powers, zero]))
    return candidates


def _moves(trend: FitBasis) -> np.ndarray:
    """The rows that are added to a candidate to give its neighbours."""
    lower, upper = trend.box
    unit_degree = np.where(lower < upper, 1, 0)
    steps = np.diag(np.concatenate([unit_rates(trend.box), unit_degree]))
    times_parameter, higher_degree = np.split(steps, 2)
    times_trend = np.concatenate([trend.rates[0], np.zeros(len(lower))])
    return np.vstack(
        [times_parameter, -times_parameter, higher_degree, 2 * higher_degree, times_trend]
    )


def _update_variances(
    columns: Data, variances: np.ndarray, data: Data, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """One step of sparse Bayesian learning: the new prior variance of each column's weight, and
    the share to which the data determine that weight."""
    nugget = (noise + _NUGGET * variances.sum()) * np.eye(len(data))
    covariance = (columns * variances) @ columns.T + nugget
    lower = np.linalg.cholesky(covariance)
    white_columns = solve_triangular(lower, columns, lower=True)
    white_data = solve_triangular(lower, data, lower=True)
    lengths = (white_columns**2).sum(axis=0)
    explained = ((white_columns.T @ white_data) ** 2).mean(axis=1)
    variances = variances * ratio(explained, lengths) ** 0.75
    return variances, variances * lengths


class Regression:
    """The choice of functions for `data`, whose rows are weighted samples.

    A candidate is a row of rates and degrees. The first ones start from 1 and from `trend`. One
    that serves adds its neighbours: a degree or two higher in one parameter, times or over that
    parameter, and times the trend. A misfit below `floor` does not matter.
    """

    def __init__(self, trend: FitBasis, p: Samples, weights: np.ndarray, data: Data, floor: float):
        self._box = trend.box
        self._p = p
        self._weights = weights
        self._floor = floor
        vectors, sizes = principal(data)
        rank = max(1, int(np.count_nonzero(sizes > floor)))
        self._vectors = vectors[:, :rank]
        self._sizes = np.maximum(sizes[:rank], floor)
        self._first = _first_candidates(trend)
        self._moves = _moves(trend)

    def _columns(self, terms: list[Term]) -> Data:
        columns = self._weights[:, None] * as_basis(self._box, terms)(self._p)
        return ratio(columns, np.linalg.norm(columns, axis=0))

    def _levelled(self, power: float) -> Data:
        """With a `power` below 1, weak parts of the data count more. That tells the functions that
        it is truly made of from those that only resemble its strongest part."""
        return self._vectors * self._sizes[0] * (self._sizes / self._sizes[0]) ** power

    def forward(self, power: float, start: Sequence[Term] = ()) -> list[Term]:
        """By forward selection, after the terms to `start` with."""
        selection = ForwardSelection(self._levelled(power))
        offered: list[Term] = []
        known: set[Term] = set()

        def offer(rows: Iterable[Term | np.ndarray]) -> None:
            new = [term for term in _as_terms(rows) if term not in known]
            if new:
                known.update(new)
                offered.extend(new)
                selection.offer(self._columns(new))

        most = max(1, int(_MOST_PER_SAMPLE * len(self._p)))
        best_error = np.inf
        best_count = 1
        # Until the terms to start with are used up, each is taken and no others are offered.
        is_starting = True
        n_expanded = 0
        offer(start[:most])
        while (
            len(selection.chosen) < min(most, best_count + _PATIENCE) and best_error > self._floor
        ):
            if not is_starting:
                neighbours: list[np.ndarray] = []
                for i in selection.chosen[n_expanded:]:
                    neighbours.extend(offered[i] + self._moves)
                offer(neighbours)
                n_expanded = len(selection.chosen)
            error = selection.step(_FINALISTS)
            if error == np.inf:
                if not is_starting:
                    break
                is_starting = False
                offer(self._first)
            elif is_starting or error < _GAIN * best_error:
                best_error = error
                best_count = len(selection.chosen)
        return [offered[i] for i in selection.chosen[:best_count]]

    def relevant(self) -> list[Term]:
        """By sparse Bayesian learning, which can take back a choice that forward selection is stuck
        with (Wipf and Rao, "An Empirical Bayesian Strategy for Solving the Simultaneous Sparse
        Approximation Problem", 2007). The best determined terms come first."""
        priors = dict.fromkeys(_as_terms(self._first), 1.0)
        for _ in range(_EXTENSIONS):
            terms, variances, shares = self._learn(priors)
            found = _as_terms(terms[shares > _DETERMINED])
            # A neighbour gets a small share of the variance of the best term that leads to it.
            priors = {}
            for term, variance in reversed(list(zip(found, variances))):
                priors |= dict.fromkeys(_as_terms(term + self._moves), variance / 100)
            priors |= zip(_as_terms(terms), variances)
        return found

    def _learn(self, priors: dict[Term, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms that stay, their variances and their shares, the best determined first."""
        data = self._levelled(0.5) / self._sizes[0]
        noise = (self._floor / self._sizes[0]) ** 2
        terms = np.array(list(priors))
        variances = np.array(list(priors.values()))
        columns = self._columns(list(priors))
        for step in range(_UPDATES):
            variances, shares = _update_variances(columns, variances, data, noise)
            kept = np.argsort(-shares)
            if step >= 3:  # New terms start with a small variance, and get some steps to grow.
                kept = kept[: max(1, int(np.count_nonzero(shares > _IDLE)))]
            terms = terms[kept]
            variances = variances[kept]
            shares = shares[kept]
            columns = columns[:, kept]
        return terms, variances, shares

    def solve(
        self, terms: list[Term], data: Data
    ) -> tuple[Float[np.ndarray, "terms columns"], float]:
        """The least-squares weights of the terms, and the error at a sample that is left out."""
        span, triangle = np.linalg.qr(self._weights[:, None] * as_basis(self._box, terms)(self._p))
        freedom = np.maximum(1 - (span**2).sum(axis=1, keepdims=True), 1e-12)
        residual = data - span @ (span.T @ data)
        left_out = np.linalg.norm(residual / freedom) / np.sqrt(len(data))
        return solve_triangular(triangle, span.T @ data), float(left_out)


def _as_terms(rows: Iterable[Term | np.ndarray]) -> list[Term]:
    """Without repeats, and without those that are too steep."""
    table = np.round(list(rows), 12)
    if not len(table):
        return []
    rates, _ = np.hsplit(table, 2)
    usable = np.abs(rates).sum(axis=1) < _STEEPEST
    return list(dict.fromkeys(map(tuple, table[usable].tolist())))
