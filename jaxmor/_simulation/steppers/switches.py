"""Finding the jumps that a derivative would miss.

Where the right-hand side jumps at a time that moves with the differentiated values, the derivative
has an impulse. Automatic differentiation does not see it, and gives what is left. The same holds
for a second derivative at a corner, which is a jump of the first.

So jumps are located by bisection, in the signals and in the terms along the motion. One in a signal
is harmless if it stays where it is when those values change a little.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._model import Motion, coefficients_of, force, terms_of
from ..._support import epsilon, flatten
from ..problem import TimeProblem, varies
from ..signals import PiecewiseLinear, irregular, sample
from ..solution import RawSolution, Status
from .probes import Orders, generic_like, with_probes
from .step_control import arrivals

_INTERVALS = 256
"""Of the span, besides those of `ts`. One jump is found in each."""
_STATES = 128
"""So many points of the motion, joined by straight lines, stand for all of it."""
_HALVINGS = 30
_DISCONTINUOUS = {"sign", "floor", "ceil", "round", "rem", "atan2"}

Steps = Literal["adaptive", "fixed", "chosen"]
"""Fixed steps, as those of a chosen solver are, move with `ts`. They differ in how they delay."""
Curve = Callable[[Array], Inexact[Array, "*points rows width"]]
"""Values along a path. Those in one row have the same unit."""


def can_jump(jaxpr: Jaxpr) -> bool:
    """Whether it rounds a number, or takes a decision from one."""

    def is_inexact(variable: Any) -> bool:
        return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)

    for line in jaxpr.eqns:
        decides = not all(map(is_inexact, line.outvars))
        if any(map(is_inexact, line.invars)) and (decides or line.primitive.name in _DISCONTINUOUS):
            return True
        if any(map(can_jump, jaxprs_in_params(line.params))):
            return True
    return False


def _bend(values: Array) -> Array:
    """The second difference of three values: the height of a jump between them, or nearly 0."""
    return jnp.nan_to_num(jnp.abs(values[0] - 2 * values[1] + values[2]), posinf=0)


def _jumps(curve: Curve, grid: Float[Array, " points"]) -> tuple[Array, Array]:
    """For each interval of the grid, three points around its worst jump, and the jump's heights.

    The heights are zero where the curve is continuous.
    """
    peaks = jnp.nan_to_num(jnp.abs(curve(grid)), posinf=0).max(axis=0)
    # An entry that is far below the others in its row may be rounding noise.
    units = jnp.maximum(peaks, epsilon() ** 0.4 * peaks.max(axis=-1, keepdims=True))
    units = jnp.where(units > 0, units, 1)

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        bracket = state[0]
        points = bracket[0] + np.linspace(0, 1, 5)[:, None] * (bracket[2] - bracket[0])
        points = points.at[4].set(bracket[2])
        values = curve(points)
        left = _bend(values[:3])
        right = _bend(values[2:])
        is_left = (left / units).max(axis=(1, 2)) >= (right / units).max(axis=(1, 2))
        heights = jnp.where(is_left[:, None, None], left, right)
        return (jnp.where(is_left, points[:3], points[2:]), heights), None

    whole = jnp.stack([grid[:-1], grid[:-1], grid[1:]])
    start = whole, jnp.zeros((len(grid) - 1, *units.shape), units.dtype)
    (bracket, heights), _ = jax.lax.scan(halve, start, length=_HALVINGS)
    return bracket, jnp.where(heights > epsilon() ** 0.4 * units, heights, 0)


def _gains(problem: TimeProblem, t: Array) -> list[Array]:
    """The coefficients that change with time. They may jump where `p` does not."""
    if problem.schedule is None:
        return []
    p = problem.schedule(t)
    return [jnp.reshape(c.gain(p), 1) for c in coefficients_of(problem.system) if varies(c)]


def _signals(base: TimeProblem, steps: Steps, problem: TimeProblem, share: Array) -> Array:
    """All signals where the stepper reads them, at a share of the span.

    Adaptive steps were chosen for `base`, from which `problem` differs a little.
    """
    clock = base if steps == "adaptive" else problem
    start = clock.ts[0]
    t = start + share * clock.span
    values = [problem.u(t), *_gains(problem, t)]
    if problem.history is not None:
        delays = [c.tau for c in base.system.K.coefficients if c.is_delay]
        values += [problem.history(start - jnp.abs(share) * tau) for tau in delays]
    for old, new in zip(arrivals(base), arrivals(problem)):
        if steps == "adaptive":
            # The arrival itself is the end of a step, which moves with the delay.
            later = start + jnp.maximum(share, epsilon() ** 0.3) * clock.span
            values.append(problem.u(later - (new - old)))
        elif steps == "chosen":
            values.append(problem.delayed_input(t - start, new))
    return jnp.concatenate(values)


def _nudged(problem: TimeProblem, moving: set[int], sign: int) -> TimeProblem:
    leaves, structure = flatten(problem)
    for i in moving:
        size = jnp.abs(leaves[i]) + jnp.maximum(problem.span, 1)
        leaves[i] = leaves[i] + sign * epsilon() ** 0.45 * size * generic_like(leaves[i], i)
    return structure.unflatten(leaves)


def _lower_orders(orders: Orders) -> Orders:
    """A derivative of some order misses the jumps in those of all lower ones."""
    return (tuple(sorted(set().union(*orders))),) * (len(orders) - 1)


def _signal_jump_moves(orders: Orders, problem: TimeProblem, steps: Steps) -> Bool[Array, ""]:
    def curve(changed: TimeProblem, shares: Array) -> Array:
        def at(share: Array) -> Array:
            signals = functools.partial(_signals, problem, steps, share=share)
            return with_probes(signals, _lower_orders(orders))(changed).reshape(-1, 1)

        return sample(at, shares)

    gains = functools.partial(_gains, problem)
    functions: list[Any] = [f for f in (problem.u, gains, problem.history) if f is not None]
    if len(orders) == 1:
        functions = [f for f in functions if type(f) is not PiecewiseLinear]
    program = _lower_derivatives(lambda t: [f(t) for f in functions], orders, problem.span)
    if not (can_jump(program) or (steps == "chosen" and arrivals(problem))):
        return jnp.array(False)

    # A jump on the start counts too.
    even = np.linspace(-(epsilon() ** 0.5), 1, _INTERVALS + 1)
    grid = jnp.sort(jnp.concatenate([problem.times[1:-1] / problem.span, even]))
    bracket, heights = _jumps(functools.partial(curve, problem), grid)
    # If only its height changes, a jump grows in one of the two directions.
    moving = set().union(*orders)
    left = [_bend(curve(_nudged(problem, moving, sign), bracket)) for sign in (1, -1)]
    return (jnp.maximum(*left) < 0.9 * heights).any()


def _lower_derivatives(function: Callable, orders: Orders, x: Array) -> Jaxpr:
    """The program of a function and of its derivatives below the order that is being taken."""
    for _ in orders[1:]:
        function = functools.partial(lambda lower, x: jax.jvp(lower, (x,), (x,)), function)
    return jax.make_jaxpr(function)(x).jaxpr


def _term_jumps(
    orders: Orders, problem: TimeProblem, run: Callable[[TimeProblem], RawSolution]
) -> Bool[Array, ""]:
    def forces(motion: Inexact[Array, "2 n"]) -> Array:
        x, v = motion
        u = jnp.ones(problem.system.n_inputs)
        return force(problem.system, Motion(x, u, v), problem.p)

    example = jnp.stack([problem.z0[0]] * 2)
    if not terms_of(problem.system) or not can_jump(_lower_derivatives(forces, orders, example)):
        return jnp.array(False)
    times = problem.span * np.sort(np.append(irregular(_STATES - 2), [0, 1]))
    levels: Any = run(dataclasses.replace(problem, ts=problem.ts[0] + times, states=True)).x
    x = levels[:, : problem.system.order]
    v: Any = jnp.gradient(x, times, axis=0)
    motions = jnp.stack([x, v], axis=1)

    def at(place: Array) -> Array:
        before = jnp.minimum(place.astype(int), _STATES - 2)
        motion = motions[before] + (place - before) * (motions[before + 1] - motions[before])
        if len(orders) == 1:
            return forces(motion)[None]
        return jnp.stack(jax.jvp(forces, (motion,), (generic_like(motion, 0),)))

    _, heights = _jumps(functools.partial(sample, at), jnp.arange(float(_STATES)))
    return heights.any()


def missed_jumps(
    steps: Steps, run: Callable[..., RawSolution], orders: Orders, problem: TimeProblem, *more: Any
) -> Int[Array, ""]:
    """The status of a derivative of `len(orders)`-th order: whether it would miss an impulse."""
    if not any(orders):
        return jnp.array(0)
    in_signal = _signal_jump_moves(orders, problem, steps)
    in_term = _term_jumps(orders, problem, lambda problem: run(problem, *more))
    return jnp.where(in_signal, Status.SIGNAL_JUMPS.value, in_term * Status.TERM_JUMPS.value)
