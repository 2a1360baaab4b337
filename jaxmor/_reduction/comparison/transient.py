"""The error of the outputs in time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._model import Names, System, anonymous, given_names
from ..._simulation import SignalLike, simulate
from ..._support import AnyArray, Numbers, Scalar, is_traced, norm, ratio
from ..result import Reduction
from .pairs import read_rom, read_samples, table


class TimeError(eqx.Module):
    """The result of `time_error`. Each measure is the worst over the parameter samples."""

    ts: Float[Array, " times"]
    y: Inexact[Array, "*samples times q"]
    y_rom: Inexact[Array, "*samples times q"]
    p: Float[Array, "*samples d"]
    names: Names = eqx.field(static=True, default=Names())

    @property
    def error(self) -> Float[Array, "*samples times"]:
        """The Euclidean norm of `y - y_rom`."""
        return norm(self.y - self.y_rom, axis=-1)

    @property
    def l2(self) -> Float[Array, ""]:
        """The root of the integral of `error**2`, by the trapezoidal rule."""
        steps = jnp.diff(self.ts)
        weights = (jnp.append(steps, 0) + jnp.append(0, steps)) / 2
        return norm(self.error * jnp.sqrt(weights), -1).max()

    @property
    def linf(self) -> Float[Array, ""]:
        """The largest `error`."""
        return self.error.max()

    @property
    def e_max(self) -> Float[Array, ""]:
        """`linf` over the largest norm of `y` at any time and parameter."""
        return ratio(self.linf, norm(self.y, axis=-1).max())

    def __repr__(self) -> str:
        if is_traced(self):
            return "TimeError(traced)"
        values = tuple(f"{value:.2e}" for value in (self.l2, self.linf, self.e_max))
        return table(("l2", "linf", "e_max"), [values])


def outputs(system: System, u: SignalLike, ts: Numbers, samples: AnyArray, **options: Any) -> Array:
    """The outputs for each row of `samples`."""
    system = anonymous(system)  # Where the error is measured, it needs no warning.
    if len(samples) == 1:
        return simulate(system, u, ts, samples[0], **options).y[None]
    return simulate(system, u, ts, samples, **options).y


def time_error(
    system: System,
    rom: System | Reduction,
    u: SignalLike,
    ts: Numbers,
    p: Numbers | None = None,
    *,
    dt: Scalar | None = None,
    rtol: Scalar | None = None,
    max_steps: int | None = None,
) -> TimeError:
    """Simulate two systems from rest, with one stepper, and compare their outputs.

    Args:
        rom: a `System` or a `Reduction`.
        p: a parameter vector, or several as rows, which add a leading axis to the outputs.
        u, ts, dt, rtol, max_steps: as in `simulate`.
    """
    rom = read_rom(system, rom)
    samples, several = read_samples(p, system, rom)
    ys = [outputs(x, u, ts, samples, dt=dt, rtol=rtol, max_steps=max_steps) for x in (system, rom)]
    y, y_rom, rows = (x if several else x[0] for x in (*ys, jnp.asarray(samples)))
    return TimeError(jnp.asarray(ts, float), y, y_rom, rows, given_names(system))
