"""The error of a reduced model outside the band that it was given, and what an input makes of it.

With the error E of the transfer function and the spectrum U of the input, the error in time is at
most `(1 / pi) ∫ |E| |U| d omega` over the positive frequencies. Here it is taken outside the band.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._support import AnyArray, Real, namespace, norm, ratio
from .alarm import warn_where

_FADE = 0.25
"""Over this share of a run the input is faded out, since the end of a run is no jump."""
_MOSTLY = 0.5
"""With this share of its energy above the band, an input may meet a mode that no model has seen."""
_ROUNDING = 1e-6
"""An end of the band may have passed through single precision."""


class Leakage(NamedTuple):
    band: Float[np.ndarray, "2"]
    omega: Float[np.ndarray, " k"]
    """Rising frequencies: some below the band, its two ends, and some above."""
    errors: Float[np.ndarray, "k m"]
    """There, the estimated error of the outputs for each input of size 1."""
    static: Float[np.ndarray, ""]
    """The error also holds from zero up to this frequency. It is negative if it fails at zero."""
    tolerance: Float[np.ndarray, ""]
    """The error in time, over the peak output, that is worth a warning."""


def _beyond(omega: float, low: float, high: float) -> str:
    return (
        f"The frequency {omega:.7g} rad/s is outside the band {low:.7g} to {high:.7g} that this "
        "model was reduced for. Its error is not known there. Reduce again with a wider `band`."
    )


def warn_beyond_band(omega: Float[AnyArray, "*points"], leakage: Leakage) -> Array | None:
    """Warn if a frequency is outside the band. The result is that of `warn_where`."""
    xp = namespace(omega, leakage)
    omega = abs(xp.asarray(omega))
    low, high = leakage.band
    below = xp.where(omega > leakage.static, low * (1 - _ROUNDING) - omega, 0)
    above = omega - high * (1 + _ROUNDING)
    return warn_where(xp.maximum(below, above), (_beyond,), omega, low, high)


def _leaks(low: float, high: float, error: float, share_above: float) -> str:
    if share_above > _MOSTLY:
        outcome = "Most of it lies above, where the error is not known"
    else:
        outcome = f"That may put the outputs off by {error:.0e} of their peak"
    return (
        f"The input `u` reaches outside the band {low:.7g} to {high:.7g} rad/s that this model "
        f"was reduced for, by its content or by a sudden start or change. {outcome}. Reduce again "
        "with a wider `band`, or smooth the input."
    )


@functools.lru_cache(maxsize=8)
def _window(count: int, from_rest: bool) -> Float[np.ndarray, " count"]:
    """A run that goes on from a given state is faded in too."""
    position = np.linspace(0, 1, count)
    to_an_end = 1 - position if from_rest else np.minimum(position, 1 - position)
    return np.sin(np.pi / 2 * np.minimum(to_an_end / _FADE, 1)) ** 2


def _errors_at(leakage: Leakage, omega: Float[AnyArray, " count"]) -> Float[AnyArray, "count m"]:
    """They are zero within the band."""
    xp = namespace(leakage, omega)
    low, high = leakage.band
    errors = xp.stack([xp.interp(omega, leakage.omega, x) for x in leakage.errors.T], axis=1)
    return errors * ((omega < low) | (omega > high))[:, None]


def _beyond_samples(
    leakage: Leakage, u: Inexact[AnyArray, "count m"], nyquist: Real, from_rest: bool
) -> Real:
    """Above the Nyquist frequency, a jump J has the spectrum `J / omega`.

    A second difference is as large as a jump, and small where the input is smooth.
    """
    xp = namespace(leakage, u, nyquist)
    if from_rest:
        u = xp.pad(u, ((2, 0), (0, 0)))
    jumps = abs(xp.diff(u, 2, axis=0)).max(axis=0)
    logs = xp.log(xp.maximum(leakage.omega, xp.maximum(nyquist, leakage.band[1])))
    means = (leakage.errors[1:] + leakage.errors[:-1]) / 2
    return xp.diff(logs) @ means @ jumps / np.pi


def warn_of_leakage(
    leakage: Leakage,
    u: Inexact[AnyArray, "count m"],
    span: Real,
    y: Inexact[AnyArray, "*times q"],
    from_rest: bool,
) -> Array | None:
    """Warn if the part of the input outside the band matters to the outputs `y`.

    `u` has even samples over the `span` of the run. The result is that of `warn_where`.
    """
    xp = namespace(leakage, u, span)
    u = xp.asarray(u)
    count = len(u)
    nyquist = np.pi * (count - 1) / span
    faded = u * _window(count, from_rest)[:, None]
    parts = xp.stack([faded.real, faded.imag]) if xp.iscomplexobj(u) else faded[None]
    # The zeros that double the length resolve the spectrum. These are `|U| d omega / pi`.
    amplitudes = abs(xp.fft.rfft(parts, 2 * count, axis=1)).sum(axis=0) / count
    omega = nyquist * np.linspace(0, 1, count + 1)

    # A run cannot tell frequencies below `1 / span` apart.
    errors = _errors_at(leakage, xp.sqrt(omega**2 + span**-2))
    bound = (errors * amplitudes).sum() + _beyond_samples(leakage, u, nyquist, from_rest)
    energies = amplitudes**2
    above = (omega > leakage.band[1]) @ energies
    share_above = ratio(above, energies.sum(axis=0)).max()

    xp = namespace(bound, y)
    error = ratio(bound, norm(xp.asarray(y), -1).max())
    excess = xp.maximum(error - leakage.tolerance, share_above - _MOSTLY)
    return warn_where(excess, (_leaks,), *leakage.band, error, share_above)
