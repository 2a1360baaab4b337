"""The lowest eigenvectors of a large `K x = omega^2 M x`, from one factorization.

This is Davidson's method in blocks: each step solves the projected problem, and adds
`(K + shift M)^-1` times its residuals to the basis (Morgan and Scott, "Generalizations of
Davidson's Method for Computing Eigenvalues of Sparse Symmetric Matrices", SIAM J. Sci. Stat.
Comput. 7, 1986). That spans what Lanczos's method does with shift and invert. But residuals hold
no rigid motion for the factors to magnify, and the basis needs no definite M.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._support import HostMatrix, by_parts, norm, ratio, threaded_blas
from ..subspaces import new_directions
from .pencil import EPS, NO_MODES, eigenpairs

ACCURACY = 1e-8
"""Of a shape. A frequency has the square of it."""
_ROUGH_ACCURACY = 1e-6
"""It is enough once the residual is rounding error, which a slender part's factors magnify."""
_SAME = 1e-8
"""Squared frequencies that differ by less than this share are one repeated frequency."""
_GUARDS = 3
"""The block has at least so many vectors more than are wanted, which speeds up the last ones."""
_MOST_COPIES = 32
"""Of the last frequency, no more copies than this are sought beyond those that were asked for."""
_WHOLE = 200
"""Up to this order, the whole space costs less than a search."""
_BLOCKS_HELD = 6
"""A larger basis restarts from its lowest vectors."""
_PATIENCE = 20
"""So many steps show that the frequencies crowd, as those of a bladed disc do."""
_STEPS = 200

Rows = Inexact[np.ndarray, "k n"]


class Problem(NamedTuple):
    K: HostMatrix
    M: HostMatrix
    symmetric: bool
    shift: float
    scale: Float[np.ndarray, " n"]
    """That of the states which takes the units out of `K + shift M`."""
    solve: Callable[[float, np.ndarray], np.ndarray]
    """With that matrix at any shift, for real columns."""

    def inverse(self, rows: Rows) -> Rows:
        solved = by_parts(functools.partial(self.solve, self.shift), rows.T).T
        if not np.isfinite(solved).all():
            raise ValueError(NO_MODES)
        return solved

    def rounding(self, shapes: Rows) -> Float[np.ndarray, " k"]:
        """A bound on what the last digits of K do to the `omega^2` of each shape of unit mass."""
        return EPS * norm(shapes / self.scale, 1) ** 2


def times(matrix: HostMatrix, rows: Rows) -> Rows:
    return by_parts(matrix.__matmul__, np.ascontiguousarray(rows.T)).T


def clusters(squares: Inexact[np.ndarray, " k"], rounding: np.ndarray) -> np.ndarray:
    """A rising label for each of these sorted values, which the copies of one share."""
    allowed = _SAME * np.abs(squares) + 4 * rounding
    is_new = np.abs(np.diff(squares)) > allowed[1:]
    return np.concatenate([[0], np.cumsum(is_new)])[: len(squares)]


class _Basis:
    """Rows that are orthonormal once they are divided by the scale, and both projections."""

    def __init__(self, problem: Problem):
        self._problem = problem
        self._rows = np.zeros((0, len(problem.scale)))
        self._projected = np.zeros((2, 0, 0))

    def __len__(self) -> int:
        return len(self._rows)

    def lacking(self, vectors: Rows) -> Rows:
        """What these hold beyond the basis, over the scale."""
        rows = vectors / self._problem.scale
        with threaded_blas(len(rows) * self._rows.size):
            return rows - (rows @ self._rows.T) @ self._rows

    def extend(self, rows: Rows, floor: float) -> int:
        """By what rows over the scale hold above the floor. It says how many were added."""
        if np.iscomplexobj(rows):
            rows = np.vstack([rows.real, rows.imag])
        with threaded_blas(len(rows) * self._rows.size):
            added = new_directions(self._rows, rows, floor)
            self.append(added)
        return len(added)

    def append(self, added: Rows) -> None:
        problem = self._problem
        old = len(self)
        self._rows = np.vstack([self._rows, added])
        self._projected = np.pad(self._projected, ((0, 0), (0, len(added)), (0, len(added))))
        vectors = added * problem.scale
        for projected, matrix in zip(self._projected, (problem.K, problem.M)):
            projected[:, old:] = self._rows @ (times(matrix, vectors) * problem.scale).T
            if problem.symmetric:
                projected[old:, :old] = projected[:old, old:].T
            else:
                projected[old:] = (times(matrix.T, vectors) * problem.scale) @ self._rows.T

    def pairs(self) -> tuple[np.ndarray, Inexact[np.ndarray, "k size"]]:
        K, M = self._projected
        return eigenpairs(K, M, self._problem.symmetric)

    def vectors(self, coordinates: np.ndarray) -> Rows:
        with threaded_blas(len(coordinates) * self._rows.size):
            return (coordinates @ self._rows) * self._problem.scale

    def restart(self, coordinates: np.ndarray) -> None:
        if np.iscomplexobj(coordinates):
            coordinates = np.vstack([coordinates.real, coordinates.imag])
        unit = ratio(coordinates, norm(coordinates, 1)[:, None])
        _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
        mix = directions[sizes > len(self) * EPS]
        self._rows = mix @ self._rows
        self._projected = mix @ self._projected @ mix.T


