"""Where a forced response is stable, between its points as well as at them.

A parametric instability opens where two Floquet multipliers meet near the unit circle: at 1 or -1
for one mode, and elsewhere for a pair of modes (Yakubovich and Starzhinskii, "Linear Differential
Equations with Periodic Coefficients", 1975). Their moduli give no notice of it, but their angles
do. So the multipliers are followed from point to point, and each meeting is looked at.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...._model import System
from ...._support import epsilon, serial_blas
from ..balance import Balance
from ..continuation import Node, Path
from ..floquet import Floquet, Spectrum
from ..orbits import Orbits
from ..stacked import plain
from .problem import Forced

_NEAR_FOLD = 3
"""Truncation can move the loss of stability by so many points from its fold."""
_SHARP = 5e-5
"""The arclength within which a change of stability is located."""
_SHORT = 1e-7
"""The same for the largest modulus."""
_DETUNED = 0.1
"""Two multipliers that are this share of their damping apart grow within 1% as fast as they can."""
_CLOSEST = 1e-5
"""The same angle for multipliers without damping."""
_WIDEST_TURN = 1.5
"""If a multiplier turns by more, it is not known which others it has passed."""
_UNDECIDED = 2e-5
_STRIDE = 4
"""Every so many points are looked at first."""
_ROUNDS = 24
_MOST_PER_POINT = 4
"""Spectra, on average."""
_NEWTON = 1e-8
_STRAY = 1e-3


class Branch(NamedTuple):
    problem: Forced
    orbits: Orbits
    stable: Bool[np.ndarray, " k"] | None = None
    """`None` if that is unknown."""
    changes: tuple[tuple[int, int], ...] = ()
    """The unstable points next to a change of stability that is no fold, each with its
    `Spectrum.turn`."""

    @property
    def omega(self) -> Float[np.ndarray, " k"]:
        """That of the input."""
        return np.asarray(self.orbits.omega) * self.problem.periods


class _Sample(NamedTuple):
    place: float
    """Along the curve: i + t lies between the points i and i + 1."""
    z: np.ndarray
    spectrum: Spectrum


def _meetings(a: Spectrum, b: Spectrum) -> list[float]:
    """The shares of the way from `a` to `b` at which two multipliers meet unobserved."""
    if min(len(a.values), len(b.values)) < 2:
        return []
    # A multiplier keeps its eigenvector, while it may turn past many others.
    ancestors = abs(np.linalg.lstsq(a.vectors, b.vectors)[0]).argmax(axis=0)
    before = a.values[ancestors]
    turns = np.angle(b.values / before)
    if abs(turns).max() > _WIDEST_TURN:
        return [0.5]

    i, j = np.triu_indices(len(before), 1)
    closing = turns[i] - turns[j]
    ahead = (np.angle(before[j] / before[i]) * np.sign(closing)) % (2 * np.pi)
    behind = abs(closing) - ahead
    damping = -np.log(abs(before[i] * before[j]))
    is_unobserved = np.minimum(ahead, behind) > np.maximum(_DETUNED * damping, _CLOSEST)
    shares = ahead[is_unobserved] / abs(closing[is_unobserved])
    # The conjugates meet at the same place.
    return np.unique(shares.round(6)).tolist()


def _are_alike(a: Spectrum, b: Spectrum) -> bool:
    """Whether the growth of a disturbance changes by far less than would change its sign."""
    before, after = np.log(np.abs([a.leading, b.leading]) + 1e-300)
    return a.is_stable == b.is_stable and abs(after - before) < 0.3 * min(abs(before), abs(after))


def _around_summits(samples: list[_Sample]) -> set[float]:
    """The places beside each stable sample that is clearly nearer to instability than its
    neighbours, since the nearest point may lie between them."""
    margins = -np.log(np.abs([sample.spectrum.leading for sample in samples]) + 1e-300)
    places = np.array([sample.place for sample in samples])
    before, own, after = margins[:-2], margins[1:-1], margins[2:]
    is_summit = (own > epsilon() ** 0.4) & (own <= np.minimum(before, after))
    i = 1 + np.flatnonzero(is_summit & (np.maximum(before, after) > 1.05 * own))
    return set((np.r_[places[i] + places[i - 1], places[i] + places[i + 1]] / 2).tolist())


def _fold_near(folds: tuple[int, ...], place: float) -> int | None:
    near = [fold for fold in folds if abs(fold - place) <= _NEAR_FOLD]
    return min(near, key=lambda fold: abs(fold - place), default=None)


def _unstable_of(a: _Sample, b: _Sample) -> _Sample:
    return b if a.spectrum.is_stable else a


def _explaining_fold(folds: tuple[int, ...], a: _Sample, b: _Sample) -> int | None:
    """At a fold a multiplier passes 1, so such a change of stability belongs there."""
    if _unstable_of(a, b).spectrum.turn != 1:
        return None
    return _fold_near(folds, (a.place + b.place) / 2)


class _Survey:
    """The spectra along a curve, at places on the cubics between its points."""

    def __init__(self, path: Path, floquet: Floquet, nodes: list[Node], folds: tuple[int, ...]):
        self._path = path
        self._floquet = floquet
        self._nodes = nodes
        self._folds = folds

    def _at(self, place: float) -> np.ndarray:
        i, t = divmod(place, 1)
        a = self._nodes[int(i)]
        return self._path.cubic(a, self._nodes[int(i) + 1], t) if t else a.z

    def _samples(self, places: list[float]) -> list[_Sample]:
        points = np.array([self._at(place) for place in places])
        return list(map(_Sample, places, points, self._floquet.spectra(points)))

    def _doubts(self, a: _Sample, b: _Sample) -> list[float]:
        """The places between two samples that need one too."""
        between = range(math.floor(a.place) + 1, math.ceil(b.place))
        if between and not _are_alike(a.spectrum, b.spectrum):
            return [float(between[len(between) // 2])]
        shares = []
        if a.spectrum.is_stable and b.spectrum.is_stable:
            shares = _meetings(a.spectrum, b.spectrum)
            # A multiplier that nears the circle may pass it, and be back by the next point.
            is_long = self._path.length(a.z, b.z - a.z) > _SHORT
            if is_long and not shares and not _are_alike(a.spectrum, b.spectrum):
                shares = [0.5]
        elif a.spectrum.is_stable or b.spectrum.is_stable:
            is_located = self._path.length(a.z, b.z - a.z) < _SHARP
            if not is_located and _explaining_fold(self._folds, a, b) is None:
                shares = [0.5]
        return [a.place + t * (b.place - a.place) for t in shares if 0 < t < 1]

    def _is_beside_fold(self, place: float) -> bool:
        return any(abs(place - fold) < 1 for fold in self._folds)

    def run(self, is_linear: bool) -> list[_Sample]:
        """Of every point, and of some places between them."""
        count = len(self._nodes)
        at_folds = [i + side for i in self._folds for side in (-1, 1) if 0 <= i + side < count]
        fresh = set(map(float, [*range(0, count, _STRIDE), *at_folds, count - 1]))
        samples = self._samples(sorted(fresh))
        most = _MOST_PER_POINT * max(count, 200)
        for _ in range(0 if is_linear else _ROUNDS):
            steps = [x for x in itertools.pairwise(samples) if {x[0].place, x[1].place} & fresh]
            fresh = {place for step in steps for place in self._doubts(*step)}
            fresh |= _around_summits(samples)
            # Right at a fold a multiplier is 1, and closer samples would only show its noise.
            fresh = {x for x in fresh if x.is_integer() or not self._is_beside_fold(x)}
            if len(samples) > most:
                fresh = set(filter(float.is_integer, fresh))
            if not fresh:
                break
            samples = sorted(samples + self._samples(list(fresh)), key=lambda x: x.place)
        return self._filled(samples)

    def _filled(self, samples: list[_Sample]) -> list[_Sample]:
        """With the points that were skipped, which are like their neighbours."""
        every = []
        for a, b in itertools.pairwise(samples):
            skipped = range(math.floor(a.place) + 1, math.ceil(b.place))
            every += [a, *(_Sample(float(i), self._nodes[i].z, a.spectrum) for i in skipped)]
        return [*every, samples[-1]]

    def node(self, sample: _Sample) -> Node:
        """A true point of the curve, unless a branch point draws Newton's method away."""
        i, t = divmod(sample.place, 1)
        a = self._nodes[int(i)]
        if not t:
            return a
        tangent = (1 - t) * a.tangent + t * self._nodes[int(i) + 1].tangent
        guess = Node(sample.z, tangent, 0, 0.0)
        found = self._path.correct(sample.z, tangent)
        if found is None or self._path.distance(found, guess) > _STRAY:
            return guess
        return guess._replace(z=found.z)


