"""The best linear map from reduced states to whole ones, and its error.

V serves the outputs, and in a two-sided model it may give the rest of the state poorly. So the map
is fitted by least squares to the surrogate's states, beside the reduced model's for the same input.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._linalg import take_rows
from ..._support import norm, ratio
from ..errors import FieldNorms
from ..interpolatory import PointBatch
from ..surrogate import ProjectedModel, SweepSolution, as_columns, peaks_by_parameter
from ..truncation import real_rows

_DRAWN = 600
"""The fit takes so many states at random, and as many that are largest or furthest off."""
_WATCHED = 2
"""So many states are taken in their full length, to find where their entries are largest."""
_RIDGE = 0.03
"""Directions that the states hardly take, this far below the misfit, keep their column of V."""
_ROUNDS = 4
"""Of reweighting."""
_WORTH = 1.1
"""A map of its own takes as much memory as V, so it must be this much better."""


class StatePairs(NamedTuple):
    """The same states in two models."""

    wide: Inexact[np.ndarray, "count size"]
    reduced: Inexact[np.ndarray, "count r"]
    runs: Float[np.ndarray, "count labels"]
    """States with the same row here share their peak."""


class FieldFit(NamedTuple):
    error: float
    """In the norm or in the largest entry, whichever is worse."""
    coordinates: Inexact[np.ndarray, "r size"] | None
    """The columns of the map in the surrogate's basis, or `None` for V itself."""


def harmonic_pairs(rows: PointBatch, solved: SweepSolution, model: ProjectedModel) -> StatePairs:
    """The linear responses at these points, at which the surrogate has been `solved`."""
    wide = solved.right[0]
    reduced = model.linear().solve(rows).right[0]
    runs = np.repeat(rows.p, wide.shape[2], axis=0)
    return StatePairs(as_columns(wide).T, as_columns(reduced).T, runs)


class _Measure:
    """The largest error of a map, over the peak of each run."""

    def __init__(self, wide: ProjectedModel, pairs: StatePairs):
        self._pairs = pairs
        self._norms = FieldNorms(wide)
        sizes = norm(pairs.wide @ wide.metric.T, 1)
        self._metric = wide.metric
        self.peaks = np.broadcast_to(peaks_by_parameter(sizes[None], pairs.runs)[0], sizes.shape)

        highest = np.argsort(-ratio(sizes, self.peaks))[:_WATCHED]
        self._norms.watch(self._blocks(pairs.wide[highest]))
        self._peaks = peaks_by_parameter(self._norms(self._blocks(pairs.wide)), pairs.runs)

    @staticmethod
    def _blocks(rows: np.ndarray) -> np.ndarray:
        return rows[..., None] + 0j

    def by_state(self, coordinates: np.ndarray) -> Float[np.ndarray, " count"]:
        """In the norm alone."""
        gaps = self._pairs.wide - self._pairs.reduced @ coordinates
        return ratio(norm(gaps @ self._metric.T, 1), self.peaks)

    def __call__(self, coordinates: np.ndarray) -> float:
        gaps = self._blocks(self._pairs.wide - self._pairs.reduced @ coordinates)
        worst = np.argsort(-self.by_state(coordinates))[:_WATCHED]
        self._norms.watch(gaps[worst])
        return float(ratio(self._norms(gaps), self._peaks).max())


def _fitted(
    wide: ProjectedModel, own: np.ndarray, pairs: StatePairs, weights: np.ndarray
) -> np.ndarray:
    """`own`, plus the ridge regression of what it misses on the reduced states."""
    system = wide.full.system
    lengths = norm(own @ wide.metric.T, 1)
    reduced = real_rows(weights[:, None] * pairs.reduced * lengths, system)
    missed = real_rows(weights[:, None] * (pairs.wide - pairs.reduced @ own), system)
    ridge = _RIDGE * norm(missed @ wide.metric.T)
    left, values, right = np.linalg.svd(reduced, full_matrices=False)
    gains = ratio(values, values**2 + ridge**2)
    change = right.conj().T @ (gains[:, None] * (left.conj().T @ missed))
    return own + lengths[:, None] * change


def _telling(own: np.ndarray, pairs: StatePairs) -> StatePairs:
    """Of very many states: the largest of each run, those that V misses most, and some others."""
    sizes = norm(pairs.wide, 1)
    peaks = peaks_by_parameter(sizes[None], pairs.runs)[0]
    errors = ratio(norm(pairs.wide - pairs.reduced @ own, 1), peaks)
    highest = np.argsort(-ratio(sizes, peaks))[: _DRAWN // 2]
    worst = np.argsort(-errors)[: _DRAWN // 2]
    others = np.random.default_rng(0).permutation(len(sizes))[:_DRAWN]
    return take_rows(pairs, np.unique(np.concatenate([highest, worst, others])))


def fit_field(
    wide: ProjectedModel, own: Inexact[np.ndarray, "r size"], pairs: StatePairs, may_change: bool
) -> FieldFit:
    """`own` has the columns of V, in the coordinates of `wide`."""
    is_finite = np.isfinite(pairs.wide).all(axis=1) & np.isfinite(pairs.reduced).all(axis=1)
    if not is_finite.all():
        return FieldFit(np.inf, None)
    pairs = _telling(own, pairs)
    measure = _Measure(wide, pairs)
    plain = FieldFit(measure(own), None)
    if not may_change:
        return plain
    best = plain
    weights = ratio(np.ones(len(pairs.wide)), measure.peaks)
    for _ in range(_ROUNDS):
        coordinates = _fitted(wide, own, pairs, weights)
        best = min(best, FieldFit(measure(coordinates), coordinates), key=lambda fit: fit.error)
        # Lawson's reweighting leads from the least squares towards the least largest error.
        errors = measure.by_state(coordinates)
        weights = weights * np.sqrt(ratio(errors, errors.max()) + 0.01)
    return best if _WORTH * best.error < plain.error else plain
