"""All the branches of a forced response that are known, and the ways to further ones."""

import functools
import math

import numpy as np
from jaxtyping import Complex, Float

from ...._model import System
from ..balance import Balance
from ..floquet import Floquet
from ..fourier import resize
from ..orbits import Orbits
from ..stacked import plain
from ..step import last_unit
from ..truncation import find_orbits, newton_tolerance
from .problem import Forced
from .sprouts import APART, Lost, Seed, Sprout, distances_to_steps, switches
from .stability import Branch, judge, nodes_of
from .starts import switch_on

MOST_PERIODS = 4
"""Further doublings follow so closely that their range counts as not periodic."""
_MOST_BRANCHES = 24
_COMPARED = 3
"""So many multiples of the input's frequency tell orbits apart."""
_UPRIGHT = 1e-7
_ITERATIONS = 6
_SAMPLED = 16
_DISTURBED = 0.1
"""The size of a disturbance, beside that of the orbit."""
_NARROW = 2e-3
"""A share of the band. So close to a bifurcation no point lies, and no run has time to settle."""


def _stretched(states: np.ndarray, factor: int) -> np.ndarray:
    """The same series, for a period that is so many times as long."""
    *rest, count, n = states.shape
    longer = np.zeros((*rest, factor * (count - 1) + 1, n), complex)
    longer[..., ::factor, :] = states
    return longer


def _doubled(orbits: Orbits) -> Orbits:
    assert orbits.tangent is not None
    tangent = _stretched(orbits.tangent[0], 2), orbits.tangent[1]
    states = _stretched(np.asarray(orbits.states), 2)
    return Orbits(orbits.omega / 2, states, tangent, cornered=orbits.cornered)


