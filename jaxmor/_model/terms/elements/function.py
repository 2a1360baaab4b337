"""A user's function of one element."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...._support import Snapshot, real_dtype
from .degrees import polynomial_degree


class ElementFunction(eqx.Module):
    """The user's function. It takes an element's states, with their velocities after them."""

    snapshot: Snapshot
    name: str = eqx.field(static=True)
    is_energy: bool = eqx.field(static=True)
    uses_velocity: bool = eqx.field(static=True)
    degree: int | None = eqx.field(static=True, default=None)
    """That of the force, if it is a polynomial."""

    def __call__(self, x: Float[Array, " arguments"], *data: Array) -> Float[Array, " k"]:
        """The element's internal force."""
        if self.is_energy:
            return jax.grad(lambda x: self.snapshot(x, *data))(x)
        return self.snapshot(x, *data)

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

    def flat(x: Array, *row: Array) -> Array:
        value = jnp.asarray(
            function(*(jnp.split(x, 2) if velocity else [x]), jax.tree.unflatten(structure, row))
        )
        return (
            value.reshape(() if is_energy else (k,))
            if value.size == 1 and (is_energy or k == 1)
            else value
        )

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
    result, wanted = snapshot.result, () if is_energy else (k,)
    if result.shape != wanted or result.dtype.kind != "f":
        raise ValueError(
            f"{what} must return real numbers of shape {wanted}, got {result.dtype} of shape "
            f"{result.shape}."
        )
    facts = snapshot, name, is_energy, velocity
    return ElementFunction(*facts, polynomial_degree(ElementFunction(*facts), *example))
