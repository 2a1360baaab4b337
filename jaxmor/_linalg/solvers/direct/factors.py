"""One factored matrix, which checks every solve and changes its method when that fails."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Inexact

from ...._support import by_parts, check_fits
from .methods import Cost, Solve
from .pattern import METHODS, Entries, Pattern

Columns = Inexact[np.ndarray, "n k"]

_REFINE, _ACCEPT = 2e-13, 1e-10
"""The backward errors above which a solution is refined, and is not given out."""
_MOST_REFINEMENTS = 10
"""Each must halve the error, so a method that needs more is better replaced."""
_FLOOR = 1e-5
"""A state below this share of the largest need not be right to its own last digits."""


class Factors:
    """The factors are made at the first solve. A singular matrix gives NaN.

    `make_room` is told the cost before each attempt, and may raise.
    """

    def __init__(
        self, pattern: Pattern, entries: Entries, make_room: Callable[[Cost], None] | None = None
    ):
        self._pattern, self._entries, self._make_room = pattern, entries, make_room
        self._matrix, self._magnitudes = pattern.matrix(entries), pattern.matrix(np.abs(entries))
        ones = np.ones(pattern.n)
        self._sums = self._magnitudes @ ones, ones @ self._magnitudes
        regular = all((np.isfinite(sums) & (sums > 0)).all() for sums in self._sums)
        self._candidates = pattern.ladder(entries) if regular else []
        self._failed: list[str] = []
        self._solve: Solve | None = None
        self._recorded = False

    @property
    def cost(self) -> Cost:
        while self._candidates:
            try:
                return self._pattern.cost(self._candidates[0], self._entries)
            except RuntimeError:  # The analysis found no pivot for some row.
                self._next_method()
        return Cost(0, 0, 0)

    def solve(self, rhs: Columns, transpose: bool = False, threads: int = 1) -> Columns:
        if not np.iscomplexobj(self._entries):
            return by_parts(functools.partial(self._solve_checked, transpose, threads), rhs)
        return self._solve_checked(transpose, threads, rhs)

    def _next_method(self) -> None:
        self._failed.append(self._candidates.pop(0))
        self._solve, self._recorded = None, False

    def _factor(self, threads: int) -> None:
        cost = self.cost
        if not self._candidates:
            return
        check_fits(cost.peak)
        if self._make_room is not None:
            self._make_room(cost)
        method = self._pattern.method(self._candidates[0], self._entries)
        try:
            with method.guarded():
                solve = method.factor(self._matrix, threads, **METHODS[self._candidates[0]][1])
            self._solve = method.guarded()(solve)
        except RuntimeError:
            self._next_method()

    def _solve_checked(self, transpose: bool, threads: int, rhs: Columns) -> Columns:
        rhs = np.ascontiguousarray(rhs, self._entries.dtype)
        while self._candidates and np.isfinite(rhs).all():
            if self._solve is None:
                self._factor(threads)
                continue
            solution = None
            with np.errstate(all="ignore"), contextlib.suppress(RuntimeError):
                solution = self._refined(self._solve, rhs, transpose)
            if solution is None:
                self._next_method()
                continue
            if not self._recorded:
                self._pattern.record.update(self._candidates[:1])
                self._pattern.record.subtract(self._failed)
                self._failed, self._recorded = [], True
            return solution
        return np.full_like(rhs, np.nan)

    def _refined(self, solve: Solve, rhs: Columns, transpose: bool) -> Columns | None:
        matrix = self._matrix.T if transpose else self._matrix
        x = solve(rhs, transpose)
        error = self._backward_error(x, rhs, transpose, _FLOOR)
        for _ in range(_MOST_REFINEMENTS):
            if not error > _REFINE:
                break
            better = x + solve(rhs - matrix @ x, transpose)
            before, after = error, self._backward_error(better, rhs, transpose, _FLOOR)
            if after < before:
                x, error = better, after
            if not after < before / 2:
                break
        if error > _ACCEPT and len(self._candidates) == 1:
            # Nothing is surer than partial pivoting, which promises only the normwise error.
            error = self._backward_error(x, rhs, transpose, 1.0)
        return x if error <= _ACCEPT else None

    def _backward_error(self, x: Columns, rhs: Columns, transpose: bool, floor: float) -> float:
        """The componentwise one, `max |b - A x| / (|A| |x| + |b|)` (Oettli and Prager, Numer. Math.
        6, 1964), of a mixture of the columns: one product then checks them all."""
        sizes = np.abs(x)
        peaks = sizes.max(axis=0)
        weights = (2 + np.sin(np.arange(len(peaks)))) / np.where(peaks > 1e-290, peaks, 1)
        matrix, magnitudes = (m.T if transpose else m for m in (self._matrix, self._magnitudes))
        # Unlike `@`, this wakes no BLAS threads.
        x, rhs, sizes = (np.einsum("nk,k->n", a, weights) for a in (x, rhs, sizes))
        scale = magnitudes @ sizes + np.abs(rhs) + floor * self._sums[transpose]
        return float((np.abs(rhs - matrix @ x) / scale).max())
