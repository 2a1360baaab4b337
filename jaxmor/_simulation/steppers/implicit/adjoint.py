"""The adaptive stepper with its reverse-mode derivative.

The accepted steps are taken again in blocks, last block first, each from a stored state. Rejected
steps and the error control cost nothing here, and the work follows the number of steps taken.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...problem import TimeProblem
from ...solution import RawSolution
from .. import outputs
from ..step_control import Tolerance, arrivals, integrate, least_step
from . import radau
from .adaptive import RadauState, initial_state, radau_method
from .stages import solve
from .step import stage_equations


def _stride(problem: TimeProblem, queries: Array, max_steps: int) -> int:
    """Steps per block. Each block stores one state, and makes one pass over all queries."""
    stored = max_steps * (problem.z0.size + 7 * problem.system.order)
    return min(max(32, len(queries) // 32, stored // 2**23), 512, max_steps)


def _replay(
    problem: TimeProblem,
    state: RadauState,
    mesh: Float[Array, " stride+1"],
    queries: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The last state of a block, and the channels at those queries that lie in it."""
    first = mesh[0]
    last = mesh[-1]
    fixed = mesh
    # The step boundary at which a delayed input switches on moves with the delay.
    for tau in arrivals(problem):
        mesh = jnp.where((fixed == tau) & (tau < problem.span), tau, mesh)
    live = fixed[1:] > fixed[:-1]
    # Padding repeats a harmless step, whose result is dropped.
    sizes = jnp.where(live, jnp.diff(mesh), least_step(problem, last))

    def step(state: RadauState, row: PyTree[Array]) -> tuple[RadauState, Array]:
        t, h, live = row
        stages = jax.checkpoint(stage_equations)(problem, state.z, t, h)
        W, _ = solve(stages, state.guess(h), tol)
        piece = radau.pieces(state.z, W, h)
        z = jnp.where(live, piece[:-1, -1], state.z)
        return RadauState(z, *jax.lax.stop_gradient((W, piece[0], h))), outputs.record(
            problem, piece
        )

    starts = jnp.where(live, mesh[:-1], last - sizes)
    state, channels = jax.lax.scan(step, state, (starts, sizes, live))
    inside = ((queries > first) | (first == 0)) & (queries <= last)
    index = jnp.searchsorted(fixed[1:], jnp.minimum(queries, last), method="scan_unrolled")
    theta = jnp.where(inside, queries - mesh[index], 0) / sizes[index]
    return state.z, jnp.where(inside[:, None], radau.evaluate(channels[index], theta), 0)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _channels(
    problem: TimeProblem, tolerance: Tolerance, queries: Array, max_steps: int
) -> PyTree[Array]:
    return integrate(problem, radau_method(problem, tolerance), queries, max_steps)[0]


def _forward(problem: Any, tolerance: Any, queries: Any, max_steps: int) -> PyTree[Array]:
    # Only the leaves that are being differentiated get a cotangent: most matrices need none.
    primals = problem, tolerance, queries
    wanted = jax.tree.map(lambda leaf: leaf.value if leaf.perturbed else None, (problem, queries))
    problem, tolerance, queries = jax.tree.map(lambda leaf: leaf.value, primals)
    stride = _stride(problem, queries, max_steps)
    result, trail = integrate(problem, radau_method(problem, tolerance), queries, max_steps, stride)
    return result, (wanted, (problem, queries), tolerance.newton, result[1:3], trail)


def _backward(max_steps: int, residuals: PyTree[Array], cotangents: PyTree[Array]) -> PyTree[Array]:
    wanted, primals, tol, (steps, status), (ends, states) = residuals
    problem, queries = primals
    if isinstance(cotangents[0], jax.custom_derivatives.SymbolicZero):
        return None, None, None
    stride = _stride(problem, queries, max_steps)
    mesh = jnp.minimum(jnp.pad(ends, (1, 0)), problem.span)
    mesh = jnp.concatenate([mesh, jnp.full(stride, problem.span)])
    wanted = eqx.filter(wanted, eqx.is_inexact_array)

    def retreat(carry: PyTree[Array]) -> PyTree[Array]:
        block, z_bar, total = carry

        def replay(wanted: PyTree[Array], z: Array) -> tuple[Array, Array]:
            problem, queries = eqx.combine(wanted, primals)
            start = stored._replace(z=jnp.where(block == 0, problem.z0, z))
            return _replay(
                problem, start, mesh[block * stride + np.arange(stride + 1)], queries, tol
            )

        stored = jax.tree.map(
            lambda first, later: jnp.where(block == 0, first, later[block - 1]),
            initial_state(problem),
            states,
        )
        change, z_bar = jax.vjp(replay, wanted, stored.z)[1]((z_bar, cotangents[0]))
        return block - 1, z_bar, jax.tree.map(jnp.add, total, change)

    last = jnp.where(status == 0, (steps - 1) // stride, -1)
    start = last, jnp.zeros_like(problem.z0), jax.tree.map(jnp.zeros_like, wanted)
    total = jax.lax.while_loop(lambda carry: carry[0] >= 0, retreat, start)[2]
    problem_bar, queries_bar = jax.tree.map(lambda a: jnp.where(status == 0, a, jnp.nan), total)
    return problem_bar, None, queries_bar


_channels.defvjp(_forward, _backward, symbolic_zeros=True)


def run_adaptive(problem: TimeProblem, tolerance: Tolerance, max_steps: int) -> RawSolution:
    return outputs.read_sorted(
        problem, lambda times: _channels(problem, tolerance, times, max_steps)
    )
