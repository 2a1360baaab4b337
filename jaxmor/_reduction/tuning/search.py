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
from ..._support import (
    AccuracyWarning,
    StabilityWarning,
    progress_bar,
    stages,
    to_device,
    warn,
)
from ..automatic import Trial, refine_until_negligible
from ..interpolation import interpolate
from ..points import Points
from ..reduce import reduce
from ..result import Reduction
from . import irka, losses
from .coordinates import PointCoordinates
from .descent import Iterate, Objective, descend
from .projected import TuningSurrogate

_measure = eqx.filter_jit(lambda loss, rom: loss(rom))


def _score(loss: Any, stable: Any) -> tuple[bool, float]:
    """Lower is better: stability first, then the loss."""
    return (stable is False, float(loss)) if np.isfinite(loss) else (True, np.inf)


class TuningTask(NamedTuple):
    """The checked arguments of `tune`."""

    points: Points
    order: int | None
    loss: Any
    """The name of a loss over frequency, or a function of the reduced model."""
    is_custom: bool
    band: tuple[float, float]
    box: Any
    samples: Any
    training: Points | None
    galerkin: bool
    weights: Any
    balance: Any
    optimizer: Any
    steps: int
    start: str
    starts: int

    def build(self, system: System, points: Points, order: int | None) -> Reduction:
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            if order is None:
                return interpolate(system, points, galerkin=self.galerkin)
            options: Any = {"weights": self.weights, "balance": self.balance}
            return reduce(system, points, order, galerkin=self.galerkin, **options)


def tune_on_a_projection(system: System, task: TuningTask) -> Reduction:
    """Tune on the surrogate, which true solves confirm before and after."""
    with stages(True) as say:
        surrogate = TuningSurrogate(system, task.band, task.box, task.galerkin, say)
    # In the types that moved points have, so that one compiled program serves both.
    space = PointCoordinates(task.points, task.band, task.box, system.is_real, scaled=False)
    task = task._replace(points=space.points(space.origin()))
    refine = functools.partial(
        surrogate.refine, task.order or 2 * len(task.points) * system.n_inputs
    )

    def attempt(tunes: bool) -> Trial[Reduction]:
        small = surrogate.small.system
        sized = task._replace(order=task.order and min(task.order, small.order))
        if tunes:
            return surrogate.trial(tune_directly(small, sized, surrogate))
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return surrogate.trial(sized.build(small, task.points, sized.order))

    # The start is checked first, since that costs far less than a descent on a poor surrogate.
    for tunes in (False, True):
        trial = functools.partial(attempt, tunes)
        result, error = refine_until_negligible(refine, trial, surrogate.goal)
    if error > surrogate.allowed:
        warn(
            f"The projected model that `tune` worked on is off by {error:.1e} of the peak, which "
            "may have misled it. Narrow `band`, and check with `frequency_error`."
        )
    if result._source is None:
        whole, spent = task.build(system, result.points, None), surrogate.factorizations
        whole = dataclasses.replace(whole, factorizations=whole.factorizations + spent)
    else:
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            whole = surrogate.lifted(result, error)
    histories = {"loss_history": result.loss_history, "point_history": result.point_history}
    return dataclasses.replace(whole, **histories)  # type: ignore[arg-type]


def tune_directly(
    system: System, task: TuningTask, surrogate: TuningSurrogate | None = None
) -> Reduction:
    def measure(candidate: Reduction) -> Any:
        if surrogate is not None and isinstance(task.loss, str) and task.training is None:
            return surrogate.measure(task.loss, candidate)
        return _measure(function, candidate.rom)

    def score(candidate: Reduction) -> tuple[bool, float]:
        return _score(measure(candidate), assess_stability(candidate.rom, task.samples, True))

    first, function = task.build(system, task.points, task.order), task.loss
    if isinstance(function, str) and task.training is not None:
        function = losses.FrequencyLoss(system, task.training, function)
    elif isinstance(function, str) and surrogate is not None:
        function = surrogate.loss(function, first)
    elif isinstance(function, str):
        function = losses.frequency_loss(system, function, task.band, task.box, first.rom)
    value = measure(first)
    if np.ndim(value) or np.asarray(value).dtype.kind != "f":
        raise ValueError(f"`loss` must return a real scalar, got {value!r}.")
    unit = to_device(np.nan_to_num(np.abs(value)) or 1.0) if task.is_custom else None
    origin = first
    if task.start == "poles":
        grid = function.training if isinstance(function, losses.FrequencyLoss) else task.points
        origin = min(irka.candidates(system, first, task.band, grid), key=score, default=first)
    order = None if origin._source is None else task.order
    width = 0 if origin._source is None else 2 * len(origin._source.dominant.right) + 16
    space = PointCoordinates(
        origin.points, task.band, task.box, system.is_real, scaled=order is not None
    )
    objective = Objective(
        resident(system),
        space,
        function,
        task.weights,
        task.balance,
        order,
        task.galerkin,
        width,
        unit,
    )
    visits = _explore(objective, task.optimizer, task.samples, task.steps, task.starts)
    best = min(visits, key=lambda visit: _score(visit.loss, visit.stable))
    # Scored afresh, so that the promise holds for the very model that is returned.
    beginnings = [first] if origin is first else [first, origin]
    result = min([*beginnings, task.build(system, space.points(best.position), order)], key=score)
    path = [space.points(visit.position) for visit in visits]
    return dataclasses.replace(
        result,
        loss_history=to_device(np.array([visit.loss for visit in visits])),
        point_history=jax.tree.map(lambda *rows: to_device(np.stack(rows)), *path),
        factorizations=first.factorizations + len(visits) * origin.factorizations,
    )


def _explore(
    objective: Objective, optimizer: Any, samples: Any, steps: int, starts: int
) -> list[Iterate]:
    space, random, visits = objective.space, np.random.default_rng(0), []
    with progress_bar(steps * starts, "tuning", "step") as bar:
        for attempt in range(starts):
            position = space.scattered(random) if attempt else space.origin()
            for visit in itertools.islice(descend(objective, optimizer, position, samples), steps):
                visits.append(visit)
                bar.set_postfix(loss=f"{visit.loss:.3e}", refresh=False)
                bar.update()
    return visits
