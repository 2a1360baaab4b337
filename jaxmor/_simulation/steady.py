"""The steady state under a constant input, and the linear system about it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import Dense, Matrix, factorize
from .._model import (
    Coefficient,
    MatrixSum,
    Motion,
    System,
    as_sum,
    evaluate,
    force,
    read_parameters,
    read_system,
    rebuild,
    solver_of,
    tangent,
    terms_of,
    uses_velocity,
)
from .._support import Numbers, as_real, epsilon, fail_if, norm
from .newton import iterate, peak
from .pattern import with_jacobian_pattern
from .problem import at_parameters
from .steppers import host_of, jacobian_like

_ITERATIONS, _SLOWEST_RATE = 12, 0.75
"""A step of the load that converges more slowly may have left the branch, and is halved."""
_LEAST_STEP, _MOST_STEPS = 1e-6, 300
_LARGEST_CORRECTION = 0.5
"""Of the predicted change. A larger one is a jump to another branch."""


def _tangent(system: System, x: Array, u: Array, by_velocity: bool = False) -> Matrix:
    """The Jacobian of the terms, stored as the matrix of K that has room for it."""
    at = Motion(x, u, jnp.zeros_like(x))
    if system.solver == "dense":
        return Dense(tangent(system, at, by_velocity=by_velocity))
    host = system.K.matrices[host_of(system.K.matrices)]
    return host.with_data(jacobian_like(host, system, at, by_velocity))


def _imbalance(system: System, x: Array, u: Array) -> Array:
    terms = force(system, Motion(x, u, jnp.zeros_like(x)))
    return system.K.apply(0.0, None, x) - system.B.apply(0.0, None, u) - terms


def _correction(system: System, x: Array, u: Array, imbalance: Array) -> Array:
    """Newton's step. Only the `imbalance` carries a derivative, as in the implicit rule."""
    system, x, u = jax.lax.stop_gradient((system, x, u))
    matrices, values = list(system.K.matrices), evaluate(system.K.coefficients, 0.0, None)
    slope, host = _tangent(system, x, u), host_of(system.K.matrices)
    own = matrices[host].dense() if isinstance(slope, Dense) else matrices[host].data
    matrices[host] = slope.with_data(values[host] * own - slope.data)
    factors = factorize(solver_of(system), tuple(matrices), values.at[host].set(1))
    return factors.solve(imbalance[:, None])[:, 0]


@jax.jit
def _follow(system: System, u: Array) -> tuple[Array, Array]:
    """The state at the largest share of the input that the branch from rest reaches, and that."""

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, share, step, count = carry
        load = jnp.minimum(share + step, 1) * u

        def correction(x: Array) -> Array:
            return _correction(system, x, load, _imbalance(system, x, load))

        # The first correction is the predictor, and a slender part's second can be as large.
        guess = jax.lax.scan(lambda x, _: (x - correction(x),) * 2, x, length=2)[1]
        found = iterate(
            correction,
            lambda *xs: tuple(map(peak, xs)),
            guess[1],
            epsilon() ** 0.6,
            _ITERATIONS,
            _SLOWEST_RATE,
        )  # type: ignore[arg-type,return-value]
        near = peak(found.x - guess[0]) <= _LARGEST_CORRECTION * peak(
            guess[0] - x
        ) + _LEAST_STEP * peak(x)
        good = (
            found.converged | (found.change <= epsilon() ** 0.45 * peak(found.x))
        ) & jnp.isfinite(found.x).all()
        # A corner needs a large correction at any step.
        good &= near | (step < 1e-3) & (peak(found.x - x) <= 30 * step / share * peak(x))
        reached = jnp.where(good, jnp.minimum(share + step, 1), share)
        return jnp.where(good, found.x, x), reached, step * jnp.where(good, 2, 0.25), count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[1] < 1) & (carry[2] > _LEAST_STEP) & (carry[3] < _MOST_STEPS)

    start = jnp.zeros(system.order), jnp.zeros(()), jnp.ones(()), jnp.array(0)
    return jax.lax.while_loop(unfinished, advance, start)[:2]  # type: ignore[return-value, arg-type]


@jax.jit
def _slopes(system: System, x: Array, u: Array) -> tuple[list[Array], Array, Array]:
    """The terms' slopes by the state and its velocity, by the input, and the former's error."""
    x = x - _correction(system, x, u, _imbalance(system, x, u))
    tangents = [_tangent(system, x, u, bool(k)) for k in range(1 + uses_velocity(system))]
    probe, rest = jnp.cos(jnp.arange(len(x)) ** 2.0), jnp.zeros_like(x)
    exact = jax.jvp(lambda x: force(system, Motion(x, u, rest)), (x,), (probe,))[1]
    size = norm(exact) + norm(system.K.apply(0.0, None, probe))
    gains = jax.jacfwd(lambda u: force(system, Motion(x, u, rest)))(u)
    return [a.data for a in tangents], gains, norm(tangents[0].apply(probe) - exact) / size


def linearize(system: System, u: Numbers, p: Numbers | None = None) -> System:
    """The linear system about the steady state under the constant input `u`, as for a preload.

    The steady state is the one that a slowly rising input leads to. The states, inputs and outputs
    of the result are deviations from it, and the parameters are fixed at `p`. Works under `grad`.

    Raises:
        ValueError: if that branch ends before `u`, as where a structure snaps through.
    """
    system = read_system(system)
    p, u = read_parameters(system, p), as_real(u, "u")
    if u.shape not in ((), (system.n_inputs,)):
        raise ValueError(
            f"`u` must hold one value for each of the {system.n_inputs} input(s), got shape "
            f"{u.shape}."
        )
    if not system.is_real:
        raise ValueError("`system` is complex, so it has no steady state under a constant input.")
    if any(c.is_opaque for x in (system.K, system.B, system.C) for c in x.coefficients) and len(p):
        raise ValueError("`p` cannot be fixed within a function of s. Write the value into it.")
    fixed = at_parameters(system, p)
    linear, u = rebuild(fixed, H=(), N=()), jnp.broadcast_to(u, (system.n_inputs,))
    if not terms_of(fixed):
        return linear
    roomy = with_jacobian_pattern(fixed)
    x, share = _follow(*jax.lax.stop_gradient((roomy, u)))
    x = fail_if(
        x,
        share < 1,
        "No steady state was found for `u`: the model snaps through or runs away there, or its K "
        "is singular at s = 0, as for a free structure.",
        lambda _: f"At {float(share):.1%} of the input:",
    )
    tangents, gains, error = _slopes(roomy, x, u)
    tangents = fail_if(
        tangents,
        ~(jax.lax.stop_gradient(error) <= epsilon() ** 0.5),
        "The terms' slope at the steady state is not finite, or does not fit a sparse K. For a "
        "term that couples all states, use `system.with_solver('dense')`.",
    )
    host = roomy.K.matrices[host_of(roomy.K.matrices)]
    matrices = tuple(Dense(a) if roomy.solver == "dense" else host.with_data(a) for a in tangents)
    slopes = MatrixSum(tuple(-Coefficient(power=k) for k in range(len(matrices))), matrices)
    B = linear.B.plus(as_sum(gains, "N")) if any(fixed.N) else linear.B
    return rebuild(linear, K=linear.K.plus(slopes), B=B)
