"""Bases that depend smoothly on p, and the built models projected on them.

Fixed vectors serve a thermal model. A slender part locks on them: its bending stiffness becomes a
difference of large terms, which no fit gets right. There the *loads* F are fixed instead, and the
basis is the response to them, `K(s0, p)^-1 F`. That is analytic in p, whatever the order of the
modes. Both kinds are nested, so that a lower order is a leading block.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._linalg import Factors
from ..._support import HostMatrix, core_count, ratio
from ..surrogate import FullModel
from .builds import Builds, Point
from .reference import Reference, Snapshots

WIDEST = 200
"""The highest order. Every build is kept at this size, and a fit of more would not pay."""
_ROUNDING = 1e-9
"""Below this share of the largest, an eigenvalue of a Gram matrix has no sign."""
_RIGID = 0.1
"""A pole below this share of the band's low end acts as one at zero."""
_STATIC = 1e-7
"""This share of the slowest pole stands for s = 0, where a fractional model would be infinite."""

Columns = Float[np.ndarray, "n k"]


class Shifted:
    """The real part of K at the real point `s0`, for one build."""

    def __init__(self, builds: Builds, p: Point, s0: float):
        self._builds = builds
        self._s0 = s0
        self._factors: Factors | None = None
        self._system, self.matrices = builds(p)
        self.K: HostMatrix = self.matrices.shifted(s0)

    def solve(self, loads: Columns, left: bool = False) -> Columns:
        if self._factors is None:
            full = FullModel(self._system)
            kappa = full.kappa(np.array([self._s0]), np.zeros((1, 0)))[0]
            self._factors = full.factor(kappa, lambda _: None)
            self._builds.factorizations += 1
        states = self._factors.solve(np.ascontiguousarray(loads), left, core_count()).real
        return np.nan_to_num(states, posinf=0, neginf=0)  # The check then rejects these bases.


def real_shift(references: list[Reference], band: tuple[float, float]) -> float:
    """As good as zero where no pole is near zero, since static responses scale most simply with a
    shape. Otherwise within the band, so that a rigid motion does not drown the other vectors."""
    low, high = band
    slowest_of_each = []
    for reference in references:
        if reference.shares.any():
            poles = reference.wide.roots().values
            slowest_of_each.append(np.abs(poles).min() if len(poles) else 0)
    slowest = min(slowest_of_each, default=0)
    if slowest > _RIGID * low:
        return _STATIC * slowest
    oscillates = max(key.factor.exponent for x in references for key in x.wide.part("K")) > 1
    shift = high / 100 if oscillates else low**0.75 * high**0.25
    return 1.03 * max(low, shift)  # The odd factor avoids round poles.


def is_dissipative(centre: Shifted, snapshots: Snapshots) -> bool:
    """Whether Galerkin's method is safe, as far as the snapshots of the model show: K(s0) is
    definite, and each undelayed matrix is symmetric or has a semidefinite symmetric part."""
    scale = np.sqrt(abs(centre.K).sum(axis=1))[:, None] + 1e-300
    Q = np.linalg.qr(scale * np.hstack(snapshots))[0] / scale

    def passes(matrix: HostMatrix, may_be_indefinite: bool) -> bool:
        small = Q.T @ (matrix @ Q)
        noise = _ROUNDING * np.abs(small).max()
        if may_be_indefinite and np.abs(small - small.T).max() <= noise:
            return True
        return bool(np.linalg.eigvalsh(small.real + small.real.T)[0] >= -noise)

    undelayed = (x for key, x in centre.matrices.part("K").items() if not key.factor.tau)
    if not passes(centre.K, may_be_indefinite=False):
        return False
    return all(passes(matrix, may_be_indefinite=True) for matrix in undelayed)


class Bases(NamedTuple):
    """If they `move`, then `left` holds loads, and so does `right` for Galerkin's method."""

    right: Columns
    left: Columns
    singular_values: Float[np.ndarray, " k"]
    galerkin: bool
    move: bool

    def at(self, build: Shifted) -> tuple[Columns, Columns]:
        """V and W. Moving ones have `W^T K(s0) V = I`, in its symmetric part if they are equal."""
        if not self.move:
            return self.right, self.left
        if not self.galerkin:
            return self.right, build.solve(self.left, left=True)
        V = build.solve(self.right)
        gram = V.T @ (build.K @ V)
        lower, failed = scipy.linalg.lapack.dpotrf((gram + gram.T) / 2, lower=True)
        count = failed - 1 if failed else len(gram)
        # Where K(s0) is not definite, the leading vectors on which it is must do, or the first.
        if count:
            cholesky = np.tril(lower[:count, :count])
            V = V[:, :count] @ np.linalg.inv(cholesky).T
        else:
            V = V[:, :1]
        return V, V


class Pooled(NamedTuple):
    """The snapshots of one build, right and left, and the loads that give them at `s0`."""

    states: Snapshots
    loads: Snapshots

    @classmethod
    def of(cls, build: Shifted, snapshots: Snapshots, galerkin: bool) -> "Pooled":
        if galerkin:
            return cls(snapshots, [build.K @ x for x in snapshots])
        return cls(snapshots, [build.K.T @ snapshots[-1]])


def _equalizing_scales(
    gram: np.ndarray, lefts: list[Columns], rights: list[Columns]
) -> tuple[np.ndarray, np.ndarray]:
    """Factors on the rows and on the columns that give each block on the diagonal the norm 1."""
    heights = [block.shape[1] for block in lefts]
    widths = [block.shape[1] for block in rights]
    block_norms = []
    row = 0
    column = 0
    for height, width in zip(heights, widths):
        block_norms.append(np.linalg.norm(gram[row : row + height, column : column + width], 2))
        row += height
        column += width
    scales = ratio(np.ones(len(block_norms)), np.sqrt(block_norms))
    return np.repeat(scales, heights), np.repeat(scales, widths)


def dominant_bases(
    pool: list[Pooled], centre: Shifted, galerkin: bool, move: bool, cut: float
) -> Bases:
    """From the SVD of `W^T K(s0) V` for the snapshots of all the builds, down to `cut`.

    For Galerkin's method that is their proper orthogonal decomposition in the energy norm, or that
    of their loads in its dual. Each build counts alike, however strongly it responds.
    """
    if galerkin:
        rights = lefts = [block for x in pool for block in (x.loads if move else x.states)]
    else:
        rights = [x.states[0] for x in pool]
        lefts = [x.loads[0] if move else x.states[-1] for x in pool]
    right = np.hstack(rights)
    left = right if galerkin else np.hstack(lefts)
    if not move:
        gram = left.T @ (centre.K @ right)
    elif galerkin:
        gram = left.T @ centre.solve(right)  # Both sides are loads.
    else:
        gram = left.T @ right  # The left side is `K^T W` already.
    left_scale, right_scale = _equalizing_scales(gram, lefts, rights)
    gram = left_scale[:, None] * gram * right_scale
    if galerkin:
        gram = (gram + gram.T) / 2

    U, values, Zt = np.linalg.svd(gram, hermitian=galerkin)
    order = min(int(np.count_nonzero(values > cut * values[0])), WIDEST, len(right))
    roots = np.sqrt(values[:order])
    right = right @ (right_scale[:, None] * Zt[:order].T / roots)
    left = right if galerkin else left @ (left_scale[:, None] * U[:, :order] / roots)
    return Bases(right, left, values, galerkin, move)
