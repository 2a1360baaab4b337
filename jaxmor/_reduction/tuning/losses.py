"""What `tune` minimizes. Each loss holds its full-model reference, which is computed once."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model import System
from ..._support import AnyArray, is_traced, ratio, to_device
from .. import interpolatory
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


Loss = Callable[[System], Array]
