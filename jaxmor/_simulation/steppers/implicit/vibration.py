"""Many runs of one small second-order model at once, on a fixed grid, to compare two models.

Both models then have the same error in time, which cancels, and a tensor is read once for all the
runs. The method is the L-stable one of order 2 in Alexander, "Diagonally Implicit Runge-Kutta
Methods for Stiff O.D.E.'s" (1977). It damps what the grid does not resolve, such as the stretching
of a slender part, and hardly damps the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._model import System, polynomial_at, power_blocks, rebuild, uses_velocity
from ...._support import one_at_a_time, quick_jit
from ...newton import Iteration, iterate, peak
from ...problem import at_parameters
from .jacobians import dense_jacobian

_GAMMA = 1 - np.sqrt(0.5)
_CHORD_STEPS, _NEWTON_STEPS = 6, 20
_PAUSE = 24
"""Where an old Jacobian has failed twice running, it is not tried for so many stages."""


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


class _Memory(NamedTuple):
    """What one stage hands to the next."""

    known: tuple[Float[Array, "runs n"], Float[Array, "runs n"]]
    accelerations: Float[Array, "4 runs n"]
    inverse: Float[Array, "runs n n"]
    size: Float[Array, " runs"]
    alive: Bool[Array, " runs"]
    failures: Int[Array, ""]


def _solve(
    system: System, stages: _Stage, past: _Memory, guess: Array, tol: Array
) -> tuple[Array, _Memory]:
    """By the last Jacobian if that converges. It does not once a stiff direction has turned."""

    def sizes(stage: _Stage, size: Array, step: Array, a: Array) -> tuple[Array, Array]:
        return stage.tau**2 * peak(step), jnp.maximum(size, peak(stage.motion(a)[0]))

    def solve(steps: Array, slowest: float, correction: Callable[..., Array]) -> Iteration:
        def one(stage: _Stage, a: Array, inverse: Array, size: Array, limit: Array) -> Iteration:
            measure = functools.partial(sizes, stage, size)
            return iterate(
                functools.partial(correction, stage, inverse), measure, a, tol, limit, slowest
            )

        return jax.vmap(one)(stages, guess, past.inverse, past.size, steps * past.alive)

    def inverted(stage: _Stage, a: Array) -> Array:
        return one_at_a_time(jnp.linalg.inv)(stage.jacobian(system, a))

    def newton() -> tuple[Iteration, Array, Array]:
        found = solve(
            jnp.array(_NEWTON_STEPS),
            np.inf,
            lambda stage, _, a: inverted(stage, a) @ stage.residual(system, a),
        )
        failures = (past.failures + 1) % _PAUSE
        inverse = jax.lax.cond(
            failures < 2, jax.vmap(inverted), lambda *_: past.inverse, stages, found.x
        )
        return found, inverse, failures

    steps = _CHORD_STEPS * (past.failures < 2)
    found = solve(steps, 0.3, lambda stage, inverse, a: inverse @ stage.residual(system, a))
    done = (found.converged | ~past.alive).all()
    found, inverse, failures = jax.lax.cond(
        done, lambda: (found, past.inverse, 0 * past.failures), newton
    )
    return found.x, past._replace(inverse=inverse, alive=found.converged, failures=failures)


@quick_jit(2)
def run_vibrations(
    system: System, runs: Runs, samples: int, steps: Array, tol: Array
) -> tuple[Float[Array, "runs samples q"], Float[Array, "runs samples n"]]:
    """The outputs and the states, with so many `steps` between samples. A failed run has NaN."""
    h, zeros = runs.span / (samples - 1) / steps, jnp.zeros_like(runs.x0)
    inputs, system = jax.vmap(lambda u, t: u(t)), rebuild(system, lambda form: form.prepared())

    def stage(k: Array, past: _Memory) -> _Memory:
        first, a = k % 2 == 0, past.accelerations
        u = inputs(runs.u, h * (k // 2 + jnp.where(first, _GAMMA, 1)))
        stages = _Stage(*past.known, u, runs.p, _GAMMA * h)
        # In stiff directions the two stages differ, but each is smooth from step to step.
        found, past = _solve(system, stages, past, jnp.where(k < 8, a[-1], 2 * a[-2] - a[-4]), tol)
        motion = jax.vmap(_Stage.motion)(stages, found)
        # The second stage starts from the first one's slopes, taken over the rest of the step.
        reach = jnp.where(first, 1 / _GAMMA - 1, 1)
        x, v = (z + reach * (later - z) for z, later in zip(past.known, motion))
        size = jnp.maximum(past.size, jnp.abs(motion[0]).max(axis=1))
        return past._replace(
            known=(x, v), accelerations=jnp.concatenate([a[1:], found[None]]), size=size
        )

    def interval(past: _Memory, i: Array) -> tuple[_Memory, Array]:
        later = jax.lax.fori_loop(
            2 * steps * i, 2 * steps * jnp.minimum(i + 1, samples - 1), stage, past
        )
        return later, jnp.where(past.alive[:, None], jnp.stack(past.known), jnp.nan)

    blank = jnp.full((*zeros.shape, system.order), jnp.nan)
    start = _Memory((runs.x0, zeros), jnp.stack([zeros] * 4), blank, 0 * h, h > 0, jnp.array(0))
    x, v = jax.lax.scan(interval, start, jnp.arange(samples))[1].transpose(1, 2, 0, 3)

    def outputs(x: Array, v: Array, u: Callable[[Array], Array], span: Array, p: Array) -> Array:
        C, Cv = power_blocks(system.C, p, (0, 1))
        y = x @ C.T + v @ Cv.T
        return (
            y
            if system.D is None
            else y + jax.vmap(u)(jnp.linspace(0, span, samples)) @ system.D(0.0, p).T
        )

    return jax.vmap(outputs)(x, v, *runs[:3]), x
