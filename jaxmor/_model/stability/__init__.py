"""The poles of a small system, and the verdicts that rest on them."""

from .checks import (
    MARGINAL,
    SMALL,
    Verdict,
    assess_stability,
    is_stable,
    judge,
    name_poles,
    poles,
    refuse_loss_factor,
)
from .passivity import is_passive, passivity_shortfall
from .polynomial import (
    Roots,
    companion,
    equilibrate,
    frequency_scale,
    pencil_eigenvalues,
    polynomial_eigenvalues,
)

__all__ = [
    "MARGINAL",
    "SMALL",
    "Roots",
    "Verdict",
    "assess_stability",
    "companion",
    "equilibrate",
    "frequency_scale",
    "is_passive",
    "is_stable",
    "judge",
    "name_poles",
    "passivity_shortfall",
    "pencil_eigenvalues",
    "poles",
    "polynomial_eigenvalues",
    "refuse_loss_factor",
]
