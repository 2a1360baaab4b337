"""Fitting points to a system: the checks, the missing directions, and the rows of a sweep."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._model import (
    SINGULAR,
    System,
    check_parameter_count,
    coefficients_of,
    describe_point,
    refuse_branch_point,
)
from ..._support import AnyArray, complex_dtype, fail_if, is_traced, namespace, real_dtype, warn
from ..points import Points


class PointBatch(NamedTuple):
    """What a sweep needs of each point. `mu` is `None` if one factorization serves both sides."""

    sigma: Any
    mu: Any
    p: Any
    b: Any
    c: Any
    scale: Any
    """The factors on the point's right and left vectors."""


def _directions(points: Points, name: str, size: int, seed: int) -> AnyArray:
    given = getattr(points, name)
    count = len(points)
    if given is not None:
        if given.shape[1] != size:
            kind = "input" if name == "b" else "output"
            raise ValueError(
                f"`points.{name}` must have {size} entries in a row, one per {kind}, "
                f"got shape {given.shape}."
            )
        if not is_traced(given) and not np.asarray(given).any():
            raise ValueError(f"`points.{name}` is zero at every point.")
        return given
    if size == 1:
        return np.ones((count, 1))
    if points.directions == "all":
        return np.broadcast_to(np.eye(size), (count, size, size))
    return np.random.RandomState(seed).standard_normal((count, size))


def complete(system: System, points: object, name: str = "points") -> Points:
    """The points, checked against the system and with their directions filled in."""
    if not isinstance(points, Points):
        raise TypeError(
            f"`{name}` must come from `Points` or `log_points`, got {type(points).__name__}."
        )
    check_parameter_count(system, 0 if points.p is None else points.p.shape[1], f"{name}.p")
    refuse_branch_point(system, points.sigma, f"{name}.sigma")
    refuse_branch_point(system, points.mu, f"{name}.mu")
    b = _directions(points, "b", system.n_inputs, seed=1)
    return points._replace(b=b, c=_directions(points, "c", system.n_outputs, seed=2))


def check_connected(system: System) -> None:
    for name, total in (("B", system.B), ("C", system.C)):
        if not is_traced(total) and not any(np.asarray(m.data).any() for m in total.matrices):
            raise ValueError(f"`{name}` is zero, so the inputs never reach the outputs.")


def check_reducible(system: System, points: Points) -> None:
    """Refuse a system with nothing to reduce, and point out points that add nothing."""
    check_connected(system)
    if is_traced(points):
        return
    table = np.hstack([np.asarray(x).reshape(len(points), -1) for x in jax.tree.leaves(points)])
    _, first = np.unique(table, axis=0, return_index=True)
    for i in np.setdiff1d(np.arange(len(points)), first)[:1]:
        rows = as_rows(system, points)
        warn(
            f"`points` has {len(points) - len(first)} repeated point(s), the first at row {i} "
            f"({describe_point(rows.sigma[i], rows.p[i])}). A repeat adds no interpolation "
            "condition; it only counts twice in `reduce`."
        )


def as_rows(system: System, points: Points, scale: AnyArray | None = None) -> PointBatch:
    """The rows of completed points. `scale` has a right and a left factor for each."""
    xp = namespace(points, scale)
    count = len(points)
    sigma, mu, b, c = (xp.asarray(x) for x in (points.sigma, points.mu, points.b, points.c))
    # Real arithmetic is cheaper and gives half the vectors, but cannot cross a branch cut.
    entire = not any(k.has_memory for k in coefficients_of(system))
    real = system.is_real and not any(x.dtype.kind == "c" for x in (sigma, mu, b, c))
    real = real and (entire or (xp is np and bool((sigma > 0).all() and (mu > 0).all())))
    dtype = real_dtype() if real else complex_dtype()
    shared = points._mu is None or (xp is np and np.array_equal(sigma, mu))
    p = xp.zeros((count, 0), real_dtype()) if points.p is None else xp.asarray(points.p)
    b = b.reshape(count, system.n_inputs, -1)
    c = c.reshape(count, system.n_outputs, -1)
    scale = xp.ones((count, 2), real_dtype()) if scale is None else scale
    return PointBatch(sigma.astype(dtype), None if shared else mu.astype(dtype), p, b, c, scale)


def refuse_singular(value: PyTree, singular: AnyArray, rows: PointBatch, first: int = 0) -> PyTree:
    """Return `value` unless `singular` flags a right or left point, in the rows from `first` on."""

    def where(index: int) -> str:
        i, left = divmod(index + 2 * first, 2)
        s = rows.mu if left and rows.mu is not None else rows.sigma
        return f"At point {i} ({describe_point(s[i], rows.p[i])}):"

    return fail_if(value, singular, SINGULAR, where)
