"""Working alike on NumPy arrays, JAX arrays and tracers."""

import functools
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, PyTree

from .types import AnyArray, HostMatrix, SameArray

T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_batched(*trees: PyTree) -> bool:
    """Whether `vmap` is the innermost transformation of some of these values."""
    return any(hasattr(leaf, "batch_dim") for leaf in jax.tree.leaves(trees) if is_traced(leaf))


def is_eager(*trees: PyTree) -> bool:
    """Whether results computed from these values can be read in Python."""
    # Inside `jit`, even concrete arguments give traced results.
    outermost = get_opaque_trace_state() == _NO_TRACE
    return not is_traced(trees) and (outermost or not is_traced(jax.device_put(0)))


def stopped(tree: T) -> T:
    """The values without their derivatives: concrete under `grad`, still traced under `jit`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy for concrete values, where every JAX operation would cost a compilation."""
    return jnp if is_traced(trees) else np


def library(array: AnyArray) -> ModuleType:
    """The module of the array itself, so that a large concrete one stays on its device."""
    return np if isinstance(array, np.ndarray) else jnp


def nearby(array: Array) -> AnyArray:
    """A concrete array in NumPy if it lives on the CPU, where ranks then cost no compilation."""
    return np.asarray(array) if all(d.platform == "cpu" for d in array.devices()) else array


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(complex))


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def to_device(array: ArrayLike, copy: bool = True) -> jax.Array:
    """A JAX copy of the array that stays concrete even while a caller is being traced.

    Without `copy` it may share the array's memory, which then nobody must change.
    """
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put((np.array if copy else np.asarray)(array, order="C"))


def norm(x: SameArray, axis: int | tuple[int, ...] | None = None) -> SameArray:
    """The Frobenius norm, with a derivative of zero at zero. NaN stays NaN."""
    xp = library(x)
    square = (x * x.conj()).real.sum(axis=axis)
    return xp.sqrt(xp.where(square != 0, square, 1)) * (square != 0)


def ratio(value: SameArray, scale: SameArray) -> SameArray:
    """`value / scale`, or the value itself where there is no scale."""
    return value / namespace(value, scale).where(scale > 0, scale, 1)


def pad_rows(x: SameArray, size: int) -> SameArray:
    """Exactly `size` rows: the first ones of `x`, then zeros."""
    rows: Any = x[:size]
    missing = [(0, size - len(rows))] + [(0, 0)] * (x.ndim - 1)
    return rows if len(rows) == size else library(rows).pad(rows, missing)


def add_up(parts: Iterable[T]) -> T:
    """`sum`, without the zero that would cost an operation and could change the dtype."""
    return functools.reduce(operator.add, parts)


def by_parts(function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
    """A real linear map of columns that may be complex, without a complex copy of the map."""
    if not np.iscomplexobj(columns):
        return function(columns)
    parts = np.ascontiguousarray(columns, complex).view(float)
    return np.ascontiguousarray(function(parts)).view(complex)


def to_dense(matrix: HostMatrix) -> np.ndarray:
    return matrix.toarray() if isinstance(matrix, sp.sparray | sp.spmatrix) else np.asarray(matrix)


def stored_values(matrix: HostMatrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data
