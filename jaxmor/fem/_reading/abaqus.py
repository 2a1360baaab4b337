"""The nodes, elements, sets and surfaces of an Abaqus or CalculiX input file.

meshio's reader knows no parts, instances or surfaces, and keeps only the last *NODE block.
"""

import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from ..._support import warn
from .._cells import BY_SIZE
from .._mesh import Mesh, Region, make_mesh
from .keywords import Keyword, Line, read_keywords

Label = tuple[str, int]
"""The instance, in capitals, and the number in it. Outside any instance the first is empty."""

_SOLID = re.compile(r"[DA]?C3D(\d+)")
_OTHER_SOLID = re.compile(r"SC\d|CSS\d|COH3D|GK3D|CIN3D|CCL\d|Q3D|EC3D|FC3D|EMC3D")
_SURFACE = re.compile(r"D?S\d|STRI|CP[SE]|CAX|M3D|R3D|SFM3D|DC2D")
_CURVE = re.compile(r"T[23]D|B[23]\d|DC1D")

_CENTRES = [26, 24, 23, 25, 21, 22, 20]
"""Abaqus lists the centre of a 27-node brick first, and then those of the faces S1 to S6."""

_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"
"""These make or move nodes and elements, so the mesh would be wrong without them."""

_IGNORED = re.compile(
    r"TIE|EQUATION|MPC|(KINEMATIC|DISTRIBUTING)?COUPLING|RIGIDBODY|CONTACT(PAIR)?|EMBEDDEDELEMENT"
    r"|(NONSTRUCTURAL)?MASS|ROTARYINERTIA|SPRING|DASHPOT|(SHELL|BEAM|MEMBRANE|CONNECTOR).*SECTION"
)
"""These change the structure in ways that no argument of `solid` stands for."""


class _Element(NamedTuple):
    type: str
    nodes: list[Label]
    line: Line


class _Set(NamedTuple):
    name: str
    members: list[tuple[Label, str]]
    """For an element of a surface, the second is its face."""
    line: Line


@dataclasses.dataclass
class _Model:
    nodes: dict[Label, np.ndarray] = dataclasses.field(default_factory=dict)
    elements: dict[Label, _Element] = dataclasses.field(default_factory=dict)
    sets: dict[tuple[str, str, str], _Set] = dataclasses.field(default_factory=dict)
    """By keyword, instance and name, all in capitals."""

    def add(self, kind: str, scope: str, name: str, line: Line) -> list[tuple[Label, str]]:
        """A set that is defined twice grows."""
        return self.sets.setdefault((kind, scope, name.upper()), _Set(name, [], line)).members

    def find(self, kind: str, scope: str, word: str, line: Line) -> list[Label]:
        """The members that a word stands for: a number or a set, with or without an instance."""
        instance, _, rest = word.upper().rpartition(".")
        for where, name in ((scope, word.upper()), (instance, rest)):
            if name.isdecimal():
                return [(where, int(name))]
            if (kind, where, name) in self.sets:
                return [label for label, _ in self.sets[kind, where, name].members]
        raise line.error(f"{word!r} is neither a number nor an earlier *{kind}")


def _read_nodes(model: _Model, keyword: Keyword, scope: str) -> list[Label]:
    if keyword.options.get("SYSTEM", "R").upper() != "R":
        raise keyword.line.error("the nodes must have Cartesian coordinates, with no SYSTEM=")
    labels = []
    for line in keyword.data:
        if not line.fields or not line.fields[0].isdecimal() or len(line.fields) in (5, 6):
            raise line.error(f"expected a node's number and coordinates, got {line.text!r}")
        labels.append((scope, int(line.fields[0])))
        point = np.array([*line.numbers(1), 0, 0, 0][:3], float)
        if not np.array_equal(model.nodes.setdefault(labels[-1], point), point, equal_nan=True):
            raise line.error(f"node {line.fields[0]} is defined twice")
    return labels


def _rows(keyword: Keyword, size: int | None) -> Iterator[tuple[list[int], Line]]:
    """An element goes on over several lines, until it has `size` nodes if that is known."""
    row: list[int] = []
    for line in keyword.data:
        row += line.integers()
        if size is None or len(row) > size or line is keyword.data[-1]:
            if size not in (None, len(row) - 1):
                raise line.error(f"element {row[0]} must have {size} nodes")
            yield row, line
            row = []


