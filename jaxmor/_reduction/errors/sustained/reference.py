"""A wide model that also stands in for the full one while a resonance rings up.

A lightly damped structure takes hundreds of periods to settle, and may pass its energy on to modes
that no input drives. So the model gains those modes, and probes that last as long.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...._model import STRIDE, terms_of
from ...._simulation import fits_grid
from ...projection import Realization
from ...sampling import Probe, periods_to_ring_up, ringing_poles, sustained_probes
from ...surrogate import ProjectedModel
from ..reference import MOST_STEPS, TransientReference
from ..runs import Trajectory
from .pumping import pumped_rows

_PUMPED = 3
"""The most pumped modes of a structure's mesh. Any other model gets twice as many."""
_MOMENTS = 48
_LEAD = 2
"""The model keeps so many more of its directions than the one that it judges."""
_NEGLIGIBLE = 3
"""It may drop those whose share of the energy is so many times below the steps' tolerance."""
_STILL = 1e-10
"""A direction with a smaller share does not move at all."""
_NUDGE = 1e-6
"""The relative change of the input that shows how sensitive a run is."""
_CHAOTIC = 3e3
"""A run that magnifies that change by more cannot be followed by another model."""
_UNSETTLED = 0.03
"""Nor can one that two widenings in a row, or the last, have changed by this."""
_LEAST_SHARE = 1e-4
"""A widening leaves out what has less of the energy than its first vector, for fear of locking."""
_GROWTH = 1.3
"""Each run starts with a disturbance that shows by its end, if it grows at so many times the rate
at which the slowest mode decays. Rounding errors would show as well, in a longer run."""


class Unpredictable(NamedTuple):
    """A sustained probe that no model can follow to its end."""

    omega: float
    periods: float
    """For so many, it can be followed."""


