"""A dense model with an invertible mass matrix, as a vector field."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..._linalg import Dense, DenseLU, Factorization, factorize
from ..._model import Motion, force, power_blocks
from ..problem import TimeProblem
from . import outputs


def factor_dense(matrix: Inexact[Array, "n n"]) -> Factorization:
    return factorize(DenseLU(), (Dense(matrix),), jnp.ones(1))


def invert_mass(problem: TimeProblem) -> tuple[Inexact[Array, "n n"], Bool[Array, ""]]:
    """The inverse, or zeros, and whether it exists."""
    d, n = problem.z0.shape
    (mass,) = power_blocks(problem.system.K, None, [d])
    factors = factor_dense(jnp.asarray(mass))
    eye = jnp.eye(n)
    inverse = factors.solve(eye)
    regular = ~factors.is_singular(eye, inverse)
    return jnp.where(regular, inverse, 0), regular


def field(
    t: Array, z: Inexact[Array, "d n"], args: tuple[TimeProblem, Array]
) -> Inexact[Array, "d n"]:
    problem, inverse_mass = args
    system = problem.system
    t = jnp.asarray(t)
    p = problem.parameters(t)
    velocity = z[1] if len(z) > 1 else None
    total = force(system, Motion(z[0], problem.input(t), velocity), p) + problem.imbalance(t, p, z)
    return jnp.concatenate([z[1:], (inverse_mass @ total)[None]])


def channels_at(t: Array, z: Inexact[Array, "d n"], args: tuple[TimeProblem, Array]) -> Array:
    return outputs.record(args[0], jnp.concatenate([z, field(t, z, args)[-1:]]))
