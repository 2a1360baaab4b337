"""Tuning on the error in time, against a wide model that stands in for the full one."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model import UNCHECKED_JUMP, System, expanded, remember
from ..._support import AccuracyWarning, norm, ratio, stages, warn
from ..automatic import LONG, DomainCoverage
from ..descent import (
    Bases,
    RunsLoss,
    WideBases,
    errors_on_grid,
    from_snapshots,
    runs_loss,
    tune_bases,
    width_for,
)
from ..errors import EnrichedModel, TransientReference, has_costly_terms
from ..result import Reduction
from ..sampling import SAMPLES
from ..surrogate import as_columns
from ..truncation import compressed, energy_scales, family_of, real_rows
from .moved import bases_of, lifted, on_bases
from .projected import is_costly
from .runs import FINER, GivenInputs, Runs, given_runs, probe_runs
from .search import TuningTask, tune_directly

_LINEAR_GOAL = 1e-3
"""The wide model starts from a linear response of this accuracy. Its own runs add the rest."""
_SAMPLING_ERROR = 1e-5
"""A pointwise term of the wide model is sampled for this error."""
_MISLED = 1.5
"""If a wider model shows so many times the error, the descent goes on against that one."""


class TimeTarget(NamedTuple):
    """What the runs are: the user's, or probes within a range."""

    given: GivenInputs | None
    inputs: Float[np.ndarray, "2 m"] | None
    band: tuple[float, float]
    samples: Float[np.ndarray, "count d"] | None
    """The parameters of the user's runs, if those are given too."""


def _enriched(coverage: DomainCoverage) -> EnrichedModel:
    """With the right and the left vectors of the linear response in reserve."""
    wide = coverage.surrogate.model
    domain = coverage.domain
    solved = wide.solve(domain.rows(domain.resolved(wide, 4, 200, seed=0)), two_sided=True)
    sides = []
    for blocks in solved.right[0], solved.left[0]:
        rows = real_rows(np.nan_to_num(as_columns(blocks).T, posinf=0), wide.full.system)
        sides.append(ratio(rows, norm(rows)))
    scales = energy_scales(wide, domain)
    leading = family_of(wide, scales, compressed(*sides), None).dominant.right
    return EnrichedModel(coverage.surrogate, domain, wide.bases[0].vectors(leading), scales)


