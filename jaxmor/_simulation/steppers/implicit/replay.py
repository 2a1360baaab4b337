"""The adaptive stepper with its derivatives, of any mode and order.

A search finds steps that suit the solution and its derivatives. The accepted ones are then taken
again in blocks, each from a stored state, and differentiated with their ends held in place.
Rejected steps and the error control cost nothing here, and the work follows the number of steps.
"""

import functools

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ...._support import no_tangent, variation, with_rule
from ...problem import TimeProblem
from ...solution import RawSolution
from .. import outputs
from ..probes import Orders, moving_arrays
from ..recurrence import loop_tangents
from ..step_control import AdaptiveRun, Tolerance, arrivals, integrate, least_step
from . import radau
from .adaptive import RadauState, radau_method
from .search import Trail, search_steps
from .stages import solve
from .step import stage_equations


def _stride(problem: TimeProblem, queries: Array, max_steps: int) -> int:
    """Steps per block. Each block stores one state, and makes one pass over all queries."""
    stored = max_steps * (problem.z0.size + 7 * problem.system.order)
    return min(max(32, len(queries) // 32, stored // 2**23), 512, max_steps)


def _with_arrivals_apart(problem: TimeProblem) -> TimeProblem:
    """Input delays that are zero or equal, moved apart by little more than rounding.

    Each then ends a step of its own, which can follow it in the derivative.
    """
    taus: list[Array] = []
    for tau in arrivals(problem):
        least = least_step(problem, tau)
        for _ in range(len(taus) + 1):
            is_taken = jnp.abs(tau - jnp.array([0, *taus])).min() < 3 * least
            tau = jnp.where(is_taken, tau + 6 * least, tau)
        taus.append(tau)
    return eqx.tree_at(arrivals, problem, taus) if taus else problem


def _anchored(problem: TimeProblem, mesh: Float[Array, " stride+1"]) -> Float[Array, " stride+1"]:
    """The same times, with their derivatives.

    They stay where they are on the clock of `u`, as do its jumps. Only the start moves with
    `ts[0]`, and the point at which a delayed input switches on moves with the delay too.
    """
    moved = jnp.where(mesh == 0, 0, mesh - variation(problem.ts[0]))
    for tau in arrivals(problem):
        is_arrival = (jnp.abs(mesh - tau) <= least_step(problem, tau)) & (mesh < problem.span)
        moved = jnp.where(is_arrival, mesh + variation(tau), moved)
    return moved


def _replay(
    problem: TimeProblem,
    state: RadauState,
    fixed: Float[Array, " stride+1"],
    queries: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The last state of a block with the mesh `fixed`, and the channels at its queries."""
    first = fixed[0]
    last = fixed[-1]
    mesh = _anchored(problem, fixed)
    live = fixed[1:] > fixed[:-1]
    # Padding repeats a harmless step, whose result is dropped.
    sizes = jnp.where(live, jnp.diff(mesh), least_step(problem, last))

    def step(state: RadauState, row: PyTree[Array]) -> tuple[RadauState, Array]:
        t, h, live = row
        stages = jax.checkpoint(stage_equations)(problem, state.z, t, h)
        W, _ = solve(stages, state.guess(h), tol)
        piece = radau.pieces(state.z, W, h)
        z = jnp.where(live, piece[:-1, -1], state.z)
        following = RadauState(z, *jax.lax.stop_gradient((W, piece[0], h)))
        return following, outputs.record(problem, piece)

    starts = jnp.where(live, mesh[:-1], last - sizes)
    state, channels = jax.lax.scan(step, state, (starts, sizes, live))
    inside = ((queries > first) | (first == 0)) & (queries <= last)
    index = jnp.searchsorted(fixed[1:], jnp.minimum(queries, last), method="scan_unrolled")
    theta = jnp.where(inside, queries - mesh[index], 0) / sizes[index]
    return state.z, jnp.where(inside[:, None], radau.evaluate(channels[index], theta), 0)


def _replay_block(
    stride: int, given: PyTree, block: Array, z: Inexact[Array, "d n"]
) -> tuple[Array, Array]:
    problem, tolerance, queries, trail = given
    # Under `vmap`, a run that has ended repeats its last block, whose result is dropped.
    is_due = block < trail.blocks
    block = jnp.clip(block, 0, jnp.maximum(trail.blocks - 1, 0))
    stored = jax.tree.map(lambda table: table[block], trail.states)
    z = jnp.where(is_due, z, stored.z)
    start = stored._replace(z=jnp.where(block == 0, problem.z0, z))
    mesh = trail.mesh[block * stride + np.arange(stride + 1)]
    results = _replay(problem, start, mesh, queries, tolerance.newton)
    return jax.tree.map(lambda a: jnp.where(is_due, a, 0), results)


def _searched(
    orders: Orders, max_steps: int, problem: TimeProblem, tolerance: Tolerance, queries: Array
) -> tuple[AdaptiveRun, Trail]:
    """A run whose steps suit so many orders. Each differentiation replaces it by one with more."""
    search = functools.partial(
        search_steps, orders, max_steps, _stride(problem, queries, max_steps)
    )
    rule = functools.partial(_differentiate, orders, max_steps)
    return with_rule(search, rule, problem, tolerance, queries)


def _differentiate(
    orders: Orders, max_steps: int, arguments: PyTree, tangents: PyTree
) -> tuple[tuple[AdaptiveRun, Trail], PyTree]:
    problem, tolerance, queries = arguments
    of_problem, _, of_queries = tangents
    orders = (*orders, moving_arrays(of_problem, problem))
    run, trail = _searched(orders, max_steps, *arguments)

    constant = jax.lax.stop_gradient((tolerance, trail))
    of_states, of_channels = loop_tangents(
        functools.partial(_replay_block, _stride(problem, queries, max_steps)),
        (problem, constant[0], queries, constant[1]),
        (of_problem, no_tangent(tolerance), of_queries, no_tangent(trail)),
        eqxi.unvmap_max(trail.blocks),
        trail.states.z,
    )
    of_run = no_tangent(run)._replace(channels=of_channels)
    of_trail = no_tangent(trail)._replace(states=no_tangent(trail.states)._replace(z=of_states))
    return (run, trail), (of_run, of_trail)


def run_adaptive(problem: TimeProblem, tolerance: Tolerance, max_steps: int) -> RawSolution:
    def plain(problem: TimeProblem, tolerance: Tolerance, queries: Array) -> AdaptiveRun:
        return integrate(problem, radau_method(problem, tolerance), queries, max_steps).run

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[AdaptiveRun, AdaptiveRun]:
        apart = _with_arrivals_apart(arguments[0]), *arguments[1:]
        (run, _), (of_run, _) = _differentiate((), max_steps, apart, tangents)
        return run, of_run

    def channels_at(queries: Array) -> AdaptiveRun:
        if problem.fused:  # No transformation is around such a run.
            return plain(problem, tolerance, queries)
        return with_rule(plain, rule, problem, tolerance, queries)

    return outputs.read_sorted(problem, channels_at)
