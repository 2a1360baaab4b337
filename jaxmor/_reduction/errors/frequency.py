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
_CLIMBERS = 4
"""From how many parameters the error is climbed."""
_CLIMBS = 7
"""The steps of a climb, each shorter than the last."""
_HARDEST = 48
"""So many of the points that were worst for the last model mostly show that the next one fails."""
ACCURATE = 1e-4
"""A response with this relative error counts as right, so that no sample outweighs the others."""

Measures = Float[np.ndarray, "measures count"]


class _Climber(NamedTuple):
    """The worst point that one random search of the box has found so far."""

    error: float
    p: Float[np.ndarray, " d"]
    omega: float
    """Where it has that error."""
    tops: Float[np.ndarray, " k"]
    """Where its measures have their peaks."""


class _Outside(NamedTuple):
    """The surrogate at the points far beyond the band."""

    rows: PointBatch
    solved: SweepSolution
    sizes: Measures
    """Of the response without its constant part."""


def _on_line(grid: SampleGrid, k: int) -> np.ndarray:
    """The indices of the points that have the parameters of point k."""
    return np.flatnonzero((grid.p == grid.p[k]).all(axis=1))


def _climber_at(grid: SampleGrid, k: int, errors: np.ndarray, sizes: Measures) -> _Climber:
    line = _on_line(grid, k)
    highest = line[sizes[:, line].argmax(axis=1)]
    return _Climber(errors[k], grid.p[k], grid.omega[k], tops=np.unique(grid.omega[highest]))


def _local_maxima(grid: SampleGrid, errors: np.ndarray) -> np.ndarray:
    """The highest of the points whose error is no lower than at the frequencies beside them."""
    order = np.lexsort((grid.omega, *grid.p.T))
    heights = errors[order]
    padded = np.pad(heights, 1, constant_values=-1)
    maxima = order[(heights >= padded[:-2]) & (heights >= padded[2:])]
    return maxima[np.argsort(-errors[maxima])[:_MAXIMA]]


def _reach_of_maximum(grid: SampleGrid, k: int) -> float:
    """How far from point k, in the logarithm of the frequency, a higher point could lie.

    That is the distance to its third neighbour at the same parameters.
    """
    logs = np.log(np.abs(grid.omega))
    distances = np.abs(np.unique(logs[_on_line(grid, k)]) - logs[k])
    return np.sort(distances)[:4][-1]


def _ports_above_noise(responses: np.ndarray, floors: np.ndarray, b: np.ndarray) -> Measures:
    """The norm of each output and each input, without the entries that are rounding noise.

    The responses and their floors are along the directions `b`, and are first turned back.
    """
    return by_port(above(responses @ b.mT, floors @ np.abs(b.mT)))


