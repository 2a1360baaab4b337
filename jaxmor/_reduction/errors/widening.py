"""Widening an enriched model until its own motion no longer changes."""

import abc

import numpy as np
from jaxtyping import Inexact

from ..hyperreduction import RowSampling, sample_count
from ..surrogate import ForceLoads, ProjectedModel
from .enrichment import EnrichedModel, Rows

_SAMPLING_MARGIN = 5
"""A reference's elements are chosen so much more closely than those of a result."""
_PROGRESS = 1.2
"""Once the order has tripled, a widening must lower the change by this factor."""


class Reference(abc.ABC):
    """An enriched model and a motion of it, which is the source of the full model's residuals.

    Each widening adds what those show that it lacks. No full model is simulated.

    Args:
        most: the highest order.
    """

    _rounds = 1
    """How often the surrogate may grow for one widening. A short run hardly feels a false pole."""

    def __init__(self, model: EnrichedModel, most: int):
        self.model, self._most = model, most
        self.surrogate, self.domain = model.surrogate, model.domain
        self.change = np.inf
        """That of the outputs at the last widening, which is taken for their error."""

    @property
    def order(self) -> int:
        return self.model.order

    @property
    @abc.abstractmethod
    def _sampling_error(self) -> float:
        """What sampling the nonlinear terms may add."""

    @abc.abstractmethod
    def _snapshots(self, count: int, random: np.random.Generator) -> Rows | None:
        """States along the motion, if there is one yet."""

    @abc.abstractmethod
    def _loads(self) -> ForceLoads | None:
        """The forces along the motion, if there is one."""

    @abc.abstractmethod
    def _next_order(self) -> int:
        """So much higher that the difference of the two models is the lower one's error."""

    @abc.abstractmethod
    def _move(self, wide: ProjectedModel) -> float:
        """Find the motion of the model, which has just become `wide`, and say how it changed."""

    def _meets(self, goal: float) -> bool:
        return not self.change > goal

    def row_sampling(self, model: ProjectedModel, margin: float = 1.0) -> RowSampling:
        """For this restriction of the surrogate: its states along the motion, if known."""
        count, random = sample_count(model.full.system, model.order), np.random.default_rng(0)
        error = self._sampling_error / (margin if self.model.is_costly else 1)
        if not count or (states := self._snapshots(count, random)) is None:
            return self.domain.row_sampling(error)
        y = np.linalg.lstsq(np.transpose(model.bases[0].mix), states.T)[0]  # type: ignore[arg-type]
        if self.model.is_costly:
            return self.domain.row_sampling(error, y)
        # The model's own states will stray from these, also where these have hardly been.
        spread = np.sqrt(np.mean(y**2, axis=1, keepdims=True))
        spread = spread + 1e-3 * np.linalg.norm(spread) / np.sqrt(len(y))
        y = y + spread * random.standard_normal(y.shape) * np.geomspace(1e-2, 0.5, count)
        return self.domain.row_sampling(error, y)

    def _widen(self, rows: Inexact[np.ndarray, "count size"], order: int) -> bool:
        if (wide := self.model.widened(rows, order)) is None:
            return False
        self.surrogate.say(f"running a reduced model of order {wide.order}")
        self.model.widen(wide, self.row_sampling(wide, _SAMPLING_MARGIN))
        self.change = self._move(wide)
        return True

    def refine(self, goal: float, least: int = 0) -> bool:
        """Widen until the outputs change by less than `goal`, and say whether anything was done."""
        start = self.order
        while (not self._meets(goal) or self.order < least) and self.order < self._most:
            order, before = min(self._next_order(), self._most), self.change
            rows = np.zeros((0, self.surrogate.basis.size))
            if (loads := self._loads()) is not None:
                rows = self.model.lacking(loads, goal / 10, order - self.order, self._rounds)
                self.change = self.change if len(rows) else 0.0
            if not self._widen(rows, order):
                break
            # A wider model does not mend a solution that blows up, or one that is chaotic.
            if self.order > 3 * start + 20 and not self.change < before / _PROGRESS:
                self._most = self.order if self.model.is_costly else self._most
                break
        if self.order == self.surrogate.full.n:
            self.change = 0.0
        return self.order > start
