"""What a small model settles into in time, which shows the branches that no known one leads to.

Runs go on in legs. One ends when a stable orbit has captured it, which then joins the atlas if it
is new. One that wanders as much in its third leg as in its second is taken never to settle.
"""

import numpy as np
from jaxtyping import Complex, Float

from ..._model import terms_of
from ..._simulation import MOST_PERIODS, Atlas, fits_grid, merged
from .runs import CYCLE, PER_PERIOD, STROBES, HarmonicRuns
from .starts import Start, Starts

_SETTLED = 0.01
"""A motion repeats if it changes by less than this share of its size."""
_PERSISTING = 0.7
"""It never will, if a leg leaves this share of that change."""
_FADING = 0.6
"""It soon will, if half a leg leaves only this share."""
_ON_A_BRANCH = 0.03
"""The steps of the grid move an orbit by less than this."""
_NEAR = 0.15
"""From a motion that wanders less, Newton's method finds the orbit."""
_STRAIGHT = 0.95
_LEGS = 3
_TIME_CONSTANTS = 6
"""A run that has lasted for fewer of the slowest mode's may still settle."""
_ROUNDS = 9


def _period_of(cycle: Float[np.ndarray, "samples d"]) -> tuple[int, float]:
    """After how many periods of the input the motion nearly repeats, and by how much it misses."""
    misfits = []
    for periods in range(1, MOST_PERIODS + 1):
        lag = periods * PER_PERIOD
        misfits.append(np.linalg.norm(cycle[lag:] - cycle[:-lag], axis=1).max())
    first = int(np.argmax(np.array(misfits) < 1.5 * min(misfits) + _SETTLED / 2))
    return first + 1, float(misfits[first])


def _wandering(strobes: Float[np.ndarray, "samples d"]) -> tuple[float, float]:
    """How far the samples are from their mean, in the second and the last quarter of the run."""
    _, second, _, last = np.array_split(strobes, 4)
    early, late = (np.linalg.norm(x - x.mean(axis=0), axis=1).max() for x in (second, last))
    return early, late


