"""Terms that are Taylor coefficients of a user's JAX function."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._support import Snapshot, along, epsilon, fail_if, is_traced, real_dtype
from ..coefficients import CoefficientLike, as_coefficient
from ..functions import as_pytree, name_of
from .base import Form, Term, Vectors
from .monomials import count_objects, read_degree, tabulate


class Slice(eqx.Module):
    """One affine part of `f(x, u, p)` as a function of `x`, about the state `x0`.

    It is `gain * f + df/dp @ dp`, and then the derivative of that along `du` if there is one.
    """

    x0: Float[Array, " n"]
    u: Float[Array, " m"]
    du: Float[Array, " m"] | None
    p: Float[Array, " d"] | None
    dp: Float[Array, " d"] | None
    gain: Float[Array, ""]

    def __call__(self, f: Callable[..., Array], x: Array) -> Array:
        def at(u: Array) -> Array:
            if self.p is None:
                return f(x, u, None)
            value, slope = jax.jvp(lambda p: f(x, u, p), (self.p,), (self.dp,))
            # Without the value, a part that is linear in x can be told by its operations.
            is_slope = not is_traced(self.gain) and float(self.gain) == 0
            return slope if is_slope else self.gain * value + slope

        return (at if self.du is None else along(at, self.du))(self.u)


class Taylor(Form):
    """The derivative of order `degree` of a function, over `degree!`."""

    function: Callable[..., Array]
    name: str = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    is_real: bool = eqx.field(static=True, default=True)
    about: Slice | None = None
    """For a right-hand side. Without it, `function` is a homogeneous polynomial in `x`."""
    is_costly: ClassVar[bool] = True

    def _on_real(self, *xs: Array) -> Array:
        if self.about is None:
            # Any base will do for a polynomial, and zero would break `norm(x) ** 2`.
            function = self.function
            base = 1.5 + jnp.sin(jnp.arange(len(xs[0]), dtype=xs[0].dtype))
        else:
            function = jax.tree_util.Partial(self.about, self.function)
            base = self.about.x0
        return functools.reduce(along, xs, function)(base) / math.factorial(self.degree)

    def apply(self, xs: Vectors) -> Array:
        if not any(map(jnp.iscomplexobj, xs)):
            return self._on_real(*xs)
        # The function sees only real vectors: it may conjugate complex ones, or drop a part.
        # So each row says how many copies of each distinct vector give their imaginary part.
        distinct, counts = count_objects(xs)
        choices = [range(k + 1 if jnp.iscomplexobj(x) else 1) for x, k in zip(distinct, counts)]
        rows = list(itertools.product(*choices))
        weights = [math.prod(map(math.comb, counts, row)) * 1j ** sum(row) for row in rows]
        slots = [
            jnp.where(np.array(rows)[:, i, None] > slot, x.imag, x.real)
            for i, x in enumerate(distinct)
            for slot in range(counts[i])
        ]
        return jnp.asarray(weights) @ jax.vmap(self._on_real)(*slots)

    @jax.jit
    def project(self, V: Array, W: Array) -> Form:
        work = len(V) * 2**self.degree
        return tabulate(lambda i: self.apply(list(V.T[i])) @ W, V.shape[1], self.degree, work)

    def fit(self, n: int, name: str) -> Form:
        what = f"The function `{self.name}` in `{name}`"
        about = self.about
        if about is not None:
            if len(about.x0) != n:
                raise ValueError(f"{what} has {len(about.x0)} states, but K has {n}.")
            frozen = freeze(self.function, (about.x0, about.u, about.p), n, what)
            return dataclasses.replace(self, function=frozen)
        x = np.random.RandomState(0).standard_normal((3, 3, n)).astype(real_dtype())
        x *= np.array([1e-3, 1, 1e3])[:, None, None]
        frozen = freeze(self.function, (x[0, 0],), n, what)
        form = Taylor(frozen, self.name, self.degree, frozen.result.dtype.kind != "c")
        with jax.ensure_compile_time_eval():
            bad = _is_inhomogeneous(form, x)
        return fail_if(
            form,
            bad,
            f"{what} is not a homogeneous polynomial of degree {self.degree}. Give each degree "
            "its own term, or expand a smooth function with `from_rhs`.",
        )


def freeze(
    function: Callable[..., PyTree], example: tuple[PyTree, ...], n: int, what: str
) -> Snapshot:
    """The snapshot of a function that must give a vector of length `n`."""
    try:
        frozen = function if isinstance(function, Snapshot) else Snapshot(function, *example)
    except Exception as error:
        raise TypeError(f"{what} must be a JAX function of {n} states: {error}") from error
    if frozen.result.shape != (n,):
        raise ValueError(f"{what} must return an array of shape ({n},), got {frozen.result.shape}.")
    return frozen


@jax.jit
def _is_inhomogeneous(form: Taylor, x: Inexact[Array, "scales samples n"]) -> Array:
    both = jax.vmap(jax.vmap(lambda x: (form.function(x), form.apply([x] * form.degree))))
    direct, rebuilt = both(x)
    size = jnp.abs(direct).max(axis=1, keepdims=True)
    allowed = epsilon() ** 0.6 * size + 1e3 * epsilon() * size.max(axis=2, keepdims=True)
    return ~jnp.all(jnp.abs(direct - rebuilt) <= allowed)


def polynomial(f: Callable[[Array], Array], degree: int, coefficient: CoefficientLike = 1) -> Term:
    """The term `coefficient * f(x)`, for a homogeneous polynomial written as a JAX function.

    Differentiation supplies its symmetric form, so no tensor is written down. `f` is only called on
    real vectors. It is checked on random ones when the `System` is built.
    """
    if not callable(f):
        raise TypeError(f"`f` must be a JAX function of x, got {type(f).__name__}.")
    form = Taylor(as_pytree(f), name_of(f), read_degree(degree))
    return Term((as_coefficient(coefficient, "coefficient", takes_s=False),), (form,))
