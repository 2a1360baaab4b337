"""The loop of adaptive steps, and the meaning of the tolerances, for any method.

After a step h whose error is `ratio` times the allowed one, the next is `h * ratio**(-1 / order)`,
within limits. See Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", II.4.

`diffrax.diffeqsolve` holds run-time checks on the host, which bar it from `one_kernel`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
_SAFETY = 0.9
"""The usual margin against a rejected step."""
_MOST_SHRINK = 0.1
"""The least factor from one step to the next, for which the error model holds."""
_MOST_GROWTH = 5
"""The largest such factor."""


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


class Integration(NamedTuple):
    run: AdaptiveRun
    trail: Any
    """The ends of all steps, and the state before every `stride` of them; or `None`."""
    memory: PyTree
    """That of the last accepted step."""


class _StepControl(NamedTuple):
    t: Array
    wanted: Array
    """The size of the next step, if nothing cuts it short."""
    accepted: Array
    tried: Array
    status: Array


class _Saved(NamedTuple):
    done: Array
    """How many of the queries have been read."""
    channels: Inexact[Array, "queries+1 width"]


class _Carry(NamedTuple):
    control: _StepControl
    state: PyTree
    memory: PyTree
    saved: _Saved
    trail: tuple[Array, PyTree] | None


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
    if delays:
        points = jnp.sort(points)
    return jnp.minimum(points, problem.span)


def _end_of_step(times: Array, stops: Array, t: Array, h: Array, least: Array) -> Array:
    """`t + h`, cut short at the next stop; or drawn out to it, if too little would be left."""

    def following(points: Array, skip: int) -> Array:
        index = jnp.searchsorted(points, t + least, side="right", method="scan_unrolled")
        return points[jnp.minimum(index + skip, len(points) - 1)]

    # A pulse that `ts` resolves must not fall between two nodes.
    end = jnp.minimum(t + h, following(times, skip=2))
    stop = following(stops, skip=0)
    return jnp.where(end + least >= stop, stop, end)


def _after(
    control: _StepControl, end: Array, tried: TrialStep, order: int, problem: TimeProblem
) -> _StepControl:
    """Accept or reject the step to `end`, and choose the size of the next."""
    is_accepted = tried.ratio <= 1
    taken = end - control.t
    t = jnp.where(is_accepted, end, control.t)
    least = least_step(problem, t)
    factor = jnp.maximum(_SAFETY * tried.ratio ** (-1 / order), _MOST_SHRINK)
    # A step that was cut short says nothing against the size wanted before.
    longest = jnp.maximum(_MOST_GROWTH * taken, control.wanted)
    longest = jnp.minimum(longest, problem.span / FEWEST_STEPS)
    wanted = jnp.maximum(jnp.minimum(taken * factor, longest), least)

    cannot_shrink = ~is_accepted & (taken < 2 * least)
    status = jnp.where(cannot_shrink | tried.gives_up, Status.STALLED.value, 0)
    accepted = jnp.where(is_accepted, control.accepted + 1, control.accepted)
    return _StepControl(t, wanted, accepted, control.tried + 1, status)


def _choose(flag: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def _store(table: PyTree, flag: Array, index: Array, row: PyTree) -> PyTree:
    """Write a row, or else into the spare last one, so that `vmap` never copies the table."""

    def write(table: Array, row: Array) -> Array:
        where = jnp.where(flag, index, len(table) - 1)
        return jax.lax.dynamic_update_index_in_dim(table, row, where, 0)

    return jax.tree.map(write, table, row)


def _table(rows: int, row: PyTree) -> PyTree:
    """Room for so many rows like this one, and the spare one."""
    return jax.tree.map(lambda a: jnp.full((rows + 1, *a.shape), jnp.inf, a.dtype), row)


def _read_queries(
    saved: _Saved, queries: Array, tried: TrialStep, end: Array, is_accepted: Array
) -> _Saved:
    """Read the channels at each query that an accepted step to `end` has reached."""

    def is_due(saved: _Saved) -> Array:
        return is_accepted & (queries[saved.done] <= end)

    def save(saved: _Saved) -> _Saved:
        due = is_due(saved)
        row = tried.read(queries[saved.done])
        channels = _store(saved.channels, due, saved.done, row)
        return _Saved(jnp.where(due, saved.done + 1, saved.done), channels)

    return jax.lax.while_loop(lambda saved: eqxi.unvmap_any(is_due(saved)), save, saved)


def integrate(
    problem: TimeProblem, method: AdaptiveMethod, queries: Array, max_steps: int, stride: int = 0
) -> Integration:
    """Step to the end, and read the channels at the sorted `queries`. A `stride` leaves a trail."""
    span = problem.span
    times = problem.times
    stops = _stops(problem)
    n_queries = len(queries)
    queries = jnp.append(queries, jnp.inf)

    def is_running(control: _StepControl) -> Array:
        return (control.t < span) & (control.status == 0) & (control.tried < max_steps)

    def advance(carry: _Carry) -> _Carry:
        """Under `vmap` it is also called for runs that have ended, and leaves them as they are."""
        control = carry.control
        end = _end_of_step(times, stops, control.t, control.wanted, least_step(problem, control.t))
        tried = method.attempt(control.t, end, carry.state, carry.memory)
        is_accepted = is_running(control) & (tried.ratio <= 1)
        saved = _read_queries(carry.saved, queries, tried, end, is_accepted)

        trail = None
        if carry.trail is not None:
            ends, states = carry.trail
            block, place = jnp.divmod(control.accepted, stride)
            ends = _store(ends, is_accepted, control.accepted, end)
            states = _store(states, is_accepted & (place == 0), block, carry.state)
            trail = (ends, states)

        following = _after(control, end, tried, method.error_order, problem)
        return _Carry(
            control=_choose(is_running(control), following, control),
            state=_choose(is_accepted, tried.state, carry.state),
            memory=_choose(is_accepted, tried.memory, carry.memory),
            saved=saved,
            trail=trail,
        )

    def run(carry: _Carry) -> _Carry:
        return jax.lax.while_loop(lambda c: eqxi.unvmap_any(is_running(c.control)), advance, carry)

    zero = jnp.array(0)
    start = jnp.zeros_like(span)
    first_step = jnp.maximum(1e-4 * span, least_step(problem, start))
    control = _StepControl(t=start, wanted=first_step, accepted=zero, tried=zero, status=zero)
    saved = _Saved(zero, _table(n_queries, outputs.blank(problem)))
    trail = None
    if stride:
        trail = (_table(max_steps, span), _table(-(-max_steps // stride), method.state))
    last = problem.loop(run, _Carry(control, method.state, method.memory, saved, trail))

    control = last.control
    unfinished = (control.status == 0) & ~(control.t >= span)
    status = jnp.where(unfinished, Status.TOO_MANY_STEPS.value, control.status)
    result = AdaptiveRun(last.saved.channels[:-1], control.accepted, status, control.t)
    return Integration(result, last.trail, last.memory)
