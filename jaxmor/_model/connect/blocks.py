"""Sums `kappa_1(s, p) A_1 + kappa_2(s, p) A_2 + ...` while they are being placed and multiplied."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..._linalg import Entries, Matrix
from ..._support import is_traced
from ..coefficients import Coefficient
from ..sums import MatrixSum

ONE = Coefficient()
Summand: TypeAlias = tuple[Coefficient, Entries]


def is_constant(c: Coefficient) -> bool:
    return c is ONE or not (c.uses_s or c.parameters or c.functions)


def unscaled(c: Coefficient) -> Coefficient:
    return ONE if is_constant(c) else dataclasses.replace(c, scale=ONE.scale)


def _kind(c: Coefficient, entries: Entries) -> Hashable:
    """Equal for summands that can be added. Large concrete ones stay apart from traced ones."""

    def number(x: jax.Array | None) -> Hashable:
        if x is None:
            return None
        return ("traced", id(x)) if isinstance(x, jax.core.Tracer) else float(x)

    if c is ONE:
        return entries.is_traced
    functions = tuple(sorted((id(f.function), f.places or ()) for f in c.functions))
    return c.parameters, c.power, number(c.alpha), number(c.tau), functions, entries.is_traced


def _counted(indices: Iterable[np.ndarray], size: int) -> Int[np.ndarray, " size"]:
    return sum((np.bincount(x, minlength=size) for x in indices), np.zeros(size, int))


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Each coefficient has the scale 1, a constant one is `ONE`, and no summand is empty."""

    summands: tuple[Summand, ...]
    shape: tuple[int, int]

    @classmethod
    def collected(cls, summands: Iterable[Summand], shape: tuple[int, int]) -> "Blocks":
        """With one matrix for each coefficient, so that many parts make no long sum."""
        groups: dict[Hashable, list[Summand]] = {}
        for c, entries in summands:
            if entries.size:
                groups.setdefault(_kind(c, entries), []).append((c, entries))
        totals = []
        for group in groups.values():
            coefficients, matrices = zip(*group)
            totals.append((coefficients[0], Entries.total(matrices)))
        return cls(tuple(totals), shape)

    @classmethod
    def constant(cls, entries: Entries) -> "Blocks":
        return cls.collected([(ONE, entries)], entries.shape)

    @classmethod
    def of(cls, total: MatrixSum) -> "Blocks":
        summands = []
        for c, matrix in zip(total.coefficients, total.matrices):
            scale = c.scale if is_traced(c.scale) else np.asarray(c.scale)
            summands.append((unscaled(c), Entries.of(matrix).scaled(scale)))
        return cls.collected(summands, total.shape)

    @classmethod
    def arranged(
        cls, blocks: Iterable[tuple["Blocks", int, int]], shape: tuple[int, int]
    ) -> "Blocks":
        """The sum of the blocks, each of which starts at its row and its column."""
        summands = []
        for block, row, column in blocks:
            summands += [(c, entries.placed(row, column, shape)) for c, entries in block.summands]
        return cls.collected(summands, shape)

    def map(self, change: Callable[[Entries], Entries]) -> "Blocks":
        changed = ((c, change(entries)) for c, entries in self.summands)
        return Blocks(tuple((c, entries) for c, entries in changed if entries.size), self.shape)

    def only(self, wanted: Callable[[Coefficient], bool]) -> "Blocks":
        return Blocks(tuple((c, x) for c, x in self.summands if wanted(c)), self.shape)

    def in_rows(self, wanted: Bool[np.ndarray, " rows"]) -> "Blocks":
        """With zeros in all other rows."""
        return self.map(lambda entries: entries.where(wanted[entries.rows]))

    def pattern(self) -> Entries:
        """Ones wherever a summand has an entry."""
        parts = [Entries.ones(x.rows, x.columns, self.shape) for _, x in self.summands]
        return Entries.total(parts or [Entries.zeros(self.shape)])

    def row_lengths(self) -> Int[np.ndarray, " rows"]:
        return _counted((entries.rows for _, entries in self.summands), self.shape[0])

    def filled_rows(self) -> Bool[np.ndarray, " rows"]:
        return self.row_lengths() > 0

    def column_lengths(self) -> Int[np.ndarray, " columns"]:
        return _counted((entries.columns for _, entries in self.summands), self.shape[1])

    def __bool__(self) -> bool:
        return bool(self.summands)

    def __add__(self, other: "Blocks") -> "Blocks":
        if not other:
            return self
        return Blocks.collected(self.summands + other.summands, self.shape)

    def __neg__(self) -> "Blocks":
        return self.map(lambda entries: entries.scaled(-1))

    def __matmul__(self, other: "Blocks") -> "Blocks":
        products = []
        for a, left in self.summands:
            for b, right in other.summands:
                coefficient = b if a is ONE else a if b is ONE else a * b
                products.append((coefficient, left.times(right)))
        return Blocks.collected(products, (self.shape[0], other.shape[1]))

    def stored(self, store: Callable[[Entries], Matrix]) -> MatrixSum:
        coefficients, matrices = zip(*(self.summands or [(ONE, Entries.zeros(self.shape))]))
        return MatrixSum(coefficients, tuple(map(store, matrices)))
