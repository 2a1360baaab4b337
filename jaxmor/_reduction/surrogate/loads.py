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
        solved = model.solve(self.rows._replace(c=self.rows.c @ signs), two_sided)
        return (
            solved._replace(right=[model.metric @ x for x in solved.right])
            if self.field
            else solved
        )

    def _scales(self, sizes: np.ndarray) -> np.ndarray:
        """What a change of each of these sizes is measured against."""
        counted = sizes * (
            np.arange(len(self.s)) < (len(self.s) if self.inside is None else self.inside)
        )
        return np.maximum(
            peaks_by_parameter(counted, self.p if self.own_peaks else self.p[:0]), sizes
        )

    def equations(self, model: ProjectedModel, two_sided: bool) -> list[Equations]:
        rows, (s, p), solved = self.rows, (self.s, self.p), model.solve(self.rows, two_sided)
        found = [Equations(False, s, p, solved.right[0], rows.b, 0, True)]
        if solved.left:
            mu = s if rows.mu is None else rows.mu
            found.append(Equations(True, mu, p, solved.left[0], rows.c, 0, True))
        if model.nonlinear and model.full.groups:
            v = model.lifted(False, solved.right[0])
            for left, vectors in ((False, solved.right), (True, solved.left))[: len(found)]:
                sources = model.full.sources(
                    v, model.lifted(True, vectors[0]) if left else None, s, p
                )
                found += [Equations(left, s, p, vectors[g], x, g) for g, x in enumerate(sources, 1)]
        return found

    def changes(self, now: SweepSolution, before: SweepSolution) -> tuple[Scores, Scores]:
        inside = slice(self.inside)
        sizes = np.nan_to_num(np.stack(list(map(norms, now.responses))), posinf=0)
        scales = np.maximum(self._scales(sizes), 1e-300)
        changes = np.minimum(gaps(now.responses, before.responses), scales)
        scores, noise = changes / scales, 1e-14 + 3 * np.nan_to_num(now.noise / scales[0])
        scores = np.where(scores > noise, scores, 0)
        if self.port_weight:
            linear = now.responses[0], now.responses[0] - before.responses[0]
            new, gap = (by_port(above(x, now.floors)) for x in linear)
            own = self._scales(new)
            worst = np.minimum(ratio(gap * (own > 0), own), 1).max(axis=0)
            scores[0] = np.maximum(scores[0], worst * self.port_weight)
            changes[0] = np.maximum(changes[0], scores[0] * scales[0])
        if self.field:
            new, old = (np.nan_to_num(x.right[0], posinf=0) for x in (now, before))
            moved = np.minimum(ratio(_distances(new, old), self._scales(norms(new)[None])[0]), 1)
            scores[0] = np.maximum(scores[0], moved * (moved > noise))
            changes[0] = np.maximum(changes[0], scores[0] * scales[0])
        if self.own_peaks and self.p.size:
            # In the unit of the highest peak, which the caller divides by.
            changes = changes / scales * scales[:, inside].max(axis=1, keepdims=True)
        scores = np.minimum(scores * self.strictness, 1)
        # Until the right and left vectors meet, as along a long line, the response stays zero.
        product, rising = np.ones(len(self.s))[inside], np.argsort(np.abs(self.s[inside]))
        for later, earlier in zip(now[:2], before[:2]):
            states = [
                np.nan_to_num(x[0][inside]) for x in (later or now.right, earlier or before.right)
            ]
            # A part that grows with s must not hide what lies below it.
            peaks = np.maximum.accumulate(np.linalg.norm(states[0], axis=(1, 2))[rising])
            product *= np.minimum(ratio(_distances(*states), peaks[np.argsort(rising)]), 1)
        scores[0, inside] = np.maximum(scores[0, inside], product * (product > _UNCONNECTED))
        return changes[:, inside], scores


@dataclasses.dataclass(frozen=True)
class ForceLoads:
    """Forces that do not come through B: one column at each point. Whole states count."""

    s: Frequencies
    p: Samples
    forces: Columns
    weights: Float[np.ndarray, " count"] | float = 1.0
    """They bring the responses to one scale."""
    through_ports: ClassVar[bool] = False

    def take(self, points: Int[np.ndarray, " k"]) -> "ForceLoads":
        return ForceLoads(self.s[points], self.p[points], self.forces[:, points])

    def respond(self, model: ProjectedModel) -> Complex[np.ndarray, "count r"]:
        """The weighted states, in the coordinates of the model; zero where K is singular."""
        kappa, rhs = model.full.kappa(self.s, self.p), model.bases[1].test(self.forces).T[..., None]
        size = 1 + CHUNK_ENTRIES // (model.order * (model.sweeps.plan(self.s, 1) + 1))

        def chunk(start: int) -> np.ndarray:
            part = slice(start, start + size)
            with np.errstate(all="ignore"):
                return model.sweeps.factor(kappa[part], self.s[part])(False, rhs[part] + 0j)[..., 0]

        states = np.vstack(side_by_side(chunk, range(0, len(kappa), size)))
        return (np.where(np.isfinite(states).all(axis=1), states.T, 0) * self.weights).T

    def normalized(self, model: ProjectedModel, least: np.ndarray | float) -> "ForceLoads":
        """Weighted so that each response has the size 1, unless it is below `least`."""
        sizes = np.maximum(np.linalg.norm(self.respond(model), axis=1), least)
        return dataclasses.replace(self, weights=ratio(np.ones(len(sizes)), sizes))

    def solve(self, model: ProjectedModel, two_sided: bool) -> SweepSolution:
        return SweepSolution([self.respond(model)[..., None]], [], [], np.zeros(len(self.s)))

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
    return int(np.clip(_MOST_FORCE_ENTRIES // (copies * n), min(wanted, 8), wanted))
