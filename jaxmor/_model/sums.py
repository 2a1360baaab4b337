"""Sums `kappa_1(s, p) A_1 + kappa_2(s, p) A_2 + ...`: the form of K, B, C and D."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._linalg import Dense, Matrix, MatrixLike, as_matrix, combine
from .._support import AnyArray, HostMatrix, Numbers, add_up, as_numbers, is_traced, to_dense
from .coefficients import (
    Coefficient,
    CoefficientLike,
    as_coefficient,
    evaluate,
    is_system,
    parameter_count,
)


class MatrixSum(eqx.Module):
    """A matrix that depends on `s` and `p` through scalar coefficients."""

    coefficients: tuple[Coefficient, ...]
    matrices: tuple[Matrix, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices[0].shape

    @property
    def is_real(self) -> bool:
        real_data = not any(jnp.iscomplexobj(matrix.data) for matrix in self.matrices)
        return real_data and all(c.is_real for c in self.coefficients)

    def __call__(
        self, s: Inexact[ArrayLike, ""] = 0.0, p: Numbers | None = None
    ) -> Inexact[Array, "rows columns"]:
        """The value at `(s, p)` as a dense array; meant for reduced models."""
        p = None if p is None else jnp.atleast_1d(as_numbers(p, "p"))
        needed, _ = parameter_count(self.coefficients)
        if (0 if p is None else len(p)) < needed:
            raise ValueError(f"`p` must have at least {needed} entries for this matrix.")
        return add_up([c(s, p) * m.dense() for c, m in zip(self.coefficients, self.matrices)])

    def __mul__(self, other: Any) -> Any:
        if is_system(other):
            return NotImplemented
        raise TypeError("To scale or add sums, nest them: `affine((0.5, first), (1, second))`.")

    __rmul__ = __add__ = __radd__ = __sub__ = __rsub__ = __matmul__ = __mul__
    __array_ufunc__ = None

    def apply(
        self, s: ArrayLike, p: Float[AnyArray, " d"] | None, x: Array, transpose: bool = False
    ) -> Array:
        return combine(self.matrices, evaluate(self.coefficients, s, p), x, transpose)

    def times(self, factor: ArrayLike | Coefficient) -> "MatrixSum":
        return MatrixSum(tuple(c * factor for c in self.coefficients), self.matrices)

    def plus(self, other: "MatrixSum") -> "MatrixSum":
        return MatrixSum(self.coefficients + other.coefficients, self.matrices + other.matrices)

    def project(self, left: Array | None, right: Array | None) -> "MatrixSum":
        """`left.T @ self @ right`, where `None` stands for the identity."""
        return MatrixSum(self.coefficients, tuple(m.project(left, right) for m in self.matrices))


class PowerOfS(NamedTuple):
    """The function `s**power * s**-alpha * exp(-tau s)`, with `None` for an absent factor."""

    power: int
    alpha: float | None = None
    tau: float | None = None

    @property
    def exponent(self) -> float:
        return self.power - (self.alpha or 0)


def sum_by_factor(
    total: MatrixSum, p: Float[AnyArray, " d"] | None, powers: Sequence[int] | None = None
) -> dict[PowerOfS, HostMatrix]:
    """The sum at `p`, sorted by how its terms depend on s: `total = sum(f(s) * result[f])`.

    It cannot see a user's function of s, so the caller must rule those out. The matrices are
    sparse if all terms are, and dense JAX arrays where traced. `powers` selects among the terms.
    """
    dense = any(isinstance(matrix, Dense) for matrix in total.matrices) or is_traced(total, p)
    parts: dict[PowerOfS, HostMatrix] = {}
    for c, matrix in zip(total.coefficients, total.matrices):
        if powers is not None and c.power not in powers:
            continue
        tau = None if c.tau is None else float(c.tau)
        key = PowerOfS(c.power, None, tau) if c.alpha is None else PowerOfS(0, -c.exponent, tau)
        value, gain = matrix.dense() if is_traced(matrix) else matrix.to_host(), c.gain(p)
        if sp.issparse(value):
            value = to_dense(value) if dense or is_traced(gain) else sp.csr_array(value)
        value = value * (gain if is_traced(gain) else np.asarray(gain)[()])
        parts[key] = parts[key] + value if key in parts else value
    return parts


def power_blocks(
    total: MatrixSum, p: Float[AnyArray, " d"] | None, powers: Sequence[int]
) -> list[Inexact[np.ndarray, "rows columns"]]:
    """For a polynomial in s, the dense matrix of each of these powers; zero if it has none."""
    parts, zero = sum_by_factor(total, p, powers), np.zeros(total.shape)
    blocks = [parts.get(PowerOfS(power), zero) for power in powers]
    return [to_dense(block) if sp.issparse(block) else block for block in blocks]


SumLike: TypeAlias = MatrixLike | MatrixSum
"""A matrix, or an `affine` or `structured` sum of them."""


class _Pending(eqx.Module):
    """A sum of 1-D arrays, which are rows or columns only once the sum is used as C or B."""

    pairs: tuple[tuple[Coefficient, Any], ...]


def _assemble(pairs: Any, name: str, vector: str | None) -> MatrixSum:
    parts = [
        as_sum(matrix, f"matrix {i} of {name}", vector).times(coefficient)
        for i, (coefficient, matrix) in enumerate(pairs)
    ]
    if len(shapes := list(dict.fromkeys(part.shape for part in parts))) > 1:
        raise ValueError(
            f"The matrices in `{name}` must have one shape, got {shapes[0]} and {shapes[1]}."
        )
    return functools.reduce(MatrixSum.plus, parts)


def _read_pairs(pairs: tuple[Any, ...], name: str, takes_s: bool) -> Any:
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"`{name}` takes one or more (coefficient, matrix) pairs as arguments.")
    read = tuple(
        (as_coefficient(coefficient, f"coefficient {i} of {name}", takes_s), matrix)
        for i, (coefficient, matrix) in enumerate(pairs)
    )
    if any(isinstance(m, _Pending) or getattr(m, "ndim", 2) == 1 for _, m in read):
        return _Pending(read)
    return _assemble(read, name, None)


def affine(*pairs: tuple[CoefficientLike, SumLike]) -> MatrixSum:
    """The matrix `sum(coefficient(p) * matrix)` of the `(coefficient, matrix)` pairs.

    A coefficient is a number, `parameter(i)`, or a pure JAX function of the vector `p`.

    Sums nest, so `affine((0.002, stiffness), (0.1, M))` is Rayleigh damping. A function is recorded
    when it is passed, so a constant that changes later affects only later systems. The exception is
    a function that takes any length of `p`, such as `p.sum()`: once that changes, the older system
    is refused.
    """
    return _read_pairs(pairs, "affine", takes_s=False)


def structured(*pairs: tuple[CoefficientLike, SumLike]) -> MatrixSum:
    """The matrix `sum(kappa(s, p) * matrix)` of the `(kappa, matrix)` pairs, for K, B and C.

    `kappa` is a number, `parameter(i)`, `delay(tau)`, a product of those, or a pure JAX function
    of `(s, p)` that is analytic in `s` in the right half-plane.

    A delay that depends on a parameter is `lambda s, p: jnp.exp(-p[0] * s)`.
    """
    return _read_pairs(pairs, "structured", takes_s=True)


def as_sum(value: SumLike, name: str, vector: str | None = None) -> MatrixSum:
    if isinstance(value, MatrixSum):
        return value
    if isinstance(value, _Pending):
        return _assemble(value.pairs, name, vector)
    return MatrixSum((Coefficient(),), (as_matrix(value, name, vector),))


def as_affine(value: Any, name: str, vector: str | None = None) -> MatrixSum:
    total = as_sum(value, name, vector)
    if any(coefficient.uses_s for coefficient in total.coefficients):
        raise ValueError(f"`{name}` cannot depend on s. Write K with `structured` for `System`.")
    return total
