"""A wide reduced model that stands in for the full one in time.

Each widening adds what the last model lacks: its nonlinear forces along the probes are applied to
the surrogate at many frequencies, and the differences between the responses join the basis. It has
converged when a widening no longer changes the outputs. No full model is simulated.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ..._model import polynomial_at, terms_of, unexpanded
from ..._simulation import trajectory
from ..._support import norm, ratio, side_by_side
from ..hyperreduction import RowSampling, sample_count
from ..projection import Realization, mass_matrix, project_states
from ..sampling import SAMPLES, SamplingDomain, make_probes
from ..subspaces import new_directions
from ..surrogate import (
    PORT_MARGIN,
    ForceLoads,
    ProjectedModel,
    Surrogate,
    affordable_loads,
    in_batches,
)
from ..truncation import energy_scales, family_of, highest_order, real_rows

_WIDEST, _WIDEST_LINEAR = 130, 400
"""Beyond these orders, the probes take longer than anyone would wait."""
_WIDENING = 1.45
"""Each model is so much wider than the last that their difference is the last one's error."""
_STEPS = 20_000
"""A probe that needs more is taken to blow up."""
_LOADS = 400
"""How many moments of the probes lend their forces to one widening."""
_LEAST_PEAK = 0.1
"""A probe's error is over its own peak, but at least over this share of the highest."""

_forces = jax.jit(jax.vmap(polynomial_at, (None, 0, 0, 0)))


class Trajectory(NamedTuple):
    """A failed one is all NaN."""

    y: Inexact[np.ndarray, "samples q"]
    x: Inexact[np.ndarray, "samples r"]
    steps: int

    def gaps(self, other: "Trajectory") -> Float[np.ndarray, " q"]:
        """The largest difference of each output."""
        return np.nan_to_num(np.abs(self.y - other.y).max(axis=0), nan=np.inf, posinf=np.inf)


def over(gaps: np.ndarray, scales: np.ndarray) -> float:
    """The largest ratio. A run that has failed is infinitely wrong on any scale."""
    return float((gaps / scales).max()) if np.isfinite(gaps).all() else np.inf


