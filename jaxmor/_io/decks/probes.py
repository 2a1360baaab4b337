"""The load vectors of ports, read from the stiffness matrix.

CalculiX's rows are the unknowns that its constraints leave, so a node of a shell, a tie or a rigid
body has no row of its own, and CalculiX writes no load vector. Let `b_i^T x` be the displacement of
node i of a port. A spring k from each of these nodes to one new node q adds
`k / 2 sum_i (b_i^T x - q)^2` to the energy, so the row of q in K is `-k sum_i b_i`. With a tiny k,
that row has all its digits, and the rest of K stays as it was to the last bit.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..formats import DIRECTIONS, FileError, Labels
from ..recognize import Port
from .deck import Deck
from .flat import FlatDeck, card

_STIFFNESS = 1e-100
NEGLIGIBLE = 1e-70
"""Entries below this come from the springs, in any units."""

_SET = "JAXMOR_PROBES"
_EDGE = 1e15
"""A preload moves a corner of a spring's tetrahedron, and must leave no strain in it."""

_BASE = (0, 0, 0), (_EDGE, 0, 0), (0, _EDGE, 0)
_LISTED = 30


class Probe(NamedTuple):
    nodes: list[int]
    direction: int
    own: range
    """The numbers of the new nodes, of which q is the first."""


def list_sets(deck: Deck) -> str:
    kinds = "NSET", "SURFACE NSET", "ELSET"
    names = {name.upper(): name for kind, name, _ in deck.named_groups() if kind in kinds}
    listed = ", ".join(map(repr, itertools.islice(names.values(), _LISTED)))
    return listed + ", ..." * (len(names) > _LISTED) or "none"


def _nodes(flat: FlatDeck, port: Port, argument: str) -> list[int]:
    deck = flat.deck
    place = str(port.place)
    nodes = deck.members("NSET", "", place) or deck.members("SURFACE NSET", "", place)
    if not nodes and deck.label("", place) is None:
        elements = deck.members("ELSET", "", place) or []
        nodes = [node for element in elements for node in deck.nodes_of(element)]
    if not nodes:
        raise FileError(
            f"`{argument}` has {port.text!r}, but the deck has no node {place}, and no set of that "
            f"name with nodes in it. Its sets are {list_sets(deck)}."
        )
    return list(dict.fromkeys(map(flat.number, nodes)))


def _check_direction(port: Port, argument: str) -> None:
    if port.direction is None:
        raise FileError(
            f"`{argument}` has the row {port.place}, but a deck's ports are a node or a set with a "
            "direction, as in '101:3' or 'TIP:3'."
        )
    if port.direction not in (1, 2, 3):
        raise FileError(
            f"`{argument}` has {port.text!r}, but a deck's directions are 1, 2 and 3, or x, y and "
            "z. For a moment or a rotation, name the ROT NODE of a *RIGID BODY, or two nodes."
        )


def place_probes(flat: FlatDeck, ports: Sequence[tuple[str, Port]]) -> dict[str, Probe]:
    """One for each place and direction, by its text. Each port comes with its argument's name."""
    probes: dict[str, Probe] = {}
    free = flat.spare + 1
    for argument, port in ports:
        _check_direction(port, argument)
        if port.text not in probes:
            nodes = _nodes(flat, port, argument)
            own = range(free, free + len(_BASE) + len(nodes))
            probes[port.text] = Probe(nodes, port.direction or 0, own)
            free = own.stop
    return probes


def probe_lines(flat: FlatDeck, probes: Sequence[Probe]) -> Iterator[str]:
    """Each spring is a tetrahedron, since CalculiX refuses other springs beside composites.

    It is sheared between q, in its base, and its apex. An equation ties the apex to a node of the
    port: as for *CLOAD, CalculiX then applies that node's *TRANSFORM, and finds a shell's or a
    beam's nodes in the solid that stands for it.
    """
    if not probes:
        return
    nodes = []
    springs = []
    equations = []
    for probe in probes:
        base = probe.own[: len(_BASE)]
        nodes += [[number, *corner] for number, corner in zip(base, _BASE)]
        for node, apex in zip(probe.nodes, probe.own[len(_BASE) :]):
            nodes.append([apex, 0, 0, _EDGE])
            springs.append([apex, *base, apex])
            equations += [[2], [apex, 1, 1, node, probe.direction, -1]]
    yield from card("NODE", {}, nodes)
    yield from card("ELEMENT", {"TYPE": "C3D4", "ELSET": _SET}, springs)
    yield from card("MATERIAL", {"NAME": _SET})
    # The stiffness in shear is the modulus E / 2 times a sixth of the edge.
    yield from card("ELASTIC", {}, [[12 * _STIFFNESS / _EDGE, 0]])
    yield from card("DENSITY", {}, [[_STIFFNESS / _EDGE**3]])
    yield from card("SOLID SECTION", {"ELSET": _SET, "MATERIAL": _SET})
    yield from card("EQUATION", {}, equations)


def switch_probes(on: bool) -> Iterator[str]:
    change = {"ADD": "WITH STRAIN"} if on else {"REMOVE": ""}
    return card("MODEL CHANGE", {"TYPE": "ELEMENT", **change}, [[_SET]])


def load_vectors(triangle: sp.coo_array, labels: Labels, probes: Sequence[Probe]) -> sp.csr_array:
    """A row for each probe: the mean of its b_i. `triangle` is that of K."""
    nodes = labels // DIRECTIONS
    is_new = (nodes >= probes[0].own.start) & (nodes < probes[-1].own.stop)
    readers = np.isin(labels, [probe.own.start * DIRECTIONS + 1 for probe in probes])
    # The rows are in the order of their nodes, and so are the probes.
    owners = np.where(readers, np.cumsum(readers, dtype=np.int32) - 1, -1)
    vectors = sp.csr_array((len(probes), len(labels)))
    for own, other in (triangle.coords, triangle.coords[::-1]):
        taken = np.flatnonzero(readers[own] & ~is_new[other])
        positions = owners[own[taken]], other[taken]
        vectors += sp.csr_array((triangle.data[taken], positions), shape=vectors.shape)
    counts = np.array([len(probe.nodes) for probe in probes])
    return sp.diags_array(-1 / (_STIFFNESS * counts)) @ vectors
