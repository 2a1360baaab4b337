"""The switches of nonlinear terms, and whether a derivative would miss one within a step.

Automatic differentiation does not see the impulse of a jump that the motion crosses, nor that of a
corner in a second derivative. By the mean value theorem, a continuous force changes in a short step
by no more than its slopes allow. So a step in which it changes by more counts as too long.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, PyTree

from ..._support import along, epsilon, with_rule
from ..steppers import can_jump, generic_like
from .dynamics import Dynamics


def has_corners(dynamics: Dynamics, z: Inexact[Array, "d n"]) -> bool:
    """Whether the force or its slope may jump."""
    motion = jnp.stack([z[0], z[0]])
    return can_jump(jax.make_jaxpr(along(dynamics.nonlinear, motion))(motion).jaxpr)


def _is_continuous(
    order: int, dynamics: Dynamics, start: Inexact[Array, "2 n"], end: Inexact[Array, "2 n"]
) -> Bool[Array, ""]:
    """For the force's derivative of one order less."""
    watched: Callable[[Array], Array] = dynamics.nonlinear
    for _ in range(order - 1):
        watched = along(watched, generic_like(start, 0))
    if order == 0 or not can_jump(jax.make_jaxpr(watched)(start).jaxpr):
        return jnp.array(True)
    points = jnp.stack([start, (start + end) / 2, end])
    values, slopes = jax.vmap(lambda at: jax.jvp(watched, (at,), (end - start,)))(points)
    allowed = 2 * jnp.abs(slopes).max() + epsilon() ** 0.5 * jnp.abs(values).max()
    return jnp.abs(values[-1] - values[0]).max() <= allowed


def misses_no_switch(dynamics: Dynamics, start: Array, end: Array, order: int = 0) -> Array:
    """True for a plain value. Each differentiation asks anew, with one more order."""

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[Array, None]:
        return misses_no_switch(*arguments, order=order + 1), None  # type: ignore[misc]

    return with_rule(functools.partial(_is_continuous, order), rule, dynamics, start, end)
