"""Checks on the arguments of `tune`, and their defaults."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..._model import System, check_parameter_count
from ..points import Points, parameter_box, read_band

if TYPE_CHECKING:
    from optax import GradientTransformation


@functools.cache
def default_optimizer(steps: int) -> "GradientTransformation":
    import optax

    # Coordinates are of order one, so no step moves a point by much more than a tenth.
    schedule = optax.warmup_cosine_decay_schedule(1e-3, 0.1, steps // 5 + 1, steps + 2, 2e-3)
    return optax.adam(schedule, b1=0.85, b2=0.98)


@functools.lru_cache(maxsize=16)
def read_optimizer(optimizer: object) -> "GradientTransformation":
    """The same object for the same argument, since it is a key of the compilation cache."""
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an optax optimizer, got {type(optimizer).__name__}.")
    return optax.with_extra_args_support(optimizer)


def band_around(band: object, points: Points, training: Points | None) -> tuple[float, float]:
    sizes = np.abs(np.concatenate([points.sigma, points.mu]))
    sizes = sizes[sizes > 0]
    if band is None:
        known = sizes if training is None else np.append(sizes, np.abs(training.sigma))
        if not known.any():
            raise ValueError("`band` is needed, since all the points are at zero.")
        low = known[known > 0].min()
        high = known.max()
        # Points within one decade get a decade on either side.
        return (low, high) if high > 10 * low else (low / 10, high * 10)
    values = read_band(band)
    if ((sizes < values[0] * (1 - 1e-9)) | (sizes > values[1] * (1 + 1e-9))).any():
        raise ValueError(
            f"`points` must lie in `band`, but span {sizes.min():g} to {sizes.max():g}."
        )
    return values


def box_around(system: System, p: object, points: Points) -> np.ndarray | None:
    samples = np.asarray(points.p)
    if p is None:
        return None if points.p is None else np.stack([samples.min(0), samples.max(0)])
    lower, upper = parameter_box(p)
    check_parameter_count(system, len(lower), "p")
    if ((samples < lower) | (samples > upper)).any():
        raise ValueError("`points.p` must lie in the box `p`.")
    return np.stack([lower, upper])
