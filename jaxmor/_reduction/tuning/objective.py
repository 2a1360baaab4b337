"""The loss as a function of the points."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._model import System
from ..._support import AnyArray, Scalar, StabilityWarning
from ..at_points import reduce_traced
from ..descent import Findings, Position
from ..interpolation import interpolate, interpolate_traced
from ..interpolatory import unit_weights, weigh_points
from ..points import Points
from ..reduce import reduce
from ..result import Reduction
from .coordinates import PointCoordinates
from .losses import Loss


class Reducer(eqx.Module):
    """What is tuned: `reduce` with these arguments, or `interpolate` if there is no order."""

    order: int | None = eqx.field(static=True)
    galerkin: bool = eqx.field(static=True)
    weights: AnyArray | None = None
    balance: Scalar | None = None

    def __call__(self, system: System, points: Points) -> Reduction:
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            if self.order is None:
                return interpolate(system, points, galerkin=self.galerkin)
            options: dict[str, Any] = {"weights": self.weights, "balance": self.balance}
            return reduce(system, points, self.order, galerkin=self.galerkin, **options)


class Objective(eqx.Module):
    """The loss of the reduced model at a position."""

    system: System
    space: PointCoordinates
    loss: Loss
    reducer: Reducer
    width: int = eqx.field(static=True)
    unit: Array | None
    """What a user's loss is divided by. Built-in ones, marked by `None`, go through a logarithm."""

    def __call__(self, position: Position) -> tuple[Array, Findings]:
        system = self.system
        points = self.space.points(position)
        how = self.reducer
        if how.order is None:
            task = unit_weights(system, points, how.galerkin)
            result, diagnostics = interpolate_traced(system, task)
        else:
            task = weigh_points(system, points, how.galerkin, how.weights, how.balance)
            result, diagnostics = reduce_traced(system, task, how.order, self.width)
        loss = jnp.where(diagnostics.singular.any(), jnp.nan, self.loss(result.rom))
        value = jnp.log(loss) if self.unit is None else loss / self.unit
        return value, Findings(loss, result.rom.K, result.rank, diagnostics.wide_enough)

    def clip(self, position: Position) -> Position:
        return self.space.clip(position)

    def parts(self) -> list["Objective"]:
        return [self]

    def widened(self) -> "Objective":
        """With a wider sketch of the vectors, whose rank changes as the points move."""
        return dataclasses.replace(self, width=2 * self.width)
