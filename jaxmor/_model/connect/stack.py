"""The parts side by side, not yet connected: block-diagonal K, B, C and D."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._linalg import Entries
from ..coefficients import S
from ..equations import Equations, time_order
from .blocks import Blocks, unscaled
from .parts import Part, Share

_FEW_STATES = 16
"""A sparse part with more is a full model, whose reduction needs its structure as it is."""
_LARGEST_DENSE = 400
"""Up to this many states, small parts make a dense system, which has the quickest steppers."""


class Place(NamedTuple):
    """Where a part's states, inputs and outputs begin."""

    part: Part
    share: Share
    state: int
    input: int
    output: int


class Stack(NamedTuple):
    K: Blocks
    B: Blocks
    C: Blocks
    D: Blocks
    places: list[Place]
    is_dense: bool
    input_terms: Int[np.ndarray, " m"]
    """For each input, how many equations have terms that it multiplies."""


def _is_dense(systems: Sequence[Equations]) -> bool:
    if any(system.order > _FEW_STATES and system.solver != "dense" for system in systems):
        return False
    orders = np.array([system.order for system in systems])
    return bool(orders.sum() <= _LARGEST_DENSE or orders @ orders >= 0.1 * orders.sum() ** 2)


def _on_derivatives(total: Blocks, starts: Sequence[int], n: int) -> Blocks:
    """A sum that acts on x, as one that acts on the states x, x', ..., which begin at `starts`."""
    shape = total.shape[0], n
    summands = []
    for c, entries in total.summands:
        level = min(c.power, len(starts) - 1)
        lowered = unscaled(dataclasses.replace(c, power=c.power - level)) if level else c
        summands.append((lowered, entries.placed(0, starts[level], shape)))
    return Blocks.collected(summands, shape)


def _definitions(starts: Sequence[int], size: int) -> list[tuple[Blocks, int, int]]:
    """The blocks of `s x - v = 0`, for each derivative v that is a state."""
    blocks = []
    for lower, higher in itertools.pairwise(starts):
        identity = Entries.identity(size)
        blocks.append((Blocks(((S, identity),), identity.shape), higher, lower))
        blocks.append((-Blocks.constant(identity), higher, higher))
    return blocks


def _starts(sizes: Sequence[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))


def stack(parts: Sequence[Part], shares: Sequence[Share]) -> Stack:
    """The states are those of the parts in turn.

    Parts of different orders in time would have a singular mass matrix together, which only the
    implicit stepper serves. So a dense system gets the first order, with the parts' derivatives as
    further states. A sparse one is stepped implicitly anyway, and keeps its size and structure.
    """
    systems = [part.system for part in parts if part.system is not None]
    is_dense = _is_dense(systems)
    to_first_order = is_dense and len(set(map(time_order, systems))) > 1
    *states, n = _starts([0 if part.system is None else part.system.order for part in parts])
    *outputs, q = _starts([part.shape[0] for part in parts])
    *inputs, m = _starts([part.shape[1] for part in parts])
    places = list(map(Place, parts, shares, states, inputs, outputs))

    levels = []
    for place in places:
        levels.append([place.state])
        if to_first_order and (system := place.part.system) is not None:
            for _ in range(1, time_order(system)):
                levels[-1].append(n)
                n += system.order

    K = []
    B = []
    C = []
    D = []
    input_terms = np.zeros(m, int)
    for place, starts in zip(places, levels):
        share = place.share
        if (feedthrough := place.part.feedthrough) is not None:
            D.append((share.port(feedthrough), place.output, place.input))
        if (system := place.part.system) is None:
            continue
        K.append((_on_derivatives(share.blocks(system.K), starts, n), place.state, 0))
        K += _definitions(starts, system.order)
        B.append((share.port(system.B), place.state, place.input))
        C.append((_on_derivatives(share.port(system.C), starts, n), place.output, 0))
        own_inputs = slice(place.input, place.input + system.n_inputs)
        input_terms[own_inputs] = [system.order * bool(terms) for terms in system.N]
    return Stack(
        Blocks.arranged(K, (n, n)),
        Blocks.arranged(B, (n, m)),
        Blocks.arranged(C, (q, n)),
        Blocks.arranged(D, (q, m)),
        places,
        is_dense,
        input_terms,
    )
