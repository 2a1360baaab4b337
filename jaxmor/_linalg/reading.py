"""Checking a user's matrix, and choosing how to store it."""

import collections
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Int

from .._support import (
    MAX_ENTRIES,
    AnyArray,
    Numbers,
    as_numbers,
    check_size,
    is_traced,
    namespace,
    to_device,
)
from .storage import NARROW_BAND, SMALL, Dense, Diagonals, Matrix, Triplets, coordinates

MatrixLike: TypeAlias = Numbers | sp.sparray | sp.spmatrix | Matrix
"""A user's matrix: dense, or sparse as in SciPy or `jax.experimental.sparse`."""


_SPARSE_SHARE = 0.1
"""A dense array with a smaller share of nonzeros is stored as sparse, to reach those solvers."""


class _Assembly(NamedTuple):
    """The distinct positions of a list of entries, and the one that each entry adds to."""

    key: tuple[Any, ...]
    """The shape, and the rows and columns of the list."""
    rows: Int[Array, " distinct"]
    columns: Int[Array, " distinct"]
    slots: Int[Array, " entries"]


_assemblies: collections.deque[_Assembly] = collections.deque(maxlen=4)
"""A design loop brings the same patterns at every step: those of M, D, K and one more."""
_LONGEST_KEPT = 2**22

_add_at = jax.jit(jax.ops.segment_sum, static_argnums=2)


def _assembly(*key: Any, keep: bool) -> _Assembly:
    for known in list(_assemblies):
        if all(map(np.array_equal, known.key, key)):
            return known
    shape, rows, columns = key
    table = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
    table.data = np.arange(table.nnz, dtype=table.indptr.dtype)
    slots = table[rows, columns] if len(rows) else table.data
    found = _Assembly(key, *map(to_device, (*table.tocoo().coords, slots)))
    if keep:
        _assemblies.append(found)
    return found


def _values(value: object, name: str) -> AnyArray:
    array = as_numbers(value, name)
    # Complex storage of real numbers would make the reduced model complex.
    if array.dtype.kind == "c" and not is_traced(array) and not array.imag.any():
        return array.real
    return array


def sparse_entries(matrix: MatrixLike, name: str) -> Triplets | None:
    """The checked entries of a SciPy or JAX sparse matrix, and `None` for anything else.

    Positions may repeat, and are traced if the matrix's indices are.
    """
    value: Any = matrix  # These libraries' classes share attributes, but no base.
    if not sp.issparse(value) and not type(value).__module__.startswith("jax.experimental.sparse"):
        return None
    if len(value.shape) != 2:
        raise ValueError(f"`{name}` must be a matrix, got a sparse array of shape {value.shape}.")
    if sp.issparse(value):
        value = value.tocoo()
        for k in np.flatnonzero(~np.isfinite(value.data))[:1]:
            raise ValueError(f"`{name}` contains NaN or Inf at [{value.row[k]}, {value.col[k]}].")
        return value.row, value.col, _values(value.data, name)
    if getattr(value, "n_batch", 0) or getattr(value, "n_dense", 0):
        raise ValueError(f"`{name}` must be sparse in both dimensions (n_batch = n_dense = 0).")
    pattern = [getattr(value, key, None) for key in ("indices", "indptr", "row", "col")]
    xp, values = namespace(pattern), _values(value.data, name)
    indices, pointers, rows, columns = jax.tree.map(xp.asarray, pattern)
    if pointers is not None:
        major = xp.searchsorted(pointers, xp.arange(len(indices)), side="right") - 1
        rows, columns = (indices, major) if type(value).__name__ == "CSC" else (major, indices)
    elif indices is not None:
        rows, columns = indices.T
    # JAX pads its sparse arrays with indices that lie outside the matrix.
    inside = (rows < value.shape[0]) & (columns < value.shape[1])
    if xp is not np:
        return rows * inside, columns * inside, xp.where(inside, values, 0)
    if inside.all():
        return rows, columns, values
    return rows[inside], columns[inside], values[np.flatnonzero(inside)]


