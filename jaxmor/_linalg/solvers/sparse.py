"""Any sparsity pattern, by a direct solver on the host's cores."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from ..._support import core_count, is_eager, is_traced
from ..storage import Matrix
from .base import Solver
from .direct import Pattern, store

_QUICK_ENTRIES = 150_000
"""A core takes several points in one call while their matrices have no more entries in all."""


class SparseLU(Solver):
    """Building one costs nothing: the pattern is analysed at the first solve."""

    name: ClassVar[str] = "sparse"
    uses_all_cores: ClassVar[bool] = True
    checks_entrywise: ClassVar[bool] = True

    token: UInt32[Array, " 4"]
    """Names the host's analysis and factors. As a leaf, it costs no compilation."""
    stored: int = eqx.field(static=True)
    is_resident: bool = eqx.field(static=True, default=False)
    """Whether the matrices are known to be those that the host has, so that none is sent."""

    @classmethod
    def of(cls, matrices: tuple[Matrix, ...]) -> "SparseLU":
        return cls(store.new_token(matrices), max(matrix.data.size for matrix in matrices))

    def resident(self, matrices: tuple[Matrix, ...]) -> "SparseLU":
        """For one call with these very matrices, since a user may swap a system's leaves."""
        token = self.token
        if is_traced(token) or not store.holds(token, matrices):
            return self
        if not is_eager():
            # The caller's program may outlive the system, and keeps its callbacks alive.
            both, like = (token, np.asarray(token)), jax.ShapeDtypeStruct(token.shape, token.dtype)
            token = jax.pure_callback(lambda: both[1], like)
        return SparseLU(token, self.stored, True)

    def pattern(self, matrices: tuple[Matrix, ...]) -> Pattern:
        return store.pattern_of(self.token, matrices)

    def init(self, matrices: tuple[Matrix, ...], values: Array) -> PyTree:
        recipe = self.token, None if self.is_resident else matrices, values
        scalar = jax.ShapeDtypeStruct((), np.int32)
        return jax.pure_callback(store.issue, scalar, *recipe, vmap_method="expand_dims"), recipe

    def compute(self, state: PyTree, rhs: Array, transpose: bool) -> Array:
        ticket, recipe = state
        solve = functools.partial(store.solve, transpose=transpose)
        like = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        return jax.pure_callback(solve, like, ticket, rhs, recipe, vmap_method="expand_dims")

    def entries_per_row(self, n: int) -> float:
        # The host knows the size of the factors, and keeps them within the budget itself.
        return 0

    def cpu_points(self, most: int) -> tuple[int, int]:
        # A call cannot be interrupted, so it is one factorization a core unless those are quick.
        points = core_count() * int(np.clip(_QUICK_ENTRIES // max(1, self.stored), 1, 8))
        return points, points
