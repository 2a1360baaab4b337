"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio's reader trusts the counts in the headers, takes memory in proportion to the highest node
number, and keeps one physical group of each entity. So the sections are read here.
"""

import functools
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._io import as_text
from ..._support import require
from .._mesh import DIMENSIONS, Mesh, Region, make_mesh

Groups = dict[tuple[int, int], str]
"""The names of the physical groups, by dimension and number."""

_START_BYTES = 1024
"""Enough for the name of the first section, after some blank lines."""

_OPENING = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t\r]*\n")
_LARGEST_WHOLE = 2**53
"""Text is read as doubles, which hold every whole number below this."""

_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
"""The dimension and the corners. The name of a cell with more nodes ends in their number."""

_BRICK_EDGES = [8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_WEDGE_EDGES = [6, 9, 7, 12, 14, 13, 8, 10, 11]
_VTK_ORDER = {
    "wedge15": [*range(6), *_WEDGE_EDGES],
    "wedge18": [*range(6), *_WEDGE_EDGES, 15, 17, 16],
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": [*range(8), *_BRICK_EDGES],
    "hexahedron27": [*range(8), *_BRICK_EDGES, 22, 23, 21, 24, 20, 25, 26],
}


class GmshError(ValueError):
    """A fault of the file, in words that follow its path."""


class _CellType(NamedTuple):
    name: str
    dimension: int
    size: int


class _Block(NamedTuple):
    """Elements of one type that are in the same physical groups."""

    type: _CellType
    nodes: np.ndarray
    """By their numbers in the file."""
    groups: list[int]


def _text(content: bytes) -> str:
    return as_text(io.BytesIO(content)).read()


def _is_binary(content: bytes) -> bool:
    """Whether the version in its header is followed by the file type 1."""
    return bool(re.search(rb"\$MeshFormat\s+\S+\s+1\s", content))


def is_gmsh(content: bytes) -> bool:
    if _is_binary(content):
        return True
    start = _text(content[:_START_BYTES])
    return "$MeshFormat" in start or start.lstrip().startswith("$Comments")


def group_name(names: Groups, dimension: int, tag: int) -> str:
    """The sign of a number only gives an orientation."""
    return names.get((dimension, abs(tag)), f"{DIMENSIONS[dimension]} {abs(tag)}")


def _sections(content: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    end = 0
    while opening := _OPENING.search(content, end):
        name = opening[1].decode()
        end = content.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise GmshError(f"it is cut short, with no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise GmshError(f"it has two ${name} sections. Open it in Gmsh, and save it again")
        sections[name] = content[opening.end() : end]
        end += len("$End")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise GmshError(f"it is cut short or holds no mesh, with no ${name}")
    return sections


def _bad_word(body: bytes, name: str) -> GmshError:
    for line in body.split(b"\n"):
        try:
            np.array(line.split(), float)
        except ValueError:
            break
    shown = line.decode(errors="replace").strip()[:80]
    if re.search(r"\d,\d", shown):
        return GmshError(f"${name} has decimal commas, as in {shown!r}. Write decimal points")
    return GmshError(f"${name} must hold numbers between blanks, but has the line {shown!r}")


class _Numbers:
    """The numbers of a section, which are taken in turn until none is left."""

    def __init__(self, body: bytes, name: str, binary: bool):
        self.name = name
        self.binary = binary
        self.position = 0
        try:
            self.data = np.frombuffer(body, np.uint8) if binary else np.array(body.split(), float)
        except ValueError:
            raise _bad_word(body, name) from None

    def miscounted(self, listed: str) -> GmshError:
        return GmshError(f"it is damaged: ${self.name} lists {listed} than its header counts")

    def _next(self, length: int) -> np.ndarray:
        if not 0 <= length <= len(self.data) - self.position:
            raise self.miscounted("fewer")
        self.position += length
        return self.data[self.position - length : self.position]

    def whole(self, values: np.ndarray) -> np.ndarray:
        bad = (values != np.rint(values)) | (np.abs(values) >= _LARGEST_WHOLE)
        if bad.any():
            raise GmshError(
                f"it is damaged: ${self.name} has {values[bad][0]:g} in place of a count or a "
                "whole number below 2^53"
            )
        return values.astype(np.int64)

    def take(self, kind: str, count: int) -> np.ndarray:
        """`kind` is NumPy's name for their type in a binary file."""
        if self.binary:
            values = self._next(count * np.dtype(kind).itemsize).view(f"<{kind}")
        else:
            values = self._next(count)
        return values if kind == "f8" else self.whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def rest(self) -> np.ndarray:
        """All that are left, as whole numbers."""
        length = len(self.data) - self.position
        return self.take("i4", length // 4 if self.binary else length)

    def numbered_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a node's number and its coordinates."""
        if self.binary:
            row = np.dtype([("number", "<i4"), ("point", "<f8", 3)])
            rows = self._next(count * row.itemsize).view(row)
            return rows["number"], rows["point"]
        rows = self._next(4 * count).reshape(count, 4)
        return self.whole(rows[:, 0]), rows[:, 1:]

    def finish(self, surplus: int = 0) -> None:
        """`surplus` is by how many the items that were taken exceed the count in the header."""
        left = self.data[self.position :]
        is_left = left.tobytes().strip() if self.binary else len(left)
        if is_left or surplus > 0:
            raise self.miscounted("more")
        if surplus < 0:
            raise self.miscounted("fewer")


@functools.cache
def _cell_type(code: int) -> _CellType:
    name = require("meshio", "fem").gmsh.gmsh_to_meshio_type.get(code)
    if name is None:
        raise GmshError(f"it has elements of the unknown type {code}")
    shape = name.rstrip("0123456789")
    dimension, corners = _SHAPES[shape]
    return _CellType(name, dimension, int(name.removeprefix(shape) or corners))


def _counted(sections: dict[str, bytes], name: str, binary: bool) -> tuple[int, _Numbers]:
    """In format 2.2, a section starts with a count, which is text also in a binary file."""
    first, _, body = sections[name].lstrip().partition(b"\n")
    header = _Numbers(first, name, binary=False)
    count = header.one("i4")
    header.finish()
    return count, _Numbers(body, name, binary)


def _elements_2(values: list[int], binary: bool) -> Iterator[tuple[int, int, int]]:
    """In format 2.2, the type and the physical group of each element, and where its nodes start.

    In a text, each element has its number, its type and its count of tags before the tags. In a
    binary file, a header gives the type and that count for a run of elements.
    """
    damaged = GmshError("it is damaged: an element has too few or too many nodes")
    own_numbers = 1 if binary else 0
    end = 0
    while end < len(values):
        first = end + 3
        if first > len(values):
            raise damaged
        if binary:
            code, length, tags = values[end:first]
        else:
            _, code, tags = values[end:first]
            length = 1
        width = own_numbers + tags + _cell_type(code).size
        end = first + length * width
        if length < 1 or tags < 0 or end > len(values):
            raise damaged
        for start in range(first + own_numbers, end, width):
            yield code, values[start] if tags else 0, start + tags


def _read_2(
    sections: dict[str, bytes], binary: bool
) -> tuple[np.ndarray, np.ndarray, list[_Block]]:
    """The numbers of the nodes, their coordinates, and the elements."""
    count, numbers = _counted(sections, "Nodes", binary)
    labels, points = numbers.numbered_points(count)
    numbers.finish()
    count, numbers = _counted(sections, "Elements", binary)
    values = numbers.rest()
    elements = _elements_2(values.tolist(), binary)
    blocks = []
    for (code, group), run in itertools.groupby(elements, lambda element: element[:2]):
        kind = _cell_type(code)
        starts = np.array([start for _, _, start in run])
        nodes = values[starts[:, None] + np.arange(kind.size)]
        blocks.append(_Block(kind, nodes, [group] if group else []))
    numbers.finish(sum(len(block.nodes) for block in blocks) - count)
    return labels, points, blocks


def _entities(numbers: _Numbers, size: str) -> dict[tuple[int, int], list[int]]:
    """In format 4.1, the groups of each entity, by its dimension and number."""
    groups = {}
    for dimension, count in enumerate(numbers.take(size, 4).tolist()):
        for _ in range(count):
            tag = numbers.one("i4")
            numbers.take("f8", 6 if dimension else 3)  # Its extent.
            groups[dimension, tag] = numbers.take("i4", numbers.one(size)).tolist()
            if dimension:
                numbers.take("i4", numbers.one(size))  # The entities that bound it.
    numbers.finish()
    return groups


def _nodes_4(numbers: _Numbers, size: str) -> tuple[np.ndarray, np.ndarray]:
    labels = [np.zeros(0, int)]
    points = [np.zeros((0, 3))]
    entities, total, _, _ = numbers.take(size, 4).tolist()
    for _ in range(entities):
        dimension, _, parametric = numbers.take("i4", 3).tolist()
        count = numbers.one(size)
        width = 3 + max(dimension, 0) if parametric else 3
        labels.append(numbers.take(size, count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    numbers.finish(sum(map(len, labels)) - total)
    return np.concatenate(labels), np.concatenate(points)


def _read_4(
    sections: dict[str, bytes], binary: bool, size: str
) -> tuple[np.ndarray, np.ndarray, list[_Block]]:
    """As `_read_2`. `size` is the type of a count in a binary file."""
    groups = {}
    if "Entities" in sections:
        groups = _entities(_Numbers(sections["Entities"], "Entities", binary), size)
    labels, points = _nodes_4(_Numbers(sections["Nodes"], "Nodes", binary), size)
    numbers = _Numbers(sections["Elements"], "Elements", binary)
    entities, total, _, _ = numbers.take(size, 4).tolist()
    blocks = []
    for _ in range(entities):
        dimension, entity, code = numbers.take("i4", 3).tolist()
        count = numbers.one(size)
        kind = _cell_type(code)
        rows = numbers.take(size, count * (1 + kind.size)).reshape(count, 1 + kind.size)
        blocks.append(_Block(kind, rows[:, 1:], groups.get((dimension, entity), [])))
    numbers.finish(sum(len(block.nodes) for block in blocks) - total)
    return labels, points, blocks


def _as_mesh(labels: np.ndarray, points: np.ndarray, blocks: list[_Block], names: Groups) -> Mesh:
    order = np.argsort(labels)
    # The entry beyond the highest number is found for any that is higher still.
    known = np.append(labels[order], _LARGEST_WHOLE)
    for label in known[1:][np.diff(known) == 0]:
        raise GmshError(f"node {label} is defined twice")
    solids = []
    regions = []
    count = 0
    for kind, nodes, groups in blocks:
        places = np.searchsorted(known, nodes)
        for label in nodes[known[places] != nodes]:
            raise GmshError(f"an element has node {label}, which is not defined")
        cells = order[places][:, _VTK_ORDER.get(kind.name, slice(None))]
        if kind.dimension == 3:
            region = Region(cells=count + np.arange(len(cells)))
            solids.append((kind.name, cells))
            count += len(cells)
        else:
            region = Region(pieces=((kind.dimension, cells),))
        if len(cells):
            regions += [(group_name(names, kind.dimension, tag), region) for tag in groups]
    return make_mesh(points, solids, regions)


def read_gmsh(content: bytes) -> Mesh:
    binary = _is_binary(content)
    sections = _sections(content if binary else _text(content).encode())
    described = sections.get("PhysicalNames", b"")
    lines = re.findall(
        r'(\d)[ \t]+(\d+)[ \t]+"(.*)"', _text(described) if binary else described.decode()
    )
    names = {(int(dimension), int(tag)): name for dimension, tag, name in lines}
    header = re.match(rb"\s*(2(?:\.\d)?|4\.1)\s+[01]\s+([48])\s", sections["MeshFormat"])
    is_little_endian = b"\x01\0\0\0" in sections["MeshFormat"]
    if header is None or (binary and not is_little_endian):
        shown = sections["MeshFormat"].strip().split(b"\n")[0].decode(errors="replace")
        raise GmshError(f"its format is {shown[:40]!r}. Save it as text in format 2.2 or 4.1")
    if header[1] == b"4.1":
        parts = _read_4(sections, binary, f"i{int(header[2])}")
    else:
        parts = _read_2(sections, binary)
    return _as_mesh(*parts, names)
