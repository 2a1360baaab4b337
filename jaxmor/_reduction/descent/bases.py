"""Descent on the entries of V and W, for a small dense system.

Only the spans matter, so each basis moves at right angles to itself: `V = V0 + P Z Q`, with the
unknowns Z. P measures a change by its energy, since a stiff direction soon spoils a model. Q evens
out the curvature between the columns, whose importance differs by decades. It comes from a few
products with the Hessian, as one Kronecker factor of that: compare Martens and Grosse, "Optimizing
neural networks with Kronecker-factored approximate curvature" (2015).
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import System, tabulate
from ..._support import AnyArray, epsilon, on_cpu, progress_bar
from ..projection import realize
from .loop import Findings, Iterate, Position, Samples, descend, evaluator, is_stable, score
from .runs import RunsLoss

Basis = Float[np.ndarray, "n r"]
Bases = tuple[Basis, ...]
"""V alone for a Galerkin model, and otherwise V and W."""

_DRAWS = 3
"""So many products with the Hessian show the curvature between the columns."""
_PASSES = 2
"""The second sees what the steepest column has hidden from the first."""
_STAGES = (0.1, 0.3, 0.6)
"""The shares of the steps. Each stage starts anew, in coordinates around the best bases so far."""
_SHORTEST_STAGE = 20
_PATIENCE = 80
_LEAST_GAIN = 0.01
"""A stage ends once so many steps have gained less than this share."""
_MOST_UNKNOWNS = 1200
"""In one basis. Beyond that, its stiffest directions are left out."""


class _Frame(NamedTuple):
    start: Float[AnyArray, "n r"]
    left: Float[AnyArray, "n k"]
    right: Float[AnyArray, "r r"]

    def basis(self, entries: Float[AnyArray, "k r"]) -> Float[AnyArray, "n r"]:
        return self.start + self.left @ entries @ self.right


def _frame(basis: Basis, by_energy: Float[np.ndarray, "n n"]) -> _Frame:
    """The columns of `by_energy` each have the energy 1."""
    r = basis.shape[1]
    start, others = np.hsplit(np.linalg.qr(basis, mode="complete")[0], [r])
    directions, lengths, _ = np.linalg.svd(others.T @ by_energy, full_matrices=False)
    most = max(3 * r, _MOST_UNKNOWNS // r)
    return _Frame(start, (others @ directions * lengths)[:, :most], np.eye(r))


def _by_energy(system: System, rate: float, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The singular vectors of `K(rate)`, right and left, over the roots of their values."""
    p = np.zeros((1, 0)) if samples is None else samples.mean(axis=0, keepdims=True)
    (kappa,) = tabulate(system.K.coefficients, np.array([rate]), p)
    K = np.tensordot(kappa, [np.asarray(matrix.dense()) for matrix in system.K.matrices], 1)
    left, values, right = np.linalg.svd(K.real)
    values = values + epsilon() * values[0]
    lengths = np.sqrt(values[-1] / values)
    return right.T * lengths, left * lengths


class _BasesObjective(eqx.Module):
    system: System
    frames: dict[str, _Frame]
    loss: Callable[[System], Array]
    unit: Array | None
    """What a user's loss is divided by. Built-in ones, marked by `None`, go through a logarithm."""

    def bases(self, position: Position) -> tuple[Any, ...]:
        return tuple(self.frames[key].basis(position[key]) for key in sorted(position))

    def __call__(self, position: Position) -> tuple[Array, Findings]:
        bases = self.bases(position)
        rom = realize(self.system, bases[0], bases[-1]).system
        loss = self.loss(rom)
        value = jnp.log(loss) if self.unit is None else loss / self.unit
        return value, Findings(loss, rom.K, rom.order)

    def parts(self) -> list[Self]:
        """Runs are shared out between the cores, in a way that does not depend on their number."""
        if not isinstance(self.loss, RunsLoss) or not on_cpu():
            return [self]
        return [dataclasses.replace(self, loss=half) for half in self.loss.halves()]

    def origin(self) -> Position:
        return {key: np.zeros((x.left.shape[1], len(x.right))) for key, x in self.frames.items()}

    def clip(self, position: Position) -> Position:
        return position

    def widened(self) -> Self:
        return self


