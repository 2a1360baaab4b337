"""The whole nonlinear part of a right-hand side, against which its expansion is checked."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._support import to_device
from .base import Basis, Form, Vectors
from .function import Slice


class Remainder(Form):
    """`f(x0 + x) - f(x0)`, less the linear part unless an input multiplies it.

    Even its projection calls `f` on the full state, so it serves checks and never a result.
    """

    function: Callable[..., Array]
    about: Slice
    bases: tuple[Basis, Basis] | None = None
    degree: int = eqx.field(static=True, default=1)
    is_real: bool = eqx.field(static=True, default=True)
    is_polynomial: ClassVar[bool] = False

    def apply(self, xs: Vectors) -> Array:
        f, x0 = jax.tree_util.Partial(self.about, self.function), self.about.x0
        x = xs[0] if self.bases is None else self.bases[0] @ xs[0]
        value, slope = jax.jvp(f, (x0,), (jnp.asarray(x, x0.dtype),))
        force = f(x0 + x) - value - slope * (self.about.du is None)
        return force if self.bases is None else force @ self.bases[1]

    def project(self, V: Basis, W: Basis) -> Form:
        return dataclasses.replace(self, bases=(to_device(V), to_device(W)))

    def fit(self, n: int, name: str) -> Form:
        return self
