"""Interpolation points: frequencies, parameter samples and tangential directions."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._support import (
    Box,
    Numbers,
    Scalar,
    as_count,
    as_numbers,
    as_real,
    as_vector,
    check_size,
    is_traced,
    namespace,
    to_device,
)


class Points(eqx.Module):
    """Interpolation points, one per row. A real system also interpolates at their conjugates.

    A real `sigma` gives half as many basis vectors. With `mu`, more values match and no slopes, at
    two factorizations a point. With `directions="all"` and m inputs, a term of degree k gives about
    `m^k / k!` vectors. `len` and indexing work as for an array.

    Args:
        sigma: the right points, real or complex, of shape (count,).
        mu: the left points; `sigma` by default, which gives Hermite interpolation.
        p: parameter samples of shape (count, d), or (count,) for one parameter. A number or a
            single row (1, d) applies to every point.
        b, c: input and output directions, of shapes (count, m) and (count, q). Shapes
            (count, m, k) and (count, q, k) give k directions at each point.
        directions: what stands in for a missing `b` or `c`. `"tangential"` draws one standard
            normal direction per point, from a fixed seed. `"all"` takes every input and output.
    """

    sigma: Inexact[Array, " count"]
    _mu: Inexact[Array, " count"] | None
    p: Float[Array, "count d"] | None
    b: Inexact[Array, "count m *k"] | None
    c: Inexact[Array, "count q *k"] | None
    directions: str = eqx.field(static=True)

    def __init__(
        self,
        sigma: Numbers,
        *,
        mu: Numbers | None = None,
        p: Numbers | None = None,
        b: Numbers | None = None,
        c: Numbers | None = None,
        directions: str = "tangential",
    ):
        if directions not in ("tangential", "all"):
            raise ValueError(f"`directions` must be 'tangential' or 'all', got {directions!r}.")
        self.sigma = to_device(as_vector(sigma, "sigma"))
        count = len(self.sigma)
        self._mu = None if mu is None else _rows(as_vector(mu, "mu"), "mu", count, 1, 1)
        self.p = None if p is None else _rows(as_real(p, "p"), "p", count, 2, 2)
        self.b = None if b is None else _rows(as_numbers(b, "b"), "b", count, 2, 3)
        self.c = None if c is None else _rows(as_numbers(c, "c"), "c", count, 2, 3)
        self.directions = directions

    @classmethod
    def grid(cls, sigma: Numbers, p: Numbers, *, directions: str = "tangential") -> "Points":
        """Every frequency in `sigma` at every sample in `p`, of shape (samples, d) or (samples,).

        A tuple `p` holds one array of values per parameter, and stands for their tensor grid.
        """
        sigma = as_vector(sigma, "sigma")
        if isinstance(p, tuple) and p and all(np.ndim(axis) == 1 for axis in p):
            axes = [as_real(axis, "p") for axis in p]
            check_size((len(sigma), *map(len, axes)), "This grid", "Use `log_points`.")
            xp = namespace(axes)
            p = xp.stack(xp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        p = as_real(p, "p")
        xp = namespace(sigma, p)
        p = xp.atleast_1d(p)
        if p.size == 0:
            raise ValueError("`p` is empty.")
        sigma, p = xp.tile(sigma, len(p)), xp.repeat(p, len(sigma), axis=0)
        return cls(sigma, p=p, directions=directions)

    @property
    def mu(self) -> Inexact[Array, " count"]:
        return self.sigma if self._mu is None else self._mu

    def __len__(self) -> int:
        return self.sigma.shape[-1]

    def __getitem__(self, index: Any) -> "Points":
        """The points picked by an integer, a slice or an array of indices."""
        rows = np.atleast_1d(np.arange(len(self))[index])
        if not len(rows):
            raise ValueError(f"The index {index!r} picks no point.")
        return jax.tree.map(lambda x: to_device(namespace(x).asarray(x)[rows]), self)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.sigma) != 1:
            return f"Points(shape {np.shape(self.sigma)})"
        size = np.abs(self.sigma)
        text = f"{len(self)} with |sigma| from {size.min():.3g} to {size.max():.3g}"
        if self.p is not None:
            p = np.asarray(self.p).round(3)
            text += f", p from {p.min(axis=0).tolist()} to {p.max(axis=0).tolist()}"
        return f"Points({text})"

    def _replace(self, **changes: Any) -> "Points":
        given = {"sigma": self.sigma, "mu": self._mu, "p": self.p, "b": self.b, "c": self.c}
        return Points(**{**given, "directions": self.directions, **changes})


def _rows(array: Any, name: str, count: int, least: int, most: int) -> Array:
    shape = array.shape
    array = array.reshape(shape + (1,) * (least - array.ndim))
    if array.ndim > most or len(array) not in (1, count):
        raise ValueError(f"`{name}` must have one row per point ({count}), got shape {shape}.")
    return to_device(namespace(array).broadcast_to(array, (count, *array.shape[1:])))


def read_band(band: object) -> tuple[float, float]:
    ends = as_real(band, "band")
    if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
        raise ValueError(f"`band` must be (low, high) with 0 < low < high, got {band!r}.")
    return float(ends[0]), float(ends[1])


def parameter_box(p: Any) -> tuple[Any, Any]:
    """The corners of a user's `(lower, upper)`, as vectors."""
    if not hasattr(p, "__len__") or np.isscalar(p) or len(p) != 2:
        raise ValueError(f"`p` must be a box (lower, upper), got {p!r}.")
    hint = "Write several parameters as ([lower_0, lower_1], [upper_0, upper_1])."
    if isinstance(p, list) and all(isinstance(item, tuple) and len(item) == 2 for item in p):
        raise ValueError(f"`p` looks like one range per parameter. {hint}")
    lower, upper = (as_vector(corner, "p", real=True) for corner in p)
    if lower.shape != upper.shape or (not is_traced(lower, upper) and (lower > upper).any()):
        problem = f"`p` must be a box (lower, upper) with lower <= upper, got {lower} and {upper}."
        raise ValueError(f"{problem} {hint}")
    return lower, upper


