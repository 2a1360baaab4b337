"""The reference cells in VTK's node order, with their Lagrange and serendipity shape functions."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

_SIDE_DEGREE = 5
"""Exact for a quadratic shape function times the area element of a flat quadratic face."""


def _indices(text: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


class Shape(NamedTuple):
    """The corners of a tetrahedron, a wedge or a brick, and how they are joined."""

    simplex: int
    """It is the product of a simplex along so many axes, and of a line along each other one."""
    corners: tuple[tuple[int, ...], ...]
    edges: tuple[tuple[int, ...], ...]
    faces: tuple[tuple[int, ...], ...]
    """In the order of Abaqus' S1, S2, ..., all turning the same way."""
    centres: tuple[tuple[int, ...], ...] = ()
    """The corners around each node that follows those on the edges."""


_TETRAHEDRON = Shape(
    3, _indices("000 100 010 001"), _indices("01 12 20 03 13 23"), _indices("012 031 132 230")
)
_WEDGE = Shape(
    2,
    _indices("000 100 010 001 101 011"),
    _indices("01 12 20 34 45 53 03 14 25"),
    _indices("012 354 0341 1452 2530"),
    _indices("0143 1254 2035"),
)
_BRICK = Shape(
    1,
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

    @property
    def is_serendipity(self) -> bool:
        """Whether it is quadratic, but lacks the nodes within its quadrilaterals."""
        return bool(self.shape.centres) and self.size == len(self.shape.corners + self.shape.edges)

    def sides(self, dimension: int) -> tuple[tuple[int, ...], ...]:
        """The corners of each edge (1) or face (2)."""
        return self.shape.edges if dimension == 1 else self.shape.faces

    def on_side(self, corners: tuple[int, ...]) -> Bool[np.ndarray, " nodes"]:
        return np.array([set(node) <= set(corners) for node in self.parents])


CELLS = {
    cell.name: cell
    for cell in (
        Cell("tetra", 4, _TETRAHEDRON, 1, 2),
        Cell("tetra10", 10, _TETRAHEDRON, 2, 4),
        Cell("wedge", 6, _WEDGE, 3, 3),
        Cell("wedge15", 15, _WEDGE, 5, 5),
        Cell("wedge18", 18, _WEDGE, 5, 5),
        Cell("hexahedron", 8, _BRICK, 3, 3),
        Cell("hexahedron20", 20, _BRICK, 5, 5),
        Cell("hexahedron27", 27, _BRICK, 5, 5),
    )
}
BY_SIZE = {cell.size: cell for cell in CELLS.values()}


def of_degree(cell: Cell, degree: int) -> Cell:
    if cell.is_linear == (degree == 1):
        return cell
    family = [other for other in CELLS.values() if other.shape == cell.shape]
    return family[0 if degree == 1 else -1]


def _quadrature(dimension: int, simplex: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points on a simplex times lines. All weights are positive, as an energy needs."""
    if simplex == 3 and degree <= 2:
        if degree <= 1:
            return np.full((3, 1), 1 / 4), np.array([1 / 6])
        return (5 - 5**0.5) / 20 + np.eye(3, 4) / 5**0.5, np.full(4, 1 / 24)
    # Stroud's conical product: the cube is collapsed, and Gauss-Jacobi takes up the Jacobian.
    powers = np.maximum(simplex - 1 - np.arange(dimension), 0)
    lines = [scipy.special.roots_jacobi(degree // 2 + 1, power, 0) for power in powers]
    points = np.reshape(np.meshgrid(*((x + 1) / 2 for x, _ in lines)), (dimension, -1))
    weights = np.prod(np.meshgrid(*(w for _, w in lines)), axis=0).ravel() / 2 ** sum(powers + 1)
    points[1:simplex] *= np.cumprod(1 - points[: simplex - 1], axis=0)
    return points, weights


def _exponents(cell: Cell) -> Int[np.ndarray, "nodes 3"]:
    """Those of the monomials that the shape functions span.

    They have the cell's degree in each factor of its shape. A serendipity cell keeps those that are
    quadratic in at most one (Arnold and Awanou, 2011).
    """
    degree = 1 if cell.is_linear else 2
    simplex = cell.shape.simplex
    found = []
    for exponents in itertools.product(range(degree + 1), repeat=3):
        degrees = [sum(exponents[:simplex]), *exponents[simplex:]]
        if max(degrees) <= degree and not (cell.is_serendipity and degrees.count(2) > 1):
            found.append(exponents)
    return np.array(found)


def _monomials(at: Float[np.ndarray, "3 points"], exponents: np.ndarray) -> np.ndarray:
    """In the coordinates `2 x - 1`, which are whole numbers at the nodes."""
    return ((2 * at.T[:, None] - 1) ** exponents).prod(axis=-1)


def _shape_functions(cell: Cell, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    corners = np.array(cell.shape.corners)
    places = np.transpose([corners[list(node)].mean(axis=0) for node in cell.parents])
    exponents = _exponents(cell)
    # The coefficients are multiples of 1/8, so rounding makes them exact.
    coefficients = np.rint(8 * np.linalg.inv(_monomials(places, exponents))) / 8
    slopes = []
    for axis in np.eye(3, dtype=int):
        lowered = np.maximum(exponents - axis, 0)
        slopes.append(2 * (exponents @ axis) * _monomials(at, lowered) @ coefficients)
    return _monomials(at, exponents) @ coefficients, np.stack(slopes)


@functools.cache
def volume_rule(cell: Cell, degree: int) -> Rule:
    points, weights = _quadrature(3, cell.shape.simplex, degree)
    return Rule(weights, *_shape_functions(cell, points))


@functools.cache
def side_rule(cell: Cell, side: tuple[int, ...]) -> Rule:
    """The rule on the edge or face with these corners. Its slopes are along that side."""
    corners = np.array(cell.shape.corners)[list(side)]
    dimension = min(len(side) - 1, 2)
    axes = (corners[[1, -1]] - corners[0])[:dimension]
    points, weights = _quadrature(dimension, 2 if len(side) == 3 else 1, _SIDE_DEGREE)
    values, slopes = _shape_functions(cell, corners[0][:, None] + axes.T @ points)
    return Rule(weights, values, np.tensordot(axes, slopes, 1))
