"""The one way to connect parts: `u = F y + G r` feeds their inputs, and `R y` is the result."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._linalg import SMALL, Entries, Matrix
from ..coefficients import Coefficient, parameter
from ..equations import Equations, with_metadata
from ..metadata import Names
from ..sums import MatrixSum
from ..terms import Form, Term, summands
from .blocks import Blocks
from .embedded import embed
from .loops import Label
from .parts import Part, share_parameters
from .ranges import shared_validity
from .signals import Signal, Solved, solve_signals
from .stack import Place, Stack, stack


class Wires(NamedTuple):
    """Constant matrices. The parts' inputs u and outputs y are numbered part by part."""

    F: Entries
    G: Entries
    R: Entries


def _term(c: Coefficient, form: Form) -> Term:
    return Term((c,), (form,))


def _row(signal: Blocks, row: int) -> Iterator[tuple[Coefficient, Entries]]:
    for c, entries in signal.in_rows(np.arange(signal.shape[0]) == row).summands:
        yield c, entries.placed(-row, 0, (1, signal.shape[1]))


def _terms(places: Sequence[Place], u: Signal) -> tuple[list[Term], list[list[Term]]]:
    """H and N. With `u_j = c x + g r`, the term `u_j N(x)` is `(c x) N(x) + (g r) N(x)`."""
    n = u.states.shape[1]
    H = []
    N: list[list[Term]] = [[] for _ in range(u.inputs.shape[1])]
    for place in places:
        if (system := place.part.system) is None:
            continue
        where = place.state, system.order, n
        for c, form in summands(system.H):
            H.append(_term(place.share.coefficient(c), embed(form, *where)))
        for row, terms in enumerate(system.N, place.input):
            for own, form in summands(terms):
                c = place.share.coefficient(own)
                for factor, driver in _row(u.states, row):
                    H.append(_term(c * factor, embed(form, *where, driver.dense()[0])))
                moved = embed(form, *where)
                for factor, gains in _row(u.inputs, row):
                    for column, gain in zip(gains.columns, gains.values):
                        N[column].append(_term(c * factor * gain, moved))
    return H, N


def _linear_part(parts: Stack, solved: Solved, R: Blocks) -> tuple[Blocks, Blocks, Signal]:
    """K, B, and the outputs."""
    first_w = parts.K.shape[0]
    count, n = solved.w.states.shape
    forces = solved.u.through(parts.B)
    own = [(parts.K, 0, 0), (Blocks.constant(Entries.identity(count)), first_w, first_w)]
    coupling = [(-forces.states, 0, 0), (-solved.w.states, first_w, 0)]
    K = Blocks.arranged(own + coupling, (n, n))
    driven = [(forces.inputs, 0, 0), (solved.w.inputs, first_w, 0)]
    B = Blocks.arranged(driven, (n, forces.inputs.shape[1]))
    passed = solved.u.through(R @ parts.D)
    sensed = Blocks.arranged([(R @ parts.C, 0, 0)], passed.states.shape)
    return K, B, Signal(sensed + passed.states, passed.inputs)


def port_matrix(entries: Entries) -> Matrix:
    height, width = entries.shape
    if height * width <= max(SMALL**2, 10 * entries.size):
        return entries.as_dense()
    return entries.as_sparse("column")


def system_class(system: Equations) -> Any:
    """`System`, which imports this module for its operators. A part may be of a subclass."""
    return next(kind for kind in type(system).__mro__ if Equations in kind.__bases__)


def connect(parts: Sequence[Part], wires: Wires, names: Names, label: Label) -> Any:
    """The connected `System`, with these names for its inputs and outputs."""
    shares, parameters = share_parameters(parts)
    stacked = stack(parts, shares)
    F, G, R = map(Blocks.constant, wires)
    solved = solve_signals(stacked, F, G, label)
    K, B, outputs = _linear_part(stacked, solved, R)
    H, N = _terms(stacked.places, solved.u)

    kind = system_class(next(part.system for part in parts if part.system is not None))

    def build(B: MatrixSum) -> Equations:
        C = outputs.states.stored(port_matrix)
        D = outputs.inputs.stored(port_matrix) if outputs.inputs else None
        store = Entries.as_dense if stacked.is_dense else Entries.as_sparse
        return kind(K.stored(store), B, C, D=D, H=H, N=N)

    system = build(B.stored(port_matrix))
    count = 1 + max((place for share in shares for place in share.places), default=-1)
    if system.n_parameters < count:
        # The last parameter has no effect on this connection, but p must keep its length.
        nothing = Blocks(((parameter(count - 1), Entries.zeros(B.shape)),), B.shape)
        system = build(system.B.plus(nothing.stored(port_matrix)))
    names = names._replace(parameters=parameters)
    return with_metadata(system, names, shared_validity(stacked.places, solved.u, names, count))
