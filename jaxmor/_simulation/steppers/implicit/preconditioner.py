"""An approximate inverse of the Jacobian of the stage equations.

In the eigenvectors of the Radau matrix the three stages decouple into matrices with the pattern of
K, provided that one Jacobian of the polynomial terms stands for all three. See Hairer and
Wanner, "Solving Ordinary Differential Equations II", section IV.8.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from ...._linalg import Dense, DenseLU, Solver, magnitude
from ...._model import Motion, System, solver_of, tangent
from ...._support import add_up
from .jacobians import host_of, jacobian_like
from .radau import FROM_MODES, TO_MODES, mix

_EXPLICIT = 12
"""Up to this order, inverting inside XLA beats one LAPACK call per matrix and per solve."""


def _invert(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """Gauss-Jordan elimination in place. Pivot rows stay where they are until the end."""
    n = len(matrix)
    index = np.arange(n)

    def eliminate(k: Array, carry: PyTree[Array]) -> PyTree[Array]:
        table, step_of_row, row_of_step = carry
        column = jax.lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        best = jnp.argmax(jnp.where(step_of_row < 0, magnitude(column), -1))
        row = jax.lax.dynamic_index_in_dim(table, best, keepdims=False)
        chosen = index == best
        pivot = jax.lax.dynamic_index_in_dim(row, k, keepdims=False)
        inverse = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))
        row = jnp.where(index == k, 1, row) * inverse
        cleared = jnp.where(index == k, 0, table) - column[:, None] * row
        table = jnp.where(chosen[:, None], row, cleared)
        return table, jnp.where(chosen, k, step_of_row), jnp.where(index == k, best, row_of_step)

    # Pivoting compares rows, so they must be of one scale.
    scale = 1 / add_up(magnitude(matrix).T)
    start = scale[:, None] * matrix, jnp.full(n, -1), jnp.full(n, -1)
    table, step_of_row, row_of_step = jax.lax.fori_loop(0, n, eliminate, start)
    return table.at[row_of_step[:, None], step_of_row].get(wrap_negative_indices=False) * scale


class Preconditioner(eqx.Module):
    solver: Solver | None
    """`None` if `factors` holds explicit inverses."""
    factors: PyTree[Array]
    """One per mode. A real problem leaves out the third, which mirrors the second."""
    is_real: bool = eqx.field(static=True)

    def _solve(self, factors: PyTree[Array], rhs: Inexact[Array, "k n"], transpose: bool) -> Array:
        if self.solver is not None:
            return self.solver.compute(factors, rhs.T, transpose).T
        return mix(rhs, factors if transpose else factors.T)

    def __call__(self, rhs: Inexact[Array, "3 n"], transpose: bool = False) -> Array:
        into, back = (FROM_MODES.T, TO_MODES.T) if transpose else (TO_MODES, FROM_MODES)
        if self.is_real:
            into = into[:2]
            back = back[:, :2] * [1, 2]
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
    reach: Inexact[Array, "levels 3 3"],
    point: Motion | None,
    dtype: np.dtype,
) -> Preconditioner:
    """For the operator `sum(couplings[i] ⊗ K.matrices[i]) - sum(reach[k] ⊗ J[k])`.

    J holds the Jacobians of the nonlinear terms at `point`: by the state, and by the velocity.
    """
    is_real = not jnp.issubdtype(dtype, jnp.complexfloating)
    projectors = np.einsum("mi,jm->mij", TO_MODES, FROM_MODES)[: 3 - is_real]
    values = (projectors[:, None] * couplings).sum(axis=(2, 3))
    weights = (projectors[:, None] * reach).sum(axis=(2, 3))
    levels = range(0 if point is None else len(reach))
    matrices = system.K.matrices
    solver = solver_of(system)
    n = system.order

    if isinstance(solver, DenseLU):
        total = add_up([values[:, i, None, None] * m.dense() for i, m in enumerate(matrices)])
        for k in levels:
            total -= weights[:, k, None, None] * tangent(system, point, by_velocity=k > 0)  # type: ignore[arg-type]
        if n <= _EXPLICIT:
            return Preconditioner(None, jax.vmap(_invert)(total), is_real)
        factors = jax.vmap(lambda a: solver.init((a,), jnp.ones(1, total.dtype)))(Dense(total))
        return Preconditioner(solver, factors, is_real)

    # The solver is tied to the pattern of K, so the Jacobian rides in one of its matrices.
    host = host_of(matrices)
    entries = [jacobian_like(matrices[host], system, point, bool(k)) for k in levels]  # type: ignore[arg-type]

    def factor(values: Array, weight: Array) -> PyTree[Array]:
        if not entries:
            return solver.init(matrices, values)
        data = values[host] * matrices[host].data - add_up(map(jnp.multiply, weight, entries))
        changed = eqx.tree_at(lambda ms: ms[host].data, matrices, data)
        return solver.init(changed, values.at[host].set(1))

    return Preconditioner(solver, jax.vmap(factor)(values, weights), is_real)
