"""The inputs u of the parts, in terms of the states x and of the open inputs r.

The wires give `u = F y + G r`, and the parts `y = C x + D u`. So `u = F C x + G r + L u`, with
`L = F D`, and that is solved for u. What cannot be put in where the parts use it is cut out of its
row, and becomes a state w with an algebraic equation. As little as possible is cut, so that a
jump of r rarely makes w jump.
"""

from typing import NamedTuple

import numpy as np

from ..._linalg import SMALL, Entries
from .blocks import Blocks
from .loops import Label, Mask, resolvent, unsolvable
from .stack import Stack

_MOST_FILL = 4
"""An input may add so many times the entries that it would add as a state."""


class Signal(NamedTuple):
    """`states @ x + inputs @ r`."""

    states: Blocks
    inputs: Blocks

    def through(self, matrix: Blocks) -> "Signal":
        return Signal(matrix @ self.states, matrix @ self.inputs)


class Solved(NamedTuple):
    u: Signal
    w: Signal
    """The values of the further states, which come after all others."""


class _Cuts(NamedTuple):
    """The rows of u in which all that comes from the states, or from the inputs, is cut out."""

    states: Mask
    inputs: Mask


def _cannot_be_used(signal: Blocks, parts: Stack) -> Mask:
    # A term takes the present state and input only.
    refused = (parts.input_terms > 0) & signal.only(lambda c: c.uses_s).filled_rows()
    # In one coefficient, a parameter that changes with time would act after a delay, not before.
    if scheduled := signal.only(lambda c: c.uses_p):
        for matrix in (parts.B, parts.D):
            is_filtered = matrix.only(lambda c: c.uses_s).column_lengths() > 0
            refused |= is_filtered & scheduled.filled_rows()
    return refused


def _would_fill(signal: Blocks, parts: Stack) -> Mask:
    """An input that senses many states and drives many gives K the product of the two counts."""
    driven = parts.B.column_lengths() + parts.D.column_lengths() + parts.input_terms
    sensed = signal.row_lengths()
    matters = not parts.is_dense and driven @ sensed > SMALL**2
    return matters & (driven * sensed > _MOST_FILL * (driven + sensed))


def _cuts_for(u: Signal, parts: Stack) -> _Cuts:
    states = _cannot_be_used(u.states, parts) | _would_fill(u.states, parts)
    return _Cuts(states, _cannot_be_used(u.inputs, parts))


def _solved_with(cuts: _Cuts, source: Signal, L: Blocks, opened: Blocks, label: Label) -> Solved:
    """For `u = source + (L + opened) u`, where all of `opened` is cut out too."""
    m, n = source.states.shape
    rows = np.flatnonzero(cuts.states | cuts.inputs | opened.filled_rows())
    shape = m, n + len(rows)
    selection = Entries.selection(rows, m)
    w = Blocks.constant(selection.transposed().placed(0, n, shape))
    states = Blocks.arranged([(source.states, 0, 0)], shape)

    of_states = resolvent(L.in_rows(~cuts.states), label)
    of_inputs = of_states
    if not np.array_equal(*cuts):
        of_inputs = resolvent(L.in_rows(~cuts.inputs), label)
    u = Signal(
        of_states @ (states.in_rows(~cuts.states) + w),
        of_inputs @ source.inputs.in_rows(~cuts.inputs),
    )
    cut_out = Signal(
        states.in_rows(cuts.states) + (L.in_rows(cuts.states) + opened) @ u.states,
        source.inputs.in_rows(cuts.inputs) + (L.in_rows(cuts.inputs) + opened) @ u.inputs,
    )
    return Solved(u, cut_out.through(Blocks.constant(selection)))


def solve_signals(parts: Stack, F: Blocks, G: Blocks, label: Label) -> Solved:
    source = Signal(F @ parts.C, G)
    L, opened = unsolvable(F @ parts.D)
    cuts = _cuts_for(source, parts)
    while True:
        solved = _solved_with(cuts, source, L, opened, label)
        further = _cuts_for(solved.u, parts)
        if not np.any(further):
            return solved
        cuts = _Cuts(cuts.states | further.states, cuts.inputs | further.inputs)
