"""A reduced model that grows along its own periodic orbits.

Harmonic k of the force on an orbit is a load at `s = i k omega`. So the residuals show a mode that
a high harmonic meets, although two models that both lack it would agree with each other.
"""

import abc
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._model import System
from ..._simulation import Orbits, Problem, find_orbits, read_outputs, resolve, truncation_errors
from ..._support import ratio
from ..errors import EnrichedModel, Moments, Reference, Rows, pumped_rows
from ..surrogate import ForceLoads, ProjectedModel

_WIDEST = 48
"""Beyond this order a curve takes minutes. The linear response may need more."""
_STRIDE = 6
"""A widening adds at least so many vectors."""
_WIDENING = 1.35
"""It also raises the order by at least this factor."""
_LOADS = 64
"""The harmonics, of all chosen orbits together, that lend their forces to one widening."""
_FEWEST_ORBITS = 3
"""So many are chosen, however many harmonics each has."""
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
_MOST_STATES = 100
"""A model of this size may become its own basis."""
_PUMPED = 6
"""The most modes that join the basis because the motion may pump them."""

Family = tuple[Problem, Orbits]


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

    def coordinates(self) -> Complex[np.ndarray, "k d"]:
        outputs = self.outputs.reshape(len(self.log_omega), -1)
        return np.column_stack([outputs, self.log_omega])

    def nearest(self, line: "Curve") -> "Curve":
        """For each point, the nearest place on the straight steps between those of `line`.

        On the step d from the node a, the place `a + t d` is nearest to z at
        `t = (z - a) · d / |d|^2`, clipped to [0, 1].
        """
        z = self.coordinates()
        nodes = line.coordinates()
        steps = np.diff(nodes, axis=0, append=nodes[-1:])
        squared_lengths = (abs(steps) ** 2).sum(axis=1)
        # These have a row for each point, and a column for each step.
        ahead = (z @ steps.conj().T).real - (nodes * steps.conj()).real.sum(axis=1)
        t = np.clip(ratio(ahead, np.broadcast_to(squared_lengths, ahead.shape)), 0, 1)
        # The squared distances lack |z|^2, which is the same for all steps.
        to_nodes = (abs(nodes) ** 2).sum(axis=1) - 2 * (z @ nodes.conj().T).real
        to_places = to_nodes + t * (t * squared_lengths - 2 * ahead)
        best = to_places.argmin(axis=1)
        places = nodes[best] + t[np.arange(len(z)), best, None] * steps[best]
        return Curve(places[:, :-1].reshape(self.outputs.shape), places[:, -1].real)


def telling(orbits: Orbits, count: int) -> np.ndarray:
    """The indices of those that differ most from each other."""
    rows = np.abs(orbits.states).reshape(len(orbits.omega), -1)
    return scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][:count]