def _read_elements(model: _Model, keyword: Keyword, scope: str) -> list[Label]:
    kind = keyword.option("TYPE").upper()
    size = int(solid[1]) if (solid := _SOLID.match(kind)) else None
    if keyword.data and (_OTHER_SOLID.match(kind) or size not in (None, *BY_SIZE)):
        raise keyword.line.error(
            f"the element type {kind} is not supported. Use C3D4, C3D10, C3D8, C3D20 or C3D27, "
            "with any suffix"
        )
    labels = []
    for (number, *nodes), line in _rows(keyword, size):
        if size == 27:
            nodes = nodes[:20] + [nodes[k] for k in _CENTRES]
        labels.append((scope, number))
        element = _Element(kind, [(scope, node) for node in nodes], line)
        if model.elements.setdefault(labels[-1], element)[:2] != element[:2]:
            raise line.error(f"element {number} is defined twice")
    return labels


def _read_set(model: _Model, keyword: Keyword, scope: str) -> list[Label]:
    kind, scope = keyword.name, keyword.options.get("INSTANCE", scope).upper()
    known, labels = model.nodes if kind == "NSET" else model.elements, []
    if kind == "NSET" and "ELSET" in keyword.options:
        for label in model.find("ELSET", scope, keyword.option("ELSET"), keyword.line):
            labels += model.elements[label].nodes if label in model.elements else []
    for line in keyword.data:
        if "GENERATE" not in keyword.options:
            labels += [
                x for word in line.fields if word for x in model.find(kind, scope, word, line)
            ]
            continue
        numbers = [*line.integers(), 1]
        if len(numbers) not in (3, 4) or numbers[2] < 1:
            raise line.error("GENERATE needs the first number, the last and a positive step")
        span = range(numbers[0], numbers[1] + 1, numbers[2])
        # A range may pass over numbers that are not in use.
        candidates = known if len(span) > len(known) else ((scope, k) for k in span)
        labels += [x for x in candidates if x in known and x[0] == scope and x[1] in span]
    return labels


def _read_surface(model: _Model, keyword: Keyword, scope: str) -> None:
    kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(keyword.options.get("TYPE", "ELEMENT").upper())
    if kind is None or {"COMBINE", "CROP"} & set(keyword.options):
        return
    members = model.add(f"SURFACE {kind}", scope, keyword.option("NAME"), keyword.line)
    for line in keyword.data:
        word, face = [*line.fields, "", ""][:2]
        everything = [label for label in model.elements if not word and scope in ("", label[0])]
        labels = model.find(kind, scope, word, line) if word else everything
        members += [(label, face.upper()) for label in labels]


def _read(model: _Model, keywords: list[Keyword], scope: str) -> None:
    for keyword in keywords:
        if keyword.name in _GENERATORS and (keyword.data or keyword.name != "SYSTEM"):
            raise keyword.line.error(f"*{keyword.name} is not supported; write out all nodes")
        if keyword.name == "SURFACE":
            _read_surface(model, keyword, scope)
        elif keyword.name in _READERS:
            read, kind = _READERS[keyword.name]
            labels = read(model, keyword, scope)
            if kind in keyword.options or kind == keyword.name:
                members = model.add(kind, scope, keyword.option(kind), keyword.line)
                members += [(label, "") for label in labels]


_READERS = {
    "NODE": (_read_nodes, "NSET"),
    "ELEMENT": (_read_elements, "ELSET"),
    "NSET": (_read_set, "NSET"),
    "ELSET": (_read_set, "ELSET"),
}


def _position(model: _Model, instance: Keyword, scope: str) -> None:
    """An instance is first shifted, and then turned about the axis through two points."""
    labels = [label for label in model.nodes if label[0] == scope]
    points = np.reshape([model.nodes[label] for label in labels], (-1, 3))
    for line in instance.data:
        numbers = np.array(line.numbers())
        if len(numbers) <= 3:
            points = points + np.pad(numbers, (0, 3 - len(numbers)))
        elif len(numbers) == 7 and (axis := numbers[3:6] - numbers[:3]).any():
            angles = numbers[6] * axis / np.linalg.norm(axis)
            turn = scipy.spatial.transform.Rotation.from_rotvec(angles, degrees=True)
            points = (points - numbers[:3]) @ turn.as_matrix().T + numbers[:3]
        else:
            raise line.error("expected a shift, or two points on an axis and an angle")
    model.nodes.update(zip(labels, points))


