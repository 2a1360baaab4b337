"""Gradient descent on the points, which backs off from unstable and failed models."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._model import MatrixSum, System, assess_stability
from ..._support import quick_jit
from ..at_points import reduce_traced
from ..interpolation import interpolate_traced
from ..interpolatory import VectorOptions, as_rows, weigh_points
from .coordinates import PointCoordinates, Position
from .losses import Loss


class Objective(eqx.Module):
    """The loss of the reduced model at a position."""

    system: System
    space: PointCoordinates
    loss: Loss
    weights: Any
    balance: Any
    order: int | None = eqx.field(static=True)
    galerkin: bool = eqx.field(static=True)
    width: int = eqx.field(static=True)
    unit: Any
    """What a user's loss is divided by. Built-in ones, marked by `None`, go through a logarithm."""

    def __call__(self, position: Position) -> tuple[Any, Any]:
        system, points = self.system, self.space.points(position)
        if self.order is None:
            options = VectorOptions(self.galerkin, unit=True)
            result, diagnostics = interpolate_traced(
                system, points, as_rows(system, points), options
            )
        else:
            task = weigh_points(system, points, self.galerkin, self.weights, self.balance)
            result, diagnostics = reduce_traced(system, task, self.order, self.width)
        loss = jnp.where(diagnostics.singular.any(), jnp.nan, self.loss(result.rom))
        value = jnp.log(loss) if self.unit is None else loss / self.unit
        return value, (loss, result.rom.K, result.rank, diagnostics.wide_enough)


# This option alone takes a third off the compile time.
@quick_jit(1, only="emitters")
def _evaluate(arrays: Objective, rest: Any, position: Position) -> Any:
    objective = eqx.combine(arrays, jax.tree.unflatten(*rest))
    return jax.value_and_grad(objective, has_aux=True)(position)


def evaluator(objective: Objective) -> Callable[[Position], Any]:
    """The value, the findings and the gradient of the objective."""
    arrays, rest = eqx.partition(objective, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return functools.partial(_evaluate, jax.device_put(arrays), (structure, tuple(leaves)))


@eqx.filter_jit
def propose(
    optimizer: Any, objective: Objective, position: Any, value: Any, grad: Any, state: Any
) -> Any:
    def value_fn(trial: Position) -> Any:
        return objective(objective.space.clip(trial))[0]

    return optimizer.update(grad, state, position, value=value, grad=grad, value_fn=value_fn)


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
    return bool((least > 1e-9 * most).all() and (skew < 1e-13 * most).all())


def _is_stable(K: MatrixSum, rank: int, samples: Any) -> bool:
    # The states past the rank are padding.
    if samples is None and _is_damped(K, rank):
        return True
    keep: Any = np.eye(K.shape[0])[:, :rank]
    ones = np.ones(keep.shape[1])
    return assess_stability(System(K.project(keep, keep), ones, ones), samples, True) is not False


def descend(
    objective: Objective, optimizer: Any, position: Position, samples: Any
) -> Iterator[Iterate]:
    """Yield each position that is tried, for as long as there is anywhere to go."""
    space, state = objective.space, optimizer.init(position)
    anchor, update, was_stable, stride = None, None, False, 1.0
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
            anchor, was_stable, stride = position, stable, min(1.0, 1.5 * stride)
        else:
            stride /= 2
        if anchor is None or stride < 1e-3:
            return
        moved = jax.tree.map(lambda x, dx, h=stride: x + h * np.asarray(dx), anchor, update)
        position = space.clip(moved)
