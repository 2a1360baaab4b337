"""A descent that backs off from unstable and failed models."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._model import MatrixSum, System, assess_stability, tabulate
from ..._support import compiled_side_by_side, quick_jit, side_by_side
from .quasi_newton import QuasiNewton
from .runs import RunsLoss

Position = dict[str, Any]
Samples = Float[np.ndarray, "count d"] | None

_STRIDE_GROWTH = 1.5
"""An optax step that was refused is halved, and regrows more slowly."""
_LEAST_STRIDE = 1e-3
"""Ten refusals in a row end a descent."""
_BACKTRACK = 0.3
"""A quasi-Newton step that was refused shrinks by this factor, and the next is whole again."""
_MOST_REFUSALS = 16
_CLEARLY = 1e-8
"""A pole this far to the left, for the size of all, needs no closer look."""


class Findings(NamedTuple):
    loss: Array
    K: MatrixSum
    rank: Array | int
    """The states beyond it are padding."""
    is_complete: Array | bool = True
    """If not, the objective must be `widened` and evaluated again."""


class Objective(Protocol):
    """A pytree that gives the value to descend on."""

    @property
    def loss(self) -> Callable[[System], Array]: ...

    def __call__(self, position: Position) -> tuple[Array, Findings]: ...

    def clip(self, position: Position) -> Position:
        """The nearest position within the bounds."""

    def widened(self) -> Self: ...

    def parts(self) -> list[Self]:
        """Objectives that can be evaluated side by side. If there are several, each value is the
        logarithm of its loss, and the whole loss is their mean."""


class Iterate(NamedTuple):
    position: Position
    loss: float
    stable: bool
    """Not known to be unstable."""


def score(loss: float, stable: bool | None) -> tuple[bool, float]:
    """Lower is better: stability first, then the loss."""
    return (stable is False, float(loss)) if np.isfinite(loss) else (True, np.inf)


def _evaluate(arrays: Objective, rest: PyTree, position: Position) -> PyTree:
    objective = eqx.combine(arrays, jax.tree.unflatten(*rest))
    return jax.value_and_grad(objective, has_aux=True)(position)


_evaluate_runs = quick_jit(1, hoists=False)(_evaluate)
# Large operations are better left to XLA. This option alone takes a third off the compile time.
_evaluate_any = quick_jit(1, only="emitters")(_evaluate)


def _compiled(objective: Objective) -> Callable[[Position], PyTree]:
    arrays, rest = eqx.partition(objective, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    program = _evaluate_runs if isinstance(objective.loss, RunsLoss) else _evaluate_any
    call = functools.partial(program, jax.device_put(arrays), (structure, tuple(leaves)))
    return lambda position: jax.device_get(call(position))


def evaluator(objective: Objective) -> Callable[[Position], PyTree]:
    """The value with the findings, and the gradient, on the host."""
    parts = [_compiled(part) for part in objective.parts()]
    if len(parts) == 1:
        return parts[0]
    is_compiled = False

    def evaluate(position: Position) -> PyTree:
        nonlocal is_compiled
        share = side_by_side if is_compiled else compiled_side_by_side
        results, gradients = zip(*share(lambda part: part(position), parts))
        is_compiled = True
        losses = np.array([found.loss for _, found in results])
        with np.errstate(all="ignore"):
            weights = losses / losses.sum()
            value = np.log(losses.mean())
        gradient = jax.tree.map(lambda *each: np.tensordot(weights, each, 1), *gradients)
        return (value, results[0][1]._replace(loss=losses.mean())), gradient

    return evaluate


def _is_clearly_stable(K: MatrixSum, rank: int, samples: Samples) -> bool:
    """For a polynomial K with an invertible leading matrix, at all samples in one call."""
    if not all(c.is_monomial for c in K.coefficients):
        return False
    p = np.zeros((1, 0)) if samples is None else samples
    gains = tabulate(K.coefficients, np.ones(len(p)), p)
    gains = gains if gains.imag.any() else gains.real
    matrices = np.stack([matrix.to_host()[:rank, :rank] for matrix in K.matrices])
    powers = np.array([c.power for c in K.coefficients])
    blocks = [np.tensordot(gains * (powers == k), matrices, 1) for k in range(powers.max() + 1)]
    *lower, leading = blocks
    with contextlib.suppress(np.linalg.LinAlgError):
        last_rows = -np.linalg.solve(leading, np.concatenate(lower, axis=2))
        size = last_rows.shape[2]
        shifts = np.broadcast_to(np.eye(size - rank, size, rank), (len(p), size - rank, size))
        poles = np.linalg.eigvals(np.concatenate([shifts, last_rows], axis=1))
        return bool((poles.real < -_CLEARLY * np.abs(poles).max(axis=1, keepdims=True)).all())
    return False


def is_stable(K: MatrixSum, rank: int, samples: Samples) -> bool:
    rank = min(rank, K.shape[0])
    if max(c.power for c in K.coefficients) and _is_clearly_stable(K, rank, samples):
        return True
    keep: Any = np.eye(K.shape[0])[:, :rank]
    ones = np.ones(keep.shape[1])
    return assess_stability(System(K.project(keep, keep), ones, ones), samples, True) is not False


def _flat(position: Position) -> np.ndarray:
    return np.concatenate([np.ravel(position[key]) for key in sorted(position)], dtype=float)


def _shaped(vector: np.ndarray, like: Position) -> Position:
    keys = sorted(like)
    parts = np.split(vector, np.cumsum([like[key].size for key in keys[:-1]], dtype=int))
    return {key: x.reshape(like[key].shape).astype(like[key].dtype) for key, x in zip(keys, parts)}


class _BfgsSteps:
    def __init__(self) -> None:
        self._method = QuasiNewton()
        self._refusals = 0

    def accepts(self, position: Position, value: float) -> bool:
        return self._method.accepts(_flat(position), value)

    def propose(self, _: Objective, position: Position, value: Any, grad: Position) -> Position:
        self._refusals = 0
        step = self._method.step(_flat(position), float(value), _flat(grad))
        return _shaped(step, position)

    def refuse(self) -> None:
        self._refusals += 1

    @property
    def stride(self) -> float:
        """Zero ends the descent."""
        return _BACKTRACK**self._refusals if self._refusals < _MOST_REFUSALS else 0.0


@eqx.filter_jit
def _update(
    optimizer: Any, objective: Objective, at: Position, value: Array, grad: Position, state: PyTree
) -> PyTree:
    def value_fn(trial: Position) -> Array:
        return objective(objective.clip(trial))[0]

    return optimizer.update(grad, state, at, value=value, grad=grad, value_fn=value_fn)


class _OptaxSteps:
    def __init__(self, optimizer: Any, position: Position):
        self._optimizer = optimizer
        self._state = optimizer.init(position)
        self._stride = 1.0

    def accepts(self, position: Position, value: float) -> bool:
        return True

    def propose(self, of: Objective, position: Position, value: Any, grad: Position) -> Position:
        self._stride = min(1.0, _STRIDE_GROWTH * self._stride)
        update, self._state = _update(self._optimizer, of, position, value, grad, self._state)
        return jax.device_get(update)

    def refuse(self) -> None:
        self._stride /= 2

    @property
    def stride(self) -> float:
        return self._stride if self._stride >= _LEAST_STRIDE else 0.0


def _unblocked(objective: Objective, position: Position, grad: Position) -> Position:
    """A gradient that pushes against a bound would only mislead the optimizer's memory."""
    downhill = objective.clip(jax.tree.map(lambda x, g: x - np.sign(g), position, grad))
    return jax.tree.map(lambda g, x, y: np.where(x == y, 0, g), grad, position, downhill)