def merged(ranges: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Their union."""
    union: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if union and low <= union[-1][1]:
            union[-1] = union[-1][0], max(high, union[-1][1])
        else:
            union.append((low, high))
    return union


class Atlas:
    """The branches on one small model. It must be used within `serial_blas`.

    Args:
        first: branch 0, which has been judged.
        error, harmonics: as for `find_orbits`.
    """

    def __init__(
        self, system: System, p: np.ndarray, first: Branch, error: float, harmonics: int | None
    ):
        self.system, self.p = plain((system, p))
        self.problem = first.problem
        self.branches = [first]
        self.scaling = self.problem.balance(self.system, self.p, 1).scaling
        self._error = error
        self._harmonics = harmonics
        self._tolerance = newton_tolerance(error)
        self._lines: dict[tuple[int, int], np.ndarray] = {}
        self._switched = 0
        """The bifurcations of so many branches have been followed."""

    def _problem_with(self, periods: int) -> Forced:
        return Forced(self.problem.amplitude, self.problem.band, periods=periods)

    def _coordinates(self, states: np.ndarray, log_omega: np.ndarray, periods: int) -> np.ndarray:
        """The scaled lowest harmonics, and last the input's frequency."""
        lowest = resize(states, _COMPARED * periods) / self.scaling.states
        flat = np.ascontiguousarray(lowest).reshape(len(states), -1).view(float)
        return np.column_stack([flat, log_omega + np.log(periods)])

    def _line(self, index: int, periods: int) -> np.ndarray:
        if (index, periods) not in self._lines:
            branch = self.branches[index]
            states = _stretched(np.asarray(branch.orbits.states), periods // branch.problem.periods)
            log_omega = np.log(branch.omega / periods)
            self._lines[index, periods] = self._coordinates(states, log_omega, periods)
        return self._lines[index, periods]

    def distance(
        self, periods: int, states: np.ndarray, log_omega: float, size: float, stable: bool = False
    ) -> float:
        """From an orbit to the nearest known one, after any shift by whole periods of the input.

        It is measured as the curves' arclength is, for scaled states of this size.
        With `stable`, only the stable orbits count.
        """
        k = np.arange(len(states))[:, None]
        shifts = np.arange(periods)[:, None, None] / periods
        shifted = states * np.exp(2j * np.pi * k * shifts)
        points = self._coordinates(shifted, np.full(periods, log_omega), periods)
        weights = np.full(points.shape[1], 1 / (size or 1))
        weights[-1] = 1 / min(1, np.ptp(self.problem.limits) / 3)
        nearest = np.inf
        for index, branch in enumerate(self.branches):
            if periods % branch.problem.periods == 0:
                line = self._line(index, periods) * weights
                gaps = np.min([distances_to_steps(x * weights, line) for x in points], axis=0)
                counts = branch.stable if stable and branch.stable is not None else True
                nearest = gaps.min(where=counts, initial=nearest)
        return float(nearest)

    def distance_to_stable(self, periods: int, states: np.ndarray, omega: float) -> float:
        """From a motion under the input `omega`."""
        size = float(np.linalg.norm(states / self.scaling.states))
        return self.distance(periods, states, np.log(omega / periods), size, stable=True)

    def can_rest(self, omega: float) -> bool:
        """Whether the state of rest is a stable orbit, as it can be under a parametric input."""
        first = self.branches[0]
        nearest = abs(first.omega - omega).argmin()
        return first.stable is not None and first.stable[nearest] and not first.orbits.states.any()

    def motions(self) -> list[tuple[float, Float[np.ndarray, "rows n"]]]:
        """States that matter, with their weights: some orbits, and their slow disturbances."""
        found = []
        for branch in self.branches:
            orbits = branch.orbits.take(np.linspace(0, len(branch.omega) - 1, _SAMPLED).astype(int))
            found += [(1.0, states) for states in orbits.states if states.any()]
            balance = branch.problem.balance_of(orbits, self.system, self.p)
            floquet = Floquet.of(balance, orbits.omega.min())
            assert floquet is not None
            for spectrum in floquet.spectra(
                balance.pack(orbits.states, np.log(orbits.omega))[1::4]
            ):
                shapes = spectrum.vectors[: self.system.order].T * self.scaling.states
                # What is left of each after some periods.
                weights = _DISTURBED * np.minimum(abs(spectrum.values), 1) ** 8
                found += zip(weights, shapes[:, None])
        return [(weight, np.vstack([x.real, x.imag])) for weight, x in found]

    def _is_known(self, seed: Seed, periods: int) -> bool:
        size = float(np.linalg.norm(seed.states / self.scaling.states))
        return self.distance(periods, seed.states, seed.log_omega, size) < APART

    def _sprout(self, seed: Seed, balance: Balance) -> None:
        """Add the branch through this orbit. One without a stable point gets little effort."""
        periods = balance.periods
        if len(self.branches) >= _MOST_BRANCHES or self._is_known(seed, periods):
            return
        problem = self._problem_with(periods)
        to_known = functools.partial(self.distance, periods)
        sprout = Sprout(problem.amplitude, problem.band, lambda: seed, to_known, periods=periods)
        judged: list[Branch] = []

        def is_unstable(orbits: Orbits) -> bool:
            judged.append(judge(problem, self.system, self.p, orbits))
            stable = judged[-1].stable
            return stable is not None and not stable.any()

        fewest = balance.harmonics // periods
        try:
            find_orbits(
                sprout, self.system, self.p, self._error, self._harmonics, fewest, is_unstable
            )
        except Lost:
            return  # It exists only with too few harmonics.
        branch = judged[-1]
        if self._matters(branch):
            self.branches.append(branch)

    def _matters(self, branch: Branch) -> bool:
        orbits = branch.orbits
        low, high = self.problem.band
        is_in_band = ((low < branch.omega) & (branch.omega < high)).any()
        # At the edge of a linear model's instability, a motion of any size is an orbit.
        is_upright = np.ptp(np.log(branch.omega)) < _UPRIGHT
        i = len(branch.omega) // 2
        middle = Seed(np.asarray(orbits.states[i]), math.log(orbits.omega[i]))
        if not is_in_band or is_upright or self._is_known(middle, branch.problem.periods):
            return False
        is_sound = orbits.failure is None and orbits.error <= self._error
        return bool(is_sound or branch.stable is None or branch.stable.any())

    def _balance(self, periods: int) -> Balance:
        first = self.branches[0].orbits
        balance = self._problem_with(periods).balance(
            self.system, self.p, first.harmonics * periods
        )
        return balance.resampled(balance.harmonics, first.cornered)

    def _seed_of(self, balance: Balance, z: np.ndarray) -> Seed:
        return Seed(np.asarray(balance.unpack(z)), z[-1])

    def add_from_top(self) -> None:
        """The branch that starts at the upper end of the band, unless the first ends on it."""
        top = self.problem.band[1]
        balance = self._balance(1)
        node = switch_on(balance, self.problem.path(balance, self._tolerance), top)
        if node is not None:
            self._sprout(self._seed_of(balance, node.z), balance)

    def add_bifurcated(self) -> None:
        """The branches that split off where one loses its stability, and theirs in turn."""
        low, high = self.problem.band
        while self._switched < len(self.branches):
            branch = self.branches[self._switched]
            self._switched += 1
            for index, turn in branch.changes:
                periods = branch.problem.periods * (2 if turn < 0 else 1)
                if not turn or periods > MOST_PERIODS or not low < branch.omega[index] < high:
                    continue
                orbit = branch.orbits.take(np.array([index]))
                if turn < 0:
                    orbit = _doubled(orbit)
                problem = self._problem_with(periods)
                balance = problem.balance_of(orbit, self.system, self.p)
                path = problem.path(balance, self._tolerance)
                (node,) = nodes_of(problem, balance, orbit)
                # After a doubling, the other way is the same motion one period later.
                for seed in switches(balance, path, node, both_ways=turn > 0):
                    self._sprout(seed, balance)

    def add_through(self, states: Complex[np.ndarray, "h+1 n"], omega: float, periods: int) -> bool:
        """The branch of a motion under the input `omega`, if a stable orbit is near it."""
        balance = self._balance(periods)
        path = self._problem_with(periods).path(balance, self._tolerance)
        node = Seed(states, np.log(omega / periods)).node(balance, path)
        floquet = Floquet.of(balance, omega / periods)
        if node is None or floquet is None or not floquet.is_stable(node.z):
            return False
        self._sprout(self._seed_of(balance, node.z), balance)
        self.add_bifurcated()
        return True

    def whole_turns(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The copy of the state of rest near `x`, as a pendulum has after each turn; or else zero.

        That is a static equilibrium, about which the forces are the same as about rest.
        """
        balance = self._balance(1).resampled(1)
        size = math.prod(balance.shape)
        mean = slice(balance.shape[1])
        z = balance.pack(np.array([x, 0 * x]), self.problem.limits[0])
        for _ in range(_ITERATIONS):
            step = np.nan_to_num(balance.residual(z, load=0.0)[mean])
            z[mean] -= np.linalg.lstsq(np.nan_to_num(balance.jacobian(z, 0.0)[mean, mean]), step)[0]
        anywhere = np.append(np.random.default_rng(0).standard_normal(size), 0)
        about_rest = balance.residual(anywhere + z[-1] * last_unit(size + 1), 0.0)
        is_copy = np.allclose(balance.residual(anywhere + z, 0.0), about_rest, 1e-5, 1e-5)
        return np.asarray(balance.unpack(z))[0].real * is_copy

    def gaps(self) -> Float[np.ndarray, "count 2"]:
        """The ranges within the band in which no stable orbit is known."""
        steps: list[tuple[float, float]] = []
        for branch in self.branches:
            assert branch.stable is not None
            ends = np.sort([branch.omega[1:], branch.omega[:-1]], axis=0).T
            steps += map(tuple, ends[branch.stable[1:] | branch.stable[:-1]].tolist())
        low, high = self.problem.band
        edges = np.clip([low, *np.array(merged(steps)).ravel(), high], low, high).reshape(-1, 2)
        return self.without_slivers(edges)

    def without_slivers(self, ranges: Float[np.ndarray, "k 2"]) -> Float[np.ndarray, "count 2"]:
        return ranges[np.log(ranges[:, 1] / ranges[:, 0]) > _NARROW * np.ptp(self.problem.limits)]
