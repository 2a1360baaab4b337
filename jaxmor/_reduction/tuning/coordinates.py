"""The coordinates in which points move: all of order one, and bounded where they must be."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._support import AnyArray, namespace, real_dtype
from ..descent import Position
from ..points import Points

_LEAST_ANGLE = 1e-3
"""A complex point keeps this far from the real axis, where it would lose a vector."""
_MOST_LOG_LENGTH = 20.0
"""This only keeps a direction finite: a descent is not meant to reach it."""
_MOST_TURN = 1e3
"""The same for a change of its entries."""
_SCATTER = 0.7
"""The spread of a further start, which moves a frequency by about a factor of two."""


def _polar_bounds(s: np.ndarray, band: tuple[float, float], real: bool) -> np.ndarray:
    """The limits, of shape (2, 2, count), on changing `log|s|` and the angle of `s`."""
    size = np.where(s == 0, 1, np.abs(s))
    angle = np.angle(s)
    # A point at zero stays there, and a real one stays real.
    radial = np.where(s == 0, 0, np.log(np.array(band)[:, None] / size))
    low = np.where(real & (angle > 0), _LEAST_ANGLE, -np.pi / 2)
    high = np.where(real & (angle < 0), -_LEAST_ANGLE, np.pi / 2)
    angular = np.where(s.imag == 0, 0, np.stack([low, high]) - angle)
    return np.stack([radial, angular], axis=1)


class PointCoordinates(eqx.Module):
    """Points as displacements from `start`, so that zero is the start exactly."""

    start: Points
    lower: Position
    upper: Position
    width: Any
    """The lengths of the parameter box's sides."""

    def __init__(self, start: Points, band: Any, box: Any, real: bool, scaled: bool):
        """With `scaled`, the lengths of the directions move too: they are the points' weights."""
        self.start = start
        host = jax.device_get(start)
        bounds = {"sigma": _polar_bounds(host.sigma, band, real)}
        if host._mu is not None:
            bounds["mu"] = _polar_bounds(host.mu, band, real)
        self.width = None if box is None else box[1] - box[0]
        if box is not None:
            bounds["p"] = (np.stack(box)[:, None] - host.p) / np.where(self.width, self.width, 1)
        # Complex directions at a real point of a real system would add a vector.
        turning = (host.sigma.imag != 0) & (host.mu.imag != 0) | (not real)
        for name, direction in (("b", host.b), ("c", host.c)):
            if scaled:
                bounds[f"{name} length"] = np.outer([-1, 1], [_MOST_LOG_LENGTH] * len(start))
            if direction.shape[1] > 1:
                reach = np.full((2 if turning.any() else 1, *direction.shape), _MOST_TURN)
                reach[1:, ~turning] = 0
                bounds[name] = np.stack([-reach, reach])
        self.lower = {k: np.minimum(v[0], 0).astype(real_dtype()) for k, v in bounds.items()}
        self.upper = {k: np.maximum(v[1], 0).astype(real_dtype()) for k, v in bounds.items()}

    def origin(self) -> Position:
        return jax.tree.map(np.zeros_like, self.lower)

    def clip(self, position: Position) -> Position:
        return jax.tree.map(namespace(position).clip, position, self.lower, self.upper)

    def scattered(self, random: np.random.Generator) -> Position:
        drawn = jax.tree.map(lambda x: random.normal(0, _SCATTER, x.shape), self.lower)
        return self.clip({key: x.astype(real_dtype()) for key, x in drawn.items()})

    def points(self, position: Position) -> Points:
        xp = namespace(self, position)
        start = self.start if xp is jnp else jax.device_get(self.start)

        def moved(s: AnyArray, step: AnyArray) -> AnyArray:
            if s.dtype.kind != "c":
                return s * xp.exp(step[0])
            result = s * xp.exp(step[0] + 1j * step[1])
            # Rounding must not carry a point on the axis into the left half-plane.
            stray = (s.real >= 0) & (result.real < 0)
            return result if xp is jnp else np.where(stray, 1j * result.imag, result)

        def direction(name: str, given: Any) -> Any:
            column = (-1,) + (1,) * (given.ndim - 1)
            if name in position:
                size = xp.abs(given).reshape(len(given), -1).max(axis=1).reshape(column)
                step = position[name]
                given = given + size * (step[0] if len(step) == 1 else step[0] + 1j * step[1])
            length = position.get(f"{name} length")
            return given if length is None else given * xp.exp(length).reshape(column)

        return start._replace(
            sigma=moved(start.sigma, position["sigma"]),
            mu=moved(start.mu, position["mu"]) if "mu" in position else None,
            p=start.p + self.width * position["p"] if "p" in position else start.p,
            b=direction("b", start.b),
            c=direction("c", start.c),
        )
