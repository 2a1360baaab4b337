"""Many runs of one small model of up to second order side by side, on a fixed grid.

Two models that are compared have the same error in time, which cancels, and a tensor is read once
for all the runs. The method is generalized alpha: Chung and Hulbert, "A time integration algorithm
for structural dynamics with improved numerical dissipation", J. Appl. Mech. 60 (1993). It is of
order 2 with one implicit equation a step. It damps what the grid does not resolve, such as the
stretching of a slender part, and hardly damps the rest.

The runs lie along the last axis of every array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._linalg import eliminate
from ..._model import ForceKernel, Motion, System
from ..._support import AnyArray, quick_jit
from ..newton import Iteration, iterate, peak

_RADIUS = 0.7
"""What a step leaves of a motion that is far too fast for it."""
_ALPHA_M = (2 * _RADIUS - 1) / (_RADIUS + 1)
_ALPHA_F = _RADIUS / (_RADIUS + 1)
_GAMMA = 0.5 - _ALPHA_M + _ALPHA_F
_BETA = (_GAMMA + 0.5) ** 2 / 4

_ITERATIONS = 20
"""A step that needs more corrections, or more tangents, has failed."""
_SLOWEST_RATE = 0.4
"""Where the corrections shrink more slowly, an exact tangent is cheaper than going on."""

States = Float[Array, "n runs"]
Matrices = Float[Array, "n n runs"]


def fits_grid(system: System) -> bool:
    """Whether it is `M x'' + D x' + K x = B u + ...`, with outputs up to x''. M may be 0."""
    for total, highest in [(system.K, 2), (system.B, 0), (system.C, 2), (system.D, 0)]:
        coefficients = () if total is None else total.coefficients
        if not all(c.is_monomial and c.power <= highest for c in coefficients):
            return False
    return system.is_real


class Runs(NamedTuple):
    """What differs between the runs."""

    weights: Complex[Array, "m tones runs"]
    rates: Complex[Array, "m tones runs"]
    """The input is the real part of `sum(weights * exp(rates t))`."""
    h: Float[Array, " runs"]
    p: Float[Array, "d runs"]
    x0: Float[Array, "n runs"]
    v0: Float[Array, "n runs"]
    stiffness: Float[Array, "n n runs"]
    damping: Float[Array, "n n runs"]
    mass: Float[Array, "n n runs"]
    B: Float[Array, "n m runs"]
    preconditioner: Float[Array, "n n"] | None = None
    """It brings the `leading_matrix` near to 1, where that needs pivots."""

    @property
    def leading_matrix(self) -> Matrices:
        """The linear part of the derivative of a step's equations."""
        by_velocity = _GAMMA / (_BETA * self.h)
        by_acceleration = (1 - _ALPHA_M) / ((1 - _ALPHA_F) * _BETA * self.h**2)
        return self.stiffness + by_velocity * self.damping + by_acceleration * self.mass


class _Misfit(NamedTuple):
    """What the kernel's other terms had beyond their guide, when they were last evaluated."""

    forces: Float[Array, "2 n runs"]
    """At the last two steps."""
    tangent: Matrices


class _State(NamedTuple):
    x: States
    v: States
    acceleration: States
    average: States
    """The method's own acceleration, a weighted mean of the true ones, which moves x and v."""
    size: Float[Array, " runs"]
    """The peak of x so far."""
    alive: Bool[Array, " runs"]
    misfit: _Misfit | None


def _times(matrices: Matrices, x: States) -> States:
    return (matrices * x).sum(axis=1)


def _moved(before: _State, h: Float[Array, " runs"], move: States) -> _State:
    """The state after a step in which x goes so far beyond where it would coast to."""
    average = move / (_BETA * h**2)
    x = before.x + h * before.v + h**2 * (0.5 - _BETA) * before.average + move
    v = before.v + h * ((1 - _GAMMA) * before.average + _GAMMA * average)
    mean = (1 - _ALPHA_M) * average + _ALPHA_M * before.average
    acceleration = (mean - _ALPHA_F * before.acceleration) / (1 - _ALPHA_F)
    return before._replace(x=x, v=v, acceleration=acceleration, average=average)


