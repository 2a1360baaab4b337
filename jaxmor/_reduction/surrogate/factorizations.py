"""The few factorizations of K, and which of them serves a point."""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._linalg import Cost, Factors
from ..._model import describe_point
from ..._support import check_fits, core_count, settings
from .full import Columns, Frequencies, FullModel, Samples

_NEAR = 1.0
"""The distance within which a second real factorization would add nothing."""
_ROOM = 5 * 2**29
"""The bytes of factors that are held. It is fixed, so that no choice depends on the machine."""
_MOST_HELD = 10
"""Further factors hardly improve the preconditioner."""


class Shift(NamedTuple):
    s: complex
    p: Float[np.ndarray, " d"]
    factors: Factors


class FactorizationCache:
    """With `strict`, a factorization above the user's `memory` budget is refused."""

    def __init__(self, full: FullModel, most: int, strict: bool, say: Callable[[str], None]):
        self.full = full
        self.most = most
        self.say = say
        self._strict = strict
        self.held: list[Shift] = []
        self.count = 0

    def separations(
        self, s: Frequencies, others: list[complex]
    ) -> Float[np.ndarray, "others count"]:
        """Those of the points' logarithms. In a real model, a point and its conjugate are one."""
        both = np.append(s, others) + 1e-300 + 0j
        logs = np.log(both.real + 1j * np.abs(both.imag) if self.full.system.is_real else both)
        return np.abs(logs[: len(s)] - logs[len(s) :, None])

    def distances(self, s: Frequencies, p: Samples) -> Float[np.ndarray, "shifts count"]:
        """Roughly the logarithm of K's condition, with each shift's K as the preconditioner."""
        turns = self.separations(s, [shift.s for shift in self.held])
        if not (p.size and self.held):
            return turns
        at, own, _ = map(np.array, zip(*self.held))
        every = np.vstack([np.vstack([p, x]) for x in own])
        kappa = self.full.kappa(np.repeat(np.abs(at), len(p) + 1) + 0j, every)
        sizes = np.log(np.abs(kappa) + 1e-300).reshape(len(at), len(p) + 1, -1)
        return np.hypot(turns, np.ptp(np.clip(sizes[:, :-1] - sizes[:, -1:], -5, 5), axis=2))

    def nearest(self, s: Frequencies, p: Samples) -> Int[np.ndarray, " count"]:
        return self.distances(s, p).argmin(axis=0)

    def distance(self, s: complex, p: np.ndarray) -> float:
        return self.distances(np.array([s + 0j]), p[None]).min(initial=np.inf)

    def _make_room(self, cost: Cost) -> None:
        check_fits(cost.peak, settings.budget if self._strict else None)
        room = (settings.budget or _ROOM) - cost.peak
        while len(self.held) > 1:
            older = self.held[:-1]
            if len(older) < _MOST_HELD and sum(x.factors.cost.held for x in older) <= room:
                break
            s = np.array([shift.s for shift in self.held])
            p = np.array([shift.p for shift in self.held])
            to_neighbour = np.sort(self.distances(s, p), axis=0)[1]
            # The one that is nearest to another goes, but not the newest, which is in use.
            self.held.pop(int(to_neighbour[:-1].argmin()))

    def _factor(self, s: complex, p: np.ndarray, make_room: Callable[[Cost], None]) -> Factors:
        self.say(f"factoring K at {describe_point(s, p)}")
        self.count += 1
        kappa = self.full.kappa(np.array([s]), p[None])[0]
        return self.full.factor(kappa, make_room)

    def factor(self, s: complex, p: np.ndarray) -> Factors:
        """Factors that are counted, but not held."""
        return self._factor(s, p, self._make_room)

    def add(self, s: complex, p: np.ndarray, exact: bool = False) -> bool:
        """Factor near the point: at `abs(s)`, unless that has been tried or `exact` forbids it."""
        real = not exact and self.distance(abs(s), p) > _NEAR
        for point in (abs(s) + 0j, s) if real else (s,):
            if (self.count >= self.most and s != 0) or self.distance(point, p) < 1e-12:
                return False
            # In a cycle of references, the factors would stay until Python next collects cycles.
            make_room = functools.partial(FactorizationCache._make_room, weakref.proxy(self))
            factors = self._factor(point, p, make_room)
            self.held.append(Shift(point, p, factors))
            probe = np.random.default_rng(0).uniform(0.5, 1, (self.full.n, 1))
            if np.isfinite(factors.solve(probe, False, core_count())).all():
                return True
            self.held.pop()
        return False

    def solve(self, left: bool, s: Frequencies, p: Samples, columns: Columns) -> Columns:
        """For each column, the solve with the factors that are nearest to its point."""
        nearest = self.nearest(s, p)
        result = np.empty(columns.shape, complex)
        for index in np.unique(nearest):
            shift = self.held[index]
            which = nearest == index
            # A real system's factors at the mirror image are the conjugates.
            flip = (s[which].imag * shift.s.imag < 0) & self.full.system.is_real
            block = np.where(flip, columns[:, which].conj(), columns[:, which])
            block = shift.factors.solve(block, left, core_count())
            result[:, which] = np.where(flip, block.conj(), block)
        return result
