"""One interval with a held input, by equal steps of Radau IIA, as in the exported C.

The number of steps doubles until the state at the end no longer changes. Only the end counts, so
the fast transient that each jump of the input starts in a stiff model need not be resolved.

That test is blind twice. At rest nothing changes, though the derivatives move. And steps that are
far too long all agree in damping a fast oscillation away. So the steps must also follow each mode
of the linearization: the method's stability function R must give `R(h s)^count = exp(count h s)`
at its poles s. See Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from ..._linalg import Dense, DenseLU
from ..._support import AnyArray, epsilon, library, one_at_a_time, push_forward, with_rule
from ..newton import iterate, peak
from ..steppers import EXTRAPOLATE, INTEGRATE, NODES, stability_function
from .dynamics import Dynamics
from .history import Cell, cubic_at, moment_weights
from .switches import has_corners, misses_no_switch

MOST_STEPS = 2**17
"""In one interval: enough for some thousand periods. A blow-up is followed this far."""
_NEWTON_STEPS = 6
_SLOWEST_RATE = 0.3
"""Beyond these two, a new Jacobian is cheaper than further iterations."""
_MOST_JACOBIANS = 30
"""For one step. Shorter steps do not help an algebraic equation to converge."""
_LOOSER = 0.75
"""The modes' tolerance is `rtol` to this power, as that of the derivatives in `simulate`."""
_LEAST_RATE = 1e-3
"""A velocity counts as at least that which moves the state by this share in the interval."""
_UNSEEN_SLACK = 10
"""On the bound for a switch, which is seldom reached and is far too high between switches."""
_TO_START = np.linalg.inv(np.vander(NODES, increasing=True))[0]
"""From values at the nodes to that of their parabola at the step's start."""
_SHIFT = 0.731
"""The pencil is inverted at the rate of this share of the interval, which is no round number."""


class Interval(NamedTuple):
    dynamics: Dynamics
    length: Float[Array, ""]
    delayed: Cell | None = None
    """The delayed terms of `K x - B u`, over this interval."""


class _Step(NamedTuple):
    """The equations for `W`, the highest derivative at the three nodes."""

    dynamics: Dynamics
    reach: Float[Array, "d+1 3 3"]
    """The share of `W` in each of `x, x', ...`."""
    known: Inexact[Array, "d+1 3 n"]
    """The share of the state at the step's start."""
    delayed: Inexact[Array, "3 n"] | float

    def levels(self, W: Array) -> Inexact[Array, "d+1 3 n"]:
        return self.known + (self.reach[..., None] * W).sum(axis=2)

    def residual(self, W: Array) -> Inexact[Array, "3 n"]:
        return jax.vmap(self.dynamics.imbalance, 1)(self.levels(W)) + self.delayed

    def jacobian(self, W: Array) -> Inexact[Array, "3n 3n"]:
        slopes = jax.vmap(self.dynamics.slopes, 1, 1)(self.levels(W))
        products = self.reach[:, :, None, :, None] * slopes[:, :, :, None, :]
        return products.sum(axis=0).reshape(W.size, W.size)


def _integrals(d: int, h: Array) -> tuple[Float[Array, "d+1 3 3"], Float[Array, "d+1 3 d"]]:
    """The matrices that take `W`, and the state at the start, to `x, x', ...` at the nodes."""
    powers = np.stack([np.linalg.matrix_power(INTEGRATE, k) for k in range(d + 1)])
    times = np.arange(d, -1, -1)
    apart = np.arange(d) - np.arange(d + 1)[:, None]
    spread = powers.sum(axis=2)[np.maximum(apart, 0)] * (apart >= 0)[..., None]
    of_state = h ** np.maximum(apart, 0.0)[..., None] * spread
    return h ** (1.0 * times[:, None, None]) * powers[times], of_state.swapaxes(1, 2)


