"""The error of the outputs in time, for large inputs and for initial states."""

import numpy as np
from jaxtyping import Float

from ..projection import Realization
from ..surrogate import ProjectedModel
from .base import ErrorEstimator, Estimate
from .reference import TransientReference, over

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
        self.reference = reference
        self.last: dict[int, float] = {}
        """The errors of the last model, on each probe that it was run on."""
        self.states: dict[int, np.ndarray] = {}
        """Its reduced states along those."""
        self.is_brief = False
        """Whether it leaves the sustained probes out."""
        self._further = further
        self._worst_first = reference.usable
        self._gaps: dict[int, Float[np.ndarray, " q"]] = {}
        steps = _MORE_STEPS * max(run.steps for run in reference.runs) + 2000
        # A power of two, so that few programs are compiled.
        self._steps = 2 ** int(np.log2(steps))

    def on_probes(self, small: Realization, bound: float = np.inf) -> dict[int, float]:
        """The error on each probe, up to the first that is above `bound`."""
        scales = self.reference.scales()
        usable = set(self.reference.usable)
        # The sustained ones take longest, and so come last.
        probes = [k for k in self._worst_first if k in usable]
        probes.sort(key=lambda k: self.reference.probes[k].steps)
        tried = [k for k in probes if not (self.is_brief and self.reference.probes[k].steps)]
        self.last = {}
        for k, run in self.reference.run(small, tried, self._steps):
            self.states[k] = run.x
            self._gaps[k] = run.gaps(self.reference.runs[k])
            self.last[k] = over(self._gaps[k], scales[k])
            # The rest of a batch must not count, since its size is the machine's.
            if self.last[k] > bound:
                self._worst_first = [k, *(other for other in probes if other != k)]
                return self.last
        self._worst_first = sorted(probes, key=lambda k: -self.last.get(k, 0))
        return self.last

    def own_errors(self) -> tuple[list[float], list[float]]:
        """Of the last model: on each probe over its peak, and of each output over its own."""
        probes = list(self.last)
        overall, own = self.reference.peaks()
        gaps = np.array([self._gaps[k] for k in probes])
        by_probe = list(map(over, gaps, overall[probes]))
        by_output = list(map(over, gaps.T, own[probes].T))
        return by_probe, by_output

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        self.last = {}
        worst = self._further.estimate(model).worst if self._further else 0.0
        if not worst > bound:
            worst = max(worst, *self.on_probes(self.reference.realize(model), bound).values())
        logs = np.log(np.maximum([worst, *self.last.values()], 1e-16))
        return Estimate(worst, float(np.exp(logs.mean())))

    def search(self, model: ProjectedModel) -> float:
        """The probes are fixed, so only the further estimator can find more."""
        return self._further.search(model) if self._further else 0.0
