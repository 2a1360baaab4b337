"""Tuning the interpolation points, and the bases, by gradient descent."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model import System, assess_stability, expanded, forms_of, read_system
from ..._simulation import SignalLike
from ..._support import Box, Numbers, Scalar, as_count, is_eager, serial_blas
from ..automatic import check_in_time, read_input_range
from ..interpolatory import complete, point_weights
from ..points import Points, read_band
from ..result import Reduction
from ..sampling import corners
from . import irka
from .arguments import band_around, box_around, default_optimizer, read_optimizer
from .objective import Reducer
from .projected import is_costly
from .runs import read_inputs
from .search import Schedule, TuningTask, tune_directly, tune_on_a_projection
from .timed import TimeTarget, tune_in_time

if TYPE_CHECKING:
    import optax

_STEPS = 150
_BASES_STEPS = 600


def tune(
    system: System,
    points: Points,
    order: int | None = None,
    *,
    loss: str | Callable[[System], Scalar] | None = None,
    band: Sequence[float] | None = None,
    p: Box | None = None,
    training: Points | None = None,
    amplitude: Numbers | None = None,
    inputs: Box | None = None,
    u: SignalLike | Sequence[SignalLike] = None,
    ts: Numbers | None = None,
    dt: Scalar | None = None,
    bases: bool = False,
    galerkin: bool = False,
    weights: str | Numbers | None = None,
    balance: Scalar | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    start: str = "points",
    starts: int = 1,
) -> Reduction:
    """Move the frequencies, parameter samples and directions of the points to lower a loss.

    With an `order` this tunes `reduce`, and without one `interpolate`. It returns the best stable
    model seen, the start included, with its `.points`, `.loss_history` and `.point_history`.
    A large sparse model is tuned on a projection of it, which true solves confirm. A loss in time
    compares with a wide reduced model, so the full one is never simulated, and `.error_estimate` is
    then the largest error in time on runs that shaped nothing.

    Real points stay real, and with an `order` the length of a direction acts as its point's weight.
    `reduce(system, tuned.points, order, weights=tuned.weights)` repeats a result whose points were
    tuned with an order, to within the error of the projection if one was used. After
    `start="poles"` the points may be meant for `interpolate` instead.

    Without parameters, the default grid is refined until it resolves the peaks of the error. A step
    of the bases is refused if it loses stability at a corner of the box or at the points'
    parameters. The two largest of your own runs also meet the corners of the box.

    Args:
        loss: `"l2"`, the relative root-mean-square error over log frequency and the parameter box,
            of the linear and nonlinear transfer functions together; `"h2"`, the same over linear
            frequency; `"worst"`, a smooth largest error; `"time"`, the mean over many runs of the
            error of the outputs; or a JAX function of the reduced `System` that returns a real
            scalar. The default is `"time"` with `amplitude` or `inputs`, and otherwise `"l2"`.
        band: `(low, high)`, where the error is measured and `abs(sigma)` stays. By default it is
            the span of the points. In time it is that of the inputs, and points may lie outside
            it. Points also stay in the closed right half-plane.
        p: the parameter box `(lower, upper)`, likewise.
        training: the points at which to measure the error, instead of a grid over `band` and `p`.
        amplitude, inputs: the size or the range of the inputs, as in `reduce`. The runs are then
            probes within that range, the band and the box.
        u, ts, dt: instead, for `loss="time"`, your own runs: an input as in `simulate`, or a list
            of them. Each is paired with a sample of the box, or with several if they are few.
        bases: go on from the points to the entries of V and W, which gains far more. The model
            stays a projection, and a Galerkin one stays so. In time, the points only give a start.
        galerkin, weights, balance: as in `reduce`.
        optimizer: any optax optimizer. It sees the logarithm of a built-in loss, and coordinates
            of order one. The default is Adam for the points, and BFGS for the bases.
        steps: how many models each descent may try: 150 for the points, and 600 for the bases.
        start: `"poles"` first iterates on the mirrored poles of several reduced models, and then
            tunes the best set of points found. It needs a linear first-order system without `p`.
        starts: how many descents to run; those after the first begin at scattered points.
    """
    simulated = read_system(system)
    system = expanded(simulated)
    points = complete(system, points)
    if not is_eager(system, points):
        raise TypeError("`tune` runs on the host, and so not under `jit`, `vmap` or `grad`.")
    input_range = read_input_range(simulated, inputs, amplitude)
    loss = _read_loss(loss, input_range is not None, u, ts, dt)
    schedule = _read_schedule(loss, optimizer, steps, start, starts, bases)
    if order is None and (weights is not None or balance is not None):
        raise ValueError("`weights` and `balance` need an `order`: interpolation ignores them.")
    if start not in ("points", "poles"):
        raise ValueError(f"`start` must be 'points' or 'poles', got {start!r}.")
    if start == "poles":
        irka.check_applicable(system, order)
    if training is not None:
        complete(system, training, "training")
    box = box_around(system, p, points)
    samples = None
    if box is not None:
        samples = np.vstack([corners(box, seed=0), np.asarray(points.p)])
    # Held fixed, since quadrature weights would jump when two points pass each other.
    weights = point_weights(system, points, weights)
    # Only Galerkin's method keeps an energy.
    has_energy = any(form.has_energy for form in forms_of(simulated))
    reducer = Reducer(order, bool(galerkin or (bases and has_energy)), weights, balance)

    with serial_blas():
        if loss == "time":
            check_in_time(simulated, "loss='time'")
            reach = band_around(None, points, training)
            covered = reach if band is None else read_band(band)
            reach = (min(reach[0], covered[0]), max(reach[1], covered[1]))
            task = TuningTask(points, reducer, loss, reach, box, samples, None, schedule)
            given = None if input_range is not None else read_inputs(simulated, u, ts, dt)
            at = None
            if training is not None and box is not None:
                at = np.unique(np.asarray(training.p), axis=0)
            result = tune_in_time(simulated, task, TimeTarget(given, input_range, covered, at))
        else:
            reach = band_around(band, points, training)
            task = TuningTask(points, reducer, loss, reach, box, samples, training, schedule)
            search = tune_on_a_projection if bases or is_costly(system) else tune_directly
            result = search(system, task)
    return dataclasses.replace(result, stable=assess_stability(result.rom, samples, full=system))


def _read_loss(loss: Any, has_range: bool, u: Any, ts: Any, dt: Any) -> Any:
    has_runs = any(x is not None for x in (u, ts, dt))
    if loss is None:
        loss = "time" if has_range else "l2"
    if not callable(loss) and loss not in ("l2", "h2", "worst", "time"):
        raise ValueError(f"`loss` must be 'l2', 'h2', 'worst', 'time' or a function, got {loss!r}.")
    if loss != "time" and has_runs:
        raise ValueError("`u`, `ts` and `dt` are only used with `loss='time'`.")
    if has_range and (loss != "time" or has_runs):
        raise ValueError(
            "`amplitude` and `inputs` tune in time on probes. Leave out `loss`, `u`, `ts` and `dt`."
        )
    return loss


def _read_schedule(
    loss: Any, optimizer: Any, steps: int | None, start: str, starts: int, bases: object
) -> Schedule:
    if not isinstance(bases, bool | np.bool_):
        raise TypeError(f"`bases` must be True or False, got {bases!r}.")
    count = None if steps is None else as_count(steps, "steps")
    starts = as_count(starts, "starts")
    if bases and loss == "time" and (starts > 1 or start != "points"):
        raise ValueError("`start` and `starts` are for the points, which `bases` in time leaves.")
    chosen = None if optimizer is None else read_optimizer(optimizer)
    for_points = chosen
    # On the points, BFGS is no better than Adam, and ends in a poor minimum more often.
    if chosen is None and not (bases and loss == "time"):
        for_points = read_optimizer(default_optimizer(count or _STEPS))
    bases_steps = (count or _BASES_STEPS) if bases else 0
    return Schedule(for_points, count or _STEPS, start, starts, chosen, bases_steps)
