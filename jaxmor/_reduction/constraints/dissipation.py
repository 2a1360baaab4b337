"""Telling from the matrices alone that a model gains no energy, at any parameter.

That is so for `sE - A` if E is Hermitian and E and `-(A + A^H)` are semidefinite, and for
`s² M + s D + K` if M and K are Hermitian and they and `D + D^H` are semidefinite. Every Galerkin
projection of such a model is one too.
"""

import numpy as np
from jaxtyping import Complex

from ..surrogate import ProjectedModel

_ASYMMETRY = 1e-11
"""What rounding leaves of a skew part, beside the entries' sizes."""
_ROUNDING = 1e-13
"""What it leaves of a negative eigenvalue."""


def _is_hermitian(matrix: np.ndarray) -> bool:
    return not np.linalg.norm(matrix - matrix.conj().T) > _ASYMMETRY * np.linalg.norm(matrix)


def _stays_semidefinite(
    constant: np.ndarray, varying: np.ndarray, gains: np.ndarray, diagonal: np.ndarray
) -> bool:
    """Whether the Hermitian part of `constant + sum(g_t varying_t)` is so, for each `g_t` between
    the extremes of column t of `gains`. The sizes on the `diagonal` set the scale."""
    scale = np.where(diagonal > 0, diagonal, diagonal.max() or 1) ** -0.5

    def hermitian_part(matrix: np.ndarray) -> np.ndarray:
        return scale[:, None] * (matrix + matrix.conj().T) * scale / 2

    lower_bound = hermitian_part(constant)
    for matrix, values in zip(varying, gains.T):
        # Each direction takes the end of the range that is worst for it.
        eigenvalues, vectors = np.linalg.eigh(hermitian_part(matrix))
        worst = np.minimum(eigenvalues * values.min(), eigenvalues * values.max())
        lower_bound = lower_bound + (vectors * worst) @ vectors.conj().T
    return not np.linalg.eigvalsh(lower_bound)[0] < -_ROUNDING


def dissipates(model: ProjectedModel, gains: Complex[np.ndarray, "count terms"]) -> bool:
    """Whether that holds for all coefficients between the extremes of these `gains`."""
    varies = (gains != gains[0]).any(axis=0)
    if model.degree not in (1, 2) or gains[:, varies].imag.any() or not np.isfinite(gains).all():
        return False
    if not gains.imag.any():
        gains = gains.real
    sizes = np.abs(model.K) if model.magnitudes is None else model.magnitudes
    largest_gains = np.abs(gains).max(axis=0)

    for power in range(model.degree + 1):
        has_power = model.full.powers == power
        constant = np.tensordot(np.where(has_power & ~varies, gains[0], 0), model.K, 1)
        varying = model.K[has_power & varies]
        stores_energy = power != model.degree - 1
        if stores_energy and not all(_is_hermitian(x) for x in (constant, *varying)):
            return False
        diagonal = np.where(has_power, largest_gains, 0) @ sizes.diagonal(axis1=1, axis2=2)
        if not _stays_semidefinite(constant, varying, gains[:, has_power & varies].real, diagonal):
            return False
    return True
