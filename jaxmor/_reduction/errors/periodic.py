"""A reduced model that grows along its own periodic orbits.

Harmonic k of the force on an orbit is a load at `s = i k omega`. So the residuals show a mode that
a high harmonic meets, although two models that both lack it would agree with each other.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._model import System
from ..._simulation import Orbits, Problem, find_orbits, read_outputs, resolve, truncation_errors
from ..._support import ratio
from ..surrogate import ForceLoads, ProjectedModel
from .enrichment import EnrichedModel, Rows
from .widening import Reference

_WIDEST = 48
"""Beyond this order a curve takes minutes. The linear response may need more."""
_STRIDE, _WIDENING = 6, 1.35
"""A widening adds at least so many vectors, and raises the order by at least this factor."""
_LOADS, _FEWEST_ORBITS = 64, 3
"""The harmonics, of all chosen orbits together, that lend their forces to one widening."""
_BLUR = 0.02
"""The damping ratio that is added to a load's frequency, so that it feels a resonance nearby."""
_SCOUT_HARMONICS = 3
"""The first basis has no nonlinear vectors, so its curve only shows which are lacking."""
_COARSER = 2
"""While the basis misses the error, the harmonics may err so many times as much as it does."""
_RESOLVED = 8
"""How many orbits of the narrower model are solved for at once."""
_SUMMED = 64
"""Checking the harmonics of more orbits than this takes as long as a widening."""


class Curve(NamedTuple):
    """In coordinates in which a distance is an error."""

    outputs: Complex[np.ndarray, "k h+1 q"]
    log_omega: Float[np.ndarray, " k"]

    def take(self, which: np.ndarray) -> "Curve":
        return Curve(self.outputs[which], self.log_omega[which])

    def gaps(self, other: "Curve") -> Float[np.ndarray, " k"]:
        """Point by point: a bound on the difference of each output in time, or of the frequency."""
        outputs = np.abs(self.outputs - other.outputs).sum(axis=1).max(axis=1)
        return np.maximum(outputs, np.abs(self.log_omega - other.log_omega))

    def nearest(self, line: "Curve") -> "Curve":
        """For each point, the nearest place on the straight steps between those of `line`."""
        z, nodes = (np.c_[x.outputs.reshape(len(x[1]), -1), x.log_omega] for x in (self, line))
        steps = np.diff(nodes, axis=0, append=nodes[-1:])
        lengths, ahead = (abs(steps) ** 2).sum(axis=1), (z @ steps.conj().T).real
        ahead -= (nodes * steps.conj()).real.sum(axis=1)
        along = np.clip(ratio(ahead, lengths + 0 * ahead), 0, 1)
        squares = (abs(nodes) ** 2).sum(axis=1) - 2 * (z @ nodes.conj().T).real
        k = (squares + along * (along * lengths - 2 * ahead)).argmin(axis=1)
        found = nodes[k] + along[np.arange(len(z)), k, None] * steps[k]
        return Curve(found[:, :-1].reshape(self.outputs.shape), found[:, -1].real)


