"""A wide reduced model that stands in for the full one in time."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Inexact

from ..._model import terms_of
from ..projection import Realization, mass_matrix
from ..sampling import SAMPLES, SamplingDomain, make_probes
from ..surrogate import PORT_MARGIN, ForceLoads, ProjectedModel, Surrogate
from ..truncation import highest_order, real_rows
from .enrichment import EnrichedModel, Rows
from .runs import STRIDE, ProbeRunner, Trajectory
from .widening import Reference

_WIDEST_STRUCTURE, _WIDEST, _WIDEST_LINEAR = 56, 130, 400
"""Beyond these orders, the probes take longer than anyone would wait."""
_WIDENING = 1.45
_STEPS = 20_000
"""A probe that needs more is taken to blow up."""
_LOADS, _COSTLY_LOADS = 400, 96
"""How many moments of the probes lend their forces to one widening."""
_LEAST_PEAK = 0.1
"""A probe's error is over its own peak, but at least over this share of the highest."""


def over(gaps: np.ndarray, scales: np.ndarray) -> float:
    """The largest ratio. A run that has failed is infinitely wrong on any scale."""
    return float((gaps / scales).max()) if np.isfinite(gaps).all() else np.inf


class TransientReference(Reference):
    """An enriched model, with its motion on each probe.

    Args:
        leading: the first basis, the most important rows first, in the surrogate's coordinates.
        scales: the weights of the matrices of K in Algorithm 1.
        order: roughly that of the models which it is to judge.
        responsive: the outputs whose linear response is more than rounding noise.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        domain: SamplingDomain,
        inputs: Float[np.ndarray, "2 m"] | None,
        x0: Inexact[np.ndarray, "states n"] | None,
        error: float | None,
        leading: np.ndarray,
        scales: np.ndarray | None,
        order: int,
        responsive: np.ndarray,
    ):
        self._responsive, self._each_output, self._error = responsive, error is not None, error
        full = surrogate.full
        reserve = surrogate.model.bases[0].vectors(leading)
        if x0 is not None:
            surrogate.basis.extend(False, x0.T)
            reserve = np.vstack([real_rows(x0, full.system), reserve])
        model = EnrichedModel(surrogate, domain, reserve, scales)
        self.probes = make_probes(surrogate.model, domain, inputs, x0, model.is_structure)
        # The steps err far less than this, and alike in both models.
        self.rtol = float(np.clip((error or 1) / 3, 1e-10, 1e-4))
        mass = mass_matrix(full.system, domain.anchors[:1])
        self._runner = ProbeRunner(model.system, self.probes, mass, self.rtol, model.is_costly)
        widest = (
            _WIDEST_STRUCTURE
            if model.is_structure
            else _WIDEST
            if terms_of(full.system)
            else _WIDEST_LINEAR
        )
        most = max(min(widest, highest_order(full.system)), order + STRIDE * model.is_costly)
        super().__init__(model, most)
        self.runs: list[Trajectory] = []
        # More linear vectors than the linear response needs are of little use to a structure.
        width = (
            min(order + 2, STRIDE + order // 2)
            if self.model.is_structure
            else max(order + 8, int(1.5 * order))
        )
        self._widen(model.coordinates(reserve), width + (0 if x0 is None else len(x0)))

    @property
    def usable(self) -> list[int]:
        return [k for k in self._largest_first if self.runs and np.isfinite(self.runs[k].y).all()]

    @property
    def _largest_first(self) -> list[int]:
        """Those tend to be the hardest, for the reduced model and for Newton's method."""
        sizes = [-np.abs(run.x).max() for run in self.runs] if self.model.is_structure else []
        return np.argsort(sizes or [0] * len(self.probes), kind="stable").tolist()

    def _shared(self, peaks: Float[np.ndarray, "probes k"]) -> Float[np.ndarray, "probes k"]:
        """The decays from one state share their peak, and no forced probe's is far below all."""
        free = [not probe.weights.any() for probe in self.probes]
        kinds = [np.asarray(x.x0).tobytes() * k for x, k in zip(self.probes, free)]
        highest = np.array([peaks[[kind == x for x in kinds]].max(axis=0) for kind in kinds])
        scales = np.where(np.c_[free], highest, np.maximum(peaks, _LEAST_PEAK * highest))
        return np.where(scales > 0, scales, np.inf)

    def peaks(self) -> tuple[Float[np.ndarray, "probes 1"], Float[np.ndarray, "probes q"]]:
        """Of all outputs together, and of each; infinite for one that is only noise."""
        own = np.nan_to_num([np.abs(run.y).max(axis=0) for run in self.runs])
        counts = self._responsive | (own > self.rtol * self._reach).any(axis=0)
        return self._shared(own.max(axis=1, keepdims=True)), self._shared(own * counts)

    def scales(self) -> Float[np.ndarray, "probes q"]:
        """What the error of each output is relative to. Each counts alone if `error` was given."""
        overall, own = self.peaks()
        return np.minimum(overall, own * (PORT_MARGIN if self._each_output else np.inf))

    def run(
        self, small: Realization, which: Sequence[int], most: int
    ) -> Iterator[tuple[int, Trajectory]]:
        """Any reduced model on these probes, in at most so many steps each."""
        return self._runner.run(small, which, most)

    def realize(self, model: ProjectedModel) -> Realization:
        """A candidate, for the probes. One with costly terms must lie within the reference."""
        if self.model.is_costly:
            return self.model.narrowed(model, None)
        return model.realize(self.row_sampling(model))

    def states(self) -> dict[int, Inexact[np.ndarray, "samples size"]]:
        """Along each probe that may be learnt from, in the surrogate's coordinates."""
        rows = self.model.coordinates(self.model.V)
        return {k: self.runs[k].x @ rows for k in self.usable if self.probes[k].seen}

    @property
    def _sampling_error(self) -> float:
        return (self._error or min(self.change, 1e-2)) if self.model.is_costly else self.rtol

    def _snapshots(self, count: int, random: np.random.Generator) -> Rows | None:
        if not (found := list(self.states().values())):
            return None
        # Most happens early.
        times = (SAMPLES * random.uniform(size=count) ** 2).astype(int)
        return np.vstack(found)[SAMPLES * (np.arange(count) % len(found)) + times]

    def _next_order(self) -> int:
        if not self.model.is_costly:
            return int(_WIDENING * self.order)
        # The padding is free, and a tensor's cost grows with the fourth power of the order.
        return STRIDE * max(2, round(self.order / STRIDE) + 1, round(1.25 * self.order / STRIDE))

    def _move(self, wide: ProjectedModel) -> float:
        runs = dict(self._runner.run(self.model.small, self._largest_first, _STEPS, learns=True))
        before, self.runs = self.runs, [runs[k] for k in range(len(self.probes))]
        # What each output would be if nothing cancelled in it.
        states = np.nan_to_num([np.linalg.norm(run.x, axis=1).max() for run in self.runs])
        self._reach = np.outer(states, np.linalg.norm(wide.ports[1], axis=(0, 1)))
        # A probe that blows up in both models is no reason to go on.
        pairs = [
            x for x in zip(before, self.runs, self.scales()) if np.isfinite([x[0].y, x[1].y]).any()
        ]
        return max((over(old.gaps(new), x) for old, new, x in pairs), default=np.inf)

    def _loads(self) -> ForceLoads | None:
        """The forces at random moments of the probes, each at a frequency that its probe holds."""
        full, usable = self.surrogate.full, self.usable
        if not usable:
            return None
        random = np.random.default_rng(self.order)
        count = self.model.load_count(_COSTLY_LOADS if self.model.is_structure else _LOADS)
        which = random.permutation(np.resize(random.permutation(usable), count))
        moments = list(zip(which, (SAMPLES * random.uniform(size=count) ** 2).astype(int)))
        probes, inputs = [self.probes[k] for k in which], [x.inputs() for x in self.probes]
        motions = {
            k: (x := self.runs[k].x, np.gradient(x, self.probes[k].ts, axis=0)) for k in usable
        }
        motion = np.array([[level[i] for level in motions[k]] for k, i in moments]).swapaxes(0, 1)
        u, p = np.array([inputs[k][i] for k, i in moments]), np.array([z.p for z in probes])
        omega = (2 * SAMPLES) ** random.uniform(size=count)
        omega = omega * random.choice(self.domain.signs, count)
        s = (1 + (0.02 * np.abs(omega) + 1j * omega)) / np.array([z.span for z in probes])
        forces = full.drive(False, s, p, u) + self.model.forces(motion, u, p).T
        if any(probe.x0 is not None for probe in probes):
            # A start from x0 is the force of the terms that hold a derivative.
            starts = np.array([np.zeros(full.n) if z.x0 is None else z.x0 for z in probes]).T
            forces = forces + full.apply(False, full.kappa(s, p) * (full.powers > 0), starts)
        peaks = np.array([np.linalg.norm(self.runs[k].x, axis=1).max() for k in which])
        return ForceLoads(s, p, forces).normalized(self.surrogate.model, peaks)

    def refine(self, goal: float, least: int = 0) -> bool:
        return super().refine(max(goal, self.rtol / 30), least)
