"""Tuning the interpolation points by gradient descent."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._bases.rows import complete
from .._bases.weights import point_weights
from .._checks import StabilityWarning, as_count, as_real, is_eager, to_device
from .._points import Points, parameter_box
from .._reduction import Reduction, interpolate, reduce
from .._settings import progress_bar
from .._stability import assess_stability
from .._system import System
from .._threads import serial_blas
from . import losses, mirror
from .descent import Objective, Visit, descend
from .space import Space

_measure = eqx.filter_jit(lambda loss, rom: loss(rom))


@functools.cache
def _default_optimizer(steps: int) -> Any:
    import optax

    schedule = optax.warmup_cosine_decay_schedule(1e-3, 0.1, steps // 5 + 1, steps + 2, 2e-3)
    return _adapted(optax.adam(schedule, b1=0.85, b2=0.98))


@functools.lru_cache(maxsize=16)
def _adapted(optimizer: Any) -> Any:
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an optax optimizer, got {type(optimizer).__name__}.")
    return optax.with_extra_args_support(optimizer)


def _read_band(band: Any, points: Points, training: Points | None) -> tuple[float, float]:
    sizes = np.abs(np.concatenate([points.sigma, points.mu]))
    sizes = sizes[sizes > 0]
    if band is None:
        known = sizes if training is None else np.append(sizes, np.abs(training.sigma))
        if not known.any():
            raise ValueError("`band` is needed, since all the points are at zero.")
        low, high = known[known > 0].min(), known.max()
        return (low, high) if high > 10 * low else (low / 10, high * 10)
    values = as_real(band, "band")
    if values.shape != (2,) or not 0 < values[0] < values[1]:
        raise ValueError(f"`band` must be (low, high) with 0 < low < high, got {band!r}.")
    if ((sizes < values[0] * (1 - 1e-9)) | (sizes > values[1] * (1 + 1e-9))).any():
        raise ValueError(
            f"`points` must lie in `band`, but span {sizes.min():g} to {sizes.max():g}."
        )
    return float(values[0]), float(values[1])


def _read_box(system: System, p: Any, points: Points) -> Any:
    if p is None:
        return (
            None
            if points.p is None
            else (np.min(np.asarray(points.p), 0), np.max(np.asarray(points.p), 0))
        )
    lower, upper = parameter_box(p)
    system._check_parameter_count(len(lower), "p")
    samples = np.asarray(points.p)
    if ((samples < lower) | (samples > upper)).any():
        raise ValueError("`points.p` must lie in the box `p`.")
    return lower, upper


def _score(loss: Any, stable: Any) -> tuple[bool, float]:
    """Lower is better: stability first, then the loss."""
    return (stable is False, float(loss)) if np.isfinite(loss) else (True, np.inf)


def tune(
    system: System,
    points: Points,
    order: int | None = None,
    *,
    loss: str | Callable[[System], Any] = "l2",
    band: Any = None,
    p: Any = None,
    training: Points | None = None,
    u: Any = None,
    ts: Any = None,
    dt: Any = None,
    galerkin: bool = False,
    weights: Any = None,
    balance: Any = None,
    optimizer: Any = None,
    steps: int = 150,
    start: str = "points",
    starts: int = 1,
) -> Reduction:
    """Move the frequencies, parameter samples and directions of the points to lower a loss.

    With an `order` this tunes `reduce`, and without one `interpolate`. It returns the best stable
    model seen, the start included, with its `.points`, `.loss_history` and `.point_history`.

    Args:
        loss: `"l2"`, the relative root-mean-square error over log frequency and the parameter box,
            of the linear and nonlinear transfer functions together; `"h2"`, the same over linear
            frequency; `"worst"`, a smooth largest error; `"time"`, the relative L2 error of the
            outputs; or a JAX function of the reduced `System` that returns a real scalar.
        band: `(low, high)`, where the error is measured and `abs(sigma)` stays. By default it is
            the span of the points. Points also stay in the closed right half-plane.
        p: the parameter box `(lower, upper)`, likewise.
        training: the points at which to measure the error, instead of a grid over `band` and `p`.
        u, ts, dt: for `loss="time"`, as in `simulate`.
        galerkin, weights, balance: as in `reduce`.
        optimizer: any optax optimizer; by default Adam on a schedule. It sees the logarithm of a
            built-in loss, and coordinates of order one.
        steps: how many models each start may try.
        start: `"poles"` first iterates on the mirrored poles of several reduced models, and then
            tunes the best few points found. It needs a linear first-order system without `p`.
        starts: how many descents to run; those after the first begin at scattered points.
    """
    points = complete(system, points)
    if not is_eager(system, points):
        raise TypeError("`tune` checks stability on the host, so it cannot run under `jit`.")
    steps, starts = as_count(steps, "steps"), as_count(starts, "starts")
    optimizer = _default_optimizer(steps) if optimizer is None else _adapted(optimizer)
    if not callable(loss) and loss not in (*losses.FREQUENCY_LOSSES, "time"):
        raise ValueError(f"`loss` must be 'l2', 'h2', 'worst', 'time' or a function, got {loss!r}.")
    if loss != "time" and any(x is not None for x in (u, ts, dt)):
        raise ValueError("`u`, `ts` and `dt` are only used with `loss='time'`.")
    if order is None and (weights is not None or balance is not None):
        raise ValueError("`weights` and `balance` need an `order`: interpolation ignores them.")
    if start not in ("points", "poles"):
        raise ValueError(f"`start` must be 'points' or 'poles', got {start!r}.")
    if start == "poles":
        mirror.check_mirrorable(system, order)
    if training is not None:
        complete(system, training, "training")
    band, box = _read_band(band, points, training), _read_box(system, p, points)
    samples = None if box is None else np.vstack([*box, np.asarray(points.p)])
    # Held fixed, since quadrature weights would jump when two points pass each other.
    weights = point_weights(system, points, weights)

    def build(points: Points, order: int | None) -> Reduction:
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            if order is None:
                return interpolate(system, points, galerkin=galerkin)
            return reduce(
                system, points, order, galerkin=galerkin, weights=weights, balance=balance
            )

    def score(candidate: Reduction) -> tuple[bool, float]:
        return _score(
            _measure(function, candidate.rom), assess_stability(candidate.rom, samples, True)
        )

    first = build(points, order)
    function: Any = loss
    if loss == "time":
        at = losses.time_samples(box) if training is None or box is None else training.p
        function = losses.TimeLoss(system, u, ts, dt, np.unique(np.asarray(at), axis=0))
    elif isinstance(loss, str) and training is not None:
        function = losses.FrequencyLoss(system, training, loss)
    elif isinstance(loss, str):
        function = losses.frequency_loss(system, loss, band, box, first.rom)
    value = _measure(function, first.rom)
    if np.ndim(value) or np.asarray(value).dtype.kind != "f":
        raise ValueError(f"`loss` must return a real scalar, got {value!r}.")
    unit = to_device(np.nan_to_num(np.abs(value)) or 1.0) if callable(loss) else None

    with serial_blas():
        origin = first
        if start == "poles":
            grid = function.training if isinstance(function, losses.FrequencyLoss) else points
            origin = min(mirror.candidates(system, first, band, grid), key=score, default=first)
        order = None if origin._source is None else order
        width = 0 if origin._source is None else 2 * len(origin._source.dominant.right) + 16
        space = Space(origin.points, band, box, system.is_real, scaled=order is not None)
        objective = Objective(
            system, space, function, weights, balance, order, galerkin, width, unit
        )
        visits = _explore(objective, optimizer, samples, steps, starts)
        best = min(visits, key=lambda visit: _score(visit.loss, visit.stable))
        # Scored afresh, so that the promise holds for the very model that is returned.
        result = min([first, origin, build(space.points(best.position), order)], key=score)
    path = [space.points(visit.position) for visit in visits]
    return dataclasses.replace(
        result,
        stable=assess_stability(result.rom, samples),
        loss_history=to_device(np.array([visit.loss for visit in visits])),
        point_history=jax.tree.map(lambda *rows: to_device(np.stack(rows)), *path),
        factorizations=first.factorizations + len(visits) * origin.factorizations,
    )


def _explore(
    objective: Objective, optimizer: Any, samples: Any, steps: int, starts: int
) -> list[Visit]:
    space, random, visits = objective.space, np.random.default_rng(0), []
    with progress_bar(steps * starts, "tuning", "step") as bar:
        for attempt in range(starts):
            position = space.scattered(random) if attempt else space.origin()
            for visit in itertools.islice(descend(objective, optimizer, position, samples), steps):
                visits.append(visit)
                bar.set_postfix(loss=f"{visit.loss:.3e}", refresh=False)
                bar.update()
    return visits
