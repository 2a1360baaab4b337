"""Symmetrization and matricization of explicit tensors. The reduction itself needs neither."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from ..._linalg import MatrixLike, sparse_entries
from ..._support import as_count, as_numbers, check_size, to_device
from .monomials import read_degree


class _Tensor:
    """A matrix (n, m n^k) seen as the array (n, m, n, ..., n), whose axes can be permuted."""

    def __init__(self, H: Any, degree: int):
        self.entries = sparse_entries(H, "H")
        self.H = H if self.entries is not None else as_numbers(H, "H")
        shape = self.H.shape
        if len(shape) != 2 or 0 in shape or shape[1] % shape[0] ** degree:
            raise ValueError(f"`H` must have shape (n, m * n**{degree}), got {shape}.")
        self.shape = (shape[0], shape[1] // shape[0] ** degree, *(shape[0],) * degree)

    def permuted(self, axes: list[int]) -> Any:
        """The matrix whose rows are the first of `axes`."""
        shape = [self.shape[axis] for axis in axes]
        if self.entries is None:
            return self.H.reshape(self.shape).transpose(axes).reshape(shape[0], -1)
        rows, columns, values = self.entries
        index = (rows, *np.unravel_index(columns, self.shape[1:]))
        columns = np.ravel_multi_index([index[axis] for axis in axes[1:]], shape[1:])
        return sp.csr_array((values, (index[axes[0]], columns)), (shape[0], math.prod(shape[1:])))


def _result(matrix: Any) -> Any:
    return matrix if sp.issparse(matrix) else to_device(matrix)


def symmetrize(H: MatrixLike, degree: int) -> Array | sp.csr_array:
    """The matrix that equals `H` on `x ⊗ ... ⊗ x`, and is blind to the order of distinct factors.

    `H` has shape (n, n**degree), or (n, m * n**degree) for a term `H (u ⊗ x ⊗ ... ⊗ x)`, whose
    input slot stays in place. A sparse `H` gives a SciPy sparse result.
    """
    degree = read_degree(degree)
    tensor = _Tensor(H, degree)
    if tensor.entries is not None:
        count = len(tensor.entries[0])
        check_size((count, math.factorial(degree)), "The symmetrized `H`", "Use it as it is.")
    # If the first k slots are symmetric, swapping the next with each of them is all that is left.
    for last in range(3, degree + 2):
        total = tensor.permuted(list(range(degree + 2)))
        for other in range(2, last):
            axes = list(range(degree + 2))
            axes[other], axes[last] = last, other
            total = total + tensor.permuted(axes)
        tensor = _Tensor(total / (last - 1), degree)
    return _result(tensor.permuted(list(range(degree + 2))))


def matricize(H: MatrixLike, degree: int, mode: int) -> Array | sp.csr_array:
    """The mode-`mode` matricization of the tensor whose mode-1 matricization is `H`.

    Modes count from 1, and mode 2 is the last Kronecker factor, so for degree 2
    `w @ H @ kron(a, b) == b @ matricize(H, 2, 2) @ kron(a, w)`. `H` is as in `symmetrize`.
    """
    degree = read_degree(degree)
    mode = as_count(mode, "mode")
    tensor = _Tensor(H, degree)
    modes = degree + 1 + (tensor.shape[1] > 1)
    if mode > modes:
        raise ValueError(f"`mode` must be at most {modes} for this tensor, got {mode}.")
    axes = [*range(1, degree + 2), 0]
    return _result(tensor.permuted([axes.pop(-mode), *axes]))
