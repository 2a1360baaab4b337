"""A small linear model with a sampled input, stepped by the matrix exponential.

The input and its slope join the state, so that a step is one product with `exp(h A)`. See
Van Loan, "Computing integrals involving the matrix exponential", IEEE Trans. Automat. Control 23
(1978).

`jax.scipy.linalg.expm` squares the exponential itself, which loses the slow modes of a stiff or
badly scaled model. Squaring `exp(h A) - I` keeps them, and its partial results serve uneven steps.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._model import power_blocks
from ..._support import real_dtype
from ..problem import TimeProblem
from ..signals import PiecewiseLinear
from ..solution import RawSolution, Status
from . import outputs
from .vector_field import factor_dense


def _pencil(
    problem: TimeProblem,
) -> tuple[Inexact[Array, "size size"], Inexact[Array, "size size"]]:
    """`E w' = A w`, where `w` stacks the state, the input and its slope."""
    (d, n), m = problem.z0.shape, problem.system.n_inputs
    *lower, mass = power_blocks(problem.system.K, None, range(d + 1))
    (B,) = power_blocks(problem.system.B, None, [0])
    size, top = d * n + 2 * m, (d - 1) * n
    forces = jnp.hstack([*(-block for block in lower), B, jnp.zeros((n, m))])
    inertia = jnp.pad(mass, ((0, 0), (top, 2 * m)))
    E = jnp.vstack([np.eye(top, size), inertia, np.eye(2 * m, size, d * n)])
    A = jnp.vstack([np.eye(top, size, n), forces, np.eye(2 * m, size, d * n + m)])
    return E, A


def _halvings() -> int:
    """One for each binary digit, and a few so that the first step's error stays below rounding."""
    return np.finfo(real_dtype()).nmant + 8


def _exponentials(
    problem: TimeProblem, h: Array
) -> tuple[Array, Inexact[Array, "halvings size size"]]:
    """`exp(t A) - I` at `t = h`, and at each halving of `h` from the shortest on."""
    E, A = _pencil(problem)
    least = h * 0.5 ** _halvings()
    # One implicit Euler step: exact to rounding at this size, and stable at any stiffness.
    first = factor_dense(E - least * A).solve(least * A)
    return jax.lax.scan(lambda F, _: (2 * F + F @ F, F), first, length=_halvings())


def _advance(table: Array, w: Inexact[Array, " size"], fraction: Float[Array, ""]) -> Array:
    """Advance by a fraction of the longest step, one binary digit at a time."""
    digits = jnp.floor(fraction * 2.0 ** np.arange(len(table))[::-1]) % 2 == 1

    def digit(w: Array, row: PyTree[Array]) -> tuple[Array, None]:
        return jax.lax.cond(row[1], lambda: w + row[0] @ w, lambda: w), None

    return jax.lax.scan(digit, w, (table, digits))[0]


def run_exact(problem: TimeProblem, even: bool) -> RawSolution:
    (d, n), u, count = (
        problem.z0.shape,
        cast(PiecewiseLinear, problem.u).values,
        len(problem.ts) - 1,
    )
    gaps = jnp.diff(problem.ts)
    h = problem.span / count if even else gaps.max()
    longest, shorter = _exponentials(problem, h)
    table = jnp.concatenate([shorter, longest[None]])
    rates = None
    if any(c.power == d for c in problem.system.C.coefficients):
        E, A = _pencil(problem)
        rates = factor_dense(E).solve(A)[(d - 1) * n : d * n, : d * n + problem.system.n_inputs]

    def record(z: Array, u: Array) -> Array:
        top = jnp.zeros_like(z[:n]) if rates is None else rates @ jnp.concatenate([z, u])
        return outputs.record(problem, jnp.concatenate([z, top]).reshape(d + 1, n))

    def step(z: Array, row: PyTree[Array]) -> tuple[Array, Array]:
        start, end, gap = row
        w = jnp.concatenate([z, start, (end - start) / (h if even else gap)])
        w = w + longest @ w if even else jax.checkpoint(_advance)(table, w, gap / h)
        z = w[: d * n]
        return z, record(z, end)

    z0 = problem.z0.ravel()
    later = problem.loop(lambda z: jax.lax.scan(step, z, (u[:-1], u[1:], gaps))[1], z0)
    y, x = outputs.assemble(problem, [jnp.concatenate([record(z0, u[0])[None], later])])
    status = jnp.where(jnp.isfinite(u).all(), 0, Status.BAD_INPUT.value)
    return RawSolution(y, x, jnp.array(count), status, problem.span)
