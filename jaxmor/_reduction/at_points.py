"""Algorithm 1 at the user's points: interpolate at all of them, and keep the dominant subspaces."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, PyTree

from .._model import System, resident
from .._support import AnyArray, fail_if, is_eager, serial_blas, warn_if, with_rule
from .interpolatory import WeightedPoints, refuse_singular, streamed_directions, traced_directions
from .result import NO_RESPONSE, Reduction, StoredSweep, rank_message, reduce_onto, truncate_sweep


class Diagnostics(NamedTuple):
    """What a traced reduction found. It raises nothing itself, so that `tune` can step back."""

    singular: Bool[AnyArray, "count 2"]
    wide_enough: Bool[Array, ""] | bool = True
    tied: Bool[AnyArray, ""] | None = None
    """Whether the order cuts between equal singular values; `None` if nothing was truncated."""


def reduce_at_points(
    system: System, task: WeightedPoints, order: int | None, tol: float | None, mesh: Mesh | None
) -> Reduction:
    if not is_eager(system, task):
        if order is None:
            raise ValueError("Under `jit`, `vmap` or `grad`, give a fixed `order` and not `tol`.")
        if mesh is not None:
            raise ValueError("`mesh` cannot be used under `jit`, `vmap` or `grad`.")
        return report(task, *reduce_traced(resident(system), task, order))
    dominant, samples = streamed_directions(system, task, mesh)
    source = StoredSweep(system, task.points, task.weights, dominant, samples)
    with serial_blas():
        return truncate_sweep(source, order, tol, task.factorizations)


@functools.partial(jax.jit, static_argnums=(2, 3))
def reduce_traced(
    system: System, task: WeightedPoints, order: int, width: int | None = None
) -> tuple[Reduction, Diagnostics]:
    """Algorithm 1 with static shapes."""
    dominant, wide_enough, singular = traced_directions(system, task, order, width)
    details: dict[str, Any] = {"weights": task.weights, "factorizations": task.factorizations}
    count = jnp.minimum(dominant.rank, order)
    result = reduce_onto(system, task.points, dominant, count, **details)
    return result, Diagnostics(singular, wide_enough, dominant.splits_a_tie(order))


def _without_derivative_if_tied(tree: PyTree, tied: AnyArray, order: int) -> PyTree:
    message = (
        f"The order {order} cuts between equal singular values, as like parts or a symmetry give, "
        "so the reduced model has no derivative. Raise or lower `order` by one."
    )

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        values, tied = arguments
        one = fail_if(jnp.ones((), bool), tied, message)
        return values, jax.tree.map(lambda change: one * change, tangents[0])

    return with_rule(lambda values, _: values, rule, tree, tied)


def report(task: WeightedPoints, result: Reduction, diagnostics: Diagnostics) -> Reduction:
    """Attach the errors and warnings, which then fire when the result is computed."""

    def parts(reduction: Reduction) -> tuple[Any, ...]:
        return reduction.rom, reduction.V, reduction.W, reduction.singular_values

    rom, V, *rest = refuse_singular(parts(result), diagnostics.singular, task.rows)
    broken = (result.rank == 0) | ~jnp.isfinite(result.V.sum() + result.W.sum())
    if diagnostics.tied is not None:
        order = rom.order
        rom, V = _without_derivative_if_tied((rom, V), diagnostics.tied, order)
        short = (result.rank < order) & ~broken
        warn_if(short, functools.partial(rank_message, order), result.rank)
    checked = fail_if((rom, V, *rest), broken, f"{NO_RESPONSE} Or they are not finite.")
    return eqx.tree_at(parts, result, checked)
