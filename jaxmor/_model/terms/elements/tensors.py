"""The exact reduced tensors of a cubic element force, from one matrix product per element.

Let `f(x) = g(z(x))` and `x = V q`, where `z = z_0 + Z_1 q + Z_2(q, q)`, and g multiplies linear
entries of z by quadratic ones. With `Y_l(z)` the gradient of `w_l · g` by the quadratic entries,
the force along the test vector `w_l` has the terms

    quadratic:  Y_l(z_0) · Z_2(q, q) + (Y_l' Z_1 q) · (Z_1 q)
    cubic:      (Y_l' Z_1 q) · Z_2(q, q)

So an element is differentiated along pairs of vectors, and never along triples.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...._support import AnyArray, add_up, along, namespace
from ..monomials import Monomials, from_products, monomial_index, monomials
from .degrees import Composition

Factors = tuple[Float[Array, "rows k"], Float[Array, "columns k"]]


def _flat(arrays: list[Array], which: list[int], axes: int) -> Array:
    return jnp.concatenate([arrays[k].reshape(*arrays[k].shape[:axes], -1) for k in which], -1)


def _on_pairs(function: Callable[..., PyTree], firsts: PyTree, seconds: PyTree) -> PyTree:
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(firsts, seconds)


def element_factors(
    parts: Composition,
    has_energy: bool,
    V: Float[Array, "k r"],
    W: Float[Array, "k r"],
    *data: Array,
) -> list[Factors]:
    """One element's factors of the three products above, with each pair of vectors once."""
    rest = jnp.zeros(len(V), V.dtype)
    j, k = monomials(V.shape[1], 2)[0].T

    def inner(x: Array) -> list[Array]:
        return parts.inner(x, *data)

    def adjoint(w: Array, z: list[Array]) -> list[Array]:
        return jax.grad(lambda z: w @ parts.outer(z, *data))(z)

    z = inner(rest)

    def curvature(a: Array, b: Array) -> list[Array]:
        return along(along(inner, a), b)(rest)

    def adjoint_slope(w: Array, dz: list[Array]) -> list[Array]:
        return along(functools.partial(adjoint, w), dz)(z)

    Z1 = jax.vmap(lambda a: along(inner, a)(rest))(V.T)
    Z2 = [table[j, k] / 2 for table in _on_pairs(curvature, V.T, V.T)]
    Y = jax.vmap(adjoint, (0, None))(W.T, z)
    Y_Z1 = _flat(_on_pairs(adjoint_slope, W.T, Z1), parts.stresses, 2)
    # An energy is known from `q · f(q)`, so only the symmetric part counts.
    Y_Z1 = (Y_Z1[j, k] + Y_Z1[k, j]) / 2 if has_energy else Y_Z1.reshape(-1, Y_Z1.shape[2])
    return [
        (_flat(Y, parts.curved, 1), _flat(Z2, parts.curved, 1)),
        (Y_Z1, _flat(Z1, parts.stresses, 1)),
        (Y_Z1, _flat(Z2, parts.stresses, 1)),
    ]


def as_monomials(
    sums: Sequence[Float[AnyArray, "rows columns"]], has_energy: bool
) -> list[Monomials]:
    """From the products of `element_factors`, summed over the elements."""
    r = len(sums[0])
    curved, mixed, cubic = map(namespace(sums).asarray, sums)
    pairs = monomial_index(np.indices((r, r)), r)
    if not has_energy:
        quadratic = curved[:, pairs] + mixed.reshape(r, r, r)
        return [from_products(quadratic), from_products(cubic.reshape(r, r, -1)[..., pairs])]
    work = curved[:, pairs] + mixed[pairs]
    quadratic = add_up(work.transpose(x) for x in itertools.permutations(range(3))) / 6
    cubic = (cubic + cubic.T) / 2
    return [from_products(quadratic), from_products(cubic[pairs][..., pairs])]