class _Tuner:
    def __init__(self, system: System, task: TuningTask, target: TimeTarget):
        self._system = system
        self._task = task
        box = np.zeros((2, 0)) if task.box is None else task.box
        is_mesh = has_costly_terms(system)
        with stages(system.order >= LONG) as say:
            galerkin = task.reducer.galerkin or is_mesh
            coverage = DomainCoverage(system, target.band, box, galerkin, say, True, kernels=False)
            order = task.reducer.order or 2 * len(task.points)
            coverage.refine(_LINEAR_GOAL, order)
            self.model = _enriched(coverage)
            self.runs = self._runs(coverage, target)
            self.reference = TransientReference(
                self.model,
                self.runs.training + self.runs.checking,
                error=None if is_mesh else _SAMPLING_ERROR,
                order=order,
                responsive=np.ones(system.n_outputs, bool),
                substeps=self.runs.substeps,
            )
            self.reference.refine(1, width_for(order))

    @staticmethod
    def _runs(coverage: DomainCoverage, target: TimeTarget) -> Runs:
        if target.given is not None:
            return given_runs(target.given, coverage.domain, target.samples)
        assert target.inputs is not None
        return probe_runs(coverage.surrogate.model, coverage.domain, target.inputs)

    @property
    def wide(self) -> System:
        return self.model.small.system

    def _loss(self) -> RunsLoss:
        training = self.runs.training
        y = np.stack([run.y for run in self.reference.runs[: len(training)]], axis=-1)
        return runs_loss(self.wide, training, y)

    def _at_points(self) -> Reduction:
        reducer = self._task.reducer
        order = reducer.order and min(reducer.order, self.wide.order)
        reducer = dataclasses.replace(reducer, order=order)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            found = reducer(expanded(self.wide), self._task.points)
        return dataclasses.replace(found, factorizations=0)  # None was of the full model.

    def tune_points(self) -> Reduction:
        """On the full model, unless that is costly to solve."""
        task = self._task._replace(loss=self._loss())
        if not is_costly(self._system):
            return tune_directly(expanded(self._system), task)
        found = dataclasses.replace(tune_directly(expanded(self.wide), task), factorizations=0)
        return lifted(found, self.model.small, self._system)

    def tune_bases(self, earlier: WideBases | None, steps: int) -> tuple[Reduction, WideBases]:
        """From the bases of an `earlier` descent; or from the points', or better ones."""
        task = self._task
        starts: list[Bases]
        if earlier is None:
            self._last = self._at_points()
            own = bases_of(self._last)
            motion = [run.x for run in self.reference.runs[: len(self.runs.training)]]
            order = min(task.reducer.order or own[0].shape[1], self.wide.order)
            starts = from_snapshots(self.model, motion, order, len(own))
            starts += [own] if own[0].shape[1] == order or not starts else []
        else:
            starts = [earlier.within(self.model)]
        tuned = tune_bases(
            self.wide,
            starts,
            self._loss(),
            rate=self.model.domain.centre,
            samples=task.samples,
            steps=steps,
            optimizer=task.schedule.bases_optimizer,
        )
        self._last = on_bases(self._last, self.model.small, self._system, tuned)
        return self._last, WideBases.of(self.model, tuned.bases)

    def errors(self, result: Reduction) -> Float[np.ndarray, " runs"]:
        steps = FINER * self.runs.substeps * (SAMPLES - 1)
        return errors_on_grid(self.wide, result.rom, self.runs.checking, steps)


def tune_in_time(system: System, task: TuningTask, target: TimeTarget) -> Reduction:
    """The wide model grows once more if its last change was above the error of the result."""
    tuner = _Tuner(system, task, target)
    reference = tuner.reference
    steps = task.schedule.bases_steps
    if steps:
        result, bases = tuner.tune_bases(None, steps)
    else:
        result = tuner.tune_points()
    errors = tuner.errors(result)
    if steps and not result.galerkin and not np.isfinite(errors).all():
        # Where the terms lose energy, no Galerkin model blows up.
        result, bases = tuner.tune_bases(WideBases(bases.vectors[:1]), steps // 2 + 1)
        errors = tuner.errors(result)
    if errors.max() < reference.change and reference.refine(1, reference.order + 1):
        earlier = errors.max()
        errors = tuner.errors(result)
        if steps and errors.max() > _MISLED * earlier:
            result, _ = tuner.tune_bases(bases, steps // 4 + 1)
            errors = tuner.errors(result)
    return _with_error(result, errors, tuner, target)


def _with_error(
    result: Reduction, errors: np.ndarray, tuner: _Tuner, target: TimeTarget
) -> Reduction:
    reference = tuner.reference
    error = float(errors.max() + reference.change)
    if not np.isfinite(error):
        warn(
            f"{np.count_nonzero(np.isinf(errors))} of {len(errors)} runs that check the tuned "
            "model failed, so its error is not known. Raise `order`, or lower the inputs or `dt`."
        )
    signals = (
        f"{len(tuner.runs.training)} runs to learn from, and {len(errors)} to check, half of them "
        f"right to {np.median(errors):.0e}; against a model of order {reference.order}, whose "
        f"last change was {reference.change:.0e}"
    )
    rom = result.rom
    if target.inputs is not None:
        peaks = np.abs([reference.runs[k].y for k in reference.usable]).max(axis=(0, 1))
        box = tuner.model.domain.box
        rom = remember(rom, target.band, box, target.inputs, error, peaks, jump=UNCHECKED_JUMP)
    return dataclasses.replace(
        result,
        rom=rom,
        factorizations=result.factorizations + reference.surrogate.factors.count,
        _estimate=error,
        _scope="in time, on runs that shaped nothing",
        _facts=(("signals", signals),),
    )
