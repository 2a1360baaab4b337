"""Meshes from files, from meshio and from scikit-fem."""

import contextlib
import io
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._support import require
from ._abaqus import read_abaqus
from ._mesh import DIMENSIONS, Mesh, Region, make_mesh

if TYPE_CHECKING:
    import meshio
    import skfem

GroupNames = dict[tuple[int, int], str]
"""The names of Gmsh's physical groups, by dimension and number."""


def _from_meshio(source: "meshio.Mesh", names: GroupNames | None = None) -> Mesh:
    if names is None:
        pairs = {name: x for name, x in source.field_data.items() if np.shape(x) == (2,)}
        names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs.items()}
    regions: dict[str, Region] = defaultdict(Region)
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
                name = names.get((block.dim, abs(tag)), f"{DIMENSIONS[block.dim]} {abs(tag)}")
                members.append((name, np.flatnonzero(tags == tag)))
        for name, rows in members:
            if len(rows) and block.dim == 3:
                regions[name] = regions[name].plus(Region(cells=count + rows))
            elif len(rows):
                piece = block.dim, np.asarray(block.data, int)[rows]
                regions[name] = regions[name].plus(Region(pieces=(piece,)))
        if block.dim == 3:
            solids.append((block.type, block.data))
            count += len(block.data)
    for name, nodes in source.point_sets.items():
        regions[name] = regions[name].plus(Region(nodes=np.asarray(nodes, int)))
    return make_mesh(source.points, solids, regions)


def _from_skfem(source: "skfem.Mesh") -> Mesh:
    convert = require("skfem.io.meshio", "fem")
    if type(source) not in convert.TYPE_MESH_MAPPING:
        raise ValueError(f"`mesh` cannot be a {type(source).__name__}; use MeshTet or MeshHex.")
    plain = convert.to_meshio(source, encode_cell_data=False)
    regions: dict[str, Region] = defaultdict(Region)
    for name, cells in (source.subdomains or {}).items():
        regions[name] = Region(cells=np.asarray(cells, int))
    for name, facets in (source.boundaries or {}).items():
        corners = source.facets[:, np.asarray(facets, int)].T
        regions[name] = regions[name].plus(Region(pieces=((2, corners),)))
    solids = [(block.type, block.data) for block in plain.cells if block.dim == 3]
    return make_mesh(plain.points, solids, regions)._replace(oriented=False)


def _group_names(content: bytes) -> GroupNames:
    """meshio keeps one group of each name, but a surface and a curve may share theirs."""
    section = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    lines = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {(int(dimension), int(tag)): name for dimension, tag, name in lines}


def _from_file(path: Path) -> Mesh:
    content = path.read_bytes()
    if path.suffix.lower() == ".inp":
        return read_abaqus(path)
    meshio = require("meshio", "fem", "A mesh")
    is_gmsh = content.lstrip().startswith((b"$MeshFormat", b"$Comments"))
    if is_gmsh and b"$EndElements" not in content:
        raise ValueError(f"Cannot read {path}: it is cut short, with no $EndElements.")
    try:
        # meshio prints why it has failed, and then ends the program.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            source = meshio.gmsh.read(path) if is_gmsh else meshio.read(path)
    except (MemoryError, ImportError):
        raise
    except (Exception, SystemExit) as error:
        reason = f"it is damaged, or not a mesh ({type(error).__name__}: {error})"
        if isinstance(error, SystemExit):
            reason = f"it does not start as a {path.suffix} file does"
        elif "gmsh:physical" in str(error):
            reason = "only some of its cells are in physical groups. Save it with Mesh.SaveAll = 0"
        raise ValueError(f"Cannot read {path}: {reason}.") from None
    return _from_meshio(source, _group_names(content) or None if is_gmsh else None)


def read_mesh(mesh: object) -> Mesh:
    if isinstance(mesh, Mesh):
        return mesh
    if isinstance(mesh, str | os.PathLike):
        return _from_file(Path(mesh).expanduser())
    if isinstance(mesh, require("meshio", "fem", "A mesh").Mesh):
        return _from_meshio(mesh)
    if isinstance(mesh, require("skfem.mesh", "fem", "A mesh", "scikit-fem").Mesh):
        return _from_skfem(mesh)
    raise TypeError(
        f"`mesh` must be a file, or a mesh of meshio or scikit-fem, got {type(mesh).__name__}."
    )
