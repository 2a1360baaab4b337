"""Real Fourier series: their coefficients, their samples over one period, and their peaks.

A series is `Re(sum(X[k] exp(i k theta)))` for k = 0, ..., h. As real unknowns it has the rows
`Re X[0], ..., Re X[h]` and then `-Im X[1], ..., -Im X[h]`: the cosines and the sines.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._support import AnyArray, library, namespace, stopped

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
    values, slopes = (
        np.array(as_rows(x, even).T, order="C") for x in (circle, -1j * k[:, None] * circle)
    )
    weights = np.where(np.arange(values.shape[1]) == 0, 1, 2) / len(phases)
    return Waves(values, slopes, weights[:, None] * values.T)


@functools.lru_cache(maxsize=16)
def waves(samples: int, harmonics: int, even: bool) -> Waves:
    return waves_at(2 * np.pi * np.arange(samples) / samples, harmonics, even)


def as_rows(X: Complex[AnyArray, "*k harmonics n"], even: bool) -> Float[AnyArray, "*k rows n"]:
    return X.real if even else library(X).concatenate([X.real, -X.imag[..., 1:, :]], -2)


def as_harmonics(
    Z: Float[AnyArray, "*k rows n"], even: bool
) -> Complex[AnyArray, "*k harmonics n"]:
    if even:
        return Z + 0j
    h = Z.shape[-2] // 2
    waving = Z[..., 1 : h + 1, :] - 1j * Z[..., h + 1 :, :]
    return library(Z).concatenate([Z[..., :1, :], waving], -2)


def resize(X: Complex[AnyArray, "*k given n"], harmonics: int) -> Complex[AnyArray, "*k wanted n"]:
    """The series, cut off or continued by zeros."""
    X = X[..., : harmonics + 1, :]
    missing = [(0, 0)] * (X.ndim - 2) + [(0, harmonics + 1 - X.shape[-2]), (0, 0)]
    return namespace(X).pad(X, missing)


def peak_weights(Y: Complex[AnyArray, "*k harmonics q"]) -> Complex[AnyArray, "*k harmonics q"]:
    """The factors `±exp(i k theta)`, at the phase where each `|y|` is largest.

    The peak is stationary in that phase, so they also give its first derivatives.
    """
    Y = stopped(Y)
    xp, k = namespace(Y), np.arange(Y.shape[-2])[:, None]
    spacing = 2 * np.pi / (_PEAK_SAMPLES * len(k))
    y = (np.exp(1j * spacing * np.arange(_PEAK_SAMPLES * len(k))[:, None] * k.T) @ Y).real
    # Two extremes can differ by less than the samples show, so both signs are refined.
    theta = spacing * xp.stack([y.argmax(-2), y.argmin(-2)])[..., None, :]
    for _ in range(3):
        terms = Y * xp.exp(1j * k * theta)
        slope, bend = ((x * terms).sum(-2, keepdims=True) for x in (k, k * k))
        step = slope.imag / xp.where(bend.real == 0, 1, bend.real)
        theta = theta - xp.clip(step, -spacing, spacing)
    top, bottom = xp.exp(1j * k * theta)
    return xp.where(((top + bottom) * Y).real.sum(-2, keepdims=True) >= 0, top, -bottom)


def peaks_of(Y: Complex[AnyArray, "*k harmonics q"]) -> Float[AnyArray, "*k q"]:
    return (peak_weights(Y) * Y).real.sum(-2)
