"""Choosing a solver from the sparsity pattern, once per system."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._support import check_size, on_cpu, settings, to_device
from ..storage import NARROW_BAND, SMALL, Dense, Diagonals, Matrix
from .banded import BandedLU
from .base import Solver
from .block import BlockLU
from .dense import DenseLU
from .partitioned import PartitionedQR
from .sparse import SparseLU
from .tridiagonal import TridiagonalLU

NAMES = ("dense", "tridiagonal", "banded", "partitioned", "block", "sparse")
_LEAST_BLOCK = 16
"""Smaller blocks would mean a long sequential loop."""


def _pattern(matrices: tuple[Matrix, ...]) -> sp.csr_array:
    rows, columns = np.concatenate([matrix.positions() for matrix in matrices], axis=1)
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=matrices[0].shape)


def _has_long_row(matrix: Matrix) -> bool:
    """Whether a row rules out a narrow band in any order, which saves the search for one."""
    if isinstance(matrix, Diagonals):
        return False
    rows, columns = matrix.positions()
    longest = np.bincount(rows, minlength=1).argmax()
    return len(np.unique(columns[rows == longest])) > 2 * NARROW_BAND + 1


def _narrowest_band(matrices: tuple[Matrix, ...]) -> tuple[int, int, np.ndarray | None]:
    """The lower and upper bandwidths, and the reordering that gives them if one helps.

    Cuthill and McKee, "Reducing the bandwidth of sparse symmetric matrices" (1969), reversed.
    """
    if all(isinstance(matrix, Diagonals) for matrix in matrices):
        offsets = [o for m in matrices if isinstance(m, Diagonals) for o in m.offsets]
        if max(map(abs, offsets)) <= 1:
            return 1, 1, None
    pattern = _pattern(matrices)
    rows, columns = pattern.nonzero()
    order = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), symmetric_mode=True)
    position = np.argsort(order)
    given, reordered = (
        (int(distance.max(initial=1)), int((-distance).max(initial=1)))
        for distance in (rows - columns, position[rows] - position[columns])
    )
    return (*reordered, order) if max(reordered) < max(given) else (*given, None)


def choose_solver(matrices: tuple[Matrix, ...], name: str | None = None) -> Solver:
    if name is not None and name not in NAMES:
        raise ValueError(f"`solver` must be one of {', '.join(NAMES)}, got {name!r}.")
    n = matrices[0].shape[0]
    if n == 1 or name == "dense" or (not name and any(isinstance(m, Dense) for m in matrices)):
        check_size((n, n), "K as a dense matrix", "Choose another `solver`.")
        return DenseLU()
    # Only the sparse solver can wait for a pattern until the program runs.
    if name is None and any(matrix.has_traced_pattern for matrix in matrices):
        name = "sparse"
    if name == "sparse" or (
        not name and on_cpu() and n > SMALL and any(map(_has_long_row, matrices))
    ):
        return SparseLU.of(matrices)
    lower, upper, order = _narrowest_band(matrices)
    width = max(lower, upper)
    block = max(width, min(_LEAST_BLOCK, n))
    # One point's complex factors. A sweep fits as many points as it can into the same budget.
    fits = 16 * n * BlockLU(block, block).entries_per_row(n) <= settings.memory
    if name is None and width <= NARROW_BAND:
        # Row by row measures faster on a CPU, and would leave an accelerator waiting.
        name = "partitioned" if not on_cpu() else "tridiagonal" if width == 1 else "banded"
    elif name is None:
        if n <= SMALL:
            return DenseLU()
        if on_cpu() or not fits:
            return SparseLU.of(matrices)
        name = "block"
    if name == "tridiagonal" and width > 1:
        raise ValueError(f"`solver` cannot be 'tridiagonal': K has half-bandwidth {width}.")
    if name == "partitioned" and width > 4 * NARROW_BAND:
        raise ValueError(
            f"`solver` cannot be 'partitioned': K has half-bandwidth {width}, above "
            f"{4 * NARROW_BAND}. Use 'block' or 'sparse'."
        )
    if not fits:
        check_size((n, 3 * width), f"The band of K (half-width {width})", "Use solver='sparse'.")
    maps = () if order is None else (to_device(order), to_device(np.argsort(order)))
    if name == "block":
        return BlockLU(block, block, *maps)
    kinds = {"tridiagonal": TridiagonalLU, "banded": BandedLU, "partitioned": PartitionedQR}
    return kinds[name](lower, upper, *maps)  # type: ignore[abstract]
