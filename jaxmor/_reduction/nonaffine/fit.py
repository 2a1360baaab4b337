"""Fitting the matrices of projected models as short sums `Σ c_j(p) A_j`.

This interpolates reduced matrices in common coordinates, as in Panzer, Mohring, Eid and Lohmann,
"Parametric Model Order Reduction by Matrix Interpolation" (2010). A misfit is weighed by what it
does to the response: `δH = -f(s) w^T δA v`, for the term `f(s) A` of K and the vectors v and w.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._model import FitBasis, System, centred, fitted
from ..._support import AnyArray, ratio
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
        heights = reference.errors(reference.values, weights)
        padded = np.pad(heights, 1)
        maxima = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
        highest = maxima[np.argsort(-heights[maxima])[:_FREQUENCIES]]
        others = np.linspace(0, len(reference.s) - 1, _FREQUENCIES).astype(int)
        s = reference.s[np.union1d(highest, others)]

        n_outputs = reference.values.shape[1]
        units = np.maximum(weights, 1) / np.sqrt(reference.peak)
        output_units, input_units = np.split(units, [n_outputs])
        w = np.nan_to_num(model.states(s, left=True)) * output_units
        v = np.nan_to_num(model.states(s, left=False)) * input_units
        return cls(s, [w, v], [np.diag(output_units)[None], np.diag(input_units)[None]])

    def sides(self, key: Key) -> list[np.ndarray]:
        """What multiplies a change of this matrix from the left and from the right."""
        root = np.sqrt(np.abs(key(self.s)))[:, None, None]
        left = self.states[0] if key.part in ("K", "B") else self.ports[0]
        right = self.states[1] if key.part in ("K", "C") else self.ports[1]
        return [root * left, root * right]


def _metric(vectors: list[np.ndarray]) -> Float[np.ndarray, "r r"]:
    """A P for which `P^T P` is the mean Gram matrix of the samples' vectors."""
    grams = []
    for of_sample in vectors:
        rows = of_sample.mT.reshape(-1, of_sample.shape[1])
        gram = (rows.conj().T @ rows).real
        grams.append(ratio(gram, np.trace(gram)))
    gram = np.sum(grams, axis=0)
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
        """With only the summands above this size, and at least one."""
        kept = slice(max(1, int(np.count_nonzero(self.sizes > size))))
        return self._replace(
            weights=self.weights[:, kept], matrices=self.matrices[kept], sizes=self.sizes[kept]
        )

    def plus_trend(self, matrix: np.ndarray) -> "MatrixFit":
        """With one more summand: the trend times this matrix."""
        rates = np.vstack([self.basis.rates, self.trend.rates])
        degrees = np.vstack([self.basis.degrees, self.trend.degrees])
        weights = np.pad(self.weights, (0, 1))
        weights[-1, -1] = 1
        return self._replace(
            basis=FitBasis(self.basis.box, rates, degrees),
            weights=weights,
            matrices=np.concatenate([self.matrices, matrix[None]]),
        )


def _trend(box: np.ndarray, p: Samples, sizes: np.ndarray) -> FitBasis:
    """The exponential that fits these sizes best; a constant if too few are above zero."""
    d = p.shape[1]
    rates = np.zeros(d)
    known = sizes > 0
    if np.count_nonzero(known) > d + 1:
        x = centred(box, p[known])
        rates = np.linalg.lstsq(x - x.mean(axis=0), np.log(sizes[known]))[0]
    return FitBasis(box, rates[None], np.zeros((1, d), int))


def _choose_terms(
    trend: FitBasis, weights: np.ndarray, data: Data, task: FitTask, earlier: list[Term]
) -> tuple[list[Term], float]:
    """Each way of choosing fails on some data, so the rows that are held out decide among them."""
    held = slice(task.held)
    rest = slice(task.held, None)
    negligible = _NEGLIGIBLE * task.goal
    regression = Regression(trend, task.p[rest], weights[rest], data[rest], negligible)
    choices = []
    for terms in (
        regression.forward(_LEVELLED),
        regression.forward(1, start=regression.relevant()),
        regression.forward(1, start=earlier),
    ):
        mixtures, left_out = regression.solve(terms, data[rest])
        functions = weights[held, None] * as_basis(task.box, terms)(task.p[held])
        held_out = np.linalg.norm(functions @ mixtures - data[held], axis=1).max()
        choices.append((terms, left_out + float(held_out)))

    def rank(choice: tuple[list[Term], float]) -> tuple[float, int]:
        """Among negligible misfits, the fewest terms win."""
        terms, misfit = choice
        return max(misfit, negligible), len(terms)

    return min(choices, key=rank)


