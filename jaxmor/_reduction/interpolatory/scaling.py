"""How much each group of vectors, and each matrix of K, counts in the SVDs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model import Coefficient, System, evaluate
from ..._support import AnyArray, Scalar, complex_dtype, is_traced, library, nearby, norm, ratio
from .compression import SketchCompressor
from .streaming import CompressedBases
from .weights import WeightedPoints


def balanced(groups: Sequence[AnyArray], balance: Scalar) -> list[AnyArray]:
    """The groups, each nonlinear one scaled to `balance` times the norm of the linear one."""
    target = balance * norm(groups[0])
    return [groups[0], *(group * ratio(target, norm(group)) for group in groups[1:])]


def join(
    groups: Sequence[AnyArray], balance: Scalar | None, stack: Callable[..., AnyArray]
) -> AnyArray | None:
    """The vectors of all groups on one side, or `None` if it has none."""
    if len(groups) <= 1:
        return groups[0] if groups else None
    return stack(*(groups if balance is None else balanced(groups, balance)))


@jax.jit
def block_scales(
    coefficients: tuple[Coefficient, ...], sigma: Array, p: Array, energy: Array
) -> Float[AnyArray, " terms"]:
    """The weight of each matrix of K in the SVDs: its share of dK/ds where the response is large.

    For `sE - A` that leaves the E block, whose singular values are the Hankel singular values.
    A trace of the other blocks stays, since a singular E cannot see the algebraic states.
    """

    def with_slope(s: Array, p: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: evaluate(coefficients, z, p), (s,), (jnp.ones_like(s),))

    return shares(*jax.vmap(with_slope)(sigma.astype(complex_dtype()), p), sigma, energy)


def shares(values: AnyArray, slopes: AnyArray, sigma: AnyArray, energy: AnyArray) -> AnyArray:
    """`block_scales`, from the coefficients and their derivatives at the points."""
    reach = library(sigma).abs(sigma).max()
    sizes = norm(slopes, axis=()) + ratio(norm(values, axis=()) / 10, reach)
    return ratio(energy @ sizes, energy.sum())


def pencil(system: System, task: WeightedPoints, bases: CompressedBases) -> tuple[Any, ...]:
    """The scales of K's matrices, and the right and left vectors that the SVDs are taken of."""
    traced = is_traced(bases)
    scales = None
    if task.weights is not None:
        scales = block_scales(system.K.coefficients, task.rows.sigma, task.rows.p, bases.energy)
        scales = scales if traced else nearby(scales)
    stack = (lambda *groups: jnp.vstack(groups)) if traced else SketchCompressor(system.order)
    return scales, *(join(side, task.balance, stack) for side in bases[:2])
