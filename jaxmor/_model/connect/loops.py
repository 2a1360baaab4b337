"""Algebraic loops: `(I - L)^-1`, where `L[i, j]` is the feedthrough from signal j to signal i."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Inexact, Int
from scipy.sparse.csgraph import connected_components

from ..._linalg import Entries
from ..._support import AnyArray, add_up, epsilon, fail_if, is_traced, namespace, stopped
from ..coefficients import Coefficient, parameter_count
from ..functions import UserFunction
from ..sums import MatrixSum
from .blocks import Blocks, is_constant

Mask = Bool[np.ndarray, " m"]
Loops = Int[np.ndarray, " m"]
"""A number for each signal, which it shares with those that it both feeds and is fed by."""
Label = Callable[[int], str]
"""Names a signal, for a message."""

MOST_VARYING = 4
"""The most signals of one loop that may depend on p. Their inverse is written out in cofactors."""
_MOST_LOOPED = 1000
"""The most signals in loops for which a dense inverse is formed."""
_MOST_NAMED = 8
_NO_SOLUTION = (
    "has no unique solution: the feedthroughs around it have the gain 1. Check the sign, change a "
    "feedthrough, or put a lag into the loop."
)


class LoopGain(eqx.Module):
    """One entry of `(I - gains(p))^-1`, by Cramer's rule, which C can hold too."""

    gains: MatrixSum
    row: int = eqx.field(static=True)
    column: int = eqx.field(static=True)

    def __call__(self, p: Float[AnyArray, " d"]) -> Inexact[AnyArray, ""]:
        xp = namespace(self, p)
        summands = zip(self.gains.coefficients, self.gains.matrices)
        gains = add_up(c.gain(p) * xp.asarray(matrix.data) for c, matrix in summands)
        matrix = np.eye(len(gains), dtype=gains.dtype) - gains
        rows = list(range(len(gains)))
        determinant = _determinant(matrix, rows, rows)
        # A traced result is not finite then, which the solvers report.
        if not is_traced(determinant) and determinant == 0:
            raise ValueError(f"At this `p`, an algebraic loop {_NO_SOLUTION}")
        minor = _determinant(matrix, _without(rows, self.column), _without(rows, self.row))
        return (-1) ** (self.row + self.column) * minor / determinant


def _without(indices: Sequence[int], left_out: int) -> list[int]:
    return [i for i in indices if i != left_out]


def _determinant(matrix: AnyArray, rows: Sequence[int], columns: Sequence[int]) -> Any:
    """Of these rows and columns, by Laplace's expansion."""
    if not rows:
        return 1
    terms = []
    for k, column in enumerate(columns):
        minor = _determinant(matrix, rows[1:], _without(columns, column))
        terms.append((-1) ** k * matrix[rows[0], column] * minor)
    return add_up(terms)


def loop_gain(gains: MatrixSum, row: int, column: int) -> UserFunction:
    needs, open_ended = parameter_count(gains.coefficients)
    function = LoopGain(gains, row, column)
    return UserFunction(function, "loop", False, False, gains.is_real, needs, open_ended)


def _loops(L: Blocks) -> Loops:
    rows, columns, ones, shape = L.pattern()
    if not np.isin(rows, columns).any():
        return np.arange(shape[0])
    graph = sp.csr_array((ones, (rows, columns)), shape)
    return connected_components(graph, connection="strong")[1]


def _split(L: Blocks, loops: Loops) -> tuple[Blocks, Blocks]:
    """The entries within the loops, and those between them."""
    within = L.map(lambda x: x.where(loops[x.rows] == loops[x.columns]))
    between = L.map(lambda x: x.where(loops[x.rows] != loops[x.columns]))
    return within, between


def _varying(L: Blocks) -> Mask:
    return L.only(lambda c: not is_constant(c)).filled_rows()


