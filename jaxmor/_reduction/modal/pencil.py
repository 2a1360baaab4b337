"""The mass and the stiffness of a structure, and the eigenvalues of a small pair of them."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Inexact

from ..._model import MatrixSum
from ..._support import HostMatrix

EPS = float(np.finfo(float).eps)
NO_MODES = "`system` has a motion with neither stiffness nor mass, so its modes are not defined."
GAP = 1e4
"""Values of `omega^2` that lie so far below all others may be rigid motions."""
_MOST_RIGID = 120
"""Those of twenty free bodies."""
_UNCONVERGED = 6
"""In a growing basis, so many of them may still be on their way to zero."""
_ASYMMETRY = 1e-11
"""What an assembly, a projection or the digits of a file leave of a skew part."""
_SHIFT = 1e-3
"""Of a typical `K_ii / M_ii`. It costs the highest modes three digits, and the lowest none."""


class Roles(NamedTuple):
    """Which terms of K make up each matrix. All others are damping."""

    stiffness: Bool[np.ndarray, " terms"]
    mass: Bool[np.ndarray, " terms"]


def roles_of(K: MatrixSum, name: str) -> Roles:
    """`name` is the function or the argument that needs a structure."""
    coefficients = K.coefficients
    powers = np.array([c.power if c.is_monomial else 1 for c in coefficients])
    has_other_functions = any(c.tau is not None or c.is_opaque for c in coefficients)
    if has_other_functions or powers.max() != 2:
        raise ValueError(
            f"`{name}` needs a second-order `system`, whose K is s^2 M + damping + stiffness, with "
            "no delay and no other function of s. `poles` serves other small models."
        )
    return Roles(stiffness=powers == 0, mass=powers == 2)


def is_symmetric(matrix: HostMatrix) -> bool:
    """By one random vector, which costs far less than a transpose."""
    probe = np.random.default_rng(0).uniform(0.5, 1, matrix.shape[0])
    asymmetry = np.abs(matrix @ probe - probe @ matrix)
    return bool((asymmetry <= _ASYMMETRY * (abs(matrix) @ probe)).all())


def typical_square(stiffness: np.ndarray, mass: np.ndarray, quantile: float = 0.5) -> float:
    """The squared frequency of a typical row, from the sizes of the rows of both matrices."""
    has_both = (stiffness > 0) & (mass > 0)
    if not has_both.any():
        return 1.0
    return float(np.quantile(stiffness[has_both] / mass[has_both], quantile))


def eigenpairs(
    K: Float[np.ndarray, "r r"], M: Float[np.ndarray, "r r"], symmetric: bool
) -> tuple[Inexact[np.ndarray, " k"], Inexact[np.ndarray, "k r"]]:
    """The finite `omega^2` of `K x = omega^2 M x` by rising size, with `|x^H M x| = 1` in rows.

    They come from `M x = theta (K + shift M) x`, which is definite even if K or M is singular.
    """
    stiffnesses = np.abs(K.diagonal())
    masses = np.abs(M.diagonal())
    # Most rows may be rigid motions, which the sums do not feel.
    overall = typical_square(stiffnesses.sum(keepdims=True), masses.sum(keepdims=True))
    shift = _SHIFT * max(overall, typical_square(stiffnesses, masses))
    shifted = K + shift * M
    pairs = None
    if symmetric:
        # Multipliers, or a load beyond buckling, make K indefinite.
        with contextlib.suppress(np.linalg.LinAlgError):
            pairs = scipy.linalg.eigh(M, shifted)
    if pairs is None:
        pairs = _general_pairs(M, shifted)
    theta, columns = pairs
    is_finite = np.abs(theta) > len(K) * EPS * np.abs(theta).max(initial=0)
    squares = 1 / theta[is_finite] - shift
    rows = columns.T[is_finite]
    masses = np.abs(((rows.conj() @ M) * rows).sum(axis=1))
    rows = rows / np.sqrt(np.where(masses > 0, masses, 1))[:, None]
    if np.isrealobj(rows) and symmetric:
        squares = ((rows @ K) * rows).sum(axis=1) * np.sign(((rows @ M) * rows).sum(axis=1))
    rising = np.argsort(np.abs(squares), kind="stable")
    return squares[rising], rows[rising]


def free_vibrations(
    K: Float[np.ndarray, "r r"], M: Float[np.ndarray, "r r"], vectors: np.ndarray | None
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k r"]]:
    """`eigenpairs` of a symmetric projection, with an exact zero for each rigid motion.

    `vectors` has the basis as rows, in coordinates in which the full K has the size 1. `None`
    stands for orthonormal ones.
    """
    squares, shapes = (x.real for x in eigenpairs((K + K.T) / 2, (M + M.T) / 2, symmetric=True))
    lowest = shapes[:_MOST_RIGID]
    sizes = np.linalg.norm(lowest if vectors is None else lowest @ vectors, axis=1)
    count = np.cumprod(np.abs(squares[:_MOST_RIGID]) <= 30 * EPS * sizes**2).sum()
    if count:
        # A slender part's first modes are as small, but no gap follows them.
        following = np.abs(np.append(squares, np.inf)[count - 1 : count + _UNCONVERGED])
        squares[:count] *= not (following[1:] > GAP * following[:-1]).any()
    return np.maximum(squares, 0), shapes


def _general_pairs(M: np.ndarray, shifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.abs(shifted).sum(axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    try:
        inverted = np.linalg.solve(shifted / sizes, M / sizes)
    except np.linalg.LinAlgError:
        raise ValueError(NO_MODES) from None
    return np.linalg.eig(inverted)
