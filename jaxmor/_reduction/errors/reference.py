"""A wide reduced model that stands in for the full one in time."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Inexact

from ..._model import STRIDE, terms_of
from ..._support import Task, norm, ratio
from ..projection import Realization, mass_matrix
from ..sampling import SAMPLES, Probe
from ..surrogate import PORT_MARGIN, ForceLoads, ProjectedModel
from ..truncation import NestedBases, compressed, energy_scales, family_of, highest_order
from .enrichment import EnrichedModel, Moments, Rows
from .grid_runs import GridRunner
from .runs import ProbeRunner, Trajectory
from .widening import Reference

_WIDENING = 1.45
"""The factor on the order, for a model whose terms cost little."""
MOST_STEPS = 20_000
"""A probe that needs more is taken to blow up."""
_HARMONICS = (1, 2, 3, 0.5, 1, 5, 3, 0.1, 4, 7)
"""The multiples of its frequency that a sustained probe holds."""
LEAST_PEAK = 0.1
"""A probe's error is over its own peak, but at least over this share of the highest."""


def over(gaps: np.ndarray, scales: np.ndarray) -> float:
    """The largest ratio. A run that has failed is infinitely wrong on any scale."""
    return float((gaps / scales).max()) if np.isfinite(gaps).all() else np.inf


def _widest(model: EnrichedModel) -> int:
    """Beyond this order, the probes take longer than anyone would wait."""
    if model.is_structure:
        return 56
    return 130 if terms_of(model.system) else 400


