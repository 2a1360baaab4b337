"""Algorithm 1: interpolate at many points, and keep the dominant subspaces."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from .._bases.compression import Compressor, nearby
from .._bases.rows import Rows, as_rows, check_reducible, complete
from .._bases.streaming import Bases, stream_bases
from .._bases.vectors import Recipe
from .._bases.weights import balanced, block_scales, point_scales, read_balance
from .._checks import is_eager
from .._points import Points
from .._system import System
from .._threads import serial_blas
from .pencil import dominant_directions, traced_directions
from .result import Reduction, Source, assemble, from_source, read_order
from .traced import Health, factorization_count, report, whole_bases


def reduce(
    system: System,
    points: Points,
    order: int | None = None,
    *,
    tol: float | None = None,
    galerkin: bool = False,
    weights: Any = None,
    balance: Any = None,
) -> Reduction:
    """Reduce a system onto the dominant subspaces of its interpolation bases V and W.

    With `K = sum(kappa_i A_i)`, the subspaces come from the SVDs of the blocks `W.T @ A_i @ V` side
    by side and stacked. With a fixed `order` this works under `jit`, `vmap` and `grad`.

    Args:
        order: the number of states to keep. An order above the numerical rank gives an
            `AccuracyWarning`, and is lowered as far as is needed for an accurate model.
        tol: instead of `order`, keep the singular values above `tol` times the largest.
        galerkin: use `W = V`, which keeps symmetry and definiteness and skips the left solves.
        weights: `"quadrature"`, or for each point the length of the frequency interval that it
            stands for. Either makes this a balanced truncation, whatever the unit of time.
        balance: the norm of each nonlinear term's vectors, relative to the linear ones. It is 1
            with `weights`; without them the vectors keep their own sizes unless it is given.

    Warns:
        StabilityWarning: if the reduced model is unstable. This is not checked under `jit`.
    """
    points = complete(system, points)
    order, tol = read_order(system, order, tol)
    check_reducible(system, points)
    weighted = weights is not None
    balance = read_balance(balance, weighted)
    rows = as_rows(system, points, point_scales(system, points, weights))
    recipe = Recipe(bool(galerkin), grouped=balance is not None)
    if not is_eager(system, rows, balance):
        if order is None:
            raise ValueError("Under `jit`, `vmap` or `grad`, give a fixed `order` and not `tol`.")
        result, health = reduce_traced(system, points, rows, balance, recipe, order, weighted)
        return report(result, health, rows)
    compress = Compressor(system.order)
    bases = stream_bases(system, rows, recipe, compress)
    source = find_source(system, points, rows, bases, balance, weighted, compress)
    with serial_blas():
        return from_source(source, order, tol, factorization_count(rows, recipe))


def _join(groups: tuple[Any, ...], balance: Any, stack: Any) -> Any:
    if len(groups) <= 1:
        return groups[0] if groups else None
    return stack(*balanced(groups, balance))


def find_source(
    system: System,
    points: Points,
    rows: Rows,
    bases: Bases,
    balance: Any,
    weighted: bool,
    compress: Compressor,
) -> Source:
    """The dominant directions of concrete, compressed bases."""
    scales = None
    if weighted:
        scales = nearby(block_scales(system.K.coefficients, rows.sigma, rows.p, bases.energy))
    right, left = (_join(side, balance, compress) for side in bases[:2])
    dominant = dominant_directions(system.K.matrices, scales, right, left)
    return Source(system, points, dominant, bases.samples)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def reduce_traced(
    system: System,
    points: Points,
    rows: Rows,
    balance: Any,
    recipe: Recipe,
    order: int,
    weighted: bool,
    width: int | None = None,
) -> tuple[Reduction, Health]:
    """Algorithm 1 with static shapes. It raises nothing: the caller reads `Health`."""
    bases = whole_bases(system, rows, recipe)
    scales = None
    if weighted:
        scales = block_scales(system.K.coefficients, rows.sigma, rows.p, bases.energy)
    right, left = (_join(side, balance, lambda *groups: jnp.vstack(groups)) for side in bases[:2])
    dominant, wide_enough = traced_directions(system.K.matrices, scales, right, left, order, width)
    result = assemble(
        system,
        points,
        dominant.right,
        dominant.left,
        jnp.minimum(dominant.rank, order),
        singular_values=dominant.singular_values,
        rank=dominant.rank,
        factorizations=factorization_count(rows, recipe),
    )
    return result, Health(bases.singular, wide_enough)
