"""Fitting the matrices of projected models as short sums `Σ c_j(p) A_j`.

This interpolates reduced matrices in common coordinates, as in Panzer, Mohring, Eid and Lohmann,
"Parametric Model Order Reduction by Matrix Interpolation" (2010). A misfit is weighed by what it
does to the response: `δH = -f(s) w^T δA v`, for the term `f(s) A` of K and the vectors v and w.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._model import FitBasis, System, centred, fitted
from ..._support import ratio
from .design import Samples
from .matrices import Frequencies, Key, Matrices, as_system, gather
from .reference import Reference
from .regression import Data, Regression, Term, as_basis, principal

_FREQUENCIES = 16
"""So many of the highest local maxima, and as many others, show what a response is sensitive to."""
_FAINTEST = 1e-10
"""The least weight of a direction in a Gram matrix, which keeps the metric invertible."""
_NEGLIGIBLE = 1e-2
"""A misfit with this share of the goal, by its bound, needs no further functions."""
_LEVELLED = 0.3
"""The power of the data's singular values for a selection that starts from nothing."""

Stack = Inexact[np.ndarray, "count rows columns"]


class Sensitivity(NamedTuple):
    """A model's vectors at a few frequencies, scaled so that the peak of its response is 1."""

    s: Frequencies
    states: list[Complex[np.ndarray, "count r ports"]]
    ports: list[Float[np.ndarray, "1 ports ports"]]
    """Both have the left side first."""

    @classmethod
    def of(cls, model: Matrices, reference: Reference, weights: np.ndarray) -> "Sensitivity":
        heights = np.pad(reference.errors(reference.values, weights), 1)
        tops = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
        tops = tops[np.argsort(-heights[1 + tops])[:_FREQUENCIES]]
        others = np.linspace(0, len(reference.s) - 1, _FREQUENCIES).astype(int)
        s, q = reference.s[np.union1d(tops, others)], reference.values.shape[1]
        units = np.split(np.maximum(weights, 1) / np.sqrt(reference.peak), [q])
        states = [np.nan_to_num(model.states(s, left)) * x for left, x in zip((True, False), units)]
        return cls(s, states, [np.diag(x)[None] for x in units])

    def sides(self, key: Key) -> list[np.ndarray]:
        """What multiplies a change of this matrix from the left and from the right."""
        root = np.sqrt(np.abs(key(self.s)))[:, None, None]
        inner = key.part in "KB", key.part in "KC"
        return [root * (self.states if x else self.ports)[i] for i, x in enumerate(inner)]


def _metric(vectors: list[np.ndarray]) -> Float[np.ndarray, "r r"]:
    """A P for which `P^T P` is the mean Gram matrix of the samples' vectors."""
    grams = [
        (rows.conj().T @ rows).real for rows in (x.mT.reshape(-1, x.shape[1]) for x in vectors)
    ]
    gram = np.sum([ratio(x, np.trace(x)) for x in grams], axis=0)
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), gram.max() or 1))
    values, turn = np.linalg.eigh(gram / np.outer(sizes, sizes))
    return (turn * np.sqrt(np.maximum(values, _FAINTEST))).T * sizes


class FitTask(NamedTuple):
    box: Float[np.ndarray, "2 d"]
    p: Samples
    held: int
    """So many of the first samples are not fitted to."""
    sensitivities: list[Sensitivity]
    galerkin: bool
    goal: float


class MatrixFit(NamedTuple):
    """`A(p) = Σ_j (basis(p) @ weights)[j] matrices[j]`, with the weightiest summand first."""

    basis: FitBasis
    weights: Float[np.ndarray, "terms summands"]
    matrices: Stack
    sizes: Float[np.ndarray, " summands"]
    """Bounds on what each summand does to the response."""
    misfit: float
    """The same for the error at a sample that is left out."""
    trend: FitBasis
    """One positive function that follows the size of the matrix."""
    metric: Float[np.ndarray, "rows rows"]
    """That of its left side."""
    terms: list[Term]
    """Those of the regression, from which the next one starts."""

    def __call__(self, p: Samples) -> Stack:
        return np.tensordot(self.basis(p) @ self.weights, self.matrices, 1)

    def above(self, size: float) -> "MatrixFit":
        kept = slice(max(1, int((self.sizes > size).sum())))
        return self._replace(
            weights=self.weights[:, kept], matrices=self.matrices[kept], sizes=self.sizes[kept]
        )

    def plus_trend(self, matrix: np.ndarray) -> "MatrixFit":
        """With one more summand: the trend times this matrix."""
        basis, trend = self.basis, self.trend
        rates, degrees = np.r_[basis.rates, trend.rates], np.r_[basis.degrees, trend.degrees]
        weights = np.pad(self.weights, (0, 1))
        weights[-1, -1] = 1
        matrices = np.r_[self.matrices, matrix[None]]
        return self._replace(
            basis=FitBasis(basis.box, rates, degrees), weights=weights, matrices=matrices
        )


