"""The nodes of the displacement field on a mesh, and the geometry of its elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from .._support import AnyArray, fail_if, namespace
from ._cells import Rule, of_degree, volume_rule
from ._mesh import Block, Mesh, distinct_rows, each_side, incidence

_FLAT = 1e-12
"""A Jacobian's determinant below this share of the product of its rows' lengths is round-off."""

_MIRRORED = 0.2
"""If a smaller share of the elements is mirrored, the mesh has a handedness and those are faults.
With more, it comes from a program that keeps none, and only overlap shows a fault."""


class Space(NamedTuple):
    """The field's nodes: those of the mesh that it uses, in their order, then the added ones."""

    mesh: Mesh
    blocks: tuple[Block, ...]
    """Those of the mesh, with the field's cells and nodes."""
    own: Int[np.ndarray, " own"]
    """The mesh's numbers of the first nodes."""
    parents: sp.csr_array
    """For each node, a row that marks the corners in the mesh in whose middle it lies."""

    @property
    def size(self) -> int:
        return self.parents.shape[0]

    def nodes(self, points: Float[AnyArray, "points 3"]) -> Float[AnyArray, "nodes 3"]:
        """The field's nodes, if the mesh has these coordinates."""
        added, parts = self.parents[len(self.own) :], [points[self.own]]
        counts = np.diff(added.indptr)
        for count in np.unique(counts):
            parts.append(points[added[counts == count].indices.reshape(-1, count)].mean(axis=1))
        return namespace(points).concatenate(parts)

    def spanned(self, pieces: Int[np.ndarray, "pieces size"]) -> Bool[np.ndarray, " nodes"]:
        """The nodes that have all their parents in one of these sets of the mesh's nodes."""
        shared = (self.parents @ incidence(pieces, len(self.mesh.points)).T).tocoo()
        whole = shared.data == np.diff(self.parents.indptr)[shared.row]
        return np.bincount(shared.row[whole], minlength=self.size) > 0


class Geometry(NamedTuple):
    """A block's elements at the points of a quadrature."""

    block: Block
    rule: Rule
    rows: Float[AnyArray, "elements 3 points 3"]
    """Those of the Jacobian."""
    volumes: Float[AnyArray, "elements points"]
    """The volume that each point stands for."""


def make_space(mesh: Mesh, degree: int) -> Space:
    kinds = [of_degree(block.cell, degree) for block in mesh.blocks]
    given = [block.cells[:, : cell.size] for block, cell in zip(mesh.blocks, kinds)]
    own = np.unique(np.concatenate([cells.ravel() for cells in given]))
    tables = [np.empty((len(cells), cell.size), int) for cells, cell in zip(given, kinds)]
    for table, cells in zip(tables, given):
        table[:, : cells.shape[1]] = np.searchsorted(own, cells)
    count = len(own)
    entries = []
    # The corners come first, then the middles of the edges, of the faces and of the cells.
    for size in sorted({len(corners) for cell in kinds for corners in cell.parents}):
        local = [[k for k, x in enumerate(cell.parents) if len(x) == size] for cell in kinds]
        parts = []
        for cell, cells, columns in zip(kinds, given, local):
            corners = np.array([cell.parents[k] for k in columns], int)
            parts.append(cells[:, corners].reshape(-1, size))
        parents = np.concatenate(parts)
        if size > 1 and mesh.blocks[0].cell.is_linear:
            first, which = distinct_rows(parents)
            added = np.split(count + which, np.cumsum(list(map(len, parts))))
            for table, columns, numbers in zip(tables, local, added):
                table[:, columns] = numbers.reshape(len(table), len(columns))
            count += len(first)
        numbers = np.concatenate([x[:, columns].ravel() for x, columns in zip(tables, local)])
        nodes, first = np.unique(numbers, return_index=True)
        entries.append([np.repeat(nodes, size), parents[first].ravel()])
    rows, columns = np.hstack(entries)
    marks = sp.csr_array((np.ones(len(rows), np.int32), (rows, columns)), (count, len(mesh.points)))
    blocks = map(Block, kinds, tables, (block.members for block in mesh.blocks))
    return Space(mesh, tuple(blocks), own, marks)


