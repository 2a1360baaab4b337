"""The nonlinear force of a system, `sum(H)(x, x') + sum_j u_j sum(N[j])(x)`, and its tangent.

Every stepper, harmonic balance and the search take them from here: at one state of a model of any
size, or from a `ForceKernel` at a batch of states of a small one.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._support import AnyArray, add_up, epsilon, is_traced, library, to_device
from .coefficients import Coefficient
from .equations import Equations
from .terms import Elements, Form, Monomials, Term, monomials, summands

Parameters = Float[AnyArray, "d *batch"] | None
"""`None` once each coefficient holds its whole value in `scale`."""


class Motion(NamedTuple):
    """What the terms depend on."""

    x: Inexact[AnyArray, "n *batch"]
    u: Inexact[AnyArray, "m *batch"]
    v: Inexact[AnyArray, "n *batch"] | None = None
    """The velocity, which is needed only if a term uses it."""


class Terms(NamedTuple):
    """Those of a system, without its matrices. So one program serves every structure."""

    H: tuple[Term, ...]
    N: tuple[tuple[Term, ...], ...]


def _weighted_forms(
    terms: Equations | Terms, at: Motion, p: Parameters
) -> Iterator[tuple[Array, Form, Array]]:
    """Each form, after its factor and before its argument."""
    for j, group in enumerate([terms.H, *terms.N]):
        for coefficient, form in summands(group):
            weight = coefficient.gain(p) if j == 0 else at.u[j - 1] * coefficient.gain(p)
            argument = jnp.concatenate([at.x, at.v]) if form.uses_velocity else at.x  # type: ignore[list-item]
            yield weight, form, argument  # type: ignore[misc]


def force(terms: Equations | Terms, at: Motion, p: Parameters = None) -> Inexact[Array, " n"]:
    total = jnp.zeros_like(at.x)
    for weight, form, argument in _weighted_forms(terms, at, p):
        total = total + weight * form.apply([argument] * form.degree)
    return total


def coloured_tangent(
    terms: Equations | Terms,
    at: Motion,
    colours: Int[AnyArray, " n"],
    count: int,
    p: Parameters = None,
    by_velocity: bool = False,
) -> Inexact[Array, "count n"]:
    """For each colour, the sum of the tangent's columns that have it."""
    total = jnp.zeros((count, len(at.x)), at.x.dtype)
    no_colour = np.full(len(at.x), -1)
    for weight, form, argument in _weighted_forms(terms, at, p):
        if not form.uses_velocity:
            if by_velocity:
                continue
            seeds = colours
        elif by_velocity:
            seeds = jnp.concatenate([no_colour, colours])
        else:
            seeds = jnp.concatenate([colours, no_colour])
        total = total + weight * form.jacobian(argument, seeds, count)
    return total


def tangent(
    terms: Equations | Terms, at: Motion, p: Parameters = None, by_velocity: bool = False
) -> Inexact[Array, "n n"]:
    """The derivative of the force by the state, or by its velocity."""
    n = len(at.x)
    return coloured_tangent(terms, at, np.arange(n), n, p, by_velocity).T


def _is_symmetric(tensor: Float[AnyArray, "n n monomials"]) -> bool:
    """But for rounding: in each coefficient's last digits, or in the sum that made a small one."""
    sizes = np.abs(tensor)
    rounding = 1e-12 * sizes + 4 * epsilon() * sizes.max(axis=2, keepdims=True)
    return bool((np.abs(tensor - tensor.swapaxes(0, 1)) <= rounding).all())


@functools.lru_cache(maxsize=32)
def _stored_entries(n: int, is_symmetric: bool) -> tuple[np.ndarray, Int[np.ndarray, "n n"]]:
    """The entries of a flattened matrix that are stored, and where among those each one is."""
    entries = np.arange(n * n).reshape(n, n)
    if is_symmetric:
        entries = np.minimum(entries, entries.T)
    stored, places = np.unique(entries.ravel(), return_inverse=True)
    # JAX remembers an array's type, and this one may serve both precisions.
    return stored.astype(np.int32), places.reshape(n, n).astype(np.int32)


