"""The search for adaptive steps that suit the solution and its derivatives.

The derivatives along the probes advance with the solution, on the factors of each step, and their
errors are estimated in the same way. But their sizes are not known beforehand. So the first run
only watches them. If their errors turn out too large for their peaks, the run is repeated with
steps that answer to them too.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from ...._support import real_dtype
from ...problem import TimeProblem
from ...solution import Status
from ..probes import Orders, generic_like, rounding_shares, with_probes
from ..step_control import AdaptiveRun, Tolerance, integrate
from . import radau
from .adaptive import RadauState, SolvedStep, Watcher, levels_read, measured_levels, radau_method
from .stages import implicit
from .step import defects, error_size, local_error, stage_equations

_MOST_RUNS = 4
"""Coarse steps can overstate the peaks, which then takes a third run."""
_LOOSER = 0.75
"""The derivatives' tolerance is `rtol` to this power. A probe excites more than most directions do,
and with this slack the solution's own steps usually serve."""

Sizes = Float[Array, "rows levels n"]


class Trail(NamedTuple):
    """What it takes to repeat the accepted steps."""

    mesh: Float[Array, " points"]
    """Their ends from 0 on, padded with the last."""
    states: RadauState
    """Those at the start of each block."""
    blocks: Int[Array, ""]
    """How many there are; none if the run failed."""


class _Probes(NamedTuple):
    """The rows are those of `with_probes`. The first is the solution, for its rates."""

    z: Inexact[Array, "rows d n"]
    peaks: Sizes
    errors: Sizes
    """The largest of any step so far."""


def _jitter(problem: TimeProblem, h: Array) -> Float[Array, "levels 1"]:
    """What is measured of states that change at random, by 1 in each step."""
    x = generic_like(problem.z0[0], 0)
    levels = jnp.stack([x / h**k for k in range(len(problem.z0) + 1)])
    return jnp.abs(measured_levels(problem, levels)).max(axis=1, keepdims=True)


def _allowed(tolerance: Tolerance, peaks: Sizes) -> Sizes:
    relative = Tolerance(tolerance.rtol**_LOOSER, None, jnp.zeros_like(tolerance.sizes))
    return jax.vmap(relative.allowed)(peaks, peaks)


def _watcher(
    problem: TimeProblem, tolerance: Tolerance, orders: Orders, expected: Sizes
) -> Watcher:
    """The probes, measured against their peaks so far, or the `expected` ones if those are more."""
    shares = rounding_shares(problem, orders)
    measured = jax.vmap(functools.partial(measured_levels, problem))

    def advance(step: SolvedStep, probes: _Probes) -> tuple[_Probes, _Probes, Array]:
        t = step.t
        h = step.h

        def one_step(problem: TimeProblem, z: Array) -> PyTree[Array]:
            W = implicit(stage_equations(problem, z, t, h), step.W, step.inverse)
            piece = radau.pieces(z, W, h)
            return piece[:, -1], defects(problem, piece, t, h)

        ends, misses = with_probes(one_step, orders)(problem, probes.z)
        errors = jax.vmap(local_error, (0, None, None))(misses, step.inverse, h)
        peaks = jnp.maximum(probes.peaks, jnp.abs(measured(ends)))
        noise = shares[:, None, None] * peaks[0, 0].max() * _jitter(problem, h)
        errors = jnp.maximum(jax.vmap(error_size)(measured(errors)) - noise, 0)
        allowed = _allowed(tolerance, jnp.maximum(peaks, expected))
        ratio = jnp.where(errors == 0, 0, errors / allowed).max()
        ratio = jnp.where(jnp.isfinite(ends.sum() + errors.sum()), ratio, jnp.inf)
        regular = _Probes(ends[:, :-1], peaks, jnp.maximum(probes.errors, errors))
        forced = probes._replace(z=regular.z)
        return regular, forced, jnp.where(jnp.isinf(expected).all(), 0, ratio)

    z0 = with_probes(lambda problem: problem.z0, orders)(problem)
    peaks = jnp.abs(measured(jnp.pad(z0, ((0, 0), (0, 1), (0, 0)))))
    return Watcher(advance, _Probes(z0, peaks, jnp.zeros_like(peaks)))


class _Attempt(NamedTuple):
    run: AdaptiveRun
    trail: PyTree
    expected: Sizes
    """The peaks for the next run to go by."""
    is_final: Bool[Array, ""]


def _run_until_resolved(
    problem: TimeProblem, tolerance: Tolerance, orders: Orders, run_with: functools.partial
) -> tuple[AdaptiveRun, PyTree]:
    @jax.jit
    def attempt(expected: Sizes) -> _Attempt:
        watcher = _watcher(problem, tolerance, orders, expected)
        run, trail, memory = run_with(radau_method(problem, tolerance, watcher))
        probes = memory.watched
        allowed = _allowed(tolerance, probes.peaks)
        # The peaks differ a little from those that the steps went by.
        is_resolved = (probes.errors <= 2 * allowed).all() & jnp.isfinite(probes.z.sum())
        has_failed = run.status != 0
        is_to_blame = jnp.where(has_failed, jnp.isfinite(expected).all(), ~is_resolved)
        run = run._replace(status=jnp.where(is_to_blame, Status.UNRESOLVED.value, run.status))
        is_final = is_resolved | has_failed
        found = jnp.nan_to_num(probes.peaks, posinf=0)
        # Under `vmap`, a final run is repeated as it was until all are final.
        return _Attempt(run, trail, jnp.where(is_final, expected, found), is_final)

    def continues(state: tuple[_Attempt, Array]) -> Array:
        last, count = state
        return eqxi.unvmap_any(~last.is_final) & (count < _MOST_RUNS)

    rows = len(rounding_shares(problem, orders))
    levels = max(len(problem.z0), levels_read(problem))
    unknown = jnp.full((rows, levels, problem.system.order), jnp.inf, real_dtype())
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(unknown))
    start = blank._replace(expected=unknown), jnp.array(0)
    last, _ = jax.lax.while_loop(continues, lambda s: (attempt(s[0].expected), s[1] + 1), start)
    return last.run, last.trail


def search_steps(
    orders: Orders,
    max_steps: int,
    stride: int,
    problem: TimeProblem,
    tolerance: Tolerance,
    queries: Array,
) -> tuple[AdaptiveRun, Trail]:
    """The run, and its trail in blocks of `stride` steps."""
    run_with = functools.partial(
        integrate, problem, queries=queries, max_steps=max_steps, stride=stride
    )
    if any(orders):
        run, (ends, states) = _run_until_resolved(problem, tolerance, orders, run_with)
    else:
        run, (ends, states), _ = run_with(radau_method(problem, tolerance))
    mesh = jnp.concatenate([jnp.zeros(1), ends[:-1], jnp.full(stride, jnp.inf)])
    blocks = jnp.where(run.status == 0, -(-run.steps // stride), 0)
    return run, Trail(jnp.minimum(mesh, problem.span), states, blocks)
