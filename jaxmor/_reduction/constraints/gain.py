"""The static gain. A projection has it exactly if V holds `K(0)^-1 B`."""

import numpy as np

from ..sampling import SamplingDomain
from ..surrogate import Surrogate

_MOST_NOISE = 1e-3
"""If rounding errors change the gain by this share, K is singular at zero for all purposes."""


def include_static(surrogate: Surrogate, domain: SamplingDomain) -> None:
    """Make the surrogate exact at s = 0. `PreservedModes` hands those vectors on to each model."""
    rows = domain.at(np.zeros(1))
    if np.isfinite(surrogate.full.kappa(rows.sigma, rows.p)).all():
        if not surrogate.basis.is_complete:
            surrogate.include(rows)
        solved = surrogate.model.linear().solve(rows, two_sided=True)
        inputs = surrogate.model.port(False, rows.sigma, rows.p)
        if solved.noise[0] < _MOST_NOISE * np.linalg.norm(solved.left[0]) * np.linalg.norm(inputs):
            return
    raise ValueError(
        "`keep` cannot be 'gain': K is singular or infinite at s = 0, so there is none."
    )
