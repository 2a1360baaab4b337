"""Radau IIA as an adaptive method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PyTree

from ...._support import add_up
from ...._support import ratio as ratio_of
from ...problem import TimeProblem, apply, scheduled, terms
from ..step_control import FEWEST_STEPS, AdaptiveMethod, Tolerance, TrialStep, least_step
from . import radau
from .preconditioner import Preconditioner
from .stages import newton, predict
from .step import defects, error_size, local_error, refined_channels, stage_equations

_MOST_FORCED = 6
"""A jump takes a few steps to cross that fail the error test. A blow-up takes many more."""
_UNREAD_SLACK = 30
"""Velocities that no output reads are controlled for the sake of jumps. Elsewhere the
estimate overstates their effect, and with this slack they seldom shorten a step."""


class RadauState(NamedTuple):
    """All that the next step needs."""

    z: Inexact[Array, "d n"]
    W: Inexact[Array, "3 n"]
    piece: Inexact[Array, "4 n"]
    h: Float[Array, ""]

    def guess(self, h: Array) -> Inexact[Array, "3 n"]:
        return predict(self.W, self.piece, h / self.h)


class SolvedStep(NamedTuple):
    t: Float[Array, ""]
    h: Float[Array, ""]
    W: Inexact[Array, "3 n"]
    inverse: Preconditioner


class Watcher(NamedTuple):
    """Something that advances with the solution, and that the steps must suit too."""

    advance: Callable[[SolvedStep, PyTree], tuple[PyTree, PyTree, Array]]
    """Gives its state after a regular step, that after a forced one, and its error's ratio."""
    start: PyTree


class _Memory(NamedTuple):
    peaks: Float[Array, "levels n"]
    """Those of the states so far."""
    forced: Int[Array, ""]
    """How many steps in a row have been forced."""
    watched: PyTree


def levels_read(problem: TimeProblem) -> int:
    """How many of `x, x', ...` the outputs take."""
    return 1 + max(c.power for c in problem.system.C.coefficients)


def measured_levels(problem: TimeProblem, levels: Inexact[Array, "levels *k n"]) -> Array:
    """Those of `x, x', ...` that the outputs take, and the other rates weighted by their masses.

    A jump in a force shows in the rates first. Those of massless states jump themselves, and must
    not count.
    """
    d = len(problem.z0)
    read = levels_read(problem)
    is_used = _used_derivatives(problem, read).reshape(read, *[1] * (levels.ndim - 2), -1)
    taken = jnp.where(is_used, levels[:read], 0)
    if read >= d:
        return taken
    masses = [matrix for c, matrix in terms(problem.system.K) if c.power == d]
    momenta = add_up(jnp.abs(apply(mass, levels[read:d])) for mass in masses)
    largest = add_up(jnp.abs(mass.data).max(initial=0) for mass in masses)
    return jnp.concatenate([taken, ratio_of(momenta, largest)])


def _slack(problem: TimeProblem, count: int) -> Float[np.ndarray, "count 1"]:
    """The factor on the tolerance of each measured level."""
    return np.where(np.arange(count) < levels_read(problem), 1, _UNREAD_SLACK)[:, None]


def _initial_state(problem: TimeProblem) -> RadauState:
    zeros = jnp.zeros((4, problem.system.order), problem.z0.dtype)
    return RadauState(problem.z0, zeros[1:], zeros, problem.span)


def _time_scales(problem: TimeProblem) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A step that is negligible against both the dynamics and `ts`, and the spacing of `ts`."""
    d = len(problem.z0)
    norms = [jnp.zeros(())] * (d + 1)
    P = problem.parameters(problem.times)
    for c, matrix in terms(problem.system.K):
        norms[c.power] += jnp.abs(scheduled(c, P, c.scale)) * jnp.abs(matrix.data).max(initial=0)
    rate = jnp.stack([(norms[k] / norms[d]).max() ** (1 / (d - k)) for k in range(d)]).max()
    spacing = jnp.minimum(problem.span / FEWEST_STEPS, jnp.diff(problem.times).mean())
    return jnp.fmin(1e-7 / rate, 1e-5 * spacing), spacing


def _used_derivatives(problem: TimeProblem, levels: int) -> Array:
    """Which entries of `x, x', ...` the equations or the outputs need.

    The derivative of an algebraic state is no such entry, and no step can make it accurate.
    """
    used = [jnp.full(problem.system.order, level == 0) for level in range(levels)]
    for c, matrix in terms(problem.system.K) + terms(problem.system.C):
        for level in range(1, min(levels, c.power + 1)):
            used[level] |= matrix.absolute_sums(0) > 0
    return jnp.stack(used)


def _attempt(
    problem: TimeProblem,
    tolerance: Tolerance,
    scales: tuple[Array, Array],
    watcher: Watcher | None,
    t: Array,
    end: Array,
    state: RadauState,
    seen: _Memory,
) -> TrialStep:
    earlier_peaks, forced, watched = seen
    h = end - t
    stages = stage_equations(problem, state.z, t, h)
    guess = state.guess(h)
    inverse = stages.preconditioner(guess)
    W, converged = newton(stages, inverse, guess, tolerance.newton)
    piece = radau.pieces(state.z, W, h)

    sizes = jnp.abs(measured_levels(problem, piece[:, ::3]))
    ends = sizes[:, 1]
    peaks = jnp.maximum(earlier_peaks, ends)
    allowed = tolerance.allowed(peaks, jnp.maximum(ends, sizes[:, 0])) * _slack(problem, len(peaks))
    errors = local_error(defects(problem, piece, t, h), inverse, h)
    error = error_size(measured_levels(problem, errors))
    sound = converged & jnp.isfinite(error.sum() + ends.sum())
    ratio = jnp.where(error == 0, 0, error / allowed).max()
    if_forced = watched
    if watcher is not None:
        step = SolvedStep(t, h, W, inverse)
        watched, if_forced, its_ratio = watcher.advance(step, watched)
        ratio = jnp.maximum(ratio, its_ratio)
        sound &= jnp.isfinite(its_ratio)

    # Where an algebraic variable jumps, no step is short enough to pass the test. The sign is an
    # error that no finite slope explains. At the least step, rounding in a dense E would swamp A.
    instant, spacing = scales
    least = 2 * least_step(problem, t)
    jump = (h < instant) & ((forced > 0) | (ratio * tolerance.rtol > 1e3 * h / spacing))
    force = (ratio > 1) & (jump | (h < least)) & (forced < _MOST_FORCED)
    forced = jnp.where(h < 32 * jnp.maximum(instant, least), forced + force, 0)
    peaks = jnp.where(force, earlier_peaks, peaks)
    watched = jax.tree.map(lambda a, b: jnp.where(force, a, b), if_forced, watched)
    ratio = jnp.where(sound, jnp.where(force, 0.5, ratio), 50.0)
    state = RadauState(piece[:-1, -1], W, piece[0], h)
    channels = refined_channels(problem, piece, errors)
    memory = _Memory(peaks, forced, watched)
    return TrialStep(state, memory, ratio, lambda at: radau.evaluate(channels, (at - t) / h))


def radau_method(
    problem: TimeProblem, tolerance: Tolerance, watcher: Watcher | None = None
) -> AdaptiveMethod:
    peaks = jnp.abs(measured_levels(problem, jnp.pad(problem.z0, ((0, 1), (0, 0)))))
    memory = _Memory(peaks, jnp.array(0), None if watcher is None else watcher.start)
    attempt = functools.partial(_attempt, problem, tolerance, _time_scales(problem), watcher)
    return AdaptiveMethod(attempt, 4, _initial_state(problem), memory)
