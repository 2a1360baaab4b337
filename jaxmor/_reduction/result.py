"""What every reduction method returns."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._bases.errors import relative_error, sampled_responses
from .._bases.rows import as_rows
from .._checks import as_count, as_fraction, is_traced, to_device, warn
from .._points import Points
from .._stability import assess_stability
from .._system import System
from .pencil import Dominant
from .projection import check_order, project
from .subspaces import orthonormalize


class Source(NamedTuple):
    """What is kept of a sweep, so that another order needs no solves."""

    system: System
    points: Points
    dominant: Dominant
    samples: tuple[Any, ...]


class Reduction(eqx.Module):
    """A reduced model and how it was made."""

    rom: System
    V: Inexact[Array, "n r"]
    W: Inexact[Array, "n r"]
    """The bases, with orthonormal columns: `x ≈ V @ x_r`, and `W.T` multiplies the equations."""
    singular_values: Float[Array, "2 k"]
    """Those of the blocks `W.T @ A_i @ V` side by side, and stacked. From `interpolate`, those of
    the normalized left and right vectors."""
    points: Points
    """The points used, with their directions."""
    rank: Any
    """The numerical rank: the highest order that these points support."""
    factorizations: int = eqx.field(static=True)
    """How many times the full K was factored."""
    stable: bool | None = eqx.field(static=True, default=None)
    """Whether `rom` is stable at a spread of the parameter samples; `None` if not checked."""
    converged: bool | None = eqx.field(static=True, default=None)
    """From `reduce_adaptive`: whether `tol` was reached."""
    loss_history: Float[Array, " steps"] | None = None
    point_history: Points | None = None
    """From `tune`: the loss and the points at each step, on a leading axis."""
    _estimate: Any = None
    _source: Source | None = None

    @property
    def error_estimate(self) -> float | None:
        """The largest error of a transfer function at the sampled points, relative to its peak.

        It says nothing about frequencies or parameters that the points do not cover. It is `None`
        where there is nothing to go by: after `interpolate`, and under `jit`.
        """
        if self._estimate is not None or self._source is None or is_traced(self):
            return self._estimate
        values, singular = sampled_responses(self.rom, as_rows(self._source.system, self.points))
        return np.inf if np.any(singular) else float(relative_error(self._source.samples, values))

    def truncate(self, order: int | None = None, *, tol: float | None = None) -> "Reduction":
        """The reduction at another `order` (lower or higher) or `tol`, without any new solve."""
        if self._source is None or is_traced(self):
            raise ValueError("Only a result of Algorithm 1, made outside `jit`, can change order.")
        order, tol = read_order(self._source.system, order, tol)
        return from_source(self._source, order, tol, self.factorizations)


def read_order(system: System, order: Any, tol: Any) -> tuple[int | None, float | None]:
    if (order is None) == (tol is None):
        raise ValueError("Give exactly one of `order` and `tol`.")
    if order is None:
        return None, as_fraction(tol, "tol")
    order = as_count(order, "order")
    if order > system.order:
        raise ValueError(f"`order` is {order}, but the system has only {system.order} states.")
    check_order(system, order)
    return order, None


def rank_message(order: int, rank: Any) -> str:
    return (
        f"The order {order} is above the numerical rank {int(rank)} of the bases, so the model has "
        f"{int(rank)} effective states. More would only add rounding errors; to get further, use "
        "more points, a wider band or more directions."
    )


NO_RESPONSE = "The bases have rank 0: no input reaches an output at these points and directions."


def assemble(
    system: System, points: Points, right: Any, left: Any, count: Any, **details: Any
) -> Reduction:
    """The reduction onto the spans of the rows, with its stability checked if it is concrete."""
    V = orthonormalize(right, count).T
    W = V if left is None else orthonormalize(left, count).T
    rom = project(system, V, W, count)
    V, W = (to_device(V),) * 2 if left is None else (to_device(V), to_device(W))
    stable = None if is_traced(rom, points) else assess_stability(rom, points.p, left is None)
    return Reduction(rom, V, W, points=points, stable=stable, **details)


def from_source(source: Source, order: int | None, tol: Any, factorizations: int) -> Reduction:
    right, left, values, rank = source.dominant
    values, rank = np.asarray(values), int(rank)
    if rank == 0:
        raise ValueError(NO_RESPONSE)
    if order is None:
        order = int((values > tol * values[:, :1]).sum(axis=1).max())
        if order > rank:
            warn(f"`tol` = {tol:g} is out of reach: the numerical rank {rank} limits the order.")
    elif order > rank:
        warn(rank_message(order, rank))
    order = min(order, rank)
    return assemble(
        source.system,
        source.points,
        right[:order],
        None if left is None else left[:order],
        order,
        singular_values=to_device(values),
        rank=rank,
        factorizations=factorizations,
        _source=source,
    )
