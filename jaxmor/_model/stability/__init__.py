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
from .factors import with_delays
from .passivity import is_passive, passivity_shortfall
from .polynomial import (
    Roots,
    companion,
    equilibrate,
    frequency_scale,
    pencil_eigenvalues,
    polynomial_eigenvalues,
)
