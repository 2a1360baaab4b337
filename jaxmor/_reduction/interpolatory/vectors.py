"""The vectors that one point adds to V and W, from one factorization (two if mu is not sigma).

With `v = K(sigma)^-1 B b` and `w = K(mu)^-T C^T c`, each polynomial term T adds
`K(sigma)^-1 T(v, ..., v)` to V and `K(sigma)^-T T_(2)(v, ..., v, w)` to W.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._linalg import Plan, map_rows, plan_sweep
from ..._model import System, Term, factor_at, monomials, polynomials, solver_of
from ..._support import AnyArray, Scalar, check_size, quick_jit, ratio
from .batch import PointBatch

Columns: TypeAlias = Inexact[Array, "n _"]


class VectorOptions(NamedTuple):
    galerkin: bool
    unit: bool = False
    """Normalize each vector, for when only the span matters."""
    grouped: bool = False
    """Keep the linear vectors and those of each of `term_groups` apart."""


class PointVectors(NamedTuple):
    right: tuple[Inexact[Array, "*count k n"], ...]
    left: tuple[Inexact[Array, "*count k n"], ...]
    samples: tuple[Inexact[Array, "*count q k"], ...]
    """See `read_out`."""
    singular: Bool[Array, "*count 2"]


def term_groups(system: System) -> dict[tuple[str, int], list[Term]]:
    """The terms behind each nonlinear transfer function, by its letter and degree."""
    groups = {("H", term.degree): [term] for term in polynomials(system.H)}
    driven = itertools.chain(*map(polynomials, system.N))
    for term in sorted(driven, key=lambda term: term.degree):
        groups.setdefault(("N", term.degree), []).append(term)
    return groups


def vector_counts(system: System, rows: PointBatch, galerkin: bool) -> tuple[int, int]:
    """How many right and left vectors a point gives, before real and imaginary parts split."""
    inputs = rows.b.shape[-1]
    outputs = rows.c.shape[-1]
    degrees = [term.degree for terms in term_groups(system).values() for term in terms]
    right = inputs + sum(math.comb(inputs + k - 1, k) for k in degrees)
    left = outputs * (1 + sum(math.comb(inputs + k - 2, k - 1) for k in degrees))
    return right, 0 if galerkin else left


def plan_vectors(system: System, rows: PointBatch, galerkin: bool, devices: int = 1) -> Plan:
    vectors = sum(vector_counts(system, rows, galerkin))
    check_size((system.order, vectors), "The vectors of one point", "Use tangential directions.")
    return plan_sweep(solver_of(system), system.order, -(-len(rows.sigma) // devices), vectors)


def _products(function: Callable[[Sequence[Array]], Array], v: Array, degree: int) -> Array:
    """`function` of each multiset of `degree` columns of `v`, on a new last axis.

    The factors make the Gram matrix that of all ordered tuples, as a Kronecker product gives.
    """
    if degree == 0 or v.shape[1] == 1:
        return function([v[:, 0]] * degree)[..., None]
    indices, orderings = monomials(v.shape[1], degree)
    columns = jax.vmap(lambda index: function(list(v.T[index])), out_axes=-1)(indices)
    return columns * np.sqrt(orderings)


def right_sources(term: Term, v: Columns, s: Scalar, p: Float[AnyArray, " d"]) -> Columns:
    return _products(lambda xs: term.at_frequencies(xs, [s] * len(xs), p), v, term.degree)


def left_sources(
    term: Term, v: Columns, w: Columns, s: Scalar, p: Float[AnyArray, " d"]
) -> Columns:
    def transposed(xs: Sequence[Array]) -> Array:
        return jax.vmap(lambda column: term.mode2(xs, column, p, s), 1, 1)(w)

    return _products(transposed, v, term.degree - 1).reshape(len(w), -1)


def _solve_groups(
    system: System, solve: Callable[[Array], Array], sources: Callable[[Term], Array]
) -> list[Array]:
    blocks = [jnp.hstack(list(map(sources, terms))) for terms in term_groups(system).values()]
    if not blocks:
        return []
    ends = np.cumsum([block.shape[1] for block in blocks])
    return jnp.split(solve(jnp.hstack(blocks)), ends[:-1], axis=1)


def solve_point(system: System, galerkin: bool, row: PointBatch) -> tuple[list, list, Array]:
    """The right and left vectors as columns, by group, and whether K is singular on each side."""
    sigma = row.sigma
    p = row.p
    factors = factor_at(system, sigma, p)
    rhs = system.B.apply(sigma, p, row.b)
    v = factors.solve(rhs)
    right = [
        v,
        *_solve_groups(system, factors.solve, lambda term: right_sources(term, v, sigma, p)),
    ]
    singular = [factors.is_singular(rhs, v), jnp.array(False)]
    if galerkin:
        return right, [], jnp.stack(singular)
    mu = sigma if row.mu is None else row.mu
    left_factors = factors if row.mu is None else factor_at(system, mu, p)
    rhs = system.C.apply(mu, p, row.c, transpose=True)
    w = left_factors.solve(rhs, transpose=True)
    if row.mu is not None:
        singular[1] = left_factors.is_singular(rhs, w, transpose=True)
    solve = functools.partial(factors.solve, transpose=True)
    left = [w, *_solve_groups(system, solve, lambda term: left_sources(term, v, w, sigma, p))]
    return right, left, jnp.stack(singular)


def read_out(system: System, row: PointBatch, right: list[Array]) -> tuple[Array, ...]:
    """`C` times the right vectors: the transfer functions along the directions, by group."""
    return tuple(system.C.apply(row.sigma, row.p, columns) for columns in right)


def point_vectors(system: System, options: VectorOptions, row: PointBatch) -> PointVectors:
    def as_rows(columns: Array) -> Array:
        rows = columns.T
        if options.unit:
            rows = ratio(rows, jnp.abs(jax.lax.stop_gradient(rows)).max(axis=1, keepdims=True))
        split = system.is_real and jnp.iscomplexobj(rows)
        return jnp.vstack([rows.real, rows.imag]) if split else rows

    def side(groups: list[Array], scale: Array) -> tuple[Array, ...]:
        blocks = tuple(scale * as_rows(columns) for columns in groups)
        return blocks if options.grouped or not blocks else (jnp.vstack(blocks),)

    right, left, singular = solve_point(system, options.galerkin, row)
    samples = read_out(system, row, right)
    return PointVectors(side(right, row.scale[0]), side(left, row.scale[1]), samples, singular)


@quick_jit(2, 3)
def sweep_vectors(
    system: System, rows: PointBatch, options: VectorOptions, lanes: int
) -> PointVectors:
    return map_rows(functools.partial(point_vectors, system, options), rows, lanes)
