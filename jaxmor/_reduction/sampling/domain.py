"""The frequencies and parameters that matter, and the ways to sample them."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._model import companion
from ..hyperreduction import RowSampling
from ..interpolatory import PointBatch, quadrature
from ..points import sample_box
from ..surrogate import FullModel, ProjectedModel

UNDAMPED = 1e-8
"""A pole whose damping ratio is below this counts as lying on the axis."""
OFFSET = 1e-3
"""The damping ratio that is added where there are such poles, since their peaks are infinite."""
_MOST_DIRECTIONS = 16
"""Of more ports than this, each point takes so many random combinations."""
_RESONANT = 0.3
"""A pole with a higher damping ratio makes no peak."""
_SHIFT = 0.937
"""Where the pencil is inverted; it avoids round eigenvalues."""
_FAR_BELOW, _FAR_ABOVE = 1e5, 1e4
"""How far beyond the band the models are compared. Further out, rounding errors would decide."""
_ONE_SHIFT = 9
"""Over more decades than this, one shift does not place the poles well enough."""
_MOST_CORNERS = 64
"""All those of a box of six parameters."""
_TOWARDS_ZERO = 6
"""In a range that holds zero, some samples are drawn so many decades towards it."""
_EIGENVALUE_FLOPS = 3e10
"""What may be spent on the poles at the parameters of one grid: a few seconds."""
_STRAIGHT = 0.1
"""How far the states may be from a line between two neighbouring points."""


class SampleGrid(NamedTuple):
    omega: Float[np.ndarray, " count"]
    p: Float[np.ndarray, "count d"]
    weights: Float[np.ndarray, " count"]
    """The length of the frequency interval that each point stands for."""

    def take(self, indices: np.ndarray) -> "SampleGrid":
        return SampleGrid(*(x[indices] for x in self))

    @staticmethod
    def join(grids: list["SampleGrid"]) -> "SampleGrid":
        return SampleGrid(*map(np.concatenate, zip(*grids)))


def poles_near(model: ProjectedModel, p: np.ndarray, shift: float) -> Complex[np.ndarray, " poles"]:
    """The poles of a K that is a polynomial in s, most exact around `abs(s) = shift`."""
    blocks = model.blocks(p)
    if len(blocks) == 1 or not model.order:
        return np.empty(0, complex)
    if model.sweeps.schur is not None:
        return model.sweeps.schur.poles
    blocks = [block * shift**k for k, block in enumerate(blocks)]
    scale = 1 / (np.abs(blocks).sum(axis=(0, 2))[:, None] + 1e-300)
    A, E = companion([scale * block for block in blocks])
    # Inverting about a real point is several times cheaper than QZ, and takes a singular E.
    inverted = scipy.linalg.eigvals(np.linalg.solve(_SHIFT * E - A, E))
    return shift * (_SHIFT - 1 / inverted[np.abs(inverted) > 1e-14])


@dataclasses.dataclass(frozen=True)
class SamplingDomain:
    """A band of frequencies, times a box of parameters."""

    full: FullModel
    low: float
    high: float
    box: Float[np.ndarray, "2 d"]
    offset: float = 0.0
    """The points are `(offset + i) omega`."""
    sharp: float = 3e-3
    """Below this damping ratio, one point at its top stands for a resonance."""
    units: tuple[np.ndarray | float, np.ndarray | float] = (1.0, 1.0)
    """Factors on the inputs and the outputs, so that a random combination holds them all."""
    extremes: tuple[np.ndarray, ...] = ()
    """Parameters inside the box at which a coefficient of K has an extreme, however narrow."""

    @property
    def decades(self) -> float:
        return math.log10(self.high / self.low)

    @property
    def centre(self) -> float:
        return math.sqrt(self.low * self.high)

    @property
    def signs(self) -> tuple[int, ...]:
        """A real model mirrors its positive frequencies, and a loss factor holds only for them."""
        return (1,) if self.full.system.is_real or self.full.has_loss_factor else (1, -1)

    def parameters(self, unit: Float[np.ndarray, "count d"]) -> Float[np.ndarray, "count d"]:
        """From the unit cube; a positive range is taken on a logarithmic scale."""
        (lower, upper), unit = self.box, np.clip(unit, 0, 1)
        ratios = np.where(lower > 0, upper, 1) / np.where(lower > 0, lower, 1)
        found = np.where(lower > 0, lower * ratios**unit, lower + (upper - lower) * unit)
        return np.clip(found, lower, upper)

    def unit(self, p: Float[np.ndarray, "count d"]) -> Float[np.ndarray, "count d"]:
        lower, upper = self.box
        with np.errstate(all="ignore"):
            found = np.log(p / lower) / np.log(upper / lower), (p - lower) / (upper - lower)
        return np.nan_to_num(np.where(lower > 0, *found))

    @property
    def anchors(self) -> Float[np.ndarray, "count d"]:
        """The centre of the box, then its lowest and its highest corner."""
        d = self.box.shape[1]
        return np.vstack([self.parameters(np.full((1, d), 0.5)), *[self.box] * bool(d)])

    def samples(self, count: int, seed: int) -> Float[np.ndarray, "count d"]:
        # Errors peak on the faces of the box, so a share of the samples overshoots onto them.
        reach = np.ones(self.box.shape[1]) * [[-0.25], [1.25]]
        return self.parameters(sample_box(reach, count, seed=seed))

    @property
    def _holds_zero(self) -> np.ndarray:
        return (self.box[0] <= 0) & (self.box[1] >= 0)

    def scattered(self, count: int, seed: int) -> Float[np.ndarray, "count d"]:
        """`samples`, of which some come near zero: a range from there spans endless decades."""
        p, random = self.samples(count, seed), np.random.default_rng(seed)
        drawn = self._holds_zero & (random.random(p.shape) < 0.35)
        decades = random.uniform(0, 1.2 * _TOWARDS_ZERO, p.shape)
        return np.where(drawn, p * 10**-decades * (decades < _TOWARDS_ZERO), p)

    def corners(self, seed: int) -> Float[np.ndarray, "count d"]:
        """In a random order; a random few of very many."""
        d, random = self.box.shape[1], np.random.default_rng(seed)
        if 2**d > _MOST_CORNERS:
            # Each has its own odds, since those with nearly all ends alike are rare but extreme.
            upper = random.random((_MOST_CORNERS, d)) < random.random((_MOST_CORNERS, 1))
        else:
            upper = random.permutation(list(itertools.product((False, True), repeat=d)))
        return np.where(upper, self.box[1], self.box[0])

    def spread(self, seed: int) -> Float[np.ndarray, "count d"]:
        """The anchors, the point nearest to zero, the extremes, then corners and samples."""
        parts = self.corners(seed), self.scattered(8 + 6 * self.box.shape[1], seed)
        turns = np.concatenate([np.linspace(0, 1, len(x)) for x in parts])
        rest = np.vstack(parts)[np.argsort(turns, kind="stable")]
        p = np.vstack([self.anchors, np.clip(0, *self.box), *self.extremes, rest])
        return p[np.sort(np.unique(p, axis=0, return_index=True)[1])]

    def around(
        self, p: Float[np.ndarray, "count d"], reach: float, random: np.random.Generator
    ) -> Float[np.ndarray, "count d"]:
        """A random step from each row, of about `reach` in the unit cube along a few axes."""
        steps = reach * random.standard_normal(p.shape)
        moved = self.parameters(self.unit(p) + steps)
        scaled = np.clip(p * 10 ** (_TOWARDS_ZERO * steps), *self.box)
        moved = np.where(
            self._holds_zero & (p != 0) & (random.random(p.shape) < 0.4), scaled, moved
        )
        anew = self.scattered(len(p), int(random.integers(2**31)))
        moved = np.where(random.random(p.shape) < reach, anew, moved)
        draws = random.random(p.shape)
        axes = draws <= np.maximum(draws.min(axis=1, keepdims=True), min(0.6, 1.5 / p.shape[1]))
        return np.where(axes, moved, p)

    def line(self, omega: np.ndarray, p: np.ndarray) -> SampleGrid:
        weights = quadrature(1j * omega, len(self.signs) == 1)
        return SampleGrid(omega, np.broadcast_to(p, (len(omega), self.box.shape[1])), weights)

    def _frequencies(self, count: int, seed: int) -> Float[np.ndarray, " count"]:
        steps = np.linspace(0, 1, count)
        steps[1:-1] += ((0.5 + 0.382 * seed) % 1 - 0.5) / count
        return np.sort(np.outer(self.signs, self.low * (self.high / self.low) ** steps).ravel())

    def spaced(self, count: int, seed: int = 0) -> SampleGrid:
        """Log-spaced frequencies with both ends, each with its own sample of the box."""
        omega = self._frequencies(count, seed)
        return self.line(omega, self.samples(len(omega), seed))

    def lines(self, per_decade: float, least: int, seed: int) -> SampleGrid:
        """As many points as `plain` has, but several at each parameter, which show its peak."""
        if not self.box.size:
            return self.plain(per_decade, least, seed)
        samples, whole = self.spread(seed), len(self.plain(per_decade, least).omega)
        count = max(whole / len(self.signs) / len(samples), 2 + per_decade * self.decades / 16, 4)
        lines = [
            self.line(self._frequencies(round(count), seed + k), p) for k, p in enumerate(samples)
        ]
        return SampleGrid.join(lines)

    def plain(self, per_decade: float, least: int, seed: int = 0) -> SampleGrid:
        count = max(least, math.ceil(per_decade * self.decades) + 1)
        return self.spaced(count * (1 + min(self.box.shape[1], 6)), seed)

    def outside(self, model: ProjectedModel, inside: SampleGrid) -> SampleGrid:
        """Far beyond both ends of the band and beyond all known poles, with their resonances.

        The parameters are those of the grid `inside`, which has their peaks.
        """
        low, high = self.low / _FAR_BELOW, self.high * _FAR_ABOVE
        if model.degree is not None and not self.box.size and model.order == self.full.n:
            sizes = np.abs(model.roots.values)[np.abs(model.roots.values) > model.roots.errors]
            low, high = sizes.min(initial=100 * low) / 100, sizes.max(initial=high / 100) * 100
        parts = []
        for ends in ((low, self.low), (self.high, high)):
            part = dataclasses.replace(self, low=ends[0], high=ends[1])
            count = math.ceil(2 * part.decades)
            if not self.box.size:
                parts += [part.spaced(count, 1), part.tops(model, self.box[0])]
                continue
            samples = np.random.default_rng(0).permutation(np.unique(inside.p, axis=0))
            omega = part._frequencies(max(2 * count, len(samples)), 1)
            parts.append(part.line(omega, np.resize(samples, (len(omega), samples.shape[1]))))
        return SampleGrid.join(parts)

    def affordable_poles(self, model: ProjectedModel, growth: int = 1) -> int:
        """At how many parameters the poles of this model can be had, if their eigenvalue
        problem is `growth` times as large as that of a polynomial K."""
        return int(
            _EIGENVALUE_FLOPS / (25 * (growth * (model.degree or 1) * model.order + 30) ** 3)
        )

    def is_resonant(self, model: ProjectedModel) -> bool:
        """Whether the response has peaks that a few frequencies would miss."""
        if model.degree is None:
            plain = len(self.signs) * max(12, math.ceil(8 * self.decades) + 1)
            lines = (self.resolve(model, p, 8, 2 * plain, 0) for p in self.anchors)
            return any(len(line.omega) > 1.2 * plain for line in lines)
        if model.degree == 1 and all(self.full.symmetric) and self.full.system.is_real:
            # With a definite E, all poles are real.
            with contextlib.suppress(np.linalg.LinAlgError):
                return not [np.linalg.cholesky(model.blocks(p)[1]) for p in self.anchors]
        return any(
            x is not None and len(x)
            for x in (self.resonances(model, p) for p in self.spread(0)[:6])
        )

    def resonances(
        self, model: ProjectedModel, p: np.ndarray
    ) -> Complex[np.ndarray, " poles"] | None:
        """The lightly damped poles in and near the band; `None` unless K is a polynomial in s."""
        if model.degree is None:
            return None
        all_poles = not len(p) and (self.decades > _ONE_SHIFT or model.order == self.full.n)
        roots = model.roots.values if all_poles else poles_near(model, p, self.centre)
        near = (self.low / 2 < np.abs(roots.imag)) & (np.abs(roots.imag) < 2 * self.high)
        near &= np.abs(roots.real) < _RESONANT * np.abs(roots.imag)
        return roots[near & ((roots.imag > 0) | (len(self.signs) == 2))]

    def tops(
        self, model: ProjectedModel, p: np.ndarray, roots: np.ndarray | None = None
    ) -> SampleGrid:
        """The top of each resonance in the band. `roots` are the `resonances`, if known."""
        roots = self.resonances(model, p) if roots is None else roots
        roots = np.empty(0) if roots is None else roots
        omega = roots.imag[(self.low <= np.abs(roots.imag)) & (np.abs(roots.imag) <= self.high)]
        return SampleGrid(omega, np.broadcast_to(p, (len(omega), len(p))), np.zeros(len(omega)))

    def resolve(
        self, model: ProjectedModel, p: np.ndarray, per_decade: float, most: int, seed: int
    ) -> SampleGrid:
        """A line at one `p`, with steps no longer than the distance to the nearest pole.

        A quadrature that steps over a narrow peak gives its mode an arbitrary weight.
        """
        omega = self.spaced(max(12, math.ceil(per_decade * self.decades) + 1), seed).omega
        roots = self.resonances(model, p)
        if roots is None:
            return self.line(_bisect(omega, self._curvature(model, p), most), p)
        widths = np.abs(roots.real) + self.offset * np.abs(roots)
        sharp = widths < self.sharp * np.abs(roots)
        blurred = np.where(sharp, 6 * self.sharp * np.abs(roots), widths)

        def coarseness(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            distances = np.hypot((left + right)[:, None] / 2 - roots.imag, blurred)
            return (right - left) / distances.min(axis=1, initial=np.inf)

        line = self.line(_bisect(omega, coarseness, most), p)
        if not sharp.any():
            return line
        # All of a sharp peak's area goes to its top, and a point on its flank must not add to it.
        omega, widths = roots.imag[sharp], widths[sharp]
        flank = np.hypot(line.omega[:, None] - omega, widths).min(axis=1)
        sharing = (np.abs(omega[:, None] - omega) < widths).sum(axis=1)
        tops = self.line(omega, p)._replace(weights=np.pi * widths / np.maximum(sharing, 1))
        inside = (self.low <= np.abs(omega)) & (np.abs(omega) <= self.high)
        line = line._replace(weights=np.minimum(line.weights, 2 * flank))
        return SampleGrid.join([line, tops.take(inside)])

    def _curvature(self, model: ProjectedModel, p: np.ndarray) -> Callable[..., np.ndarray]:
        """Where no poles can be had, how far the states are from a line across each interval."""
        known: dict[float, np.ndarray] = {}

        def coarseness(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            omega = np.stack([left, (left + right) / 2, right])
            if len(fresh := np.setdiff1d(omega, list(known))):
                states = model.linear().solve(self.rows(self.line(fresh, p))).right[0]
                known.update(zip(fresh, np.nan_to_num(states).reshape(len(fresh), -1)))
            a, middle, b = (np.stack([known[x] for x in row]) for row in omega)
            bend = np.linalg.norm(middle - (a + b) / 2, axis=1)
            return bend / (_STRAIGHT * np.linalg.norm(middle, axis=1) + 1e-300)

        return coarseness

    def resolved(
        self, model: ProjectedModel, per_decade: float, most: int, seed: int
    ) -> SampleGrid:
        """A quadrature rule for the whole domain."""
        if not self.box.size:
            return self.resolve(model, self.box[0], per_decade, most, seed)
        if not self.is_resonant(model):
            whole = self.lines(per_decade, 24, seed)
        else:
            lines: list[SampleGrid] = []
            least, room = 6 + 2 * self.box.shape[1], self.affordable_poles(model)
            for k, p in enumerate(self.spread(seed)):
                if k >= least and (k >= room or sum(len(x.omega) for x in lines) > 2 * most):
                    break
                lines.append(self.resolve(model, p, per_decade / 2, most // 4, seed + k))
            whole = SampleGrid.join(lines)
        return whole._replace(weights=whole.weights / len(np.unique(whole.p, axis=0)))

    def row_sampling(self, error: float, states: np.ndarray | None = None) -> RowSampling:
        rows = self.rows(self.plain(4, 24))
        return RowSampling(rows.sigma, rows.p, error, states)

    def at(self, s: np.ndarray) -> PointBatch:
        """Any points at the centre of the box, with every input and output."""
        count, system = len(s), self.full.system
        b, c = (
            np.broadcast_to(np.eye(k), (count, k, k)) for k in (system.n_inputs, system.n_outputs)
        )
        return PointBatch(s + 0j, None, self.anchors[[0] * count], b, c, np.ones((count, 2)))

    def rows(self, grid: SampleGrid, every_input: bool = False) -> PointBatch:
        """With all directions, or a random few of very many. For nonlinear terms, which may take
        only the first, they are turned at random."""
        count, system, random = len(grid.omega), self.full.system, np.random.default_rng(0)

        def directions(ports: int, most: int, units: np.ndarray | float) -> np.ndarray:
            if ports <= most and not self.full.width:
                return np.broadcast_to(np.eye(ports), (count, ports, ports))
            turned = np.linalg.qr(random.standard_normal((count, ports, min(ports, most))))[0]
            return turned * np.reshape(units if ports > most else 1, (-1, 1))

        b = directions(
            system.n_inputs, system.n_inputs if every_input else _MOST_DIRECTIONS, self.units[0]
        )
        s = 1j * grid.omega + self.offset * np.abs(grid.omega)
        c = directions(system.n_outputs, _MOST_DIRECTIONS, self.units[1])
        return PointBatch(s, None, grid.p, b, c, np.ones((count, 2)))


def _bisect(
    omega: np.ndarray, coarseness: Callable[[np.ndarray, np.ndarray], np.ndarray], most: int
) -> np.ndarray:
    """Halve the intervals whose coarseness is above 1, the worst first, up to `most` points."""
    for _ in range(40):
        left, right = omega[:-1], omega[1:]
        left, right = left[left * right > 0], right[left * right > 0]
        found = coarseness(left, right)
        room = max(0, most - len(omega))
        # Near the limit, spend what is left a part at a time, so that the peaks get their share.
        split = np.argsort(-found)[: min(int((found > 1).sum()), room // 3)]
        if not len(split):
            break
        omega = np.union1d(omega, (left + right)[split] / 2)
    return omega