def tangents(
    rule: Rule, coordinates: Float[AnyArray, "elements nodes 3"]
) -> Float[AnyArray, "elements directions points 3"]:
    """The derivatives of the position along the reference directions: the Jacobian's rows."""
    # Far from the origin, the differences within a small element would lose their digits.
    local = coordinates - coordinates[:, :1]
    flat = rule.slopes.reshape(-1, rule.slopes.shape[-1]) @ local
    return flat.reshape(len(coordinates), *rule.slopes.shape[:2], 3)


def _determinant(rows: AnyArray) -> Float[AnyArray, "elements points"]:
    return (rows[:, 0] * namespace(rows).cross(rows[:, 1], rows[:, 2])).sum(axis=-1)


def _refuse_overlap(mesh: Mesh, signs: Float[np.ndarray, " elements"]) -> None:
    """Two elements on opposite sides of a face go round it in opposite senses."""
    senses = []
    owners = []
    for block, side in each_side(mesh.blocks, 2):
        faces = block.cells[:, side]
        rows, lowest = np.arange(len(faces)), faces.argmin(axis=1)
        rising = faces[rows, (lowest + 1) % len(side)] < faces[rows, lowest - 1]
        senses.append(np.where(rising, 1, -1) * signs[block.members])
        owners.append(block.members)
    _, which = distinct_rows(mesh.sides(2))
    is_folded = (np.abs(np.bincount(which, np.concatenate(senses))) > 1)[which]
    if is_folded.any():
        element = mesh.element(int(np.bincount(np.concatenate(owners), is_folded).argmax()))
        raise ValueError(f"The mesh's {element}, is inverted: it overlaps its neighbours.")


def handedness(space: Space) -> Float[np.ndarray, " elements"]:
    """The sign of each element's Jacobian in the mesh as it was given."""
    nodes = space.nodes(space.mesh.points)
    signs = np.empty(space.mesh.size)
    for cell, cells, members in space.blocks:
        rule = volume_rule(cell, cell.stiffness_degree)
        own = np.where(_determinant(tangents(rule, nodes[cells])) @ rule.weights < 0, -1.0, 1.0)
        # Programs disagree about wedges, so each kind of cell may have its own handedness.
        usual = 1.0 if own.sum() >= 0 else -1.0
        has_one = space.mesh.oriented and np.mean(own != usual) <= _MIRRORED
        signs[members] = usual if has_one else own
    if np.ptp(signs) or not space.mesh.oriented:
        _refuse_overlap(space.mesh, signs)
    return signs


def _geometry(
    mesh: Mesh, block: Block, degree: int, nodes: AnyArray, signs: np.ndarray
) -> Geometry:
    rule = volume_rule(block.cell, degree)
    rows = tangents(rule, nodes[block.cells])
    determinant = signs[block.members, None] * _determinant(rows)
    scale = ((rows**2).sum(axis=-1) ** 0.5).prod(axis=1)
    determinant = fail_if(
        determinant,
        ~(determinant > _FLAT * scale).all(axis=1),
        "An element's Jacobian must be positive throughout: check the order of its nodes, and "
        "their coordinates. Gmsh repairs curved elements with Mesh.HighOrderOptimize = 2.",
        lambda k: f"The mesh's {mesh.element(block.members[k])}, is inverted or flat.",
    )
    return Geometry(block, rule, rows, determinant * rule.weights)


def geometries(
    space: Space, degrees: Sequence[int], nodes: Float[AnyArray, "nodes 3"], signs: np.ndarray
) -> list[Geometry]:
    """For each block, by the quadrature of its degree."""
    pairs = zip(space.blocks, degrees)
    return [_geometry(space.mesh, block, degree, nodes, signs) for block, degree in pairs]


def inverses(
    rows: Float[AnyArray, "elements 3 points 3"],
) -> Float[AnyArray, "elements 3 3 points"]:
    """Entry (i, k) is the derivative of the reference coordinate i by the coordinate k."""
    xp = namespace(rows)
    cofactors = xp.stack([xp.cross(rows[:, i - 2], rows[:, i - 1]) for i in range(3)], axis=1)
    return cofactors.swapaxes(2, 3) / _determinant(rows)[:, None, None]
