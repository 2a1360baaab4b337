"""Tuning on the surrogate, where a factorization of the full model is costly."""

import dataclasses
import functools
from typing import Any, cast

import numpy as np

from ..._model import System
from ..._support import ratio
from ..automatic import DomainCoverage, Trial
from ..descent import Bases
from ..interpolatory import PointBatch, point_errors
from ..points import Points
from ..result import Reduction, StoredSweep, truncate_sweep
from ..sampling import SampleGrid
from ..surrogate import ProjectedModel, as_columns, gaps, peaks_of
from ..truncation import lift_sweep
from .losses import FrequencyLoss, combine, sizes_of

LARGE = 1000
"""Above this order, a sparse factorization at every point and step costs more than a search."""
_MARGIN = 30
"""How far below the error of the tuned model that of the projected one must be."""
_COARSE = (8, 400)
"""Points per decade, and their limit, for a grid that finds the peaks."""
_FINE = (16, 1200)
"""The same for a grid to integrate on."""


def is_costly(system: System) -> bool:
    return system.order > LARGE and system.solver in ("sparse", "block")


class TuningSurrogate:
    """The projection of the full model onto a basis that serves the band and the box."""

    def __init__(self, coverage: DomainCoverage):
        self._coverage = coverage
        self.goal = 1e-3
        self.allowed = 0.0
        """The error of its own that the last trial would hardly feel."""
        self._refined = (0.0, 0)
        """The goal and the size of the basis, when it was last refined."""

    @property
    def factorizations(self) -> int:
        return self._coverage.surrogate.factors.count

    def refine(self, order: int, goal: float) -> bool:
        """To this error, and to twice this order at least. Says whether it could go further."""
        coverage = self._coverage
        basis = coverage.surrogate.basis
        if self._refined != (goal, basis.size):
            self.goal = goal
            self._can_grow = coverage.refine(goal, 2 * order)
            self._refined = (goal, basis.size)
            self._wide = coverage.surrogate.model
            self._model = self._wide if self._wide.full.groups else self._narrowed(2 * order)
            self.small = self._model.realize(coverage.domain.row_sampling(goal), cheaply=True)
        return self._can_grow

    def _narrowed(self, least: int) -> ProjectedModel:
        """Half of the surrogate's basis often serves no response, and would slow every step."""
        wide = self._wide
        domain = self._coverage.domain
        rows = domain.rows(domain.resolved(wide, *_COARSE, seed=9), every_input=True)
        solved = wide.solve(rows, two_sided=True)
        vectors = np.hstack([as_columns(solved.right[0]), as_columns(solved.left[0])])
        vectors = np.nan_to_num(vectors, posinf=0)
        vectors = ratio(vectors, np.linalg.norm(vectors, axis=0))
        modes = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)[0].T
        peak = peaks_of(solved.responses)[0]
        size = least
        while size < len(modes):
            narrow = wide.restrict(modes[:size], modes[:size])
            responses = narrow.solve(rows, vectors=False).responses
            if gaps(responses, solved.responses).max() <= self.goal * peak / 10:
                return narrow
            size += 1 + size // 4
        return wide

    def _restricted(self, reduction: Reduction) -> ProjectedModel:
        return self._model.restrict(np.asarray(reduction.V).T, np.asarray(reduction.W).T)

    def _responses(self, reduction: Reduction, rows: PointBatch) -> list[Any]:
        models = self._wide, self._restricted(reduction)
        return [model.solve(rows, vectors=False).responses for model in models]

    def _grid(self, kind: str, seed: int, reduction: Reduction) -> SampleGrid:
        """Graded towards the poles of both models, which takes far fewer points than an even one.

        The flanks of each peak are in it, since a descent would fit the top alone.
        """
        domain = dataclasses.replace(self._coverage.domain, sharp=0)
        models = self._wide, self._restricted(reduction)
        grid = SampleGrid.join([domain.resolved(model, *_FINE, seed) for model in models])
        if not domain.box.size:
            grid = domain.line(np.unique(grid.omega), domain.box[0])
        return grid if kind == "h2" else grid._replace(weights=grid.weights / np.abs(grid.omega))

    def loss(self, kind: str, start: Reduction) -> FrequencyLoss:
        grid = self._grid(kind, 3, start)
        training = Points(self._coverage.domain.rows(grid).sigma, p=grid.p if grid.p.size else None)
        # The surrogate needs no compilation, but takes nonlinear terms along a few directions only.
        linear = None if self._model.full.groups else self._wide
        return FrequencyLoss(self.small.system, training, kind, grid.weights, linear)

    def measure(self, kind: str, reduction: Reduction) -> float:
        """The loss on another grid, which also holds any peak that the descent hid from `loss`."""
        grid = self._grid(kind, 5, reduction)
        wide, small = self._responses(reduction, self._coverage.domain.rows(grid, True))
        sizes = sizes_of(wide, grid.weights)
        return float(combine(point_errors(wide, small), grid.weights, sizes, kind == "worst"))

    def largest_error(self, bases: Bases) -> float:
        """That of the model on these bases, over the peak, with the resonances of both resolved."""
        domain = self._coverage.domain
        models = self._wide, self._model.restrict(bases[0].T, bases[-1].T)
        grid = SampleGrid.join([domain.resolved(model, *_FINE, seed=11) for model in models])
        rows = domain.rows(grid, every_input=True)
        wide, small = (model.solve(rows, vectors=False).responses for model in models)
        return float((gaps(wide, small).max(axis=1) / peaks_of(wide)).max())

    def trial(self, reduction: Reduction) -> Trial[Reduction]:
        """True solves must show the surrogate to be far better than this reduction of it."""
        domain = self._coverage.domain
        surrogate = self._coverage.surrogate
        grid = domain.resolved(self._wide, *_COARSE, seed=7)
        rows = domain.rows(grid, every_input=True)
        wide, small = self._responses(reduction, rows)
        peaks = peaks_of(wide)
        errors = (gaps(wide, small) / peaks[:, None]).max(axis=0)
        self.allowed = max(min(np.median(errors) * 10, errors.max(), 1) / _MARGIN, 1e-12)
        samples = domain.rows(grid.take(np.union1d(errors.argmax(), surrogate.suspects(rows))))
        verify = functools.partial(surrogate.verify, samples, peaks, self.allowed)
        return Trial(reduction, 0.0, self.allowed, verify)

    def lifted(self, reduction: Reduction, error: float) -> Reduction:
        """The same reduction, of the full model."""
        sweep = lift_sweep(self._model, cast(StoredSweep, reduction._source)._replace(error=error))
        result = truncate_sweep(sweep, reduction.rom.order, None, self.factorizations)
        return dataclasses.replace(result, weights=reduction.weights)