def _lift(peaks: np.ndarray, least: float, counts: np.ndarray) -> np.ndarray:
    """Half, on a logarithmic scale, of the factors that bring these peaks up to `least`."""
    wanted = np.where(counts, least, 0)
    return np.maximum(ratio(wanted, peaks), 1) ** 0.5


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
        self.model = model
        self.domain = domain
        self._most_points = most
        self._each_port = each_port
        self._field = FieldNorms(model) if field else None
        self._constant = None if exact is None else exact.constant
        self._hardest = np.empty(0, int)
        """The points that were worst for the last model."""
        self._resolved = set[bytes]()
        """The parameters at which a search has added a line of frequencies."""
        self._last_rom: ProjectedModel | None = None
        self._last_differences: Measures = np.empty(0)

        # The surrogate on the first grid. A search appends to `grid`, `rows`, `values` and `sizes`.
        self.grid = domain.resolved(model, _PER_DECADE, most, seed=101)
        self.rows = domain.rows(self.grid, every_input=True)
        solved = self._first_sweep()
        self.groups = len(solved.responses)
        self.values = self._values(model, solved)
        self.sizes = self._measures(self.values, self.rows.b)

        signal = _ports_above_noise(self.values[0], solved.floors, self.rows.b)
        self.ports = slice(self.groups, self.groups + len(signal))
        """Their rows among the measures."""
        self._is_noise = np.zeros(len(self.sizes), bool)
        self._is_noise[self.ports] = ~signal.any(axis=1)

        self._rest = self.sizes[0]
        """On the first grid, the size of the linear response without the exact parts."""
        self._ceiling = np.full(len(self.sizes), np.inf)
        """The most that counts as the peak of each measure."""
        if exact is not None:
            rest = self._differences(exact)
            self._rest = rest[0]
            # A model that is all exact parts leaves only rounding errors.
            self._ceiling = np.maximum(rest.max(axis=1), 1e-6 * np.median(self.sizes, axis=1))

    def _first_sweep(self) -> SweepSolution:
        """With the left vectors where they are needed to tell a weak port from rounding noise."""
        full = self.model.full
        several_ports = self.rows.b.shape[1] * self.rows.c.shape[1] > 1
        two_sided = several_ports and not full.is_collocated and not full.groups
        return self.model.solve(self.rows, two_sided, vectors=self._field is not None)

    def _values(self, model: ProjectedModel, solved: SweepSolution) -> list[np.ndarray]:
        """The responses; and for the field, the states in the surrogate's coordinates."""
        if self._field is None:
            return solved.responses
        states = solved.right[0]
        if model is not self.model:
            states = model.coordinates.T @ states
        return [*solved.responses, states]

    def _solve(self, model: ProjectedModel, rows: PointBatch) -> list[np.ndarray]:
        return self._values(model, model.solve(rows, vectors=self._field is not None))

    def _measures(self, values: list[np.ndarray], b: np.ndarray) -> Measures:
        """The directions `b` are an orthogonal matrix at each point."""
        with np.errstate(all="ignore"):
            measures = [norms(response) for response in values[: self.groups]]
            measures.append(by_port(values[0] @ b.mT))
            if self._field is not None:
                measures.append(self._field(values[-1]))
            return np.vstack(measures)

    def _distances(
        self, first: list[np.ndarray], second: list[np.ndarray], b: np.ndarray
    ) -> Measures:
        with np.errstate(invalid="ignore"):
            return self._measures([x - y for x, y in zip(first, second)], b)

    def _differences(self, rom: ProjectedModel) -> Measures:
        """The measures of `H_s - H_r` on the grid. Those of the last model are remembered."""
        if self._last_rom is not rom or self._last_differences.shape != self.sizes.shape:
            reduced = self._solve(rom, self.rows)
            self._last_differences = self._distances(reduced, self.values, self.rows.b)
            self._last_rom = rom
        return self._last_differences

    def _peaks(self, sizes: Measures, p: np.ndarray) -> Measures:
        """The peaks of points whose first ones are those of the grid.

        A measure that is zero or noise has an infinite peak, so that its error does not count.
        """
        peaks = peaks_by_parameter(np.nan_to_num(sizes, posinf=0), p, first=len(self._rest))
        peaks = np.minimum(peaks, self._ceiling[:, None])
        counts = (peaks > 0) & ~self._is_noise[:, None]
        return np.broadcast_to(np.where(counts, peaks, np.inf), sizes.shape)

    def _peaks_off_grid(self, sizes: Measures, p: np.ndarray) -> Measures:
        """The peaks that further points would have if they joined the grid."""
        peaks = self._peaks(np.hstack([self.sizes, sizes]), np.vstack([self.grid.p, p]))
        return peaks[:, len(self.grid.p) :]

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
        """By how many times the error each measure may be off."""
        margins = np.ones((len(self.sizes), 1))
        margins[self.ports] = PORT_MARGIN if self._each_port else np.inf
        return margins

    @property
    def responsive(self) -> np.ndarray:
        """Whether each output's linear response is more than rounding noise."""
        n_outputs = self.rows.c.shape[1]
        return ~self._is_noise[self.ports][:n_outputs]

    def port_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the inputs and the outputs that lift each to within the margin of the peak.

        A weak input and a weak output often belong together, so they share the lift in turn.
        """
        # The peak of each entry of H, with every parameter's response scaled to the same height.
        sizes = np.abs(np.nan_to_num(self.values[0] @ self.rows.b.mT, posinf=0))
        to_highest = np.nan_to_num(self.peaks[0] / self.own_peaks[0], nan=1)
        entries = (sizes * to_highest[:, None, None]).max(axis=0)
        least = entries.max() / PORT_MARGIN

        n_outputs, n_inputs = entries.shape
        counts = ~self._is_noise[self.ports] & self._each_port
        outputs = np.ones(n_outputs)
        inputs = np.ones(n_inputs)
        for _ in range(20):
            scaled = np.outer(outputs, inputs) * entries
            outputs = outputs * _lift(scaled.max(axis=1), least, counts[:n_outputs])
            inputs = inputs * _lift(scaled.max(axis=0), least, counts[n_outputs:])
        return inputs, outputs

    def own_errors(self, model: ProjectedModel, beyond: bool) -> Float[np.ndarray, " measures"]:
        """Of each measure, over its own peak."""
        errors = np.nan_to_num(self._differences(model) / self.own_peaks, posinf=np.inf)
        if beyond:
            errors = np.hstack([errors, self._beyond(model)])
        return errors.max(axis=1)

    @functools.cached_property
    def far(self) -> SampleGrid:
        return self.domain.outside(self.model, self.grid)

    @functools.cached_property
    def _outside(self) -> _Outside:
        rows = self.domain.rows(self.far, every_input=True)
        solved = self.model.solve(rows, two_sided=True, vectors=self._field is not None)
        linear, *others = self._values(self.model, solved)
        if self._constant is not None:
            linear = linear - self._constant @ rows.b
        return _Outside(rows, solved, self._measures([linear, *others], rows.b))

    def beyond(self, rom: ProjectedModel) -> Measures:
        """The errors at the points of `far`, each over its margin."""
        margins = self._margins
        return np.where(margins < np.inf, self._beyond(rom), 0) / margins

    def _beyond(self, rom: ProjectedModel) -> Measures:
        """The errors outside the band, over the response itself where that is above the peak.

        Near a pole at zero the full model is mostly rounding error, which does not count.
        """
        rows, solved, sizes = self._outside
        reduced = self._solve(rom, rows)
        peaks_in_band = self._peaks_off_grid(np.zeros(sizes.shape), rows.p)
        scales = np.maximum(sizes, peaks_in_band)
        with np.errstate(all="ignore"):
            noise = solved.noise / scales[0]
            whole = gaps(reduced, solved.responses) / scales[: self.groups]
            whole = np.where(whole > 10 * noise, whole, 0)
            parts = _ports_above_noise(reduced[0] - solved.responses[0], solved.floors, rows.b)
            if self._field is not None:
                parts = np.vstack([parts, self._field(reduced[-1] - solved.right[0])])
            errors = np.vstack([whole, parts / scales[self.groups :]])
        return np.where(noise < 1e-3, np.nan_to_num(errors, posinf=np.inf), 0)

    def is_unbounded(self, points: np.ndarray) -> bool:
        """Whether these far points hold an end towards which no wider band would help."""
        sizes = self._outside.sizes[0]
        omega = np.abs(self.far.omega)
        below = omega < self.domain.low
        top = (omega > omega.max() / 3) & ~below
        grows_downwards = sizes[points & below].max(initial=0) > 30 * self.sizes[0].max()
        stays_upwards = (points & top).any() and sizes[top].max() > 0.5 * sizes[~below].max()
        has_no_exact_parts = self._ceiling[0] == np.inf
        return bool(grows_downwards or stays_upwards) and has_no_exact_parts

    def _relative(self, differences: Measures, peaks: Measures) -> Measures:
        with np.errstate(invalid="ignore"):
            errors = differences / (peaks * self._margins)
        return np.nan_to_num(errors, nan=0, posinf=np.inf)

    def errors(self, rom: ProjectedModel) -> Measures:
        """At each point of the grid, over the peaks and the margins."""
        return self._relative(self._differences(rom), self.own_peaks)

    def _worst(self, rom: ProjectedModel) -> Float[np.ndarray, " count"]:
        return self.errors(rom).max(axis=0)

    def _pointwise(self, rom: ProjectedModel) -> Float[np.ndarray, " count"]:
        """The error of the linear response over its own size, at each point."""
        return np.nan_to_num(self._differences(rom)[0] / (self.sizes[0] + 1e-300), nan=np.inf)

    def rounding(self) -> float:
        """How far the last digits of K move the highest resonances, over the peak.

        No true solve checks a model that is its own projection, and its solves are off by this.
        """
        tops = self.domain.tops(self.model, self.domain.anchors[0])
        if not len(tops.omega):
            return 0.0
        nearest = np.abs(self.grid.omega - tops.omega[:, None]).argmin(axis=1)
        highest = np.argsort(-self.sizes[0][nearest])[:12]
        rows = self.domain.rows(tops.take(highest), every_input=True)
        model = self.model.linear()
        responses = model.solve(rows, vectors=False).responses

        # A factorization errs by several units in the last place, and one draw can be lucky.
        random = np.random.default_rng(0)
        moves = np.zeros(1)
        for _ in range(2):
            digits = 4 * np.finfo(float).eps * random.uniform(-1, 1, model.K.shape)
            shaken = dataclasses.replace(model, K=model.K + digits * model.K)
            shaken_responses = shaken.solve(rows, vectors=False).responses
            moves = np.maximum(moves, gaps(shaken_responses, responses))
        return float(moves.max() / self.own_peaks[0, 0])

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        """On the grid so far; or only at its hardest points, if those exceed the bound."""
        if len(self._hardest) and bound < np.inf:
            worst = self._error_at_hardest(model)
            if worst > bound:
                return Estimate(worst, typical=1.0)
        self._remember_hardest(model)
        return Estimate(float(self.errors(model).max()), self._typical_error(model))

    def _typical_error(self, rom: ProjectedModel) -> float:
        """The geometric mean of the pointwise error, over the logarithm of the frequency.

        It leaves out the ends of the band, where the response fades below the error, or is that of
        the exact parts.
        """
        omega = np.abs(self.grid.omega)
        first_grid = slice(len(self._rest))
        median_difference = np.median(self._differences(rom)[0, first_grid])
        visible = omega[first_grid][self._rest > median_difference]
        inner = (visible.min(initial=np.inf) <= omega) & (omega <= visible.max(initial=0))
        weights = np.where(inner, self.grid.weights / omega, 0)
        logs = np.log(np.clip(self._pointwise(rom), ACCURATE, 1 / np.finfo(float).eps))
        return float(np.exp(logs @ weights / (weights.sum() or 1)))

    def _error_at_hardest(self, rom: ProjectedModel) -> float:
        rows, values = take_rows((self.rows, self.values), self._hardest)
        differences = self._distances(self._solve(rom, rows), values, rows.b)
        return float(self._relative(differences, self.own_peaks[:, self._hardest]).max())

    def _remember_hardest(self, rom: ProjectedModel) -> None:
        if self.domain.box.size:
            self._hardest = np.argsort(-self._worst(rom))[:_HARDEST]

    def reach(self, rom: ProjectedModel) -> float:
        """The frequency up to which the linear response is right to 1% everywhere."""
        is_right = self._pointwise(rom) < 0.01
        return float(np.abs(self.grid.omega[~is_right]).min(initial=self.domain.high))

    def _sample(
        self, rom: ProjectedModel, grid: SampleGrid
    ) -> tuple[PointBatch, list[np.ndarray], Measures]:
        """At other points: their rows, the surrogate's values, and the differences from `rom`."""
        rows = self.domain.rows(grid, every_input=True)
        values = self._solve(self.model, rows)
        return rows, values, self._distances(self._solve(rom, rows), values, rows.b)

    def _add(self, rom: ProjectedModel, grid: SampleGrid) -> None:
        """Append these points to the grid, with no weight in the mean."""
        if not len(grid.omega):
            return
        differences_before = self._differences(rom)
        rows, values, differences = self._sample(rom, grid)
        weightless = grid._replace(weights=np.zeros(len(grid.omega)))
        self.grid = SampleGrid.join([self.grid, weightless])
        self.rows = jax.tree.map(lambda *xs: np.concatenate(xs), self.rows, rows)
        self.values = [np.concatenate(pair) for pair in zip(self.values, values)]
        self.sizes = np.hstack([self.sizes, self._measures(values, rows.b)])
        self._last_differences = np.hstack([differences_before, differences])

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
            self._add(model, domain.tops(self.model, domain.box[0]))
            self._add(model, domain.tops(model, domain.box[0]))
        maxima = self._refine_maxima(model)
        if self._field is not None:
            self._watch_field(self._field, model, maxima)
        self._remember_hardest(model)
        return float(self._worst(model).max())

    def _refine_maxima(self, rom: ProjectedModel) -> np.ndarray:
        """Add points ever closer around the error's local maxima, and give the highest of each."""
        domain = self.domain
        best = _local_maxima(self.grid, self._worst(rom))
        reach = np.array([_reach_of_maximum(self.grid, k) for k in best])
        moves = np.linspace(-1, 1, 6)[1:-1]
        for _ in range(4):
            centres = self.grid.take(np.repeat(best, len(moves)))
            moved = np.abs(centres.omega) * np.exp(np.outer(reach, moves).ravel())
            omega = np.copysign(np.clip(moved, domain.low, domain.high), centres.omega)
            added = len(self.grid.omega) + np.arange(len(omega))
            self._add(rom, centres._replace(omega=omega))

            # Each row holds a maximum and the new points around it.
            rivals = np.column_stack([best, added.reshape(len(best), -1)])
            winners = self._worst(rom)[rivals].argmax(axis=1)
            best = rivals[np.arange(len(best)), winners]
            reach = reach * 0.35
        return best

    def _watch_field(self, field: FieldNorms, rom: ProjectedModel, maxima: np.ndarray) -> None:
        """Have the field's norm look at the entries in which the state's error is largest."""
        worst_entries = np.argsort(-self.errors(rom)[-1])[:_MAXIMA]
        rows, values = take_rows((self.rows, self.values), np.union1d(maxima, worst_entries))
        field.watch(self._solve(rom, rows)[-1] - values[-1])
        self._last_rom = None  # Its differences were measured without those entries.

    def _resolve(self, rom: ProjectedModel, p: np.ndarray) -> bool:
        """Add enough frequencies at `p` to know its peak and its error; and say if they are new."""
        if p.tobytes() in self._resolved:
            return False
        self._resolved.add(p.tobytes())
        domain = self.domain
        seed = len(self._resolved)
        if not self._is_resonant:
            omega = domain.spaced(3 + round(3 * domain.decades), seed).omega
            grid = domain.line(omega, p)
        elif self.model.degree is None:
            grid = domain.resolve(self.model, p, 8, self._most_points // 4, seed)
        else:
            omega = domain.spaced(12 + round(4 * domain.decades), seed).omega
            parts = [domain.line(omega, p), domain.tops(self.model, p), domain.tops(rom, p)]
            grid = SampleGrid.join(parts)
        self._add(rom, grid)
        return True

    def _resolve_worst(self, rom: ProjectedModel) -> None:
        """A few frequencies understate a peak, and so overstate the error."""
        while True:
            worst = self._worst(rom).argmax()
            if not self._resolve(rom, self.grid.p[worst]):
                return

    @functools.cached_property
    def _is_resonant(self) -> bool:
        return self.domain.is_resonant(self.model)

    def _climb(self, rom: ProjectedModel) -> Float[np.ndarray, "climbers d"]:
        """Parameters with a higher error, by a random search from the worst ones so far."""
        errors = self._worst(rom)
        random = np.random.default_rng(len(errors))
        ranking = np.argsort(-errors)
        _, first_of_each_p = np.unique(self.grid.p[ranking], axis=0, return_index=True)
        starts = ranking[np.sort(first_of_each_p)][:_CLIMBERS]
        climbers = [_climber_at(self.grid, k, errors, self.sizes) for k in starts]

        tries = self._tries_per_step()
        for step in range(_CLIMBS):
            reach = 0.5 * 0.65**step
            climbers = self._climb_once(rom, climbers, tries, reach, random)
        for climber in climbers:
            omega = np.union1d(climber.omega, climber.tops)
            self._add(rom, self.domain.line(omega, climber.p))
        return np.array([climber.p for climber in climbers])

    def _tries_per_step(self) -> int:
        """For each climber: more in a box of more parameters, unless their poles cost too much."""
        tries = 1 + min(self.domain.box.shape[1], 8)
        if not self._is_resonant:
            return tries
        affordable = self.domain.affordable_poles(self.model) // (_CLIMBERS * _CLIMBS)
        return int(np.clip(affordable, 1, tries))

    def _climb_once(
        self,
        rom: ProjectedModel,
        climbers: list[_Climber],
        tries: int,
        reach: float,
        random: np.random.Generator,
    ) -> list[_Climber]:
        """Each climber tries some parameters nearby, and moves to the worst if that is higher."""
        owners = np.repeat(np.arange(len(climbers)), tries)
        origins = np.array([climbers[i].p for i in owners])
        lines = []
        for i, p in zip(owners, self.domain.around(origins, reach, random)):
            step = 3 * reach * random.random()
            lines.append(self._trial(rom, climbers[i], p, step))
        trials = SampleGrid.join(lines)
        owner_of_point = np.repeat(owners, [len(line.omega) for line in lines])

        rows, values, differences = self._sample(rom, trials)
        sizes = self._measures(values, rows.b)
        errors = self._relative(differences, self._peaks_off_grid(sizes, trials.p)).max(axis=0)

        moved = list(climbers)
        for owner, climber in enumerate(climbers):
            worst = int(np.where(owner_of_point == owner, errors, -1).argmax())
            if errors[worst] > climber.error:
                moved[owner] = _climber_at(trials, worst, errors, sizes)
        return moved

    def _trial(
        self, rom: ProjectedModel, start: _Climber, p: np.ndarray, step: float
    ) -> SampleGrid:
        """The few frequencies at which a climber tries `p`.

        They lie a step to both sides of its worst error, at its peaks, and at the resonances
        nearest to those.
        """
        domain = self.domain
        if self._is_resonant and self.model.degree is None:
            return domain.resolve(self.model, p, 4, self._most_points // 16, seed=0)
        beside = np.clip(abs(start.omega) * np.exp([-step, step]), domain.low, domain.high)
        omega = [np.copysign(beside, start.omega), start.tops]
        if self._is_resonant:
            known = np.append(start.omega, start.tops)
            for model in (self.model, rom):
                resonances = domain.tops(model, p).omega
                distances = np.abs(known[:, None] - resonances)
                two_nearest = np.argsort(distances, axis=1)[:, :2]
                omega.append(resonances[two_nearest].ravel())
        return domain.line(np.unique(np.concatenate(omega)), p)
