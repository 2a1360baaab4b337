"""LU with partial pivoting, for reduced and other dense models."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.lax.linalg import triangular_solve
from jaxtyping import Array

from .._matrices import Matrix
from .base import Solver, magnitude


class DenseLU(Solver):
    name: ClassVar[str] = "dense"
    cpu_lanes: ClassVar[int] = 1024
    uses_all_cores: ClassVar[bool] = True

    def init(self, matrices: tuple[Matrix, ...], values: Array) -> Any:
        matrix = jnp.asarray(sum(values[i] * m.dense() for i, m in enumerate(matrices)))
        # Pivoting compares rows, so they must be of one scale.
        scale = 1 / magnitude(matrix).sum(axis=1, keepdims=True)
        lu, _, order = jax.lax.linalg.lu(scale * matrix)
        return lu, order, scale

    def compute(self, state: Any, rhs: Array, transpose: bool) -> Array:
        lu, order, scale = state

        def solve(b: Array, lower: bool) -> Array:
            return triangular_solve(
                lu, b, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transpose
            )

        if transpose:
            return scale * solve(solve(rhs, False), True)[jnp.argsort(order)]
        return solve(solve((scale * rhs)[order], True), False)

    def entries_per_row(self, n: int) -> float:
        return 3 * n
