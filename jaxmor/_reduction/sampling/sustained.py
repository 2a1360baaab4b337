"""Inputs that last until a lightly damped model has rung up."""

import numpy as np
from jaxtyping import Complex, Float

from ..._model import System, companion, pencil_eigenvalues, tabulate
from .domain import SamplingDomain
from .probes import PERIODS_AT_RESONANCE, SAMPLES, Probe, in_range, scaled

_REACH = 4.0
"""The motion stirs the modes up to this factor beyond each end of the band."""
_RINGING = 0.15
"""A mode with a higher damping ratio has settled within a few periods."""
_RUNG_UP = 4
"""After so many time constants, a resonance is within 2% of its height."""
_PUMPED_UP = 16
"""After so many, a mode that is hardly driven has grown to its full size, if it is pumped."""
_PERIODS = (SAMPLES - 1) * np.array([0.382, 0.618, 1.382, 2.382])
"""The lengths to choose from. In these golden ratios, the samples meet all phases evenly."""
_NEARBY = 0.06
"""The relative distance from a resonance within which most happens."""


def _poles(system: System, p: Float[np.ndarray, " d"], unit: float) -> Complex[np.ndarray, " k"]:
    """Of a small system whose K is a polynomial in s, most exact around `abs(s) = unit`."""
    K = system.K
    gains = tabulate(K.coefficients, np.array([unit + 0j]), p[None])[0].real
    blocks = np.zeros((2 + max(0, *(c.power - 1 for c in K.coefficients)), *K.shape))
    for coefficient, gain, matrix in zip(K.coefficients, gains, K.matrices):
        blocks[coefficient.power] += gain * np.asarray(matrix.dense())
    return unit * pencil_eigenvalues(*companion(list(blocks)))


def ringing_poles(
    system: System, p: Float[np.ndarray, " d"], band: tuple[float, float]
) -> Complex[np.ndarray, " k"]:
    """Those near the band that swing for many periods, without their conjugates."""
    low, high = band
    poles = _poles(system, p, np.sqrt(low * high))
    is_near = (low / _REACH < poles.imag) & (poles.imag < _REACH * high)
    return poles[is_near & (abs(poles.real) < _RINGING * poles.imag)]


def settling_time(system: System, p: Float[np.ndarray, " d"], band: tuple[float, float]) -> float:
    """The longest time constant of those poles; 0 if there are none."""
    with np.errstate(divide="ignore"):
        return float((1 / abs(ringing_poles(system, p, band).real)).max(initial=0))


def periods_to_ring_up(time_constant: float, domain: SamplingDomain, few: bool) -> float:
    """How long a sustained probe must be; 0 if the ordinary ones suffice.

    With `few`, each step is costly, or no mode can be pumped.
    """
    periods = time_constant * np.sqrt(domain.low * domain.high) / (2 * np.pi)
    if _RUNG_UP * periods <= PERIODS_AT_RESONANCE:
        return 0.0
    needed = periods * (_RUNG_UP if few else _PUMPED_UP)
    return float(_PERIODS[min(np.searchsorted(_PERIODS, needed), len(_PERIODS) - 1)])


def _frequencies(
    poles: Complex[np.ndarray, " k"], domain: SamplingDomain, count: int
) -> Float[np.ndarray, " count"]:
    """At the resonances, where a harmonic meets or pumps a mode, and densely around all those."""
    natural = np.sort(poles.imag)
    centres = np.outer([1, 1 / 2, 2, 1 / 3], natural).ravel()
    weights = np.repeat([4, 1, 1, 1], len(natural))
    is_inside = (domain.low < centres) & (centres < domain.high)
    exact = centres[is_inside][: count // 6]

    logs = np.linspace(np.log(domain.low), np.log(domain.high), 1000)
    nearness = 1 / (1 + ((logs[:, None] - np.log(centres)) / _NEARBY) ** 2) @ weights
    levels = np.cumsum(nearness + nearness.mean() + 1e-300)
    others = count - len(exact)
    spread = np.interp((np.arange(others) + 0.5) / others * levels[-1], levels, logs)
    return np.r_[exact, np.exp(spread)]


def sustained_probes(
    poles: Complex[np.ndarray, " k"],
    domain: SamplingDomain,
    inputs: Float[np.ndarray, "2 m"],
    periods: float,
    few: bool,
) -> list[Probe]:
    """Sines of the full size on all inputs, and a weak one at the lowest resonance."""
    count, per_period = (24, 32) if few else (48, 48)
    random = np.random.default_rng(3)
    steps = int(np.ceil(periods * per_period / (SAMPLES - 1)))
    probes = []
    for k, (omega, p) in enumerate(
        zip(_frequencies(poles, domain, count - 1), domain.samples(count, 8))
    ):
        # A cosine starts with a jump, and so may end on another branch.
        weights = np.tile([1 if k % 4 == 3 else -1j, 0], (inputs.shape[1], 1))
        rates = np.tile([1j * omega, 0], (inputs.shape[1], 1))
        probe = Probe(weights, rates, 2 * np.pi * periods / omega, p, None, True, steps=steps)
        signs = np.r_[1, random.choice([-1, 1], len(weights) - 1)]
        probes.append(in_range(probe, inputs, signs))
    return [*probes, scaled(probes[0], inputs, 0.1)]