def _creeps(strobes: Float[np.ndarray, "samples d"]) -> bool:
    """Whether it moves straight on, as it does for a long time next to a bifurcation."""
    later = strobes[len(strobes) // 2 :]
    way = np.linalg.norm(np.diff(later, axis=0), axis=1).sum()
    return bool(np.linalg.norm(later[-1] - later[0]) > _STRAIGHT * way)


def _harmonics(cycle: Float[np.ndarray, "samples n"], periods: int) -> Complex[np.ndarray, "h+1 n"]:
    """The last sample is at the phase 0."""
    series = np.fft.rfft(np.roll(cycle, 1, axis=0), axis=0) * 2 / len(cycle)
    series[0] /= 2
    return series[: -1 : CYCLE // periods]


class _Search:
    def __init__(self, atlas: Atlas):
        self._atlas = atlas
        self._runs = HarmonicRuns(atlas)
        self._starts = Starts(atlas, self._runs.count)
        self._calm = list(atlas.problem.band)
        """The frequencies at which a run from rest has settled, and the ends of the band."""
        self._restless: list[float] = []
        """Those at which any run has not."""
        self._tried = list(atlas.problem.band)

    def _scaled(self, omega: float, motion: np.ndarray) -> Float[np.ndarray, "samples d"]:
        """In units in which the last cycle has the size 1, and without a rigid motion's drift."""
        scaling = self._atlas.scaling
        scaled = motion / np.outer([1, omega], scaling.states)
        scaled = (scaled - scaled @ scaling.anchor.T @ scaling.anchor).reshape(len(motion), -1)
        return scaled / (np.linalg.norm(scaled[STROBES:], axis=1).max() or 1)

    def _is_captured(self, omega: float, motion: np.ndarray) -> tuple[bool, float]:
        """Whether a stable orbit has the run, and how much it still wanders."""
        atlas = self._atlas
        scaled = self._scaled(omega, motion)
        periods, misfit = _period_of(scaled[STROBES:])
        early, late = _wandering(scaled[:STROBES])
        is_fading = late < _FADING * early
        late = max(late, misfit)
        states = _harmonics(motion[STROBES:, 0], periods)
        if np.linalg.norm(scaled[STROBES // 2]) > 1 / _FADING and atlas.can_rest(omega):
            return True, late
        if not (is_fading or late < _NEAR):
            return False, late
        distance = atlas.distance_to_stable(periods, states, omega)
        is_near = distance < _ON_A_BRANCH + min(late, _NEAR)
        if not is_near and late < _NEAR:
            is_near = atlas.add_through(states, omega, periods)
        return bool(is_near and (is_fading or late < _ON_A_BRANCH)), late

    def _next_leg(self, start: Start, motion: Float[np.ndarray, "samples 2 n"]) -> Start | None:
        """`None` once it is known how the run ends."""
        omega = start.omega
        if not np.isfinite(motion).all():
            # Only a polynomial grows to infinity in a finite time. Any other law has failed a step.
            if start.is_from_rest and self._runs.is_polynomial:
                self._restless.append(omega)
            return None
        if not self._runs.is_polynomial:
            turns = self._atlas.whole_turns(motion[STROBES:, 0].mean(axis=0))
            motion = motion - np.outer([1, 0], turns)
        is_captured, wandering = self._is_captured(omega, motion)
        if is_captured:
            if start.is_from_rest:
                self._calm.append(omega)
            return None

        legs = start.legs + 1
        # Each leg lasts for so many time constants.
        pace = 2 * np.pi * self._runs.periods / omega / (self._runs.time_constant or 1e-300)
        is_calming = wandering < _PERSISTING * start.wandering
        if is_calming or (legs < _LEGS and pace * _LEGS > _TIME_CONSTANTS):
            return start._replace(state=motion[-1], legs=legs, wandering=wandering)
        is_on_its_way = _creeps(self._scaled(omega, motion)[:STROBES])
        if pace * legs > _TIME_CONSTANTS and wandering > _SETTLED and not is_on_its_way:
            self._restless.append(omega)
        return None

    def doubtful(self) -> list[tuple[float, float]]:
        """The gaps, and around each restless run elsewhere the range up to the next calm ones."""
        gaps = self._atlas.gaps()
        bounds = np.sort(self._calm)
        ranges = list(map(tuple, gaps.tolist()))
        for omega in self._restless:
            if not any(low <= omega <= high for low, high in gaps):
                above = np.searchsorted(bounds, omega).clip(1, len(bounds) - 1)
                ranges.append((float(bounds[above - 1]), float(bounds[above])))
        return merged(ranges)

    def _second_looks(self) -> list[Start]:
        """Runs from rest on both sides of each border of a doubtful range."""
        low, high = self._atlas.problem.band
        tried = np.sort(self._tried)
        omegas = []
        for border in np.ravel(self.doubtful()):
            neighbours = np.r_[tried[tried < border][-1:], tried[tried > border][:1]]
            is_far = abs(np.log(neighbours / border)) > _SETTLED * np.log(high / low)
            omegas += np.sqrt(border * neighbours[is_far]).tolist()
        return list(map(self._starts.from_rest, omegas))

    def run(self) -> None:
        """Lanes that are free take further starts, but no round is run for the sake of those."""
        count = self._runs.count
        wanted = self._starts.filled([])
        spare: list[Start] = []
        for round in range(_ROUNDS):
            starts = self._starts.filled([*wanted, *spare][:count])
            omega = np.array([start.omega for start in starts])
            self._tried += omega.tolist()
            motions = self._runs(omega, np.array([start.state for start in starts]))
            following = list(map(self._next_leg, starts, motions))
            spare = list(filter(None, following[len(wanted) :]))
            wanted = list(filter(None, following[: len(wanted)]))
            if round in (0, _LEGS - 1, 2 * _LEGS - 1):
                wanted += self._second_looks()
            if not wanted:
                break


def settle(atlas: Atlas) -> Float[np.ndarray, "count 2"]:
    """Add the branches that runs in time end on, and return the ranges where some never settle."""
    if not (terms_of(atlas.system) and fits_grid(atlas.system)):
        return atlas.gaps()
    search = _Search(atlas)
    search.run()
    return atlas.without_slivers(np.reshape(search.doubtful(), (-1, 2)))
