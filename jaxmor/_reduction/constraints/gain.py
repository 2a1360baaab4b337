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
    full = domain.full
    p = domain.scattered(_SAMPLES, 0)
    gains = full.kappa(np.zeros(len(p)), p)
    static_terms = np.flatnonzero(gains.any(axis=0))
    shapes = gains[:, static_terms] / np.linalg.norm(gains[:, static_terms], axis=0)

    # K_0 is that of the terms that touch most rows. U comes from those not proportional to g(p).
    rows_touched = np.count_nonzero(full.sums[static_terms, 0], axis=1)
    g = shapes[:, rows_touched.argmax()]
    varies = np.linalg.norm(shapes - np.outer(g, g.conj() @ shapes), axis=0) > 1e-13

    probes = np.random.default_rng(0).standard_normal((full.n, _HIGHEST_RANK + 2))
    images = [np.zeros((full.n, 0))]
    for term in static_terms[varies]:
        matrix = full.K[term].T if left else full.K[term]
        image = scale[:, None] * (matrix @ probes)
        images.append(image / (np.linalg.norm(image) or 1))
    vectors, values, _ = np.linalg.svd(np.hstack(images), full_matrices=False)
    rank = np.count_nonzero(values > 1e-13)
    if rank > _HIGHEST_RANK:
        return None
    return vectors[:, :rank] / scale[:, None]


def _loads(model: ProjectedModel, domain: SamplingDomain, left: bool) -> Columns:
    """`[B, U]`, or the same for the transpose."""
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

    def vectors(left: bool) -> np.ndarray:
        rhs = model.bases[not left].test(_loads(model, domain, left))
        return solve(left, rhs[None] + 0j)

    return solved._replace(right=[vectors(left=False)], left=[vectors(left=True)])


def include_static(surrogate: Surrogate, domain: SamplingDomain) -> None:
    """Make the surrogate exact at s = 0. `PreservedModes` hands those vectors on to each model."""
    no_gain = "`keep` cannot be 'gain': K is singular or infinite at s = 0, so there is none."
    rows = domain.at(np.zeros(1))
    kappa = surrogate.full.kappa(rows.sigma, rows.p)
    if not np.isfinite(kappa).all() or not kappa.any():
        raise ValueError(no_gain)

    # These are found even for a complete basis, since that refuses a U of too high a rank.
    loads = {}
    if domain.box.size:
        loads[False] = _loads(surrogate.model, domain, left=False)
        if surrogate.two_sided:
            loads[True] = _loads(surrogate.model, domain, left=True)
    if not surrogate.basis.is_complete:
        surrogate.include(rows)
        for left, rhs in loads.items():
            at = domain.at(np.zeros(rhs.shape[1]))
            surrogate.basis.extend(left, surrogate.factors.solve(left, at.sigma, at.p, rhs))

    solved = surrogate.model.linear().solve(rows, two_sided=True)
    inputs = surrogate.model.port(False, rows.sigma, rows.p)
    if not solved.noise[0] < _MOST_NOISE * np.linalg.norm(solved.left[0]) * np.linalg.norm(inputs):
        raise ValueError(no_gain)
