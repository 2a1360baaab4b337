"""What the surrogate must answer well. Each kind of load is a source of residuals."""

import dataclasses
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._linalg import take_rows
from ..._support import ratio, side_by_side
from ..interpolatory import PointBatch
from .full import Blocks, Columns, Frequencies, Samples
from .projected import (
    CHUNK_ENTRIES,
    ProjectedModel,
    SweepSolution,
    above,
    by_port,
    gaps,
    norms,
    peaks_by_parameter,
)

Scores = Float[np.ndarray, "groups count"]

_MOST_FORCE_ENTRIES = 3e7
"""Half a gigabyte of complex forces."""
_UNCONNECTED = 1e-4
"""Above this product of the changes of the right and left vectors, the response may still jump."""


class Equations(NamedTuple):
    """`K x = rhs` at some points, or its transpose, with the projected model's solution."""

    left: bool
    s: Frequencies
    p: Samples
    solution: Blocks
    rhs: Blocks
    group: int = 0
    """The row of the scores that tells how much each point needs."""
    through_ports: bool = False
    """Whether `rhs` holds only the directions that B, or C transposed, is applied to."""


class Loads(Protocol):
    """Right-hand sides, each at its own point `(s, p)`."""

    through_ports: ClassVar[bool]

    @property
    def s(self) -> Frequencies: ...

    @property
    def p(self) -> Samples: ...

    def take(self, points: Int[np.ndarray, " k"]) -> "Loads": ...

    def solve(self, model: ProjectedModel, two_sided: bool) -> SweepSolution: ...

    def equations(self, model: ProjectedModel, two_sided: bool) -> list[Equations]: ...

    def changes(self, now: SweepSolution, before: SweepSolution) -> tuple[Scores, Scores]:
        """From a smaller basis to a larger: in the responses' own units, and against the goal."""


@dataclasses.dataclass(frozen=True)
class PortLoads:
    """Harmonic inputs, with the forces of the nonlinear terms on their responses."""

    rows: PointBatch
    strictness: Float[np.ndarray, " count"] | float = 1.0
    """It multiplies the change at each point."""
    inside: int | None = None
    """Only the first so many points set the peak and count as changes. The others are measured
    against their own size, where that is larger."""
    port_weight: float = 0.0
    """Each input and output also counts alone: its change over its own peak, times this."""
    own_peaks: bool = False
    """Whether a peak is that among the points with the same parameters, or else among all."""
    field: bool = False
    """Whether the whole state counts too."""
    nonlinear: bool = True
    """Whether the `equations` of the nonlinear terms count."""
    through_ports: ClassVar[bool] = True

    @property
    def s(self) -> Frequencies:
        return self.rows.sigma

    @property
    def p(self) -> Samples:
        return self.rows.p

    def take(self, points: Int[np.ndarray, " k"]) -> "PortLoads":
        return PortLoads(take_rows(self.rows, points))

    def solve(self, model: ProjectedModel, two_sided: bool) -> SweepSolution:
        """The left vectors only show noise and movement here, for which one mixture serves."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.rows.c.shape[2], 1))
        mixture = self.rows.c @ signs
        solved = model.solve(self.rows._replace(c=mixture), two_sided)
        if not self.field:
            return solved
        # In these coordinates, the norm of a state is that of the whole field.
        return solved._replace(right=[model.metric @ x for x in solved.right])

    def equations(self, model: ProjectedModel, two_sided: bool) -> list[Equations]:
        """Those of the right and the left vectors, and then those of each nonlinear group."""
        rows = self.rows
        if not self.nonlinear:
            model = model.linear()
        solved = model.solve(rows, two_sided)
        found = [Equations(False, self.s, self.p, solved.right[0], rows.b, through_ports=True)]
        if solved.left:
            mu = self.s if rows.mu is None else rows.mu
            found.append(Equations(True, mu, self.p, solved.left[0], rows.c, through_ports=True))
        if model.nonlinear and model.full.groups:
            v = model.lifted(False, solved.right[0])
            sources = model.full.sources(v, None, self.s, self.p)
            found += self._of_groups(False, solved.right, sources)
            if solved.left:
                w = model.lifted(True, solved.left[0])
                sources = model.full.sources(v, w, self.s, self.p)
                found += self._of_groups(True, solved.left, sources)
        return found

    def _of_groups(
        self, left: bool, vectors: list[Blocks], sources: list[Blocks]
    ) -> list[Equations]:
        return [
            Equations(left, self.s, self.p, vectors[group], source, group)
            for group, source in enumerate(sources, start=1)
        ]

    def _scales(self, sizes: Float[np.ndarray, "measures count"]) -> np.ndarray:
        """What a change of each of these sizes is measured against."""
        counted = sizes.copy()
        if self.inside is not None:
            counted[:, self.inside :] = 0
        if self.own_peaks:
            peaks = peaks_by_parameter(counted, self.p)
        else:
            peaks = counted.max(axis=1, keepdims=True, initial=0)
        return np.maximum(peaks, sizes)

    def changes(self, now: SweepSolution, before: SweepSolution) -> tuple[Scores, Scores]:
        inside = slice(self.inside)
        sizes = np.nan_to_num(np.stack([norms(x) for x in now.responses]), posinf=0)
        scales = np.maximum(self._scales(sizes), 1e-300)
        changes = np.minimum(gaps(now.responses, before.responses), scales)
        noise = 1e-14 + 3 * np.nan_to_num(now.noise / scales[0])
        scores = changes / scales
        scores = np.where(scores > noise, scores, 0)

        # Single ports and the field count as changes of the linear response.
        if self.port_weight:
            scores[0] = np.maximum(scores[0], self._port_change(now, before) * self.port_weight)
            changes[0] = np.maximum(changes[0], scores[0] * scales[0])
        if self.field:
            moved = self._field_change(now, before)
            scores[0] = np.maximum(scores[0], np.where(moved <= noise, 0, moved))
            changes[0] = np.maximum(changes[0], scores[0] * scales[0])
        if self.own_peaks and self.p.size:
            # In the unit of the highest peak, which the caller divides by.
            changes = changes / scales * scales[:, inside].max(axis=1, keepdims=True)
        scores = np.minimum(scores * self.strictness, 1)

        # Until the right and left vectors meet, as along a long line, the response stays zero.
        right = self._movement(now.right, before.right)
        left = self._movement(now.left or now.right, before.left or before.right)
        product = right * left
        product[product <= _UNCONNECTED] = 0
        scores[0, inside] = np.maximum(scores[0, inside], product)
        return changes[:, inside], scores

    def _port_change(self, now: SweepSolution, before: SweepSolution) -> np.ndarray:
        """At each point, the largest change of an input or an output, over that port's peak."""
        response = now.responses[0]
        scales = self._scales(by_port(above(response, now.floors)))
        changes = by_port(above(response - before.responses[0], now.floors))
        relative = np.where(scales > 0, ratio(changes, scales), 0)
        return np.minimum(relative, 1).max(axis=0)

    def _field_change(self, now: SweepSolution, before: SweepSolution) -> np.ndarray:
        """At each point, the change of the whole state, over its peak."""
        new = np.nan_to_num(now.right[0], posinf=0)
        old = np.nan_to_num(before.right[0], posinf=0)
        scales = self._scales(norms(new)[None])[0]
        return np.minimum(ratio(_distances(new, old), scales), 1)

    def _movement(self, now: list[Blocks], before: list[Blocks]) -> np.ndarray:
        """At each point inside, the change of one side's linear vectors.

        It is over their peak up to that frequency, since a part that grows with s must not hide
        what lies below it.
        """
        inside = slice(self.inside)
        new = np.nan_to_num(now[0][inside])
        old = np.nan_to_num(before[0][inside])
        sizes = np.linalg.norm(new, axis=(1, 2))
        rising = np.argsort(np.abs(self.s[inside]))
        peaks = np.empty_like(sizes)
        peaks[rising] = np.maximum.accumulate(sizes[rising])
        return np.minimum(ratio(_distances(new, old), peaks), 1)