def _trend(box: np.ndarray, p: Samples, sizes: np.ndarray) -> FitBasis:
    rates, known = np.zeros(p.shape[1]), sizes > 0
    if known.sum() > len(rates) + 1:
        x = centred(box, p[known])
        rates = np.linalg.lstsq(x - x.mean(axis=0), np.log(sizes[known]))[0]
    return FitBasis(box, rates[None], np.zeros((1, len(rates)), int))


def _choose_terms(
    trend: FitBasis, p: Samples, weights: np.ndarray, data: Data, task: FitTask, earlier: list[Term]
) -> tuple[list[Term], float]:
    """Each way of choosing fails on some data, so the rows that are held out decide among them."""
    held, rest = slice(task.held), slice(task.held, None)
    regression = Regression(trend, p[rest], weights[rest], data[rest], _NEGLIGIBLE * task.goal)
    starts = (_LEVELLED, list[Term]()), (1, regression.relevant()), (1, earlier)
    choices = []
    for terms in (regression.forward(*start) for start in starts):
        mixtures, left_out = regression.solve(terms, data[rest])
        gaps = weights[held, None] * as_basis(task.box, terms)(p[held]) @ mixtures - data[held]
        choices.append((terms, left_out + float(np.linalg.norm(gaps, axis=1).max())))
    return min(choices, key=lambda x: (max(x[1], _NEGLIGIBLE * task.goal), len(x[0])))


def _fit_matrix(task: FitTask, key: Key, stack: Stack, earlier: MatrixFit | None) -> MatrixFit:
    p, sides = task.p, [x.sides(key) for x in task.sensitivities]
    alike = task.galerkin and key.part == "K"
    lefts, rights = ([x[i] for x in sides] for i in (0, 1))
    metrics = [_metric(lefts + rights)] * 2 if alike else [_metric(lefts), _metric(rights)]
    duals = [np.linalg.inv(x).T for x in metrics]
    lengths = [[np.linalg.norm(P @ x, axis=(1, 2)) for P, x in zip(duals, pair)] for pair in sides]
    # By Cauchy and Schwarz, a weighted misfit bounds the change of that sample's response.
    weights = np.array([(left * right).max() for left, right in lengths])
    weights = np.where(weights > 0, weights, weights.max() or 1)
    seen = metrics[0] @ stack @ metrics[1].T
    trend = _trend(task.box, p, np.linalg.norm(seen, axis=(1, 2)))
    data = np.multiply(*principal(weights[:, None, None] * seen))
    terms, misfit = _choose_terms(trend, p, weights, data, task, earlier.terms if earlier else [])
    basis = as_basis(task.box, terms)
    p, weights, data, stack = (x[task.held :] for x in (p, weights, data, stack))
    span, triangle = np.linalg.qr(weights[:, None] * basis(p))
    turn, sizes = principal(span.T @ data)
    matrices = np.tensordot((span @ turn).T * weights, stack, 1)
    # The coefficients get a size near 1, and the matrices keep the model's units.
    unit = 1 / np.linalg.norm(weights)
    mixtures, sizes = np.linalg.solve(triangle, turn) / unit, sizes / np.sqrt(len(p))
    if alike and np.array_equal(stack, stack.mT):
        matrices = (matrices + matrices.mT) / 2
    return MatrixFit(basis, mixtures, unit * matrices, sizes, misfit, trend, metrics[0], terms)


class Fit(dict[Key, MatrixFit]):
    """A small model at every p."""

    @classmethod
    def of(cls, task: FitTask, models: list[Matrices], earlier: "Fit") -> "Fit":
        return cls(
            (key, _fit_matrix(task, key, np.array(stack), earlier.get(key)))
            for key, stack in gather(models).items()
        )

    def __call__(self, p: np.ndarray) -> Matrices:
        return Matrices((key, matrix(p)) for key, matrix in self.items())

    def shortened(self, references: list[Reference], weights: np.ndarray, allowed: float) -> "Fit":
        """With the fewest summands that change no response at these samples by `allowed`."""
        whole = [x._replace(values=self(x.p).response(x.s)) for x in references]

        def above(size: float) -> Fit:
            return Fit((key, matrix.above(size)) for key, matrix in self.items())

        sizes = np.r_[0, np.sort(np.concatenate([x.sizes[1:] for x in self.values()]))]
        while len(sizes) > 1:
            fit = above(sizes[middle := len(sizes) // 2])
            passes = all(x.error(fit(x.p), weights) <= allowed for x in whole)
            sizes = sizes[middle:] if passes else sizes[:middle]
        return above(sizes[0])

    def system(self) -> System:
        return as_system(
            (key, fitted(fit.basis, weights), matrix)
            for key, fit in self.items()
            for weights, matrix in zip(fit.weights.T, fit.matrices)
        )
