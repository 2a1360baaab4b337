"""The loop of adaptive steps, and the meaning of the tolerances, for any method.

After a step h whose error is `ratio` times the allowed one, the next is `h * ratio**(-1 / order)`,
within limits. See Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", II.4.

`diffrax.diffeqsolve` holds run-time checks on the host, which bar it from `one_kernel`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PyTree

from ..._support import epsilon
from ..problem import TimeProblem
from ..signals import PiecewiseLinear
from ..solution import Status
from . import outputs

FEWEST_STEPS = 32
"""A response that is still at rest shows no error, and one long step could pass over its input."""
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.1, 5
"""The usual margin against a rejected step, and the limits within which the error model holds."""


class Tolerance(NamedTuple):
    rtol: Float[Array, ""]
    atol: Float[Array, ""] | None
    sizes: Float[Array, " d+1"]
    """The expected sizes of `x, x', ...`, for as long as the solution has shown none."""

    @property
    def newton(self) -> Float[Array, ""]:
        """Far below `rtol`, so that what the iteration leaves is not read as the step's error."""
        return jnp.maximum(3e-3 * self.rtol, 20 * epsilon())

    def allowed(
        self, peaks: Float[Array, "levels n"], present: Float[Array, "levels n"]
    ) -> Float[Array, "levels n"]:
        """The error that a step may make in `x, x', ...`, given their sizes so far and now."""
        if self.atol is not None:
            return self.atol + self.rtol * present
        largest = jnp.maximum(peaks.max(axis=1), self.sizes[: len(peaks)])
        # A state that stays below 1% of the largest need not be right to its own digits.
        return self.rtol * jnp.maximum(peaks, 0.01 * largest[:, None])


class TrialStep(NamedTuple):
    state: PyTree
    memory: PyTree
    """What the error control carries from one accepted step to the next."""
    ratio: Float[Array, ""]
    """The error over what is allowed."""
    read: Callable[[Array], Inexact[Array, " width"]]
    """The channels at a time within the step."""
    gives_up: Array | bool = False


class AdaptiveMethod(NamedTuple):
    attempt: Callable[[Array, Array, PyTree, PyTree], TrialStep]
    """Takes the start and the end of a step, and the last accepted state and memory."""
    error_order: int
    state: PyTree
    memory: PyTree


class AdaptiveRun(NamedTuple):
    channels: Inexact[Array, "queries width"]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    reached: Float[Array, ""]


class _StepControl(NamedTuple):
    t: Array
    wanted: Array
    """The size of the next step, if nothing cuts it short."""
    accepted: Array
    tried: Array
    status: Array


def arrivals(problem: TimeProblem) -> list[Array]:
    """The times at which delayed inputs switch on."""
    return [c.tau for c in problem.system.B.coefficients if c.tau is not None]


def least_step(problem: TimeProblem, t: Array) -> Float[Array, ""]:
    return 16 * problem.resolution(t)


def _stops(problem: TimeProblem) -> Float[Array, " stops"]:
    """Kinks and jumps of the input, which steps must land on, and the end."""
    delays = arrivals(problem)
    if isinstance(problem.u, PiecewiseLinear):
        points = jnp.concatenate([problem.times, *(problem.times + tau for tau in delays)])
    else:
        points = jnp.stack([*delays, problem.span])
    return jnp.minimum(jnp.sort(points) if delays else points, problem.span)


def _end_of_step(times: Array, stops: Array, t: Array, h: Array, least: Array) -> Array:
    def following(points: Array, skip: int) -> Array:
        index = jnp.searchsorted(points, t + least, side="right", method="scan_unrolled")
        return points[jnp.minimum(index + skip, len(points) - 1)]

    # A pulse that `ts` resolves must not fall between two nodes.
    end, stop = jnp.minimum(t + h, following(times, 2)), following(stops, 0)
    return jnp.where(end + least >= stop, stop, end)


