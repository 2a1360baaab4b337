"""The characteristic matrix K(s) at fixed parameters, as dense terms in double precision."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..._support import to_dense
from ..sums import MatrixSum, sum_by_factor


class Piece(NamedTuple):
    """The term `s**power * exp(-tau s) * matrix`."""

    power: float
    tau: float
    matrix: np.ndarray


def pieces_of(total: MatrixSum, p: np.ndarray) -> list[Piece]:
    """The terms that are not zero, and one at least."""
    pieces = [
        Piece(factor.exponent, factor.tau or 0.0, to_dense(matrix) * np.float64(1))
        for factor, matrix in sum_by_factor(total, p).items()
    ]
    return [piece for piece in pieces if piece.matrix.any()] or pieces[:1]


def blocks_of(pieces: list[Piece], degree: int) -> list[np.ndarray]:
    """The matrices of `1, s, ..., s**degree`, for pieces without delays."""
    zero = np.zeros_like(pieces[0].matrix)
    return [sum((x.matrix for x in pieces if x.power == k), zero) for k in range(degree + 1)]


def value_at(
    pieces: list[Piece], s: Complex[np.ndarray, "*points"], slope: bool = False
) -> Complex[np.ndarray, "*points n n"]:
    """K(s), or with `slope` its derivative K'(s)."""
    total = np.zeros((*s.shape, *pieces[0].matrix.shape), complex)
    for power, tau, matrix in pieces:
        factor = s**power
        if slope:
            factor = (power and power * s ** (power - 1)) - tau * factor
        total += np.multiply.outer(factor * np.exp(-tau * s), matrix)
    return total