def _decided(samples: list[_Sample]) -> list[_Sample]:
    """Where a branch sets off from another, a multiplier is 1 but for errors. Those first and last
    samples take the spectrum of the nearest that can tell."""
    can_tell = np.flatnonzero([abs(sample.spectrum.leading - 1) > _UNDECIDED for sample in samples])
    if not len(can_tell):
        return samples
    nearest = np.arange(len(samples)).clip(can_tell[0], can_tell[-1])
    return [sample._replace(spectrum=samples[i].spectrum) for sample, i in zip(samples, nearest)]


def _points_and_changes(samples: list[_Sample]) -> list[_Sample]:
    """The curve's own points, and the samples on both sides of each change of stability."""
    stable = np.array([sample.spectrum.is_stable for sample in samples])
    changes = np.pad(stable[1:] != stable[:-1], 1)
    borders = changes[1:] | changes[:-1]
    return [x for x, borders in zip(samples, borders) if borders or x.place.is_integer()]


def _verdicts(
    samples: list[_Sample], folds: tuple[int, ...]
) -> tuple[Bool[np.ndarray, " k"], tuple[tuple[int, int], ...]]:
    """`Branch.stable` and `Branch.changes`. The samples' places are their indices."""
    stable = np.array([sample.spectrum.is_stable for sample in samples])
    changes = {}
    for i in np.flatnonzero(stable[1:] != stable[:-1]).tolist():
        a, b = samples[i : i + 2]
        fold = _explaining_fold(folds, a, b)
        if fold is None:
            unstable = _unstable_of(a, b)
            changes[int(unstable.place)] = unstable.spectrum.turn
        elif fold <= i:
            stable[fold : i + 1] = b.spectrum.is_stable
        else:
            stable[i + 1 : fold] = a.spectrum.is_stable
    stable[list(folds)] = False
    return stable, tuple(change for change in changes.items() if change[0] not in folds)


