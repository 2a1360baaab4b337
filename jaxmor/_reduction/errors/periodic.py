"""A reduced model that grows along its own periodic orbits.

Harmonic k of the force on an orbit is a load at `s = i k omega`. So the residuals show a mode that
a high harmonic meets, although two models that both lack it would agree with each other.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._model import System
from ..._simulation import Orbits, Problem, find_orbits, read_outputs, resolve
from ..._support import ratio
from ..surrogate import ForceLoads, ProjectedModel, affordable_loads
from .enrichment import EnrichedModel, Rows
from .widening import Reference

_WIDEST = 60
"""Beyond this order a curve takes minutes. The linear response may need more."""
_STRIDE, _WIDENING = 6, 1.35
"""A widening adds at least so many vectors, and raises the order by at least this factor."""
_LOADS, _FEWEST_ORBITS = 64, 3
"""The harmonics, of all chosen orbits together, that lend their forces to one widening."""
_BLUR = 0.02
"""The damping ratio that is added to a load's frequency, so that it feels a resonance nearby."""
_SCOUT_HARMONICS = 3
"""The first basis has no nonlinear vectors, so its curve only shows which are lacking."""

Curve = Float[np.ndarray, "k features"]


def _distances(points: Curve, line: Curve) -> Float[np.ndarray, " k"]:
    """From each point to the nearest place on the straight steps between those of `line`."""
    steps = np.diff(line, axis=0, append=line[-1:])
    lengths = (steps**2).sum(axis=1)

    def nearest(point: np.ndarray) -> float:
        along = np.clip(ratio(((point - line) * steps).sum(axis=1), lengths), 0, 1)
        return np.abs(line + along[:, None] * steps - point).sum(axis=1).min()

    return np.array([nearest(point) for point in points])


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
        self._widen(np.zeros((0, self.surrogate.basis.size)), order)

    @property
    def _sampling_error(self) -> float:
        return self._error / 3

    def _next_order(self) -> int:
        return max(self.order + _STRIDE, int(_WIDENING * self.order))

    def _features(self, system: System, orbits: Orbits) -> tuple[Curve, np.ndarray]:
        """Coordinates in which a distance is an error, and the peaks."""
        omega, peaks, Y = map(np.asarray, read_outputs(self._problem, system, self._p, orbits))
        # The sign of a mode is arbitrary, and with it the phase of a free vibration.
        Y = np.abs(Y) if self._problem.drive is None else Y
        Y = Y.reshape(len(Y), -1)
        return np.column_stack([Y.real, Y.imag, np.log(omega)]), peaks

    def _gaps(self, narrow: System, before: Orbits, wide: System) -> Float[np.ndarray, " k"]:
        """How far each orbit is from the narrower model's curve, whose basis leads the new one."""
        now, peaks = self._features(wide, self.orbits)
        unit = np.append(np.full(now.shape[1] - 1, peaks.max() or 1), 1)
        old = self._features(narrow, before.with_harmonics(self.orbits.harmonics))[0] / unit
        now = now / unit
        if self.orbits.tangent is not None:
            gaps = _distances(now, old)
        else:
            gaps = np.abs(now - old).sum(axis=1) if len(now) == len(old) else now[:, 0] + np.inf
        # Straight steps and fewer harmonics add to those distances, which a solve does not. While
        # the models are far apart, that decides nothing.
        doubtful = np.flatnonzero(gaps > self._error / 4)
        if len(doubtful) and np.median(gaps) < 10 * self._error:
            guesses = self.orbits.take(doubtful).mapped(np.eye(narrow.order, wide.order))
            again, found = resolve(self._problem, narrow, self._p, guesses, self._error)
            solved = np.abs(self._features(narrow, again)[0] / unit - now[doubtful]).sum(axis=1)
            gaps[doubtful] = np.minimum(gaps[doubtful], np.where(found, solved, np.inf))
        return gaps

    def _move(self, wide: ProjectedModel) -> float:
        narrow, system = self._last, self._problem.model_of(self.model.small.system)
        before = None if narrow is None else self.orbits
        count = self._harmonics
        if narrow is None and not self.surrogate.full.is_linear:
            count = min(count or _SCOUT_HARMONICS, _SCOUT_HARMONICS)
        self.orbits = find_orbits(self._problem, system, self._p, self._error, count)
        self._last, self.highest = system, self._features(system, self.orbits)[1].max(axis=0)
        if narrow is None or before is None:
            return np.inf
        gaps = self._gaps(narrow, before, system)
        self._worst = int(gaps.argmax())
        return float(gaps.max())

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
        return (waves[:, None] @ X)[:, 0].real @ self.model.coordinates(self.model.V)

    def _force_harmonics(self, orbits: Orbits) -> Complex[np.ndarray, "k h+1 n"]:
        """Of the full model's nonlinear force. Aliases do no harm to a mere direction."""
        k, drive = np.arange(orbits.harmonics + 1), self._problem.drive
        waves = np.exp(1j * np.pi * np.outer(np.arange(2 * len(k)), k) / len(k))
        rates = 1j * k[:, None] * orbits.omega[:, None, None] * (drive is not None)
        motion = (waves @ np.stack([orbits.states, rates * orbits.states])).real
        drive = np.zeros(self.model.system.n_inputs) if drive is None else drive
        u = np.tile((waves[:, 1:2] * drive).real, (len(orbits.omega), 1))
        p = np.tile(self._p, (len(u), 1))
        forces = self.model.forces(motion.reshape(2, len(u), -1), u, p)
        analysis = waves.T.conj() * np.where(k, 2, 1)[:, None] / len(waves)
        return analysis @ forces.reshape(len(orbits.omega), len(waves), -1)

    def _loads(self) -> ForceLoads:
        full, k = self.surrogate.full, np.arange(self.orbits.harmonics + 1)
        orbits = self._telling(max(_FEWEST_ORBITS, affordable_loads(full.n, _LOADS) // len(k)))
        s = np.outer(orbits.omega, 1j * k + _BLUR * np.maximum(k, 1)).ravel()
        p, forces = np.tile(self._p, (len(s), 1)), self._force_harmonics(orbits).reshape(len(s), -1)
        if (drive := self._problem.drive) is not None:
            forces += full.drive(False, s, p, np.outer(np.resize(k == 1, len(s)), drive)).T
        largest = np.linalg.norm(self.orbits.states, axis=2).max()
        loads = ForceLoads(s, p, forces.T).normalized(self.surrogate.model, largest)
        # The surrogate must know the modes near these frequencies before it can miss them here.
        self.surrogate.refine(loads, self._error, 2 * _STRIDE)
        return loads
