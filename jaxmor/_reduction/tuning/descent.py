"""Gradient descent on the points, which backs off from unstable and failed models."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._model import MatrixSum, System, assess_stability
from ..._support import AnyArray, Scalar, StabilityWarning, quick_jit
from ..at_points import reduce_traced
from ..interpolation import interpolate, interpolate_traced
from ..interpolatory import unit_weights, weigh_points
from ..points import Points
from ..reduce import reduce
from ..result import Reduction
from .coordinates import PointCoordinates, Position
from .losses import Loss

_STRIDE_GROWTH = 1.5
"""A refused step is halved, and regrows more slowly."""
_LEAST_STRIDE = 1e-3
"""Ten refusals in a row end a descent."""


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

    def __call__(self, position: Position) -> tuple[Array, PyTree]:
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
        return value, (loss, result.rom.K, result.rank, diagnostics.wide_enough)


# This option alone takes a third off the compile time.
@quick_jit(1, only="emitters")
def _evaluate(arrays: Objective, rest: PyTree, position: Position) -> PyTree:
    objective = eqx.combine(arrays, jax.tree.unflatten(*rest))
    return jax.value_and_grad(objective, has_aux=True)(position)


def evaluator(objective: Objective) -> Callable[[Position], PyTree]:
    """The value, the findings and the gradient of the objective."""
    arrays, rest = eqx.partition(objective, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return functools.partial(_evaluate, jax.device_put(arrays), (structure, tuple(leaves)))


@eqx.filter_jit
def propose(
    optimizer: Any, objective: Objective, at: Position, value: Array, grad: Position, state: PyTree
) -> PyTree:
    def value_fn(trial: Position) -> Array:
        return objective(objective.space.clip(trial))[0]

    return optimizer.update(grad, state, at, value=value, grad=grad, value_fn=value_fn)


class Iterate(NamedTuple):
    position: Position
    loss: float
    stable: bool
    """Not known to be unstable."""


def _is_damped(K: MatrixSum, rank: int) -> bool:
    """Whether K is a sum of definite matrices that cannot be unstable; cheaper than its poles."""
    powers = {kappa.power if kappa.is_monomial else None for kappa in K.coefficients}
    if powers not in ({0, 1}, {0, 1, 2}):
        return False
    blocks = np.stack(
        [k.gain(None) * x.to_host()[:rank, :rank] for k, x in zip(K.coefficients, K.matrices)]
    )
    if np.iscomplexobj(blocks):
        return False
    skew = np.linalg.norm(blocks - blocks.mT, axis=(1, 2))
    least, most = np.linalg.eigvalsh(blocks).T[[0, -1]]
    # Definite with a margin over rounding, and symmetric up to it.
    return bool((least > 1e-9 * most).all() and (skew < 1e-13 * most).all())


def _is_stable(K: MatrixSum, rank: int, samples: np.ndarray | None) -> bool:
    # The states past the rank are padding.
    if samples is None and _is_damped(K, rank):
        return True
    keep: Any = np.eye(K.shape[0])[:, :rank]
    ones = np.ones(keep.shape[1])
    return assess_stability(System(K.project(keep, keep), ones, ones), samples, True) is not False


def descend(
    objective: Objective, optimizer: Any, position: Position, samples: np.ndarray | None
) -> Iterator[Iterate]:
    """Yield each position that is tried, for as long as there is anywhere to go."""
    space = objective.space
    state = optimizer.init(position)
    # Each trial is `anchor + stride * update`, from the last position that was accepted.
    anchor = None
    update = None
    stride = 1.0
    was_stable = False
    evaluate = evaluator(objective)
    while True:
        (value, (loss, K, rank, wide_enough)), grad = jax.device_get(evaluate(position))
        finite = all(np.isfinite(x).all() for x in (loss, *grad.values()))
        if np.isfinite(loss) and not wide_enough:
            objective = dataclasses.replace(objective, width=2 * objective.width)
            evaluate = evaluator(objective)
            continue
        stable = bool(np.isfinite(loss)) and rank > 0 and _is_stable(K, int(rank), samples)
        yield Iterate(position, float(loss), stable)
        if finite and (stable or not was_stable):
            # A gradient that pushes against a bound would only mislead the optimizer's memory.
            for key, x in position.items():
                blocked = np.where(grad[key] > 0, x <= space.lower[key], x >= space.upper[key])
                grad[key] = np.where(blocked, 0, grad[key])
            update, state = propose(optimizer, objective, position, value, grad, state)
            anchor = position
            was_stable = stable
            stride = min(1.0, _STRIDE_GROWTH * stride)
        else:
            stride /= 2
        if anchor is None or stride < _LEAST_STRIDE:
            return
        moved = jax.tree.map(lambda x, dx, h=stride: x + h * np.asarray(dx), anchor, update)
        position = space.clip(moved)
