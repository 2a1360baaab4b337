"""The error outside a band that the user gave, which the model keeps for its warnings."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex

from ..._model import Leakage
from ..sampling import SamplingDomain
from ..surrogate import ProjectedModel

_STEPS = np.concatenate([[0], np.geomspace(0.02, 10, 32)])
"""The logarithmic distances from an end of the band. An input just inside it leaks the most."""
_MOST_DAMPING = 0.05
"""A point to the right of the axis averages over the resonances between it and the next. One much
further to the right would not see a wave that arrives late."""
_MARGIN = 3
"""An error in time is worth a warning at so many times the checked one."""
_MARGIN_OF_PROBES = 30
"""Probes start suddenly too, so their error already holds most of what leaks."""
_LEAST_ERROR = 1e-8
"""A simulation's own error hides any below this."""

Gaps = Callable[[Complex[np.ndarray, " count"]], Complex[np.ndarray, "*samples count q m"]]
"""The difference of two transfer functions at some values of s."""


def tolerance_in_time(error: float, by_probes: bool = False) -> float:
    """The error in time, over the peak output, that is worth a warning."""
    margin = _MARGIN_OF_PROBES if by_probes else _MARGIN
    return margin * float(np.clip(np.nan_to_num(error, nan=1), _LEAST_ERROR, 1))


def outside(band: tuple[float, float]) -> Complex[np.ndarray, " count"]:
    """Values of s from far below the band up to it, and from its top to far above."""
    low, high = band
    omega = np.concatenate([low * np.exp(-_STEPS[::-1]), high * np.exp(_STEPS)])
    damping = np.minimum(np.gradient(_STEPS) / 2, _MOST_DAMPING)
    return omega * (np.concatenate([damping[::-1], damping]) + 1j)


def leakage_of(
    gaps: Gaps, band: tuple[float, float], error: float, peak: float, by_probes: bool = False
) -> Leakage:
    """For a model whose `error` within the band is relative to this `peak` of the response.

    Where the error holds all the way below the band, as for a static response, the band reaches
    down to zero.
    """
    s = outside(band)
    omega = s.imag
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(gaps(s), axis=-2)
    sizes = np.nan_to_num(sizes, nan=peak, posinf=peak)
    errors = sizes.reshape(-1, *sizes.shape[-2:]).max(axis=0)

    allowed = tolerance_in_time(error) / 2 * peak
    holds = errors[: len(_STEPS)].max(axis=1) <= allowed
    static = -1.0
    if holds.all():
        static = band[0]
    elif holds[0]:
        static = omega[0]
    tolerance = tolerance_in_time(error, by_probes)
    return Leakage(np.array(band), omega, errors, np.array(static), np.array(tolerance))


def leakage_against(
    wide: ProjectedModel,
    model: ProjectedModel,
    domain: SamplingDomain,
    band: tuple[float, float],
    error: float,
    by_probes: bool,
) -> Leakage:
    """That of the linear part of `model`, at the centre and the two far corners of the box."""

    def responses(of: ProjectedModel, s: np.ndarray, p: np.ndarray) -> np.ndarray:
        rows = domain.at(s)._replace(p=np.broadcast_to(p, (len(s), len(p))))
        return of.linear().solve(rows, vectors=False).responses[0]

    anchors = np.unique(domain.anchors, axis=0)
    inside = 1j * np.geomspace(*band, 24) + _MOST_DAMPING * band[0]
    peaks = [np.abs(responses(model, inside, p)).max() for p in anchors]
    peak = float(np.nan_to_num(min(peaks), posinf=0))

    def gaps(s: np.ndarray) -> np.ndarray:
        sides = [s] if len(domain.signs) == 1 else [s, s.conj()]
        pairs = [(z, p) for z in sides for p in anchors]
        return np.array([responses(wide, *x) - responses(model, *x) for x in pairs])

    return leakage_of(gaps, band, error, peak, by_probes)
