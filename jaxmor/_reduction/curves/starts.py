"""Where runs in time should start, and at which frequencies, to find what is not known yet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._simulation import Atlas, Branch

_KICK = 1e-3
"""Every start is disturbed by this share of a typical orbit, so that no symmetry holds it."""


class Start(NamedTuple):
    omega: float
    state: Float[np.ndarray, "2 n"]
    """x and x'."""
    is_from_rest: bool = False
    legs: int = 0
    """How many runs have led here."""
    wandering: float = np.inf
    """How far the last of them was from repeating itself."""


def _state_on(branch: Branch, index: int, phase: float) -> Float[np.ndarray, "2 n"]:
    k = np.arange(branch.orbits.harmonics + 1)
    waves = np.exp(1j * k * phase) * [k**0, 1j * k * branch.orbits.omega[index]]
    return (waves @ branch.orbits.states[index]).real


def _spread_over(ranges: Float[np.ndarray, "k 2"], count: int, offset: float) -> np.ndarray:
    """Frequencies within these ranges. The narrow ones get more than their share."""
    if not len(ranges):
        return np.zeros(0)
    weights = np.log(ranges[:, 1] / ranges[:, 0]) ** 0.5
    levels = (np.arange(count) + offset) / max(count, 1) * weights.sum()
    places = np.interp(levels, np.r_[0, np.cumsum(weights)], np.arange(len(ranges) + 1))
    index, share = np.divmod(places, 1)
    low, high = ranges[index.astype(int)].T
    return low * (high / low) ** share


class Starts:
    """It draws `count` at a time, from what the atlas then holds."""

    def __init__(self, atlas: Atlas, count: int):
        self._atlas = atlas
        self._count = count
        self._band = atlas.problem.band
        self._n = atlas.system.order
        self._random = np.random.default_rng(0)

    def _sizes(self, branch: Branch) -> np.ndarray:
        return np.linalg.norm(branch.orbits.states / self._atlas.scaling.states, axis=(1, 2))

    def _kicked(self, state: np.ndarray, share: float = _KICK) -> np.ndarray:
        size = np.median(np.concatenate(list(map(self._sizes, self._atlas.branches)))) or _KICK
        noise = self._random.standard_normal(self._n) * self._atlas.scaling.states
        return state + [share * size * noise, 0 * noise]

    def from_rest(self, omega: float) -> Start:
        return Start(omega, self._kicked(np.zeros((2, self._n))), is_from_rest=True)

    def from_afar(self, omega: float) -> Start:
        """From a multiple of the largest orbit, at any phase."""
        branch = max(self._atlas.branches, key=lambda branch: self._sizes(branch).max())
        phase = self._random.uniform(0, 2 * np.pi)
        state = _state_on(branch, int(self._sizes(branch).argmax()), phase)
        factor = 20 ** self._random.uniform() ** 3
        return Start(omega, self._kicked(factor * state, 0.3))

    def _from_unstable(self, count: int) -> list[Start]:
        """Beside orbits that have lost their stability otherwise than at a fold."""
        low, high = self._band
        starts = []
        for branch in self._atlas.branches:
            assert branch.stable is not None
            stretches = np.cumsum(branch.stable)
            is_beyond_change = np.isin(stretches, [stretches[i] for i, _ in branch.changes])
            is_in_band = (low < branch.omega) & (branch.omega < high)
            for i in np.flatnonzero(is_beyond_change & is_in_band & ~branch.stable).tolist():
                starts.append((branch, i))
        chosen = np.unique(np.linspace(0, len(starts), count + 2)[1:-1].astype(int))
        return [
            Start(branch.omega[i], self._kicked(_state_on(branch, i, 0), 0.03))
            for branch, i in (starts[k] for k in chosen if starts)
        ]

    def _along_branches(self, count: int) -> np.ndarray:
        """The points of a curve are closest where most happens."""
        omega = np.concatenate([branch.omega for branch in self._atlas.branches])
        inside = omega[(self._band[0] <= omega) & (omega <= self._band[1])]
        return np.quantile(inside, (np.arange(count) + self._random.uniform()) / max(count, 1))

    def filled(self, starts: list[Start]) -> list[Start]:
        """With further ones: first where no stable orbit is known, and then all over the band."""
        offset = self._random.uniform(0.1, 0.9)
        in_gaps = _spread_over(self._atlas.gaps(), (self._count - len(starts)) // 4, offset)
        starts = starts + self._from_unstable((self._count - len(starts)) // 6)
        count = self._count - len(starts) - len(in_gaps)
        evenly = _spread_over(np.array([self._band]), count // 2, offset)
        for omegas in (in_gaps, evenly, self._along_branches(count - len(evenly))):
            for k, omega in enumerate(omegas):
                starts.append(self.from_afar(omega) if k % 3 == 1 else self.from_rest(omega))
        return starts
