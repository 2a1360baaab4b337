"""The response to a harmonic input, followed across a band of frequencies."""

import itertools
import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float

from ...._model import System
from ...._support import AnyArray, on_cpu, progress_bar, side_by_side
from ..balance import Balance, Point, finish_scaling, unit_scaling
from ..continuation import Node, Path, Stalled
from ..fourier import resize
from ..orbits import Condition, Orbits, Problem
from ..step import last_unit
from .extremes import stationary, with_extremes
from .starts import linear_response, refuse_jumps, switch_on

_MOST_POINTS = 3000
"""A curve with more is taken to be tangled."""
_OVERHANG = 10.0
"""The factor in frequency by which a curve may leave the band, and still be expected back."""
_MOST_OUTSIDE = 400
"""The same for the number of its points there."""
_UNBOUNDED = 1e-9
"""A response that doubles within this relative change of the frequency has no bound."""
_SCOUT_REACH = 2.0
"""The factor in frequency up to which a scout looks beyond each end of the band."""
_ASIDE = 1.03
"""The factor by which a start moves out of the band, if K is singular at its end."""
_COSTLY = 500
"""With more unknowns a point is so dear that the steps are longer, and the curve less smooth."""
_LARGE = 2000
"""A Jacobian with more rows takes so much memory that only one is held at a time."""
_ROUNDING = 1e-13

End = Callable[[list[Node]], list[Node] | None]
"""Sees the points so far, and returns the final ones if the curve ends there."""


