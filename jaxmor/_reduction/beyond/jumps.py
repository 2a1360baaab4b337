"""The error of the outputs after a sudden change of the parameters.

A harmonic input at `s1` leaves the state `v = K(s1, p1)^-1 B b`. When the parameters jump to `p2`,
that state moves on by itself, and its outputs have the Laplace transform

    Y(s2) = w^T K[s1, s2] v - C[s1, s2] v,   with   w = K(s2, p2)^-T C(s2, p2)^T,

where `K[s1, s2]` is the divided difference at `p2`: E, or `(s1 + s2) M + D`. So the right vectors
at one parameter meet the left vectors at another, which no transfer function shows. What the input
does after the jump is a response from rest, and is checked in frequency.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._linalg import take_rows
from ..._model import System, coefficients_of, has_loss_factor
from ..._support import ratio
from ..errors import Estimate
from ..interpolatory import PointBatch
from ..sampling import SampleGrid, SamplingDomain
from ..surrogate import (
    Equations,
    FullModel,
    PortLoads,
    ProjectedModel,
    SweepSolution,
    peaks_by_parameter,
)
from .band import outside

_MOST_POINTS = 256
"""Each gives a state before a jump, and a frequency after one."""
_MOST_PORTS = 4
"""Of more inputs or outputs, each point takes so many random combinations."""
_APART = 1e-6
"""This keeps the two frequencies of a divided difference apart."""
_OVERSHOOT = 1.3
"""An error changes sign in time, so its peak is somewhat above what one frequency shows of it."""
_PER_DECADE = 7
"""The density of the grid that the points are chosen from, before its resonances are resolved."""
_GRID_POINTS = 600
"""The most that it then has."""

Amplitudes = Complex[np.ndarray, "after q before m"]


def parameters_can_jump(system: System, box: Float[np.ndarray, "2 d"]) -> bool:
    """Whether the box has a width, and `simulate` takes a `p` that changes with time."""
    coefficients = coefficients_of(system)
    sums_over_past = any(c.has_memory and c.uses_p for c in coefficients)
    return bool(np.any(box[0] < box[1])) and not sums_over_past and not has_loss_factor(system)


class _Points(NamedTuple):
    rows: PointBatch
    widths: Float[np.ndarray, " count"]
    """The transform at a point, times this, is the size in time of the motion that it sees."""
    peaks: Float[np.ndarray, " count"]
    """That of the transfer function at the point's parameters."""


