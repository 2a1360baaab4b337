"""The interface of the solvers, and the derivative rule that they share."""

import abc
import functools
from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, PyTree

from ..._support import add_up, epsilon, with_rule
from ..storage import Matrix, combine

_LOST_SHARE = 0.02
"""K counts as singular once its rounding errors, times x, reach this share of the right side."""
_BEARABLE_CHANGE = 1e-4
"""But not if those errors change x by less than this share, which leaves it four digits."""


def magnitude(z: Array) -> Array:
    """LAPACK's cheap modulus, within a factor sqrt(2) of the true one."""
    # Each function of `jnp` is a program of its own, which `vmap` traces again.
    if not jnp.iscomplexobj(z):
        return lax.abs(z)
    return lax.add(lax.abs(lax.real(z)), lax.abs(lax.imag(z)))


class Solver(eqx.Module):
    """Factors `sum(values[i] * matrices[i])` for one sparsity pattern."""

    name: eqx.AbstractClassVar[str]
    cpu_lanes: ClassVar[int] = 4
    """How many points one CPU thread should take at once."""
    uses_all_cores: ClassVar[bool] = False
    checks_entrywise: ClassVar[bool] = False
    """Whether a further solve, to tell a graded matrix from a singular one, compiles quickly."""

    @abc.abstractmethod
    def init(self, matrices: tuple[Matrix, ...], values: Inexact[Array, " terms"]) -> PyTree:
        """The factors, in the dtype of `values`."""

    @abc.abstractmethod
    def compute(
        self, state: PyTree, rhs: Inexact[Array, "n k"], transpose: bool
    ) -> Inexact[Array, "n k"]:
        """Solve with the matrix or its plain transpose; a singular one gives NaN or Inf."""

    @abc.abstractmethod
    def entries_per_row(self, n: int) -> float:
        """Roughly the storage of one factorization, divided by n."""

    def cpu_points(self, most: int) -> tuple[int, int]:
        """How many points to take at once and in one call, where `most` would suit the cache."""
        return self.cpu_lanes, most


class Factorization(eqx.Module):
    """One factored matrix. Derivatives follow the implicit rule, `dx = K^-1 (db - dK x)`, and
    reuse the factors."""

    solver: Solver
    matrices: tuple[Matrix, ...]
    values: Inexact[Array, " terms"]
    state: PyTree

    def solve(self, rhs: Inexact[Array, "n *k"], transpose: bool = False) -> Inexact[Array, "n *k"]:
        block = rhs.reshape(len(rhs), -1)
        if jnp.iscomplexobj(rhs) and not jnp.iscomplexobj(self.values):
            parts = self.solve(jnp.hstack([block.real, block.imag]), transpose)
            return lax.complex(*jnp.hsplit(parts, 2)).reshape(rhs.shape)
        return _solve(self, block.astype(self.values.dtype), transpose=transpose).reshape(rhs.shape)

    def is_singular(self, rhs: Array, solution: Array, transpose: bool = False) -> Bool[Array, ""]:
        """Whether rounding errors in the matrix are as large as the right-hand side.

        Growth is measured twice, blind to column and to row scaling, so that a matrix which is
        merely badly scaled passes.
        """
        matrices, values, rhs, solution = lax.stop_gradient(
            (self.matrices, self.values, rhs, solution)
        )
        terms = list(zip(jnp.unstack(magnitude(values)), matrices))
        column_sums, row_sums = (
            add_up(size * matrix.absolute_sums(axis) for size, matrix in terms)
            for axis in ((1, 0) if transpose else (0, 1))
        )
        x, b = magnitude(solution).T, magnitude(rhs).T
        limit = _LOST_SHARE / epsilon()
        # Sums, unlike maxima, are sure to carry a NaN through.
        sound = jnp.sum(x * column_sums) <= limit * jnp.sum(b)
        sound |= jnp.sum(x) <= limit * jnp.sum(b / row_sums)
        if self.solver.checks_entrywise:
            frozen = lax.stop_gradient(self)
            recheck = functools.partial(frozen._bears_rounding, solution, column_sums, transpose)
            sound |= lax.cond(eqxi.unvmap_all(sound), lambda: sound, recheck)
        return ~(sound & jnp.isfinite(jnp.sum(x)))

    def _bears_rounding(self, solution: Array, weights: Array, transpose: bool) -> Bool[Array, ""]:
        """Whether errors in the last digit of each entry leave most of the solution as it is."""
        x = magnitude(solution).reshape(len(solution), -1).sum(axis=1, keepdims=True)
        sizes = tuple(m.with_data(jnp.abs(m.data)) for m in self.matrices)
        errors = combine(sizes, magnitude(self.values), x, transpose)
        errors = errors * jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2)[:, None]
        change = self.solver.compute(self.state, errors.astype(self.values.dtype), transpose)
        moved = epsilon() * jnp.sum(weights @ magnitude(change))
        return moved < _BEARABLE_CHANGE * jnp.sum(weights @ x)


def factorize(solver: Solver, matrices: tuple[Matrix, ...], values: Array) -> Factorization:
    values = values.astype(jnp.result_type(values, *(matrix.data for matrix in matrices)))
    state = solver.init(*lax.stop_gradient((matrices, values)))
    return Factorization(solver, matrices, values, state)


def _solve(factors: Factorization, rhs: Array, *, transpose: bool) -> Array:
    def compute(factors: Factorization, rhs: Array) -> Array:
        return factors.solver.compute(factors.state, rhs, transpose)

    # A rule keeps `custom_linear_solve`, which is slow to trace, out of plain evaluations.
    return with_rule(compute, functools.partial(_solve_jvp, transpose=transpose), factors, rhs)


def _solve_jvp(primals: PyTree, tangents: PyTree, *, transpose: bool) -> tuple[Array, Array]:
    factors, rhs = primals
    d_factors, d_rhs = tangents
    x = _solve(factors, rhs, transpose=transpose)
    change = jnp.zeros_like(x) if d_rhs is None else d_rhs
    if d_factors.values is not None:
        change -= combine(factors.matrices, d_factors.values, x, transpose)
    for i, (matrix, d_matrix) in enumerate(zip(factors.matrices, d_factors.matrices)):
        if d_matrix.data is not None:
            change -= factors.values[i] * matrix.with_data(d_matrix.data).apply(x, transpose)
    solver, state = factors.solver, factors.state
    return x, lax.custom_linear_solve(
        lambda y: combine(factors.matrices, factors.values, y, transpose),
        change,
        solve=lambda _, b: solver.compute(state, b, transpose),
        transpose_solve=lambda _, b: solver.compute(state, b, not transpose),
    )
