"""Radau IIA as an adaptive method."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from ...problem import TimeProblem, scheduled, terms
from ..step_control import FEWEST_STEPS, AdaptiveMethod, Tolerance, TrialStep, least_step
from . import radau
from .stages import newton, predict
from .step import error_size, local_error, refined_channels, stage_equations

_MOST_FORCED = 6
"""A jump takes a few steps to cross that fail the error test. A blow-up takes many more."""


class RadauState(NamedTuple):
    """All that the next step needs."""

    z: Inexact[Array, "d n"]
    W: Inexact[Array, "3 n"]
    piece: Inexact[Array, "4 n"]
    h: Float[Array, ""]

    def guess(self, h: Array) -> Inexact[Array, "3 n"]:
        return predict(self.W, self.piece, h / self.h)


def initial_state(problem: TimeProblem) -> RadauState:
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


def _attempt(
    problem: TimeProblem,
    tolerance: Tolerance,
    scales: tuple[Array, Array],
    t: Array,
    end: Array,
    state: RadauState,
    seen: PyTree[Array],
) -> TrialStep:
    """`seen` holds the states' peaks so far, and how many steps in a row have been forced."""
    earlier_peaks, forced = seen
    h = end - t
    stages = stage_equations(problem, state.z, t, h)
    guess = state.guess(h)
    inverse = stages.preconditioner(guess)
    W, converged = newton(stages, inverse, guess, tolerance.newton)
    piece = radau.pieces(state.z, W, h)

    levels = len(earlier_peaks)
    ends = jnp.abs(piece[:levels, -1])
    peaks = jnp.maximum(earlier_peaks, ends)
    allowed = tolerance.allowed(peaks, jnp.maximum(ends, jnp.abs(piece[:levels, 0])))
    errors = local_error(problem, piece, inverse, t, h)
    error = error_size(errors[:levels])
    sound = converged & jnp.isfinite(error.sum() + ends.sum())
    ratio = jnp.where(error == 0, 0, error / allowed).max()

    # Where an algebraic variable jumps, no step is short enough to pass the test. The sign is an
    # error that no finite slope explains. At the least step, rounding in a dense E would swamp A.
    instant, spacing = scales
    least = 2 * least_step(problem, t)
    jump = (h < instant) & ((forced > 0) | (ratio * tolerance.rtol > 1e3 * h / spacing))
    force = (ratio > 1) & (jump | (h < least)) & (forced < _MOST_FORCED)
    forced = jnp.where(h < 32 * jnp.maximum(instant, least), forced + force, 0)
    peaks = jnp.where(force, earlier_peaks, peaks)
    ratio = jnp.where(sound, jnp.where(force, 0.5, ratio), 50.0)
    state = RadauState(piece[:-1, -1], W, piece[0], h)
    channels = refined_channels(problem, piece, errors)
    return TrialStep(
        state, (peaks, forced), ratio, lambda at: radau.evaluate(channels, (at - t) / h)
    )


def radau_method(problem: TimeProblem, tolerance: Tolerance) -> AdaptiveMethod:
    levels = 1 + max(c.power for c in problem.system.C.coefficients)
    peaks = jnp.pad(jnp.abs(problem.z0), ((0, 1), (0, 0)))[:levels]
    attempt = functools.partial(_attempt, problem, tolerance, _time_scales(problem))
    return AdaptiveMethod(attempt, 4, initial_state(problem), (peaks, jnp.array(0)))
