"""The error of the transfer functions against the surrogate, over a band and a box."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from ..._support import ratio
from ..interpolatory import PointBatch
from ..sampling import SampleGrid, SamplingDomain
from ..surrogate import PORT_MARGIN, ProjectedModel, SweepSolution, above, by_port, gaps, norms
from .base import Estimate

_PER_DECADE = 17
"""The points of the first grid. It is prime, so that they are not those of any other grid."""
_MAXIMA = 6
"""How many local maxima of the error are refined."""
ACCURATE = 1e-4
"""A response with this relative error counts as right, so that no sample outweighs the others."""


def _measures(responses: list[np.ndarray], b: np.ndarray) -> Float[np.ndarray, "measures count"]:
    """The norm of each transfer function; then of each output and each input of the linear one.

    The directions `b` are an orthogonal matrix at each point.
    """
    with np.errstate(all="ignore"):
        return np.vstack([list(map(norms, responses)), by_port(responses[0] @ b.mT)])


def _distances(first: list[np.ndarray], second: list[np.ndarray], b: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return _measures([x - y for x, y in zip(first, second)], b)


class FrequencyErrorEstimator:
    """For each transfer function, the largest `‖H_s - H_r‖` over the largest `‖H_s‖`.

    It starts from a grid that the reduction never saw, and keeps the points that a search adds.
    The `exact` part of the model does not count towards the peak. With `each_port`, every input and
    output also counts alone, over `PORT_MARGIN` times its own peak.
    """

    def __init__(
        self,
        model: ProjectedModel,
        domain: SamplingDomain,
        most: int,
        exact: ProjectedModel | None,
        each_port: bool,
    ):
        self.model, self.domain, self._each_port = model, domain, each_port
        self.grid = domain.resolved(model, _PER_DECADE, most, seed=101)
        if domain.box.size:
            self.grid = SampleGrid.join([self.grid, domain.corners()])
        self.rows = domain.rows(self.grid, every_input=True)
        several = self.rows.b.shape[1] * self.rows.c.shape[1] > 1 and not model.full.is_collocated
        solved = model.solve(self.rows, several and not model.full.groups, vectors=False)
        self.values, self.groups = solved.responses, len(solved.responses)
        self.sizes = _measures(self.values, self.rows.b)
        turned = self.rows.b.mT
        signal = by_port(above(self.values[0] @ turned, solved.floors @ np.abs(turned)))
        self._is_noise = np.r_[[False] * self.groups, ~signal.any(axis=1)]
        self._constant = None if exact is None else exact.constant
        self._ceiling = np.full(len(self.sizes), np.inf)
        self._rest = self.sizes[0]
        if exact is not None:
            rest = self._differences(exact)
            self._rest = rest[0]
            # A model that is all exact parts leaves only rounding errors.
            self._ceiling = np.maximum(rest.max(axis=1), 1e-6 * np.median(self.sizes, axis=1))

    @property
    def _own_peaks(self) -> Float[np.ndarray, " measures"]:
        sizes = np.minimum(np.nan_to_num(self.sizes, posinf=0).max(axis=1), self._ceiling)
        return np.where((sizes > 0) & ~self._is_noise, sizes, np.inf)

    @property
    def peaks(self) -> Float[np.ndarray, " groups"]:
        return self._own_peaks[: self.groups]

    @property
    def _margins(self) -> Float[np.ndarray, "measures 1"]:
        ports = np.arange(len(self.sizes))[:, None] >= self.groups
        return np.where(ports, PORT_MARGIN if self._each_port else np.inf, 1)

    @property
    def responsive(self) -> np.ndarray:
        """Whether each output's linear response is more than rounding noise."""
        return ~self._is_noise[self.groups :][: self.rows.c.shape[1]]

    def port_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the inputs and the outputs that lift each to within the margin of the peak.

        A weak input and a weak output often belong together, so they share the lift in turn.
        """
        entries = np.abs(np.nan_to_num(self.values[0] @ self.rows.b.mT, posinf=0)).max(axis=0)
        counts = np.split(~self._is_noise[self.groups :] & self._each_port, [len(entries)])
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
        """Of each transfer function, each output and each input, over its own peak."""
        errors = np.nan_to_num(self._differences(model) / self._own_peaks[:, None], posinf=np.inf)
        return np.hstack([errors, *([self._beyond(model)] if beyond else [])]).max(axis=1)

    @functools.cached_property
    def far(self) -> SampleGrid:
        return self.domain.outside(self.model)

    @functools.cached_property
    def _outside(self) -> tuple[PointBatch, SweepSolution, np.ndarray]:
        rows = self.domain.rows(self.far, every_input=True)
        solved = self.model.solve(rows, two_sided=True, vectors=False)
        linear = solved.responses[0] - (0 if self._constant is None else self._constant @ rows.b)
        return rows, solved, _measures([linear, *solved.responses[1:]], rows.b)

    def beyond(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        return np.where(self._margins < np.inf, self._beyond(rom), 0) / self._margins

    def _beyond(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        """The errors outside the band, over the response itself where that is above the peak.

        Near a pole at zero the full model is mostly rounding error, which does not count.
        """
        rows, solved, sizes = self._outside
        values, turned = rom.solve(rows, vectors=False).responses, rows.b.mT
        scales = np.maximum(sizes, self._own_peaks[:, None])
        with np.errstate(all="ignore"):
            errors, noise = (
                gaps(values, solved.responses) / scales[: self.groups],
                solved.noise / scales[0],
            )
            ports = above(
                (values[0] - solved.responses[0]) @ turned, solved.floors @ np.abs(turned)
            )
            errors = np.vstack(
                [errors * (errors > 10 * noise), by_port(ports) / scales[self.groups :]]
            )
        return np.where(noise < 1e-3, np.nan_to_num(errors, posinf=np.inf), 0)

    def is_unbounded(self, points: np.ndarray) -> bool:
        """Whether these far points hold an end towards which no wider band would help."""
        sizes, omega = self._outside[2][0], np.abs(self.far.omega)
        below = omega < self.domain.low
        grows = sizes[points & below].max(initial=0) > 30 * self.sizes[0].max()
        top = (omega > omega.max() / 3) & ~below
        stays = (points & top).any() and sizes[top].max() > 0.5 * sizes[~below].max()
        return bool(grows or stays) and self._ceiling[0] == np.inf

    def _relative(self, differences: np.ndarray) -> Float[np.ndarray, "measures count"]:
        with np.errstate(invalid="ignore"):
            errors = differences / (self._own_peaks[:, None] * self._margins)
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
        return float(moves.max() / self.peaks[0])

    def _pointwise(self, differences: np.ndarray) -> Float[np.ndarray, " count"]:
        """The error of the linear response over its own size, at each point."""
        return np.nan_to_num(differences[0] / (self.sizes[0] + 1e-300), nan=np.inf)

    def _differences(self, rom: ProjectedModel) -> Float[np.ndarray, "measures count"]:
        return _distances(rom.solve(self.rows, vectors=False).responses, self.values, self.rows.b)

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        """The mean is over the logarithm of the frequency. It leaves out the ends of the band,
        where the response fades below the error, or is that of the exact parts."""
        differences = self._differences(model)
        logs = np.log(np.clip(self._pointwise(differences), ACCURATE, 1 / np.finfo(float).eps))
        count, omega = len(self._rest), np.abs(self.grid.omega)
        shown = omega[:count][self._rest > np.median(differences[0, :count])]
        inner = (shown.min(initial=np.inf) <= omega) & (omega <= shown.max(initial=0))
        weights = self.grid.weights / omega * inner
        typical = np.exp(logs @ weights / (weights.sum() or 1))
        return Estimate(float(self._relative(differences).max()), float(typical))

    def reach(self, rom: ProjectedModel) -> float:
        """The frequency up to which the linear response is right to 1% everywhere."""
        wrong = np.abs(self.grid.omega[~(self._pointwise(self._differences(rom)) < 0.01)])
        return float(wrong.min(initial=self.domain.high))

    def _add(self, rom: ProjectedModel, grid: SampleGrid) -> Float[np.ndarray, "measures count"]:
        rows = self.domain.rows(grid, every_input=True)
        values, reduced = (x.solve(rows, vectors=False).responses for x in (self.model, rom))
        self.grid = SampleGrid.join([self.grid, grid])
        self.rows = jax.tree.map(lambda *xs: np.concatenate(xs), self.rows, rows)
        self.values = [np.concatenate(pair) for pair in zip(self.values, values)]
        self.sizes = np.hstack([self.sizes, _measures(values, rows.b)])
        return _distances(reduced, values, rows.b)

    def search(self, model: ProjectedModel) -> float:
        """It adds the tops of both models' resonances, and then the error's own local maxima, by a
        random search around each that narrows step by step."""
        domain, random = self.domain, np.random.default_rng(len(self.grid.omega))
        found = self._differences(model)
        worst = self.grid.p[self._relative(found).max(axis=0).argmax()]
        for p in np.unique(np.vstack([domain.anchors, worst]), axis=0):
            for tops in (domain.tops(x, p) for x in (self.model, model)):
                if len(tops.omega):
                    found = np.hstack([found, self._add(model, tops)])
        d = domain.box.shape[1]
        best = self._local_maxima(self._relative(found).max(axis=0))
        reach = self._spacing(best)
        tries = 4 + 2 * min(d, 4)
        for step in range(8 if d else 4):
            start = self.grid.take(np.repeat(best, tries))
            moves = np.resize(np.linspace(-1, 1, tries + 2)[1:-1], len(start.omega))
            size = np.abs(start.omega) * np.exp(moves * np.repeat(reach, tries))
            omega = np.copysign(np.clip(size, domain.low, domain.high), start.omega)
            leaps = 0.4 * 0.75**step * random.standard_normal(start.p.shape)
            leaps *= random.random(start.p.shape) < 0.6
            first = len(self.grid.omega)
            trial = SampleGrid(omega, domain.parameters(domain.unit(start.p) + leaps), 0 * omega)
            found = np.hstack([found, self._add(model, trial)])
            rivals = np.column_stack([best, first + np.arange(len(omega)).reshape(-1, tries)])
            winners = self._relative(found).max(axis=0)[rivals].argmax(axis=1)
            best, reach = rivals[np.arange(len(best)), winners], reach * (0.8 if d else 0.35)
        return float(self._relative(found).max())

    def _local_maxima(self, errors: np.ndarray) -> np.ndarray:
        """The highest of the points whose error is no lower than at the frequencies beside them."""
        order = np.argsort(self.grid.omega, kind="stable")
        heights = np.pad(errors[order], 1, constant_values=-1)
        tops = order[(heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])]
        return tops[np.argsort(-errors[tops])[:_MAXIMA]]

    def _spacing(self, points: np.ndarray) -> np.ndarray:
        """How far, in the logarithm of the frequency, a higher point could lie from each."""
        if self.domain.box.size and not (self.grid.weights[points] == 0).all():
            return np.full(len(points), min(1.0, self.domain.decades / 4))
        logs = np.log(np.abs(self.grid.omega))
        return np.sort(np.abs(logs[points, None] - np.unique(logs)), axis=1)[:, 3]
