"""Finding the frequencies at which a model does something.

Beyond its extreme poles, the change of a response from one frequency to the next follows a power
law. The band is where a coarse scan departs from one. This needs only solves with K, so it holds
for every structure, for a singular A or E, and at any size.
"""

from typing import Any

import numpy as np

from .._arrays import epsilon
from .._system import System
from .._transfer import sample

# Decades around the fastest rate, two points in each. The offset avoids round undamped poles.
_SCAN = 10 ** (np.arange(-15, 4.5, 0.5) + 0.0317)
_BENT = 0.1
_FAINT = 1e-8


def _fastest_rate(system: System, p: Any) -> float:
    """The largest `|s|` at which the lowest and highest powers of s balance in a row of K."""
    sums: dict[float, Any] = {}
    for kappa, matrix in zip(system.K.coefficients, system.K.matrices):
        power = kappa.exponent
        rows = abs(complex(kappa.gain(p))) * np.ravel(abs(matrix.to_host()).sum(axis=1))
        if rows.any():
            sums[power] = sums.get(power, 0) + rows
    if len(sums) < 2:
        return 1.0
    low, high = min(sums), max(sums)
    dynamic = sums[high] > 0
    ratio = (sums[low][dynamic] / sums[high][dynamic]).max()
    return float(ratio ** (1 / (high - low))) or 1.0


def _bends(system: System, p: Any) -> np.ndarray:
    omega = _fastest_rate(system, p) * _SCAN
    rows: Any = np.broadcast_to(p, (len(omega), len(p)))
    values, singular = map(np.asarray, sample(system, "L", 1j * omega[:, None], rows))
    values = np.where(singular[:, None], np.nan, values.reshape(len(omega), -1))
    # Differences are blind to a feedthrough.
    steps = np.diff(values, axis=0)
    sizes = np.linalg.norm(steps, axis=1)
    # Rounding errors grow with the condition of K, which can reach `fastest / omega`.
    noise = np.linalg.norm(values[:-1], axis=1) * np.maximum(1e-9, 100 * epsilon() / _SCAN[:-1])
    clear = sizes > noise
    before, here, after = steps[:-2], steps[1:-1], steps[2:]
    with np.errstate(all="ignore"):
        factor = (before.conj() * here).sum(axis=1) / sizes[:-2] ** 2
        departure = np.linalg.norm(after - factor[:, None] * here, axis=1) / sizes[2:]
    bent = clear[:-2] & clear[1:-1] & clear[2:] & (departure > _BENT)
    bent &= sizes[1:-1] > _FAINT * sizes[1:-1][bent].max(initial=0)
    return np.concatenate([omega[1:-2][bent], omega[2:-1][bent]])


def pick_band(system: System, samples: Any) -> tuple[float, float]:
    """Whole decades that cover the dynamics of `F_L` at each row of parameters."""
    found = np.log10(np.concatenate([_bends(system, p) for p in samples]))
    if not len(found):
        raise ValueError(
            "No band could be found: the response is zero, constant or a plain power of s, or K is "
            "singular everywhere. Give one with --band LOW HIGH."
        )
    return float(10 ** np.floor(found.min())), float(10 ** np.ceil(found.max()))