def _draw(problem: Problem, basis: _Basis, count: int, random: np.random.Generator) -> int:
    """Add the responses to random inertial loads, and say how many were new.

    A block finds as many copies of a repeated frequency as it has such vectors.
    """
    loads = times(problem.M, random.standard_normal((count, len(problem.scale))) * problem.scale)
    if len(basis):
        # Otherwise the rigid motions, which are found first, would drown the rest again.
        known = basis.vectors(basis.pairs()[1])
        inertia = times(problem.M, known)
        weights = np.linalg.lstsq(known @ inertia.T, known @ loads.T)[0]
        loads = loads - (weights.T @ inertia).real
    rows = problem.inverse(loads) / problem.scale
    return basis.extend(ratio(rows, norm(rows, 1)[:, None]), ACCURACY)


def _with_copies(problem: Problem, squares: np.ndarray, shapes: Rows, count: int) -> int:
    """The count, raised so that it does not part the copies of a frequency."""
    if len(shapes) <= count:
        return len(shapes)
    labels = clusters(squares[: len(shapes)], problem.rounding(shapes))
    return min(int((labels <= labels[count - 1]).sum()), count + _MOST_COPIES)


def _of_whole_space(problem: Problem, count: int) -> tuple[np.ndarray, Rows]:
    basis = _Basis(problem)
    basis.append(np.eye(len(problem.scale)))
    squares, coordinates = basis.pairs()
    shapes = basis.vectors(coordinates[: count + _MOST_COPIES])
    return squares, shapes[: _with_copies(problem, squares, shapes, count)]


def _shifted_to(problem: Problem, squares: np.ndarray) -> Problem:
    """With factors just below these values, which lie too close together for the first ones."""
    lowest = squares.real.min()
    shift = 2 * np.ptp(squares.real) + _SAME * lowest - lowest
    return problem._replace(shift=shift) if shift < 0 else problem


def lowest_pairs(
    problem: Problem, count: int, say: Callable[[str], None]
) -> tuple[Inexact[np.ndarray, " known"], Rows]:
    """The shapes of the `count` values `omega^2` nearest to zero, and of any copies of the last.

    There are fewer if M has a lower rank. The values go on beyond the shapes, as rough estimates.
    """
    n = len(problem.scale)
    guards = max(_GUARDS, count // 8)
    if n <= max(_WHOLE, _BLOCKS_HELD * (count + guards)):
        return _of_whole_space(problem, count)

    random = np.random.default_rng(0)
    basis = _Basis(problem)
    wanted = count
    drawn = 0
    for step in range(1, _STEPS + 1):
        block = wanted + guards
        while drawn < block:
            added = _draw(problem, basis, block - drawn, random)
            drawn += added or block
        squares, coordinates = basis.pairs()
        shapes = basis.vectors(coordinates[:block])
        wanted = _with_copies(problem, squares, shapes, count)

        residuals = times(problem.K, shapes) - squares[:block, None] * times(problem.M, shapes)
        sizes = norm(shapes / problem.scale, 1)
        lacking = basis.lacking(problem.inverse(residuals))
        errors = norm(lacking, 1) / sizes
        is_rounding = norm(residuals * problem.scale, 1) < 100 * EPS * sizes
        is_open = errors > np.where(is_rounding, _ROUGH_ACCURACY, ACCURACY)
        say(f"finding modes: {np.count_nonzero(~is_open[:wanted])} of {wanted}")
        if not is_open[:wanted].any() and wanted + guards <= drawn:
            return squares, shapes[:wanted]

        if step % _PATIENCE == 0 and is_open.any():
            problem = _shifted_to(problem, squares[is_open.argmax() : block])
        if len(basis) + is_open.sum() > _BLOCKS_HELD * block:
            basis.restart(coordinates[: _BLOCKS_HELD * block // 2])
        lacking = lacking[is_open]
        basis.extend(lacking / norm(lacking, 1)[:, None], ACCURACY)
    raise ValueError(
        f"The modes of `system` have not converged in {_STEPS} steps. Check that its M and K are "
        "those of a structure, or change `count`."
    )