class Forced(Problem):
    """The branch that starts at the lower end of the band."""

    amplitude: Complex[AnyArray, " m"]
    band: tuple[float, float] = eqx.field(static=True)
    """That of the input."""

    @property
    def drive(self) -> Complex[AnyArray, " m"]:
        return self.amplitude

    @property
    def limits(self) -> Float[np.ndarray, " 2"]:
        """The band, in the last unknown of a point."""
        return np.log(np.array(self.band) / self.periods)

    def balance(self, system: System, p: Float[AnyArray, " d"], harmonics: int) -> Balance:
        """Its states are scaled by a typical size of the linear response in the band."""
        centre = float(np.sqrt(np.prod(self.band)))
        rough = Balance.of(system, p, self.amplitude, 1, unit_scaling(system, p, centre))
        omegas = np.geomspace(*self.band, 5)
        sizes = [np.linalg.norm(linear_response(rough, omega)) for omega in omegas]
        scaling = finish_scaling(rough, float(np.median(sizes)) or 1.0)
        return Balance.of(system, p, self.amplitude, harmonics, scaling, periods=self.periods)

    def path(self, balance: Balance, tolerance: float) -> Path:
        """The curve in the states and in `log(omega)`."""
        low, high = self.limits

        def unit(log_omega: float) -> float:
            outside = max(low - log_omega, log_omega - high, 0)
            return min(1.0, (high - low) / 3 + outside)

        stride = 1.6 if math.prod(balance.shape) > _COSTLY else 1.0
        return Path(balance, unit, tolerance, stride)

    def follow(self, balance: Balance, tolerance: float) -> Orbits:
        path = self.path(balance, tolerance)
        low, high = self.band
        refuse_jumps(balance, float(np.sqrt(low * high)))
        start = self._start(balance, path, low, outwards=-1)
        if start is None:
            raise ValueError(
                f"No periodic response was found at omega = {low:.6g}, where the curve starts. "
                "The response seems to have no bound at this `amplitude`."
            )
        goal = self._start(balance, path, high, outwards=1)
        top = np.log(high) if goal is None else goal.z[-1]

        def at_goal(nodes: list[Node]) -> list[Node] | None:
            """The curve ends on the response that a rising input gives at the top."""
            if not nodes[-2].z[-1] < top <= nodes[-1].z[-1]:
                return None
            at_top = path.crossing(nodes[-2], nodes[-1], top)
            if goal is None or path.distance(at_top, goal) < tolerance**0.5:
                return [*nodes[:-1], at_top]
            return None

        return self.orbits_of(balance, path, *self.trace(path, start, at_goal))

    def _start(self, balance: Balance, path: Path, end: float, outwards: int) -> Node | None:
        """At an end of the band, or as far beyond it as need be."""
        omega = self._clear_end(balance, path.tolerance, end, outwards)
        return switch_on(balance, path, omega) or switch_on(balance, path, omega * _ASIDE**outwards)

    def trace(self, path: Path, start: Node, end: End) -> tuple[list[Node], str | None]:
        """The points from `start` on, and what ended the curve early, if anything did."""
        low, high = self.limits
        nodes = [start]
        outside = 0
        shown = 0
        with progress_bar(100, "Following the curve", "%") as bar:
            try:
                for node in itertools.islice(path.follow(start), _MOST_POINTS):
                    nodes.append(node)
                    final = end(nodes)
                    if final is not None:
                        return final, None
                    beyond = max(low - node.z[-1], node.z[-1] - high)
                    outside = outside + 1 if beyond > 0 else 0
                    if beyond > np.log(_OVERHANG) or outside > _MOST_OUTSIDE:
                        cause = "it does not return to the band"
                        break
                    if _is_unbounded(nodes):
                        cause = "the response grows without bound, as at an undamped resonance"
                        break
                    percent = int(np.clip(100 * (node.z[-1] - low) / (high - low), shown, 100))
                    bar.update(percent - shown)
                    shown = percent
                else:
                    cause = f"it has taken {_MOST_POINTS} points, and is tangled"
            except Stalled:
                cause = "Newton's method fails even for the shortest step"
        if outside:
            return nodes, None  # Nothing is lacking within the band.
        omega = self.periods * np.exp(nodes[-1].z[-1])
        return nodes, f"The curve ends at omega = {omega:.6g}: {cause}."

    def orbits_of(
        self, balance: Balance, path: Path, nodes: list[Node], failure: str | None
    ) -> Orbits:
        """From where these points enter the band to where they last leave it."""
        backwards = _until_last_exit(path, turned(nodes), *self.limits)
        nodes = _until_last_exit(path, turned(backwards), *self.limits)
        nodes, folds, summits = with_extremes(balance, path, nodes)
        z = np.array([node.z for node in nodes])
        tangents = np.array([node.tangent for node in nodes])
        failure = _drift(balance, z, path.tolerance) or failure
        direction = (np.asarray(balance.unpack(tangents)), tangents[:, -1])
        return Orbits(np.exp(z[:, -1]), balance.unpack(z), direction, folds, summits, failure)

    def _clear_end(self, balance: Balance, tolerance: float, omega: float, outwards: int) -> float:
        """An end of the band, moved past any resonance beyond it that leans into the band.

        A scout follows the curve outwards, to see whether it comes back. It takes little effort:
        few harmonics, a loose tolerance, and a limited number of long steps.
        """
        if balance.forces.is_zero:
            return omega
        rough = balance.resampled(min(balance.harmonics, 3))
        path = self.path(rough, max(tolerance, 1e-5))
        start = switch_on(rough, path, omega)
        if start is None:
            return omega
        if outwards < 0:
            start = start.reversed()
        path.stride = 2.5
        farthest = 0.0
        try:
            for node in itertools.islice(path.follow(start), 400):
                beyond = outwards * (node.z[-1] - np.log(omega))
                farthest = max(farthest, beyond)
                if beyond < 0:
                    return omega * np.exp(outwards * (1.1 * farthest + 0.01))
                if beyond > np.log(_SCOUT_REACH):
                    break
        except Stalled:
            pass
        return omega

    def tangents(self, balance: Balance, orbits: Orbits) -> Point:
        assert orbits.tangent is not None
        of_states, of_frequency = orbits.tangent
        return balance.pack(resize(of_states, balance.harmonics), of_frequency)

    def correct(
        self, balance: Balance, orbits: Orbits, tolerance: float
    ) -> tuple[Point, Bool[AnyArray, " k"]]:
        """Each point moves at right angles to the curve, which works at a fold too."""
        path = self.path(balance, tolerance)
        guesses = balance.pack(resize(orbits.states, balance.harmonics), np.log(orbits.omega))
        starts = list(zip(guesses, self.tangents(balance, orbits)))
        if on_cpu() and guesses.shape[1] < _LARGE:
            nodes = side_by_side(lambda start: path.correct(*start), starts)
        else:
            nodes = [path.correct(guess, tangent) for guess, tangent in starts]
        points = [guess if node is None else node.z for guess, node in zip(guesses, nodes)]
        found = [node is not None for node in nodes]
        return np.array(points), np.array(found)

    def condition(self, balance: Balance, orbits: Orbits, points: Point) -> Condition:
        """A point keeps its frequency, unless it is a fold or the maximum of a peak."""
        count, size = points.shape
        n_outputs = balance.C.matrices.shape[1]
        gradient = np.tile(last_unit(size), (count, 1))
        probes: list[Point] = []
        which = np.zeros((count, 2), int)
        output_weights = np.zeros((count, 2, balance.harmonics + 1, n_outputs), complex)
        residual_weights = np.zeros((count, 2, size - 1))

        path = self.path(balance, 0)
        tangents = self.tangents(balance, orbits)
        folds = [(i, None) for i in orbits.folds]
        for i, output in [*folds, *orbits.summits]:
            there = stationary(balance, path, points[i], tangents[i], output)
            gradient[i] = there.gradient
            which[i] = count + len(probes) + np.arange(2)
            probes.extend(there.probes)
            output_weights[i] = there.output_weights
            residual_weights[i] = there.residual_weights
        return Condition(
            gradient, np.reshape(probes, (-1, size)), which, output_weights, residual_weights
        )


