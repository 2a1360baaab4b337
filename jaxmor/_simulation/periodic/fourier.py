"""Real Fourier series: their coefficients, their samples over one period, and their peaks.

A series is `Re(sum(X[k] exp(i k theta)))` for k = 0, ..., h. As real unknowns it has the rows
`Re X[0], ..., Re X[h]` and then `-Im X[1], ..., -Im X[h]`: the cosines and the sines.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._support import AnyArray, epsilon, library, namespace, stopped

_PEAK_SAMPLES = 16
"""Per period of the highest harmonic. Newton's method then finds the peak from the best of them."""


class Waves(NamedTuple):
    values: Float[np.ndarray, "samples rows"]
    slopes: Float[np.ndarray, "samples rows"]
    """The derivatives to the phase."""
    analysis: Float[np.ndarray, "rows samples"]
    """From the samples back to the rows."""


def waves_at(phases: Float[np.ndarray, " samples"], harmonics: int, even: bool) -> Waves:
    """An `even` series has only the cosines. `analysis` needs equally spaced phases."""
    k = np.arange(harmonics + 1)
    circle = np.exp(-1j * np.outer(k, phases))
    values = np.array(as_rows(circle, even).T, order="C")
    slopes = np.array(as_rows(-1j * k[:, None] * circle, even).T, order="C")
    # The mean square of the constant is 1, and that of every other wave is 1/2.
    weights = np.full(values.shape[1], 2 / len(phases))
    weights[0] = 1 / len(phases)
    return Waves(values, slopes, analysis=weights[:, None] * values.T)


@functools.lru_cache(maxsize=16)
def waves(samples: int, harmonics: int, even: bool) -> Waves:
    return waves_at(2 * np.pi * np.arange(samples) / samples, harmonics, even)


def as_rows(X: Complex[AnyArray, "*k harmonics n"], even: bool) -> Float[AnyArray, "*k rows n"]:
    if even:
        return X.real
    cosines = X.real
    sines = -X.imag[..., 1:, :]
    return library(X).concatenate([cosines, sines], -2)


def as_harmonics(
    Z: Float[AnyArray, "*k rows n"], even: bool
) -> Complex[AnyArray, "*k harmonics n"]:
    if even:
        return Z + 0j
    h = Z.shape[-2] // 2
    mean = Z[..., :1, :]
    cosines = Z[..., 1 : h + 1, :]
    sines = Z[..., h + 1 :, :]
    return library(Z).concatenate([mean, cosines - 1j * sines], -2)


def resize(X: Complex[AnyArray, "*k given n"], harmonics: int) -> Complex[AnyArray, "*k wanted n"]:
    """The series, cut off or continued by zeros."""
    X = X[..., : harmonics + 1, :]
    padding = [(0, 0)] * X.ndim
    padding[-2] = (0, harmonics + 1 - X.shape[-2])
    return namespace(X).pad(X, padding)


def jumps(samples: AnyArray) -> bool:
    """Whether neighbours among these samples of a period differ as much as every fourth do."""

    def largest_difference(values: AnyArray) -> AnyArray:
        return abs(values - np.roll(values, 1, axis=0)).max()

    noise = epsilon() ** 0.5
    return bool(largest_difference(samples) > largest_difference(samples[::4]) / 2 + noise)


def peak_weights(Y: Complex[AnyArray, "*k harmonics q"]) -> Complex[AnyArray, "*k harmonics q"]:
    """The factors `±exp(i k theta)`, at the phase where each `|y|` is largest.

    The peak is stationary in that phase, so they also give its first derivatives.
    """
    Y = stopped(Y)
    xp = namespace(Y)
    k = np.arange(Y.shape[-2])[:, None]
    n_samples = _PEAK_SAMPLES * len(k)
    spacing = 2 * np.pi / n_samples
    circle = np.exp(1j * spacing * np.arange(n_samples)[:, None] * k.T)
    y = (circle @ Y).real

    # Two extremes can differ by less than the samples show, so both signs are refined.
    theta = spacing * xp.stack([y.argmax(-2), y.argmin(-2)])[..., None, :]
    for _ in range(3):
        # Newton's method on y' = 0. Both derivatives have their signs reversed.
        terms = Y * xp.exp(1j * k * theta)
        slope = (k * terms).sum(-2, keepdims=True).imag
        curvature = (k * k * terms).sum(-2, keepdims=True).real
        step = slope / xp.where(curvature == 0, 1, curvature)
        theta = theta - xp.clip(step, -spacing, spacing)

    at_maximum, at_minimum = xp.exp(1j * k * theta)
    maximum_plus_minimum = ((at_maximum + at_minimum) * Y).real.sum(-2, keepdims=True)
    return xp.where(maximum_plus_minimum >= 0, at_maximum, -at_minimum)


def peaks_of(Y: Complex[AnyArray, "*k harmonics q"]) -> Float[AnyArray, "*k q"]:
    """The largest `|y|` of each series over one period."""
    return (peak_weights(Y) * Y).real.sum(-2)
