"""Many runs of one small second-order model at once, on a fixed grid, to compare two models.

Both models then have the same error in time, which cancels, and a tensor is read once for all the
runs. The method is the L-stable one of order 2 in Alexander, "Diagonally Implicit Runge-Kutta
Methods for Stiff O.D.E.'s" (1977). It damps what the grid does not resolve, such as the stretching
of a slender part, and hardly damps the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._model import System, polynomial_at, power_blocks, uses_velocity
from ...._support import one_at_a_time, quick_jit
from ...newton import Iteration, iterate, peak
from ...problem import at_parameters
from .jacobians import dense_jacobian

_GAMMA = 1 - np.sqrt(0.5)
_ITERATIONS, _SLOW, _JACOBIANS = 6, 4, 8
"""A Jacobian serves so many iterations, and later stages too while they need fewer than `_SLOW`."""


def vibrates(system: System) -> bool:
    """Whether it is `M x'' + D x' + K x = B u + ...`, with outputs in x, x' and u."""
    highest = [(system.K, 2), (system.B, 0), (system.C, 1), (system.D, 0)]
    plain = all(c.is_monomial and c.power <= k for x, k in highest if x for c in x.coefficients)
    return plain and system.is_real and any(c.power == 2 for c in system.K.coefficients)


class Runs(NamedTuple):
    """With one row for each."""

    u: Callable[[Array], Array]
    span: Float[Array, " runs"]
    p: Float[Array, "runs d"]
    x0: Float[Array, "runs n"]


class _Stage(NamedTuple):
    """The equation for the acceleration a, where `x' = v + tau a` and `x = x + tau x'`."""

    x: Array
    v: Array
    u: Array
    p: Array
    tau: Array

    def motion(self, a: Array) -> tuple[Array, Array]:
        return self.x + self.tau * (self.v + self.tau * a), self.v + self.tau * a

    def residual(self, system: System, a: Array) -> Array:
        levels = *self.motion(a), a
        total = -polynomial_at(system, levels[0], self.u, self.p, levels[1])
        for c, matrix in zip(system.K.coefficients, system.K.matrices):
            total += c.gain(self.p) * matrix.apply(levels[c.power])
        return total - system.B.apply(0.0, self.p, self.u)

    def jacobian(self, system: System, a: Array) -> Array:
        (x, v), system = self.motion(a), at_parameters(system, self.p)
        total = system.K(1 / self.tau) - dense_jacobian(system, x, self.u, v)
        if uses_velocity(system):
            total -= dense_jacobian(system, x, self.u, v, True) / self.tau
        return self.tau**2 * total


def _solve(
    system: System, stages: _Stage, last: Iteration, inverse: Array, size: Array, tol: Array
) -> tuple[Iteration, Array]:
    """A run that has failed is no longer iterated."""

    def chord(
        stage: _Stage, a: Array, inverse: Array, size: Array, live: Bool[Array, ""]
    ) -> Iteration:
        def sizes(step: Array, a: Array) -> tuple[Array, Array]:
            return stage.tau**2 * peak(step), jnp.maximum(size, peak(stage.motion(a)[0]))

        return iterate(
            lambda a: inverse @ stage.residual(system, a), sizes, a, tol, _ITERATIONS * live, 0.5
        )

    def renewed(a: Array) -> Array:
        return jax.vmap(lambda stage, a: one_at_a_time(jnp.linalg.inv)(stage.jacobian(system, a)))(
            stages, a
        )

    def attempt(carry: tuple[Iteration, Array, Array]) -> tuple[Iteration, Array, Array]:
        found, inverse, count = carry
        stale = (count > 0) | (found.taken >= _SLOW).any()
        inverse = jax.lax.cond(stale, renewed, lambda _: inverse, found.x)
        return jax.vmap(chord)(stages, found.x, inverse, size, last.converged), inverse, count + 1

    def unsolved(carry: tuple[Iteration, Array, Array]) -> Array:
        return (carry[2] == 0) | (last.converged & ~carry[0].converged).any() & (
            carry[2] < _JACOBIANS
        )

    return jax.lax.while_loop(unsolved, attempt, (last, inverse, jnp.array(0)))[:2]


@quick_jit(2)
def run_vibrations(
    system: System, runs: Runs, samples: int, steps: Array, tol: Array
) -> tuple[Float[Array, "runs samples q"], Float[Array, "runs samples n"]]:
    """The outputs and the states, with so many `steps` between samples. A failed run has NaN."""
    h, zeros = runs.span / (samples - 1) / steps, jnp.zeros_like(runs.x0)
    inputs = jax.vmap(lambda u, t: u(t))

    def stage(k: Array, carry: tuple) -> tuple:
        known, last, inverse, size = carry
        first = k % 2 == 0
        u = inputs(runs.u, h * (k // 2 + jnp.where(first, _GAMMA, 1)))
        stages = _Stage(*known, u, runs.p, _GAMMA * h)
        last, inverse = _solve(system, stages, last, inverse, size, tol)
        motion = jax.vmap(_Stage.motion)(stages, last.x)
        # The second stage starts from the first one's slopes, taken over the rest of the step.
        reach = jnp.where(first, 1 / _GAMMA - 1, 1)
        known = tuple(a + reach * (b - a) for a, b in zip(known, motion))
        return known, last, inverse, jnp.maximum(size, jnp.abs(motion[0]).max(axis=1))

    def interval(carry: tuple, i: Array) -> tuple[tuple, Array]:
        later = jax.lax.fori_loop(
            2 * steps * i, 2 * steps * jnp.minimum(i + 1, samples - 1), stage, carry
        )
        return later, jnp.where(carry[1].converged[:, None], jnp.stack(carry[0]), jnp.nan)

    start = Iteration(zeros, 0 * h, 0 * h, jnp.full(len(h), _SLOW), h > 0)
    carry = (runs.x0, zeros), start, zeros[:, None] * zeros[..., None], 0 * h
    x, v = jax.lax.scan(interval, carry, jnp.arange(samples))[1].transpose(1, 2, 0, 3)

    def outputs(x: Array, v: Array, u: Callable[[Array], Array], span: Array, p: Array) -> Array:
        C, Cv = power_blocks(system.C, p, (0, 1))
        y = x @ C.T + v @ Cv.T
        return (
            y
            if system.D is None
            else y + jax.vmap(u)(jnp.linspace(0, span, samples)) @ system.D(0.0, p).T
        )

    return jax.vmap(outputs)(x, v, *runs[:3]), x