def _after(
    control: _StepControl, end: Array, tried: TrialStep, order: int, problem: TimeProblem
) -> _StepControl:
    keep, taken = tried.ratio <= 1, end - control.t
    t = jnp.where(keep, end, control.t)
    least = least_step(problem, t)
    factor = jnp.maximum(_SAFETY * tried.ratio ** (-1 / order), _MOST_SHRINK)
    # A step that was cut short says nothing against the size wanted before.
    longest = jnp.minimum(
        jnp.maximum(_MOST_GROWTH * taken, control.wanted), problem.span / FEWEST_STEPS
    )
    wanted = jnp.maximum(jnp.minimum(taken * factor, longest), least)
    stalled = (~keep & (taken < 2 * least)) | tried.gives_up
    status = jnp.where(stalled, Status.STALLED.value, 0)
    return _StepControl(t, wanted, control.accepted + keep, control.tried + 1, status)


def _choose(flag: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def _store(table: PyTree, flag: Array, index: Array, row: PyTree) -> PyTree:
    """Write a row, or else into the spare last one, so that `vmap` never copies the table."""

    def write(table: Array, row: Array) -> Array:
        where = jnp.where(flag, index, len(table) - 1)
        return jax.lax.dynamic_update_index_in_dim(table, row, where, 0)

    return jax.tree.map(write, table, row)


def integrate(
    problem: TimeProblem, method: AdaptiveMethod, queries: Array, max_steps: int, stride: int = 0
) -> tuple[AdaptiveRun, tuple[Array, PyTree] | None]:
    """Step to the end, and read the channels at the sorted `queries`.

    With a `stride`, also return the ends of all steps and the state after every `stride` of them.
    """
    times, stops, span = problem.times, _stops(problem), problem.span
    queries = jnp.append(queries, jnp.inf)

    def running(control: _StepControl) -> Array:
        return (control.t < span) & (control.status == 0) & (control.tried < max_steps)

    def advance(carry: PyTree[Array]) -> PyTree[Array]:
        control, kept, saved, trail = carry
        end = _end_of_step(times, stops, control.t, control.wanted, least_step(problem, control.t))
        tried = method.attempt(control.t, end, *kept)
        keep = running(control) & (tried.ratio <= 1)

        def due(saved: PyTree[Array]) -> Array:
            return keep & (queries[saved[0]] <= end)

        def save(saved: PyTree[Array]) -> PyTree[Array]:
            count, table = saved
            return count + due(saved), _store(table, due(saved), count, tried.read(queries[count]))

        saved = jax.lax.while_loop(lambda saved: eqxi.unvmap_any(due(saved)), save, saved)
        if stride:
            block, last = jnp.divmod(control.accepted, stride)
            ends = _store(trail[0], keep, control.accepted, end)
            trail = ends, _store(trail[1], keep & (last == stride - 1), block, tried.state)
        control = _choose(
            running(control), _after(control, end, tried, method.error_order, problem), control
        )
        return control, _choose(keep, (tried.state, tried.memory), kept), saved, trail

    def table(rows: int, row: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.full((rows + 1, *a.shape), jnp.inf, a.dtype), row)

    zero, start = jnp.array(0), jnp.zeros_like(span)
    first = jnp.maximum(1e-4 * span, least_step(problem, start))
    carry = (
        _StepControl(start, first, zero, zero, zero),
        (method.state, method.memory),
        (zero, table(len(queries) - 1, outputs.blank(problem))),
        (table(max_steps, span), table(max_steps // stride, method.state)) if stride else None,
    )
    control, _, (_, channels), trail = problem.loop(
        lambda carry: jax.lax.while_loop(lambda c: eqxi.unvmap_any(running(c[0])), advance, carry),
        carry,
    )
    unfinished = (control.status == 0) & ~(control.t >= span)
    status = jnp.where(unfinished, Status.TOO_MANY_STEPS.value, control.status)
    return AdaptiveRun(channels[:-1], control.accepted, status, control.t), trail
