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
    """A, B, C and D. A second-order system gets the states `(x, x')`.

    Each entry of x keeps its derivatives below the highest one that K holds of it, so an algebraic
    one is eliminated. The columns that multiply those highest derivatives must be independent.
    """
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
    stiffness = np.stack([to_dense(k) for k in K])
    # A connection may hold states of a lower order than the others, down to algebraic ones.
    orders = (stiffness.any(axis=1) * np.arange(len(K))[:, None]).max(axis=0)
    leading = stiffness[orders, :, np.arange(n)].T
    outputs = np.zeros((len(K), C[0].shape[0], n), np.result_type(*(c.dtype for c in C)))
    outputs[: len(C)] = [to_dense(c) for c in C]
    is_state = np.arange(len(K))[:, None] < orders
    is_known = np.arange(len(K))[:, None] <= orders
    is_improper = (outputs.any(axis=1) & ~is_known).any()
    is_empty = not (is_state.any() and leading.any(axis=1).all())
    if is_improper or is_empty or np.linalg.cond(equilibrate([leading])[0], 1) > _WORST_CONDITION:
        raise ValueError(
            f"`system` has a singular {'E' if size == n else 'M'}, which {target} cannot hold. "
            "`to_pymor` keeps it."
        )
    # Pivoting compares rows, so they must be of one scale.
    scale = 1 / np.abs(leading).max(axis=1, keepdims=True)
    forces = np.hstack([-stiffness.transpose(1, 0, 2)[:, is_state], to_dense(B)])
    highest = np.linalg.solve(scale * leading, scale * forces)

    # Each derivative of each x_j, in terms of the states and the inputs.
    count = is_state.sum()
    derivatives = np.zeros((len(K), n, count + m), highest.dtype)
    derivatives[is_state] = np.eye(count, count + m)
    derivatives[orders, np.arange(n)] = highest
    AB = derivatives[1:][is_state[:-1]]
    CD = (outputs @ derivatives).sum(axis=0)
    feedthrough = CD[:, count:] if D is None else CD[:, count:] + to_dense(D)
    return AB[:, :count], AB[:, count:], CD[:, :count], feedthrough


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
