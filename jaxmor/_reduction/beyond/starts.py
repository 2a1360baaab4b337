"""The motion from a state that the basis holds, in the reduced model and in the surrogate.

From `x0` and without an input, the outputs have the Laplace transform `(C K^-1 K' - C') x0 / s`,
where the prime keeps the terms with a positive power of s.
"""

import numpy as np
from jaxtyping import Complex, Float

from ..interpolatory import PointBatch
from ..sampling import SamplingDomain, poles_near
from ..states import FreeResponses
from ..surrogate import ProjectedModel

_REACH = 100
"""A start excites all time scales, so they are sampled this far beyond each end of the band."""
_PER_DECADE = 3
_DAMPING = 0.4
"""So far to the right of the axis, each of those samples sees the motion up to the next."""
_LEAST_DAMPING = 1e-3
"""An undamped mode is followed for about a hundred periods."""
_MOST_TOPS = 64
"""The lowest so many of the reduced model's resonances are followed until they die out."""


def _samples(model: ProjectedModel, domain: SamplingDomain, p: np.ndarray) -> np.ndarray:
    """Values of s. The real part of each, times the transform there, is at most the peak."""
    count = int(_PER_DECADE * (domain.decades + 2 * np.log10(_REACH)))
    omega = np.geomspace(domain.low / _REACH, domain.high * _REACH, count)
    s = np.outer(_DAMPING + 1j * np.array(domain.signs), omega).ravel()
    if model.degree is None:
        return s
    poles = poles_near(model, p, domain.centre)
    poles = poles[np.abs(poles.real) < _DAMPING * np.abs(poles.imag)]
    poles = poles[np.isin(np.sign(poles.imag), domain.signs)]
    poles = poles[np.argsort(np.abs(poles))[:_MOST_TOPS]]
    decay = np.maximum(2 * np.abs(poles.real), _LEAST_DAMPING * np.abs(poles))
    return np.concatenate([s, decay + 1j * poles.imag])


def _from_states(model: ProjectedModel, rows: PointBatch) -> Complex[np.ndarray, "samples r"]:
    """The map from an initial state to each output's windowed mean at each sample."""
    full = model.full
    s = rows.sigma
    w = model.linear().solve(rows, two_sided=True).left[0]
    kappa = full.kappa(s, rows.p) * (full.powers > 0)
    has_rate = np.array([c.exponent > 0 for c in full.system.C.coefficients])
    gains = full.gains(True, s, rows.p) * has_rate
    with np.errstate(all="ignore"):
        total = sum(c[:, None, None] * (w.mT @ A) for c, A in zip(kappa.T, model.K) if c.any())
        total = total - (np.tensordot(gains, model.ports[1], 1) @ rows.c).mT
        means = total * (s.real / s)[:, None, None]
    return np.nan_to_num(means, posinf=0, neginf=0).reshape(-1, model.order)


def free_responses(
    wide: ProjectedModel, model: ProjectedModel, domain: SamplingDomain
) -> FreeResponses:
    """At the centre and the two far corners of the box, for the linear part."""
    anchors: Float[np.ndarray, "count d"] = np.unique(domain.anchors, axis=0)
    samples = [_samples(model, domain, p) for p in anchors]
    most = max(map(len, samples))
    outputs = []
    gaps = []
    for p, s in zip(anchors, samples):
        s = np.resize(s, most)
        rows = domain.rows(domain.line(s.imag, p))._replace(sigma=s)
        true = _from_states(wide, rows) @ model.coordinates.T
        outputs.append(true)
        gaps.append(_from_states(model, rows) - true)
    return FreeResponses(np.array(outputs), np.array(gaps))
