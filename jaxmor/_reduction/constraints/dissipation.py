"""Telling from the matrices alone that a model gains no energy, at any parameter.

That is so for `sE - A` if E is Hermitian and E and `-(A + A^H)` are semidefinite, and for
`s² M + s D + K` if M and K are Hermitian and they and `D + D^H` are semidefinite. Every Galerkin
projection of such a model is one too.
"""

import numpy as np
from jaxtyping import Complex

from ..surrogate import ProjectedModel

_ASYMMETRY, _ROUNDING = 1e-11, 1e-13
"""What rounding leaves of a skew part, and of a negative eigenvalue, beside the entries' sizes."""


def dissipates(model: ProjectedModel, gains: Complex[np.ndarray, "count terms"]) -> bool:
    """Whether that holds for all coefficients between the extremes of these `gains`."""
    varies = (gains != gains[0]).any(axis=0)
    if model.degree not in (1, 2) or gains[:, varies].imag.any() or not np.isfinite(gains).all():
        return False
    sizes = np.abs(model.K) if model.magnitudes is None else model.magnitudes
    gains = gains if gains.imag.any() else gains.real
    for power in range(model.degree + 1):
        own = model.full.powers == power
        parts = [np.tensordot(gains[0] * own * ~varies, model.K, 1), *model.K[own & varies]]
        stores = power != model.degree - 1
        if stores and any(
            np.linalg.norm(x - x.conj().T) > _ASYMMETRY * np.linalg.norm(x) for x in parts
        ):
            return False
        diagonal = (np.abs(gains).max(axis=0) * own) @ sizes.diagonal(axis1=1, axis2=2)
        scale = np.where(diagonal > 0, diagonal, diagonal.max() or 1) ** -0.5
        least, *others = (scale[:, None] * (x + x.conj().T) * scale / 2 for x in parts)
        for part, ends in zip(others, gains[:, own & varies].real.T):
            # Each direction takes the end of the range that is worst for it.
            values, vectors = np.linalg.eigh(part)
            worst = np.minimum(values * ends.min(), values * ends.max())
            least = least + vectors * worst @ vectors.conj().T
        if np.linalg.eigvalsh(least)[0] < -_ROUNDING:
            return False
    return True