class SustainedReference(TransientReference):
    """Until `sustain` is called, it has only its ordinary probes."""

    def __init__(self, *arguments: Any):
        self.periods = 0.0
        """The length of the sustained probes."""
        self.unpredictable: dict[int, Unpredictable] = {}
        self._is_predictable: set[int] = set()
        self._is_unsettled: set[int] = set()
        """Those that the last widening has changed much."""
        super().__init__(*arguments)

    def sustain(self, inputs: Float[np.ndarray, "2 m"], order: int) -> bool:
        """Take on sustained probes to judge a model of this order, and say if any are needed."""
        model = self.model
        band = self.domain.low, self.domain.high
        p = self.domain.anchors[0]
        if not (fits_grid(model.system) and len(ringing_poles(model.small.system, p, band))):
            return False
        wide = self._with_pumped(order)
        poles = ringing_poles(wide.linear_system(), p, band)
        time_constant = 1 / max(abs(poles.real).min(initial=np.inf), 1e-300)
        few = model.is_costly or not terms_of(model.system)
        self.periods = periods_to_ring_up(time_constant, self.domain, few)
        if not self.periods:
            return False

        self._may_exchange = False
        self._least_share = _LEAST_SHARE
        if model.is_costly:
            self._most = min(self._most, wide.order + 2 * STRIDE)
        if not self._keeps_basis:
            earlier_change = self.change
            self._become(wide)
            self.change = max(self.change, earlier_change)
        self._time_constant = time_constant
        probes = sustained_probes(poles, self.domain, inputs, self.periods, few)
        probes = self._disturbed(probes, seed=0)
        self.probes = self.probes + probes
        self.runs = self.runs + list(self._runner.run(model.small, probes, MOST_STEPS, True))
        self._excuse_failed()
        return True

    @property
    def _keeps_basis(self) -> bool:
        return not terms_of(self.model.system) or self.order == self.surrogate.full.n

    def _with_pumped(self, order: int) -> ProjectedModel:
        """The directions that the motion needs, and those that it may pump.

        A run costs the fourth power of the order, so others make room.
        """
        model = self.model
        if self._keeps_basis:
            return model.spanned(model.rows, self.order)
        count = model.load_count(_MOMENTS)
        _, at = self.moments(count, np.random.default_rng(0))
        band = self.domain.low, self.domain.high
        motion = self.motion().dominant
        needed = 0 if model.is_structure else motion.count_above(self.rtol / _NEGLIGIBLE)
        # Rounding brings in modes that do not move. Without their companions, those would lock.
        moving = motion.right[: motion.count_above(_STILL)]
        leading = model.spanned(moving, min(max(needed, order + _LEAD), len(moving)))
        kept = leading.bases[0].vectors(np.eye(leading.order))
        further = self.surrogate.model.bases[0].vectors(moving)
        pumped = pumped_rows(model, kept, at, band, _PUMPED if model.is_structure else 2 * _PUMPED)
        rows = np.vstack([model.coordinates(kept), pumped, model.coordinates(further)])
        least = len(kept) + len(pumped)
        return model.spanned(rows, min(least + -least % STRIDE, len(moving) + len(pumped)))

    def _disturbed(self, probes: list[Probe], seed: int) -> list[Probe]:
        random = np.random.default_rng(seed)
        typical = np.median([np.linalg.norm(self.runs[k].x, axis=1).max() for k in self.usable])
        shape = random.standard_normal(self.order) @ self.model.V / np.sqrt(self.order)
        growth = _GROWTH * np.median([probe.span for probe in probes]) / self._time_constant
        size = typical * self.rtol * np.exp(-np.clip(growth, 5, 20))
        return [probe._replace(x0=size * shape) for probe in probes]

    def _excuse(self, k: int, gaps: Float[np.ndarray, " samples"]) -> None:
        """From here on it counts no more. `gaps` show when it could no longer be followed."""
        probe = self.probes[k]
        is_lost = ~(gaps < _UNSETTLED)
        periods = self.periods * (is_lost.argmax() if is_lost.any() else len(gaps)) / len(gaps)
        self.unpredictable[k] = Unpredictable(probe.omega, periods)
        run = self.runs[k]
        self.runs[k] = run._replace(y=run.y * np.nan)

    def _excuse_failed(self) -> None:
        for k, (probe, run) in enumerate(zip(self.probes, self.runs)):
            if probe.steps and k not in self.unpredictable and not np.isfinite(run.y).all():
                self._excuse(k, 0 * run.y[:, 0])

    def _gaps(self, k: int, other: Trajectory, scales: np.ndarray) -> Float[np.ndarray, " samples"]:
        return (abs(self.runs[k].y - other.y) / scales[k]).max(axis=1)

    def excuse_chaotic(self, suspects: Sequence[int]) -> None:
        """Those of these probes that magnify the slightest change count no more."""
        known = self._is_predictable | set(self.unpredictable)
        which = [k for k in suspects if self.probes[k].steps and k not in known]
        if not (which and terms_of(self.model.system)):
            return
        twins = self._disturbed([self.probes[k] for k in which], seed=1)
        twins = [twin._replace(weights=twin.weights * (1 + _NUDGE)) for twin in twins]
        scales = self.scales()
        for k, run in zip(which, self._runner.run(self.model.small, twins, MOST_STEPS, True)):
            gaps = self._gaps(k, run, scales)
            if gaps.max() < _CHAOTIC * _NUDGE:
                self._is_predictable.add(k)
            else:
                # A model errs a thousand times more than the nudge does.
                self._excuse(k, gaps * _UNSETTLED / (30 * _NUDGE))

    def _all_runs(self, small: Realization, learns: bool) -> list[Trajectory]:
        if not self.periods:
            return super()._all_runs(small, learns)
        which = [k for k in range(len(self.probes)) if k not in self.unpredictable]
        runs = self._runner.run(small, [self.probes[k] for k in which], MOST_STEPS, learns)
        found = dict(zip(which, runs))
        return [found.get(k, run) for k, run in enumerate(self.runs)]

    def _move(self, wide: ProjectedModel) -> float:
        before = self.runs
        change = super()._move(wide)
        sustained = [k for k, probe in enumerate(self.probes) if probe.steps]
        if not sustained:
            return change
        self._excuse_failed()
        self.excuse_chaotic([k for k in sustained if self.changes[k] > (self._error or _UNSETTLED)])
        unsettled = {k for k in sustained if self.changes[k] > _UNSETTLED} - set(self.unpredictable)
        scales = self.scales()
        for k in unsettled if self.order >= self._most else unsettled & self._is_unsettled:
            self._excuse(k, self._gaps(k, before[k], scales))
        self._is_unsettled = unsettled
        self.changes[list(self.unpredictable)] = 0
        return float(self.changes.max())
