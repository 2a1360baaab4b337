"""From the checked arguments of `tune` to the best model seen."""

import dataclasses
import functools
import itertools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._model import System, assess_stability, resident
from ..._support import AccuracyWarning, StabilityWarning, progress_bar, stages, to_device, warn
from ..automatic import DomainCoverage, Trial, refine_until_negligible
from ..descent import Iterate, RunsLoss, descend, score, tune_bases
from ..points import Points
from ..result import Reduction
from . import irka, losses
from .coordinates import PointCoordinates
from .moved import bases_of, on_bases
from .objective import Objective, Reducer
from .projected import TuningSurrogate

_measure = eqx.filter_jit(lambda loss, rom: loss(rom))


class Schedule(NamedTuple):
    """How to descend, as given to `tune`."""

    optimizer: Any
    """One from optax, or `None` for the quasi-Newton method."""
    steps: int
    start: str
    starts: int
    bases_optimizer: Any = None
    bases_steps: int = 0
    """With none, the bases are those of the points."""


class TuningTask(NamedTuple):
    """The checked arguments of `tune`."""

    points: Points
    reducer: Reducer
    loss: str | losses.Loss
    """The name of a loss over frequency, or a function of the reduced model."""
    band: tuple[float, float]
    box: np.ndarray | None
    samples: np.ndarray | None
    """The parameters at which stability is checked."""
    training: Points | None
    schedule: Schedule


def tune_on_a_projection(system: System, task: TuningTask) -> Reduction:
    """Tune on the surrogate, which true solves confirm before and after."""
    box = np.zeros((2, 0)) if task.box is None else task.box
    galerkin = task.reducer.galerkin
    with stages(True) as say:
        surrogate = TuningSurrogate(DomainCoverage(system, task.band, box, galerkin, say))
    # In the types that moved points have, so that one compiled program serves both.
    space = PointCoordinates(task.points, task.band, task.box, system.is_real, scaled=False)
    task = task._replace(points=space.points(space.origin()))
    order = task.reducer.order
    refine = functools.partial(surrogate.refine, order or 2 * len(task.points) * system.n_inputs)

    def attempt(tunes: bool) -> Trial[Reduction]:
        small = surrogate.small.system
        reducer = dataclasses.replace(task.reducer, order=order and min(order, small.order))
        if tunes:
            return surrogate.trial(tune_directly(small, task._replace(reducer=reducer), surrogate))
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return surrogate.trial(reducer(small, task.points))

    # The start is checked first, since that costs far less than a descent on a poor surrogate.
    for tunes in (False, True):
        trial = functools.partial(attempt, tunes)
        result, error = refine_until_negligible(refine, trial, surrogate.goal)
    if error > surrogate.allowed:
        warn(
            f"The projected model that `tune` worked on is off by {error:.1e} of the peak, which "
            "may have misled it. Narrow `band`, and check with `frequency_error`."
        )
    if task.schedule.bases_steps:
        return _with_tuned_bases(system, task, surrogate, result, error)
    if result._source is None:
        whole = Reducer(None, galerkin)(system, result.points)
        factorizations = whole.factorizations + surrogate.factorizations
        whole = dataclasses.replace(whole, factorizations=factorizations)
    else:
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            whole = surrogate.lifted(result, error)
    return dataclasses.replace(
        whole, loss_history=result.loss_history, point_history=result.point_history
    )


def _with_tuned_bases(
    system: System, task: TuningTask, surrogate: TuningSurrogate, result: Reduction, error: float
) -> Reduction:
    """The descent goes on from the points of `result`, within the surrogate."""
    small = surrogate.small
    function = _loss_function(small.system, task, result, surrogate)
    tuned = tune_bases(
        small.system,
        [bases_of(result)],
        function,
        rate=float(np.sqrt(np.prod(task.band))),
        samples=task.samples,
        steps=task.schedule.bases_steps,
        optimizer=task.schedule.bases_optimizer,
        unit=_unit(task, _measure(function, result.rom)),
    )
    return dataclasses.replace(
        on_bases(result, small, system, tuned),
        factorizations=surrogate.factorizations,
        _estimate=surrogate.largest_error(tuned.bases) + error,
        _scope="on a grid over the band that shaped nothing",
    )


