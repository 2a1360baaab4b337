"""Symmetric tensors stored by monomial: `x_i x_j ...` once, not once per ordering."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact, Int

from ..._support import AnyArray, as_count, check_size, is_traced, namespace, to_device
from .base import Form, Vectors

MAX_DEGREE = 12
STRIDE = 8
"""Padded to a multiple of this order, the models of a search share a few compiled programs."""
_BATCH_ENTRIES = 2**21
_HOST_ENTRIES = 2**25
"""A whole tensor up to this size is contracted in NumPy, which compiles nothing."""


def read_degree(degree: object) -> int:
    degree = as_count(degree, "degree")
    if degree > MAX_DEGREE:
        raise ValueError(f"`degree` can be at most {MAX_DEGREE}, got {degree}.")
    return degree


@functools.lru_cache(maxsize=32)
def monomials(n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted index tuples, one per row, and how many orderings each one has."""
    tuples = itertools.combinations_with_replacement(range(n), degree)
    indices = np.fromiter(itertools.chain.from_iterable(tuples), np.int32).reshape(-1, degree)
    run = np.ones(len(indices))
    repeats = np.ones(len(indices))
    for slot in range(1, degree):
        run = np.where(indices[:, slot] == indices[:, slot - 1], run + 1, 1)
        repeats *= run
    return indices, math.factorial(degree) / repeats


def monomial_index(factors: Int[np.ndarray, "degree count"], n: int) -> np.ndarray:
    """The row in `monomials` of each product, whose factors lie along the first axis."""
    shape = (n,) * len(factors)
    known = np.ravel_multi_index(tuple(monomials(n, len(factors))[0].T), shape)
    return np.searchsorted(known, np.ravel_multi_index(tuple(np.sort(factors, axis=0)), shape))


def count_objects(xs: Sequence[Any]) -> tuple[list[Any], tuple[int, ...]]:
    """The distinct objects, and how often each one occurs."""
    distinct = list({id(x): x for x in xs}.values())
    return distinct, tuple(sum(x is y for y in xs) for x in distinct)


def check_tensor_size(order: int, degree: int) -> None:
    what = f"The reduced tensor of degree {degree} at order {order} (r^{degree + 1})"
    check_size((order,) * (degree + 1), what, "Choose a lower `order` or fewer points.")


def symmetric_product(factor: Callable[[int, Any], Array], xs: Sequence[Any]) -> Array:
    """The mean over the orderings of `xs` of `factor(0, xs[0]) * factor(1, xs[1]) * ...`.

    Partial products are shared between orderings, and repeated objects are counted, so this costs
    at most `k 2^k` products and `k` for equal arguments.
    """
    distinct, counts = count_objects(xs)
    partial: dict[tuple[int, ...], Any] = {counts: None}
    for slot in range(len(xs)):
        values = [factor(slot, x) for x in distinct]
        following: dict[tuple[int, ...], Any] = {}
        for left, product in partial.items():
            for i in np.flatnonzero(left):
                key = (*left[:i], left[i] - 1, *left[i + 1 :])
                value = values[i] if product is None else product * values[i]
                following[key] = following[key] + value if key in following else value
        partial = following
    orderings = math.factorial(len(xs)) // math.prod(map(math.factorial, counts))
    (total,) = partial.values()
    return total if orderings == 1 else total / orderings


