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
    row_sums = full.sums[:, 0] * np.reshape(gains, (-1, 1))
    present = powers[row_sums.any(axis=1)]
    if len(set(present)) < 2:
        return np.ones(1)
    lowest = row_sums[powers == present.min()].sum(axis=0)
    highest = row_sums[powers == present.max()].sum(axis=0)
    has_both = (lowest > 0) & (highest > 0)
    if not has_both.any():
        return np.ones(1)
    return (lowest[has_both] / highest[has_both]) ** (1 / np.ptp(present))


def _departures(omega: np.ndarray, steps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The frequencies around which these steps between them follow no power law.

    Under a power law, each step is the same multiple of the one before it.
    """
    before = steps[:-2]
    here = steps[1:-1]
    after = steps[2:]
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(steps, axis=1)
        multiple = (before.conj() * here).sum(axis=1) / sizes[:-2] ** 2
        predicted = multiple[:, None] * here
        departure = np.linalg.norm(after - predicted, axis=1) / sizes[2:]
    is_clear = sizes > noise
    is_bent = is_clear[:-2] & is_clear[1:-1] & is_clear[2:] & (departure > _BENT)
    strongest = sizes[1:-1][is_bent].max(initial=0)
    is_bent &= sizes[1:-1] > _FAINT * strongest
    starts = omega[1:-2][is_bent]
    ends = omega[2:-1][is_bent]
    return np.concatenate([starts, ends])


def _scan(
    model: ProjectedModel, domain: SamplingDomain, omega: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The linear response in like units, as one row for each frequency; and its rounding noise."""
    input_units, output_units = model.port_units()
    rows = domain.rows(domain.line(omega, p), every_input=True)
    # Points can only be compared along the same directions.
    directions = np.broadcast_to(input_units[:, None] * rows.b[0], rows.b.shape)
    solved = model.linear().solve(rows._replace(b=directions), two_sided=True, vectors=False)
    responses = output_units[:, None] * solved.responses[0]
    return responses.reshape(len(omega), -1), solved.noise


def _bends(omega: np.ndarray, responses: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The frequencies of a scan at which it shows a pole or a zero."""
    sizes = np.linalg.norm(responses, axis=1)
    noise = np.maximum(100 * rounding, 1e-9 * sizes)
    # Differences are blind to a feedthrough.
    steps = np.diff(responses, axis=0)
    bends = _departures(omega, steps, np.maximum(noise[1:], noise[:-1]))
    grows = sizes[1:] > 2 * sizes[:-1]
    if len(bends) and not grows[-8:].any():
        return bends

    # These further ones are blind to a growing part, which would hide the dynamics. Each cancels
    # one power of s.
    steps = responses
    noise = 100 * np.maximum(rounding, 1e-14 * sizes)
    for power in range(3):
        gain = (omega[1] / omega[0]) ** power
        steps = steps[1:] / gain - steps[:-1]
        noise = noise[1:] / gain + noise[:-1]
    return np.concatenate([bends, _departures(omega[1:-1], steps, noise)])


def _scan_frequencies(full: FullModel, p: np.ndarray) -> np.ndarray:
    """Two points a decade, from far below the rates of K's rows to well above them."""
    rates = np.log10(row_rates(full, p))
    exponents = np.arange(np.floor(rates.min()) - 14, rates.max() + 4.5, 0.5)
    return 10 ** (exponents + 0.0317)  # The offset avoids round undamped poles.


def scan_band(model: ProjectedModel, domain: SamplingDomain) -> tuple[float, float] | None:
    """Whole decades that cover the dynamics of `F_L` at the centre and the ends of the box."""
    bends = []
    for p in domain.anchors:
        omega = _scan_frequencies(model.full, p)
        for sign in domain.signs:
            responses, rounding = _scan(model, domain, sign * omega, p)
            bends.append(_bends(omega, responses, rounding))
    exponents = np.log10(np.concatenate(bends))
    if not len(exponents):
        return None
    return float(10 ** np.floor(exponents.min())), float(10 ** np.ceil(exponents.max()))