def _unit(task: TuningTask, first_value: Any) -> Any:
    """What a user's loss is divided by; `None` for a built-in one."""
    if isinstance(task.loss, str | RunsLoss):
        return None
    return to_device(np.nan_to_num(np.abs(first_value)) or 1.0)


def _loss_function(
    system: System, task: TuningTask, first: Reduction, surrogate: TuningSurrogate | None
) -> losses.Loss:
    """For a loss over frequency without training points, the `first` model shapes the grid."""
    if not isinstance(task.loss, str):
        return task.loss
    if task.training is not None:
        return losses.FrequencyLoss(system, task.training, task.loss)
    if surrogate is not None:
        return surrogate.loss(task.loss, first)
    return losses.frequency_loss(system, task.loss, task.band, task.box, first.rom)


def tune_directly(
    system: System, task: TuningTask, surrogate: TuningSurrogate | None = None
) -> Reduction:
    """Descend on this system, which is the `surrogate`'s own if there is one."""
    first = task.reducer(system, task.points)
    function = _loss_function(system, task, first, surrogate)

    def measure(candidate: Reduction) -> Any:
        if surrogate is not None and isinstance(task.loss, str) and task.training is None:
            return surrogate.measure(task.loss, candidate)
        return _measure(function, candidate.rom)

    def rating(candidate: Reduction) -> tuple[bool, float]:
        return score(measure(candidate), assess_stability(candidate.rom, task.samples, True))

    value = measure(first)
    if np.ndim(value) or np.asarray(value).dtype.kind != "f":
        raise ValueError(f"`loss` must return a real scalar, got {value!r}.")
    unit = _unit(task, value)

    origin = first
    if task.schedule.start == "poles":
        grid = function.training if isinstance(function, losses.FrequencyLoss) else task.points
        origin = min(irka.candidates(system, first, task.band, grid), key=rating, default=first)
    if origin._source is None:
        reducer = Reducer(None, task.reducer.galerkin)
        width = 0
    else:
        reducer = task.reducer
        # The rank changes as the points move, and each wider sketch is compiled again.
        width = 2 * len(origin._source.dominant.right) + 16
    scaled = reducer.order is not None
    space = PointCoordinates(origin.points, task.band, task.box, system.is_real, scaled)
    objective = Objective(resident(system), space, function, reducer, width, unit)
    visits = _explore(objective, task)

    best = min(visits, key=lambda visit: score(visit.loss, visit.stable))
    # Scored afresh, so that the promise holds for the very model that is returned.
    beginnings = [first] if origin is first else [first, origin]
    result = min([*beginnings, reducer(system, space.points(best.position))], key=rating)
    path = [space.points(visit.position) for visit in visits]
    return dataclasses.replace(
        result,
        loss_history=to_device(np.array([visit.loss for visit in visits])),
        point_history=jax.tree.map(lambda *rows: to_device(np.stack(rows)), *path),
        factorizations=first.factorizations + len(visits) * origin.factorizations,
    )


def _explore(objective: Objective, task: TuningTask) -> list[Iterate]:
    """All the iterates of all descents. The first starts at the origin."""
    optimizer, steps, _, starts = task.schedule[:4]
    space = objective.space
    random = np.random.default_rng(0)
    visits = []
    with progress_bar(steps * starts, "tuning", "step") as bar:
        for attempt in range(starts):
            position = space.scattered(random) if attempt else space.origin()
            descent = descend(objective, optimizer, position, task.samples)
            for visit in itertools.islice(descent, steps):
                visits.append(visit)
                bar.set_postfix(loss=f"{visit.loss:.3e}", refresh=False)
                bar.update()
    return visits