def _telling(grid: SampleGrid, sizes: np.ndarray) -> np.ndarray:
    """The highest local maxima of the response, and points that are spread over the rest."""
    order = np.lexsort((grid.omega, *grid.p.T))
    heights = np.pad(sizes[order], 1)
    is_maximum = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])
    maxima = order[is_maximum]
    highest = maxima[np.argsort(-sizes[maxima])[: _MOST_POINTS // 2]]
    others = np.random.default_rng(0).permutation(np.setdiff1d(order, highest))
    return np.concatenate([highest, others])[:_MOST_POINTS]


def _few(directions: np.ndarray) -> np.ndarray:
    count, _, ports = directions.shape
    if ports <= _MOST_PORTS:
        return directions
    draws = np.random.default_rng(0).standard_normal((count, ports, _MOST_PORTS))
    return directions @ np.linalg.qr(draws)[0]


def _rows(domain: SamplingDomain, grid: SampleGrid) -> PointBatch:
    rows = domain.rows(grid)
    return rows._replace(b=_few(rows.b), c=_few(rows.c))


def _points(wide: ProjectedModel, domain: SamplingDomain, seed: int) -> _Points:
    grid = domain.resolved(wide, _PER_DECADE, _GRID_POINTS, seed)
    rows = _rows(domain, grid)
    sizes = np.nan_to_num(wide.heights(rows), posinf=0)
    peaks = peaks_by_parameter(sizes[None], grid.p)[0]
    # The grid's weights are a mean over its parameters, and its steps resolve the resonances.
    steps = grid.weights * len(np.unique(grid.p, axis=0))
    widths = _OVERSHOOT * np.minimum(steps, np.abs(rows.sigma))
    return take_rows(_Points(rows, widths, peaks), _telling(grid, ratio(sizes, peaks)))


def _divided_differences(
    coefficients: Callable[[np.ndarray, np.ndarray], np.ndarray],
    before: np.ndarray,
    after: PointBatch,
) -> Complex[np.ndarray, "terms after before"]:
    """Of each coefficient between the two frequencies, at the parameters after the jump."""
    s = after.sigma * (1 + _APART)
    lines, line_of_point = np.unique(after.p, axis=0, return_inverse=True)
    at_before = coefficients(np.tile(before, len(lines)), np.repeat(lines, len(before), axis=0))
    at_before = at_before.reshape(len(lines), len(before), -1)[line_of_point.ravel()]
    changes = coefficients(s, after.p)[:, None] - at_before
    return np.moveaxis(changes / (s[:, None] - before)[..., None], -1, 0)


def _sizes(amplitudes: Amplitudes) -> Float[np.ndarray, "after before"]:
    parts = np.ascontiguousarray(amplitudes).view(float)
    sizes = np.sqrt(np.einsum("aqbm,aqbm->ab", parts, parts))
    return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)


class _Jumps:
    """Those from each of some points to each of some others."""

    def __init__(self, full: FullModel, before: _Points, after: _Points):
        self.before = before
        self.after = after
        s = before.rows.sigma
        self._of_K = _divided_differences(full.kappa, s, after.rows)
        self._of_C = _divided_differences(functools.partial(full.gains, True), s, after.rows)

    def solve(self, model: ProjectedModel, v: np.ndarray | None = None) -> SweepSolution:
        """The states `v` before, the left vectors after, and their `Amplitudes` as the response."""
        model = model.linear()
        rows = self.after.rows
        solved = model.solve(rows, two_sided=True)
        w = solved.left[0]
        if self.before is self.after:
            v = solved.right[0]
        elif v is None:
            v = model.solve(self.before.rows).right[0]
        shape = (len(w), w.shape[2], len(v), v.shape[2])
        adjoints = w.mT.reshape(-1, model.order)
        states = v.swapaxes(0, 1).reshape(model.order, -1)

        total = np.zeros(shape, complex)
        with np.errstate(all="ignore"):
            for matrix, differences in zip(model.K, self._of_K):
                if differences.any():
                    products = (adjoints @ (matrix @ states)).reshape(shape)
                    total += products * differences[:, None, :, None]
            for matrix, differences in zip(model.ports[1], self._of_C):
                if differences.any():
                    readings = (rows.c.mT @ (matrix.T @ states)).reshape(shape)
                    total -= readings * differences[:, None, :, None]
            total *= self.after.widths[:, None, None, None]
        return solved._replace(right=[v], responses=[total])

    def errors(
        self, true: SweepSolution, other: SweepSolution
    ) -> Float[np.ndarray, "after before"]:
        """Over the peak output. A pair with the same parameters is no jump."""
        (amplitudes,) = true.responses
        sizes = _sizes(amplitudes)
        # The outputs may rise above both peaks, as when heat that was stored is let out.
        highest = np.where(np.isfinite(sizes), sizes, 0).max(axis=1)
        peaks = np.maximum(np.maximum(self.after.peaks, highest)[:, None], self.before.peaks)
        is_jump = (self.after.rows.p[:, None] != self.before.rows.p).any(axis=2)
        with np.errstate(all="ignore"):
            gaps = _sizes(other.responses[0] - amplitudes)
        return np.where(is_jump & np.isfinite(sizes), ratio(gaps, peaks), 0)


class JumpLoads:
    """The `Loads` by which the surrogate learns what follows a jump."""

    through_ports: ClassVar[bool] = True

    def __init__(self, wide: ProjectedModel, domain: SamplingDomain, seed: int):
        points = _points(wide, domain, seed)
        self._jumps = _Jumps(wide.full, points, points)
        self._ports = PortLoads(points.rows, nonlinear=False)
        self.s = self._ports.s
        self.p = self._ports.p

    def take(self, points: np.ndarray) -> PortLoads:
        return dataclasses.replace(self._ports.take(points), nonlinear=False)

    def solve(self, model: ProjectedModel, two_sided: bool) -> SweepSolution:
        return self._jumps.solve(model)

    def equations(self, model: ProjectedModel, two_sided: bool) -> list[Equations]:
        return self._ports.equations(model, two_sided)

    def changes(self, now: SweepSolution, before: SweepSolution) -> tuple[np.ndarray, np.ndarray]:
        """A point answers for the jumps from it and for those to it."""
        errors = np.minimum(self._jumps.errors(now, before), 1)
        by_point = np.maximum(errors.max(axis=0), errors.max(axis=1))
        return by_point[None], by_point[None]


class JumpErrorEstimator:
    """The largest error of the motion within the band that follows a jump, over the peak output."""

    def __init__(self, wide: ProjectedModel, domain: SamplingDomain):
        self._wide = wide
        self._domain = domain
        points = _points(wide, domain, seed=103)
        self._jumps = _Jumps(wide.full, points, points)
        self._true = self._jumps.solve(wide)

    def error(self, model: ProjectedModel) -> float:
        return float(self._jumps.errors(self._true, self._jumps.solve(model)).max())

    def error_outside(self, model: ProjectedModel, band: tuple[float, float]) -> float:
        """That of the motion outside the band, after jumps to the centre and the far corners.

        It is the bound `(1 / pi) ∫ |Y - Y_r| d omega`.
        """
        domain = self._domain
        s = outside(band)
        widths = np.abs(s) * np.concatenate([np.gradient(x) for x in np.split(np.log(abs(s)), 2)])
        errors = []
        for p in np.unique(domain.anchors, axis=0):
            rows = _rows(domain, domain.line(s.imag, p))._replace(sigma=s)
            after = _Points(rows, widths / np.pi, peaks=np.zeros(len(s)))
            jumps = _Jumps(self._wide.full, self._jumps.before, after)
            true = jumps.solve(self._wide, self._true.right[0])
            errors.append(jumps.errors(true, jumps.solve(model)).sum(axis=0).max())
        return float(max(errors))

    def estimate(self, model: ProjectedModel, bound: float = np.inf) -> Estimate:
        error = self.error(model)
        return Estimate(error, error)

    def search(self, model: ProjectedModel) -> float:
        return self.error(model)