def _summed(
    rows: AnyArray, columns: AnyArray, values: AnyArray, shape: tuple[int, int]
) -> Triplets:
    """One entry per position. A finite-element assembly lists each position several times."""
    # Only a gradient is worth the memory of a long list, which is more than that of the matrix.
    keep = is_traced(values) or len(rows) <= _LONGEST_KEPT
    _, rows, columns, slots = _assembly(shape, rows, columns, keep=keep)
    if is_traced(values):
        return rows, columns, _add_at(values, slots, len(rows))
    sums = np.zeros(len(rows), values.dtype)
    np.add.at(sums, np.asarray(slots), values)
    return np.asarray(rows), np.asarray(columns), sums


def _compact(rows: Any, columns: Any, values: Any, shape: tuple[int, int], thin: bool) -> Matrix:
    if is_traced(values):
        return coordinates(values, rows, columns, shape)
    fits = min(shape) <= SMALL and shape[0] * shape[1] <= MAX_ENTRIES // 8
    if thin and shape[0] != shape[1] and fits:
        return Dense(to_device(sp.coo_array((values, (rows, columns)), shape=shape).toarray()))
    if not values.all():
        keep = values != 0
        rows, columns, values = rows[keep], columns[keep], values[keep]
    # Reading a long model is bound by memory, so each array here is as small as it can be.
    diagonal = np.subtract(columns, rows, dtype=np.int32)
    lowest, highest = int(diagonal.min(initial=0)), int(diagonal.max(initial=0))
    if shape[0] == shape[1] and len(values) and max(-lowest, highest) <= NARROW_BAND:
        diagonal -= lowest
        used = np.zeros(highest - lowest + 1, bool)
        used[diagonal] = True
        if len(offsets := np.flatnonzero(used) + lowest) * shape[0] <= 4 * len(values):
            slots = diagonal if used.all() else (np.cumsum(used, dtype=np.int32) - 1)[diagonal]
            data = sp.coo_array((values, (slots, rows)), shape=(len(offsets), shape[0])).toarray()
            return Diagonals(to_device(data, copy=False), tuple(offsets.tolist()))
    return coordinates(values, rows, columns, shape)


def assembled(
    rows: AnyArray, columns: AnyArray, values: AnyArray, shape: tuple[int, int]
) -> Matrix:
    """The sum of these entries, whose positions are concrete and may repeat."""
    return _compact(*_summed(rows, columns, values, shape), shape, thin=False)


def as_matrix(matrix: MatrixLike, name: str, vector: str | None = None) -> Matrix:
    """Check a user's matrix and choose its storage. A 1-D array is read as a `vector`,
    `"row"` or `"column"`, where one is expected."""
    if isinstance(matrix, Matrix):
        return matrix
    value: Any = matrix
    if sp.issparse(value) and value.ndim == 1:
        value = value.toarray()
    # A shape costs nothing to declare, but storing or checking the matrix takes a row at least.
    shape = getattr(value, "shape", ())
    if max(shape, default=0) > MAX_ENTRIES:
        raise ValueError(
            f"`{name}` has shape {shape}, above the limit of {MAX_ENTRIES:,} rows or columns."
        )
    if isinstance(value, np.ndarray) and 0 in value.strides:
        check_size(shape, f"`{name}`", "Pass it as a sparse matrix.")
    entries = sparse_entries(value, name)
    if entries is None:
        value = _values(value, name)
        if value.ndim == 1 and vector is not None:
            value = value[None, :] if vector == "row" else value[:, None]
        elif value.ndim < 2 and value.size == 1:
            value = value.reshape(1, 1)
    if len(value.shape) != 2 or 0 in value.shape:
        raise ValueError(f"`{name}` must be a non-empty matrix, got shape {value.shape}.")
    if entries is not None:
        if not sp.issparse(value) and not is_traced(entries[:2]):
            entries = _summed(*entries, value.shape)
        return _compact(*entries, value.shape, thin=vector is not None)
    if not is_traced(value) and min(value.shape) > SMALL and np.mean(value != 0) < _SPARSE_SHARE:
        rows, columns = np.nonzero(value)
        return _compact(rows, columns, value[rows, columns], value.shape, thin=False)
    return Dense(to_device(value))
