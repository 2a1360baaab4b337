"""The characteristic matrix K(s) at fixed parameters, as dense terms in double precision."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..._support import to_dense
from ..sums import MatrixSum, sum_by_factor


class QuasiMonomial(NamedTuple):
    """The term `s**power * exp(-tau s) * matrix`."""

    power: float
    tau: float
    matrix: np.ndarray


def characteristic_terms(total: MatrixSum, p: np.ndarray) -> list[QuasiMonomial]:
    """The terms that are not zero, and one at least."""
    terms = [
        QuasiMonomial(factor.exponent, factor.tau or 0.0, to_dense(matrix) * np.float64(1))
        for factor, matrix in sum_by_factor(total, p).items()
    ]
    return [term for term in terms if term.matrix.any()] or terms[:1]


def blocks_of(terms: list[QuasiMonomial], degree: int) -> list[np.ndarray]:
    """The matrices of `1, s, ..., s**degree`, for terms without delays."""
    zero = np.zeros_like(terms[0].matrix)
    return [sum((x.matrix for x in terms if x.power == k), zero) for k in range(degree + 1)]


def value_at(
    terms: list[QuasiMonomial], s: Complex[np.ndarray, "*points"], slope: bool = False
) -> Complex[np.ndarray, "*points n n"]:
    """K(s), or with `slope` its derivative K'(s)."""
    total = np.zeros((*s.shape, *terms[0].matrix.shape), complex)
    for power, tau, matrix in terms:
        factor = s**power
        if slope:
            factor = (power and power * s ** (power - 1)) - tau * factor
        total += np.multiply.outer(factor * np.exp(-tau * s), matrix)
    return total
