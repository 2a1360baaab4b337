"""What `tune` minimizes. Each loss holds its full-model reference, which is computed once."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import System
from ..._simulation import SignalLike, outputs_or_nan
from ..._support import AnyArray, is_traced, norm, ratio, to_device
from .. import interpolatory
from ..comparison import outputs
from ..interpolatory import PointBatch, point_errors, quadrature, sampled_responses
from ..points import Points, log_points, sample_box
from ..surrogate import ProjectedModel

_SHARPNESS = 16
"""The worst case is a mean of squared errors to this power, which unlike a maximum is smooth."""
_GRID_SIZES = 256, 1024, 4096, 12288
"""Each is compiled, so there are few."""
_GRID_ERROR = 0.01
"""The share of the squared error that a grid may miss."""


def combine(errors: AnyArray, weights: AnyArray, sizes: AnyArray, worst: bool) -> Any:
    """One figure from the `point_errors`. `sizes` are the weighted ones of a zero response."""
    if worst:
        top = errors.max() + np.finfo(errors.dtype).tiny
        top = jax.lax.stop_gradient(top) if is_traced(top) else top
        return (top * ((errors / top) ** _SHARPNESS).mean() ** (1 / _SHARPNESS)) ** 0.5
    return ratio(errors @ weights, sizes).sum() ** 0.5


def sizes_of(reference: Sequence[AnyArray], weights: AnyArray) -> AnyArray:
    return point_errors(reference, (0.0,) * len(reference)) @ weights


class FrequencyLoss(eqx.Module):
    training: Points
    rows: PointBatch
    reference: tuple[Array, ...]
    weights: Float[Array, " count"]
    sizes: Float[Array, " groups"]
    worst: bool = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        training: Points,
        kind: str,
        weights: Any = None,
        surrogate: ProjectedModel | None = None,
    ):
        training = training._replace(b=None, c=None, mu=None, directions="all")
        self.training = training = interpolatory.complete(system, training, "training")
        self.rows = rows = interpolatory.as_rows(system, training)
        if surrogate is None:
            self.reference, singular = sampled_responses(system, rows)
            interpolatory.refuse_singular(None, singular, rows)
        else:
            solved = surrogate.solve(jax.device_get(rows), vectors=False)
            self.reference = tuple(map(to_device, solved.responses))
        if weights is None:
            equal = np.ones(len(training))
            weights = quadrature(rows.sigma, system.is_real) if kind == "h2" else equal
        self.weights = weights
        self.worst = kind == "worst"
        self.sizes = to_device(sizes_of(jax.device_get(self.reference), weights))

    def errors(self, rom: System) -> Float[AnyArray, "groups count"]:
        return point_errors(self.reference, sampled_responses(rom, self.rows)[0])

    def __call__(self, rom: System) -> Float[Array, ""]:
        return combine(self.errors(rom), self.weights, self.sizes, self.worst)


def frequency_loss(system: System, kind: str, band: Any, box: Any, rom: System) -> FrequencyLoss:
    """The loss on a grid that is fine enough for the error of `rom`, however sharp its peaks."""
    for count in _GRID_SIZES:
        training = log_points(band[0], band[1], count)
        if box is not None:
            training = training._replace(p=sample_box(box, count, seed=3))
        if not system.is_real:
            sides = np.where(np.arange(count) // 2 % 2, -1, 1)
            training = training._replace(sigma=sides * np.asarray(training.sigma))
        loss = FrequencyLoss(system, training, kind)
        # Scattered parameters make the two halves of the grid differ at any fineness.
        if box is not None and (box[0] < box[1]).any():
            break
        errors = np.asarray(loss.errors(rom) * loss.weights)
        even = errors[:, ::2].sum()
        odd = errors[:, 1::2].sum()
        # Those can agree by chance, so no peak may rest on a single sample either.
        total = errors.sum(axis=0)
        spikes = np.maximum(total[1:-1] - total[:-2] - total[2:], 0).sum()
        if max(abs(even - odd), 2 * spikes) <= _GRID_ERROR * total.sum():
            break
    return loss


class TimeLoss(eqx.Module):
    u: SignalLike
    samples: Float[Array, "samples d"]
    reference: Array
    ts: tuple[float, ...] = eqx.field(static=True)
    """Static, since the number of fixed steps follows from the times."""
    dt: float | None = eqx.field(static=True)

    def __init__(self, system: System, u: Any, ts: Any, dt: Any, samples: Any):
        if u is None or ts is None:
            raise ValueError("`loss='time'` needs an input `u` and times `ts`.")
        self.reference = outputs(system, u, ts, samples, dt=dt)
        if not np.asarray(self.reference).any():
            raise ValueError("`u` gives an output of zero, so there is no error to measure.")
        self.u = u if callable(u) else jnp.asarray(u)
        self.samples = samples
        self.ts = tuple(np.asarray(ts).tolist())
        self.dt = None if dt is None else float(dt)

    def __call__(self, rom: System) -> Float[Array, ""]:
        ts = np.array(self.ts)
        y = jax.vmap(lambda p: outputs_or_nan(rom, self.u, ts, p, self.dt))(self.samples)
        weights = np.sqrt(np.gradient(ts))[:, None]
        return norm(weights * (y - self.reference)) / norm(weights * self.reference)


def time_samples(box: np.ndarray | None) -> np.ndarray:
    """The parameters at which to simulate: two corners, the centre, and more for a larger box."""
    if box is None:
        return np.zeros((1, 0))
    lower, upper = box
    diagonal = lower + np.outer([0, 0.5, 1], upper - lower)
    return np.unique(np.vstack([diagonal, sample_box(box, 2 * (len(lower) - 1))]), axis=0)


Loss = Callable[[System], Array]
