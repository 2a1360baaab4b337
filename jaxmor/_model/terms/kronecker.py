"""Terms `H (x ⊗ ... ⊗ x)`, rewritten so that no Kronecker power is ever formed."""

from typing import Any

import numpy as np

from ..._linalg import Dense, Matrix, coordinates
from ..._support import namespace
from ..coefficients import CoefficientLike, as_coefficient
from ..sums import SumLike, as_affine
from .base import Form, Term
from .hadamard import Hadamard
from .monomials import from_products, read_degree


def _distinct_monomials(columns: Any, n: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials that these columns multiply, in sorted order, and the one of each column."""
    shape = (n,) * degree
    indices = np.sort(np.unravel_index(np.asarray(columns, np.int64), shape), axis=0)
    distinct, which = np.unique(np.ravel_multi_index(tuple(indices), shape), return_inverse=True)
    return np.array(np.unravel_index(distinct, shape)), which


def _form(matrix: Matrix, degree: int) -> Form:
    n = matrix.shape[0]
    if degree == 1:
        return Hadamard((matrix,), None)
    if isinstance(matrix, Dense):
        data = namespace(matrix.data).asarray(matrix.data)
        return from_products(data.reshape((n,) * (degree + 1)))
    # Each monomial in use is a product of single states: a Hadamard term of selections.
    rows, columns = matrix.positions()
    indices, which = _distinct_monomials(columns, n, degree)
    count = indices.shape[1]
    factors = (coordinates(np.ones(count), np.arange(count), i, (count, n)) for i in indices)
    return Hadamard(tuple(factors), coordinates(matrix.entries()[2], rows, which, (n, count)))


def kronecker(H: SumLike, degree: int, coefficient: CoefficientLike = 1) -> Term:
    """The term `coefficient * H (x ⊗ ... ⊗ x)` with `degree` factors.

    `H` has shape (n, n**degree). It may be dense or sparse, and need not be symmetric. Give a
    large one in COO or CSR format: CSC stores a pointer for each of its columns.
    """
    degree = read_degree(degree)
    total = as_affine(H, "H")
    n, columns = total.shape
    if columns != n**degree:
        raise ValueError(
            f"`H` must have shape (n, n**{degree}) = {(n, n**degree)}, got {total.shape}."
        )
    scale = as_coefficient(coefficient, "coefficient", takes_s=False)
    forms = tuple(_form(matrix, degree) for matrix in total.matrices)
    return Term(total.times(scale).coefficients, forms)
