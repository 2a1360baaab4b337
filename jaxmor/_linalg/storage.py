"""Dense and sparse matrices behind one small interface."""

import abc
import functools
from typing import TYPE_CHECKING, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact, Int

from .._support import AnyArray, HostMatrix, add_up, check_size, is_traced, namespace, to_device

NARROW_BAND = 12
"""The largest half-bandwidth that is stored, and solved, diagonal by diagonal."""

SMALL = 64
"""A matrix with no more rows, or columns, than this gains nothing from sparse storage."""

_CHUNK = 2**12
"""Entries per step of a long product, so that the rows which they gather stay in the cache."""

Triplets: TypeAlias = tuple[Int[AnyArray, " k"], Int[AnyArray, " k"], Inexact[AnyArray, " k"]]
"""Rows, columns and values."""


class Matrix(eqx.Module):
    """A matrix that is linear in `data`. Any other leaf is an array of indices."""

    data: Array

    if TYPE_CHECKING:  # A field in some subclasses, and a property in others.

        @property
        def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(
        self, x: Inexact[Array, "columns *k"], transpose: bool = False
    ) -> Inexact[Array, "rows *k"]:
        """The product with `x`, of the matrix or of its plain transpose."""

    @abc.abstractmethod
    def entries(self) -> Triplets:
        """Rows, columns and values of the stored entries, in NumPy where they are concrete."""

    def multiply(self, x: AnyArray, transpose: bool = False) -> AnyArray:
        """As `apply`, but a NumPy `x` is multiplied on the host, which compiles nothing."""
        if not isinstance(x, np.ndarray) or is_traced(self):
            return self.apply(to_device(x), transpose)
        matrix = self.to_host()
        return (matrix.T if transpose else matrix) @ x

    def project(self, W: AnyArray | None, V: AnyArray | None) -> "Dense":
        """`W.T @ self @ V`, where `None` stands for the identity."""
        if V is None:
            return Dense(to_device(self.multiply(cast(Array, W), transpose=True).T))
        product = self.multiply(V)
        return Dense(to_device(product if W is None else W.T @ product))

    def with_data(self, data: AnyArray | None) -> Self:
        """The same pattern with other values."""
        return eqx.tree_at(lambda matrix: matrix.data, self, data)

    @property
    def has_traced_pattern(self) -> bool:
        """Under `jit`, JAX traces whatever is computed from indices, even from constant ones."""
        return is_traced(jax.tree.leaves(self)[1:])

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of `entries`, which are known even when the values are traced."""
        if self.has_traced_pattern:
            raise ValueError(
                "The sparsity pattern is traced, but a band `solver` or a nonlinear term must read "
                "it. Make the matrix's indices outside `jit`, or leave `solver` out."
            )
        rows, columns, _ = self.with_data(np.broadcast_to(0.0, self.data.shape)).entries()
        return np.asarray(rows), np.asarray(columns)

    def dense(self) -> Inexact[Array, "rows columns"]:
        check_size(self.shape, "A dense copy of this matrix", "Keep it sparse.")
        rows, columns, values = self.entries()
        return jnp.zeros(self.shape, values.dtype).at[rows, columns].add(values)

    def to_host(self) -> HostMatrix:
        """A NumPy array if the storage is dense, and a SciPy CSR array if not."""
        rows, columns, values = self.entries()
        return sp.csr_array((values, (rows, columns)), shape=self.shape)

    def absolute_sums(self, axis: int) -> Array:
        """The sums of the entries' magnitudes along an axis."""
        magnitudes = self.with_data(jnp.abs(self.data))
        return magnitudes.apply(jnp.ones(self.shape[axis]), transpose=axis == 0)


def combine(matrices: tuple[Matrix, ...], values: Array, x: Array, transpose: bool) -> Array:
    """`sum(values[i] * matrices[i]) @ x`, without forming the sum."""
    return add_up([values[i] * matrix.apply(x, transpose) for i, matrix in enumerate(matrices)])


def _scale_rows(weights: Array, x: Array) -> Array:
    return weights.reshape(weights.shape + (1,) * (x.ndim - 1)) * x


