"""Inputs and histories as pytrees, so that they pass through `jit` and custom derivatives."""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._support import (
    AnyArray,
    Numbers,
    Snapshot,
    as_numbers,
    epsilon,
    namespace,
    quick_jit,
    real_dtype,
    stopped,
)

SignalLike: TypeAlias = Callable[[Array], Numbers] | Numbers | None
"""A JAX function of time, a constant, or samples at the output times."""
_BETWEEN = 256
"""At so many times besides `ts`, a function's range is looked at: `ts` may miss every peak."""
_FEWEST_EVEN = 1024
"""A function's spectrum is taken from at least so many samples."""


def rounding_of(ts: Float[Array, " times"], t: Any) -> Float[Array, "*t"]:
    """A time interval that survives rounding near `ts[0] + t`."""
    scale = jnp.abs(ts[0]) + jnp.maximum(t, ts[1] - ts[0])
    return jax.lax.stop_gradient(4 * epsilon() * scale)


class TimeFunction(eqx.Module):
    """A user's function of time."""

    snapshot: Snapshot

    def __call__(self, t: Float[Array, ""]) -> Inexact[Array, " width"]:
        value = self.snapshot(t)
        return jnp.asarray(value, jnp.result_type(value, real_dtype())).reshape(-1)


class PiecewiseLinear(eqx.Module):
    """Samples joined by straight lines."""

    ts: Float[Array, " times"]
    values: Inexact[Array, "times width"]

    def __call__(self, t: Float[Array, ""]) -> Inexact[Array, " width"]:
        i = jnp.searchsorted(self.ts[1:-1], t, method="scan_unrolled") if len(self.ts) > 2 else 0
        theta = (t - self.ts[i]) / (self.ts[i + 1] - self.ts[i])
        return (1 - theta) * self.values[i] + theta * self.values[i + 1]


class Held(PiecewiseLinear):
    """Samples that each last until the next one."""

    def __call__(self, t: Float[Array, ""]) -> Inexact[Array, " width"]:
        # A time that rounding has put just before a sample belongs to it.
        slack = rounding_of(self.ts, t - self.ts[0])
        return self.values[jnp.searchsorted(self.ts[1:], t + slack, method="scan_unrolled")]


class Constant(eqx.Module):
    value: Inexact[Array, " width"]

    def __call__(self, t: Float[Array, ""]) -> Inexact[Array, " width"]:
        return self.value


class Exponentials(eqx.Module):
    """Entry `j` is the real part of `sum(weights[j] * exp(rates[j] t))`."""

    weights: Complex[AnyArray, "width terms"]
    rates: Complex[AnyArray, "width terms"]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " width"]:
        return (self.weights * jnp.exp(self.rates * t)).real.sum(axis=1)


Signal = TimeFunction | PiecewiseLinear | Constant | Exponentials


def sample(signal: Callable[[Array], Array], times: Array) -> Inexact[Array, "*times width"]:
    values = jax.vmap(signal)(times.reshape(-1))
    return values.reshape(times.shape + values.shape[1:])


def irregular(count: int) -> Float[np.ndarray, " count"]:
    """Fractions that spread evenly over (0, 1), and fall in step with no period."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1


@quick_jit()
def _survey(function: TimeFunction, ts: Float[Array, " times"]) -> Inexact[Array, "rows width"]:
    return sample(function, jnp.append(ts, ts[0] + (ts[-1] - ts[0]) * irregular(_BETWEEN)))


def values_taken(signal: Signal, ts: Float[AnyArray, " times"]) -> Inexact[Array, "rows width"]:
    """Values that show the range of the signal, those at `ts` first."""
    signal, ts = stopped((signal, ts))
    return signal.values if isinstance(signal, PiecewiseLinear) else _survey(signal, ts)


@quick_jit()
def _evenly(function: TimeFunction, ts: Float[Array, " times"]) -> Inexact[Array, "rows width"]:
    count = max(_FEWEST_EVEN, _power_of_two(len(ts)))
    return sample(function, jnp.linspace(ts[0], ts[-1], count))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def even_samples(signal: Signal, ts: Float[AnyArray, " times"]) -> Inexact[AnyArray, "rows width"]:
    """From the first time to the last, for a spectrum. There are no fewer than `ts` has."""
    signal, ts = stopped((signal, ts))
    if not isinstance(signal, PiecewiseLinear):
        return _evenly(signal, ts)
    xp = namespace(signal, ts)
    ts = xp.asarray(ts)
    times = xp.linspace(ts[0], ts[-1], _power_of_two(max(len(ts), 64)))
    if isinstance(signal, Held):
        return xp.asarray(signal.values)[xp.searchsorted(ts[1:], times, side="right")]
    columns = [xp.interp(times, ts, column) for column in xp.asarray(signal.values).T]
    return xp.stack(columns, axis=1)


def trace(function: Callable[..., Any], name: str) -> TimeFunction:
    try:
        return TimeFunction(Snapshot(function, np.zeros((), real_dtype())).with_free_numbers())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a JAX function of one scalar t, written with `jax.numpy` and with "
            f"`jnp.where` in place of `if`. Calling it failed: {str(error).splitlines()[0]}"
        ) from error


def read_function(function: Callable[..., Any], name: str, width: int, what: str) -> TimeFunction:
    traced = trace(function, name)
    shape = traced.snapshot.result.shape
    if shape != (width,) and not (width == 1 and shape == ()):
        raise ValueError(
            f"`{name}(t)` must have shape {(width,)}, one value per {what}, got {shape}."
        )
    return traced


def read_input(u: Any, ts: Any, m: int, hold: bool = False) -> Signal:
    if callable(u):
        if hold:
            raise ValueError(
                "`hold` needs samples as `u`, not a function. Pass its values at `ts`."
            )
        return read_function(u, "u", m, "input")
    values = as_numbers(u, "u")
    if values.shape != (len(ts), m) and not (m == 1 and values.shape == (len(ts),)):
        raise ValueError(
            f"`u` must be a function of t, or samples of shape {(len(ts), m)} (times, inputs), "
            f"got shape {values.shape}."
        )
    kind = Held if hold else PiecewiseLinear
    return kind(ts, cast(Array, values.reshape(len(ts), m)))


def samples_of_input(u: Any, ts: np.ndarray, m: int, times: np.ndarray) -> np.ndarray:
    """A user's input at other times. It compiles no program for each function."""
    return np.asarray(sample(jax.device_put(read_input(u, ts, m)), jnp.asarray(times)))