class PeriodicReference(Reference):
    """An enriched model, with its orbits.

    Args:
        order: that of the first basis, from the model's reserve.
        error: for the harmonics, and for the basis, each.
        harmonics: their number, if it is fixed.
    """

    orbits: Orbits
    highest: Float[np.ndarray, " q"]
    """The peak of each output along the curve."""
    _rounds = 6
    """The surrogate must know the modes near the harmonics before it can find them missing."""

    def __init__(
        self,
        model: EnrichedModel,
        order: int,
        problem: Problem,
        p: Float[np.ndarray, " d"],
        error: float,
        harmonics: int | None,
    ):
        super().__init__(model, max(_WIDEST, order + 4 * _STRIDE))
        self._problem, self._p, self._error, self._harmonics = problem, p, error, harmonics
        self._last: System | None = None
        self._worst = 0
        """The orbit that the last widening changed most."""
        self._pointwise = np.inf
        self._widen(model.rows, order)

    @property
    def _sampling_error(self) -> float:
        return self._error / 3

    def _meets(self, goal: float) -> bool:
        """The basis may use what the harmonics leave of their share."""
        return not self.change > goal or self.estimate <= goal + self._error

    @property
    def estimate(self) -> float:
        """The error of the basis and that of the harmonics, together."""
        return min(self.change + float(self.orbits.error), self._pointwise)

    def _sum_by_orbit(self, system: System, gaps: Float[np.ndarray, " k"]) -> float:
        """The two errors seldom peak at the same orbit. Where the sum of their peaks is too much,
        that of the harmonics is measured at the orbits that the basis changes most."""
        total, allowed = gaps + self.orbits.error, 2 * self._error
        which = np.flatnonzero(total > allowed)
        if 0 < len(which) <= _SUMMED and max(gaps.max(), self.orbits.error) < allowed:
            chosen = self.orbits.take(which), self.highest.max(), self._error
            total[which] = gaps[which] + truncation_errors(self._problem, system, self._p, *chosen)
        return float(total.max())

    def _next_order(self) -> int:
        return max(self.order + _STRIDE, int(_WIDENING * self.order))

    def _curve(self, system: System, orbits: Orbits) -> Curve:
        omega, _, Y = map(np.asarray, read_outputs(self._problem, system, self._p, orbits))
        # The sign of a mode is arbitrary, and with it the phase of a free vibration.
        Y = np.abs(Y) if self._problem.drive is None else Y
        return Curve(Y / (self.highest.max() or 1), np.log(omega))

    def _gaps(self, narrow: System, before: Orbits, wide: System) -> Float[np.ndarray, " k"]:
        """How far each orbit is from the narrower model's curve, whose basis leads the new one.

        The largest is exact, and the others may be too large.
        """
        now = self._curve(wide, self.orbits)
        old = self._curve(narrow, before.with_harmonics(self.orbits.harmonics))
        if self.orbits.tangent is not None:
            gaps = now.gaps(now.nearest(old))
        else:
            same = len(before.omega) == len(now.log_omega)
            gaps = now.gaps(old) if same else now.log_omega + np.inf
        # Straight steps and fewer harmonics add to those distances, which a solve does not. While
        # the models are far apart, that decides nothing.
        ranking, exact = np.argsort(-gaps), self._error / 10
        for start in range(0, len(gaps) * bool(np.median(gaps) < 10 * self._error), _RESOLVED):
            if gaps[(which := ranking[start : start + _RESOLVED])[0]] <= exact:
                break
            guesses = self.orbits.take(which).mapped(np.eye(narrow.order, wide.order))
            again, found = resolve(self._problem, narrow, self._p, guesses, self._error)
            solved = np.where(found, self._curve(narrow, again).gaps(now.take(which)), np.inf)
            gaps[which] = np.minimum(gaps[which], solved)
            exact = max(exact, gaps[which].max())
        return gaps

    def _adopt(self, system: System, orbits: Orbits) -> None:
        peaks = read_outputs(self._problem, system, self._p, orbits)[1]
        self._last, self.orbits, self.highest = system, orbits, np.max(np.asarray(peaks), axis=0)

    def _move(self, wide: ProjectedModel) -> float:
        narrow, system = self._last, self._problem.model_of(self.model.small.system)
        request = self._problem, system, self._p, self._error
        if narrow is None:
            rough = min(self._harmonics or _SCOUT_HARMONICS, _SCOUT_HARMONICS)
            count = self._harmonics if self.surrogate.full.is_linear else rough
            self._adopt(system, find_orbits(*request, count))
            return np.inf
        before = self.orbits

        def suffices(orbits: Orbits) -> bool:
            self._adopt(system, orbits)
            gaps, allowed = self._gaps(narrow, before, system), 2 * self._error
            self._worst, self.change = int(gaps.argmax()), float(gaps.max())
            self._pointwise = self._sum_by_orbit(system, gaps)
            basis_dominates = self.change > max(allowed, orbits.error / _COARSER)
            return bool(basis_dominates) or self._pointwise <= allowed

        find_orbits(*request, self._harmonics, before.harmonics, suffices)
        return self.change

    def _telling(self, count: int) -> Orbits:
        """The orbits that differ most from each other, and the one that is least certain."""
        rows = np.abs(self.orbits.states).reshape(len(self.orbits.omega), -1)
        pivots = scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1]
        return self.orbits.take(np.union1d(pivots[: count - 1], self._worst))

    def _snapshots(self, count: int, random: np.random.Generator) -> Rows | None:
        if self._last is None:
            return None
        X = self.orbits.states
        sizes = np.linalg.norm(X, axis=(1, 2))
        X = X[random.choice(len(X), count, p=sizes / sizes.sum())]
        waves = np.exp(2j * np.pi * random.uniform(size=(count, 1)) * np.arange(X.shape[1]))
        return (waves[:, None] @ X)[:, 0].real @ self.model.rows

    def _force_harmonics(self, orbits: Orbits) -> Complex[np.ndarray, "k h+1 n"]:
        """Of the full model's nonlinear force. Aliases do no harm to a mere direction."""
        k, drive = np.arange(orbits.harmonics + 1), self._problem.drive
        waves = np.exp(1j * np.pi * np.outer(np.arange(2 * len(k)), k) / len(k))
        rates = 1j * k[:, None] * orbits.omega[:, None, None] * (drive is not None)
        motion = (waves @ np.stack([orbits.states, rates * orbits.states])).real
        drive = np.zeros(self.model.system.n_inputs) if drive is None else drive
        u = np.tile((waves[:, 1:2] * drive).real, (len(orbits.omega), 1))
        p = np.tile(self._p, (len(u), 1))
        x, v = motion.reshape(2, len(u), -1)
        forces = self.model.forces(x, v, u, p)
        analysis = waves.T.conj() * np.where(k, 2, 1)[:, None] / len(waves)
        return analysis @ forces.reshape(len(orbits.omega), len(waves), -1)

    def _loads(self) -> ForceLoads:
        full, k = self.surrogate.full, np.arange(self.orbits.harmonics + 1)
        orbits = self._telling(max(_FEWEST_ORBITS, self.model.load_count(_LOADS) // len(k)))
        s = np.outer(orbits.omega, 1j * k + _BLUR * np.maximum(k, 1)).ravel()
        p, forces = np.tile(self._p, (len(s), 1)), self._force_harmonics(orbits).reshape(len(s), -1)
        if (drive := self._problem.drive) is not None:
            forces += full.drive(False, s, p, np.outer(np.resize(k == 1, len(s)), drive)).T
        largest = np.linalg.norm(self.orbits.states, axis=2).max()
        return ForceLoads(s, p, forces.T).normalized(self.surrogate.model, largest)
