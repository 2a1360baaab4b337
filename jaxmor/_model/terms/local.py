"""Terms that gather from the state, apply a local function, and scatter the result.

Such a term is `left @ g(A_1 x, ..., A_k x)`, where `g` acts on each row alone. Projecting it, or
keeping some of its rows, changes the matrices and leaves `g` as it is.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact

from ..._linalg import LONGEST_ROW, Dense, HostMatrix, Matrix, as_matrix
from ..._support import AnyArray, add_up, is_traced, to_device
from ..sums import MatrixSum, SumLike, as_affine
from .base import Form, Indices

_PATHS_PER_ENTRY = 64
"""Counting the paths through `left @ A` overstates the length of a row by about this much."""


def _entries(matrix: Matrix) -> sp.csr_array:
    """Ones where the matrix has entries."""
    if is_traced(matrix.data):
        rows, columns = matrix.positions()
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), matrix.shape)
    return sp.csr_array(matrix.to_host() != 0, dtype=float)


def submatrix(matrix: HostMatrix, rows: Any, columns: Any, vector: str | None = None) -> Matrix:
    return as_matrix(sp.csr_array(matrix[rows][:, columns]), "a part of `system`", vector)


class LocalForm(Form):
    factors: tuple[Matrix, ...]
    """The matrices `A_i` that gather."""
    left: Matrix | None
    """The matrix that scatters; `None` is the identity."""

    @property
    def is_real(self) -> bool:
        matrices = (*self.factors, self.left)
        return not any(m is not None and jnp.iscomplexobj(m.data) for m in matrices)

    @property
    def rows(self) -> int:
        return self.factors[0].shape[0]

    def gather(self, x: Inexact[Array, "n *k"]) -> Inexact[Array, "arguments rows *k"]:
        return jnp.stack([factor.apply(x) for factor in self.factors])

    def scatter(self, values: Inexact[Array, "rows *k"]) -> Inexact[Array, "n *k"]:
        return values if self.left is None else self.left.apply(values)

    def project_factors(self, V: Inexact[AnyArray, "n r"], W: Inexact[AnyArray, "n r"]) -> Self:
        """The exact projection, which still evaluates every row."""
        left = Dense(to_device(W.T)) if self.left is None else self.left.project(W, None)
        factors = tuple(factor.project(None, V) for factor in self.factors)
        return dataclasses.replace(self, factors=factors, left=left)

    def restrict(self, states: Indices, inner: Indices) -> "Form | None":
        factors = [sp.csr_array(factor.to_host()) for factor in self.factors]
        seen, driven = (
            np.unique(np.concatenate([x[:, which].nonzero()[0] for x in factors]))
            for which in (states, inner)
        )
        outer = None if self.left is None else self.left.to_host()
        reached = driven if outer is None else outer[:, driven].nonzero()[0]
        if not len(seen) or not np.isin(reached, states).all():
            return None
        rows = states if self.left is None else seen
        left = None if outer is None else submatrix(outer, states, rows)
        parts = tuple(submatrix(factor, rows, states) for factor in factors)
        return dataclasses.replace(self, factors=parts, left=left)

    def pattern(self, n: int) -> sp.csr_array | None:
        if any(m.has_traced_pattern for m in (self.left, *self.factors) if m is not None):
            return None
        inner = sp.csr_array(add_up(map(_entries, self.factors)))
        if self.left is None:
            return inner
        outer = _entries(self.left)
        lengths = np.diff(inner.indptr)
        short = outer @ lengths <= _PATHS_PER_ENTRY * LONGEST_ROW
        short &= outer @ (lengths > LONGEST_ROW) == 0
        return sp.csr_array(sp.diags_array(1.0 * short) @ outer @ inner)

    def fit(self, n: int, name: str) -> Form:
        first = self.factors[0]
        shape = (first if self.left is None else self.left).shape[0], first.shape[1]
        if shape != (n, n):
            raise ValueError(
                f"`{name}` maps {shape[1]} states to {shape[0]} equations, but K has {n} of each."
            )
        return self


def read_left(
    left: SumLike | None, shapes: Sequence[tuple[int, int]], caller: str
) -> MatrixSum | None:
    """A user's `left`, checked against the shapes of the matrices that gather."""
    if len(set(shapes)) > 1:
        raise ValueError(f"The factors of `{caller}` must have one shape, got {list(shapes)}.")
    outer = None if left is None else as_affine(left, "left", "column")
    if outer is not None and outer.shape != shapes[0][::-1]:
        raise ValueError(f"`left` must have shape {shapes[0][::-1]}, got {outer.shape}.")
    return outer
