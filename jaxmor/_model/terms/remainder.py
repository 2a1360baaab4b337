"""The nonlinear part of a user's right-hand side."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from ..._linalg import LONGEST_ROW, sparse_jacobian
from ..._support import is_traced, namespace, to_device
from ..coefficients import Coefficient
from .base import Basis, Form, Term, Vectors
from .function import Slice, Taylor, freeze

_NEARBY = 1e-3
"""So far from the equilibrium, `f` is surely defined, and no entry of its Jacobian still zero."""


class Remainder(Form):
    """`g(x0 + x) - g(x0) - g'(x0) x`, where g is one affine part of `f(x, u, p)`.

    A part that an input multiplies keeps its slope, which has no place in K.
    """

    function: Callable[..., Array]
    about: Slice
    name: str = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)
    """Those of the Taylor terms that give the bases."""
    bases: tuple[Basis, Basis] | None = None
    """V and W, after a projection. Nothing tells what `f` needs of the state, so it gets all."""
    degree: int = eqx.field(static=True, default=1)
    is_real: bool = eqx.field(static=True, default=True)
    is_polynomial: ClassVar[bool] = False

    @property
    def is_driven(self) -> bool:
        return self.about.du is not None

    def _part(self, x: Array) -> Array:
        return self.about(self.function, x)

    def apply(self, xs: Vectors) -> Array:
        if jnp.iscomplexobj(xs[0]):
            raise TypeError(
                f"The function `{self.name}` of `from_rhs` takes real states, so the matrices, "
                "the input and the initial state must be real."
            )
        x0 = self.about.x0
        x = xs[0] if self.bases is None else self.bases[0] @ xs[0]
        value, slope = jax.jvp(self._part, (x0,), (jnp.asarray(x, x0.dtype),))
        force = self._part(x0 + x) - value
        if not self.is_driven:
            force = force - slope
        return force if self.bases is None else force @ self.bases[1]

    def project(self, V: Basis, W: Basis) -> Form:
        if self.bases is not None:
            xp = namespace(self, V, W)
            V = xp.asarray(self.bases[0]) @ V
            W = xp.asarray(self.bases[1]) @ W
        return dataclasses.replace(self, bases=(to_device(V), to_device(W)))

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list[Term]:
        lowest = 1 if self.is_driven else 2
        terms = []
        for k in self.degrees if degree is None else [degree]:
            if k >= lowest:
                form: Form = Taylor(self.function, self.name, k, True, self.about)
                if self.bases is not None:
                    form = form.project(*self.bases)  # type: ignore[assignment]
                terms.append(Term((scale,), (form,)))
        return terms

    def fit(self, n: int, name: str) -> Form:
        about = self.about
        what = f"The function `{self.name}` in `{name}`"
        states = len(about.x0) if self.bases is None else self.bases[0].shape[1]
        if states != n:
            raise ValueError(f"{what} has {states} states, but K has {n}.")
        if self.is_driven and name == "H":
            raise ValueError(f"{what} comes from `N`, where an input multiplies it.")
        frozen = freeze(self.function, (about.x0, about.u, about.p), len(about.x0), what)
        return dataclasses.replace(self, function=frozen)

    def pattern(self, n: int) -> sp.csr_array | None:
        """That of the whole part, since subtracting its slope would leave rounding errors."""
        if is_traced(self) or self.bases is not None:
            return None
        x0 = np.asarray(self.about.x0)
        shift = np.random.RandomState(1).uniform(1, 2, n) * np.where(x0 == 0, 1, np.abs(x0))
        x = (x0 + _NEARBY * shift).astype(x0.dtype)

        def product(v: np.ndarray) -> np.ndarray:
            return np.nan_to_num(_push(self, x, v))

        def row(w: np.ndarray) -> np.ndarray:
            return np.nan_to_num(_pull(self, x, w))

        with jax.ensure_compile_time_eval():
            return abs(sparse_jacobian(product, row, n, LONGEST_ROW))


@jax.jit
def _push(form: Remainder, x: Array, v: Array) -> Array:
    return jax.jvp(form._part, (x,), (v,))[1]


@jax.jit
def _pull(form: Remainder, x: Array, w: Array) -> Array:
    return jax.vjp(form._part, x)[1](w)[0]
