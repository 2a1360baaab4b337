"""The first derivatives of poles.

If `K(λ) v = 0`, `w^T K(λ) = 0` and `w^T K'(λ) v = 1`, a simple pole moves by `dλ = -w^T dK(λ) v`.
A pole of multiplicity m that has m eigenvectors is semisimple. With `W^T K'(λ) V = I`, its copies
move by the eigenvalues of `-W^T dK V`, which are not linear in dK unless they are equal; their mean
always is. A defective pole has fewer eigenvectors, and moves like a root of dK.

Andrew, Chu and Lancaster, "Derivatives of eigenvalues and eigenvectors of matrix functions",
SIAM J. Matrix Anal. Appl. 14 (1993).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jaxtyping import Array, Complex, Float
from scipy.sparse.csgraph import connected_components

from ..._support import (
    AnyArray,
    add_up,
    epsilon,
    first_order_only,
    serial_blas,
    to_device,
    with_rule,
)
from ..sums import MatrixSum
from .characteristic import QuasiMonomial, value_at

_SEPARATION = 1e3
"""An eigenvector is off by its pole's error over the gap to the next. Poles that are fewer errors
apart than this count as one."""


class _Eigenspace(NamedTuple):
    V: Complex[np.ndarray, "n m"]
    W: Complex[np.ndarray, "n m"]
    error: float
    """How far rounding may have moved the pole; infinite if V or W are no eigenvectors."""


def _eigenspace(terms: list[QuasiMonomial], s: np.ndarray, m: int, spread: float) -> _Eigenspace:
    """For m poles within `spread` of s, by two steps of inverse iteration."""
    K, slope = value_at(terms, s), value_at(terms, s, slope=True)
    size = add_up(np.abs(value_at([term], s)) for term in terms) + spread * np.abs(slope)
    rows = np.where(size.any(axis=1), size.sum(axis=1), 1)[:, None]
    units = np.where(size.any(axis=0), (size / rows).sum(axis=0), 1)
    K, slope, size = (matrix / rows / units for matrix in (K, slope, size))
    lu, pivots, _ = scipy.linalg.lapack.zgetrf(K)
    least = np.finfo(float).eps  # In place of a pivot that is zero at an exact pole.
    np.fill_diagonal(lu, np.where(np.abs(lu.diagonal()) < least, least, lu.diagonal()))

    def solve(rhs: np.ndarray, transpose: int) -> np.ndarray:
        X = scipy.linalg.lapack.zgetrs(lu, pivots, rhs, transpose)[0]
        # Unlike a QR factorization, a division keeps the digits of small entries.
        return X / np.abs(X).max() if m == 1 else np.linalg.qr(X)[0]

    # In a generic basis, a perturbation that splits the poles shows on the diagonal of W^T dK V.
    start = np.random.RandomState(0).standard_normal((len(K), m))
    V, W = solve(slope @ solve(start, 0), 0), solve(slope.T @ solve(start, 1), 1)
    allowed = epsilon() ** 0.5 * size + _SEPARATION**0.5 * spread * np.abs(slope)
    is_null = m == 1 or np.abs(K @ V).sum() <= (allowed @ np.abs(V)).sum()
    overlap = W.T @ slope @ V
    if not (
        m <= len(K) and is_null and np.isfinite(overlap).all() and np.linalg.cond(overlap) < np.inf
    ):
        return _Eigenspace(start, start, np.inf)
    W = np.linalg.solve(overlap, W.T).T
    error = np.abs(W.T @ K @ V) + 8 * epsilon() * np.abs(W).T @ size @ np.abs(V)
    return _Eigenspace(V / units[:, None], W / rows, error.max())


def _multiplicity(terms: list[QuasiMonomial], s: np.ndarray, error: float) -> int:
    """Of a delay equation's root, which is listed once: `(det K)' / det K ≈ m / (z - s)` nearby."""
    if not (tau := max(term.tau for term in terms)):
        return 1
    scale = abs(s) + 1 / tau
    step = np.clip(_SEPARATION * error, _SEPARATION * epsilon() * scale, scale / _SEPARATION)
    ratio = np.linalg.solve(value_at(terms, s + step), value_at(terms, s + step, slope=True))
    return round(abs(step * np.trace(ratio)))


class _Cluster(NamedTuple):
    pole: complex
    start: int
    stop: int
    """Its columns among all the eigenvectors."""
    is_defective: bool


def _average(changes: Complex[Array, "*batch columns"], *, clusters: tuple[_Cluster, ...]) -> Array:
    """Replace each cluster's entries by their mean, or by zero, and raise if that changes them."""
    result = np.array(changes)
    for pole, start, stop, is_defective in clusters:
        given = result[..., start:stop]
        mean = 0 if is_defective else given.mean(axis=-1, keepdims=True)
        noise = 0 if is_defective else epsilon() * np.abs(result).max(axis=-1, keepdims=True)
        if (np.abs(given - mean) > epsilon() ** 0.5 * np.abs(mean) + _SEPARATION * noise).any():
            raise ValueError(
                f"The pole at {pole:.6g} is defective, or a branch point or an integrator, and has "
                "no derivative. Leave it out of the result, and use `grad` or `jacrev`."
                if is_defective
                else f"The pole at {pole:.6g} is repeated, and has no derivative if its copies "
                "split. Use the mean of the copies or leave them out, with `grad` or `jacrev`."
            )
        given[...] = mean
    return to_device(result)


# The map is its own transpose. So it sees in forward mode whether a perturbation splits a pole, and
# in reverse mode whether the result depends on one. No custom rule of JAX's serves both.
_average_p = Primitive("average_repeated_poles")
_average_p.def_impl(_average)
_average_p.def_abstract_eval(lambda changes, **_: changes)
ad.deflinear2(_average_p, lambda cotangent, _, **params: [_average_p.bind(cotangent, **params)])
batching.primitive_batchers[_average_p] = lambda values, axes, **params: (
    _average_p.bind(jnp.moveaxis(values[0], axes[0], 0), **params),
    0,
)


@jax.jit
def _residuals(K: MatrixSum, p: Array, s: Array, V: Array, W: Array) -> Complex[Array, " columns"]:
    """`w^T K(s, p) v` for each column."""
    return add_up(
        c(s, p) * (W * m.apply(V)).sum(axis=0) for c, m in zip(K.coefficients, K.matrices)
    )


def with_derivatives(
    roots: Complex[np.ndarray, " count"],
    terms: list[QuasiMonomial],
    K: MatrixSum,
    p: Float[AnyArray, " d"],
    has_integrator: bool,
) -> Complex[Array, " count"]:
    """The `roots` of `terms` as a function of the traced K and p whose values those are."""
    columns, clusters = np.zeros(len(roots), int), []
    spaces: list[_Eigenspace] = []
    points: list[complex] = []
    with serial_blas(), np.errstate(all="ignore"):
        singles = [_eigenspace(terms, s, 1, 0) for s in roots]
        # Both poles must be in doubt, so that a defective one does not swallow its neighbours.
        radii = _SEPARATION * np.array([single.error for single in singles])
        near = np.abs(roots[:, None] - roots) <= np.minimum.outer(radii, radii)
        count, labels = connected_components(near)
        for members in (np.flatnonzero(labels == label) for label in range(count)):
            s, space, start = roots[members].mean(), singles[members[0]], len(points)
            m = max(len(members), _multiplicity(terms, s, space.error))
            if m > 1:
                # A delay equation's multiple roots are listed once, and to six digits only.
                spread = np.abs(roots[members] - s).max() + min(space.error, 1e-6 * abs(s))
                space = _eigenspace(terms, s, m, spread)
            is_defective = not space.error < np.inf or (has_integrator and s == 0)
            if m > 1 or is_defective:
                clusters.append(_Cluster(complex(s), start, start + m, is_defective))
            columns[members] = start + np.arange(len(members))
            # At a branch point the coefficients are not finite, and zero times that is not zero.
            points += [s + 1j * is_defective] * m
            spaces.append(space)

    V, W = (np.hstack([space[side] for space in spaces]) + 0j for side in range(2))
    K, p = first_order_only((K, p), "`poles`")

    def attach(residuals: Array) -> Array:
        return to_device(roots)

    def rule(_: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        changes = _average_p.bind(*tangents, clusters=tuple(clusters)) if clusters else tangents[0]
        return to_device(roots), -changes[columns]

    return with_rule(attach, rule, _residuals(K, p, np.array(points), V, W))