def _first_order(model: EnrichedModel, order: int) -> int:
    """From the order that the linear response needs."""
    if model.is_structure:
        # More linear vectors than that are of little use to a structure.
        return min(order + 2, STRIDE + order // 2)
    return max(order + 8, int(1.5 * order))


def _early_samples(count: int, random: np.random.Generator) -> np.ndarray:
    """Random moments of a probe, where most happens."""
    return (SAMPLES * random.uniform(size=count) ** 2).astype(int)


class TransientReference(Reference):
    """An enriched model, with its motion on each probe.

    Args:
        order: roughly that of the models which it is to judge.
        responsive: the outputs whose linear response is more than rounding noise.
        substeps: if given, the probes run on a fixed grid with so many steps to a sample.
    """

    def __init__(
        self,
        model: EnrichedModel,
        probes: list[Probe],
        error: float | None,
        order: int,
        responsive: np.ndarray,
        substeps: int | None = None,
    ):
        least = order + STRIDE if model.is_costly else order
        super().__init__(model, max(min(_widest(model), highest_order(model.system)), least))
        self.probes = probes
        self.runs: list[Trajectory] = []
        self.changes = np.zeros(0)
        """The last change on each probe that had been run before."""
        self.rtol = float(np.clip((error or 1) / 3, 1e-10, 1e-4))
        """The steps err far less than this, and alike in both models."""
        self._error = error
        self._responsive = responsive
        self._may_exchange = model.is_structure
        mass = mass_matrix(model.system, self.domain.anchors[:1])
        self._runner: ProbeRunner | GridRunner
        if substeps is None:
            self._runner = ProbeRunner(model.system, mass, self.rtol, model.is_costly)
        else:
            self._runner = GridRunner(model.system, probes, substeps)
        compiling = Task(model.compile_forces)
        starts = {probe.x0.tobytes() for probe in probes if probe.x0 is not None}
        self._widen(model.rows, _first_order(model, order) + len(starts))
        compiling.result()

    @property
    def usable(self) -> list[int]:
        """The probes that could be simulated."""
        return [k for k, run in enumerate(self.runs) if np.isfinite(run.y).all()]

    def _shared(self, peaks: Float[np.ndarray, "probes k"]) -> Float[np.ndarray, "probes k"]:
        """The decays from one state share their peak, and no forced probe's is far below all."""

        def kind(probe: Probe) -> bytes | None:
            return np.asarray(probe.x0).tobytes() if probe.is_free else None

        kinds = list(map(kind, self.probes))
        is_short = np.array([not probe.steps for probe in self.probes])
        scales = np.empty_like(peaks)
        for k, probe in enumerate(self.probes):
            highest = peaks[is_short & [other == kinds[k] for other in kinds]].max(axis=0)
            scales[k] = highest if probe.is_free else np.maximum(peaks[k], LEAST_PEAK * highest)
        return np.where(scales > 0, scales, np.inf)

    def peaks(self) -> tuple[Float[np.ndarray, "probes 1"], Float[np.ndarray, "probes q"]]:
        """Of all outputs together, and of each; infinite for one that is only noise."""
        own = np.nan_to_num([np.abs(run.y).max(axis=0) for run in self.runs])
        states = np.nan_to_num([np.linalg.norm(run.x, axis=1).max() for run in self.runs])
        uncancelled = np.outer(states, self._readings)
        is_signal = self._responsive | (own > self.rtol * uncancelled).any(axis=0)
        return self._shared(own.max(axis=1, keepdims=True)), self._shared(own * is_signal)

    def scales(self) -> Float[np.ndarray, "probes q"]:
        """What the error of each output is relative to. Each counts alone if `error` was given."""
        overall, own = self.peaks()
        return np.minimum(overall, own * (np.inf if self._error is None else PORT_MARGIN))

    def run(
        self, small: Realization, which: Sequence[int], most: int
    ) -> Iterator[tuple[int, Trajectory]]:
        """Any reduced model on these probes, in at most so many steps each."""
        return zip(which, self._runner.run(small, [self.probes[k] for k in which], most))

    def realize(self, model: ProjectedModel) -> Realization:
        """A candidate, for the probes. One with costly terms must lie within the reference."""
        if self.model.is_costly:
            return self.model.narrowed(model, None)
        return model.realize(self.row_sampling(model))

    def states(self) -> dict[int, Inexact[np.ndarray, "samples size"]]:
        """Along each probe that may be learnt from, in the surrogate's coordinates."""
        rows = self.model.rows
        return {k: self.runs[k].x @ rows for k in self.usable if self.probes[k].seen}

    @property
    def _sampling_error(self) -> float:
        if not self.model.is_costly:
            return self.rtol
        return self._error or min(self.change, 1e-2)

    def _snapshots(self, count: int, random: np.random.Generator) -> Rows | None:
        states = list(self.states().values())
        if not states:
            return None
        probes = np.arange(count) % len(states)
        return np.array(states)[probes, _early_samples(count, random)]

    def _next_order(self) -> int:
        if not self.model.is_costly:
            return int(_WIDENING * self.order)
        # The padding is free, and a tensor's cost grows with the fourth power of the order.
        strides = self.order / STRIDE
        return STRIDE * max(2, round(strides) + 1, round(1.25 * strides))

    def _all_runs(self, small: Realization, learns: bool) -> list[Trajectory]:
        return list(self._runner.run(small, self.probes, MOST_STEPS, learns))

    def _distance(self, others: list[Trajectory]) -> float:
        """From the model's own runs. A probe that blows up in both is no reason to go on."""
        self.changes = np.zeros(len(others))
        for k, (own, other, scale) in enumerate(zip(self.runs, others, self.scales())):
            if np.isfinite([own.y, other.y]).any():
                self.changes[k] = over(own.gaps(other), scale)
        return float(self.changes.max()) if len(others) else np.inf

    def _become(self, wide: ProjectedModel) -> None:
        # A sample of the elements would give the next program other shapes.
        if self.runs and not self.model.is_sampled:
            self._runner.prepare(self.model.small, wide.order, self.probes)
        super()._become(wide)

    def _move(self, wide: ProjectedModel) -> float:
        before = self.runs
        self.runs = self._all_runs(self.model.small, learns=True)
        self._readings = np.linalg.norm(wide.ports[1], axis=(0, 1))
        """The size of each output's row."""
        return self._distance(before)

    def motion(self) -> NestedBases:
        """The directions of the model's own states, by their energy."""
        states = [self.runs[k].x for k in self.usable]
        rows = compressed(*(ratio(x, norm(x)) for x in states)) @ self.model.rows
        wide = self.surrogate.model
        return family_of(wide, energy_scales(wide, self.domain), rows, None)

    def _exchange(self, lacking: Rows, goal: float) -> bool:
        """This keeps the order, and with it the compiled programs and their cost.

        Two errors of one sign could cancel in the change. So what dropping the rows does and what
        adding the others does are measured apart, and both count.
        """
        count = self.order - STRIDE
        if not self._may_exchange or count < STRIDE or len(lacking) < STRIDE or not self.usable:
            return False
        kept = self.motion().dominant.right[:count]
        narrow = self.model.narrowed(self.model.spanned(kept, len(kept)), None)
        narrow_runs = self._all_runs(narrow, learns=False)
        dropped = self._distance(narrow_runs)
        if not dropped <= goal / 2:
            return False
        earlier_change = self.change
        self._become(self.model.spanned(np.vstack([kept, lacking]), self.order))
        self.change = dropped + self._distance(narrow_runs)
        self._may_exchange = self.change < earlier_change / 3
        return True

    def moments(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, Moments]:
        """Random ones of the runs, and the probes that they are from."""
        which = random.permutation(np.resize(random.permutation(self.usable), count))
        samples = _early_samples(count, random)
        probes = [self.probes[k] for k in which]
        runs = [self.runs[k] for k in which]
        x = np.array([run.x[i] for run, i in zip(runs, samples)])
        v = np.array([_velocity(*moment) for moment in zip(runs, probes, samples)])
        u = np.array([probe.inputs(probe.ts[[i]])[0] for probe, i in zip(probes, samples)])
        return which, Moments(x, v, u, np.array([probe.p for probe in probes]))

    def _loads(self) -> ForceLoads | None:
        """The forces at random moments of the probes, each at a frequency that its probe holds."""
        if not self.usable:
            return None
        full = self.surrogate.full
        random = np.random.default_rng(self.surrogate.basis.size)
        count = self.model.load_count(96 if self.model.is_structure else 400)
        which, at = self.moments(count, random)
        probes = [self.probes[k] for k in which]
        runs = [self.runs[k] for k in which]
        p = at.p
        # In radians over the probe's span, from one to as many as its samples resolve.
        phases = (2 * SAMPLES) ** random.uniform(size=count)
        phases *= random.choice(self.domain.signs, count)
        s = (1 + 0.02 * np.abs(phases) + 1j * phases) / [probe.span for probe in probes]
        for k, probe in enumerate(probes):
            if probe.steps:
                s[k] = probe.omega * _HARMONICS[k % len(_HARMONICS)] * (0.01 + 1j)

        forces = full.drive(False, s, p, at.u) + self.model.forces(at).T
        if any(probe.x0 is not None for probe in probes):
            # A start from x0 is the force of the terms that hold a derivative.
            starts = np.array([np.zeros(full.n) if z.x0 is None else z.x0 for z in probes]).T
            forces = forces + full.apply(False, full.kappa(s, p) * (full.powers > 0), starts)
        peaks = np.array([np.linalg.norm(run.x, axis=1).max() for run in runs])
        return ForceLoads(s, p, forces).normalized(self.surrogate.model, peaks)

    def refine(self, goal: float, least: int = 0) -> bool:
        return super().refine(max(goal, self.rtol / 30), least)


def _velocity(run: Trajectory, probe: Probe, sample: int) -> Inexact[np.ndarray, " r"]:
    if run.v is not None:
        return run.v[sample]
    before = max(sample - 1, 0)
    after = min(sample + 1, SAMPLES - 1)
    return (run.x[after] - run.x[before]) / (probe.ts[after] - probe.ts[before])