def nodes_of(problem: Forced, balance: Balance, orbits: Orbits) -> list[Node]:
    path = problem.path(balance, 0)
    points = balance.pack(orbits.states, np.log(orbits.omega))
    tangents = problem.tangents(balance, orbits)
    return [
        Node(z, tangent / path.length(z, tangent), 0, 0.0) for z, tangent in zip(points, tangents)
    ]


def judge(problem: Forced, system: System, p: Float[np.ndarray, " d"], orbits: Orbits) -> Branch:
    """The orbits with their stability, and with further points where that changes."""
    problem, system, p = plain((problem, system, p))
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        floquet = Floquet.of(balance, orbits.omega.min())
        if floquet is None:
            return Branch(problem, orbits)
        path = problem.path(balance, _NEWTON)
        survey = _Survey(path, floquet, nodes_of(problem, balance, orbits), orbits.folds)
        samples = _points_and_changes(_decided(survey.run(balance.forces.is_zero)))
        nodes = [survey.node(sample) for sample in samples]

    index = {sample.place: i for i, sample in enumerate(samples)}
    z = np.array([node.z for node in nodes])
    tangents = np.array([node.tangent for node in nodes])
    orbits = orbits._replace(
        omega=np.exp(z[:, -1]),
        states=balance.unpack(z),
        tangent=(np.asarray(balance.unpack(tangents)), tangents[:, -1]),
        folds=tuple(index[i] for i in orbits.folds),
        summits=tuple((index[i], output) for i, output in orbits.summits),
    )
    numbered = [sample._replace(place=i) for i, sample in enumerate(samples)]
    return Branch(problem, orbits, *_verdicts(numbered, orbits.folds))
