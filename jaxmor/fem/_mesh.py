"""A checked mesh of one kind of solid cell, with its named regions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._support import AnyArray, as_real
from ._cells import CELLS, Cell

DIMENSIONS = "point", "curve", "surface", "volume"
NONE = np.zeros(0, int)


class Region(NamedTuple):
    """What bears one name. Abaqus gives a node set, an element set and a surface the same one."""

    cells: Int[np.ndarray, " cells"] = NONE
    pieces: tuple[tuple[int, Int[np.ndarray, "pieces nodes"]], ...] = ()
    """The points, edges and faces: for each block of them, its dimension and their nodes."""
    nodes: Int[np.ndarray, " nodes"] = NONE

    @property
    def kind(self) -> str:
        words = [DIMENSIONS[dimension] for dimension in sorted({d for d, _ in self.pieces})]
        words += ["nodes"] * bool(len(self.nodes)) + ["volume"] * bool(len(self.cells))
        return " and ".join(words) or "empty"


class Mesh(NamedTuple):
    points: Float[np.ndarray, "nodes 3"]
    cell: Cell
    cells: Int[np.ndarray, "elements size"]
    regions: dict[str, Region]
    labels: Sequence[str] = ()
    """The elements' numbers in the file, if it keeps them."""
    oriented: bool = True
    """Whether the source numbers all elements with one handedness."""

    def list_regions(self) -> str:
        return ", ".join(f"{name!r} ({region.kind})" for name, region in self.regions.items())

    def region(self, name: str, argument: str) -> Region:
        """Case matters only where it tells two names apart."""
        if name in self.regions:
            return self.regions[name]
        alike = [known for known in self.regions if known.casefold() == name.casefold()]
        if len(alike) == 1:
            return self.regions[alike[0]]
        known = f"It has {self.list_regions()}." if self.regions else "It names no regions."
        raise ValueError(f"`{argument}` names {name!r}, which is not a region of the mesh. {known}")

    def element(self, k: int) -> str:
        """Words by which a user can find an element."""
        number = f"{self.labels[k]} of the file" if len(self.labels) else f"{k} (counted from 0)"
        return f"element {number}, near {place(self.points[self.cells[k]].mean(axis=0))}"


def place(point: AnyArray) -> str:
    return "({:g}, {:g}, {:g})".format(*point)


def distinct_rows(rows: Int[np.ndarray, "k size"]) -> tuple[np.ndarray, np.ndarray]:
    """Take each row as a set. Give the first row of each set, in order, and each row's set."""
    keys = np.ascontiguousarray(np.sort(rows, axis=1))
    keys = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[which]


def _one_cell(names: Sequence[str]) -> Cell:
    supported = "tetrahedra of 4 or 10 nodes, or bricks of 8, 20 or 27"
    if not names:
        raise ValueError(
            f"The mesh has no 3-D cells; it needs {supported}. If there is any physical group, "
            "Gmsh saves only the cells in groups, so give the volume one too."
        )
    for name in names:
        if name not in CELLS:
            raise ValueError(f"The mesh has cells of the type {name!r}; it needs {supported}.")
    if len(names) > 1:
        raise ValueError(
            f"The mesh mixes {' and '.join(map(repr, names))} cells, whose faces do not fit "
            "together. Mesh it with one kind."
        )
    return CELLS[names[0]]


def _without_copies(region: Region, cells: np.ndarray) -> Region:
    """Drop a node set that only repeats the region's cells or pieces, since those say more."""
    pieces = np.concatenate([NONE, *(nodes.ravel() for _, nodes in region.pieces)])
    for nodes in (pieces, cells[region.cells]) if len(region.nodes) else ():
        if np.array_equal(np.unique(nodes), np.unique(region.nodes)):
            return region._replace(nodes=NONE)
    return region


def _joined(parts: Iterable[tuple[str, Region]]) -> dict[str, Region]:
    """One region for each name."""
    by_name = defaultdict(list)
    for name, part in parts:
        by_name[name].append(part)
    regions = {}
    for name, alike in by_name.items():
        cells = np.unique(np.concatenate([part.cells for part in alike]))
        nodes = np.unique(np.concatenate([part.nodes for part in alike]))
        pieces = tuple(piece for part in alike for piece in part.pieces)
        regions[name] = Region(cells, pieces, nodes)
    return regions


def make_mesh(
    points: np.ndarray,
    blocks: Sequence[tuple[str, np.ndarray]],
    parts: Iterable[tuple[str, Region]],
    labels: Sequence[str] = (),
) -> Mesh:
    """`blocks` are the 3-D cells by type. The regions count them through all blocks.

    The `parts` that have the same name make up one region.
    """
    regions = _joined(parts)
    cell = _one_cell(list(dict.fromkeys(name for name, cells in blocks if len(cells))))
    points = np.asarray(as_real(points, "mesh.points"), float)
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"The mesh's points must have 3 coordinates, got shape {points.shape}.")
    cells = np.concatenate([cells for _, cells in blocks if len(cells)]).astype(int)
    if cells.shape[1] != cell.size:
        raise ValueError(f"The mesh's {cell.name!r} cells have {cells.shape[1]} nodes each.")
    owners = [("An element", cells)]
    for name, region in regions.items():
        owners += [(f"Region {name!r}", x) for _, x in (*region.pieces, (0, region.nodes))]
    for owner, nodes in owners:
        if ((nodes < 0) | (nodes >= len(points))).any():
            raise ValueError(f"{owner} has a node that is not among the mesh's {len(points)}.")
    # Gmsh 2.2 repeats an element for each of its groups.
    first, which = distinct_rows(cells)
    cells, labels = cells[first], [labels[k] for k in first] if len(labels) else ()
    named = {
        name: _without_copies(region._replace(cells=np.unique(which[region.cells])), cells)
        for name, region in regions.items()
    }
    mesh = Mesh(points, cell, cells, named, labels)
    for k in np.flatnonzero((np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1))[:1]:
        raise ValueError(f"The mesh's {mesh.element(k)}, is collapsed: it repeats a node.")
    return mesh
