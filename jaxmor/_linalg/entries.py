"""Placing, adding and multiplying matrices, whatever their storage.

The positions of the entries are on the host even when their values are traced. So a result is as
sparse under `jit` as outside it, and concrete values compile nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Inexact, Int

from .._support import AnyArray, check_size, real_dtype, to_device
from .reading import as_matrix, assembled
from .storage import Dense, Matrix, coordinates

_FEW_PRODUCTS = 2**12
"""Up to this many products of two entries, SciPy would take longer to start than to multiply."""


class Entries(NamedTuple):
    """A matrix as a list of entries. Repeated positions add up."""

    rows: Int[np.ndarray, " k"]
    columns: Int[np.ndarray, " k"]
    values: Inexact[AnyArray, " k"]
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        """If the matrix's pattern is traced, so are the positions: see `located`."""
        if isinstance(matrix, Dense):
            return cls.of_array(matrix.data)
        rows, columns, values = matrix.entries()
        if not matrix.has_traced_pattern and _is_tracer(values):
            rows, columns = matrix.positions()
        return cls(rows, columns, values, matrix.shape)  # type: ignore[arg-type]

    @classmethod
    def of_array(cls, array: Inexact[AnyArray, "rows columns"]) -> "Entries":
        height, width = array.shape
        if _is_tracer(array):
            rows, columns = np.indices(array.shape).reshape(2, -1)
            return cls(rows, columns, array.ravel(), (height, width))
        array = np.asarray(array)
        rows, columns = array.nonzero()
        return cls(rows, columns, array[rows, columns], (height, width))

    @classmethod
    def ones(
        cls, rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " k"], shape: tuple[int, int]
    ) -> "Entries":
        return cls(rows, columns, np.ones(len(rows), real_dtype()), shape)

    @classmethod
    def zeros(cls, shape: tuple[int, int]) -> "Entries":
        return cls.ones(np.arange(0), np.arange(0), shape)

    @classmethod
    def identity(cls, n: int) -> "Entries":
        return cls.ones(np.arange(n), np.arange(n), (n, n))

    @classmethod
    def selection(cls, rows: Int[np.ndarray, " k"], n: int) -> "Entries":
        """These rows of the identity."""
        return cls.ones(np.arange(len(rows)), rows, (len(rows), n))

    @classmethod
    def total(cls, summands: Sequence["Entries"]) -> "Entries":
        if len(summands) == 1:
            return summands[0]
        rows, columns, values, shapes = zip(*summands)
        return cls(_joined(rows), _joined(columns), _joined(values), shapes[0])  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def is_traced(self) -> bool:
        return _is_tracer(self.values) or _is_tracer(self.rows)

    def located(self) -> "Entries":
        """With positions on the host. Where they are traced, any entry may be there."""
        if not _is_tracer(self.rows):
            return self
        remedy = "Build that matrix outside `jit`, or pass it as a dense array."
        check_size(self.shape, "A matrix with a traced sparsity pattern", remedy)
        return Entries.of_array(self.dense())

    def placed(self, row: int, column: int, shape: tuple[int, int]) -> "Entries":
        """As a block, which starts at this row and column of a larger matrix."""
        return Entries(self.rows + row, self.columns + column, self.values, shape)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def scaled(self, factor: Inexact[AnyArray, ""] | float) -> "Entries":
        return self._replace(values=self.values * factor)

    def where(self, kept: Bool[np.ndarray, " k"]) -> "Entries":
        if kept.all():
            return self
        index = np.flatnonzero(kept)
        return Entries(self.rows[index], self.columns[index], self.values[index], self.shape)

    def times(self, right: "Entries") -> "Entries":
        """The matrix product."""
        shape = self.shape[0], right.shape[1]
        lengths = np.bincount(right.rows, minlength=right.shape[0])
        partners = lengths[self.columns]
        count = partners.sum()
        if count == 0:
            return Entries.zeros(shape)
        if count > _FEW_PRODUCTS and not (self.is_traced or right.is_traced):
            product = (self.to_scipy() @ right.to_scipy()).tocoo()
            return Entries(product.row, product.col, product.data, shape)

        # Entry `first[i]` of this matrix meets entry `second[i]` of the other.
        first = np.repeat(np.arange(self.size), partners)
        within_row = np.arange(count) - (np.cumsum(partners) - partners)[first]
        row_starts = np.cumsum(lengths) - lengths
        second = np.argsort(right.rows)[row_starts[self.columns[first]] + within_row]
        products = self.values[first] * right.values[second]

        flat = self.rows[first].astype(np.int64) * shape[1] + right.columns[second]
        distinct, slots = np.unique(flat, return_inverse=True)
        rows, columns = np.divmod(distinct, shape[1])
        return Entries(rows, columns, _added_at(slots, products, len(distinct)), shape)

    def dense(self) -> Inexact[AnyArray, "rows columns"]:
        height, width = self.shape
        flat = self.rows * width + self.columns
        return _added_at(flat, self.values, height * width).reshape(self.shape)

    def as_dense(self) -> Matrix:
        return Dense(to_device(self.dense(), copy=False))

    def as_sparse(self, vector: str | None = None) -> Matrix:
        """With `vector`, a few rows or columns are stored as `as_matrix` does for B and C."""
        if _is_tracer(self.rows):
            return coordinates(self.values, self.rows, self.columns, self.shape)
        if self.is_traced:
            return assembled(self.rows, self.columns, self.values, self.shape)
        return as_matrix(self.to_scipy(), "a matrix of the result", vector)

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array((self.values, (self.rows, self.columns)), self.shape)


def _is_tracer(array: AnyArray) -> bool:
    return isinstance(array, jax.core.Tracer)


def _joined(arrays: Sequence[AnyArray]) -> AnyArray:
    xp = jnp if any(map(_is_tracer, arrays)) else np
    return xp.concatenate(arrays)


def _added_at(slots: AnyArray, values: AnyArray, size: int) -> AnyArray:
    if _is_tracer(slots) or _is_tracer(values):
        return jax.ops.segment_sum(values, slots, size)
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, slots, values)
    return sums