def _evened_out(objective: _BasesObjective, random: np.random.Generator) -> _BasesObjective:
    """For a Hessian `L ⊗ R` and random Z, the mean of `(L Z R)^T (L Z R)` is a multiple of R²."""
    evaluate = evaluator(objective)
    origin = objective.origin()
    _, at_origin = evaluate(origin)
    step = 10 * np.sqrt(epsilon())
    products = []
    for _ in range(_DRAWS):
        _, moved = evaluate({key: random.normal(0, step, x.shape) for key, x in origin.items()})
        products.append({key: (moved[key] - at_origin[key]) / step for key in origin})

    frames = {}
    for key, frame in objective.frames.items():
        rows = np.vstack([product[key] for product in products])
        if not (np.isfinite(rows).all() and rows.any()):
            return objective
        squares, mixes = np.linalg.eigh(rows.T @ rows / len(rows))
        factors = (np.abs(squares) + 1e-12 * squares[-1]) ** -0.25
        frames[key] = frame._replace(right=(mixes * factors).T @ frame.right)
    return dataclasses.replace(objective, frames=frames)


def _stages(steps: int) -> list[int]:
    if _STAGES[0] * steps < _SHORTEST_STAGE:
        return [steps]
    ends = np.round(np.cumsum([0, *_STAGES]) * steps).astype(int)
    return np.diff(ends).tolist()


def _rank(visit: Iterate) -> tuple[bool, float]:
    return score(visit.loss, visit.stable)


def _has_settled(visits: list[Iterate], unit: Array | None) -> bool:
    """A user's loss has no natural zero, so its gain cannot be judged."""
    if unit is not None or len(visits) <= _PATIENCE:
        return False
    losses = np.nan_to_num([visit.loss for visit in visits], nan=np.inf)
    return bool(losses.min() > (1 - _LEAST_GAIN) * losses[:-_PATIENCE].min())


class TunedBases(NamedTuple):
    bases: Bases
    losses: list[float]
    """At each step."""


def tune_bases(
    system: System,
    starts: Iterable[Bases],
    loss: Callable[[System], Array],
    *,
    rate: float,
    samples: Samples,
    steps: int,
    optimizer: Any = None,
    unit: Array | None = None,
) -> TunedBases:
    """The best stable bases seen in so many steps, from the best of the `starts`.

    Args:
        rate: a frequency in the middle of those that matter.
        samples, optimizer: as for `descend`.
    """
    energies = _by_energy(system, rate, samples)

    def around(bases: Bases) -> _BasesObjective:
        return _BasesObjective(system, dict(zip("VW", map(_frame, bases, energies))), loss, unit)

    def visit(bases: Bases) -> Iterate:
        objective = around(bases)
        (_, found), _ = evaluator(objective)(objective.origin())
        stable = np.isfinite(found.loss) and is_stable(found.K, int(found.rank), samples)
        return Iterate(dict(zip("VW", bases)), float(found.loss), bool(stable))

    first = min(map(visit, starts), key=_rank)
    bases = tuple(first.position.values())
    if len(bases[0]) == bases[0].shape[1] or not np.isfinite(first.loss):
        return TunedBases(bases, [first.loss])

    random = np.random.default_rng(0)
    losses = []
    with progress_bar(steps, "tuning the bases", "step") as bar:
        for count in _stages(steps):
            objective = around(bases)
            for _ in range(_PASSES):
                objective = _evened_out(objective, random)
            descent = descend(objective, optimizer, objective.origin(), samples)
            visits = []
            for iterate in itertools.islice(descent, count):
                visits.append(iterate)
                bar.set_postfix(loss=f"{iterate.loss:.3e}", refresh=False)
                bar.update()
                if _has_settled(visits, unit):
                    break
            bases = objective.bases(min(visits, key=_rank).position)
            losses += [iterate.loss for iterate in visits]
    return TunedBases(bases, losses)
