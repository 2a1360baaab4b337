"""The scalings that turn Algorithm 1 into a balanced truncation.

A Gramian is the integral of `v v^H / 2π` over frequency, so vectors scaled by the roots of
quadrature weights are its factors (Gosea, Gugercin and Beattie, "Data-Driven Balancing of Linear
Dynamical Systems", 2022).
"""

from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._model import System
from ..._support import Numbers, SameArray, Scalar, as_real, is_traced, namespace
from ..points import Points
from .batch import PointBatch, as_rows
from .vectors import VectorOptions

Weights: TypeAlias = str | Numbers | None
"""A user's `weights`, not yet checked."""


class WeightedPoints(eqx.Module):
    """The checked arguments of Algorithm 1."""

    points: Points
    rows: PointBatch
    weights: Float[Array, "count 2"] | None
    balance: Scalar | None
    options: VectorOptions = eqx.field(static=True)

    @property
    def factorizations(self) -> int:
        return len(self.points) * (1 if self.rows.mu is None or self.options.galerkin else 2)

    def reweighted(self, factors: Float[np.ndarray, " count"]) -> "WeightedPoints":
        """With each point's weight multiplied by its factor."""
        return eqx.tree_at(lambda x: x.rows.scale, self, self.rows.scale * factors[:, None] ** 0.5)


def weigh_points(
    system: System, points: Points, galerkin: bool, weights: Weights, balance: Scalar | None
) -> WeightedPoints:
    intervals = point_weights(system, points, weights)
    scale = None
    if intervals is not None:
        # These factors on each point's vectors make their Gram matrices Gramians.
        xp = namespace(intervals)
        share = intervals / (np.pi if system.is_real else 2 * np.pi)
        scale = xp.sqrt(xp.where(share != 0, share, 1)) * (share != 0)
    balance = _read_balance(balance, intervals is not None)
    options = VectorOptions(bool(galerkin), grouped=balance is not None)
    return WeightedPoints(points, as_rows(system, points, scale), intervals, balance, options)


def unit_weights(system: System, points: Points, galerkin: bool) -> WeightedPoints:
    """For interpolation, where only the span of the vectors matters."""
    options = VectorOptions(bool(galerkin), unit=True)
    return WeightedPoints(points, as_rows(system, points), None, None, options)


def quadrature(s: SameArray, real: bool) -> SameArray:
    """The length of the frequency interval around each point; equal frequencies share theirs."""
    xp = namespace(s)
    s = xp.asarray(s)
    # A real system's points stand for their conjugates too.
    frequency = abs(s) if real else xp.where(s.imag < 0, -abs(s), abs(s))
    ordered = xp.sort(frequency)
    first, last = (xp.searchsorted(ordered, frequency, side=side) for side in ("left", "right"))
    below = xp.where(first > 0, ordered[first - 1], -abs(frequency))
    above = xp.where(last < len(s), ordered[xp.minimum(last, len(s) - 1)], abs(frequency))
    return (above - below) / (2 * (last - first))


def point_weights(
    system: System, points: Points, weights: Weights
) -> Float[Array, "count 2"] | None:
    """A user's `weights`, as the frequency interval of each right and left point."""
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights != "quadrature":
            raise ValueError(f"`weights` must be None, 'quadrature' or an array, got {weights!r}.")
        sides = [quadrature(s, system.is_real) for s in (points.sigma, points.mu)]
        both = namespace(sides).stack(sides, axis=1)
    else:
        given = as_real(weights, "weights")
        count = len(points)
        if given.shape not in ((count,), (count, 2)):
            raise ValueError(
                f"`weights` must have one entry per point ({count}), or a right and a left one, "
                f"got shape {given.shape}."
            )
        both = namespace(given).broadcast_to(given.reshape(count, -1), (count, 2))
    if not is_traced(both) and (both.min() < 0 or not both.any(axis=0).all()):
        raise ValueError("`weights` must be non-negative, and not all zero.")
    return both


def _read_balance(balance: Scalar | None, weighted: bool) -> Scalar | None:
    if balance is None:
        return 1.0 if weighted else None
    value = as_real(balance, "balance")
    if value.ndim or isinstance(balance, bool) or (not is_traced(value) and value < 0):
        raise ValueError(f"`balance` must be a non-negative number, got {balance!r}.")
    return value
