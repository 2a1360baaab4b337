"""Finding the frequencies at which a model does something.

Beyond its extreme poles, the change of a response from one frequency to the next follows a power
law. The band is where a coarse scan departs from one. The scan runs on the projected model, so it
holds for every structure and costs no factorization.
"""

import numpy as np

from ..surrogate import FullModel, ProjectedModel
from .domain import SamplingDomain

_BENT = 0.1
"""A step that is off a power law by this share lies within about a decade of a pole or a zero."""
_FAINT = 1e-8
"""Dynamics this far below the strongest do not widen the band."""


def row_rates(full: FullModel, p: np.ndarray) -> np.ndarray:
    """For each row of K, the `|s|` at which its lowest and its highest power of s balance."""
    powers = full.powers
    gains = [abs(complex(kappa.gain(p))) for kappa in full.system.K.coefficients]
    sums = full.sums[:, 0] * np.reshape(gains, (-1, 1))
    present = powers[sums.any(axis=1)]
    if len(set(present)) > 1:
        low, high = (sums[powers == power].sum(axis=0) for power in (min(present), max(present)))
        if (both := (low > 0) & (high > 0)).any():
            return (low[both] / high[both]) ** (1 / np.ptp(present))
    return np.ones(1)


def _departures(omega: np.ndarray, steps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The frequencies around which these steps between them follow no power law."""
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(steps, axis=1)
        before, here, after, clear = steps[:-2], steps[1:-1], steps[2:], sizes > noise
        factor = (before.conj() * here).sum(axis=1) / sizes[:-2] ** 2
        departure = np.linalg.norm(after - factor[:, None] * here, axis=1) / sizes[2:]
    bent = clear[:-2] & clear[1:-1] & clear[2:] & (departure > _BENT)
    bent &= sizes[1:-1] > _FAINT * sizes[1:-1][bent].max(initial=0)
    return np.concatenate([omega[1:-2][bent], omega[2:-1][bent]])


def _bends(model: ProjectedModel, domain: SamplingDomain, p: np.ndarray) -> np.ndarray:
    rates = np.log10(row_rates(model.full, p))
    # Two points a decade. The offset avoids round undamped poles.
    omega = 10 ** (np.arange(np.floor(rates.min()) - 14, rates.max() + 4.5, 0.5) + 0.0317)
    found, (inputs, outputs) = [], model.port_units()
    for sign in domain.signs:
        rows = domain.rows(domain.line(sign * omega, p), every_input=True)
        rows = rows._replace(b=np.broadcast_to(inputs[:, None] * rows.b[0], rows.b.shape))
        solved = model.linear().solve(rows, two_sided=True, vectors=False)
        values = (outputs[:, None] * solved.responses[0]).reshape(len(omega), -1)
        sizes = np.linalg.norm(values, axis=1)
        noise = np.maximum(100 * solved.noise, 1e-9 * sizes)
        # Differences are blind to a feedthrough.
        found.append(_departures(omega, np.diff(values, axis=0), np.maximum(noise[1:], noise[:-1])))
        if (sizes[1:] > 2 * sizes[:-1])[-8:].any() or not len(found[-1]):
            # These further ones are blind to a growing part, which would hide the dynamics.
            noise = 100 * np.maximum(solved.noise, 1e-14 * sizes)
            for power in range(3):
                gain = (omega[1] / omega[0]) ** power
                values, noise = values[1:] / gain - values[:-1], noise[1:] / gain + noise[:-1]
            found.append(_departures(omega[1:-1], values, noise))
    return np.concatenate(found)


def scan_band(model: ProjectedModel, domain: SamplingDomain) -> tuple[float, float] | None:
    """Whole decades that cover the dynamics of `F_L` at the centre and the ends of the box."""
    found = np.log10(np.concatenate([_bends(model, domain, p) for p in domain.anchors]))
    if not len(found):
        return None
    return float(10 ** np.floor(found.min())), float(10 ** np.ceil(found.max()))
