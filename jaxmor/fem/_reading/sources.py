"""Meshes from files, from meshio and from scikit-fem."""

import contextlib
import io
import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from ..._io import protect
from ..._support import require
from .._mesh import Mesh, Region, make_mesh, meshio_module
from .abaqus import read_abaqus
from .gmsh import GmshError, group_name, is_gmsh, read_gmsh

if TYPE_CHECKING:
    import meshio
    import skfem

_OTHER_DECKS = {"nastran": "Nastran", "permas": "PERMAS", "mdpa": "Kratos"}
"""The input files of solvers, of which meshio keeps the cells and drops the rest in silence."""


def _from_meshio(source: "meshio.Mesh") -> Mesh:
    pairs = {name: x for name, x in source.field_data.items() if np.shape(x) == (2,)}
    names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs.items()}
    regions = []
    solids, count = [], 0
    for k, block in enumerate(source.cells):
        members = [
            (name, np.asarray(sets[k], int))
            for name, sets in source.cell_sets.items()
            if not name.startswith("gmsh:") and k < len(sets) and sets[k] is not None
        ]
        if "gmsh:physical" in source.cell_data:
            tags = np.asarray(source.cell_data["gmsh:physical"][k], int)
            for tag in np.unique(tags[tags != 0]).tolist():
                name = group_name(names, block.dim, tag)
                members.append((name, np.flatnonzero(tags == tag)))
        for name, rows in members:
            if len(rows) and block.dim == 3:
                regions.append((name, Region(cells=count + rows)))
            elif len(rows):
                piece = block.dim, np.asarray(block.data, int)[rows]
                regions.append((name, Region(pieces=(piece,))))
        if block.dim == 3:
            solids.append((block.type, block.data))
            count += len(block.data)
    for name, nodes in source.point_sets.items():
        regions.append((name, Region(nodes=np.asarray(nodes, int))))
    return make_mesh(source.points, solids, regions)


def _from_skfem(source: "skfem.Mesh") -> Mesh:
    convert = require("skfem.io.meshio", "fem")
    if type(source) not in convert.TYPE_MESH_MAPPING:
        raise ValueError(f"`mesh` cannot be a {type(source).__name__}; use MeshTet or MeshHex.")
    plain = convert.to_meshio(source, encode_cell_data=False)
    regions = []
    for name, cells in (source.subdomains or {}).items():
        regions.append((name, Region(cells=np.asarray(cells, int))))
    for name, facets in (source.boundaries or {}).items():
        corners = source.facets[:, np.asarray(facets, int)].T
        regions.append((name, Region(pieces=((2, corners),))))
    solids = [(block.type, block.data) for block in plain.cells if block.dim == 3]
    return make_mesh(plain.points, solids, regions)._replace(oriented=False)


def _formats(path: Path) -> list[str]:
    """meshio's names for the formats that the suffix may stand for."""
    known = require("meshio", "fem", "A mesh").extension_to_filetypes
    name = path.name.lower()
    return [x for suffix, formats in known.items() if name.endswith(suffix) for x in formats]


def _side_files(path: Path) -> list[Path]:
    """Those that meshio has read with this one."""
    if "tetgen" in _formats(path):
        return [path.with_suffix(".node"), path.with_suffix(".ele")]
    if "xdmf" not in _formats(path):
        return []
    items = ElementTree.parse(path).iter("DataItem")
    outside = [item.text or "" for item in items if item.get("Format") in ("HDF", "Binary")]
    return [path.parent / text.strip().partition(":")[0] for text in outside]


def _through_meshio(path: Path) -> Mesh:
    for name in _OTHER_DECKS.keys() & _formats(path):
        raise ValueError(
            f"Cannot read {path}: the mesh of a {_OTHER_DECKS[name]} deck is not read, since its "
            "rigid elements, masses, shells, coordinate frames and included files would be lost. "
            "Export the mesh as a Gmsh or an Abaqus file, or have the solver write its matrices, "
            "and load those."
        )
    try:
        # meshio prints why it has failed, and then ends the program.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            source = meshio_module().read(path)
    except ImportError:
        raise
    except SystemExit:
        raise ValueError(
            f"Cannot read {path}: it is not laid out as a {path.suffix} file."
        ) from None
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot read {path}: it is damaged, or not a mesh ({reason}).") from None
    for file in filter(Path.is_file, _side_files(path)):
        protect(file)
    return _from_meshio(source)


def _from_file(path: Path) -> Mesh:
    content = path.read_bytes()
    protect(path)
    if not content.strip():
        raise ValueError(f"Cannot read {path}: it is empty.")
    try:
        return read_gmsh(content) if is_gmsh(content) else _through_meshio(path)
    except GmshError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None


def _from_object(mesh: object) -> Mesh:
    if isinstance(mesh, Mesh):
        return mesh
    if isinstance(mesh, require("meshio", "fem", "A mesh").Mesh):
        return _from_meshio(mesh)
    if isinstance(mesh, require("skfem.mesh", "fem", "A mesh", "scikit-fem").Mesh):
        return _from_skfem(mesh)
    raise TypeError(
        f"`mesh` must be a file, or a mesh of meshio or scikit-fem, got {type(mesh).__name__}."
    )


def _read_ignore(ignore: object) -> list[str]:
    if ignore is None:
        return []
    names = [ignore] if isinstance(ignore, str) else ignore
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'`ignore` must be a list of names, as in ["TIE", "T3D2"], got {ignore!r}.')
    return list(names)


def read_mesh(mesh: object, ignore: object = ()) -> Mesh:
    """`ignore` names the keywords and element types of a deck to leave out."""
    names = _read_ignore(ignore)
    path = Path(mesh).expanduser() if isinstance(mesh, str | os.PathLike) else None
    if path is not None and path.suffix.lower() == ".inp":
        return read_abaqus(path, names)
    found = _from_object(mesh) if path is None else _from_file(path)
    if names:
        raise ValueError("`ignore` is for the keywords and element types of an .inp deck.")
    return found
