"""The one interface of nonlinear terms: a force, its tangent, Taylor terms and projection."""

import abc
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Inexact, Int

from ..._linalg import LONGEST_ROW, sparse_jacobian
from ..._support import AnyArray, Scalar, add_up, along, is_traced, real_dtype
from ..coefficients import Coefficient

Vector: TypeAlias = Inexact[Array, " n"]
Vectors = Sequence[Vector]
Basis = Inexact[Array, "n r"]
Indices: TypeAlias = Int[np.ndarray, " _"]


class Form(eqx.Module):
    """A nonlinear force. Its tangent is the derivative of `apply`, with the entries of `pattern`.

    A polynomial one is a symmetric multilinear map from `degree` state vectors to one. Any other
    takes a single vector, and so has the degree 1. With `uses_velocity`, each vector holds the
    states and then their derivatives in time.
    """

    is_polynomial: ClassVar[bool] = True
    is_costly: ClassVar[bool] = False
    """Whether its Taylor terms come from nested differentiation of a whole model."""

    if TYPE_CHECKING:  # Fields in some subclasses, and properties in others.

        @property
        def degree(self) -> int: ...

        @property
        def is_real(self) -> bool: ...

    @property
    def core(self) -> "Form":
        """The form as it was made, without what places it among the states of a larger system."""
        return self

    @property
    def rows(self) -> int:
        """At how many places a local function is evaluated; zero if there are none to sample."""
        return 0

    @property
    def uses_velocity(self) -> bool:
        return False

    @property
    def has_energy(self) -> bool:
        """Whether it is known to be a gradient, which a Galerkin projection keeps."""
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether it has Taylor terms at rest."""
        return True

    @abc.abstractmethod
    def apply(self, xs: Vectors) -> Vector:
        """The symmetrized tensor times `xs[0] ⊗ xs[1] ⊗ ...`, for real or complex vectors.

        Passing one object in several slots may be cheaper than passing equal copies.
        """

    def jacobian(
        self, x: Vector, colours: Int[AnyArray, " n"], count: int
    ) -> Inexact[Array, "count n"]:
        """For each colour, the sum of the Jacobian's columns that have it. -1 is no colour."""
        seeds = jnp.asarray(colours == np.arange(count)[:, None], x.dtype)
        return jax.vmap(lambda v: along(lambda x: self.apply([x] * self.degree), v)(x))(seeds)

    @abc.abstractmethod
    def project(self, V: Basis, W: Basis) -> "Form | Sequence[Form]":
        """The form `W.T @ apply([V @ x for x in xs])`, exactly.

        A polynomial becomes a tensor for each degree, which holds nothing of size n.
        """

    def project_cheaply(self, V: Basis, W: Basis) -> "Form | Sequence[Form]":
        """As `project`, in whichever storage is quickest to evaluate."""
        return self.project(V, W)

    def restrict(self, states: Indices, inner: Indices) -> "Form | None":
        """The form on these states alone; `None` unless the `inner` ones drive no others."""
        return None

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list["Term"]:
        """Its leading Taylor terms about rest, times `scale`; `degree` asks for a certain one."""
        return [Term((scale,), (self,))]

    @abc.abstractmethod
    def fit(self, n: int, name: str) -> "Form":
        """The form for a system with `n` states; raises if it cannot be one."""

    def pattern(self, n: int) -> sp.csr_array | None:
        """Positive where the Jacobian may have entries; `None` if traced values hide that.

        Rows with more than `LONGEST_ROW` entries may be left empty.
        """
        if is_traced(self):
            return None
        x = np.random.RandomState(1).uniform(1, 2, n).astype(real_dtype())

        def product(v: np.ndarray, transpose: bool = False) -> np.ndarray:
            with jax.ensure_compile_time_eval():
                return np.asarray(_slope(self, x, v, transpose))

        return abs(sparse_jacobian(product, lambda w: product(w, True), n, LONGEST_ROW))


@functools.partial(jax.jit, static_argnums=3)
def _slope(form: Form, x: Array, v: Array, transpose: bool) -> Array:
    """The product of `v` with the Jacobian at `x`, up to a factor."""
    term = Term((Coefficient(),), (form,))
    others = [x] * (form.degree - 1)
    return term.mode2(others, v, None) if transpose else form.apply([v, *others])


class Term(eqx.Module):
    """The sum `coefficient_1(p) form_1 + coefficient_2(p) form_2 + ...` of one degree."""

    coefficients: tuple[Coefficient, ...]
    forms: tuple[Form, ...]

    @property
    def degree(self) -> int:
        return self.forms[0].degree

    @property
    def is_polynomial(self) -> bool:
        return self.forms[0].is_polynomial

    @property
    def is_real(self) -> bool:
        return all(c.is_real for c in self.coefficients) and all(f.is_real for f in self.forms)

    def apply(
        self, xs: Vectors, p: Float[AnyArray, " d"] | None, vs: Vectors | None = None
    ) -> Vector:
        """`vs` are the derivatives of `xs` in time, for the forms that use them."""

        def arguments(form: Form) -> Vectors:
            if not form.uses_velocity:
                return xs
            joined = {id(x): jnp.concatenate([x, v]) for x, v in zip(xs, cast(Vectors, vs))}
            return [joined[id(x)] for x in xs]

        pairs = zip(self.coefficients, self.forms)
        return add_up([c.gain(p) * form.apply(arguments(form)) for c, form in pairs])

    def at_frequencies(
        self, xs: Vectors, s: Sequence[Scalar], p: Float[AnyArray, " d"] | None
    ) -> Vector:
        """`apply` for the motions `xs[i] exp(s[i] t)`."""
        moving = any(form.uses_velocity for form in self.forms)
        return self.apply(xs, p, [jnp.multiply(z, x) for z, x in zip(s, xs)] if moving else None)

    def mode2(
        self, xs: Vectors, w: Vector, p: Float[AnyArray, " d"] | None, s: Scalar = 0.0
    ) -> Vector:
        """The vector `z` with `z @ x == w @ apply([x, *xs])` for every `x`, all at `s`."""
        dtype = jnp.result_type(w, *xs, float if self.is_real else complex)
        w = w.astype(dtype)
        rates = [s] * self.degree
        # JAX's pullback of a complex-linear map is its plain transpose.
        return jax.vjp(lambda x: self.at_frequencies([x, *xs], rates, p), jnp.zeros_like(w))[1](w)[
            0
        ]
