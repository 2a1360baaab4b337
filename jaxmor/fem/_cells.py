"""The reference cells in VTK's node order, with scikit-fem's shape functions."""

import functools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from .._support import require

_SIDE_DEGREE = 5
"""Exact for a quadratic shape function times the area element of a flat quadratic face."""


def _indices(text: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


class Shape(NamedTuple):
    """The corners of a tetrahedron or a brick, and how they are joined."""

    corners: tuple[tuple[int, ...], ...]
    edges: tuple[tuple[int, ...], ...]
    faces: tuple[tuple[int, ...], ...]
    """In the order of Abaqus' S1, S2, ..., all turning the same way."""
    centres: tuple[tuple[int, ...], ...] = ()
    """The corners around each node that follows those on the edges."""


_TETRAHEDRON = Shape(
    _indices("000 100 010 001"), _indices("01 12 20 03 13 23"), _indices("012 031 132 230")
)
_BRICK = Shape(
    _indices("000 100 110 010 001 101 111 011"),
    _indices("01 12 23 30 45 56 67 74 04 15 26 37"),
    _indices("0123 4765 0451 1562 2673 3740"),
    _indices("0374 1265 0154 3267 0123 4567 01234567"),
)


class Rule(NamedTuple):
    """A quadrature, with the shape functions at its points."""

    weights: Float[np.ndarray, " points"]
    values: Float[np.ndarray, "points nodes"]
    slopes: Float[np.ndarray, "directions points nodes"]


class Cell(NamedTuple):
    name: str
    """As in meshio."""
    size: int
    shape: Shape
    element: str
    """The class in scikit-fem."""
    stiffness_degree: int
    """The quadratures are exact to these degrees: full integration for an undistorted cell."""
    mass_degree: int

    @property
    def parents(self) -> tuple[tuple[int, ...], ...]:
        """For each node, the corners in whose middle it lies."""
        corners = tuple((k,) for k in range(len(self.shape.corners)))
        return (corners + self.shape.edges + self.shape.centres)[: self.size]

    @property
    def is_linear(self) -> bool:
        return self.size == len(self.shape.corners)

    def sides(self, dimension: int) -> np.ndarray:
        """The corners of each edge (1) or face (2)."""
        return np.array(self.shape.edges if dimension == 1 else self.shape.faces)

    def on_sides(self, dimension: int) -> Bool[np.ndarray, "sides nodes"]:
        sides = self.sides(dimension).tolist()
        return np.array([[set(node) <= set(side) for node in self.parents] for side in sides])


CELLS = {
    cell.name: cell
    for cell in (
        Cell("tetra", 4, _TETRAHEDRON, "ElementTetP1", 1, 2),
        Cell("tetra10", 10, _TETRAHEDRON, "ElementTetP2", 2, 4),
        Cell("hexahedron", 8, _BRICK, "ElementHex1", 3, 3),
        Cell("hexahedron20", 20, _BRICK, "ElementHexS2", 5, 5),
        Cell("hexahedron27", 27, _BRICK, "ElementHex2", 5, 5),
    )
}
BY_SIZE = {cell.size: cell for cell in CELLS.values()}


def of_degree(cell: Cell, degree: int) -> Cell:
    if cell.is_linear == (degree == 1):
        return cell
    family = [other for other in CELLS.values() if other.shape == cell.shape]
    return family[0 if degree == 1 else -1]


def _quadrature(dimension: int, simplex: bool, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points on the unit cube or simplex. All weights are positive, as an energy needs."""
    if simplex and degree <= 2:
        if degree <= 1:
            return np.full((3, 1), 1 / 4), np.array([1 / 6])
        return (5 - 5**0.5) / 20 + np.eye(3, 4) / 5**0.5, np.full(4, 1 / 24)
    # Stroud's conical product: the cube is collapsed, and Gauss-Jacobi takes up the Jacobian.
    powers = np.arange(dimension)[::-1] * simplex
    lines = [scipy.special.roots_jacobi(degree // 2 + 1, power, 0) for power in powers]
    points = np.reshape(np.meshgrid(*((x + 1) / 2 for x, _ in lines)), (dimension, -1))
    weights = np.prod(np.meshgrid(*(w for _, w in lines)), axis=0).ravel() / 2 ** sum(powers + 1)
    if simplex:
        points[1:] *= np.cumprod(1 - points[:-1], axis=0)
    return points, weights


def _shape_functions(cell: Cell, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    element = getattr(require("skfem.element", "fem", "A mesh", "scikit-fem"), cell.element)()
    corners = np.array(cell.shape.corners)
    places = [corners[list(node)].mean(axis=0) for node in cell.parents]
    order = [np.abs(element.doflocs - place).sum(axis=1).argmin() for place in places]
    values, slopes = zip(*(element.lbasis(at, k) for k in order))
    return np.stack(values, axis=-1), np.stack(slopes, axis=-1)


@functools.cache
def volume_rule(cell: Cell, degree: int) -> Rule:
    points, weights = _quadrature(3, cell.shape == _TETRAHEDRON, degree)
    return Rule(weights, *_shape_functions(cell, points))


@functools.cache
def side_rule(cell: Cell, dimension: int, side: int) -> Rule:
    """The rule on one edge or face. Its slopes are along that side."""
    corners = np.array(cell.shape.corners)[cell.sides(dimension)[side]]
    axes = (corners[[1, -1]] - corners[0])[:dimension]
    points, weights = _quadrature(dimension, len(corners) == 3, _SIDE_DEGREE)
    values, slopes = _shape_functions(cell, corners[0][:, None] + axes.T @ points)
    return Rule(weights, values, np.tensordot(axes, slopes, 1))
