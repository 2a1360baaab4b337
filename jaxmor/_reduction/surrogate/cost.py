"""What the surrogate's steps cost, and so when a factorization or a better vector pays.

The times are modelled from the sizes and never measured, so that a run can be repeated exactly.
Only their ratios matter.
"""

from typing import NamedTuple

from ..._linalg import Cost
from .full import FullModel

_MOST_INNER, _FEWEST_INNER = 12, 3
"""More steps of the inner iteration gain little, and fewer do not repay their complex solves."""
_SPARSE_ENTRY, _VECTOR_ENTRY, _FACTOR_ENTRY = 1e-9, 2e-8, 2.5e-10
"""Seconds for each entry in a sparse product, in the passes over a vector, and in a solve."""
_DENSE_FLOP, _FACTOR_FLOP = 1e-10, 2.5e-11
"""Seconds for each operation in small dense algebra, and in a sparse factorization."""
_PATIENCE = 3
"""How many factorizations' worth of work it takes before a factorization is tried."""
_MOST_STALLS, _INTERPOLATION = 2, 30
"""How often the rest may cost more than interpolation, which takes so many real factorizations."""


class _Progress(NamedTuple):
    work: float
    size: int
    deficit: float
    """The mean, over the points, of the logarithm of their change over the goal."""


class CostModel:
    """It keeps count of the work done, and of the progress that each round made."""

    def __init__(self, full: FullModel, cost: Cost):
        self._n, self._size = full.n, 0
        self._product = _SPARSE_ENTRY * sum(x.size for x in full.K) + _VECTOR_ENTRY * full.n
        self._solve = _FACTOR_ENTRY * cost.held + 1e-4
        self._factor = _FACTOR_FLOP * cost.flops + 8 * self._solve + 20 * self._product
        self._work = self._sweep = self._factored = 0.0
        self._marks: list[_Progress] = []
        self._stalls = 0

    @property
    def _column(self) -> float:
        """A product of one vector with K and with the basis."""
        return self._product + 2 * _DENSE_FLOP * self._n * self._size

    def swept(self, points: int, size: int) -> None:
        self._sweep = _DENSE_FLOP * points * size**2 * (size + 100)
        self._work, self._size = self._work + self._sweep, size

    def solved(self, columns: int) -> None:
        self._work += 5e-3 + self._solve * (1 + columns / 8) + 4 * columns * self._column

    def inner_steps(self, wanted: int) -> int:
        """How far to iterate on each of a round's vectors: each one burdens all later sweeps."""
        step = self._solve / 4 + 4 * self._column
        steps = int(min(6 * self._sweep / (wanted * step), _MOST_INNER))
        return steps if steps >= _FEWEST_INNER else 0

    @property
    def favours_interpolation(self) -> bool:
        """Whether exact vectors, at a factorization for each point, now cost less than residuals.

        They do once a sweep of the projected model costs as much as several factorizations, or if
        new factors have not helped, as in a model that is far from normal.
        """
        return self._sweep > _PATIENCE * self._factor or self._stalls >= _MOST_STALLS

    def restart(self) -> None:
        self._marks = []

    def should_factor(self, size: int, deficit: float, remote: bool) -> bool:
        """Whether finishing at the recent rate would cost several factorizations.

        Where what is left is `remote` from all factors, a part of the cost of one is reason enough.
        """
        self._marks.append(_Progress(self._work, size, deficit))
        if remote and self._work - self._factored >= self._factor / _PATIENCE:
            return True
        past = [
            mark
            for mark in self._marks[:-2]
            if mark.work <= self._work - _PATIENCE * self._factor and mark.size <= size / 1.3
        ]
        if not past:
            return False
        spent, gained = self._work - past[-1].work, past[-1].deficit - deficit
        self._stalls += spent * deficit > _INTERPOLATION * self._factor * gained
        return spent * deficit > _PATIENCE * self._factor * gained

    def factored(self) -> None:
        self._marks, self._factored = self._marks[-1:], self._work
