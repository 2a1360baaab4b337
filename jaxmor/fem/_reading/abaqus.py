"""The mesh and the regions of an Abaqus or CalculiX deck."""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from ..._io import Deck, Element, Group, Label, canonical, read_deck
from .._cells import BY_SIZE
from .._mesh import Mesh, Region, Stated, make_mesh
from .screening import CURVE, SOLID, SURFACE, kept_elements, sections
from .stated import constant, held

_CENTRES = [26, 24, 23, 25, 21, 22, 20]
"""Abaqus lists the centre of a 27-node brick first, and then those of the faces S1 to S6."""


def _faces(nodes: list[int]) -> dict[str, list[int]]:
    """The corners of each face of a solid element, by its name."""
    faces = BY_SIZE[len(nodes)].shape.faces
    return {f"S{k}": [nodes[corner] for corner in face] for k, face in enumerate(faces, 1)}


def _dimension(element: Element) -> int:
    if SURFACE.match(element.type):
        return 2
    return 1 if CURVE.match(element.type) else 0


class _Numbering:
    """The nodes and the solid elements of a deck, counted from 0."""

    def __init__(self, deck: Deck, kept: list[Label]):
        self.deck = deck
        self.nodes = {label: k for k, label in enumerate(deck.nodes)}
        self.rows = {label: self._row(label) for label in kept}
        solids = [label for label in kept if SOLID.match(deck.elements[label].type)]
        self.solids = {label: k for k, label in enumerate(solids)}

    def _row(self, label: Label) -> list[int]:
        """The nodes of an element, in VTK's order."""
        row = [self.nodes[node] for node in self.deck.nodes_of(label)]
        return row[:20] + [row[k] for k in _CENTRES] if len(row) == 27 else row

    @functools.cached_property
    def _sharing(self) -> Counter[frozenset[int]]:
        """How many elements have each face."""
        faces = (face for label in self.solids for face in _faces(self.rows[label]).values())
        return Counter(map(frozenset, faces))

    def _chosen_faces(self, label: Label, name: str, group: Group) -> list[list[int]]:
        """With no name given, a surface has the faces that no two elements share."""
        faces = _faces(self.rows[label])
        if not name:
            return [face for face in faces.values() if self._sharing[frozenset(face)] == 1]
        if name not in faces:
            raise group.line.error(f"{self.deck.elements[label].type} has no face {name}")
        return [faces[name]]

    def region(self, kind: str, group: Group) -> Region:
        if kind.endswith("NSET"):
            return Region(nodes=np.array([self.nodes[label] for label in group.labels], int))
        cells = []
        pieces = defaultdict(list)
        for label, face in group.members:
            if label in self.solids and kind == "ELSET":
                cells.append(self.solids[label])
            elif label in self.solids:
                for corners in self._chosen_faces(label, face, group):
                    pieces[2, len(corners)].append(corners)
            elif row := self.rows.get(label):
                pieces[_dimension(self.deck.elements[label]), len(row)].append(row)
        blocks = tuple((dimension, np.array(rows)) for (dimension, _), rows in pieces.items())
        return Region(np.array(cells, int), blocks)


def _regions(deck: Deck, numbering: _Numbering) -> Iterator[tuple[str, Region]]:
    spelling: dict[str, str] = {}
    for kind, name, group in deck.named_groups():
        yield spelling.setdefault(name.upper(), name), numbering.region(kind, group)


def _refuse_overlays(deck: Deck, numbering: _Numbering) -> None:
    """A solver adds up two elements on the same nodes, but a mesh has each cell once."""
    owners: dict[frozenset[int], Label] = {}
    for label in numbering.solids:
        first = owners.setdefault(frozenset(numbering.rows[label]), label)
        if first != label:
            raise deck.elements[label].line.error(
                f"element {label[1]} has the same nodes as element {first[1]}. Delete one of them"
            )


def _refuse_bare_solids(deck: Deck, numbering: _Numbering, covered: Collection[Label]) -> None:
    """Beside solids with a section, one without may be a part of the structure or only a marker."""
    bare = [label for label in numbering.solids if label not in covered]
    if 0 < len(bare) < len(numbering.solids):
        raise deck.elements[bare[0]].line.error(
            f"element {bare[0][1]} is one of {len(bare)} solid element(s) without a section, while "
            "others have one. Give them one or delete them, or take all by listing 'SOLID SECTION' "
            "in `ignore`"
        )


def read_abaqus(path: Path, ignore: Collection[str]) -> Mesh:
    ignored = set(map(canonical, ignore))
    deck = read_deck(path, ignored)
    numbering = _Numbering(deck, kept_elements(deck, ignored, path))
    if not deck.nodes:
        raise ValueError(f"Cannot read {path}: it has no *NODE lines, as an Abaqus file has.")
    covered = sections(deck, ignored)
    _refuse_bare_solids(deck, numbering, covered)
    rows = (numbering.rows[label] for label in numbering.solids)
    cells = [(BY_SIZE[size].name, np.array(list(x))) for size, x in itertools.groupby(rows, len)]
    points = np.array(list(deck.nodes.values()))
    labels = [deck.spelled(*label) for label in numbering.solids]
    mesh = make_mesh(points, cells, _regions(deck, numbering), labels)
    # Without sections it is a bare mesh, in which a converter repeats a cell for each group.
    if mesh.size < len(labels) and covered:
        _refuse_overlays(deck, numbering)
    stated = Stated()
    if numbering.solids.keys() <= covered.keys() and any(deck.named("MATERIAL")):
        of_solids = [covered[label] for label in numbering.solids]
        stated = stated._replace(constant=functools.partial(constant, deck, of_solids, ignored))
    if covered or any(deck.named("BOUNDARY")):
        stated = stated._replace(held=functools.partial(held, deck, numbering.nodes, ignored))
    return mesh._replace(stated=stated)
