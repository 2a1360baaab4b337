"""Repeated forward derivatives of a function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def along(function: Callable[..., PyTree], direction: PyTree) -> Callable[..., PyTree]:
    """The directional derivative, as a function."""
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def derivatives(function: Callable[[Array], Array], t: Array, count: int) -> Array:
    """At a scalar `t`, the value and the first `count - 1` derivatives, stacked."""
    functions = [function]
    for _ in range(count - 1):
        functions.append(along(functions[-1], jnp.ones_like(t)))
    return jnp.stack([f(t) for f in functions])
