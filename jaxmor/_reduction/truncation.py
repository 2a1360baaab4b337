"""Algorithm 1 on the surrogate, where a point costs no solve with the full K."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._linalg import Dense
from .._model import System, degree_of, has_loss_factor
from .._support import MAX_ENTRIES, norm, ratio
from .interpolatory import (
    DominantSubspaces,
    WeightedPoints,
    balanced,
    dominant_directions,
    factor_rank,
    join,
    shares,
    term_groups,
)
from .result import NO_RESPONSE, StoredSweep
from .sampling import IntermodulationLoads, SamplingDomain
from .surrogate import ProjectedModel, SweepSolution

Sides = Callable[[bool], np.ndarray]
"""The right vectors, or with `True` the left ones, as rows."""


def highest_order(system: System) -> int:
    """That at which the reduced tensors still fit."""
    return int(MAX_ENTRIES ** (1 / (degree_of(system) + 1)))


class NestedBases(NamedTuple):
    """A family of reduced models: that of order r takes the first r directions."""

    model: ProjectedModel
    dominant: DominantSubspaces
    """In the coordinates of `model`."""

    @property
    def highest(self) -> int:
        return min(len(self.dominant.right), highest_order(self.model.full.system))

    def member(self, order: int) -> ProjectedModel:
        right, left = self.dominant.leading(order)[:2]
        return self.model.restrict(right, right if left is None else left)

    def sweep(self, task: WeightedPoints, solved: SweepSolution, error: float) -> StoredSweep:
        system, samples = self.model.full.system, tuple(solved.responses)
        own = StoredSweep(system, task.points, task.weights, self.dominant, samples, error)
        return lift_sweep(self.model, own)


def lift_sweep(model: ProjectedModel, sweep: StoredSweep) -> StoredSweep:
    """A sweep of the projected model, as one of the full model."""
    (right, left), (V, W) = sweep.dominant[:2], model.bases
    # A Galerkin model of a projection whose two bases differ is two-sided.
    left = right if left is None and not np.array_equal(V.scale, W.scale) else left
    right, left = V.vectors(right), None if left is None else W.vectors(left)
    dominant = sweep.dominant._replace(right=right, left=left)
    return sweep._replace(system=model.full.system, dominant=dominant)


def block_weights(
    model: ProjectedModel, task: WeightedPoints, solved: SweepSolution
) -> np.ndarray | None:
    """The weight of each matrix of K that makes Algorithm 1 a balanced truncation."""
    if task.weights is None:
        return None
    s, p, full = task.rows.sigma, task.rows.p, model.full
    step = 1e-6j * np.where(s == 0, np.abs(s).max() or 1, np.abs(s))
    slopes = (full.kappa(s + step, p) - full.kappa(s - step, p)) / (2 * step[:, None])
    sizes = [norm(side[0], (1, 2)) for side in (solved.right, solved.left or solved.right)]
    energy = sizes[0] * sizes[1] * task.rows.scale.prod(axis=1)
    return np.asarray(shares(full.kappa(s, p), slopes, s, energy))


def energy_scales(model: ProjectedModel, domain: SamplingDomain) -> np.ndarray:
    """Weights that measure a state by its energy in the middle of the band, stiffness included."""
    s = np.array([1j * domain.centre])
    return np.abs(model.full.kappa(s, domain.anchors[:1])[0])


def compressed(*parts: np.ndarray) -> np.ndarray:
    """Few rows with the Gram matrix of all the parts' rows, by falling size."""
    triangle = np.linalg.qr(np.vstack(parts), mode="r")
    _, values, directions = np.linalg.svd(triangle, full_matrices=False)
    rows = values[:, None] * directions
    return rows[: factor_rank(rows) + 1]


def real_rows(rows: np.ndarray, system: System) -> np.ndarray:
    """Both parts of each row, where the bases must be real. Real ones keep a loss factor one."""
    real = np.iscomplexobj(rows) and (system.is_real or has_loss_factor(system))
    return np.vstack([rows.real, rows.imag]) if real else rows


def sides_of(
    model: ProjectedModel,
    task: WeightedPoints,
    solved: SweepSolution,
    mixed: IntermodulationLoads | None = None,
) -> Sides:
    """The weighted right vectors, or the left, of all points and all groups together."""
    system, used = model.full.system, task.rows.scale.any(axis=1)
    degrees = [degree + (kind == "N") for kind, degree in term_groups(system)]

    @functools.cache
    def side(left: bool) -> np.ndarray:
        groups = []
        for blocks in solved.left if left else solved.right:
            rows = (blocks.mT * task.rows.scale[:, int(left), None, None])[used]
            if not np.isfinite(rows).all():
                raise ValueError(
                    "The basis vectors are not finite: K is singular, or a term overflows."
                )
            groups.append(compressed(real_rows(rows.reshape(-1, model.order), system)))
        if mixed is None or len(groups) == 1:
            return np.asarray(join(groups, task.balance, compressed))
        weights = [1.0, *map(mixed.share, degrees)]
        if not left:
            groups += [compressed(real_rows(x.respond(model), system)) for x in mixed.loads]
            weights += list(mixed.shares[mixed.shares > 0])
        return compressed(*(w * np.asarray(x) for w, x in zip(weights, balanced(groups, 1.0))))

    return side


def family_of(
    model: ProjectedModel, scales: np.ndarray | None, right: np.ndarray, left: np.ndarray | None
) -> NestedBases:
    matrices = tuple(map(Dense, model.K.real if model.full.has_loss_factor else model.K))
    dominant = dominant_directions(matrices, scales, right, left)
    if dominant.rank == 0:
        raise ValueError(NO_RESPONSE)
    # These are nearly balanced coordinates. Orthonormal ones would mix slow and fast states.
    right, left = jax.tree.map(lambda x: ratio(x, norm(x, 1)[:, None]), dominant[:2])
    return NestedBases(model, dominant._replace(right=right, left=left))


def families(
    model: ProjectedModel, scales: np.ndarray | None, side: Sides, kinds: Sequence[str]
) -> list[NestedBases]:
    """A kind is `"two-sided"`, `"right"` for Galerkin, or `"joint"` for Galerkin on both sides'
    vectors, which doubles the accuracy where K is symmetric."""

    def family(kind: str) -> NestedBases:
        right, left = side(False), side(True) if kind == "two-sided" else None
        if kind == "joint":
            right = compressed(*(ratio(x, norm(x)) for x in (right, side(True))))
        return family_of(model, scales, right, left)

    return list(map(family, kinds))


def lowest(holds: Callable[[int], bool], guess: int, highest: int) -> int | None:
    """A number up to `highest` for which the test holds and fails just below, in few tries."""
    holds = functools.cache(holds)
    high = min(max(guess, 1), highest)
    low, stride = high - 1, 1
    while not holds(high):
        if high == highest:
            return None
        low, high, stride = high, min(high + stride, highest), 2 * stride
    while low > 0 and holds(low):
        low, high, stride = max(low - stride, 0), low, 2 * stride
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    # Neither the error nor the stability is monotonic in the order.
    while better := [order for order in range(max(1, high - 3), high) if holds(order)]:
        high = better[0]
    return high
