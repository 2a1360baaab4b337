"""A model as the right-hand side of an ordinary differential equation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._model import System, anonymous, power_blocks, uses_velocity
from ..._support import is_traced
from ..problem import mass_uses_p, time_order
from ..steppers import factor_dense
from .dynamics import (
    Dynamics,
    has_regular_mass,
    read_input_and_parameters,
    read_small,
    read_vector,
    state_dtype,
)


def inverse_or_nan(mass: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    factors = factor_dense(jnp.asarray(mass))
    eye = jnp.eye(len(mass))
    inverse = factors.solve(eye)
    return inverse * jnp.where(factors.is_singular(eye, inverse), jnp.nan, 1)


def highest_derivative(
    dynamics: Dynamics, z: Inexact[Array, "d n"], inverse_mass: Array | None = None
) -> Inexact[Array, " n"]:
    """`x^(d)`, from the lower derivatives."""
    if inverse_mass is None:
        inverse_mass = inverse_or_nan(dynamics.K[-1])
    return -inverse_mass @ dynamics.imbalance(jnp.pad(z, ((0, 1), (0, 0))))


@jax.jit
def _rate(system: System, inverse_mass: Array | None, z: Array, u: Array, p: Array) -> Array:
    levels = z.reshape(-1, system.order).astype(state_dtype(system, z, u))
    highest = highest_derivative(Dynamics.of(system, u, p), levels, inverse_mass)
    return jnp.concatenate([z[system.order :], highest])


def _field(
    system: System, inverse_mass: Array | None, z: Any, u: Any, p: Float[Any, " d"] | None = None
) -> Inexact[Array, " size"]:
    size = time_order(system) * system.order
    z = read_vector(z, "z", size, "the state and then its derivatives")
    return _rate(anonymous(system), inverse_mass, z, *read_input_and_parameters(system, u, p))


def vector_field(system: System) -> Callable[..., Array]:
    """The pure function `f(z, u, p=None)` with `z' = f`, for diffrax and for optimizers.

    `z` is the state x, followed in a second-order model by its velocity. The function works under
    all of JAX's transformations, and never calls the host. Where `p` makes the mass matrix
    singular, it gives NaN.

    Raises:
        ValueError: if the model is no ordinary differential equation, as with a delay or a singular
            mass matrix; or if it is sparse and large.
    """
    system = read_small(system, "vector_field")
    d = time_order(system)
    if any(c.is_delay for c in (*system.K.coefficients, *system.B.coefficients)):
        raise ValueError(
            "`vector_field` cannot serve `system`: it has a delay, so its rate depends on the "
            "past. Use `discretize`, whose state holds the history."
        )
    if d == 1 and uses_velocity(system):
        raise ValueError(
            "`vector_field` cannot serve `system`: a term in x' makes this first-order model "
            "implicit. Use `discretize`."
        )
    if has_regular_mass(system) is False:
        raise ValueError(
            "`vector_field` cannot serve `system`: its E or M is singular, so some states have no "
            "rate of their own. Use `discretize`."
        )
    inverse_mass = None
    if not mass_uses_p(system):
        (mass,) = power_blocks(system.K, None, [d])
        inverse_mass = inverse_or_nan(mass) if is_traced(mass) else np.linalg.inv(mass)  # type: ignore[arg-type]
    return jax.tree_util.Partial(_field, system, inverse_mass)
