"""A small linear model with a sampled input, stepped by the matrix exponential.

The input and its slope join the state, so that a step is one product with `exp(h A)`. See
Van Loan, "Computing integrals involving the matrix exponential", IEEE Trans. Automat. Control 23
(1978).

`jax.scipy.linalg.expm` squares the exponential itself, which loses the slow modes of a stiff or
badly scaled model. Squaring `exp(h A) - I` keeps them, and its partial results serve uneven steps.
"""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._model import power_blocks
from ..._support import AnyArray, real_dtype
from ..problem import TimeProblem
from ..signals import Held, PiecewiseLinear
from ..solution import RawSolution, Status
from . import outputs
from .vector_field import factor_dense


def _pencil(
    K: Sequence[AnyArray] | Array, B: Inexact[AnyArray, "n m"]
) -> tuple[Inexact[Array, "size size"], Inexact[Array, "size size"]]:
    """`E w' = A w`, where `w` stacks the state, the input and its slope. K is given by powers."""
    *lower, mass = K
    d = len(lower)
    n, m = B.shape
    size = d * n + 2 * m

    # The first rows make each derivative of x the rate of the one before it.
    chained = (d - 1) * n
    E_chain = np.eye(chained, size)
    A_chain = np.eye(chained, size, k=n)
    # Then comes the model's own equation, for the highest derivative.
    E_model = jnp.pad(mass, ((0, 0), (chained, 2 * m)))
    A_model = jnp.hstack([*(-block for block in lower), B, jnp.zeros((n, m))])
    # The rate of the input is its slope, and the slope is constant.
    E_input = np.eye(2 * m, size, k=d * n)
    A_input = np.eye(2 * m, size, k=d * n + m)
    return jnp.vstack([E_chain, E_model, E_input]), jnp.vstack([A_chain, A_model, A_input])


def _pencil_of(problem: TimeProblem) -> tuple[Array, Array]:
    K = power_blocks(problem.system.K, None, range(len(problem.z0) + 1))
    return _pencil(K, *power_blocks(problem.system.B, None, [0]))


def _halvings() -> int:
    """One for each binary digit, and a few so that the first step's error stays below rounding."""
    return np.finfo(real_dtype()).nmant + 8


def _exponentials(
    E: Array, A: Array, h: Array
) -> tuple[Array, Inexact[Array, "halvings size size"]]:
    """`exp(t A) - I` at `t = h`, and at each halving of `h` from the shortest on."""
    least = h * 0.5 ** _halvings()
    # One implicit Euler step: exact to rounding at this size, and stable at any stiffness.
    first = factor_dense(E - least * A).solve(least * A)

    def double(F: Array, _: None) -> tuple[Array, Array]:
        """`(I + F)^2 - I`."""
        return 2 * F + F @ F, F

    return jax.lax.scan(double, first, length=_halvings())


def held_exponential(
    K: Inexact[Array, "d+1 n n"], B: Inexact[Array, "n m"], h: Array
) -> Inexact[Array, "dn dn+m"]:
    """From the state and an input that is held for the time `h`, to the change in the state."""
    n, m = B.shape
    change, _ = _exponentials(*_pencil(K, B), h)
    return change[: (len(K) - 1) * n, : len(change) - m]


def _advance(table: Array, w: Inexact[Array, " size"], fraction: Float[Array, ""]) -> Array:
    """Advance by a fraction of the longest step, one binary digit at a time."""
    steps_in_longest = 2.0 ** np.arange(len(table))[::-1]
    digits = jnp.floor(fraction * steps_in_longest) % 2 == 1

    def digit(w: Array, row: PyTree[Array]) -> tuple[Array, None]:
        F, is_set = row
        return jax.lax.cond(is_set, lambda: w + F @ w, lambda: w), None

    w, _ = jax.lax.scan(digit, w, (table, digits))
    return w


def _highest_derivative(problem: TimeProblem) -> Array | None:
    """The matrix that gives it from the state and the input; `None` if no output reads it."""
    d, n = problem.z0.shape
    if not any(c.power == d for c in problem.system.C.coefficients):
        return None
    E, A = _pencil_of(problem)
    rates = factor_dense(E).solve(A)
    return rates[(d - 1) * n : d * n, : d * n + problem.system.n_inputs]


def run_exact(problem: TimeProblem, even: bool) -> RawSolution:
    """`even` says that the times are equally spaced, so that one exponential serves all steps."""
    d, n = problem.z0.shape
    u = cast(PiecewiseLinear, problem.u).values
    n_steps = len(problem.ts) - 1
    gaps = jnp.diff(problem.ts)
    h = problem.span / n_steps if even else gaps.max()
    longest, shorter = _exponentials(*_pencil_of(problem), h)
    table = jnp.concatenate([shorter, longest[None]])
    rates = _highest_derivative(problem)

    def record(z: Array, u: Array) -> Array:
        highest = jnp.zeros_like(z[:n]) if rates is None else rates @ jnp.concatenate([z, u])
        return outputs.record(problem, jnp.concatenate([z, highest]).reshape(d + 1, n))

    def step(z: Array, row: PyTree[Array]) -> tuple[Array, Array]:
        u_start, u_end, gap = row
        rise = jnp.zeros_like(u_end) if isinstance(problem.u, Held) else u_end - u_start
        if even:
            w = jnp.concatenate([z, u_start, rise / h])
            w = w + longest @ w
        else:
            w = jnp.concatenate([z, u_start, rise / gap])
            w = jax.checkpoint(_advance)(table, w, gap / h)
        z = w[: d * n]
        return z, record(z, u_end)

    def run(z: Array) -> Array:
        _, records = jax.lax.scan(step, z, (u[:-1], u[1:], gaps))
        return records

    z0 = problem.z0.ravel()
    later = problem.loop(run, z0)
    first = record(z0, u[0])
    y, x = outputs.assemble(problem, [jnp.concatenate([first[None], later])])
    status = jnp.where(jnp.isfinite(u).all(), 0, Status.BAD_INPUT.value)
    return RawSolution(y, x, jnp.array(n_steps), status, problem.span)