def turned(nodes: list[Node]) -> list[Node]:
    """The same curve, from its other end."""
    return [node.reversed() for node in nodes[::-1]]


def _is_unbounded(nodes: list[Node]) -> bool:
    z = nodes[-1].z
    earlier = nodes[max(0, len(nodes) - 50)].z
    has_doubled = np.linalg.norm(z[:-1]) > 2 * np.linalg.norm(earlier[:-1])
    return bool(has_doubled and abs(z[-1] - earlier[-1]) < _UNBOUNDED)


def _until_last_exit(path: Path, nodes: list[Node], low: float, high: float) -> list[Node]:
    """The curve without what follows its last exit from this range of `log(omega)`."""
    logs = np.array([node.z[-1] for node in nodes])
    inside = np.flatnonzero((low - _ROUNDING <= logs) & (logs <= high + _ROUNDING))
    if not len(inside) or inside[-1] == len(nodes) - 1:
        return nodes
    i = inside[-1]
    edge = low if logs[i + 1] < low else high
    if abs(logs[i] - edge) <= _ROUNDING:
        return nodes[: i + 1]
    return [*nodes[: i + 1], path.crossing(nodes[i], nodes[i + 1], edge)]


def _drift(balance: Balance, z: Point, tolerance: float) -> str | None:
    """The force of the anchor is one that the model does not have, so it must be zero."""
    means = balance.scaled(z)[:, 0]
    anchor_force = np.linalg.norm(means @ balance.scaling.anchor.T, axis=1)
    drifts = anchor_force > 1e3 * tolerance * np.linalg.norm(z[:, :-1], axis=1)
    if not drifts.any():
        return None
    omega = balance.periods * np.exp(z[drifts.argmax(), -1])
    return (
        f"From omega = {omega:.6g} on, a mean force acts on a rigid motion, so the model drifts. "
        "The curve is that with the drift held back."
    )