class TangentTensors(eqx.Module):
    """A sum of homogeneous polynomials, kept as the coefficients of their tangents.

    One matrix product gives a polynomial's tangent `J(x)` for a whole batch. By Euler's theorem its
    force is then `J(x) x / degree`. It runs in the library that the states are from.
    """

    coefficients: tuple[Coefficient | None, ...]
    """`None` for a constant one, which its table holds already."""
    tables: tuple[Float[AnyArray, "entries monomials"], ...]
    degrees: tuple[int, ...] = eqx.field(static=True)
    is_symmetric: bool = eqx.field(static=True)
    """The tangent of a force with an energy is, which halves the work."""

    @classmethod
    def of(cls, pairs: list[tuple[Coefficient, Monomials]], has_energy: bool) -> "TangentTensors":
        coefficients = tuple(c if c.uses_p else None for c, _ in pairs)
        degrees = tuple(form.degree for _, form in pairs)
        tensors = [form.differentiated() * (1 if c.uses_p else c.gain(None)) for c, form in pairs]
        is_symmetric = has_energy or (not is_traced(tensors) and all(map(_is_symmetric, tensors)))
        n = len(tensors[0])
        stored, _ = _stored_entries(n, is_symmetric)
        tables = tuple(tensor.reshape(n * n, -1)[stored] for tensor in tensors)
        return cls(coefficients, tables, degrees, is_symmetric)

    def __call__(
        self, x: Float[AnyArray, "n batch"], p: Parameters = None
    ) -> tuple[Float[AnyArray, "n batch"], Float[AnyArray, "n n batch"]]:
        """The force and the tangent."""
        slopes = []
        secants = []
        for coefficient, table, degree in zip(self.coefficients, self.tables, self.degrees):
            factors = monomials(len(x), degree - 1)[0].T
            products = functools.reduce(library(x).multiply, [x[index] for index in factors])
            if coefficient is not None:
                products = products * jax.vmap(coefficient.gain, 1)(p)
            slopes.append(table @ products)
            secants.append(slopes[-1] / degree)
        _, places = _stored_entries(len(x), self.is_symmetric)
        return (add_up(secants)[places] * x).sum(axis=1), add_up(slopes)[places]


class ForceKernel(eqx.Module):
    """The terms of a small model, arranged for a batch of states along the last axis."""

    tensors: TangentTensors | None
    """The polynomials in H."""
    others: Terms | None
    guide: TangentTensors | None = None
    """A polynomial whose tangent is near that of `others`, and far cheaper."""

    @classmethod
    def of(
        cls, system: Equations | Terms, has_energy: bool = False, guided: bool = False
    ) -> "ForceKernel":
        """With `has_energy`, the tangent is known to be symmetric."""
        polynomials = []
        others = []
        guides = []
        for coefficient, form in summands(system.H):
            if isinstance(form, Monomials):
                polynomials.append((coefficient, form))
                continue
            others.append(Term((coefficient,), (form,)))
            if guided and isinstance(form, Elements):
                guides += [(coefficient, part) for part in form.nearest_polynomial()]
        return cls(
            TangentTensors.of(polynomials, has_energy) if polynomials else None,
            Terms(tuple(others), system.N) if others or any(system.N) else None,
            TangentTensors.of(guides, has_energy) if guides else None,
        )

    def on_device(self) -> "ForceKernel":
        return jax.tree.map(to_device, self)

    @property
    def uses_velocity(self) -> bool:
        pairs = [] if self.others is None else summands(self.others.H)
        return any(form.uses_velocity for _, form in pairs)

    def other_forces(self, at: Motion, p: Parameters = None) -> Inexact[Array, "n batch"]:
        return jax.vmap(functools.partial(force, self.others), -1, -1)(at, p)  # type: ignore[arg-type]

    def other_tangents(
        self, at: Motion, p: Parameters = None
    ) -> Inexact[Array, "levels n n batch"]:
        """By the state, and then by the velocity if a term uses it."""

        def one(at: Motion, p: Parameters) -> Array:
            levels = [False, True] if self.uses_velocity else [False]
            return jnp.stack([tangent(self.others, at, p, level) for level in levels])  # type: ignore[arg-type]

        return jax.vmap(one, -1, -1)(at, p)
