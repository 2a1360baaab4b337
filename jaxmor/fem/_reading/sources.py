"""Meshes from files, from meshio and from scikit-fem."""

import contextlib
import io
import os
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._support import require
from .._mesh import Mesh, Region, make_mesh
from .abaqus import read_abaqus
from .gmsh import Groups, group_name, is_gmsh, read_gmsh

if TYPE_CHECKING:
    import meshio
    import skfem


def _from_meshio(source: "meshio.Mesh", names: Groups | None = None) -> Mesh:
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
                name = group_name(names, block.dim, tag)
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


def _from_file(path: Path) -> Mesh:
    if path.suffix.lower() == ".inp":
        return read_abaqus(path)
    content, meshio = path.read_bytes(), require("meshio", "fem", "A mesh")
    if not content.strip():
        raise ValueError(f"Cannot read {path}: it is empty.")
    try:
        # meshio prints why it has failed, and then ends the program.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            source, names = read_gmsh(content) if is_gmsh(content) else (meshio.read(path), None)
    except ImportError:
        raise
    except SystemExit:
        raise ValueError(
            f"Cannot read {path}: it is not laid out as a {path.suffix} file."
        ) from None
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot read {path}: it is damaged, or not a mesh ({reason}).") from None
    return _from_meshio(source, names)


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