def _sample_weights(
    lefts: list[np.ndarray], rights: list[np.ndarray], P_left: np.ndarray, P_right: np.ndarray
) -> np.ndarray:
    """By Cauchy and Schwarz, a misfit times its weight bounds the change of that sample's response.

    That is `‖w^T δA v‖ <= ‖P_left^-T w‖ ‖P_left δA P_right^T‖ ‖P_right^-T v‖`.
    """
    left_dual = np.linalg.inv(P_left).T
    right_dual = np.linalg.inv(P_right).T
    bounds = []
    for w, v in zip(lefts, rights):
        w_sizes = np.linalg.norm(left_dual @ w, axis=(1, 2))
        v_sizes = np.linalg.norm(right_dual @ v, axis=(1, 2))
        bounds.append((w_sizes * v_sizes).max())
    weights = np.array(bounds)
    return np.where(weights > 0, weights, weights.max() or 1)


def _summands(
    functions: AnyArray, weights: np.ndarray, data: Data, stack: Stack, is_symmetric: bool
) -> tuple[np.ndarray, Stack, np.ndarray]:
    """The least-squares fit of the stack by these functions, along its principal components.

    The results are the `weights`, the `matrices` and the `sizes` of a `MatrixFit`.
    """
    span, triangle = np.linalg.qr(weights[:, None] * functions)
    turn, sizes = principal(span.T @ data)
    matrices = np.tensordot((span @ turn).T * weights, stack, 1)
    if is_symmetric:
        matrices = (matrices + matrices.mT) / 2
    # The coefficients get a size near 1, and the matrices keep the model's units.
    unit = 1 / np.linalg.norm(weights)
    return np.linalg.solve(triangle, turn) / unit, unit * matrices, sizes / np.sqrt(len(data))


def _fit_matrix(task: FitTask, key: Key, stack: Stack, earlier: MatrixFit | None) -> MatrixFit:
    sides = [sensitivity.sides(key) for sensitivity in task.sensitivities]
    lefts = [left for left, _ in sides]
    rights = [right for _, right in sides]
    sides_are_alike = task.galerkin and key.part == "K"
    if sides_are_alike:
        P_left = P_right = _metric(lefts + rights)
    else:
        P_left = _metric(lefts)
        P_right = _metric(rights)
    weights = _sample_weights(lefts, rights, P_left, P_right)

    in_metric = P_left @ stack @ P_right.T
    trend = _trend(task.box, task.p, np.linalg.norm(in_metric, axis=(1, 2)))
    vectors, values = principal(weights[:, None, None] * in_metric)
    data = vectors * values
    terms, misfit = _choose_terms(trend, weights, data, task, earlier.terms if earlier else [])

    basis = as_basis(task.box, terms)
    rest = slice(task.held, None)
    is_symmetric = sides_are_alike and np.array_equal(stack[rest], stack[rest].mT)
    mixtures, matrices, sizes = _summands(
        basis(task.p[rest]), weights[rest], data[rest], stack[rest], is_symmetric
    )
    return MatrixFit(basis, mixtures, matrices, sizes, misfit, trend, P_left, terms)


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

        # Bisection for the highest threshold that passes. The first summand always stays.
        droppable = np.concatenate([matrix.sizes[1:] for matrix in self.values()])
        sizes = np.append(0, np.sort(droppable))
        while len(sizes) > 1:
            middle = len(sizes) // 2
            fit = above(sizes[middle])
            passes = all(x.error(fit(x.p), weights) <= allowed for x in whole)
            sizes = sizes[middle:] if passes else sizes[:middle]
        return above(sizes[0])

    def system(self) -> System:
        return as_system(
            (key, fitted(fit.basis, weights), matrix)
            for key, fit in self.items()
            for weights, matrix in zip(fit.weights.T, fit.matrices)
        )