def _assemble(keywords: list[Keyword]) -> tuple[_Model, dict[str, str]]:
    """The model, and the spelling of each instance's name."""
    model, parts, instances = _Model(), {}, {}
    has_instances, rest = any(x.name == "INSTANCE" for x in keywords), iter(keywords)
    for keyword in rest:
        if keyword.name not in ("PART", "INSTANCE"):
            _read(model, [keyword], "")
            continue
        body, name = [], keyword.option("NAME")
        while (inner := next(rest, None)) and inner.name != f"END{keyword.name}":
            body.append(inner)
        if inner is None:
            raise keyword.line.error(f"*{keyword.name} has no *END {keyword.name}")
        if keyword.name == "PART" and has_instances:
            parts[name.upper()] = body
            continue
        if keyword.name == "INSTANCE":
            if keyword.option("PART").upper() not in parts:
                raise keyword.line.error(f"there is no part {keyword.option('PART')!r}")
            body = parts[keyword.option("PART").upper()] + body
        instances[name.upper()] = name
        _read(model, body, name.upper())
        _position(model, keyword, name.upper())
    return model, instances


def _region(model: _Model, kind: str, group: _Set, nodes: dict, solids: dict) -> Region:
    known = nodes if kind.endswith("NSET") else model.elements
    for (_, number), _ in (member for member in group.members if member[0] not in known):
        raise group.line.error(f"{group.name!r} has the number {number}, which is not defined")
    if known is nodes:
        return Region(nodes=np.array([nodes[label] for label, _ in group.members], int))
    cells, free, pieces = [], [], defaultdict(list)
    for label, face in group.members:
        element = model.elements[label]
        own = [nodes[node] for node in element.nodes]
        if label not in solids:
            dimension = 2 if _SURFACE.match(element.type) else int(bool(_CURVE.match(element.type)))
            pieces[dimension, len(own)].append(own)
        elif kind == "ELSET":
            cells.append(solids[label])
        else:
            faces = {f"S{k}": x for k, x in enumerate(BY_SIZE[len(own)].shape.faces, 1)}
            if not face:
                free += [[own[k] for k in corners] for corners in faces.values()]
            elif face in faces:
                pieces[2, len(faces[face])].append([own[k] for k in faces[face]])
            else:
                raise group.line.error(f"{element.type} has no face {face}")
    if free:  # With no face given, a surface has those that no two elements share.
        count = Counter(
            frozenset(nodes[element.nodes[k]] for k in corners)
            for element in map(model.elements.__getitem__, solids)
            for corners in BY_SIZE[len(element.nodes)].shape.faces
        )
        for own in (own for own in free if count[frozenset(own)] == 1):
            pieces[2, len(own)].append(own)
    blocks = tuple((dimension, np.array(rows)) for (dimension, _), rows in pieces.items())
    return Region(np.array(cells, int), blocks)


def read_abaqus(path: Path) -> Mesh:
    keywords = read_keywords(path)
    model, instances = _assemble(keywords)
    if not model.nodes:
        raise ValueError(f"Cannot read {path}: it has no *NODE lines, as an Abaqus file has.")
    nodes = {label: k for k, label in enumerate(model.nodes)}
    solids: dict[Label, int] = {}
    blocks = defaultdict(list)
    for label, element in model.elements.items():
        for _, number in (node for node in element.nodes if node not in nodes):
            raise element.line.error(f"element {label[1]} has node {number}, which is not defined")
        if _SOLID.match(element.type):
            solids[label] = len(solids)
            blocks[BY_SIZE[len(element.nodes)].name].append([nodes[x] for x in element.nodes])
    regions: dict[str, Region] = defaultdict(Region)
    spelling: dict[str, str] = {}
    of_assembly = {name for _, scope, name in model.sets if not scope}
    for (kind, scope, key), group in model.sets.items():
        names = [f"{instances[scope]}.{group.name}"] if scope else []
        # A part's set also goes by its own name, for all instances together.
        if not scope or key not in of_assembly:
            names = [group.name, *names]
        region = _region(model, kind, group, nodes, solids)
        for name in (spelling.setdefault(name.upper(), name) for name in names):
            regions[name] = regions[name].plus(region)
    labels = [f"{instances[scope]}.{k}" if scope else str(k) for scope, k in solids]
    points = np.array(list(model.nodes.values()))
    mesh = make_mesh(points, [(name, np.array(x)) for name, x in blocks.items()], regions, labels)
    ignored = dict.fromkeys(x.line.fields[0] for x in keywords if _IGNORED.fullmatch(x.name))
    if ignored:
        warn(
            f"{path} has {', '.join(ignored)}, which the model leaves out: it takes only the solid "
            "elements, joined where they share nodes.",
            UserWarning,
        )
    return mesh
