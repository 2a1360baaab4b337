"""Widening an enriched model until its own motion no longer changes."""

import abc

import numpy as np

from ..hyperreduction import RowSampling, sample_count
from ..surrogate import ForceLoads, ProjectedModel
from .enrichment import EnrichedModel, Rows

_SAMPLING_MARGIN = 5
"""A reference's elements are chosen so much more closely than those of a result."""
_FIRST_GOAL = 1e-3
_FINEST_GOAL = 1e-12
_PROGRESS = 1.2
"""Once the order has tripled, a widening must lower the change by this factor."""


class Reference(abc.ABC):
    """An enriched model and a motion of it, which stand in for the full model.

    The motion is the source of the full model's residuals, and each widening adds what those show
    that the basis lacks. Probes in time and periodic orbits differ only in the abstract methods.

    Args:
        most: the highest order.
    """

    _rounds = 1
    """How often the surrogate may grow for one widening. A short run hardly feels a false pole."""

    _least_share = 0.0
    """See `EnrichedModel.lacking`."""

    def __init__(self, model: EnrichedModel, most: int):
        self.model = model
        self.surrogate = model.surrogate
        self.domain = model.domain
        self.change = np.inf
        """That of the outputs at the last widening, which is taken for their error."""
        self._most = most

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

    def _exchange(self, lacking: Rows, goal: float) -> bool:
        """Take these rows in place of ones that the motion hardly uses, if there are such."""
        return False

    def row_sampling(self, model: ProjectedModel, margin: float = 1.0) -> RowSampling:
        """For this restriction of the surrogate: its states along the motion, if known."""
        random = np.random.default_rng(0)
        error = self._sampling_error / margin if self.model.is_costly else self._sampling_error
        count = sample_count(model.full.system, model.order)
        snapshots = self._snapshots(count, random) if count else None
        if snapshots is None:
            return self.domain.row_sampling(error)
        states = np.linalg.lstsq(np.transpose(model.bases[0].mix), snapshots.T)[0]  # type: ignore[arg-type]
        if not self.model.is_costly:
            # The model's own states will stray from these, also where these have hardly been.
            spread = np.sqrt(np.mean(states**2, axis=1, keepdims=True))
            spread += 1e-3 * np.linalg.norm(spread) / np.sqrt(len(states))
            noise = random.standard_normal(states.shape) * np.geomspace(1e-2, 0.5, count)
            states = states + spread * noise
        return self.domain.row_sampling(error, states)

    def _project(self, wide: ProjectedModel) -> None:
        self.surrogate.say(f"running a reduced model of order {wide.order}")
        self.model.adopt(wide, self.row_sampling(wide, _SAMPLING_MARGIN))

    def _become(self, wide: ProjectedModel) -> None:
        self._project(wide)
        self.change = self._move(wide)

    def _widen(self, rows: Rows, order: int) -> bool:
        """Add the first of these rows, up to this order, and say whether that added anything."""
        wide = self.model.spanned(np.vstack([self.model.rows, rows]), order)
        if wide.order <= self.order:
            return False
        self._become(wide)
        return True

    def _lacking(self, goal: float, count: int) -> Rows:
        loads = self._loads()
        if loads is None:
            return np.zeros((0, self.surrogate.basis.size))
        rows = self.model.lacking(loads, goal / 10, count, self._rounds, self._least_share)
        if not len(rows):
            self.change = 0.0
        return rows

    def refine(self, goal: float, least: int = 0) -> bool:
        """Widen until the outputs change by less than `goal`, and to the order `least`.

        It says whether the model has changed.
        """
        first_order = self.order
        has_changed = False
        while (not self._meets(goal) or self.order < least) and self.order < self._most:
            order = min(self._next_order(), self._most)
            earlier_change = self.change
            # Vectors that are added for the order's sake must be true ones too, or they would
            # change nothing, and that would pass for convergence.
            needed = goal if self.order >= least else min(goal, _FIRST_GOAL, self.change / 30)
            rows = self._lacking(max(needed, _FINEST_GOAL), order - self.order)
            exchanged = self.order >= least and self._exchange(rows, goal)
            if self._least_share:
                order = min(order, self.order + len(rows))
            if not exchanged and not self._widen(rows, order):
                break
            has_changed = True
            # A wider model does not mend a solution that blows up, or one that is chaotic.
            if self.order > 3 * first_order + 20 and not self.change < earlier_change / _PROGRESS:
                if self.model.is_costly:
                    self._most = self.order
                break
        if self.order == self.surrogate.full.n:
            self.change = 0.0
        return has_changed
