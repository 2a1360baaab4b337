"""The error of the transfer functions against the surrogate, over a band and a box."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._linalg import take_rows
from ..._support import ratio
from ..interpolatory import PointBatch
from ..sampling import SampleGrid, SamplingDomain
from ..surrogate import (
    PORT_MARGIN,
    ProjectedModel,
    SweepSolution,
    above,
    by_port,
    gaps,
    norms,
    peaks_by_parameter,
)
from .base import Estimate
from .field import FieldNorms

_PER_DECADE = 17
"""The points of the first grid. It is prime, so that they are not those of any other grid."""
_MAXIMA = 6
"""How many local maxima of the error are refined."""
_CLIMBERS, _CLIMBS = 4, 7
"""From how many parameters the error is climbed, and in how many steps."""
_HARDEST = 48
"""So many of the points that were worst for the last model mostly show that the next one fails."""
ACCURATE = 1e-4
"""A response with this relative error counts as right, so that no sample outweighs the others."""

Measures = Float[np.ndarray, "measures count"]


class _Climber(NamedTuple):
    error: float
    p: Float[np.ndarray, " d"]
    omega: float
    """Where it has that error."""
    tops: Float[np.ndarray, " k"]
    """Where its measures have their peaks."""


class FrequencyErrorEstimator:
    """For each transfer function, the largest `‖H_s - H_r‖` over the largest `‖H_s‖` at the same
    parameters.

    It starts from a grid that the reduction never saw, and keeps the points that a search adds.
    The `exact` part of the model does not count towards the peak. With `each_port`, every input and
    output also counts alone, over `PORT_MARGIN` times its own peak. With `field`, so does the
    whole state, without a margin.

    The measures are the norm of each transfer function; then of each output and each input of the
    linear one; then the two of `FieldNorms`.
    """

    def __init__(
        self,
        model: ProjectedModel,
        domain: SamplingDomain,
        most: int,
        exact: ProjectedModel | None,
        each_port: bool,
        field: bool = False,
    ):
        self.model, self.domain, self._each_port = model, domain, each_port
        self.grid = domain.resolved(model, _PER_DECADE, most, seed=101)
        self._field, self._most = FieldNorms(model) if field else None, most
        self._hardest, self._resolved = np.empty(0, int), set[bytes]()
        self._last: tuple[ProjectedModel | None, Measures] = None, np.empty(0)
        self.rows = domain.rows(self.grid, every_input=True)
        several = self.rows.b.shape[1] * self.rows.c.shape[1] > 1 and not model.full.is_collocated
        solved = model.solve(self.rows, several and not model.full.groups, vectors=field)
        self.values, self.groups = self._values(model, solved), len(solved.responses)
        self.sizes = self._measures(self.values, self.rows.b)
        turned = self.rows.b.mT
        signal = by_port(above(self.values[0] @ turned, solved.floors @ np.abs(turned)))
        self._is_noise = np.r_[
            [False] * self.groups, ~signal.any(axis=1), [False] * 2 * field
        ].astype(bool)
        self.ports = slice(self.groups, self.groups + len(signal))
        """Their rows among the measures."""
        self._constant = None if exact is None else exact.constant
        self._ceiling = np.full(len(self.sizes), np.inf)
        self._rest = self.sizes[0]
        if exact is not None:
            rest = self._differences(exact)
            self._rest = rest[0]
            # A model that is all exact parts leaves only rounding errors.
            self._ceiling = np.maximum(rest.max(axis=1), 1e-6 * np.median(self.sizes, axis=1))

    def _values(self, model: ProjectedModel, solved: SweepSolution) -> list[np.ndarray]:
        """The responses; and for the field, the states in the surrogate's coordinates."""
        if self._field is None:
            return solved.responses
        mix, states = model.bases[0].mix, solved.right[0]
        return [*solved.responses, states if mix is None else mix.T @ states]

    def _solve(self, model: ProjectedModel, rows: PointBatch) -> list[np.ndarray]:
        return self._values(model, model.solve(rows, vectors=self._field is not None))

    def _measures(self, values: list[np.ndarray], b: np.ndarray) -> Measures:
        """The directions `b` are an orthogonal matrix at each point."""
        with np.errstate(all="ignore"):
            field = () if self._field is None else self._field(values[-1])
            groups = list(map(norms, values[: self.groups]))
            return np.vstack([groups, by_port(values[0] @ b.mT), *field])

    def _distances(
        self, first: list[np.ndarray], second: list[np.ndarray], b: np.ndarray
    ) -> Measures:
        with np.errstate(invalid="ignore"):
            return self._measures([x - y for x, y in zip(first, second)], b)

    def _peaks(self, sizes: Measures, p: np.ndarray) -> Measures:
        """The peaks of points whose first ones are those of the grid."""
        peaks = peaks_by_parameter(np.nan_to_num(sizes, posinf=0), p, len(self._rest))
        peaks = np.minimum(peaks, self._ceiling[:, None])
        peaks = np.where((peaks > 0) & ~self._is_noise[:, None], peaks, np.inf)
        return np.broadcast_to(peaks, sizes.shape)

    def _peaks_off_grid(self, sizes: Measures, p: np.ndarray) -> Measures:
        both = np.hstack([self.sizes, sizes]), np.vstack([self.grid.p, p])
        return self._peaks(*both)[:, len(self.grid.p) :]

    @property
    def own_peaks(self) -> Measures:
        """For each point of the grid, those at its parameters."""
        return self._peaks(self.sizes, self.grid.p)

    @property
    def peaks(self) -> Float[np.ndarray, " groups"]:
        """The highest in the box."""
        return self.own_peaks[: self.groups].max(axis=1)

    @property
    def _margins(self) -> Float[np.ndarray, "measures 1"]:
        margins = np.ones((len(self.sizes), 1))
        margins[self.ports] = PORT_MARGIN if self._each_port else np.inf
        return margins

    @property
    def responsive(self) -> np.ndarray:
        """Whether each output's linear response is more than rounding noise."""
        return ~self._is_noise[self.groups :][: self.rows.c.shape[1]]

    def port_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the inputs and the outputs that lift each to within the margin of the peak.

        A weak input and a weak output often belong together, so they share the lift in turn.
        """
        entries = np.abs(np.nan_to_num(self.values[0] @ self.rows.b.mT, posinf=0))
        entries = (
            entries * np.nan_to_num(self.peaks[0] / self.own_peaks[0], nan=1)[:, None, None]
        ).max(axis=0)
        counts = np.split(~self._is_noise[self.ports] & self._each_port, [len(entries)])
        weights, least = [np.ones(len(x)) for x in counts], entries.max() / PORT_MARGIN
        for _ in range(20):
            scaled = np.outer(*weights) * entries
            peaks = scaled.max(axis=1), scaled.max(axis=0)
            weights = [
                w * np.maximum(ratio(least * k, x), 1) ** 0.5
                for w, k, x in zip(weights, counts, peaks)
            ]
        return weights[1], weights[0]

    def own_errors(self, model: ProjectedModel, beyond: bool) -> Float[np.ndarray, " measures"]:
        """Of each measure, over its own peak."""
        errors = np.nan_to_num(self._differences(model) / self.own_peaks, posinf=np.inf)
        return np.hstack([errors, *([self._beyond(model)] if beyond else [])]).max(axis=1)

    @functools.cached_property
    def far(self) -> SampleGrid:
        return self.domain.outside(self.model, self.grid)

    @functools.cached_property
    def _outside(self) -> tuple[PointBatch, SweepSolution, np.ndarray]:
        rows = self.domain.rows(self.far, every_input=True)
        solved = self.model.solve(rows, two_sided=True, vectors=self._field is not None)
        linear = solved.responses[0] - (0 if self._constant is None else self._constant @ rows.b)
        return rows, solved, self._measures([linear, *self._values(self.model, solved)[1:]], rows.b)

    def beyond(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        return np.where(self._margins < np.inf, self._beyond(rom), 0) / self._margins

    def _beyond(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        """The errors outside the band, over the response itself where that is above the peak.

        Near a pole at zero the full model is mostly rounding error, which does not count.
        """
        rows, solved, sizes = self._outside
        values, turned = self._solve(rom, rows), rows.b.mT
        scales = np.maximum(sizes, self._peaks_off_grid(0 * np.isfinite(sizes), rows.p))
        with np.errstate(all="ignore"):
            errors, noise = (
                gaps(values, solved.responses) / scales[: self.groups],
                solved.noise / scales[0],
            )
            ports = above(
                (values[0] - solved.responses[0]) @ turned, solved.floors @ np.abs(turned)
            )
            field = () if self._field is None else self._field(values[-1] - solved.right[0])
            others = np.vstack([by_port(ports), *field]) / scales[self.groups :]
            errors = np.vstack([errors * (errors > 10 * noise), others])
        return np.where(noise < 1e-3, np.nan_to_num(errors, posinf=np.inf), 0)

    def is_unbounded(self, points: np.ndarray) -> bool:
        """Whether these far points hold an end towards which no wider band would help."""
        sizes, omega = self._outside[2][0], np.abs(self.far.omega)
        below = omega < self.domain.low
        grows = sizes[points & below].max(initial=0) > 30 * self.sizes[0].max()
        top = (omega > omega.max() / 3) & ~below
        stays = (points & top).any() and sizes[top].max() > 0.5 * sizes[~below].max()
        return bool(grows or stays) and self._ceiling[0] == np.inf

    def _relative(self, differences: Measures, peaks: Measures | None = None) -> Measures:
        with np.errstate(invalid="ignore"):
            errors = differences / ((self.own_peaks if peaks is None else peaks) * self._margins)
        return np.nan_to_num(errors, nan=0, posinf=np.inf)

    def errors(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        return self._relative(self._differences(rom))

    def rounding(self) -> float:
        """How far the last digits of K move the highest resonances, over the peak.

        No true solve checks a model that is its own projection, and its solves are off by this.
        """
        model, domain, p = self.model.linear(), self.domain, self.domain.anchors[0]
        tops = domain.tops(self.model, p)
        if not len(tops.omega):
            return 0.0
        nearest = np.abs(self.grid.omega - tops.omega[:, None]).argmin(axis=1)
        rows = domain.rows(tops.take(np.argsort(-self.sizes[0][nearest])[:12]), every_input=True)
        # A factorization errs by several units in the last place, and one draw can be lucky.
        random, values = np.random.default_rng(0), model.solve(rows, vectors=False).responses
        moves = np.zeros(1)
        for _ in range(2):
            digits = 4 * np.finfo(float).eps * random.uniform(-1, 1, model.K.shape)
            shaken = dataclasses.replace(model, K=model.K + digits * model.K)
            moves = np.maximum(moves, gaps(shaken.solve(rows, vectors=False).responses, values))
        return float(moves.max() / self.own_peaks[0, 0])

    def _pointwise(self, differences: np.ndarray) -> Float[np.ndarray, " count"]:
        """The error of the linear response over its own size, at each point."""
        return np.nan_to_num(differences[0] / (self.sizes[0] + 1e-300), nan=np.inf)

    def _differences(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        if self._last[0] is not rom or self._last[1].shape != self.sizes.shape:
            self._last = rom, self._distances(self._solve(rom, self.rows), self.values, self.rows.b)
        return self._last[1]

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        """The mean is over the logarithm of the frequency. It leaves out the ends of the band,
        where the response fades below the error, or is that of the exact parts."""
        if len(hardest := self._hardest) and bound < np.inf:
            rows, values = take_rows((self.rows, self.values), hardest)
            found = self._distances(self._solve(model, rows), values, rows.b)
            if (worst := self._relative(found, self.own_peaks[:, hardest]).max()) > bound:
                return Estimate(float(worst), 1.0)
        differences = self._differences(model)
        self._remember_hardest(differences)
        logs = np.log(np.clip(self._pointwise(differences), ACCURATE, 1 / np.finfo(float).eps))
        count, omega = len(self._rest), np.abs(self.grid.omega)
        shown = omega[:count][self._rest > np.median(differences[0, :count])]
        inner = (shown.min(initial=np.inf) <= omega) & (omega <= shown.max(initial=0))
        weights = self.grid.weights / omega * inner
        typical = np.exp(logs @ weights / (weights.sum() or 1))
        return Estimate(float(self._relative(differences).max()), float(typical))

    def _remember_hardest(self, differences: Measures) -> None:
        if self.domain.box.size:
            self._hardest = np.argsort(-self._relative(differences).max(axis=0))[:_HARDEST]

    def reach(self, rom: ProjectedModel) -> float:
        """The frequency up to which the linear response is right to 1% everywhere."""
        wrong = np.abs(self.grid.omega[~(self._pointwise(self._differences(rom)) < 0.01)])
        return float(wrong.min(initial=self.domain.high))

    def _add(self, rom: ProjectedModel, grid: SampleGrid) -> None:
        if not len(grid.omega):
            return
        rows, before = self.domain.rows(grid, every_input=True), self._differences(rom)
        values, reduced = (self._solve(x, rows) for x in (self.model, rom))
        self.grid = SampleGrid.join([self.grid, grid._replace(weights=0 * grid.weights)])
        self.rows = jax.tree.map(lambda *xs: np.concatenate(xs), self.rows, rows)
        self.values = [np.concatenate(pair) for pair in zip(self.values, values)]
        self.sizes = np.hstack([self.sizes, self._measures(values, rows.b)])
        self._last = rom, np.hstack([before, self._distances(reduced, values, rows.b)])

    def _worst(self, rom: ProjectedModel) -> Float[np.ndarray, " count"]:
        return self.errors(rom).max(axis=0)

    def search(self, model: ProjectedModel) -> float:
        """In a box, it first climbs to the worst parameters. It adds the tops of both models'
        resonances, and then the error's own local maxima, in steps that narrow."""
        domain = self.domain
        if domain.box.size:
            self._resolve_worst(model)
            for p in self._climb(model):
                self._resolve(model, p)
            self._resolve_worst(model)
        else:
            for x in (self.model, model):
                self._add(model, domain.tops(x, domain.box[0]))
        best, reach = self._local_maxima(self._worst(model))
        moves = np.linspace(-1, 1, 6)[1:-1]
        for _ in range(4):
            start, first = self.grid.take(np.repeat(best, len(moves))), len(self.grid.omega)
            size = np.abs(start.omega) * np.exp(np.outer(reach, moves).ravel())
            omega = np.copysign(np.clip(size, domain.low, domain.high), start.omega)
            self._add(model, start._replace(omega=omega))
            rivals = np.column_stack([best, first + np.arange(len(omega)).reshape(len(best), -1)])
            winners = self._worst(model)[rivals].argmax(axis=1)
            best, reach = rivals[np.arange(len(best)), winners], reach * 0.35
        if self._field is not None:
            worst = np.union1d(best, np.argsort(-self.errors(model)[-1])[:_MAXIMA])
            rows, values = take_rows((self.rows, self.values), worst)
            self._field.watch(self._solve(model, rows)[-1] - values[-1])
            self._last = None, self._last[1]
        self._remember_hardest(self._differences(model))
        return float(self._worst(model).max())

    def _local_maxima(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The highest of the points whose error is no lower than at the frequencies beside them;
        and how far, in the logarithm of the frequency, a higher point could lie from each."""
        omega, p = self.grid.omega, self.grid.p
        order = np.lexsort((omega, *p.T))
        heights = np.pad(errors[order], 1, constant_values=-1)
        tops = order[(heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])]
        tops, logs = tops[np.argsort(-errors[tops])[:_MAXIMA]], np.log(np.abs(omega))
        lines = (np.unique(logs[(p == p[k]).all(axis=1)]) - logs[k] for k in tops)
        return tops, np.array([np.sort(np.abs(x))[:4][-1] for x in lines])

    def _resolve(self, rom: ProjectedModel, p: np.ndarray) -> bool:
        """Add enough frequencies at `p` to know its peak and its error; and say if they are new."""
        if p.tobytes() in self._resolved:
            return False
        self._resolved.add(p.tobytes())
        domain, seed = self.domain, len(self._resolved)
        if not self._is_resonant:
            self._add(rom, domain.line(domain.spaced(3 + round(3 * domain.decades), seed).omega, p))
        elif self.model.degree is None:
            self._add(rom, domain.resolve(self.model, p, 8, self._most // 4, seed))
        else:
            line = domain.line(domain.spaced(12 + round(4 * domain.decades), seed).omega, p)
            self._add(rom, SampleGrid.join([line, *(domain.tops(x, p) for x in (self.model, rom))]))
        return True

    def _resolve_worst(self, rom: ProjectedModel) -> None:
        """A few frequencies understate a peak, and so overstate the error."""
        while self._resolve(rom, self.grid.p[self._worst(rom).argmax()]):
            pass

    @functools.cached_property
    def _is_resonant(self) -> bool:
        return self.domain.is_resonant(self.model)

    def _climb(self, rom: ProjectedModel) -> Float[np.ndarray, "climbers d"]:
        """Parameters with a higher error, by a random search from the worst ones so far.

        A trial takes only the frequencies of its start's worst error and of its peaks, and the
        resonances nearest to those.
        """
        domain, grid, errors = self.domain, self.grid, self._worst(rom)
        random, ranking = np.random.default_rng(len(errors)), np.argsort(-errors)
        starts = ranking[np.sort(np.unique(grid.p[ranking], axis=0, return_index=True)[1])]
        tries = 1 + min(domain.box.shape[1], 8)
        if self._is_resonant:
            tries = int(
                np.clip(domain.affordable_poles(self.model) // (_CLIMBERS * _CLIMBS), 1, tries)
            )
        climbers = []
        for k in starts[:_CLIMBERS]:
            line = np.flatnonzero((grid.p == grid.p[k]).all(axis=1))
            tops = np.unique(grid.omega[line[self.sizes[:, line].argmax(axis=1)]])
            climbers.append(_Climber(errors[k], grid.p[k], grid.omega[k], tops))
        for step in range(_CLIMBS):
            reach, origins = 0.5 * 0.65**step, [x for x in climbers for _ in range(tries)]
            moved = domain.around(np.array([x.p for x in origins]), reach, random)
            lines = [
                self._trial(rom, x, p, 3 * reach * random.random()) for x, p in zip(origins, moved)
            ]
            trials = SampleGrid.join(lines)
            rows = domain.rows(trials, every_input=True)
            values, reduced = (self._solve(x, rows) for x in (self.model, rom))
            sizes, differences = (
                self._measures(values, rows.b),
                self._distances(reduced, values, rows.b),
            )
            found = self._relative(differences, self._peaks_off_grid(sizes, trials.p)).max(axis=0)
            owners = np.repeat(np.arange(len(lines)) // tries, [len(x.omega) for x in lines])
            for i, climber in enumerate(climbers):
                k = np.where(owners == i, found, -1).argmax()
                if found[k] > climber.error:
                    line = np.flatnonzero((trials.p == trials.p[k]).all(axis=1))
                    tops = np.unique(trials.omega[line[sizes[:, line].argmax(axis=1)]])
                    climbers[i] = _Climber(found[k], trials.p[k], trials.omega[k], tops)
        for x in climbers:
            self._add(rom, domain.line(np.union1d(x.omega, x.tops), x.p))
        return np.array([x.p for x in climbers])

    def _trial(
        self, rom: ProjectedModel, start: _Climber, p: np.ndarray, step: float
    ) -> SampleGrid:
        domain = self.domain
        beside = np.clip(abs(start.omega) * np.exp([-step, step]), domain.low, domain.high)
        omega = np.r_[np.copysign(beside, start.omega), start.tops]
        if self._is_resonant and self.model.degree is None:
            return domain.resolve(self.model, p, 4, self._most // 16, 0)
        for model in (self.model, rom) if self._is_resonant else ():
            tops = domain.tops(model, p).omega
            gaps = np.abs(np.r_[start.omega, start.tops][:, None] - tops)
            omega = np.r_[omega, tops[np.argsort(gaps, axis=1)[:, :2]].ravel()]
        return domain.line(np.unique(omega), p)