def descend(
    objective: Objective, optimizer: Any, position: Position, samples: Samples
) -> Iterator[Iterate]:
    """Yield each position that is tried, for as long as there is anywhere to go.

    Args:
        optimizer: one from optax, or `None` for the quasi-Newton method.
        samples: the parameters at which stability is checked.
    """
    steps = _BfgsSteps() if optimizer is None else _OptaxSteps(optimizer, position)
    # Each trial is `anchor + stride * update`, from the last position that was accepted.
    anchor = None
    update = None
    was_stable = False
    evaluate = evaluator(objective)
    while True:
        (value, found), grad = evaluate(position)
        if np.isfinite(found.loss) and not found.is_complete:
            objective = objective.widened()
            evaluate = evaluator(objective)
            continue
        finite = all(np.isfinite(x).all() for x in (value, *grad.values()))
        stable = bool(np.isfinite(found.loss)) and found.rank > 0
        stable = stable and is_stable(found.K, int(found.rank), samples)
        yield Iterate(position, float(found.loss), stable)

        if finite and (stable or not was_stable) and steps.accepts(position, value):
            grad = _unblocked(objective, position, grad)
            update = steps.propose(objective, position, value, grad)
            anchor = position
            was_stable = stable
        else:
            steps.refuse()
        if anchor is None or not steps.stride:
            return
        moved = jax.tree.map(lambda x, dx: x + steps.stride * dx, anchor, update)
        position = objective.clip(moved)
