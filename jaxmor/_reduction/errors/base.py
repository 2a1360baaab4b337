"""The one interface of error estimators."""

from typing import NamedTuple, Protocol

import numpy as np

from ..surrogate import ProjectedModel


class Estimate(NamedTuple):
    worst: float
    """The largest error at any sample, over the peak."""
    typical: float
    """The geometric mean of the samples' errors, each over the sample's own size."""

    @property
    def score(self) -> float:
        """What ranks models where a few samples defeat them all. No model at all scores 1."""
        return self.worst * self.typical


class ErrorEstimator(Protocol):
    """It compares a reduced model with a wider one, at samples that shaped neither."""

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        """At the samples so far. It may stop at the first error above `bound`."""

    def search(self, model: ProjectedModel) -> float:
        """The largest error, after adding samples wherever this model is likely to be worst."""


class WorstOf:
    """The error by several estimators. The typical one is that by the first."""

    def __init__(self, first: ErrorEstimator, *others: ErrorEstimator):
        self._first = first
        self._others = others

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        worst, typical = self._first.estimate(model, bound)
        for other in self._others:
            if not worst > bound:
                worst = max(worst, other.estimate(model, bound).worst)
        return Estimate(worst, typical)

    def search(self, model: ProjectedModel) -> float:
        return max(estimator.search(model) for estimator in (self._first, *self._others))
