"""A checked mesh of solid cells, with its named regions."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .._support import AnyArray, as_real, require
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


class Block(NamedTuple):
    """The elements of one kind."""

    cell: Cell
    cells: Int[np.ndarray, "members size"]
    members: Int[np.ndarray, " members"]
    """Their places among all elements, rising."""

    def rows_of(self, elements: np.ndarray) -> Int[np.ndarray, " rows"]:
        """Those of the elements that are here."""
        rows = np.searchsorted(self.members[:-1], elements)
        return rows[self.members[rows] == elements]


class Stated(NamedTuple):
    """What a deck says beside its mesh. It is read on demand, since arguments may replace it."""

    constant: Callable[[str], Float[np.ndarray, " elements"]] | None = None
    """`young`, `poisson` or `density`, for each element."""
    held: Callable[[], list[Int[np.ndarray, " nodes"]]] | None = None
    """The nodes that are held in each direction."""


class Mesh(NamedTuple):
    points: Float[np.ndarray, "nodes 3"]
    blocks: tuple[Block, ...]
    regions: dict[str, Region]
    labels: Sequence[str] = ()
    """The elements' numbers in the file, if it keeps them."""
    oriented: bool = True
    """Whether the source numbers all elements with one handedness."""
    stated: Stated = Stated()

    @property
    def size(self) -> int:
        return sum(len(block.cells) for block in self.blocks)

    def sides(self, dimension: int) -> Int[np.ndarray, "sides corners"]:
        """The corners of all edges or faces, in the order of `each_side`.

        A triangle repeats its highest one, so all rows are of one length.
        """
        parts = []
        for block, side in each_side(self.blocks, dimension):
            corners = block.cells[:, side]
            parts.append(np.c_[corners, corners.max(axis=1)] if len(side) == 3 else corners)
        return np.concatenate(parts)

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
        centre = self.points[element_nodes(self.blocks, np.array([k]))].mean(axis=0)
        return f"element {number}, near {place(centre)}"


def each_side(blocks: Iterable[Block], dimension: int) -> Iterator[tuple[Block, tuple[int, ...]]]:
    """Each edge or face of each kind of cell, by its corners."""
    return ((block, side) for block in blocks for side in block.cell.sides(dimension))


def element_nodes(blocks: Iterable[Block], elements: np.ndarray) -> Int[np.ndarray, " k"]:
    """Those of some elements, with repetitions."""
    return np.concatenate([block.cells[block.rows_of(elements)].ravel() for block in blocks])


def incidence(rows: Int[np.ndarray, "k size"], columns: int) -> sp.csr_array:
    owners = np.repeat(np.arange(len(rows)), rows.shape[1])
    marks = sp.csr_array((np.ones(rows.size, bool), (owners, rows.ravel())), (len(rows), columns))
    return marks.astype(np.int32)


def meshio_module() -> ModuleType:
    # meshio 5.3 reads and writes wedges of 15 nodes, but has left them out of one table.
    require("meshio._mesh", "fem", "A mesh", "meshio").topological_dimension.setdefault(
        "wedge15", 3
    )
    return require("meshio", "fem", "A mesh")


def place(point: AnyArray) -> str:
    return "({:g}, {:g}, {:g})".format(*point)


def distinct_rows(rows: Int[np.ndarray, "k size"]) -> tuple[np.ndarray, np.ndarray]:
    """Take each row as a set. Give the first row of each set, in order, and each row's set."""
    keys = np.ascontiguousarray(np.sort(rows, axis=1))
    keys = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[which]


def _misfit(first: Cell, second: Cell, where: str = "") -> ValueError:
    return ValueError(
        f"The mesh mixes {first.name!r} and {second.name!r} cells, whose faces do not fit "
        f"together{where}. Join triangles to triangles and quadrilaterals to quadrilaterals, with "
        "equally many nodes."
    )


def _check_kinds(names: Sequence[str]) -> None:
    supported = "tetrahedra of 4 or 10 nodes, wedges of 6, 15 or 18, or bricks of 8, 20 or 27"
    if not names:
        raise ValueError(
            f"The mesh has no 3-D cells; it needs {supported}. If there is any physical group, "
            "Gmsh saves only the cells in groups, so give the volume one too."
        )
    for name in names:
        if name not in CELLS:
            raise ValueError(f"The mesh has cells of the type {name!r}; it needs {supported}.")
    for first, second in itertools.combinations((CELLS[name] for name in names), 2):
        have_quadrilaterals = first.shape.centres and second.shape.centres
        differ_there = have_quadrilaterals and first.is_serendipity != second.is_serendipity
        if first.is_linear != second.is_linear or differ_there:
            raise _misfit(first, second)