class _Step:
    """The equations `known + lead move = force(x)` of one step, for the `move` of `_moved`."""

    def __init__(self, kernel: ForceKernel, runs: Runs, lead: Matrices, before: _State, u: Array):
        self.kernel = kernel
        self.runs = runs
        self.lead = lead
        self.before = before
        self.u = u
        self.coasting = _moved(before, runs.h, jnp.zeros_like(before.x))
        self.known = (
            _times(runs.mass, self.coasting.acceleration)
            + _times(runs.damping, self.coasting.v)
            + _times(runs.stiffness, self.coasting.x)
            - _times(runs.B, u)
        )

    def _motion(self, move: States) -> Motion:
        now = _moved(self.before, self.runs.h, move)
        return Motion(now.x, self.u, now.v)

    def _polynomial_part(self, move: States) -> tuple[States, States, Matrices]:
        """The residual without the other terms, their guide's force, and the tangent with that."""
        x = jax.lax.optimization_barrier(self.coasting.x + move)
        residual = self.known + _times(self.lead, move)
        guided: AnyArray = jnp.zeros_like(x)
        matrix = self.lead
        if self.kernel.tensors is not None:
            force, tangent = self.kernel.tensors(x, self.runs.p)
            residual -= force
            matrix -= tangent
        if self.kernel.guide is not None:
            guided, tangent = self.kernel.guide(x, self.runs.p)
            matrix -= tangent
        return residual, jnp.asarray(guided), matrix

    def _size(self, step: States, move: States) -> tuple[Array, Array]:
        return peak(step, 0), jnp.maximum(self.before.size, peak(self.coasting.x + move, 0))

    def solve_polynomial(self, guess: States, misfit: States | float, tol: Array) -> Iteration:
        """Newton's method, with the guide and a known `misfit` in place of the other terms."""

        def correction(move: States) -> States:
            residual, guided, matrix = self._polynomial_part(move)
            return eliminate(matrix, residual - guided - misfit, self.runs.preconditioner)

        limit = jnp.where(self.before.alive, _ITERATIONS, 0)
        return iterate(correction, self._size, guess, tol, limit, np.inf)

    def _tangent_misfit(self, move: States) -> Matrices:
        at = self._motion(move)
        slopes = self.kernel.other_tangents(at, self.runs.p)
        misfit = slopes[0]
        if self.kernel.uses_velocity:
            misfit += _GAMMA / (_BETA * self.runs.h) * slopes[1]
        if self.kernel.guide is not None:
            misfit -= self.kernel.guide(at.x, self.runs.p)[1]
        return misfit

    def solve_exactly(self, guess: States, misfit: _Misfit, tol: Array) -> _State:
        """With the true force of the other terms, but their true tangent only if that is needed."""
        alive = self.before.alive

        def attempt(carry: tuple[States, Array, Matrices, Array]) -> tuple:
            move, converged, stale, count = carry
            is_open = alive & ~converged
            renewed = jax.lax.cond(count > 0, lambda: self._tangent_misfit(move), lambda: stale)
            tangent = jnp.where(is_open, renewed, stale)

            def correction(move: States) -> States:
                residual, _, matrix = self._polynomial_part(move)
                force = self.kernel.other_forces(self._motion(move), self.runs.p)
                return eliminate(matrix - tangent, residual - force, self.runs.preconditioner)

            limit = jnp.where(is_open, _ITERATIONS, 0)
            found = iterate(correction, self._size, move, tol, limit, _SLOWEST_RATE)
            return found.x, converged | found.converged, tangent, count + 1

        def goes_on(carry: tuple[States, Array, Matrices, Array]) -> Array:
            _, converged, _, count = carry
            return (alive & ~converged).any() & (count < _ITERATIONS)

        start = guess, jnp.zeros_like(alive), misfit.tangent, jnp.array(0)
        move, converged, tangent, _ = jax.lax.while_loop(goes_on, attempt, start)
        # The equations hold now, so the true force is what balances the rest.
        force, guided, _ = self._polynomial_part(move)
        misfit = _Misfit(jnp.stack([misfit.forces[1], force - guided]), tangent)
        return _moved(self.before, self.runs.h, move)._replace(alive=converged, misfit=misfit)

    def solve(self, tol: Array) -> _State:
        before = self.before
        h = self.runs.h
        # The velocity carries on, unlike the acceleration, which jitters in stiff directions.
        guess = -(h**2) * (0.5 - _BETA) * before.average
        if before.misfit is None:
            found = self.solve_polynomial(guess, 0.0, tol)
            now = _moved(before, h, found.x)._replace(alive=found.converged)
        else:
            if self.kernel.guide is not None:
                # It does the bulk of the work, so that few evaluations of the true force are left.
                older, newer = before.misfit.forces
                found = self.solve_polynomial(guess, 2 * newer - older, tol)
                guess = jnp.where(found.converged, found.x, guess)
            now = self.solve_exactly(guess, before.misfit, tol)
        return now._replace(size=jnp.maximum(before.size, jnp.abs(now.x).max(axis=0)))


@quick_jit(hoists=False)
def run_vibrations(
    kernel: ForceKernel, runs: Runs, marks: Int[AnyArray, " samples"], tol: Float[AnyArray, ""]
) -> Float[Array, "samples 3 n runs"]:
    """x, x' and x'' after each of these numbers of steps. A failed run has NaN."""
    lead = runs.leading_matrix

    def step(k: Array, before: _State) -> _State:
        u = (runs.weights * jnp.exp(runs.rates * ((k + 1) * runs.h))).real.sum(axis=1)
        return _Step(kernel, runs, lead, before, u).solve(jnp.asarray(tol))

    def interval(before: _State, steps: tuple[Array, Array]) -> tuple[_State, Array]:
        now = jax.lax.fori_loop(*steps, step, before)
        return now, jnp.where(now.alive, jnp.stack([now.x, now.v, now.acceleration]), jnp.nan)

    rest = jnp.zeros_like(runs.x0)
    misfit = None
    if kernel.others is not None:
        misfit = _Misfit(jnp.stack([rest, rest]), jnp.zeros_like(lead))
    start = _State(runs.x0, runs.v0, rest, rest, jnp.abs(runs.x0).max(axis=0), runs.h > 0, misfit)
    return jax.lax.scan(interval, start, (jnp.append(0, marks[:-1]), jnp.asarray(marks)))[1]
