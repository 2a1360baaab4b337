"""A user's function of one element."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...._support import Snapshot, real_dtype
from .degrees import has_quadratic_strain, polynomial_degree, quadratic_in_strains


class ElementFunction(eqx.Module):
    """The user's function. It takes an element's states, with their velocities after them."""

    snapshot: Snapshot
    name: str = eqx.field(static=True)
    is_energy: bool = eqx.field(static=True)
    uses_velocity: bool = eqx.field(static=True)
    degree: int | None = eqx.field(static=True, default=None)
    """That of the force, if it is a polynomial."""
    has_quadratic_strain: bool = eqx.field(static=True, default=False)
    """Whether it is an energy that is no polynomial, of values among which some are quadratic."""
    is_truncated: bool = eqx.field(static=True, default=False)
    """See `nearest_quartic`."""

    def __call__(self, x: Float[Array, " arguments"], *data: Array) -> Float[Array, " k"]:
        """The element's internal force."""
        if self.is_truncated:
            return jax.grad(quadratic_in_strains(self.snapshot, x, *data))(x, *data)
        if self.is_energy:
            return jax.grad(lambda x: self.snapshot(x, *data))(x)
        return self.snapshot(x, *data)

    def nearest_quartic(self) -> "ElementFunction":
        """The energy to second order in its strains, as Kirchhoff's is of any hyperelastic one.

        Unlike a Taylor polynomial in the states, that stays close under large rotations.
        """
        return dataclasses.replace(self, degree=3, is_truncated=True)

    def nonlinear_part(self, x: Float[Array, " arguments"], *data: Array) -> Float[Array, " k"]:
        """The force less its value and its slope at rest."""
        rest, slope = jax.jvp(lambda x: self(x, *data), (jnp.zeros_like(x),), (x,))
        return self(x, *data) - rest - slope


def read_function(
    function: Callable[..., Array],
    name: str,
    k: int,
    data: PyTree[Array],
    is_energy: bool,
    velocity: bool,
) -> ElementFunction:
    """For elements of `k` states."""
    leaves, structure = jax.tree.flatten(data)
    what = f"The `{'energy' if is_energy else 'force'}` function `{name}` of `elements`"
    wanted = () if is_energy else (k,)

    def flat(x: Array, *row: Array) -> Array:
        arguments = jnp.split(x, 2) if velocity else [x]
        value = jnp.asarray(function(*arguments, jax.tree.unflatten(structure, row)))
        return value.reshape(wanted) if value.size == 1 == math.prod(wanted) else value

    example = [
        np.zeros(k * (1 + velocity), real_dtype()),
        *(np.zeros(a.shape[1:], a.dtype) for a in leaves),
    ]
    try:
        with jax.disable_jit():  # Its operations must be in plain view, to tell a polynomial.
            snapshot = Snapshot(flat, *example)
    except Exception as error:
        signature = "(x, v, data)" if velocity else "(x, data)"
        raise TypeError(
            f"{what} must be a JAX function of {signature}, for one element's {k} states: {error}"
        ) from error
    result = snapshot.result
    if result.shape != wanted or result.dtype.kind != "f":
        raise ValueError(
            f"{what} must return real numbers of shape {wanted}, got {result.dtype} of shape "
            f"{result.shape}."
        )
    read = ElementFunction(snapshot, name, is_energy, velocity)
    degree = polynomial_degree(read, *example)
    strained = is_energy and degree is None and has_quadratic_strain(snapshot, *example)  # type: ignore[arg-type]
    return dataclasses.replace(read, degree=degree, has_quadratic_strain=strained)