@dataclasses.dataclass(frozen=True)
class ForceLoads:
    """Forces that do not come through B: one column at each point. Whole states count."""

    s: Frequencies
    p: Samples
    forces: Columns
    weights: Float[np.ndarray, " count"] | float = 1.0
    """They bring the responses to one scale."""
    by_energy: int = 0
    """If given, each round adds so many vectors, for all the loads together and by their energy."""
    through_ports: ClassVar[bool] = False

    def take(self, points: Int[np.ndarray, " k"]) -> "ForceLoads":
        return ForceLoads(self.s[points], self.p[points], self.forces[:, points])

    def respond(self, model: ProjectedModel) -> Complex[np.ndarray, "count r"]:
        """The weighted states, in the coordinates of the model; zero where K is singular."""
        kappa = model.full.kappa(self.s, self.p)
        rhs = model.bases[1].test(self.forces).T[..., None]
        entries_per_point = model.order * (model.sweeps.plan(self.s, 1) + 1)
        size = 1 + CHUNK_ENTRIES // entries_per_point

        def chunk(start: int) -> np.ndarray:
            part = slice(start, start + size)
            with np.errstate(all="ignore"):
                solve = model.sweeps.factor(kappa[part], self.s[part])
                return solve(False, rhs[part] + 0j)[..., 0]

        states = np.vstack(side_by_side(chunk, range(0, len(kappa), size)))
        is_finite = np.isfinite(states).all(axis=1)
        columns = np.where(is_finite, states.T, 0)
        return (columns * self.weights).T

    def normalized(self, model: ProjectedModel, least: np.ndarray | float) -> "ForceLoads":
        """Weighted so that each response has the size 1, unless it is below `least`."""
        sizes = np.maximum(np.linalg.norm(self.respond(model), axis=1), least)
        return dataclasses.replace(self, weights=ratio(np.ones(len(sizes)), sizes))

    def solve(self, model: ProjectedModel, two_sided: bool) -> SweepSolution:
        states = self.respond(model)[..., None]
        return SweepSolution(right=[states], left=[], responses=[], noise=np.zeros(len(self.s)))

    def equations(self, model: ProjectedModel, two_sided: bool) -> list[Equations]:
        states = self.respond(model)[..., None]
        return [Equations(False, self.s, self.p, states, self.forces.T[..., None])]

    def changes(self, now: SweepSolution, before: SweepSolution) -> tuple[Scores, Scores]:
        changes = _distances(now.right[0], before.right[0])[None]
        return changes, changes


def _distances(new: Blocks, old: Blocks) -> Float[np.ndarray, " count"]:
    """Between states in a basis and in its leading part."""
    padded = np.pad(old, ((0, 0), (0, new.shape[1] - old.shape[1]), (0, 0)))
    return np.linalg.norm(new - padded, axis=(1, 2))


def affordable_loads(n: int, wanted: int, copies: int = 1) -> int:
    """How many forces may be held at once, if the work on them all makes so many copies."""
    affordable = _MOST_FORCE_ENTRIES // (copies * n)
    return int(np.clip(affordable, min(wanted, 8), wanted))
