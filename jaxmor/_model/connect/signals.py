"""The inputs u of the parts, in terms of the states and of the open inputs r.

The wires give `u = F y + G r`, and the parts `y = C x + D u`. So `u = F C x + G r + L u`, with
`L = F D`. That is solved for u. An input for which this is not possible, or not cheap, becomes a
state, with its row of the equation as an algebraic one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Inexact, Int
from scipy.sparse.csgraph import connected_components

from ..._linalg import SMALL, Entries
from ..._support import AnyArray, epsilon, fail_if, is_traced, namespace, stopped
from .blocks import Blocks, is_constant
from .stack import Stack

Mask = Bool[np.ndarray, " m"]
Label = Callable[[int], str]
"""Names one of the parts' inputs, for a message."""

_LARGEST_LOOP = 1000
"""The most signals in algebraic loops for which a dense inverse is formed."""
_MOST_FILL = 4
"""An input may add so many times the entries that it would add as a state."""
_MOST_NAMED = 8


class Signal(NamedTuple):
    """`states @ x + inputs @ r`."""

    states: Blocks
    inputs: Blocks

    def through(self, matrix: Blocks) -> "Signal":
        return Signal(matrix @ self.states, matrix @ self.inputs)

    def plus(self, other: "Signal") -> "Signal":
        return Signal(self.states + other.states, self.inputs + other.inputs)


class Solved(NamedTuple):
    u: Signal
    kept: Signal
    """The values of those inputs that are states. They come after all other states."""


def _loops(L: Blocks) -> Int[np.ndarray, " m"]:
    """A number for each signal, which it shares with those that it feeds and is fed by."""
    rows, columns, ones, shape = L.pattern()
    if not np.isin(rows, columns).any():
        return np.arange(shape[0])
    return connected_components(sp.csr_array((ones, (rows, columns)), shape), connection="strong")[
        1
    ]


def _within(L: Blocks, loops: Int[np.ndarray, " m"], inside: bool = True) -> Blocks:
    return L.map(lambda x: x.where((loops[x.rows] == loops[x.columns]) == inside))


def _in_varying_loop(L: Blocks) -> Mask:
    """The inverse of a sum in s or p is no such sum, and that of a large loop is dense."""
    looped = _within(L, _loops(L))
    members = looped.row_lengths() > 0
    if members.sum() > _LARGEST_LOOP:
        return members
    return looped.only(lambda c: not is_constant(c)).row_lengths() > 0


def _inverse(gains: Inexact[AnyArray, "k k"], label: Label) -> Inexact[AnyArray, "k k"]:
    """`(I - gains)^-1`, where `label` names the rows."""
    xp = namespace(gains)
    identity = np.eye(len(gains), dtype=gains.dtype)
    try:
        inverse = xp.linalg.inv(identity - gains)
    except np.linalg.LinAlgError:
        inverse = np.full_like(gains, np.nan)
    # By how much the rounding of the gains is magnified, whatever the units of the signals.
    magnified = (abs(stopped(inverse)) * (identity + abs(stopped(gains))).T).sum(axis=1)
    singular = ~(100 * epsilon() * magnified < 1)
    members = np.arange(len(gains)) if is_traced(singular) else np.flatnonzero(singular)
    names = ", ".join(map(label, members[:_MOST_NAMED]))
    return fail_if(
        inverse,
        singular,
        f"The algebraic loop through {names} has no unique solution: the feedthroughs around it "
        "have the gain 1. Check the sign, change a feedthrough, or put a lag into the loop.",
    )


def _closed_loops(looped: Blocks, loops: Int[np.ndarray, " m"], label: Label) -> Blocks:
    """`(I - looped)^-1`, for constant gains within the loops."""
    is_member = looped.row_lengths() > 0
    members = np.flatnonzero(is_member)
    position = np.cumsum(is_member) - 1
    rows, columns, values, _ = Entries.total([entries for _, entries in looped.summands])
    gains = Entries(position[rows], position[columns], values, (len(members), len(members)))
    inverse = _inverse(gains.dense(), lambda i: label(members[i]))
    rows, columns, values, _ = Entries.of_array(inverse)
    closed = Blocks.constant(Entries(members[rows], members[columns], values, looped.shape))
    others = Blocks.constant(Entries.identity(len(loops))).in_rows(~is_member)
    return _within(closed, loops) + others


def _propagated(source: Signal, L: Blocks, label: Label) -> Signal:
    """The solution of `u = source + L u`, where all loops of L are constant."""
    loops = _loops(L)
    if looped := _within(L, loops):
        closed = _closed_loops(looped, loops, label)
        source = source.through(closed)
        L = closed @ _within(L, loops, inside=False)
    # No loop is left, so the series `source + L source + L L source + ...` ends.
    total = source
    while any(source := source.through(L)):
        total = total.plus(source)
    return total


def _must_be_states(parts: Stack, u: Signal) -> Mask:
    """The inputs whose value cannot be put in where the parts use it."""

    def holds(signal: Blocks, factor: str) -> Mask:
        return signal.only(lambda c: getattr(c, factor)).row_lengths() > 0

    def is_filtered(matrix: Blocks) -> Mask:
        return matrix.only(lambda c: c.uses_s).column_lengths() > 0

    # A term takes the present state only.
    needed = (parts.input_terms > 0) & (holds(u.states, "uses_s") | holds(u.inputs, "uses_s"))
    # In one coefficient, a parameter that changes with time would act after a delay, not before.
    is_scheduled = holds(u.states, "uses_p") | holds(u.inputs, "uses_p")
    if is_scheduled.any():
        needed |= is_scheduled & (is_filtered(parts.B) | is_filtered(parts.D))
    if not parts.is_dense:
        driven = parts.B.column_lengths() + parts.D.column_lengths() + parts.input_terms
        sensed = u.states.row_lengths()
        if driven @ sensed > SMALL**2:
            needed |= driven * sensed > _MOST_FILL * (driven + sensed)
    return needed


def _solved_with(kept: Mask, source: Signal, L: Blocks, label: Label) -> Solved:
    m, n = source.states.shape
    index = np.flatnonzero(kept)
    new = np.arange(len(index))
    shape = m, n + len(index)
    source = source._replace(states=Blocks.arranged([(source.states, 0, 0)], shape))
    own_states = Blocks.constant(Entries.ones(index, n + new, shape))
    given = Signal(source.states.in_rows(~kept) + own_states, source.inputs.in_rows(~kept))
    u = _propagated(given, L.in_rows(~kept), label)
    pick = Blocks.constant(Entries.ones(new, index, (len(index), m)))
    return Solved(u, source.through(pick).plus(u.through(pick @ L)))


def solve_signals(parts: Stack, F: Blocks, G: Blocks, label: Label) -> Solved:
    source = Signal(F @ parts.C, G)
    L = F @ parts.D
    kept = _in_varying_loop(L) | _must_be_states(parts, source)
    while True:
        solved = _solved_with(kept, source, L, label)
        if not L or not (further := _must_be_states(parts, solved.u)).any():
            return solved
        kept |= further
