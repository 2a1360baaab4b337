"""Algorithm 1 on the surrogate, where a point costs no solve with the full K."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
    def is_empty(self) -> bool:
        return not len(self.dominant.right)

    @property
    def highest(self) -> int:
        return min(len(self.dominant.right), highest_order(self.model.full.system))

    def member(self, order: int) -> ProjectedModel:
        leading = self.dominant.leading(order)
        left = leading.right if leading.left is None else leading.left
        return self.model.restrict(leading.right, left)

    def sweep(self, task: WeightedPoints, solved: SweepSolution, error: float) -> StoredSweep:
        """What `Reduction.truncate` needs, in the coordinates of the full model."""
        system = self.model.full.system
        responses = tuple(solved.responses)
        own = StoredSweep(system, task.points, task.weights, self.dominant, responses, error)
        return lift_sweep(self.model, own)


def lift_sweep(model: ProjectedModel, sweep: StoredSweep) -> StoredSweep:
    """A sweep of the projected model, as one of the full model."""
    V, W = model.bases
    right = sweep.dominant.right
    left = sweep.dominant.left
    if left is None and not np.array_equal(V.scale, W.scale):
        # A Galerkin model of a projection whose two bases differ is two-sided.
        left = right
    dominant = sweep.dominant._replace(
        right=V.vectors(right), left=None if left is None else W.vectors(left)
    )
    return sweep._replace(system=model.full.system, dominant=dominant)


def block_weights(
    model: ProjectedModel, task: WeightedPoints, solved: SweepSolution
) -> np.ndarray | None:
    """The weight of each matrix of K that makes Algorithm 1 a balanced truncation."""
    if task.weights is None:
        return None
    kappa = model.full.kappa
    s = task.rows.sigma
    p = task.rows.p
    # Central differences along the imaginary axis give d kappa / ds.
    step = 1e-6j * np.where(s == 0, np.abs(s).max() or 1, np.abs(s))
    slopes = (kappa(s + step, p) - kappa(s - step, p)) / (2 * step[:, None])
    right_sizes = norm(solved.right[0], (1, 2))
    left_sizes = norm(solved.left[0], (1, 2)) if solved.left else right_sizes
    energy = right_sizes * left_sizes * task.rows.scale.prod(axis=1)
    return np.asarray(shares(kappa(s, p), slopes, s, energy))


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
    if np.iscomplexobj(rows) and (system.is_real or has_loss_factor(system)):
        return np.vstack([rows.real, rows.imag])
    return rows


def sides_of(
    model: ProjectedModel,
    task: WeightedPoints,
    solved: SweepSolution,
    mixed: IntermodulationLoads | None = None,
) -> Sides:
    """The weighted right vectors, or the left, of all points and all groups together."""
    system = model.full.system
    has_weight = task.rows.scale.any(axis=1)
    # The input is one more factor of a bilinear term.
    degrees = [degree + 1 if kind == "N" else degree for kind, degree in term_groups(system)]

    def weighted(blocks: np.ndarray, left: bool) -> np.ndarray:
        weights = task.rows.scale[:, int(left)]
        rows = (blocks.mT * weights[:, None, None])[has_weight]
        if not np.isfinite(rows).all():
            raise ValueError(
                "The basis vectors are not finite: K is singular, or a term overflows."
            )
        return compressed(real_rows(rows.reshape(-1, model.order), system))

    @functools.cache
    def side(left: bool) -> np.ndarray:
        vectors = solved.left if left else solved.right
        groups = [weighted(blocks, left) for blocks in vectors]
        if mixed is None or len(groups) == 1:
            return np.asarray(join(groups, task.balance, compressed))
        # Each group counts by its share of the response to mixed tones.
        weights = [1.0, *map(mixed.share, degrees)]
        if not left:
            groups += [compressed(real_rows(loads.respond(model), system)) for loads in mixed.loads]
            weights += list(mixed.shares[mixed.shares > 0])
        alike = balanced(groups, 1.0)
        return compressed(*(weight * np.asarray(rows) for weight, rows in zip(weights, alike)))

    return side


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return ratio(rows, norm(rows, 1)[:, None])


def _nested(
    model: ProjectedModel, scales: np.ndarray | None, right: np.ndarray, left: np.ndarray | None
) -> NestedBases:
    """The two SVDs of Algorithm 1, on the blocks `scales[i] W^T A_i V` of these vectors."""
    K = model.K.real if model.full.has_loss_factor else model.K
    dominant = dominant_directions(tuple(map(Dense, K)), scales, right, left)
    if dominant.rank == 0:
        return NestedBases(model, dominant.leading(0))
    # These are nearly balanced coordinates. Orthonormal ones would mix slow and fast states.
    dominant = dominant._replace(right=_unit_rows(dominant.right))
    if dominant.left is not None:
        dominant = dominant._replace(left=_unit_rows(dominant.left))
    return NestedBases(model, dominant)


def family_of(
    model: ProjectedModel, scales: np.ndarray | None, right: np.ndarray, left: np.ndarray | None
) -> NestedBases:
    """Algorithm 1 on these vectors, which must give a response."""
    family = _nested(model, scales, right, left)
    if family.is_empty:
        raise ValueError(NO_RESPONSE)
    return family


def families(
    model: ProjectedModel, scales: np.ndarray | None, side: Sides, kinds: Sequence[str]
) -> list[NestedBases]:
    """A kind is `"two-sided"`, `"right"` for Galerkin, or `"joint"` for Galerkin on both sides'
    vectors, which doubles the accuracy where K is symmetric.

    They are empty if the vectors give no response, as when the exact parts have taken all of it.
    """

    def family(kind: str) -> NestedBases:
        right = side(False)
        if kind == "right":
            return _nested(model, scales, right, None)
        left = side(True)
        if kind == "two-sided":
            return _nested(model, scales, right, left)
        joint = compressed(ratio(right, norm(right)), ratio(left, norm(left)))
        return _nested(model, scales, joint, None)

    return [family(kind) for kind in kinds]


def lowest(holds: Callable[[int], bool], guess: int, highest: int) -> int | None:
    """A number up to `highest` for which the test holds and fails just below, in few tries."""
    holds = functools.cache(holds)
    high = min(max(guess, 1), highest)
    low = high - 1
    stride = 1
    # Doubling strides, up or down, find a `low` that fails and a `high` that holds.
    while not holds(high):
        if high == highest:
            return None
        low = high
        high = min(high + stride, highest)
        stride *= 2
    while low > 0 and holds(low):
        high = low
        low = max(low - stride, 0)
        stride *= 2

    while high - low > 1:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle

    # Neither the error nor the stability is monotonic in the order.
    while True:
        just_below = [order for order in range(max(1, high - 3), high) if holds(order)]
        if not just_below:
            return high
        high = just_below[0]
