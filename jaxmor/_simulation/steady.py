"""The steady state under a constant input, and the linear system about it.

The state solves `K(0) x = B(0) u + f(x, 0, u)`. It is followed from rest while the input rises in
steps, each corrected by Newton's method, so that it stays on the branch that a slow load reaches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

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
from .._support import Numbers, as_real, epsilon, fail_if, norm, push_forward, with_rule
from .newton import iterate, peak
from .pattern import with_jacobian_pattern
from .problem import at_parameters
from .steppers import host_of, jacobian_like

_ITERATIONS = 12
_SLOWEST_RATE = 0.75
"""A step of the load that converges more slowly may have left the branch, and is shortened."""
_LEAST_STEP = 1e-6
_MOST_STEPS = 300
_LARGEST_CORRECTION = 0.5
"""Of the predicted change. A larger one is a jump to another branch."""
_CORNER_STEP = 1e-3
"""A shorter step may need a larger correction, as it does at a corner however short it is."""
_CORNER_SOFTENING = 30
"""The state may then grow so many times faster with the load than it has on average."""


def _tangent(system: System, x: Array, u: Array, by_velocity: bool = False) -> Matrix:
    """The Jacobian of the terms, stored as the matrix of K that has room for it."""
    at = Motion(x, u, jnp.zeros_like(x))
    if system.solver == "dense":
        return Dense(tangent(system, at, by_velocity=by_velocity))
    host = system.K.matrices[host_of(system.K.matrices)]
    return host.with_data(jacobian_like(host, system, at, by_velocity))


def _force_at_rest(system: System, x: Array, u: Array) -> Array:
    return force(system, Motion(x, u, jnp.zeros_like(x)))


def _imbalance(system: System, x: Array, u: Array) -> Array:
    restoring = system.K.apply(0.0, None, x)
    load = system.B.apply(0.0, None, u)
    return restoring - load - _force_at_rest(system, x, u)


def _correction(system: System, x: Array, u: Array) -> Array:
    """Newton's step."""
    return _solve_tangent(system, x, u, _imbalance(system, x, u))


def _solve_tangent(system: System, x: Array, u: Array, rhs: Array) -> Array:
    """`(K(0) - f_x)^-1 rhs`."""
    weights = evaluate(system.K.coefficients, 0.0, None)
    slope = _tangent(system, x, u)

    # The slope joins the matrix that has room for it, so that the solver of K applies.
    matrices = list(system.K.matrices)
    host = host_of(system.K.matrices)
    own = matrices[host].dense() if isinstance(slope, Dense) else matrices[host].data
    matrices[host] = slope.with_data(weights[host] * own - slope.data)
    factors = factorize(solver_of(system), tuple(matrices), weights.at[host].set(1))
    return factors.solve(rhs[:, None])[:, 0]


class _Progress(NamedTuple):
    x: Float[Array, " n"]
    share: Float[Array, ""]
    """Of the input, which x is in balance with."""
    step: Float[Array, ""]
    """The next rise of the share."""
    attempts: Int[Array, ""]


def _stays_on_branch(now: _Progress, predicted: Array, found: Array) -> Bool[Array, ""]:
    allowed = _LARGEST_CORRECTION * peak(predicted - now.x) + _LEAST_STEP * peak(now.x)
    is_as_predicted = peak(found - predicted) <= allowed
    allowed_at_corner = _CORNER_SOFTENING * now.step / now.share * peak(now.x)
    rounds_corner = (now.step < _CORNER_STEP) & (peak(found - now.x) <= allowed_at_corner)
    return is_as_predicted | rounds_corner


def _raise_load(system: System, u: Array, now: _Progress) -> _Progress:
    """One attempt at a larger share. The next step is longer if it succeeds, and else shorter."""
    share = jnp.minimum(now.share + now.step, 1)

    def correction(x: Array) -> Array:
        return _correction(system, x, share * u)

    def corrected(x: Array, _: None) -> tuple[Array, Array]:
        x = x - correction(x)
        return x, x

    def sizes(step: Array, x: Array) -> tuple[Array, Array]:
        return peak(step), peak(x)

    # The first correction is the predictor, and a slender part's second can be as large.
    _, (predicted, start) = jax.lax.scan(corrected, now.x, length=2)
    found = iterate(correction, sizes, start, epsilon() ** 0.6, _ITERATIONS, _SLOWEST_RATE)
    is_noise = found.change <= epsilon() ** 0.45 * peak(found.x)
    is_solved = (found.converged | is_noise) & jnp.isfinite(found.x).all()
    is_accepted = is_solved & _stays_on_branch(now, predicted, found.x)
    return _Progress(
        x=jnp.where(is_accepted, found.x, now.x),
        share=jnp.where(is_accepted, share, now.share),
        step=jnp.where(is_accepted, 2 * now.step, now.step / 4),
        attempts=now.attempts + 1,
    )


