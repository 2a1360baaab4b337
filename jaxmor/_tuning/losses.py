"""What `tune` minimizes. Each loss holds its full-model reference, which is computed once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._analysis.transient import outputs
from .._arrays import namespace, norm
from .._bases.responses import point_errors, sampled_responses
from .._bases.rows import Rows, as_rows, complete, refuse_singular
from .._bases.weights import quadrature
from .._points import Points, latin_hypercube, log_points
from .._simulation import outputs_or_nan
from .._system import System

FREQUENCY_LOSSES = ("l2", "h2", "worst")
_SHARPNESS = 16
"""The worst case is a mean of squared errors to this power, which unlike a maximum is smooth."""


class FrequencyLoss(eqx.Module):
    training: Points
    rows: Rows
    reference: tuple[Array, ...]
    weights: Float[Array, " count"]
    worst: bool = eqx.field(static=True)

    def __init__(self, system: System, training: Points, kind: str):
        training = training._replace(b=None, c=None, mu=None, directions="all")
        self.training = training = complete(system, training, "training")
        self.rows = rows = as_rows(system, training)
        self.reference, singular = sampled_responses(system, rows)
        refuse_singular(None, singular, rows)
        equal: Any = np.ones(len(training))
        self.weights = quadrature(rows.sigma, system.is_real) if kind == "h2" else equal
        self.worst = kind == "worst"

    def of_responses(self, values: tuple[Any, ...], weights: Any) -> Any:
        errors = point_errors(self.reference, values)
        xp = namespace(errors)
        if self.worst:
            top = jax.lax.stop_gradient(errors.max()) + np.finfo(errors.dtype).tiny
            return (top * ((errors / top) ** _SHARPNESS).mean() ** (1 / _SHARPNESS)) ** 0.5
        sizes = point_errors(self.reference, tuple(0 * np.ones(x.shape) for x in values)) @ weights
        return ((errors @ weights) / xp.where(sizes > 0, sizes, 1)).sum() ** 0.5

    def __call__(self, rom: System) -> Float[Array, ""]:
        return self.of_responses(sampled_responses(rom, self.rows)[0], self.weights)


def frequency_loss(system: System, kind: str, band: Any, box: Any, rom: System) -> FrequencyLoss:
    """The loss on a grid that is fine enough for the error of `rom`, however sharp its peaks."""
    for count in (256, 1024, 4096, 12288):
        training = log_points(band[0], band[1], count)
        if box is not None:
            unit = latin_hypercube(count, len(box[0]), seed=3)
            training = training._replace(p=box[0] + (box[1] - box[0]) * unit)
        if not system.is_real:
            sides = np.where(np.arange(count) // 2 % 2, -1, 1)
            training = training._replace(sigma=sides * np.asarray(training.sigma))
        loss = FrequencyLoss(system, training, kind)
        # Scattered parameters make the two halves of the grid differ at any fineness.
        if box is not None and (box[0] < box[1]).any():
            break
        errors = point_errors(loss.reference, sampled_responses(rom, loss.rows)[0]) * loss.weights
        even, odd = errors[:, ::2].sum(), errors[:, 1::2].sum()
        if abs(even - odd) <= 0.01 * (even + odd) and _is_smooth(errors.sum(axis=0)):
            break
    return loss


def _is_smooth(errors: np.ndarray) -> bool:
    """Whether no peak rests on a single sample; even and odd sums can agree by chance."""
    spikes = np.maximum(errors[1:-1] - errors[:-2] - errors[2:], 0)
    return bool(spikes.sum() <= 0.005 * errors.sum())


class TimeLoss(eqx.Module):
    u: Any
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
        self.u, self.samples = u if callable(u) else jnp.asarray(u), samples
        self.ts, self.dt = tuple(np.asarray(ts).tolist()), None if dt is None else float(dt)

    def __call__(self, rom: System) -> Float[Array, ""]:
        ts = np.array(self.ts)
        y = jax.vmap(lambda p: outputs_or_nan(rom, self.u, ts, p, self.dt))(self.samples)
        weights = np.sqrt(np.gradient(ts))[:, None]
        return norm(weights * (y - self.reference)) / norm(weights * self.reference)


def time_samples(box: Any) -> np.ndarray:
    """The parameters at which to simulate: two corners, the centre, and more for a larger box."""
    if box is None:
        return np.zeros((1, 0))
    d = len(box[0])
    unit = np.vstack([np.outer([0, 0.5, 1], np.ones(d)), latin_hypercube(2 * (d - 1), d)])
    return np.unique(box[0] + (box[1] - box[0]) * unit, axis=0)


Loss = Callable[[System], Array]
