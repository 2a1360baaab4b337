"""Gmsh files: meshio reads the nodes and the cells, and the physical groups are read here.

meshio keeps one group of each name and one unnamed group of each entity, and it fails on a file in
which only some entities have a group.
"""

import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._io import as_text
from ..._support import require
from .._mesh import DIMENSIONS

if TYPE_CHECKING:
    import meshio

Groups = dict[tuple[int, int], str]
"""The names of the physical groups, by dimension and number."""


_START_BYTES = 1024
"""Enough for the name of the first section, after some blank lines."""


def _text(content: bytes) -> str:
    return as_text(io.BytesIO(content)).read()


def _is_binary(content: bytes) -> bool:
    """Whether the version in its header is followed by the file type 1."""
    return bool(re.search(rb"\$MeshFormat\s+\S+\s+1\s", content))


def is_gmsh(content: bytes) -> bool:
    if _is_binary(content):
        return True
    return _text(content[:_START_BYTES]).lstrip().startswith(("$MeshFormat", "$Comments"))


def group_name(names: Groups, dimension: int, tag: int) -> str:
    """The sign of a number only gives an orientation."""
    return names.get((dimension, abs(tag)), f"{DIMENSIONS[dimension]} {abs(tag)}")


def _cut(content: bytes, name: bytes) -> tuple[bytes, bytes]:
    """The body of a section, and the file without that section."""
    found = re.search(rb"\$%b[ \t\r]*\n(.*?)\$End%b" % (name, name), content, re.DOTALL)
    if found is None:
        return b"", content
    return found[1], content[: found.start()] + content[found.end() :]


def _numbers(body: bytes, binary: bool) -> Callable[[str, int], list]:
    """A function that takes the next numbers of a type."""
    words, stream = iter(body.split()), io.BytesIO(body)

    def take(kind: str, count: int) -> list:
        if binary:
            return np.frombuffer(stream.read(count * int(kind[1:])), kind, count).tolist()
        return [(float if kind == "f8" else int)(next(words)) for _ in range(count)]

    return take


def _entities(take: Callable[[str, int], list], size: str) -> dict[tuple[int, int], list[int]]:
    """In format 4.1, the groups of each entity, by its dimension and number."""
    groups = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            tag, _ = take("i4", 1)[0], take("f8", 6 if dimension else 3)
            groups[dimension, tag] = take("i4", take(size, 1)[0])
            if dimension:
                take("i4", take(size, 1)[0])  # The entities that bound it.
    return groups


def read_gmsh(content: bytes) -> tuple["meshio.Mesh", Groups]:
    binary = _is_binary(content)
    if not binary:
        # meshio reads only UTF-8 with newlines.
        content = _text(content).encode()
    if b"$EndElements" not in content:
        raise EOFError("it is cut short, with no $EndElements")
    section, content = _cut(content[content.index(b"$") :], b"PhysicalNames")
    lines = re.findall(r'(\d)[ \t]+(\d+)[ \t]+"(.*)"', _text(section))
    names = {(int(dimension), int(tag)): name for dimension, tag, name in lines}
    version, _, size = _cut(content, b"MeshFormat")[0].split()[:3]
    section, content = _cut(content, b"Entities") if version == b"4.1" else (b"", content)
    groups = _entities(_numbers(section, binary), f"u{int(size)}") if section else {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh.msh").write_bytes(content)
        mesh = require("meshio", "fem").gmsh.read(Path(folder, "mesh.msh"))
    for k, block in enumerate(mesh.cells if groups else ()):
        for entity in mesh.cell_data["gmsh:geometrical"][k][:1].tolist():
            for tag in groups.get((block.dim, entity), ()):
                name = group_name(names, block.dim, tag)
                mesh.cell_sets.setdefault(name, [None] * len(mesh.cells))[k] = np.arange(len(block))
    return mesh, names