def tabulate(column: Callable[[Array], Array], order: int, degree: int, work: int) -> "Monomials":
    """The reduced form whose value on the unit vectors `indices` is `column(indices)`.

    `work` is the size of the arrays that one call makes, and bounds how many run at once.
    """
    check_tensor_size(order, degree)
    indices, orderings = monomials(order, degree)
    batches = math.ceil(len(indices) / max(1, _BATCH_ENTRIES // work))
    padded = np.resize(indices, (batches, math.ceil(len(indices) / batches), degree))
    columns = jax.lax.map(jax.checkpoint(jax.vmap(column)), padded).reshape(-1, order)
    return Monomials(columns[: len(indices)].T * orderings, degree)


def from_products(tensor: Inexact[AnyArray, "n *slots"]) -> "Monomials":
    """The polynomial that multiplies each of the further axes by x."""
    n = len(tensor)
    degree = tensor.ndim - 1
    which = monomial_index(np.indices(tensor.shape[1:]).reshape(degree, -1), n)
    return _merged(tensor.reshape(n, -1), which, degree)


def _merged(matrix: Inexact[AnyArray, "n k"], which: np.ndarray, degree: int) -> "Monomials":
    """The polynomial in which column i multiplies the monomial `which[i]`."""
    columns = matrix.T
    count = math.comb(len(matrix) + degree - 1, degree)
    if is_traced(matrix):
        return Monomials(jax.ops.segment_sum(columns, which, count).T, degree)
    merge = sp.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
    return Monomials(to_device((merge @ columns).T), degree)


@functools.lru_cache(maxsize=32)
def _raised(n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For `x_j` times each monomial of one degree less: its column, and its power of `x_j`."""
    lower = monomials(n, degree - 1)[0]
    states = np.broadcast_to(np.arange(n)[:, None, None], (n, len(lower), 1))
    joined = np.concatenate([np.broadcast_to(lower, (n, *lower.shape)), states], axis=2)
    return monomial_index(np.moveaxis(joined, 2, 0), n), (joined == states).sum(axis=2)


class Monomials(Form):
    """The polynomial `tensor @ (the monomials of x, in the order of `monomials`)`."""

    tensor: Inexact[Array, "n monomials"]
    degree: int = eqx.field(static=True)

    @property
    def is_real(self) -> bool:
        return self.tensor.dtype.kind != "c"

    def _products(self, xs: Sequence[Array]) -> Array:
        indices, _ = monomials(len(self.tensor), self.degree)
        return symmetric_product(lambda slot, x: x[indices[:, slot]], xs)

    def apply(self, xs: Vectors) -> Array:
        return self.tensor @ self._products(xs)

    def jacobian(self, x: Array, colours: Int[AnyArray, " n"], count: int) -> Array:
        if self.degree < 2 or is_traced(colours) or not np.array_equal(colours, range(len(x))):
            return super().jacobian(x, colours, count)
        # Differentiating the tensor costs `degree` evaluations, and forward mode would cost n.
        factors = [x[index] for index in monomials(len(x), self.degree - 1)[0].T]
        return jnp.matmul(self.differentiated(), functools.reduce(jnp.multiply, factors)).T

    def differentiated(self) -> Inexact[AnyArray, "n n lower"]:
        """The Jacobian's coefficients of the monomials of one degree less."""
        columns, powers = _raised(len(self.tensor), self.degree)
        return namespace(self).asarray(self.tensor)[:, columns] * powers

    def times(self, row: Inexact[AnyArray, " n"]) -> "Monomials":
        """The polynomial of one degree more that is this one times `row @ x`."""
        n = len(self.tensor)
        columns, _ = _raised(n, self.degree + 1)
        products = row[:, None] * namespace(self, row).asarray(self.tensor)[:, None]
        return _merged(products.reshape(n, -1), columns.ravel(), self.degree + 1)

    def resized(self, order: int) -> "Monomials":
        """In its first states, where the others are zero, or with further ones that it ignores."""
        n = len(self.tensor)
        if order == n:
            return self
        xp = namespace(self)
        shared = monomial_index(monomials(min(order, n), self.degree)[0].T, max(order, n))
        if order < n:
            return Monomials(to_device(xp.asarray(self.tensor)[:order, shared]), self.degree)
        count = math.comb(order + self.degree - 1, self.degree)
        tensor = np.zeros((order, count), self.tensor.dtype)
        tensor[:n, shared] = self.tensor
        return Monomials(to_device(tensor), self.degree)

    def project(self, V: Array, W: Array) -> Form:
        n, r = V.shape
        shape = (n,) * self.degree
        xp = namespace(self, V, W)
        most = _HOST_ENTRIES if xp is np else _BATCH_ENTRIES
        if r * max(n, r) ** self.degree > most:
            return self._project_by_columns(V, W)
        rows = xp.asarray(W).T @ xp.asarray(self.tensor)
        places = (slice(None), *monomials(n, self.degree)[0].T)
        tensor = xp.zeros((len(rows), *shape), rows.dtype)
        if xp is np:
            tensor[places] = rows
        else:
            tensor = tensor.at[places].set(rows, unique_indices=True)
        for _ in shape:
            tensor = xp.tensordot(tensor, xp.asarray(V), (1, 0))
        return from_products(tensor)

    @jax.jit
    def _project_by_columns(self, V: Array, W: Array) -> Form:
        left = W.T @ self.tensor
        r = V.shape[1]
        work = left.shape[1]
        return tabulate(lambda i: left @ self._products(list(V.T[i])), r, self.degree, work)

    def fit(self, n: int, name: str) -> Form:
        if len(self.tensor) != n:
            raise ValueError(f"`{name}` is a term in {len(self.tensor)} states, but K has {n}.")
        return self
