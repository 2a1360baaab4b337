"""What the surrogate's steps cost, and so when a factorization or a better vector pays.

The times are modelled from the sizes and never measured, so that a run can be repeated exactly.
Only their ratios matter.
"""

from typing import NamedTuple

from ..._linalg import Cost
from .full import FullModel

_MOST_INNER = 12
"""More steps of the inner iteration gain little."""
_FEWEST_INNER = 3
"""Fewer do not repay their complex solves."""
_PATIENCE = 3
"""How many factorizations' worth of work it takes before a factorization is tried."""
_INTERPOLATION = 30
"""Interpolation takes so many real factorizations."""
_MOST_STALLS = 2
"""How often finishing by residuals may seem to cost more than that."""

# Seconds for each
_SPARSE_ENTRY = 1e-9  # entry in a sparse product
_VECTOR_ENTRY = 2e-8  # entry in the passes over a vector
_FACTOR_ENTRY = 2.5e-10  # entry of the factors in a solve
_DENSE_FLOP = 1e-10  # operation in small dense algebra
_FACTOR_FLOP = 2.5e-11  # operation in a sparse factorization


class _Progress(NamedTuple):
    work: float
    size: int
    deficit: float
    """The mean, over the points, of the logarithm of their change over the goal."""


class CostModel:
    """It keeps count of the work done, and of the progress that each round made."""

    def __init__(self, full: FullModel, cost: Cost):
        self._n = full.n
        self._size = 0
        """That of the basis."""
        # The seconds that one of each takes.
        entries = sum(matrix.size for matrix in full.K)
        self._product = _SPARSE_ENTRY * entries + _VECTOR_ENTRY * full.n
        self._solve = _FACTOR_ENTRY * cost.held + 1e-4
        self._factor = _FACTOR_FLOP * cost.flops + 8 * self._solve + 20 * self._product
        self._sweep = 0.0

        self._work = 0.0
        """The seconds of all sweeps and solves so far."""
        self._work_at_factorization = 0.0
        self._marks: list[_Progress] = []
        self._stalls = 0

    @property
    def _column(self) -> float:
        """A product of one vector with K and with the basis."""
        return self._product + 2 * _DENSE_FLOP * self._n * self._size

    def swept(self, points: int, size: int) -> None:
        """Count the solves of a projected model of this size at so many points."""
        self._sweep = _DENSE_FLOP * points * size**2 * (size + 100)
        self._work += self._sweep
        self._size = size

    def solved(self, columns: int) -> None:
        """Count one solve with the full factors, and the products that go with it."""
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
        """Progress on other loads says nothing of the next ones."""
        self._marks = []

    def should_factor(self, size: int, deficit: float, remote: bool) -> bool:
        """Whether finishing at the recent rate would cost several factorizations.

        Where what is left is `remote` from all factors, a part of the cost of one is reason enough.
        """
        self._marks.append(_Progress(self._work, size, deficit))
        since_factorization = self._work - self._work_at_factorization
        if remote and since_factorization >= self._factor / _PATIENCE:
            return True

        # A rate needs a mark that lies well back in rounds, in work and in size.
        past = [
            mark
            for mark in self._marks[:-2]
            if mark.work <= self._work - _PATIENCE * self._factor and mark.size <= size / 1.3
        ]
        if not past:
            return False
        spent = self._work - past[-1].work
        gained = past[-1].deficit - deficit

        def costs_more_than(factorizations: int) -> bool:
            # Finishing costs `spent * deficit / gained`, but nothing may have been gained.
            return spent * deficit > factorizations * self._factor * gained

        if costs_more_than(_INTERPOLATION):
            self._stalls += 1
        return costs_more_than(_PATIENCE)

    def factored(self) -> None:
        self._marks = self._marks[-1:]
        self._work_at_factorization = self._work
