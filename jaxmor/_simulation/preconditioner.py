"""An approximate inverse of the Jacobian of the stage equations.

In the eigenvectors of the Radau matrix the three stages decouple into matrices with the pattern of
K, provided that one Jacobian of the polynomial terms stands for all three.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._matrices import Coordinates, Dense, Diagonals, Matrix
from .._solvers import Solver
from .._solvers.base import magnitude
from .._solvers.dense import DenseLU
from .._system import System
from .radau import FROM_MODES, TO_MODES, mix

_EXPLICIT = 12
"""Up to this order, inverting inside XLA beats one LAPACK call per matrix and per solve."""

Linear = Callable[[Array], Array]


def _invert(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """Gauss-Jordan elimination with row pivoting; the rows are put in order at the end."""
    n = len(matrix)
    index = np.arange(n)
    scale = 1 / magnitude(matrix).sum(axis=1, keepdims=True)

    def eliminate(k: Any, carry: Any) -> Any:
        table, role = carry
        column = table[:, k]
        best = jnp.argmax(jnp.where(role < 0, magnitude(column), -1))
        pivot, chosen = column[best], index == best
        row = table[best] * (pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2)))
        table = jnp.where(chosen[:, None], row, table - column[:, None] * row)
        return table, jnp.where(chosen, k, role)

    table = scale * jnp.hstack([matrix, jnp.eye(n)])
    table, role = jax.lax.fori_loop(0, n, eliminate, (table, jnp.full(n, -1)))
    return table[jnp.argmax(role == index[:, None], axis=1), n:]


def _within(matrix: Matrix, jacobian: Linear, dtype: Any) -> Array:
    """The Jacobian in the storage of a sparse matrix. Entries that do not fit are lumped."""
    n = matrix.shape[0]
    if isinstance(matrix, Diagonals):
        colours, index = max(matrix.offsets) - min(matrix.offsets) + 1, jnp.arange(n)
        probes = index % colours == np.arange(colours)[:, None]
        images = jax.vmap(jacobian)(probes.astype(dtype))
        columns = index + np.array(matrix.offsets)[:, None]
        entries = jnp.take_along_axis(images, columns % colours, axis=0)
        return jnp.where((columns >= 0) & (columns < n), entries, 0)
    rows, columns, _ = matrix.entries()
    repeats = jax.ops.segment_sum(1.0 * (rows == columns), rows, n)
    diagonal = jacobian(jnp.ones(n, dtype)) / jnp.maximum(repeats, 1)
    return jnp.where(rows == columns, diagonal[rows], 0).reshape(matrix.data.shape)


def _room(matrix: Matrix) -> tuple[int, int]:
    """How well the storage of this matrix can hold a Jacobian."""
    if isinstance(matrix, Diagonals):
        return 2 * (0 in matrix.offsets), matrix.data.size
    return int(isinstance(matrix, Coordinates)), matrix.data.size


class Preconditioner(eqx.Module):
    solver: Solver | None
    """`None` if `factors` holds explicit inverses."""
    factors: Any
    """One per mode. A real problem leaves out the third, which mirrors the second."""
    is_real: bool = eqx.field(static=True)

    def _solve(self, factors: Any, rhs: Inexact[Array, "k n"], transpose: bool) -> Array:
        if self.solver is not None:
            return self.solver.compute(factors, rhs.T, transpose).T
        return mix(rhs, factors if transpose else factors.T)

    def __call__(self, rhs: Inexact[Array, "3 n"], transpose: bool = False) -> Array:
        into, back = (FROM_MODES.T, TO_MODES.T) if transpose else (TO_MODES, FROM_MODES)
        if self.is_real:
            into, back = into[:2], back[:, :2] * [1, 2]
        solve = jax.vmap(lambda factors, b: self._solve(factors, b[None], transpose)[0])
        result = mix(back, solve(self.factors, mix(into, rhs)))
        return result.real if self.is_real else result

    def real_mode(self, rhs: Inexact[Array, "k n"]) -> Inexact[Array, "k n"]:
        """Solve with the matrix of the real pole."""
        result = self._solve(jax.tree.map(lambda a: a[0], self.factors), rhs + 0j, False)
        return result.real if self.is_real else result


def precondition(
    system: System,
    couplings: Inexact[Array, "terms 3 3"],
    reach: Inexact[Array, "3 3"],
    jacobian: Linear | None,
    dtype: Any,
) -> Preconditioner:
    """For the operator `sum(couplings[i] ⊗ K.matrices[i]) - reach ⊗ jacobian`."""
    is_real = not jnp.issubdtype(dtype, jnp.complexfloating)
    projectors = np.einsum("mi,jm->mij", TO_MODES, FROM_MODES)[: 3 - is_real]
    values = (projectors[:, None] * couplings).sum(axis=(2, 3))
    weights = (projectors * reach).sum(axis=(1, 2))
    matrices, solver, n = system.K.matrices, system._solver, system.order

    if isinstance(solver, DenseLU):
        total = sum(values[:, i, None, None] * m.dense() for i, m in enumerate(matrices))
        if jacobian is not None:
            total -= weights[:, None, None] * jax.vmap(jacobian)(jnp.eye(n, dtype=dtype)).T
        if n <= _EXPLICIT:
            return Preconditioner(None, jax.vmap(_invert)(total), is_real)
        factors = jax.vmap(lambda a: solver.init((Dense(a),), jnp.ones(1, a.dtype)))(total)
        return Preconditioner(solver, factors, is_real)

    # The solver is tied to the pattern of K, so the Jacobian rides in one of its matrices.
    host = max(range(len(matrices)), key=lambda i: _room(matrices[i]))
    entries = None if jacobian is None else _within(matrices[host], jacobian, dtype)

    def factor(values: Array, weight: Array) -> Any:
        if entries is None:
            return solver.init(matrices, values)
        data = values[host] * matrices[host].data - weight * entries
        changed = eqx.tree_at(lambda ms: ms[host].data, matrices, data)
        return solver.init(changed, values.at[host].set(1))

    return Preconditioner(solver, jax.vmap(factor)(values, weights), is_real)