def _by_kind(listed: Sequence[tuple[str, np.ndarray]]) -> list[Block]:
    parts = defaultdict(list)
    count = 0
    for name, cells in listed:
        if len(cells):
            parts[name].append((cells, count + np.arange(len(cells))))
        count += len(cells)
    _check_kinds(list(parts))
    blocks = []
    for name, pairs in parts.items():
        cells, members = (np.concatenate(x).astype(int) for x in zip(*pairs))
        if cells.shape[1] != CELLS[name].size:
            raise ValueError(f"The mesh's {name!r} cells have {cells.shape[1]} nodes each.")
        blocks.append(Block(CELLS[name], cells, members))
    return blocks


def _each_once(blocks: list[Block]) -> tuple[tuple[Block, ...], np.ndarray, np.ndarray]:
    """The blocks without repeated elements, those that are kept, and each one's new place."""
    originals = np.empty(sum(len(block.cells) for block in blocks), int)
    for block in blocks:
        first, which = distinct_rows(block.cells)
        originals[block.members] = block.members[first][which]
    kept, places = np.unique(originals, return_inverse=True)
    distinct = []
    for cell, cells, members in blocks:
        is_kept = originals[members] == members
        distinct.append(Block(cell, cells[is_kept], places[members[is_kept]]))
    return tuple(distinct), kept, places


def _refuse_split_faces(mesh: Mesh) -> None:
    """Two triangles on a quadrilateral are joined to it only at its corners."""
    for first, second in itertools.permutations(mesh.blocks, 2):
        squares = [first.cells[:, side] for side in first.cell.sides(2) if len(side) == 4]
        halves = [second.cells[:, side] for side in second.cell.sides(2) if len(side) == 3]
        if not squares or not halves:
            continue
        marks = [incidence(np.concatenate(x), len(mesh.points)) for x in (squares, halves)]
        shared = (marks[0] @ marks[1].T).tocoo()
        for row in shared.row[shared.data == 3]:
            element = mesh.element(first.members[row % len(first.members)])
            raise _misfit(first.cell, second.cell, f" at {element}")


def _without_copies(region: Region, blocks: Sequence[Block]) -> Region:
    """Drop a node set that only repeats the region's cells or pieces, since those say more."""
    if not len(region.nodes) or not (region.pieces or len(region.cells)):
        return region
    pieces = np.concatenate([NONE, *(nodes.ravel() for _, nodes in region.pieces)])
    for nodes in (pieces, element_nodes(blocks, region.cells)):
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
    listed: Sequence[tuple[str, np.ndarray]],
    parts: Iterable[tuple[str, Region]],
    labels: Sequence[str] = (),
) -> Mesh:
    """`listed` has the 3-D cells by type. The regions count them through the whole list.

    The `parts` that have the same name make up one region.
    """
    regions = _joined(parts)
    blocks = _by_kind(listed)
    points = np.asarray(as_real(points, "mesh.points"), float)
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"The mesh's points must have 3 coordinates, got shape {points.shape}.")
    owners = [("An element", block.cells) for block in blocks]
    for name, region in regions.items():
        owners += [(f"Region {name!r}", x) for _, x in (*region.pieces, (0, region.nodes))]
    for owner, nodes in owners:
        if ((nodes < 0) | (nodes >= len(points))).any():
            raise ValueError(f"{owner} has a node that is not among the mesh's {len(points)}.")
    # Gmsh 2.2 repeats an element for each of its groups.
    distinct, kept, places = _each_once(blocks)
    named = {
        name: _without_copies(region._replace(cells=np.unique(places[region.cells])), distinct)
        for name, region in regions.items()
    }
    mesh = Mesh(points, distinct, named, [labels[k] for k in kept] if len(labels) else ())
    for _, cells, members in distinct:
        for k in members[(np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)][:1]:
            raise ValueError(f"The mesh's {mesh.element(k)}, is collapsed: it repeats a node.")
    _refuse_split_faces(mesh)
    return mesh