class _AlongOrbits(Reference):
    """The loads and the states of periodic motions. `first` is the order to start from."""

    highest: Float[np.ndarray, " q"]
    """The peak of each output along the curve."""
    _rounds = 6
    """The surrogate must know the modes near the harmonics before it can find them missing."""

    def __init__(self, model: EnrichedModel, p: Float[np.ndarray, " d"], error: float, first: int):
        n = model.system.order
        super().__init__(model, n if n <= _MOST_STATES else max(_WIDEST, first + 4 * _STRIDE))
        self._p = p
        self._error = error

    @abc.abstractmethod
    def _families(self) -> list[Family]:
        """The orbits that are known."""

    @property
    def _sampling_error(self) -> float:
        return self._error / 3

    def _next_order(self) -> int:
        return max(self.order + _STRIDE, int(_WIDENING * self.order))

    def _curve(self, problem: Problem, system: System, orbits: Orbits) -> Curve:
        omega, _, outputs = map(np.asarray, read_outputs(problem, system, self._p, orbits))
        if problem.drive is None:
            # The sign of a mode is arbitrary, and with it the phase of a free vibration.
            outputs = np.abs(outputs)
        peak = self.highest.max() or 1
        return Curve(outputs / peak, np.log(omega))

    def _at_phases(self, problem: Problem, orbits: Orbits, phases: np.ndarray) -> Moments:
        """Each orbit at its own row of phases."""
        k = np.arange(orbits.harmonics + 1)
        waves = np.exp(1j * phases[..., None] * k)
        rates = 1j * k[:, None] * orbits.omega[:, None, None]
        x = (waves @ orbits.states).real.reshape(phases.size, -1)
        v = (waves @ (rates * orbits.states)).real.reshape(x.shape)
        drive = np.zeros(self.model.system.n_inputs) if problem.drive is None else problem.drive
        u = (waves[..., problem.periods].reshape(-1, 1) * drive).real
        return Moments(x, v, u, np.tile(self._p, (len(x), 1)))

    def _moments(
        self, problem: Problem, orbits: Orbits, count: int, random: np.random.Generator
    ) -> Moments:
        """At random phases of random orbits, of which the large ones are the likelier."""
        sizes = np.linalg.norm(orbits.states, axis=(1, 2)) + 1e-300
        chosen = random.choice(len(sizes), count, p=sizes / sizes.sum())
        phases = 2 * np.pi * random.uniform(size=(count, 1))
        return self._at_phases(problem, orbits.take(chosen), phases)

    def _snapshots(self, count: int, random: np.random.Generator) -> Rows | None:
        families = self._families()
        if not families:
            return None
        each = -(-count // len(families))
        states = np.vstack([self._moments(*family, each, random).x for family in families])
        return states[:count] @ self.model.rows

    def _harmonic_loads(self, problem: Problem, orbits: Orbits) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and the forces, from the full model's at even steps of a period.

        Aliases do no harm to a mere direction, so there are two steps for each harmonic.
        """
        count = len(orbits.omega)
        k = np.arange(orbits.harmonics + 1)
        phases = np.pi * np.arange(2 * len(k)) / len(k)
        analysis = np.exp(-1j * np.outer(k, phases)) * np.where(k == 0, 1, 2)[:, None] / len(phases)
        samples = self.model.forces(self._at_phases(problem, orbits, np.tile(phases, (count, 1))))
        forces = (analysis @ samples.reshape(count, len(phases), -1)).reshape(count * len(k), -1)
        s = np.outer(orbits.omega, 1j * k + _BLUR * np.maximum(k, 1)).ravel()
        if problem.drive is None:
            # In a free vibration the sines are the damping, which is dropped.
            return s, forces.real + 0j
        inputs = np.where(np.tile(k == problem.periods, count)[:, None], problem.drive, 0)
        return s, forces + self.surrogate.full.drive(
            False, s, np.tile(self._p, (len(s), 1)), inputs
        ).T

    def _loads_of(self, families: list[Family]) -> ForceLoads:
        s, forces = map(np.concatenate, zip(*(self._harmonic_loads(*x) for x in families)))
        loads = ForceLoads(s, np.tile(self._p, (len(s), 1)), forces.T)
        largest = max(np.linalg.norm(x.states, axis=2).max() for _, x in self._families())
        return loads.normalized(self.surrogate.model, largest)


class PeriodicReference(_AlongOrbits):
    """An enriched model, with its orbits.

    Args:
        order: that of the first basis, from the model's reserve.
        error: for the harmonics, and for the basis, each.
        harmonics: their number, if it is fixed.
    """

    orbits: Orbits

    def __init__(
        self,
        model: EnrichedModel,
        order: int,
        problem: Problem,
        p: Float[np.ndarray, " d"],
        error: float,
        harmonics: int | None,
    ):
        super().__init__(model, p, error, order)
        self._problem = problem
        self._harmonics = harmonics
        self._last: System | None = None
        """The model that `orbits` belong to."""
        self._worst = 0
        """The orbit that the last widening changed most."""
        self._pointwise = np.inf
        """The largest sum of both errors at any one orbit."""
        self._widen(model.rows, order)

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
        allowed = 2 * self._error
        total = gaps + self.orbits.error
        doubtful = np.flatnonzero(total > allowed)
        each_is_allowed = max(gaps.max(), self.orbits.error) < allowed
        if each_is_allowed and 0 < len(doubtful) <= _SUMMED:
            orbits = self.orbits.take(doubtful)
            peak = self.highest.max()
            of_harmonics = truncation_errors(
                self._problem, system, self._p, orbits, peak, self._error
            )
            total[doubtful] = gaps[doubtful] + of_harmonics
        return float(total.max())

    def _gaps(self, narrow: System, before: Orbits, wide: System) -> Float[np.ndarray, " k"]:
        """How far each orbit is from the narrower model's curve, whose basis leads the new one.

        The largest is exact, and the others may be too large.
        """
        now = self._curve(self._problem, wide, self.orbits)
        old = self._curve(self._problem, narrow, before.with_harmonics(self.orbits.harmonics))
        if self.orbits.tangent is not None:
            gaps = now.gaps(now.nearest(old))
        elif len(before.omega) == len(now.log_omega):
            gaps = now.gaps(old)
        else:
            gaps = np.full(len(now.log_omega), np.inf)

        models_are_close = np.median(gaps) < 10 * self._error
        if not models_are_close:
            return gaps

        # Straight steps and fewer harmonics add to those distances, which a solve does not.
        ranking = np.argsort(-gaps)
        largest_solved = self._error / 10  # No smaller gap decides anything.
        for start in range(0, len(gaps), _RESOLVED):
            batch = ranking[start : start + _RESOLVED]
            if gaps[batch[0]] <= largest_solved:
                break
            guesses = self.orbits.take(batch).mapped(np.eye(narrow.order, wide.order))
            orbits, converged = resolve(self._problem, narrow, self._p, guesses, self._error)
            solved_gaps = self._curve(self._problem, narrow, orbits).gaps(now.take(batch))
            gaps[batch] = np.minimum(gaps[batch], np.where(converged, solved_gaps, np.inf))
            largest_solved = max(largest_solved, gaps[batch].max())
        return gaps

    def _adopt(self, system: System, orbits: Orbits) -> None:
        _, peaks, _ = read_outputs(self._problem, system, self._p, orbits)
        self._last = system
        self.orbits = orbits
        self.highest = np.max(np.asarray(peaks), axis=0)

    def _scout(self, system: System) -> None:
        """Find the first curve, with few harmonics unless the model is linear."""
        harmonics = self._harmonics
        if not self.surrogate.full.is_linear:
            harmonics = min(harmonics or _SCOUT_HARMONICS, _SCOUT_HARMONICS)
        self._adopt(system, find_orbits(self._problem, system, self._p, self._error, harmonics))

    def _move(self, wide: ProjectedModel) -> float:
        system = self._problem.model_of(self.model.small.system)
        narrow = self._last
        if narrow is None:
            self._scout(system)
            return np.inf
        before = self.orbits
        allowed = 2 * self._error

        def has_enough_harmonics(orbits: Orbits) -> bool:
            self._adopt(system, orbits)
            gaps = self._gaps(narrow, before, system)
            self._worst = int(gaps.argmax())
            self.change = float(gaps.max())
            self._pointwise = self._sum_by_orbit(system, gaps)
            basis_dominates = self.change > max(allowed, orbits.error / _COARSER)
            return bool(basis_dominates) or self._pointwise <= allowed

        find_orbits(
            self._problem,
            system,
            self._p,
            self._error,
            self._harmonics,
            before.harmonics,
            has_enough_harmonics,
        )
        return self.change

    def _families(self) -> list[Family]:
        return [] if self._last is None else [(self._problem, self.orbits)]

    def _loads(self) -> ForceLoads:
        """From the orbits that differ most from each other, and the one that is least certain."""
        count = max(_FEWEST_ORBITS, self.model.load_count(_LOADS) // (self.orbits.harmonics + 1))
        chosen = np.union1d(telling(self.orbits, count - 1), self._worst)
        return self._loads_of([(self._problem, self.orbits.take(chosen))])

    def add_pumped(self) -> None:
        """Widen the model by the modes that its orbits may make unstable. The orbits stay."""
        count = self.model.load_count(_LOADS)
        random = np.random.default_rng(0)
        at = self._moments(self._problem, self.orbits, count, random)
        band = float(self.orbits.omega.min()), float(self.orbits.omega.max())
        order = self.order
        rows = pumped_rows(self.model, self.model.V, at, band, _PUMPED)
        wide = self.model.spanned(np.vstack([self.model.rows, rows]), order + len(rows))
        if wide.order > order:
            self._project(wide)
            self._adopt(self.model.small.system, self.orbits.widened(wide.order))


class SampledOrbits(_AlongOrbits):
    """A few orbits of further branches, which each wider model solves for again.

    Args:
        highest: the peak of branch 0. Their error is relative to that, or to their own.
    """

    def __init__(
        self,
        model: EnrichedModel,
        families: list[Family],
        p: Float[np.ndarray, " d"],
        error: float,
        highest: float,
    ):
        super().__init__(model, p, error, model.order)
        self.families = families
        self.widenings = 0
        self._last = model.small.system
        peaks = [read_outputs(problem, self._last, p, orbits)[1] for problem, orbits in families]
        self.highest = np.maximum(highest, np.vstack(peaks).max(axis=0))

    def _families(self) -> list[Family]:
        return self.families

    def _loads(self) -> ForceLoads:
        return self._loads_of(self.families)

    def _move(self, wide: ProjectedModel) -> float:
        system = self.model.small.system
        gaps = []
        for i, (problem, before) in enumerate(self.families):
            guesses = before.widened(wide.order)
            orbits, found = resolve(problem, system, self._p, guesses, self._error)
            old = self._curve(problem, self._last, before)
            gaps += np.where(found, self._curve(problem, system, orbits).gaps(old), np.nan).tolist()
            self.families[i] = problem, orbits
        self._last = system
        self.widenings += 1
        # An orbit next to a branch point may be lost to any change.
        return float(np.nanmax(gaps)) if np.isnan(gaps).mean() < 0.3 else np.inf
