"""A stand-in for the full solver that works within the span of the vectors found so far."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._arrays import epsilon, norm, pad_rows, ratio, to_device
from .._bases.compression import NEGLIGIBLE
from .._bases.rows import Rows
from .._bases.vectors import left_sources, read_out, right_sources, solve_point, term_groups
from .._matrices import Dense, Matrix
from .._solvers import Solver
from .._solvers.dense import DenseLU
from .._system import System


def _times(matrix: Array, x: Array) -> Array:
    if jnp.iscomplexobj(matrix) or not jnp.iscomplexobj(x):
        return matrix @ x
    return jax.lax.complex(matrix @ x.real, matrix @ x.imag)


class ProjectedSolver(Solver):
    """`x = Q^T (Q K Q^T)^-1 Q b`, which is exact whenever `x` lies in the span of Q's rows."""

    name: ClassVar[str] = "projected"
    cpu_lanes: ClassVar[int] = 16

    basis: Inexact[Array, "size n"]
    matrices: tuple[Matrix, ...]
    """K's matrices, projected; then a unit diagonal on the rows that only pad the basis."""

    def init(self, matrices: tuple[Matrix, ...], values: Array) -> Any:
        return DenseLU().init(self.matrices, jnp.append(values, 1))

    def compute(self, state: Any, rhs: Array, transpose: bool) -> Array:
        return _times(self.basis.T, DenseLU().compute(state, _times(self.basis, rhs), transpose))

    def entries_per_row(self, n: int) -> float:
        return 3 * len(self.basis) ** 2 / n


def extend(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Add to orthonormal rows whatever the vectors, which are of unit size, hold beyond them."""
    scale = np.linalg.norm(vectors)
    for floor in (NEGLIGIBLE * epsilon() * scale, 0.5):
        for _ in range(2):
            vectors = vectors - (vectors @ basis.conj().T) @ basis
        _, sizes, vectors = np.linalg.svd(vectors, full_matrices=False)
        vectors = vectors[sizes > floor]
    return np.vstack([basis, vectors])


def surrogate(system: System, basis: np.ndarray) -> System:
    # Few distinct sizes mean few compilations.
    size = 32
    while size < len(basis):
        size += max(32, size // 2)
    padded = pad_rows(basis, size)
    padding = Dense(to_device(np.diag(np.arange(size) >= len(basis)).astype(basis.dtype)))
    matrices = (*system.K.project(padded.T, padded.T).matrices, padding)
    return eqx.tree_at(lambda s: s._solver, system, ProjectedSolver(to_device(padded), matrices))


def _residuals(galerkin: bool, system: System, row: Rows) -> tuple[Float[Array, "2 groups"], Any]:
    """By group of a point's vectors, the relative residual and the norm; and the responses."""
    sigma, p, mu = row.sigma, row.p, row.sigma if row.mu is None else row.mu
    right, left, _ = solve_point(system, galerkin, row)
    equations = [(sigma, right[0], system.B.apply(sigma, p, row.b), False)]
    if left:
        equations.append((mu, left[0], system.C.apply(mu, p, row.c, transpose=True), True))
    for i, terms in enumerate(term_groups(system).values(), start=1):
        rhs = jnp.hstack([right_sources(term, right[0], p) for term in terms])
        equations.append((sigma, right[i], rhs, False))
        if left:
            rhs = jnp.hstack([left_sources(term, right[0], left[0], p) for term in terms])
            equations.append((sigma, left[i], rhs, True))
    sizes = []
    for s, x, rhs, transpose in equations:
        misfit, size = norm(system.K.apply(s, p, x, transpose) - rhs), norm(rhs)
        sizes.append(jnp.stack([ratio(misfit, size), norm(x)]))
    return jnp.stack(sizes, axis=1), read_out(system, row, right)


# For `sweep`, which compiles once per function: two-sided, and Galerkin.
RESIDUALS = {galerkin: functools.partial(_residuals, galerkin) for galerkin in (False, True)}
