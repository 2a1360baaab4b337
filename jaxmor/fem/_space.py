"""The nodes of the displacement field on a mesh, and the geometry of its elements."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from .._support import AnyArray, fail_if, namespace
from ._cells import Cell, Rule, of_degree, volume_rule
from ._mesh import Mesh, distinct_rows

_FLAT = 1e-12
"""A Jacobian's determinant below this share of the product of its rows' lengths is round-off."""

_MIRRORED = 0.2
"""If a smaller share of the elements is mirrored, the mesh has a handedness and those are faults.
With more, it comes from a program that keeps none, and only overlap shows a fault."""


class Space(NamedTuple):
    """The field's nodes: those of the mesh that it uses, in their order, then the added ones."""

    mesh: Mesh
    cell: Cell
    cells: Int[np.ndarray, "elements size"]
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

    def sides(self, dimension: int) -> Int[np.ndarray, "sides corners"]:
        """The corners in the mesh of all edges or faces, element by element."""
        corners = self.cell.sides(dimension)
        return self.mesh.cells[:, corners].reshape(-1, corners.shape[1])


def incidence(rows: Int[np.ndarray, "k size"], columns: int) -> sp.csr_array:
    owners = np.repeat(np.arange(len(rows)), rows.shape[1])
    marks = sp.csr_array((np.ones(rows.size, bool), (owners, rows.ravel())), (len(rows), columns))
    return marks.astype(np.int32)


def make_space(mesh: Mesh, degree: int) -> Space:
    cell = of_degree(mesh.cell, degree)
    given = min(cell.size, mesh.cell.size)
    own, numbers = np.unique(mesh.cells[:, :given], return_inverse=True)
    cells, count = np.empty((len(mesh.cells), cell.size), int), len(own)
    cells[:, :given] = numbers.reshape(-1, given)
    entries = []
    for size in sorted(set(map(len, cell.parents))):
        local = [k for k, corners in enumerate(cell.parents) if len(corners) == size]
        parents = mesh.cells[:, [cell.parents[k] for k in local]].reshape(-1, size)
        if local[0] >= given:
            first, which = distinct_rows(parents)
            cells[:, local] = count + which.reshape(len(cells), -1)
            count += len(first)
        nodes, first = np.unique(cells[:, local], return_index=True)
        entries.append([np.repeat(nodes, size), parents[first].ravel()])
    rows, columns = np.hstack(entries)
    marks = sp.csr_array((np.ones(len(rows), np.int32), (rows, columns)), (count, len(mesh.points)))
    return Space(mesh, cell, cells, own, marks)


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


def _refuse_overlap(space: Space, signs: np.ndarray) -> None:
    """Two elements on opposite sides of a face go round it in opposite senses."""
    faces, count = space.sides(2), len(space.cell.shape.faces)
    rows, lowest = np.arange(len(faces)), faces.argmin(axis=1)
    rising = faces[rows, (lowest + 1) % faces.shape[1]] < faces[rows, lowest - 1]
    senses, (_, which) = np.where(rising, 1, -1) * np.repeat(signs, count), distinct_rows(faces)
    folded = (np.abs(np.bincount(which, senses)) > 1)[which].reshape(-1, count).sum(axis=1)
    if folded.any():
        element = space.mesh.element(int(folded.argmax()))
        raise ValueError(f"The mesh's {element}, is inverted: it overlaps its neighbours.")


def handedness(space: Space) -> Float[np.ndarray, " elements"]:
    """The sign of each element's Jacobian in the mesh as it was given."""
    coordinates = space.nodes(space.mesh.points)[space.cells]
    rule = volume_rule(space.cell, space.cell.stiffness_degree)
    signs = np.where(_determinant(tangents(rule, coordinates)) @ rule.weights < 0, -1.0, 1.0)
    usual = 1.0 if signs.sum() >= 0 else -1.0
    if space.mesh.oriented and np.mean(signs != usual) <= _MIRRORED:
        return np.full(len(signs), usual)
    _refuse_overlap(space, signs)
    return signs


def volumes(
    mesh: Mesh, rule: Rule, rows: Float[AnyArray, "elements 3 points 3"], signs: np.ndarray
) -> Float[AnyArray, "elements points"]:
    """The volume that each quadrature point stands for."""
    determinant = signs[:, None] * _determinant(rows)
    scale = ((rows**2).sum(axis=-1) ** 0.5).prod(axis=1)
    determinant = fail_if(
        determinant,
        ~(determinant > _FLAT * scale).all(axis=1),
        "An element's Jacobian must be positive throughout: check the order of its nodes, and "
        "their coordinates. Gmsh repairs curved elements with Mesh.HighOrderOptimize = 2.",
        lambda k: f"The mesh's {mesh.element(k)}, is inverted or flat.",
    )
    return determinant * rule.weights


def inverses(
    rows: Float[AnyArray, "elements 3 points 3"],
) -> Float[AnyArray, "elements 3 3 points"]:
    """Entry (i, k) is the derivative of the reference coordinate i by the coordinate k."""
    xp = namespace(rows)
    cofactors = xp.stack([xp.cross(rows[:, i - 2], rows[:, i - 1]) for i in range(3)], axis=1)
    return cofactors.swapaxes(2, 3) / _determinant(rows)[:, None, None]
