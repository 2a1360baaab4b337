"""Runs of a small model under harmonic inputs, side by side, sampled to show how they end."""

import math

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._model import STRIDE, System, forms_of, tabulate, terms_of
from ..._simulation import MOST_PERIODS, Atlas
from ..._support import on_cpu, side_by_side
from ..errors import Tolerances, Vibrations, padded
from ..projection import realize
from ..sampling import SAMPLES, Probe, settling_time

CYCLE = math.lcm(*range(1, MOST_PERIODS + 1))
"""After so many periods of the input, every orbit that is sought has repeated."""
PER_PERIOD = 16
"""Samples, in the last cycle of a run."""
STROBES = SAMPLES - CYCLE * PER_PERIOD
"""The earlier samples, which are whole cycles apart."""
_TIME_CONSTANTS = 4
"""A run lasts for so many of the slowest mode's, within the following numbers of cycles."""
_CYCLES = (8, 25)
_NEWTON = Tolerances(exact=0.02, stale=1e-5)
"""One iteration nearly always meets the first."""
_NEGLIGIBLE = 1e-3
"""A direction with a smaller share of the motion is not worth a larger program."""
_SYMMETRIC = 1e-8


def _energy(system: System, p: np.ndarray, omega: float) -> Float[np.ndarray, "n n"] | None:
    """The Cholesky factor of `K(omega)`, if the matrices are those of a stable structure."""
    gains = tabulate(system.K.coefficients, np.array([omega + 0j]), p[None])[0].real
    parts = np.array([gain * np.asarray(A.dense()) for gain, A in zip(gains, system.K.matrices)])
    if (abs(parts - parts.mT) > _SYMMETRIC * abs(parts).max()).any():
        return None
    try:
        return scipy.linalg.cholesky(parts.sum(axis=0))
    except np.linalg.LinAlgError:
        return None


def _narrowed(atlas: Atlas) -> tuple[System, Float[np.ndarray, "n r"], Float[np.ndarray, "r n"]]:
    """A structure on the directions that hold most of its energy; V, and the way into it.

    A run costs the fourth power of the order, and its end is only a guess for Newton's method.
    """
    system = atlas.system
    root = _energy(system, atlas.p, float(atlas.scaling.omega))
    if root is None or system.order <= STRIDE:
        return system, np.eye(system.order), np.eye(system.order)
    motions = [weight * x @ root.T / np.linalg.norm(x @ root.T) for weight, x in atlas.motions()]
    _, sizes, directions = np.linalg.svd(np.vstack(motions), full_matrices=False)
    needed = np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0])
    directions = directions[: STRIDE if needed <= STRIDE else 2 * STRIDE]
    V = scipy.linalg.solve_triangular(root, directions.T)
    return realize(system, V, V, cheaply=True).system, V, directions @ root


class HarmonicRuns:
    """Of the model of an atlas. Each call advances `count` runs by `periods` periods."""

    def __init__(self, atlas: Atlas):
        self._atlas = atlas
        system, V, into = _narrowed(atlas)
        # Padding lets models share a program, but would slow a tiny one several times.
        wider = padded(system, STRIDE) if system.order > STRIDE // 2 else system
        idle = wider.order - system.order
        self._V = np.pad(V, [(0, 0), (0, idle)])
        self._into = np.pad(into, [(0, idle), (0, 0)])
        self.is_polynomial = all(term.is_polynomial for term in terms_of(system))
        has_energy = all(form.has_energy for form in forms_of(system))
        is_definite = system is not atlas.system
        self._vibrations = Vibrations(wider, has_energy, is_definite, _NEWTON)

        is_cheap = wider.order <= STRIDE
        self.count = 48 if is_cheap else 24
        steps = (4 if is_cheap else 3) * PER_PERIOD
        band = atlas.problem.band
        self.time_constant = settling_time(system, atlas.p, band)
        needed = _TIME_CONSTANTS * self.time_constant * np.sqrt(np.prod(band)) / (2 * np.pi)
        cycles = math.ceil(np.clip(needed / CYCLE, *_CYCLES))
        self.periods = CYCLE * (cycles + 1)
        strobes = CYCLE * steps * np.linspace(0, cycles, STROBES).round().astype(int)
        closely = steps // PER_PERIOD * np.arange(1, CYCLE * PER_PERIOD + 1)
        self._marks = np.r_[strobes, strobes[-1] + closely]

    def _probe(self, omega: float) -> Probe:
        weights = np.asarray(self._atlas.problem.amplitude)[:, None]
        rates = np.full(weights.shape, 1j * omega)
        return Probe(weights, rates, 2 * np.pi * self.periods / omega, self._atlas.p, None, False)

    def __call__(
        self, omega: Float[np.ndarray, " runs"], starts: Float[np.ndarray, "runs 2 n"]
    ) -> Float[np.ndarray, "runs samples 2 n"]:
        """x and x', from and to the states of the atlas."""

        def advance(lanes: np.ndarray) -> np.ndarray:
            probes = list(map(self._probe, omega[lanes]))
            states = starts[lanes].swapaxes(0, 1) @ self._into.T
            return np.moveaxis(self._vibrations.advance(probes, states, self._marks)[:2], 0, 2)

        groups = np.split(np.arange(self.count), 2 if on_cpu() else 1)
        self._vibrations.compile([self._probe(1.0)] * len(groups[0]))
        return np.concatenate(side_by_side(advance, groups)) @ self._V.T