def shift(x: Array, offset: int) -> Array:
    """The array with `x[i + offset]` in row `i`, and zeros where that lies outside."""
    if offset == 0:
        return x
    widths = [(-offset, offset, 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return jax.lax.pad(x, np.zeros((), x.dtype), widths)


class Dense(Matrix):
    data: Inexact[Array, "rows columns"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[-2], self.data.shape[-1]

    def apply(self, x: Array, transpose: bool = False) -> Array:
        return (self.data.T if transpose else self.data) @ x

    def entries(self) -> Triplets:
        rows, columns = np.indices(self.shape).reshape(2, -1)
        return rows, columns, namespace(self.data).asarray(self.data).ravel()

    def dense(self) -> Array:
        return self.data

    def to_host(self) -> HostMatrix:
        return np.array(self.data)


class Diagonals(Matrix):
    """A square matrix whose entry `(i, i + offsets[k])` is `data[k, i]`; needs no gathers."""

    data: Inexact[Array, "diagonals n"]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[-1], self.data.shape[-1]

    def apply(self, x: Array, transpose: bool = False) -> Array:
        diagonals = [(self.data[k], offset) for k, offset in enumerate(self.offsets)]
        if transpose:
            return add_up([shift(_scale_rows(d, x), -offset) for d, offset in diagonals])
        return add_up([_scale_rows(d, shift(x, offset)) for d, offset in diagonals])

    def to_host(self) -> HostMatrix:
        # SciPy indexes a diagonal by its column, which is the row of the transpose.
        offsets = [-offset for offset in self.offsets]
        return sp.dia_array((np.asarray(self.data), offsets), shape=self.shape).tocsc().T

    def entries(self) -> Triplets:
        xp, n = namespace(self.data), self.shape[0]
        spans = [(max(0, -offset), min(n, n - offset)) for offset in self.offsets]
        rows = [xp.arange(*span) for span in spans]
        columns = [row + offset for row, offset in zip(rows, self.offsets)]
        values = [data[start:stop] for data, (start, stop) in zip(xp.asarray(self.data), spans)]
        return xp.concatenate(rows), xp.concatenate(columns), xp.concatenate(values)


class Coordinates(Matrix):
    """A list of entries; repeated positions add up."""

    data: Inexact[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)

    def apply(self, x: Array, transpose: bool = False) -> Array:
        source, target = (self.rows, self.columns) if transpose else (self.columns, self.rows)
        return jax.ops.segment_sum(_scale_rows(self.data, x[source]), target, self.shape[transpose])

    def multiply(self, x: AnyArray, transpose: bool = False) -> AnyArray:
        if self.data.size > _CHUNK and is_traced(self, x):
            return _apply_in_chunks(self, x, transpose)
        return super().multiply(x, transpose)

    def entries(self) -> Triplets:
        return jax.tree.map(lambda a: namespace(a).asarray(a), (self.rows, self.columns, self.data))

    def to_host(self) -> HostMatrix:
        """Entries that are in the order of their rows are shared, and cannot be changed."""
        rows, columns, values = self.entries()
        if (rows[1:] >= rows[:-1]).all():
            starts = np.searchsorted(rows, np.arange(self.shape[0] + 1, dtype=rows.dtype))
            shared = sp.csr_array((values, columns, starts.astype(rows.dtype)), shape=self.shape)
            if shared.has_canonical_format:
                return shared
        return super().to_host()


@functools.partial(jax.jit, static_argnums=2)
def _apply_in_chunks(matrix: Coordinates, x: Array, transpose: bool) -> Array:
    """`apply`, where neither the product nor its derivatives hold a row of `x` for every entry."""
    source, target = (matrix.rows, matrix.columns) if transpose else (matrix.columns, matrix.rows)
    chunks = [
        jnp.pad(a, (0, -len(a) % _CHUNK)).reshape(-1, _CHUNK) for a in (matrix.data, source, target)
    ]

    @jax.checkpoint
    def add(total: Array, chunk: list[Array]) -> tuple[Array, None]:
        return total.at[chunk[2]].add(_scale_rows(chunk[0], x[chunk[1]])), None

    zeros = jnp.zeros((matrix.shape[transpose], *x.shape[1:]), jnp.result_type(matrix.data, x))
    return jax.lax.scan(add, zeros, chunks)[0]


def coordinates(
    values: AnyArray, rows: AnyArray, columns: AnyArray, shape: tuple[int, int]
) -> Coordinates:
    index = np.int32 if max(shape) < 2**31 else np.int64
    rows, columns = (to_device(namespace(a).asarray(a, index)) for a in (rows, columns))
    return Coordinates(to_device(values), rows, columns, (int(shape[0]), int(shape[1])))


def enlarged(matrix: Matrix, n: int) -> Matrix:
    """A square matrix, with rows and columns of zeros up to n."""
    if matrix.shape == (n, n):
        return matrix
    rows, columns, values = matrix.entries()
    return coordinates(values, rows, columns, (n, n))


def identity(n: int, like: Matrix | None = None) -> Matrix:
    if isinstance(like, Dense) and n <= SMALL:
        return Dense(to_device(np.eye(n)))
    return Diagonals(to_device(np.ones((1, n))), (0,))
