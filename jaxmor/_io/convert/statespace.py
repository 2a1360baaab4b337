"""The dense form `x' = A x + B u`, `y = C x + D u`, which control libraries hold."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._model import System, equilibrate, first_order
from ..._reduction import Reduction
from ..._support import Numbers, as_numbers, to_dense
from .linear import LARGEST_DENSE, read_linear

# Past this, inverting E leaves fewer than four digits.
_WORST_CONDITION = 1e12

STATIC_GAIN = "`model` is a static gain: it has no states."

_Polynomials = Sequence[Sequence[Numbers]] | np.ndarray


def to_state_space(
    system: System | Reduction, p: Numbers | None, target: str
) -> tuple[np.ndarray, ...]:
    """A, B, C and D. A second-order system gets the states `(x, x')`."""
    K, delayed, B, C, D = read_linear(system, p, target)
    n, m = B.shape
    size = n * (len(K) - 1)
    if delayed:
        raise ValueError(f"`system` has delays, which {target} cannot hold. `to_pymor` keeps them.")
    if size > LARGEST_DENSE and all(map(sp.issparse, K)):
        raise ValueError(
            f"`system` is sparse with {size:,} states, and {target} would make it dense (the limit "
            f"is {LARGEST_DENSE:,}). Reduce it first, or use `to_pymor`."
        )
    *lower, leading = map(to_dense, K)
    if not leading.any() or np.linalg.cond(equilibrate([leading])[0], 1) > _WORST_CONDITION:
        raise ValueError(
            f"`system` has a singular {'E' if size == n else 'M'}, which {target} cannot hold. "
            "`to_pymor` keeps it."
        )
    # Pivoting compares rows, so they must be of one scale.
    scale = 1 / np.abs(leading).max(axis=1, keepdims=True)
    last = np.linalg.solve(scale * leading, scale * np.hstack([*(-k for k in lower), to_dense(B)]))
    AB = np.vstack([np.eye(size - n, size + m, k=n), last])
    outputs = np.pad(np.hstack([to_dense(c) for c in C]), ((0, 0), (0, size - n * len(C))))
    feedthrough = np.zeros((len(outputs), m)) if D is None else to_dense(D)
    return AB[:, :size], AB[:, size:], outputs, feedthrough


def from_state_space(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> System:
    if not np.size(A):
        raise ValueError(STATIC_GAIN)
    return first_order(A, B, C, D=D if np.any(D) else None)


def from_fractions(numerators: _Polynomials, denominators: _Polynomials) -> System:
    """Realize a matrix of polynomial fractions, each given by falling powers of s.

    The entries of a column that have one denominator share their states.
    """
    q, m = len(numerators), len(numerators[0])
    D = np.zeros((q, m), complex)
    readouts: dict[tuple[int, tuple[complex, ...]], np.ndarray] = {}
    for i, j in np.ndindex(q, m):
        numerator, denominator = (
            np.trim_zeros(np.atleast_1d(as_numbers(x[i][j], "model")), "f")
            for x in (numerators, denominators)
        )
        if len(numerator) > len(denominator):
            raise ValueError(
                f"`model` is improper: entry [{i}, {j}] has degree {len(numerator) - 1} over "
                f"degree {len(denominator) - 1}."
            )
        numerator = np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0]
        monic = denominator / denominator[0]
        D[i, j] = numerator[0]
        if len(monic) > 1 and numerator.any():
            rows = readouts.setdefault((j, tuple(monic)), np.zeros((q, len(monic) - 1), complex))
            rows[i] = (numerator - numerator[0] * monic)[1:]
    if not readouts:
        raise ValueError(STATIC_GAIN)
    As, Bs, Cs = [], [], []
    for (j, coefficients), rows in readouts.items():
        # Without balancing, a filter at GHz has entries that span hundreds of decades.
        companion = scipy.linalg.companion(coefficients)
        A, _, _, scale, _ = scipy.linalg.get_lapack_funcs("gebal", (companion,))(companion, scale=1)
        As.append(A)
        Bs.append(np.outer(np.eye(1, len(A)), np.eye(1, m, j)))
        Cs.append(rows * (scale / scale[0]))
    return from_state_space(scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D)
