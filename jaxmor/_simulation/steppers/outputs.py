"""From the state to the outputs.

A stepper records a few channels: the part of `C x` that needs no past, then each other term of C,
then the state and its velocity if they are wanted. Delays are applied afterwards, by reading a
channel earlier. So are parameters that change with time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._linalg import Matrix
from ..._model import Coefficient
from ..problem import TimeProblem, apply, scheduled, terms, varies
from ..solution import RawSolution


def delayed_terms(problem: TimeProblem) -> list[tuple[Coefficient, Matrix]]:
    return [(c, matrix) for c, matrix in terms(problem.system.C) if c.is_delay]


def _varying_terms(problem: TimeProblem) -> list[tuple[Coefficient, Matrix]]:
    return [(c, matrix) for c, matrix in terms(problem.system.C) if c.is_monomial and varies(c)]


def _levels_kept(problem: TimeProblem) -> int:
    """How many of `x, x'` the caller gets."""
    return min(len(problem.z0), 2) if problem.states else 0


def record(
    problem: TimeProblem, levels: Inexact[Array, "levels *k n"]
) -> Inexact[Array, "*k width"]:
    """The channels, side by side, given `x, x', ...`."""
    now = jnp.zeros((*levels.shape[1:-1], problem.system.n_outputs), levels.dtype)
    for c, matrix in terms(problem.system.C):
        if c.is_monomial and not varies(c):
            now += c.scale * apply(matrix, levels[c.power])
    separate = delayed_terms(problem) + _varying_terms(problem)
    others = [c.scale * apply(matrix, levels[c.power]) for c, matrix in separate]
    return jnp.concatenate([now, *others, *levels[: _levels_kept(problem)]], axis=-1)


def blank(problem: TimeProblem) -> Inexact[Array, " width"]:
    """An array of the channels' shape and dtype."""
    return record(problem, jnp.pad(problem.z0, ((0, 1), (0, 0))))


def reading_times(problem: TimeProblem) -> Float[Array, "channels times"]:
    times = jnp.stack([problem.times - c.tau for c, _ in delayed_terms(problem)] + [problem.times])
    return jnp.roll(jnp.where(times >= 0, times, 0), 1, axis=0)


def assemble(problem: TimeProblem, readings: Sequence[Array] | Array) -> tuple[Array, Any]:
    """The outputs and states, from the channels at each row of `reading_times`."""
    q = problem.system.n_outputs
    times = problem.times
    y = readings[0][:, :q]
    P = problem.parameters(times)
    for i, (c, matrix) in enumerate(delayed_terms(problem), 1):
        early = c.scale * apply(matrix, problem.past(times - c.tau, c.power + 1)[:, -1])
        started = times - c.tau >= -problem.resolution(times)
        late = readings[i][:, i * q : (i + 1) * q]
        y += scheduled(c, P, jnp.where(started[:, None], late, early))
    for i, (c, _) in enumerate(_varying_terms(problem), len(readings)):
        y += scheduled(c, P, readings[0][:, i * q : (i + 1) * q])
    for c, matrix in terms(problem.system.D):
        if not c.has_memory:
            y += c.scale * scheduled(c, P, apply(matrix, problem.delayed_input(times, c.tau)))
    width = _levels_kept(problem) * problem.system.order
    return y, readings[0][:, -width:] if width else None


def read_sorted(
    problem: TimeProblem, channels_at: Callable[[Array], Sequence[Array]]
) -> RawSolution:
    """For a stepper that gives the channels at sorted times, then the rest of a `RawSolution`."""
    times = reading_times(problem)
    if len(times) == 1:
        channels, *rest = channels_at(times[0])
    else:
        order = jnp.argsort(times.ravel())
        channels, *rest = channels_at(times.ravel()[order])
        channels = jnp.zeros_like(channels).at[order].set(channels)
    readings = channels.reshape(*times.shape, -1)
    return RawSolution(*assemble(problem, readings), *jax.lax.stop_gradient(rest))