def unsolvable(L: Blocks) -> tuple[Blocks, Blocks]:
    """L as the sum of the entries that `resolvent` can take, and of those that it cannot.

    It cannot invert a sum in s, nor a large loop.
    """
    if L.shape[0] <= _MOST_LOOPED and not _varying(L).any():
        return L, Blocks((), L.shape)
    dynamic, between = _split(L.only(lambda c: c.uses_s), _loops(L))
    rest = L.only(lambda c: not c.uses_s) + between
    loops = _loops(rest)
    within, between = _split(rest, loops)
    varies = _varying(within)
    is_cut = varies & (np.bincount(loops, varies)[loops] > MOST_VARYING)
    is_cut |= within.filled_rows().sum() > _MOST_LOOPED
    return within.in_rows(~is_cut) + between, within.in_rows(is_cut) + dynamic


def _inverse(gains: Inexact[AnyArray, "k k"], label: Label) -> Inexact[AnyArray, "k k"]:
    """`(I - gains)^-1`, where `label` names the rows."""
    identity = np.eye(len(gains), dtype=gains.dtype)
    try:
        inverse = namespace(gains).linalg.inv(identity - gains)
    except np.linalg.LinAlgError:
        inverse = np.full_like(gains, np.nan)
    # By how much the rounding of the gains is magnified, whatever the units of the signals.
    sizes = identity + abs(stopped(gains))
    magnified = (abs(stopped(inverse)) * sizes.T).sum(axis=1)
    singular = ~(100 * epsilon() * magnified < 1)
    members = np.arange(len(gains)) if is_traced(singular) else np.flatnonzero(singular)
    names = ", ".join(map(label, members[:_MOST_NAMED]))
    return fail_if(inverse, singular, f"The algebraic loop through {names} {_NO_SOLUTION}")


def _constant_inverse(within: Blocks, loops: Loops, label: Label) -> Blocks:
    """`(I - within)^-1`, for constant gains."""
    identity = Blocks.constant(Entries.identity(len(loops)))
    if not within:
        return identity
    is_member = within.filled_rows() | (within.column_lengths() > 0)
    members = np.flatnonzero(is_member)
    position = np.cumsum(is_member) - 1
    rows, columns, values, _ = Entries.total([entries for _, entries in within.summands])
    gains = Entries(position[rows], position[columns], values, (len(members), len(members)))
    inverse = _inverse(gains.dense(), lambda i: label(members[i]))
    rows, columns, values, _ = Entries.of_array(inverse)
    closed = Blocks.constant(Entries(members[rows], members[columns], values, within.shape))
    return _split(closed, loops)[0] + identity.in_rows(~is_member)


def _varying_inverse(gains: Blocks) -> Blocks:
    """`(I - gains)^-1` for a few signals, with a function of p for each entry."""
    stored = gains.stored(Entries.as_dense)
    summands = []
    for row, column in itertools.product(range(gains.shape[0]), repeat=2):
        coefficient = Coefficient(functions=(loop_gain(stored, row, column),))
        summands.append((coefficient, Entries.ones(np.r_[row], np.r_[column], gains.shape)))
    return Blocks(tuple(summands), gains.shape)


def _closed(within: Blocks, loops: Loops, label: Label) -> Blocks:
    """`(I - within)^-1`.

    With the rows `S V` that depend on p, and the inverse X for the others, Woodbury's formula makes
    it `X + X S (I - V X S)^-1 V X`.
    """
    varies = _varying(within)
    X = _constant_inverse(within.in_rows(~varies), loops, label)
    closed = X
    for loop in np.unique(loops[varies]):
        S = Entries.selection(np.flatnonzero(varies & (loops == loop)), len(loops))
        XS = X @ Blocks.constant(S.transposed())
        V = Blocks.constant(S) @ within
        closed = closed + XS @ _varying_inverse(V @ XS) @ V @ X
    return closed


def resolvent(L: Blocks, label: Label) -> Blocks:
    """`(I - L)^-1`."""
    loops = _loops(L)
    within, between = _split(L, loops)
    closed = _closed(within, loops, label)
    # No loop is left in `step`, so the series of its powers ends.
    step = closed @ between
    total = closed
    term = closed
    while term := step @ term:
        total = total + term
    return total