def _invert(matrix: Array) -> Array:
    solver = DenseLU()
    factors = solver.init((Dense(matrix),), jnp.ones(1))
    return solver.compute(factors, jnp.eye(len(matrix), dtype=matrix.dtype), False)


def _differentiable_inverse(matrix: Array) -> Array:
    def rule(arguments: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        inverse = _differentiable_inverse(*arguments)
        return inverse, -inverse @ tangents[0] @ inverse

    return with_rule(_invert, rule, matrix)


def _implicit(step: _Step, W: Array) -> Array:
    """The solution `W`, with the derivative `dW = -R_W^-1 dR` of the residual R, to any order."""

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        step, found = arguments
        W = _implicit(step, found)
        _, change = push_forward(lambda step: step.residual(W), (step,), tangents[:1])
        inverse = _differentiable_inverse(step.jacobian(W))
        return W, -(inverse @ change.ravel()).reshape(W.shape)

    return with_rule(lambda step, W: W, rule, step, W)


class _Newton(NamedTuple):
    W: Inexact[Array, "3 n"]
    inverse: Inexact[Array, "3n 3n"]
    """That of the latest Jacobian, which later steps use for as long as it serves."""
    attempts: Int[Array, ""]
    converged: Bool[Array, ""]


def _solve(step: _Step, guess: Array, inverse: Array, is_first: Array, tol: Array) -> _Newton:
    def size(correction: Array, W: Array) -> tuple[Array, Array]:
        moved = (step.reach[0, ..., None] * correction).sum(axis=1)
        return peak(moved), peak(step.levels(W)[0])

    def attempt(last: _Newton) -> _Newton:
        is_stale = is_first | (last.attempts > 0)
        inverse = jax.lax.cond(
            is_stale, lambda: _invert(step.jacobian(last.W)), lambda: last.inverse
        )

        def correction(W: Array) -> Array:
            return (inverse @ step.residual(W).ravel()).reshape(W.shape)

        result = iterate(correction, size, last.W, tol, _NEWTON_STEPS, _SLOWEST_RATE)
        attempts = jnp.where(result.change < jnp.inf, last.attempts + 1, _MOST_JACOBIANS)
        return _Newton(result.x, inverse, attempts, result.converged)

    def is_open(last: _Newton) -> Array:
        return ~last.converged & (last.attempts < _MOST_JACOBIANS)

    start = _Newton(guess, inverse, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(is_open, attempt, start)


def _unseen_error(
    step: _Step, start: Inexact[Array, "d+1 n"], found: _Newton
) -> Float[Array, " d"]:
    """A bound on the effect of a switch ahead of the first node, which shorter steps may miss too.

    The force at the start then lies off the parabola through the nodes. That gap acts for no longer
    than until the first node.
    """
    at_nodes = jax.vmap(step.dynamics.nonlinear, 1)(step.levels(found.W))
    gap = step.dynamics.nonlinear(start) - _TO_START @ at_nodes
    impulse = NODES[0] / INTEGRATE[-1, 0] * gap
    change = (found.inverse[:, : len(gap)] @ impulse).reshape(found.W.shape)
    return jnp.abs(step.reach[:-1, -1] @ change).max(axis=1)


class Run(NamedTuple):
    """So many equal steps, as far as they have come."""

    end: Inexact[Array, "d+1 n"]
    """The latest `x, x', ..., x^(d)`."""
    moments: Inexact[Array, "4 d+1 n"] | None
    """Their Legendre moments over the interval, if the model has delays."""
    peaks: Float[Array, " d"]
    """The largest entry of each level of the state so far."""
    unseen: Float[Array, " d"]
    """The largest error in each level that a switch may have caused in one step."""
    is_sound: Bool[Array, ""]


def _blank_run(interval: Interval, z: Array) -> Run:
    end = jnp.pad(z, ((0, 1), (0, 0)))
    moments = None if interval.delayed is None else jnp.zeros((4, *end.shape), z.dtype)
    peaks = jnp.abs(jax.lax.stop_gradient(z)).max(axis=1)
    return Run(end, moments, peaks, jnp.zeros_like(peaks), jnp.array(True))


def take_steps(
    interval: Interval, z: Inexact[Array, "d n"], count: Array, tol: Array, is_jump: bool = False
) -> Run:
    """`count` equal steps. Newton's method stops at `tol` of the state's size.

    With `is_jump` the steps stand for an instant, in which no switch takes time to cross.
    """
    d, n = z.shape
    watches_switches = not is_jump and has_corners(interval.dynamics, z)
    reach, of_state = _integrals(d, interval.length / count)

    def advance(carry: PyTree) -> PyTree:
        k, run, guess, inverse = carry
        shares = (k + NODES) / count
        delayed = 0.0 if interval.delayed is None else cubic_at(interval.delayed, shares)
        known = (of_state[..., None] * run.end[:-1]).sum(axis=2)
        step = _Step(interval.dynamics, reach, known, delayed)
        found = _solve(jax.lax.stop_gradient(step), guess, inverse, k == 0, tol)
        levels = step.levels(_implicit(step, found.W))

        moments = run.moments
        if moments is not None:
            weights = moment_weights(shares) * INTEGRATE[-1] / count
            moments = moments + jnp.einsum("ij,ljn->iln", weights, levels)
        end = levels[:, -1]
        peaks = jnp.maximum(run.peaks, jnp.abs(jax.lax.stop_gradient(end[:-1])).max(axis=1))
        is_sound = found.converged
        unseen = run.unseen
        if watches_switches:
            is_sound &= misses_no_switch(interval.dynamics, run.end[:2], end[:2])
            fixed = jax.lax.stop_gradient((step, run.end))
            unseen = jnp.maximum(unseen, _unseen_error(*fixed, found))
        # A parabola that has just crossed the input's jump is a worse guess than none.
        guess = jnp.where(k > 0, (EXTRAPOLATE[..., None] * found.W).sum(axis=1), 0)
        return k + 1, Run(end, moments, peaks, unseen, is_sound), guess, found.inverse

    def is_running(carry: PyTree) -> Array:
        k, run, *_ = carry
        return (k < count) & run.is_sound

    guess = jnp.zeros((3, n), z.dtype)
    start = jnp.array(0), _blank_run(interval, z), guess, jnp.zeros((3 * n, 3 * n), z.dtype)
    return jax.lax.while_loop(is_running, advance, start)[1]


def settle(interval: Interval, z: Inexact[Array, "d n"]) -> Run:
    """The start of the interval, once the algebraic states have followed the input.

    Two steps take them there, which are too short for the other states to move.
    """
    dynamics, length, delayed = interval
    if delayed is not None:
        dynamics = dynamics._replace(drive=dynamics.drive - cubic_at(delayed, np.zeros(1))[0])
    sizes = jnp.abs(jax.lax.stop_gradient(dynamics.K)).max(axis=(1, 2))
    rate = ((sizes[:-1] / sizes[-1]) ** (1 / np.arange(len(z), 0, -1))).max()
    rate = jnp.maximum(jnp.nan_to_num(rate, posinf=0), 1 / jax.lax.stop_gradient(length))
    instant = Interval(dynamics, epsilon() ** 0.5 / rate)
    # So short a step magnifies the rounding errors in a singular mass matrix.
    return take_steps(instant, z, jnp.array(2), jnp.asarray(epsilon() ** 0.4), is_jump=True)


def _scaled_poles(interval: Interval, levels: Array, is_regular: bool) -> Inexact[Array, " dn"]:
    """The linearization's poles times the interval's length. Infinite ones lie far to the left."""
    slopes = interval.dynamics.slopes(levels)
    d = len(slopes) - 1
    n = slopes.shape[1]
    slopes = slopes * interval.length ** np.arange(d, -1.0, -1)[:, None, None]
    chained = (d - 1) * n
    E = jnp.vstack([np.eye(chained, d * n), jnp.pad(slopes[-1], ((0, 0), (chained, 0)))])
    A = jnp.vstack([np.eye(chained, d * n, k=n), -jnp.hstack(list(slopes[:-1]))])
    inverted = one_at_a_time(jnp.linalg.eigvals)(_invert(E - _SHIFT * A) @ E)
    # Rounding scatters the zeros that algebraic equations give, most of all repeated ones.
    is_infinite = jnp.abs(inverted) < epsilon() ** (0.7 if is_regular else 0.33)
    return jnp.where(is_infinite, -1 / epsilon(), (1 - 1 / inverted) / _SHIFT)


def _follows_modes(poles: AnyArray, count: Array | int, rtol: float) -> Bool[Array, ""]:
    xp = library(poles)
    factor = stability_function(poles / count)
    # Relative to a mode that grows, so that nothing overflows.
    growth = xp.maximum(poles.real, 0)
    errors = xp.exp(count * xp.log(factor) - growth) - xp.exp(poles - growth)
    return (xp.abs(errors) <= rtol**_LOOSER).all()


def first_count(poles: Inexact[np.ndarray, " poles"], rtol: float) -> int:
    """Where the doubling starts: at half the steps that these modes need, or a little more."""
    counts = (1, 2, 3, 4, 6, 8, 12)
    enough = (count for count in counts if _follows_modes(poles, 2 * count, rtol))
    return next(enough, counts[-1])


class Accuracy(NamedTuple):
    """The static part of a step."""

    rtol: float
    first_count: int
    is_regular: bool
    """Whether the mass matrix is known to give the highest derivative."""


def _newton_tolerance(rtol: float, count: Array) -> Float[Array, ""]:
    """What the iterations leave adds up over the steps, and must not be read as their error."""
    return jnp.maximum(0.03 * rtol / count, 20 * epsilon())


def advance(interval: Interval, z: Inexact[Array, "d n"], accuracy: Accuracy) -> Run:
    """The run that meets `rtol`. If there is none, it is not sound."""
    rtol, first, is_regular = accuracy
    if not is_regular and has_corners(interval.dynamics, z):
        # An algebraic state's own jump must not be taken for a switch.
        settled = settle(interval, z)
        z = settled.end[:-1] * jnp.where(settled.is_sound, 1, jnp.nan)
    fixed = jax.lax.stop_gradient(interval)
    rates = fixed.length ** -np.arange(1.0 * len(z))

    def refine(carry: PyTree) -> PyTree:
        count, coarse, _ = carry
        fine = take_steps(interval, z, count, _newton_tolerance(rtol, count))
        end, earlier = jax.lax.stop_gradient((fine.end, coarse.end))
        # A velocity that has died out need not be right to its own digits.
        sizes = jnp.maximum(fine.peaks, _LEAST_RATE * rates * fine.peaks[0])
        errors = jnp.maximum(peak((end - earlier)[:-1], axis=1), fine.unseen / _UNSEEN_SLACK)
        is_settled = (errors <= rtol * sizes).all()
        agrees = fine.is_sound & coarse.is_sound & is_settled

        def follows_modes() -> Array:
            return _follows_modes(_scaled_poles(fixed, end, is_regular), count, rtol)

        return 2 * count, fine, jax.lax.cond(agrees, follows_modes, lambda: jnp.array(False))

    # Nothing comes of NaN, which an earlier step may have left.
    is_finite = jnp.isfinite(z.sum() + fixed.dynamics.drive.sum() + fixed.dynamics.K.sum())

    def is_open(carry: PyTree) -> Array:
        count, _, is_done = carry
        return is_finite & ~is_done & (count <= MOST_STEPS)

    nothing = _blank_run(interval, z)._replace(is_sound=jnp.array(False))
    start = jnp.array(first), nothing, jnp.array(False)
    _, run, is_done = jax.lax.while_loop(is_open, refine, start)
    return run._replace(is_sound=is_done)