@jax.jit
def _follow(system: System, u: Array) -> _Progress:
    """Up to the largest share of the input that the branch from rest reaches."""

    def continues(now: _Progress) -> Array:
        return (now.share < 1) & (now.step > _LEAST_STEP) & (now.attempts < _MOST_STEPS)

    rest = _Progress(
        x=jnp.zeros(system.order), share=jnp.zeros(()), step=jnp.ones(()), attempts=jnp.array(0)
    )
    return jax.lax.while_loop(continues, lambda now: _raise_load(system, u, now), rest)


class _Slopes(NamedTuple):
    """Those of the terms, at the steady state."""

    by_motion: list[Array]
    """The stored entries of that by the state, and of that by the velocity if a term uses it."""
    by_input: Float[Array, "n m"]
    error: Float[Array, ""]
    """What the stored slope by the state misses of the true one, along one direction."""


def _balanced(system: System, x: Array, u: Array) -> Array:
    """The steady state `x`, with its derivative by the implicit rule, to any order."""

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        system, _, u = arguments
        of_system, _, of_u = tangents
        x = _balanced(*arguments)

        def correction(changed: System, load: Array) -> Array:
            return _solve_tangent(system, x, u, _imbalance(changed, x, load))

        return x, -push_forward(correction, (system, u), (of_system, of_u))[1]

    return with_rule(lambda system, x, u: x - _correction(system, x, u), rule, system, x, u)


@jax.jit
def _slopes(system: System, x: Array, u: Array) -> _Slopes:
    x = _balanced(system, x, u)
    tangents = [_tangent(system, x, u)]
    if uses_velocity(system):
        tangents.append(_tangent(system, x, u, by_velocity=True))
    by_input = jax.jacfwd(lambda u: _force_at_rest(system, x, u))(u)

    direction = jnp.cos(jnp.arange(len(x)) ** 2.0)
    _, exact = jax.jvp(lambda x: _force_at_rest(system, x, u), (x,), (direction,))
    size = norm(exact) + norm(system.K.apply(0.0, None, direction))
    error = norm(tangents[0].apply(direction) - exact) / size
    return _Slopes([matrix.data for matrix in tangents], by_input, error)


def _steady_state(system: System, u: Array) -> Float[Array, " n"]:
    """Without derivatives."""
    end = _follow(*jax.lax.stop_gradient((system, u)))
    return fail_if(
        end.x,
        end.share < 1,
        "No steady state was found for `u`: the model snaps through or runs away there, or its K "
        "is singular at s = 0, as for a free structure.",
        lambda _: f"At {float(end.share):.1%} of the input:",
    )


def _share_of_K(system: System, slopes: _Slopes) -> MatrixSum:
    """`-(f_x + s f_v)`."""
    stored = fail_if(
        slopes.by_motion,
        ~(jax.lax.stop_gradient(slopes.error) <= epsilon() ** 0.5),
        "The terms' slope at the steady state is not finite, or does not fit a sparse K. For a "
        "term that couples all states, use `system.with_solver('dense')`.",
    )
    host = system.K.matrices[host_of(system.K.matrices)]
    as_matrix = Dense if system.solver == "dense" else host.with_data
    coefficients = tuple(-Coefficient(power=k) for k in range(len(stored)))
    return MatrixSum(coefficients, tuple(map(as_matrix, stored)))


def linearize(system: System, u: Numbers, p: Numbers | None = None) -> System:
    """The linear system about the steady state under the constant input `u`, as for a preload.

    The steady state is the one that a slowly rising input leads to. The states, inputs and outputs
    of the result are deviations from it, and the parameters are fixed at `p`. Works under `grad`.

    Raises:
        ValueError: if that branch ends before `u`, as where a structure snaps through.
    """
    system = read_system(system)
    p = read_parameters(system, p)
    u = as_real(u, "u")
    if u.shape not in ((), (system.n_inputs,)):
        raise ValueError(
            f"`u` must hold one value for each of the {system.n_inputs} input(s), got shape "
            f"{u.shape}."
        )
    if not system.is_real:
        raise ValueError("`system` is complex, so it has no steady state under a constant input.")
    coefficients = system.K.coefficients + system.B.coefficients + system.C.coefficients
    if len(p) and any(c.is_opaque for c in coefficients):
        raise ValueError("`p` cannot be fixed within a function of s. Write the value into it.")

    fixed = at_parameters(system, p)
    linear = rebuild(fixed, H=(), N=())
    if not terms_of(fixed):
        return linear
    u = jnp.broadcast_to(u, (system.n_inputs,))
    roomy = with_jacobian_pattern(fixed)
    slopes = _slopes(roomy, _steady_state(roomy, u), u)
    K = linear.K.plus(_share_of_K(roomy, slopes))
    B = linear.B.plus(as_sum(slopes.by_input, "N")) if any(fixed.N) else linear.B
    return rebuild(linear, K=K, B=B)
