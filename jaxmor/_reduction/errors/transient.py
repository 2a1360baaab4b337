"""The error of the outputs in time, for large inputs and for initial states."""

import numpy as np

from ..projection import Realization
from ..surrogate import ProjectedModel
from .base import ErrorEstimator, Estimate
from .reference import TransientReference, over

_HARDEST = 8
"""With costly terms, candidates are compared on so many probes, and the choice is run on all."""
_MORE_STEPS = 8
"""A model that needs so many times the steps of the reference is taken to blow up."""


class TransientErrorEstimator:
    """The largest `|y_reference - y|` on the probes, over their peak outputs.

    The error by a `further` estimator counts too.
    """

    def __init__(self, reference: TransientReference, further: ErrorEstimator | None):
        if not reference.usable:
            raise ValueError(
                "No probe could be simulated: the model seems to blow up. Lower `amplitude` or "
                "`x0`, or check the signs of its terms."
            )
        self.reference, self._further = reference, further
        self._worst_first = reference.usable
        self._count = _HARDEST if reference.model.is_costly else None
        # A power of two, so that few programs are compiled.
        steps = _MORE_STEPS * max(run.steps for run in reference.runs) + 2000
        self._steps = 2 ** int(np.log2(steps))
        self.last: dict[int, float] = {}
        """The errors of the last model, on each probe that it was run on."""
        self._gaps: dict[int, np.ndarray] = {}

    def on_probes(
        self, small: Realization, bound: float = np.inf, count: int | None = None
    ) -> dict[int, float]:
        """The error on each probe, or on the `count` hardest, up to the first above `bound`."""
        reference, scales, order = self.reference, self.reference.scales(), self._worst_first
        self.last = {}
        for k, run in reference.run(small, order[:count], self._steps):
            self._gaps[k] = run.gaps(reference.runs[k])
            self.last[k] = over(self._gaps[k], scales[k])
            # The rest of a batch must not count, since its size is the machine's.
            if self.last[k] > bound:
                self._worst_first = [k, *(other for other in order if other != k)]
                return self.last
        self._worst_first = sorted(order, key=lambda k: -self.last.get(k, 0))
        return self.last

    def own_errors(self) -> tuple[list[float], list[float]]:
        """Of the last model: on each probe over its peak, and of each output over its own."""
        overall, own = (peaks[list(self.last)] for peaks in self.reference.peaks())
        gaps = np.array([self._gaps[k] for k in self.last])
        return list(map(over, gaps, overall)), list(map(over, gaps.T, own.T))

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        errors = [self._further.estimate(model).worst] if self._further else []
        self.last = {}
        if not max(errors, default=0) > bound:
            errors += self.on_probes(self.reference.realize(model), bound, self._count).values()
        logs = np.log(np.maximum([max(errors), *self.last.values()], 1e-16))
        return Estimate(max(errors), float(np.exp(logs.mean())))

    def search(self, model: ProjectedModel) -> float:
        """On all probes, if the estimate took only some, and by the further estimator."""
        errors = self.on_probes(self.reference.realize(model)) if self._count else {}
        return max([self._further.search(model) if self._further else 0.0, *errors.values()])
