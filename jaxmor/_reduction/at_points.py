"""Algorithm 1 at the user's points: interpolate at all of them, and keep the dominant subspaces."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool

from .._model import System, resident
from .._support import (
    AnyArray,
    Numbers,
    Scalar,
    fail_if,
    is_eager,
    is_traced,
    nearby,
    serial_blas,
    warn_if,
)
from .interpolatory import (
    CompressedBases,
    PointBatch,
    SketchCompressor,
    WeightedPoints,
    block_scales,
    check_reducible,
    complete,
    dominant_directions,
    factorization_count,
    join,
    refuse_singular,
    shard_bases,
    stream_bases,
    traced_directions,
    weigh_points,
    whole_bases,
)
from .points import Points
from .result import (
    NO_RESPONSE,
    Reduction,
    StoredSweep,
    rank_message,
    read_order,
    reduce_onto,
    truncate_sweep,
)


class Diagnostics(NamedTuple):
    """What a traced reduction found. It raises nothing itself, so that `tune` can step back."""

    singular: Bool[Array, "count 2"]
    wide_enough: Bool[Array, ""] | bool = True
    tied: Bool[AnyArray, ""] | bool = False


def reduce_at_points(
    system: System,
    points: Points,
    order: int | None,
    tol: float | None,
    galerkin: bool,
    weights: str | Numbers | None,
    balance: Scalar | None,
    mesh: Mesh | None,
) -> Reduction:
    points = complete(system, points)
    order, tol = read_order(system, order, tol)
    check_reducible(system, points)
    task = weigh_points(system, points, galerkin, weights, balance)
    if not is_eager(system, task):
        if order is None:
            raise ValueError("Under `jit`, `vmap` or `grad`, give a fixed `order` and not `tol`.")
        if mesh is not None:
            raise ValueError("`mesh` cannot be used under `jit`, `vmap` or `grad`.")
        result, diagnostics = reduce_traced(resident(system), task, order)
        return report(result, diagnostics, task.rows)
    compress = SketchCompressor(system.order)
    if mesh is None:
        bases = stream_bases(resident(system), task.rows, task.options, compress)
    else:
        bases = shard_bases(system, task.rows, task.options, compress, mesh)
    dominant = dominant_directions(*_pencil(system, task, bases, compress))
    source = StoredSweep(system, task.points, task.weights, dominant, bases.samples)
    with serial_blas():
        return truncate_sweep(source, order, tol, factorization_count(task.rows, task.options))


def _pencil(
    system: System, task: WeightedPoints, bases: CompressedBases, stack: Callable[..., Any]
) -> tuple[Any, ...]:
    """The matrices, their scales, and the right and left vectors that the SVDs are taken of."""
    scales = None
    if task.weights is not None:
        scales = block_scales(system.K.coefficients, task.rows.sigma, task.rows.p, bases.energy)
        scales = scales if is_traced(scales) else nearby(scales)
    return system.K.matrices, scales, *(join(side, task.balance, stack) for side in bases[:2])


@functools.partial(jax.jit, static_argnums=(2, 3))
def reduce_traced(
    system: System, task: WeightedPoints, order: int, width: int | None = None
) -> tuple[Reduction, Diagnostics]:
    """Algorithm 1 with static shapes."""
    bases = whole_bases(system, task.rows, task.options)
    matrices, scales, right, left = _pencil(system, task, bases, lambda *x: jnp.vstack(x))
    dominant, wide_enough = traced_directions(matrices, scales, right, left, order, width)
    count, spent = jnp.minimum(dominant.rank, order), factorization_count(task.rows, task.options)
    result = reduce_onto(
        system, task.points, dominant, count, weights=task.weights, factorizations=spent
    )
    return result, Diagnostics(bases.singular, wide_enough, dominant.splits_a_tie(order))


@jax.custom_jvp
def _warn_of_tie(V: Array, tied: Array) -> Array:
    """The identity. Its derivative warns if `tied`."""
    return V


@_warn_of_tie.defjvp
def _warn_of_tie_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    message = (
        f"The order {primals[0].shape[1]} cuts between equal singular values, as like parts or a "
        "symmetry give, so the reduced model has no derivative. The one given holds the choice "
        "between them fixed. Raise or lower `order` by one."
    )
    warn_if(primals[1], lambda: message)
    return primals[0], tangents[0]


def report(
    result: Reduction, diagnostics: Diagnostics, rows: PointBatch, truncated: bool = True
) -> Reduction:
    """Attach the errors and warnings, which then fire when the result is computed."""

    def parts(reduction: Reduction) -> tuple[Any, ...]:
        return reduction.rom, reduction.V, reduction.W, reduction.singular_values

    rom, V, *rest = refuse_singular(parts(result), diagnostics.singular, rows)
    broken = (result.rank == 0) | ~jnp.isfinite(result.V.sum() + result.W.sum())
    if truncated:
        order, V = rom.order, _warn_of_tie(V, diagnostics.tied)
        short = (result.rank < order) & ~broken
        warn_if(short, functools.partial(rank_message, order), result.rank)
    checked = fail_if((rom, V, *rest), broken, f"{NO_RESPONSE} Or they are not finite.")
    return eqx.tree_at(parts, result, checked)