def sample_box(box: Any, count: int, key: Array | None = None, seed: int = 0) -> Any:
    """Samples of a box `(lower, upper)`, with one in each of `count` slices of every axis."""
    lower, upper = box
    shape = (2, count, len(lower))
    # Unlike `scipy.stats.qmc`, this takes a JAX key and a traced box, and its draws are frozen.
    random = np.random.RandomState(seed)
    rank, jitter = random.rand(*shape) if key is None else jax.random.uniform(key, shape)
    return lower + (upper - lower) * ((rank.argsort(axis=0) + jitter) / count)


def log_points(
    low: Scalar,
    high: Scalar,
    count: int,
    *,
    p: Box | None = None,
    key: Array | None = None,
    directions: str = "tangential",
) -> Points:
    """`count` log-spaced points from `low * 1j` to `high * 1j` (angular frequencies).

    Args:
        p: a box `(lower, upper)` of numbers or vectors. Each point gets one sample of it, from a
            Latin hypercube.
        key: a JAX key for those samples; a fixed seed by default.
        directions: as in `Points`.
    """
    count = as_count(count, "count")
    check_size((count, 8), "These points", "Choose a lower `count`.")
    low = as_real(low, "low")
    high = as_real(high, "high")
    if low.ndim or high.ndim or (not is_traced(low, high) and not 0 < low <= high):
        raise ValueError(f"`low` and `high` must satisfy 0 < low <= high, got {low} and {high}.")
    steps = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    sigma = 1j * low * (high / low) ** steps
    p = None if p is None else sample_box(parameter_box(p), count, key)
    return Points(sigma, p=p, directions=directions)
