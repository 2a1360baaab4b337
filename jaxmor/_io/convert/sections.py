"""Zeros and poles as a cascade of sections.

The coefficients of their polynomials cannot hold a cluster, such as that of a narrow band-pass.
"""

import math

import numpy as np
import scipy.linalg
from jaxtyping import Complex

from ..._model import System
from ..._support import Numbers, as_numbers
from .statespace import STATIC_GAIN, from_state_space

Roots = Complex[np.ndarray, " count"]
StateSpace = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_REAL, _CONJUGATE = 1e-13, 1e-11
"""Relative rounding errors up to which a root counts as real, and two count as a pair."""

_NEARLY_DOUBLE = 0.1
"""A pair with a smaller share of imaginary part is scaled by its modulus instead."""

_OFFSET = 1e-3
"""The relative distance from a pole at which a section's gain is taken, so that it is finite."""


def _conjugate_pairs(roots: Roots) -> list[Roots] | None:
    """Conjugate pairs, then the real ones two by two; `None` if one has no conjugate."""
    real = np.abs(roots.imag) <= _REAL * np.abs(roots)
    upper, lower = (list(roots[~real & (sign * roots.imag > 0)]) for sign in (1, -1))
    if len(upper) != len(lower):
        return None
    pairs = [np.array([z, np.conj(z)]) for z in upper]
    for _, image in pairs:
        nearest = lower.pop(int(np.abs(np.array(lower) - image).argmin()))
        if abs(nearest - image) > _CONJUGATE * abs(image):
            return None
    line = np.array(sorted(roots[real].real, key=abs), complex)
    return pairs + [line[k : k + 2] for k in range(0, len(line), 2)]


def _section(zeros: Roots, poles: Roots) -> StateSpace:
    """`A, B, C, D` with entries of the size of the poles, which they hold exactly."""
    numerator = np.pad(np.atleast_1d(np.poly(zeros)), (len(poles) - len(zeros), 0))
    rest = (numerator - numerator[0] * np.poly(poles))[1:]
    if len(poles) == 1:
        return poles[None], np.ones((1, 1)), rest[None], numerator[None, :1]
    a, b = poles
    # The coupling of a nearly double pole must not vanish with its imaginary part.
    size = abs(a.imag) if abs(a.imag) > _NEARLY_DOUBLE * abs(a) else max(abs(a), abs(b)) or 1.0
    A = np.array([[a.real, -(a.imag**2) / size], [size, b.real]])
    C = np.array([[rest[0], (rest[1] + rest[0] * b.real) / size]])
    return A, np.eye(2, 1), C, numerator[None, :1]


def _pair_zeros_with_poles(zeros: list[Roots], poles: list[Roots]) -> list[tuple[Roots, Roots]]:
    """Each group of zeros goes with the nearest poles that lack zeros; the larger choose first."""
    found: dict[int, Roots] = {}
    # Zeros at the origin are spread over the sections, as a band-pass has them.
    singles = [z[k : k + 1] for z in zeros if not z.imag.any() for k in range(len(z))]
    for group in [z for z in zeros if z.imag.any()] + singles:
        taken = [len(found.get(k, ())) for k in range(len(poles))]
        free = [k for k, x in enumerate(poles) if taken[k] + len(group) <= len(x)]
        best = min(free, key=lambda k: (taken[k], np.abs(poles[k] - group[0]).min()))
        found[best] = np.append(found.get(best, ()), group)
    return [(found.get(k, np.zeros(0)), x) for k, x in enumerate(poles)]


def from_roots(zeros: Numbers, poles: Numbers, gain: Numbers) -> System:
    """`gain Π(s - zeros) / Π(s - poles)`, with one output for each row of `zeros`."""
    z, p, k = (np.asarray(as_numbers(x, "model"), complex) for x in (zeros, poles, gain))
    if z.shape[-1] > len(p):
        raise ValueError(f"`model` is improper: it has {z.shape[-1]} zeros over {len(p)} poles.")
    if not len(p):
        raise ValueError(STATIC_GAIN)
    rows = np.atleast_2d(z)
    As, Bs, Cs, Ds = zip(*(_cascade(x, p, c) for x, c in zip(rows, np.broadcast_to(k, len(rows)))))
    parts = scipy.linalg.block_diag(*As), np.vstack(Bs), scipy.linalg.block_diag(*Cs), np.vstack(Ds)
    return from_state_space(*(x if np.imag(x).any() else np.real(x) for x in parts))


def _cascade(zeros: Roots, poles: Roots, gain: complex) -> StateSpace:
    zero_groups, pole_groups = _conjugate_pairs(zeros), _conjugate_pairs(poles)
    if zero_groups is None or pole_groups is None:
        zero_groups, pole_groups = list(zeros[:, None]), list(poles[:, None])
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    exponent = 0
    for numerator, denominator in _pair_zeros_with_poles(zero_groups, pole_groups):
        a, b, c, d = _section(numerator, denominator)
        # A gain of about 1 near its poles keeps the signals between the sections of one size.
        pole, size = denominator[0], np.abs(denominator).max() or 1
        s = abs(pole.real) + 1j * pole.imag + _OFFSET * size
        shift = math.frexp(abs(np.prod(s - numerator) / np.prod(s - denominator)))[1]
        c, d, exponent = c * 2.0**-shift, d * 2.0**-shift, exponent + shift
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    scale = complex(math.ldexp(gain.real, exponent), math.ldexp(gain.imag, exponent))
    return A, B, scale * C, scale * D
