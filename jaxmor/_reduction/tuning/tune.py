"""Tuning the interpolation points by gradient descent."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model import System, assess_stability, expanded, read_system
from ..._simulation import SignalLike
from ..._support import Box, Numbers, Scalar, as_count, is_eager, serial_blas
from ..interpolatory import complete, point_weights
from ..points import Points
from ..result import Reduction
from . import irka, losses
from .arguments import band_around, box_around, default_optimizer, read_optimizer
from .descent import Reducer
from .projected import is_costly
from .search import Schedule, TuningTask, tune_directly, tune_on_a_projection

if TYPE_CHECKING:
    import optax


def tune(
    system: System,
    points: Points,
    order: int | None = None,
    *,
    loss: str | Callable[[System], Scalar] = "l2",
    band: Sequence[float] | None = None,
    p: Box | None = None,
    training: Points | None = None,
    u: SignalLike = None,
    ts: Numbers | None = None,
    dt: Scalar | None = None,
    galerkin: bool = False,
    weights: str | Numbers | None = None,
    balance: Scalar | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 150,
    start: str = "points",
    starts: int = 1,
) -> Reduction:
    """Move the frequencies, parameter samples and directions of the points to lower a loss.

    With an `order` this tunes `reduce`, and without one `interpolate`. It returns the best stable
    model seen, the start included, with its `.points`, `.loss_history` and `.point_history`.
    A large sparse model is tuned on a projection of it, which true solves confirm.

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
            tunes the best set of points found. It needs a linear first-order system without `p`.
        starts: how many descents to run; those after the first begin at scattered points.
    """
    simulated = read_system(system)
    system = expanded(simulated)
    points = complete(system, points)
    if not is_eager(system, points):
        raise TypeError("`tune` runs on the host, and so not under `jit`, `vmap` or `grad`.")
    steps = as_count(steps, "steps")
    starts = as_count(starts, "starts")
    optimizer = default_optimizer(steps) if optimizer is None else optimizer
    schedule = Schedule(read_optimizer(optimizer), steps, start, starts)
    if not callable(loss) and loss not in ("l2", "h2", "worst", "time"):
        raise ValueError(f"`loss` must be 'l2', 'h2', 'worst', 'time' or a function, got {loss!r}.")
    if loss != "time" and any(x is not None for x in (u, ts, dt)):
        raise ValueError("`u`, `ts` and `dt` are only used with `loss='time'`.")
    if order is None and (weights is not None or balance is not None):
        raise ValueError("`weights` and `balance` need an `order`: interpolation ignores them.")
    if start not in ("points", "poles"):
        raise ValueError(f"`start` must be 'points' or 'poles', got {start!r}.")
    if start == "poles":
        irka.check_applicable(system, order)
    if training is not None:
        complete(system, training, "training")
    band = band_around(band, points, training)
    box = box_around(system, p, points)
    samples = None if box is None else np.vstack([*box, np.asarray(points.p)])
    # Held fixed, since quadrature weights would jump when two points pass each other.
    weights = point_weights(system, points, weights)

    function: Any = loss
    if loss == "time":
        at = losses.time_samples(box) if training is None or box is None else training.p
        function = losses.TimeLoss(simulated, u, ts, dt, np.unique(np.asarray(at), axis=0))
    reducer = Reducer(order, galerkin, weights, balance)
    task = TuningTask(points, reducer, function, band, box, samples, training, schedule)
    search = tune_on_a_projection if is_costly(system) else tune_directly
    with serial_blas():
        result = search(system, task)
    return dataclasses.replace(result, stable=assess_stability(result.rom, samples, full=system))
