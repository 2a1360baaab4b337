"""The frequencies and parameters that matter, and the ways to sample them."""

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
_FAR_BELOW = 1e5
"""How far below the band the models are compared. Further out, rounding errors would decide."""
_FAR_ABOVE = 1e4
"""How far above the band they are compared, for the same reason."""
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

Coarseness = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the left and right ends of some intervals, how many times too long each one is."""


class SampleGrid(NamedTuple):
    omega: Float[np.ndarray, " count"]
    p: Float[np.ndarray, "count d"]
    weights: Float[np.ndarray, " count"]
    """The length of the frequency interval that each point stands for."""

    def take(self, indices: np.ndarray) -> "SampleGrid":
        return SampleGrid(self.omega[indices], self.p[indices], self.weights[indices])

    @staticmethod
    def join(grids: list["SampleGrid"]) -> "SampleGrid":
        return SampleGrid(
            omega=np.concatenate([grid.omega for grid in grids]),
            p=np.concatenate([grid.p for grid in grids]),
            weights=np.concatenate([grid.weights for grid in grids]),
        )


def corners(box: Float[np.ndarray, "2 d"], seed: int) -> Float[np.ndarray, "count d"]:
    """In a random order; a random few of very many."""
    d = box.shape[1]
    random = np.random.default_rng(seed)
    if 2**d > _MOST_CORNERS:
        draws = random.random((_MOST_CORNERS, d))
        # Each has its own odds, since those with nearly all ends alike are rare but extreme.
        odds = random.random((_MOST_CORNERS, 1))
        is_upper = draws < odds
    else:
        is_upper = random.permutation(list(itertools.product((False, True), repeat=d)))
    return np.where(is_upper, box[1], box[0])


def poles_near(model: ProjectedModel, p: np.ndarray, shift: float) -> Complex[np.ndarray, " poles"]:
    """The poles of a K that is a polynomial in s, most exact around `abs(s) = shift`."""
    blocks = model.blocks(p)
    if len(blocks) == 1 or not model.order:
        return np.empty(0, complex)
    if model.sweeps.schur is not None:
        return model.sweeps.schur.poles
    # In units of the shift, and with rows of a like size.
    blocks = [block * shift**k for k, block in enumerate(blocks)]
    row_scale = 1 / (np.abs(blocks).sum(axis=(0, 2))[:, None] + 1e-300)
    A, E = companion([row_scale * block for block in blocks])
    # Inverting about a real point is several times cheaper than QZ, and takes a singular E.
    inverted = scipy.linalg.eigvals(np.linalg.solve(_SHIFT * E - A, E))
    is_finite = np.abs(inverted) > 1e-14
    return shift * (_SHIFT - 1 / inverted[is_finite])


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

    def _in_band(self, omega: np.ndarray) -> np.ndarray:
        return (self.low <= np.abs(omega)) & (np.abs(omega) <= self.high)

    # Samples of the box.

    @property
    def _n_parameters(self) -> int:
        return self.box.shape[1]

    def parameters(self, unit: Float[np.ndarray, "count d"]) -> Float[np.ndarray, "count d"]:
        """From the unit cube; a positive range is taken on a logarithmic scale."""
        lower, upper = self.box
        unit = np.clip(unit, 0, 1)
        is_positive = lower > 0
        ratios = np.where(is_positive, upper, 1) / np.where(is_positive, lower, 1)
        logarithmic = lower * ratios**unit
        linear = lower + (upper - lower) * unit
        return np.clip(np.where(is_positive, logarithmic, linear), lower, upper)

    def unit(self, p: Float[np.ndarray, "count d"]) -> Float[np.ndarray, "count d"]:
        """The inverse of `parameters`."""
        lower, upper = self.box
        with np.errstate(all="ignore"):
            logarithmic = np.log(p / lower) / np.log(upper / lower)
            linear = (p - lower) / (upper - lower)
        return np.nan_to_num(np.where(lower > 0, logarithmic, linear))

    @property
    def anchors(self) -> Float[np.ndarray, "count d"]:
        """The centre of the box, then its lowest and its highest corner."""
        centre = self.parameters(np.full((1, self._n_parameters), 0.5))
        if not self.box.size:
            return centre
        return np.vstack([centre, self.box])

    def samples(self, count: int, seed: int) -> Float[np.ndarray, "count d"]:
        # Errors peak on the faces of the box, so a share of the samples overshoots onto them.
        wider_cube = np.ones(self._n_parameters) * [[-0.25], [1.25]]
        return self.parameters(sample_box(wider_cube, count, seed=seed))

    def typical(self, count: int, seed: int) -> Float[np.ndarray, "count d"]:
        """Spread evenly; on a logarithmic scale only where a range spans more than a decade."""
        lower, upper = self.box
        unit = sample_box(np.ones(self._n_parameters) * [[0], [1]], count, seed=seed)
        return np.where(upper > 10 * lower, self.parameters(unit), lower + (upper - lower) * unit)

    @property
    def _holds_zero(self) -> np.ndarray:
        lower, upper = self.box
        return (lower <= 0) & (upper >= 0)

    def scattered(self, count: int, seed: int) -> Float[np.ndarray, "count d"]:
        """`samples`, of which some come near zero: a range from there spans endless decades."""
        p = self.samples(count, seed)
        random = np.random.default_rng(seed)
        is_drawn = self._holds_zero & (random.random(p.shape) < 0.35)
        decades = random.uniform(0, 1.2 * _TOWARDS_ZERO, p.shape)
        # Those that go further than the last decade become zero itself.
        factors = np.where(decades < _TOWARDS_ZERO, 10**-decades, 0)
        return np.where(is_drawn, p * factors, p)

    def spread(self, seed: int) -> Float[np.ndarray, "count d"]:
        """The anchors, the point nearest to zero, the extremes, then corners and samples."""
        lower, upper = self.box
        nearest_to_zero = np.clip(0, lower, upper)
        samples = self.scattered(8 + 6 * self._n_parameters, seed)
        p = np.vstack(
            [
                self.anchors,
                nearest_to_zero,
                *self.extremes,
                _interleave(corners(self.box, seed), samples),
            ]
        )
        _, first_of_each = np.unique(p, axis=0, return_index=True)
        return p[np.sort(first_of_each)]

    def around(
        self, p: Float[np.ndarray, "count d"], reach: float, random: np.random.Generator
    ) -> Float[np.ndarray, "count d"]:
        """A random step from each row, of about `reach` in the unit cube along a few axes."""
        lower, upper = self.box
        steps = reach * random.standard_normal(p.shape)
        moved = self.parameters(self.unit(p) + steps)

        # In a range that holds zero, some steps are on a logarithmic scale.
        scaled = np.clip(p * 10 ** (_TOWARDS_ZERO * steps), lower, upper)
        is_scaled = self._holds_zero & (p != 0) & (random.random(p.shape) < 0.4)
        moved = np.where(is_scaled, scaled, moved)

        # The longer the reach, the more entries are drawn anew from the whole range.
        anew = self.scattered(len(p), seed=int(random.integers(2**31)))
        is_anew = random.random(p.shape) < reach
        moved = np.where(is_anew, anew, moved)

        # The axis with the lowest draw always moves.
        draws = random.random(p.shape)
        odds = min(0.6, 1.5 / p.shape[1])
        moves = draws <= np.maximum(draws.min(axis=1, keepdims=True), odds)
        return np.where(moves, moved, p)

    # Grids that know nothing of the poles.

    def line(self, omega: np.ndarray, p: np.ndarray) -> SampleGrid:
        """These frequencies with their quadrature weights, at one `p` or at one for each."""
        is_mirrored = len(self.signs) == 1
        weights = quadrature(1j * omega, is_mirrored)
        return SampleGrid(omega, np.broadcast_to(p, (len(omega), self._n_parameters)), weights)

    def _frequencies(self, count: int, seed: int) -> Float[np.ndarray, " count"]:
        """Log-spaced for each sign. The seed shifts all but the ends, by up to half a step."""
        positions = np.linspace(0, 1, count)
        shift = (0.5 + 0.382 * seed) % 1 - 0.5
        positions[1:-1] += shift / count
        positive = self.low * (self.high / self.low) ** positions
        return np.sort(np.outer(self.signs, positive).ravel())

    def _count(self, per_decade: float, least: int) -> int:
        """The frequencies of one sign that span the band at this density."""
        return max(least, math.ceil(per_decade * self.decades) + 1)

    def spaced(self, count: int, seed: int = 0) -> SampleGrid:
        """Log-spaced frequencies with both ends, each with its own sample of the box."""
        omega = self._frequencies(count, seed)
        return self.line(omega, self.samples(len(omega), seed))

    def plain(self, per_decade: float, least: int, seed: int = 0) -> SampleGrid:
        """`spaced` at this density, and denser for each of the first six parameters."""
        copies = 1 + min(self._n_parameters, 6)
        return self.spaced(copies * self._count(per_decade, least), seed)

    def lines(self, per_decade: float, least: int, seed: int) -> SampleGrid:
        """As many points as `plain` has, but several at each parameter, which show its peak."""
        if not self.box.size:
            return self.plain(per_decade, least, seed)
        samples = self.spread(seed)
        total = len(self.plain(per_decade, least).omega)
        even_share = total / len(self.signs) / len(samples)
        count = round(max(even_share, 2 + per_decade * self.decades / 16, 4))
        lines = []
        for k, p in enumerate(samples):
            lines.append(self.line(self._frequencies(count, seed + k), p))
        return SampleGrid.join(lines)

    # Grids that follow a model's poles.

    def outside(self, model: ProjectedModel, inside: SampleGrid) -> SampleGrid:
        """Far beyond both ends of the band and beyond all known poles, with their resonances.

        The parameters are those of the grid `inside`, which has their peaks.
        """
        low = self.low / _FAR_BELOW
        high = self.high * _FAR_ABOVE
        if model.degree is not None and not self.box.size and model.order == self.full.n:
            sizes = np.abs(model.roots.values)
            nonzero = sizes[sizes > model.roots.errors]
            low = nonzero.min(initial=100 * low) / 100
            high = nonzero.max(initial=high / 100) * 100
        below = dataclasses.replace(self, low=low, high=self.low)
        above = dataclasses.replace(self, low=self.high, high=high)
        return SampleGrid.join([below._coarse(model, inside), above._coarse(model, inside)])

    def _coarse(self, model: ProjectedModel, like: SampleGrid) -> SampleGrid:
        """A few points a decade: with the resonances, or in a box at the parameters of `like`."""
        count = math.ceil(2 * self.decades)
        if not self.box.size:
            return SampleGrid.join([self.spaced(count, seed=1), self.tops(model, self.box[0])])
        samples = np.random.default_rng(0).permutation(np.unique(like.p, axis=0))
        omega = self._frequencies(max(2 * count, len(samples)), seed=1)
        repeated = np.resize(samples, (len(omega), self._n_parameters))
        return self.line(omega, repeated)

    def affordable_poles(self, model: ProjectedModel, growth: int = 1) -> int:
        """At how many parameters the poles of this model can be had, if their eigenvalue
        problem is `growth` times as large as that of a polynomial K."""
        size = growth * (model.degree or 1) * model.order
        flops = 25 * (size + 30) ** 3
        return int(_EIGENVALUE_FLOPS / flops)

    def is_resonant(self, model: ProjectedModel) -> bool:
        """Whether the response has peaks that a few frequencies would miss."""
        if model.degree is None:
            # With no poles to go by, a peak shows in the points that resolving it adds.
            plain = len(self.signs) * self._count(per_decade=8, least=12)
            for p in self.anchors:
                line = self.resolve(model, p, per_decade=8, most=2 * plain, seed=0)
                if len(line.omega) > 1.2 * plain:
                    return True
            return False
        if self._has_only_real_poles(model):
            return False
        for p in self.spread(0)[:6]:
            poles = self.resonances(model, p)
            if poles is not None and len(poles):
                return True
        return False

    def _has_only_real_poles(self, model: ProjectedModel) -> bool:
        """True of a real, symmetric first-order model with a definite E."""
        if not (model.degree == 1 and all(self.full.symmetric) and self.full.system.is_real):
            return False
        try:
            for p in self.anchors:
                np.linalg.cholesky(model.blocks(p)[1])
        except np.linalg.LinAlgError:
            return False
        return True

    def resonances(
        self, model: ProjectedModel, p: np.ndarray
    ) -> Complex[np.ndarray, " poles"] | None:
        """The lightly damped poles in and near the band; `None` unless K is a polynomial in s."""
        if model.degree is None:
            return None
        if not len(p) and (self.decades > _ONE_SHIFT or model.order == self.full.n):
            poles = model.roots.values
        else:
            poles = poles_near(model, p, self.centre)
        if len(self.signs) == 1:
            poles = poles[poles.imag > 0]
        omega = np.abs(poles.imag)
        is_near = (self.low / 2 < omega) & (omega < 2 * self.high)
        is_lightly_damped = np.abs(poles.real) < _RESONANT * omega
        return poles[is_near & is_lightly_damped]

    def tops(
        self, model: ProjectedModel, p: np.ndarray, roots: np.ndarray | None = None
    ) -> SampleGrid:
        """The top of each resonance in the band. `roots` are the `resonances`, if known."""
        if roots is None:
            roots = self.resonances(model, p)
        omega = np.empty(0) if roots is None else roots.imag
        omega = omega[self._in_band(omega)]
        return SampleGrid(omega, np.broadcast_to(p, (len(omega), len(p))), np.zeros(len(omega)))

    def resolve(
        self, model: ProjectedModel, p: np.ndarray, per_decade: float, most: int, seed: int
    ) -> SampleGrid:
        """A line at one `p`, with steps no longer than the distance to the nearest pole.

        A quadrature that steps over a narrow peak gives its mode an arbitrary weight.
        """
        omega = self.spaced(self._count(per_decade, least=12), seed).omega
        poles = self.resonances(model, p)
        if poles is None:
            return self.line(_bisect(omega, self._curvature(model, p), most), p)

        widths = np.abs(poles.real) + self.offset * np.abs(poles)
        is_sharp = widths < self.sharp * np.abs(poles)
        # The line does not resolve a sharp peak, which gets a point of its own.
        blurred_widths = np.where(is_sharp, 6 * self.sharp * np.abs(poles), widths)

        def coarseness(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            middle = (left + right) / 2
            distances = np.hypot(middle[:, None] - poles.imag, blurred_widths)
            return (right - left) / distances.min(axis=1, initial=np.inf)

        line = self.line(_bisect(omega, coarseness, most), p)
        if not is_sharp.any():
            return line
        return self._with_sharp_tops(line, p, poles.imag[is_sharp], widths[is_sharp])

    def _with_sharp_tops(
        self, line: SampleGrid, p: np.ndarray, omega: np.ndarray, widths: np.ndarray
    ) -> SampleGrid:
        """All of a sharp peak's area goes to its top; a point on its flank must not add to it."""
        overlapping = (np.abs(omega[:, None] - omega) < widths).sum(axis=1)
        areas = np.pi * widths / np.maximum(overlapping, 1)
        tops = self.line(omega, p)._replace(weights=areas)

        to_nearest_pole = np.hypot(line.omega[:, None] - omega, widths).min(axis=1)
        line = line._replace(weights=np.minimum(line.weights, 2 * to_nearest_pole))
        return SampleGrid.join([line, tops.take(self._in_band(omega))])

    def _curvature(self, model: ProjectedModel, p: np.ndarray) -> Coarseness:
        """Where no poles can be had, how far the states are from a line across each interval."""
        known: dict[float, np.ndarray] = {}

        def states_at(omega: np.ndarray) -> np.ndarray:
            return np.stack([known[x] for x in omega])

        def coarseness(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            middle = (left + right) / 2
            fresh = np.setdiff1d([left, middle, right], list(known))
            if len(fresh):
                states = model.linear().solve(self.rows(self.line(fresh, p))).right[0]
                known.update(zip(fresh, np.nan_to_num(states).reshape(len(fresh), -1)))
            at_middle = states_at(middle)
            on_chord = (states_at(left) + states_at(right)) / 2
            bend = np.linalg.norm(at_middle - on_chord, axis=1)
            return bend / (_STRAIGHT * np.linalg.norm(at_middle, axis=1) + 1e-300)

        return coarseness

    def resolved(
        self, model: ProjectedModel, per_decade: float, most: int, seed: int
    ) -> SampleGrid:
        """A quadrature rule for the whole domain: over the band, and the mean over the box."""
        if not self.box.size:
            return self.resolve(model, self.box[0], per_decade, most, seed)
        if self.is_resonant(model):
            grid = self._resolved_lines(model, per_decade, most, seed)
        else:
            grid = self.lines(per_decade, least=24, seed=seed)
        n_lines = len(np.unique(grid.p, axis=0))
        return grid._replace(weights=grid.weights / n_lines)

    def _resolved_lines(
        self, model: ProjectedModel, per_decade: float, most: int, seed: int
    ) -> SampleGrid:
        """`resolve` at some parameters, and at more while their poles and points are affordable."""
        fewest_lines = 6 + 2 * self._n_parameters
        most_lines = self.affordable_poles(model)
        lines = []
        n_points = 0
        for k, p in enumerate(self.spread(seed)):
            if k >= fewest_lines and (k >= most_lines or n_points > 2 * most):
                break
            line = self.resolve(model, p, per_decade / 2, most // 4, seed + k)
            lines.append(line)
            n_points += len(line.omega)
        return SampleGrid.join(lines)

    # From grids to the points of a sweep.

    def row_sampling(self, error: float, states: np.ndarray | None = None) -> RowSampling:
        rows = self.rows(self.plain(per_decade=4, least=24))
        return RowSampling(rows.sigma, rows.p, error, states)

    def at(self, s: np.ndarray) -> PointBatch:
        """Any points at the centre of the box, with every input and output."""
        count = len(s)
        system = self.full.system
        return PointBatch(
            sigma=s + 0j,
            mu=None,
            p=np.repeat(self.anchors[:1], count, axis=0),
            b=_identities(count, system.n_inputs),
            c=_identities(count, system.n_outputs),
            scale=np.ones((count, 2)),
        )

    def rows(self, grid: SampleGrid, every_input: bool = False) -> PointBatch:
        """With all directions, or a random few of very many. For nonlinear terms, which may take
        only the first, they are turned at random."""
        count = len(grid.omega)
        system = self.full.system
        random = np.random.default_rng(0)

        def directions(ports: int, most: int, units: np.ndarray | float) -> np.ndarray:
            if ports <= most and not self.full.width:
                return _identities(count, ports)
            orthonormal, _ = np.linalg.qr(random.standard_normal((count, ports, min(ports, most))))
            if ports <= most:
                return orthonormal
            return orthonormal * np.reshape(units, (-1, 1))

        input_units, output_units = self.units
        most_inputs = system.n_inputs if every_input else _MOST_DIRECTIONS
        b = directions(system.n_inputs, most_inputs, input_units)
        c = directions(system.n_outputs, _MOST_DIRECTIONS, output_units)
        s = 1j * grid.omega + self.offset * np.abs(grid.omega)
        return PointBatch(sigma=s, mu=None, p=grid.p, b=b, c=c, scale=np.ones((count, 2)))


def _identities(count: int, size: int) -> Float[np.ndarray, "count size size"]:
    return np.broadcast_to(np.eye(size), (count, size, size))


def _interleave(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rows of both, such that any leading part holds a like share of each."""
    turns = np.concatenate([np.linspace(0, 1, len(first)), np.linspace(0, 1, len(second))])
    return np.vstack([first, second])[np.argsort(turns, kind="stable")]


def _bisect(omega: np.ndarray, coarseness: Coarseness, most: int) -> np.ndarray:
    """Halve the intervals whose coarseness is above 1, the worst first, up to `most` points."""
    for _ in range(40):
        same_sign = omega[:-1] * omega[1:] > 0
        left = omega[:-1][same_sign]
        right = omega[1:][same_sign]
        excess = coarseness(left, right)
        too_long = np.count_nonzero(excess > 1)
        room = max(0, most - len(omega))
        # Near the limit, spend what is left a part at a time, so that the peaks get their share.
        split = np.argsort(-excess)[: min(too_long, room // 3)]
        if not len(split):
            break
        omega = np.union1d(omega, (left + right)[split] / 2)
    return omega