def _extended(basis: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """The orthonormal `basis`, and what the first of the rows hold beyond it, up to `count`."""
    for row in ratio(rows, norm(rows, 1)[:, None]):
        if len(basis) < count:
            basis = np.vstack([basis, new_directions(basis, row[None], 1e-9)])
    return basis


class TransientReference:
    """The Galerkin projection on a part of the surrogate's basis, with its motion on each probe.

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
        amplitude: Float[np.ndarray, " m"] | None,
        x0: Inexact[np.ndarray, "states n"] | None,
        error: float | None,
        leading: np.ndarray,
        scales: np.ndarray | None,
        order: int,
        responsive: np.ndarray,
    ):
        self.system = unexpanded(surrogate.full.system)
        self._responsive, self._each_output = responsive, error is not None
        self.surrogate, self.domain, self._scales, full = surrogate, domain, scales, surrogate.full
        self.probes = make_probes(surrogate.model, domain, amplitude, x0)
        # The steps err far less than this, and alike in both models.
        self.rtol = float(np.clip((error or 1) / 3, 1e-10, 1e-4))
        self._mass = mass_matrix(full.system, domain.anchors[:1])
        widest = _WIDEST if full.groups else _WIDEST_LINEAR
        self._most = max(min(widest, highest_order(full.system)), order)
        self.change = np.inf
        """That of the outputs at the last widening, which is taken for their error."""
        self.runs: list[Trajectory] = []
        self._V, self._reserve = np.zeros((0, full.n)), surrogate.model.bases[0].vectors(leading)
        if x0 is not None:
            surrogate.basis.extend(False, x0.T)
            self._reserve = np.vstack([real_rows(x0, full.system), self._reserve])
        width = max(order + 8, int(1.5 * order)) + (0 if x0 is None else len(x0))
        self._widen(self._coordinates(self._reserve), width)

    @property
    def order(self) -> int:
        return len(self._V)

    @property
    def usable(self) -> list[int]:
        return [k for k, run in enumerate(self.runs) if np.isfinite(run.y).all()]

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

    def run(self, small: Realization, which: Sequence[int], most: int) -> list[Trajectory]:
        """Any reduced model on these probes, in at most so many steps each."""
        any_start = any(probe.x0 is not None for probe in self.probes)

        def one(index: int) -> Trajectory:
            # One program then serves all probes.
            probe, x0 = self.probes[index], np.zeros(small.system.order) if any_start else None
            if probe.x0 is not None:
                x0 = np.asarray(project_states(self._mass, small.V, small.W, probe.x0))
            y, x, steps = trajectory(small.system, probe.u, probe.ts, probe.p, x0, self.rtol, most)
            return Trajectory(np.asarray(y), np.asarray(x), int(steps))

        return side_by_side(one, which)

    def _coordinates(self, vectors: np.ndarray) -> np.ndarray:
        basis = self.surrogate.model.bases[0]
        return (vectors / basis.scale) @ basis.rows.T

    def states(self) -> dict[int, Inexact[np.ndarray, "samples size"]]:
        """Along each probe that may be learnt from, in the surrogate's coordinates."""
        rows = self._coordinates(self._V)
        return {k: self.runs[k].x @ rows for k in self.usable if self.probes[k].seen}

    def row_sampling(self, model: ProjectedModel) -> RowSampling:
        """For this restriction of the surrogate: its states along the probes, if known."""
        found, count = list(self.states().values()), sample_count(model.full.system, model.order)
        if not found or not count:
            return self.domain.row_sampling(self.rtol)
        random = np.random.default_rng(0)
        # Most happens early.
        times = (SAMPLES * random.uniform(size=count) ** 2).astype(int)
        states = np.vstack(found)[SAMPLES * (np.arange(count) % len(found)) + times]
        y = np.linalg.lstsq(np.transpose(model.bases[0].mix), states.T)[0]  # type: ignore[arg-type]
        # The model's own states will stray from these, also where these have hardly been.
        spread = np.sqrt(np.mean(y**2, axis=1, keepdims=True))
        spread = spread + 1e-3 * np.linalg.norm(spread) / np.sqrt(len(y))
        y = y + spread * random.standard_normal(y.shape) * np.geomspace(1e-2, 0.5, count)
        return self.domain.row_sampling(self.rtol, y)

    def _widen(self, rows: np.ndarray, width: int) -> bool:
        model = self.surrogate.model
        every = np.vstack([self._coordinates(self._V), rows, self._coordinates(self._reserve)])
        basis = _extended(np.zeros((0, model.order)), every, width)
        if len(basis) <= self.order:
            return False
        self.surrogate.say(f"simulating a reduced model of order {len(basis)}")
        wide = model.restrict(basis, basis)
        small = wide.realize(self.row_sampling(wide), cheaply=True, terms=self.system)
        before, self._V = self.runs, np.asarray(small.V).T
        # The first is alone, since two threads would each compile the program.
        first, *rest = range(len(self.probes))
        self.runs = [x for part in ([first], rest) for x in self.run(small, part, _STEPS)]
        # What each output would be if nothing cancelled in it.
        states = np.nan_to_num([np.linalg.norm(run.x, axis=1).max() for run in self.runs])
        self._reach = np.outer(states, np.linalg.norm(wide.ports[1], axis=(0, 1)))
        # A probe that blows up in both models is no reason to go on.
        pairs = [
            x for x in zip(before, self.runs, self.scales()) if np.isfinite([x[0].y, x[1].y]).any()
        ]
        self.change = max((over(old.gaps(new), x) for old, new, x in pairs), default=np.inf)
        return True

    def _loads(self) -> ForceLoads:
        """The forces at random moments of the probes, each at a frequency that its probe holds."""
        full, usable = self.surrogate.full, self.usable
        random, count = np.random.default_rng(self.order), affordable_loads(full.n, _LOADS)
        which = random.permutation(np.resize(random.permutation(usable), count))
        moments = list(zip(which, (SAMPLES * random.uniform(size=count) ** 2).astype(int)))
        probes, inputs = [self.probes[k] for k in which], [x.inputs() for x in self.probes]
        x = np.array([self.runs[k].x[i] for k, i in moments]) @ self._V
        u, p = np.array([inputs[k][i] for k, i in moments]), np.array([z.p for z in probes])
        omega = (2 * SAMPLES) ** random.uniform(size=count)
        omega = omega * random.choice(self.domain.signs, count)
        s = (1 + (0.02 * np.abs(omega) + 1j * omega)) / np.array([z.span for z in probes])
        forces = full.drive(False, s, p, u)
        if terms_of(self.system):
            nonlinear = in_batches(functools.partial(_forces, self.system), (x, u, p), full.batch)
            forces = forces + np.nan_to_num(nonlinear).T
        if any(probe.x0 is not None for probe in probes):
            # A start from x0 is the force of the terms that hold a derivative.
            starts = np.array([0 * x[0] if z.x0 is None else z.x0 for z in probes]).T
            forces = forces + full.apply(False, full.kappa(s, p) * (full.powers > 0), starts)
        peaks = np.array([np.linalg.norm(self.runs[k].x, axis=1).max() for k in which])
        return ForceLoads(s, p, forces).normalized(self.surrogate.model, peaks)

    def _lacking(self, goal: float, count: int) -> np.ndarray:
        """The directions that this model lacks most, in turn by mass and by energy."""
        surrogate = self.surrogate
        if not self.usable:
            return np.zeros((0, surrogate.basis.size))
        surrogate.refine(loads := self._loads(), goal, 2 * count)
        model, own = surrogate.model, self._coordinates(self._V)
        rest = loads.respond(model) - loads.respond(model.restrict(own, own)) @ own
        rest = real_rows(rest, model.full.system)
        if np.linalg.norm(rest, axis=1).max() < 1e-12:
            self.change = 0.0
            return rest[:0]
        sets = [
            family_of(model, scales, rest, None).dominant.right
            for scales in (self._scales, energy_scales(model, self.domain))
        ]
        length = min(map(len, sets))
        return np.stack([rows[:length] for rows in sets], axis=1).reshape(-1, model.order)

    def refine(self, goal: float, least: int = 0) -> bool:
        """Widen until the outputs change by less than `goal`, and say whether anything was done."""
        start, goal = self.order, max(goal, self.rtol / 30)
        while (self.change > goal or self.order < least) and self.order < self._most:
            width, before = min(int(_WIDENING * self.order), self._most), self.change
            if not self._widen(self._lacking(goal / 10, width - self.order), width):
                break
            # A wider model does not mend a solution that blows up, or one that is chaotic.
            if self.order > 3 * start + 20 and not self.change < before / 1.2:
                break
        if self.order == self.surrogate.full.n:
            self.change = 0.0
        return self.order > start
