"""The static gain. A projection has it exactly if V holds `K(0)^-1 B`.

If `K(0, p) = g(p) K_0 + U M(p)` with few columns in U, the Woodbury identity puts `K(0, p)^-1 B`
in the span of `K(0, q)^-1 [B, U]` for any one q. So a basis that holds those is exact at every p.
"""

import numpy as np

from ..._support import to_dense
from ..sampling import SamplingDomain
from ..surrogate import Columns, ProjectedModel, Surrogate, SweepSolution

_MOST_NOISE = 1e-3
"""If rounding errors change the gain by this share, K is singular at zero for all purposes."""
_HIGHEST_RANK = 32
"""Each column of U takes a state of the reduced model."""
_SAMPLES = 256
"""At how many parameters two coefficients must be proportional to count as one."""


def _varying_part(domain: SamplingDomain, scale: np.ndarray, left: bool) -> Columns | None:
    """U, or that of the transpose; `None` if it has too many columns."""
    full, p = domain.full, domain.scattered(_SAMPLES, 0)
    gains = full.kappa(np.zeros(len(p)), p)
    used = np.flatnonzero(gains.any(axis=0))
    unit = gains[:, used] / np.linalg.norm(gains[:, used], axis=0)
    probes = np.random.default_rng(0).standard_normal((full.n, _HIGHEST_RANK + 2))
    # K_0 is that of the terms that touch most rows.
    first = unit[:, np.count_nonzero(full.sums[used, 0], axis=1).argmax()]
    apart = np.linalg.norm(unit - np.outer(first, first.conj() @ unit), axis=0) > 1e-13
    images = [np.zeros((full.n, 0))]
    for term in used[apart]:
        image = scale[:, None] * ((full.K[term].T if left else full.K[term]) @ probes)
        images.append(image / (np.linalg.norm(image) or 1))
    vectors, values, _ = np.linalg.svd(np.hstack(images), full_matrices=False)
    rank = int((values > 1e-13).sum())
    return None if rank > _HIGHEST_RANK else vectors[:, :rank] / scale[:, None]


def _loads(model: ProjectedModel, domain: SamplingDomain, left: bool) -> Columns:
    varying = _varying_part(domain, model.bases[not left].scale, left)
    if varying is None:
        raise ValueError(
            "`keep` cannot be 'gain': the parameters change K at s = 0 by a matrix of a rank above "
            f"{_HIGHEST_RANK}, so no small basis is exact for all of them. Let `band` reach down "
            "to where the response is static, and the gain is right to `error`."
        )
    return np.hstack([*map(to_dense, model.full.ports[left]), varying])


def static_vectors(model: ProjectedModel, domain: SamplingDomain) -> SweepSolution:
    """Those that fix the gain, in the coordinates of the surrogate."""
    rows = domain.at(np.zeros(1))
    solved = model.linear().solve(rows, two_sided=True)
    if not domain.box.size:
        return solved
    solve = model.sweeps.factor(model.full.kappa(rows.sigma, rows.p), rows.sigma)
    right, left = (
        [solve(side, model.bases[not side].test(_loads(model, domain, side))[None] + 0j)]
        for side in (False, True)
    )
    return solved._replace(right=right, left=left)


def include_static(surrogate: Surrogate, domain: SamplingDomain) -> None:
    """Make the surrogate exact at s = 0. `PreservedModes` hands those vectors on to each model."""
    rows = domain.at(np.zeros(1))
    kappa = surrogate.full.kappa(rows.sigma, rows.p)
    if np.isfinite(kappa).all() and kappa.any():
        sides = (False, True)[: bool(domain.box.size) * (1 + surrogate.two_sided)]
        loads = [_loads(surrogate.model, domain, left) for left in sides]
        if not surrogate.basis.is_complete:
            surrogate.include(rows)
            for left, rhs in zip(sides, loads):
                at = domain.at(np.zeros(rhs.shape[1]))
                surrogate.basis.extend(left, surrogate.factors.solve(left, at.sigma, at.p, rhs))
        solved = surrogate.model.linear().solve(rows, two_sided=True)
        inputs = surrogate.model.port(False, rows.sigma, rows.p)
        if solved.noise[0] < _MOST_NOISE * np.linalg.norm(solved.left[0]) * np.linalg.norm(inputs):
            return
    raise ValueError(
        "`keep` cannot be 'gain': K is singular or infinite at s = 0, so there is none."
    )
