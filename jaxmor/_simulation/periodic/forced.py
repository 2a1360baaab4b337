"""The response to a harmonic input, followed across a band of frequencies."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._model import System
from ..._support import AnyArray, progress_bar, side_by_side
from .balance import Balance, Point, finish_scaling, unit_scaling
from .continuation import Factored, Node, Path, Stalled, Vector, last_unit
from .fourier import peak_weights, peaks_of, resize
from .orbits import Condition, Orbits, Problem, Watch

_MOST_POINTS = 3000
_OVERHANG = 10.0
"""The factor in frequency by which a curve may leave the band, and still be expected back."""
_UNBOUNDED = 1e-9
"""A response that doubles within this relative change of the frequency has no bound."""
_SCOUT_HARMONICS, _SCOUT_POINTS, _SCOUT_STRIDE, _SCOUT_REACH = 3, 400, 2.5, 2.0
"""The effort for a look beyond each end of the band, and its reach as a factor in frequency."""
_COSTLY, _COSTLY_STRIDE = 500, 1.6
"""With more unknowns a point is so dear that the steps are longer, and the curve less smooth."""
_LARGE = 2000
"""A Jacobian with more rows takes so much memory that only one is held at a time."""
_RIVAL = 0.95
"""A maximum that is sampled at this share of an output's highest may be the highest itself."""
_LOCATED_OUTPUTS = 8
"""So many outputs, the largest ones, have their maxima located."""
_PROBE = 2e-4
"""The arclength over which a derivative along the curve is taken as a difference."""


class Forced(Problem):
    amplitude: Complex[AnyArray, " m"]
    band: tuple[float, float] = eqx.field(static=True)

    @property
    def drive(self) -> Complex[AnyArray, " m"]:
        return self.amplitude

    def balance(self, system: System, p: Float[AnyArray, " d"], harmonics: int) -> Balance:
        omega = float(np.sqrt(np.prod(self.band)))
        rough = Balance(system, p, self.amplitude, 1, unit_scaling(system, p, omega))
        sizes = [np.linalg.norm(_linear_response(rough, x)) for x in np.geomspace(*self.band, 5)]
        scaling = finish_scaling(rough, float(np.median(sizes)) or 1.0)
        return Balance(system, p, self.amplitude, harmonics, scaling)

    def _path(self, balance: Balance, tolerance: float) -> Path:
        low, high = np.log(self.band)

        def unit(x: float) -> float:
            return min(1.0, (high - low) / 3 + max(low - x, x - high, 0))

        stride = _COSTLY_STRIDE if math.prod(balance.shape) > _COSTLY else 1.0
        return Path(balance.residual, balance.jacobian, unit, tolerance, stride)  # type: ignore[arg-type]

    def follow(self, balance: Balance, tolerance: float, watch: Watch) -> Orbits:
        path = self._path(balance, tolerance)
        first, last = (self._clear_end(balance, tolerance, side) for side in (0, 1))
        start = _switch_on(balance, path, first)
        if start is None:
            raise ValueError(
                f"No periodic response was found at omega = {first:.6g}, where the curve starts. "
                "Either K is singular at a multiple of it, or the response has no bound at this "
                "`amplitude`."
            )
        nodes, failure = self._cross_band(balance, path, start, last, watch)
        # What comes before the first entry into the band, or after the last exit, is dropped.
        (low, high), x = np.log(self.band), np.array([node.z[-1] for node in nodes])
        if last > self.band[1] and failure is None:
            i = np.flatnonzero(x < high)[-1]
            nodes[i + 1 :] = [_crossing(path, nodes[i], nodes[i + 1], high)]
        if first < self.band[0] and (x > low).any():
            i = np.flatnonzero(x > low)[0]
            nodes[:i] = [_crossing(path, nodes[i - 1], nodes[i], low)]
        nodes, folds, summits = _with_extremes(balance, path, nodes)
        z, tangent = np.array([x.z for x in nodes]), np.array([x.tangent for x in nodes])
        failure = _drift(balance, z, tolerance) or failure
        direction = np.asarray(balance.unpack(tangent)), tangent[:, -1]
        return Orbits(np.exp(z[:, -1]), balance.unpack(z), direction, folds, summits, failure)

    def _clear_end(self, balance: Balance, tolerance: float, side: int) -> float:
        """An end of the band, moved past any resonance beyond it that leans into the band.

        A few harmonics follow the curve outwards, to see whether it comes back.
        """
        omega, outwards = self.band[side], 2 * side - 1
        if balance.forces.is_zero:
            return omega
        rough = balance.resampled(min(balance.harmonics, _SCOUT_HARMONICS))
        path, farthest = self._path(rough, max(tolerance, 1e-5)), 0.0
        if (node := _switch_on(rough, path, omega)) is None:
            return omega
        path.stride = _SCOUT_STRIDE
        node = node._replace(
            tangent=outwards * node.tangent, orientation=outwards * node.orientation
        )
        with contextlib.suppress(Stalled):
            for point in itertools.islice(path.follow(node), _SCOUT_POINTS):
                beyond = outwards * (point.z[-1] - np.log(omega))
                farthest = max(farthest, beyond)
                if beyond < 0:
                    return omega * np.exp(outwards * (1.1 * farthest + 0.01))
                if beyond > np.log(_SCOUT_REACH):
                    break
        return omega

    def _cross_band(
        self, balance: Balance, path: Path, start: Node, top: float, watch: Watch
    ) -> tuple[list[Node], str | None]:
        """It ends at the frequency `top`, on the response that a rising input gives there."""
        low, high, nodes, shown = start.z[-1], np.log(top), [start], 0
        end = _switch_on(balance, path, top)
        with progress_bar(100, f"Following the curve, {balance.harmonics} harmonics", "%") as bar:
            try:
                for node in itertools.islice(path.follow(start), _MOST_POINTS):
                    if nodes[-1].z[-1] < high <= node.z[-1]:
                        last = _crossing(path, nodes[-1], node, high)
                        if end is None or path.distance(last, end) < path.tolerance**0.5:
                            return [*nodes, last], None
                    nodes.append(node)
                    watch(balance, node.z)
                    if max(low - node.z[-1], node.z[-1] - high) > np.log(_OVERHANG):
                        cause = "it has left the band and does not return, as with no damping"
                        break
                    earlier = nodes[max(0, len(nodes) - 50)].z
                    doubled = np.linalg.norm(node.z[:-1]) > 2 * np.linalg.norm(earlier[:-1])
                    if doubled and abs(node.z[-1] - earlier[-1]) < _UNBOUNDED:
                        cause = "the response grows without bound, as at an undamped resonance"
                        break
                    reached = int(np.clip(100 * (node.z[-1] - low) / (high - low), shown, 100))
                    bar.update(reached - shown)
                    shown = reached
                else:
                    cause = f"it has taken {_MOST_POINTS} points, and is tangled or a closed loop"
            except Stalled:
                cause = "Newton's method fails even for the shortest step"
        return nodes, f"The curve ends at omega = {np.exp(nodes[-1].z[-1]):.6g}: {cause}."

    def _tangents(self, balance: Balance, orbits: Orbits) -> Point:
        assert orbits.tangent is not None
        return balance.pack(resize(orbits.tangent[0], balance.harmonics), orbits.tangent[1])

    def correct(
        self, balance: Balance, orbits: Orbits, tolerance: float
    ) -> tuple[Point, Bool[AnyArray, " k"]]:
        """Each point moves at right angles to the curve, which works at a fold too."""
        path = self._path(balance, tolerance)
        guesses = balance.pack(resize(orbits.states, balance.harmonics), np.log(orbits.omega))
        starts = list(zip(guesses, self._tangents(balance, orbits)))
        each = side_by_side if guesses.shape[1] < _LARGE else map
        nodes = list(each(lambda start: path.correct(*start), starts))
        points = [z if node is None else node.z for z, node in zip(guesses, nodes)]
        return np.array(points), np.array([node is not None for node in nodes])

    def condition(self, balance: Balance, orbits: Orbits, points: Point) -> Condition:
        """A point keeps its frequency, unless it is where a quantity phi is stationary.

        That is omega at a fold, and a peak at its maximum. With the multipliers w of the balance,
        `phi - w R` is stationary there along the tangent, whatever that changes by.
        """
        count, size = points.shape
        gradient, which = np.tile(last_unit(size), (count, 1)), np.zeros((count, 2), int)
        probes: list[Point] = []
        output_weights = np.zeros(
            (count, 2, balance.harmonics + 1, balance.C.matrices.shape[1]), complex
        )
        residual_weights, signs = np.zeros((count, 2, size - 1)), np.array([1, -1])
        path, tangents = self._path(balance, 0), self._tangents(balance, orbits)
        for i, output in [*((i, None) for i in orbits.folds), *orbits.summits]:
            z, beside = points[i], points[i] + _PROBE * signs[:, None] * tangents[i]
            slope = last_unit(size) if output is None else _peak_gradient(balance, z, output)
            factors = Factored(balance.jacobian(z), path.weights(z) ** 2 * tangents[i])  # type: ignore[arg-type]
            w = factors.solve(slope, transpose=True)[:-1]
            gradient[i] = w @ (balance.jacobian(beside[1]) - balance.jacobian(beside[0]))
            residual_weights[i], which[i] = signs[:, None] * w, count + len(probes) + np.arange(2)
            probes.extend(beside)
            if output is None:
                continue
            for j, (sign, probe) in enumerate(zip(signs, beside)):
                gradient[i] += sign * _peak_gradient(balance, probe, output)
                output_weights[i, j, :, output] = (
                    sign * peak_weights(balance.outputs(probe))[:, output]
                )
        return Condition(
            gradient, np.reshape(probes, (-1, size)), which, output_weights, residual_weights
        )


def _linear_response(balance: Balance, omega: float) -> Complex[np.ndarray, " n"]:
    K, load = balance.K.blocks(balance.K.weights(np.array([omega])))[0], balance.drive(omega)
    if not (np.isfinite(K).all() and np.isfinite(load).all()):
        raise ValueError(f"K or B is not finite at omega = {omega:.6g}, within `band`.")
    return np.linalg.lstsq(K, load)[0]


def _drift(balance: Balance, z: Point, tolerance: float) -> str | None:
    """The force of the anchor is one that the model does not have, so it must be zero."""
    held = np.linalg.norm(balance.scaled(z)[:, 0] @ balance.scaling.anchor.T, axis=1)
    drifts = held > 1e3 * tolerance * np.linalg.norm(z[:, :-1], axis=1)
    if not drifts.any():
        return None
    return (
        f"From omega = {np.exp(z[drifts.argmax(), -1]):.6g} on, a mean force acts on a rigid "
        "motion, so the model drifts. The curve is that with the drift held back."
    )


def _peak_gradient(balance: Balance, z: Point, output: int) -> Vector:
    weights = peak_weights(balance.outputs(z))[:, output]
    return np.real(weights @ balance.output_jacobian(z)[:, output])


def _crossing(path: Path, a: Node, b: Node, last: float) -> Node:
    """The point between two others whose last unknown has this value."""
    near = path.locate(a, b, lambda node: node.z[-1] - last)[1]
    return path.correct(np.append(near.z[:-1], last), last_unit(len(a.z)), exact=True) or near


def _switch_on(balance: Balance, path: Path, omega: float) -> Node | None:
    """The response at one frequency that is reached by raising the input from nearly nothing."""

    def at(z: Vector) -> tuple[Vector, float]:
        return np.append(z[:-1], np.log(omega)), np.exp(z[-1])

    def jacobian(z: Vector) -> np.ndarray:
        point, load = at(z)
        J = np.asarray(balance.jacobian(point, load))
        J[:, -1] = balance.residual(point, load) - balance.residual(point, 0.0)
        return J

    ramp = Path(
        lambda z: np.asarray(balance.residual(*at(z))), jacobian, lambda _: 1.0, path.tolerance
    )
    X = np.zeros((balance.harmonics + 1, balance.shape[1]), complex)
    X[1] = _linear_response(balance, omega) * balance.scaling.states
    up = last_unit(math.prod(balance.shape) + 1)
    for load in 4.0 ** -np.arange(20):
        guess = np.asarray(balance.pack(load * X, np.log(load)))
        node = ramp.correct(guess, up, exact=True)
        if node and np.linalg.norm(ramp.weights(guess) * (node.z - guess)) < 0.2:
            break
    if node is None:
        return None
    try:
        for following in itertools.islice(ramp.follow(node), _MOST_POINTS * bool(load < 1)):
            if following.z[-1] >= 0:
                node, load = _crossing(ramp, node, following, 0.0), 1.0
                break
            node = following
    except Stalled:
        return None
    return path.correct(at(node.z)[0], up, exact=True) if load == 1 else None


def _with_extremes(
    balance: Balance, path: Path, nodes: list[Node]
) -> tuple[list[Node], tuple[int, ...], tuple[tuple[int, int], ...]]:
    """The points with the folds and the highest peaks among them, and the indices of those."""
    found: list[tuple[float, Node, int | None]] = []

    @functools.cache
    def exact(i: int) -> Node:
        """The steps leave a tangent too rough to tell on which side of an extreme a point is."""
        return path.correct(nodes[i].z, nodes[i].tangent, exact=True) or nodes[i]

    def search(starts: Iterable[int], test: Callable[[Node], float], output: int | None) -> None:
        for i in sorted(set(starts) & set(range(len(nodes) - 1))):
            if (test(exact(i)) > 0) != (test(exact(i + 1)) > 0):
                t, node = path.locate(exact(i), exact(i + 1), test)
                found.append((i + t, node, output))

    turns = np.flatnonzero(np.diff([node.tangent[-1] > 0 for node in nodes]))
    search((i + j for i in turns.tolist() for j in (-1, 0, 1)), lambda x: x.tangent[-1], None)
    peaks = peaks_of(balance.outputs(np.array([node.z for node in nodes])))
    for j in np.argsort(-peaks.max(0))[:_LOCATED_OUTPUTS].tolist():
        y = np.pad(peaks[:, j], 1)
        # An output that symmetry cancels has only the maxima of its rounding error.
        least = max(_RIVAL * y.max(), path.tolerance * peaks.max())
        tops = np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]) & (y[1:-1] > least))

        def rise(node: Node, j: int = j) -> float:
            return float(_peak_gradient(balance, node.z, j) @ node.tangent)

        highest = tops[np.argsort(-peaks[tops, j])][:4].tolist()
        search((i + side for i in highest for side in (-1, 0)), rise, j)
    # What is found at a sampled point takes its place.
    points: dict[float, tuple[Node, int | None]] = {i: (x, -1) for i, x in enumerate(nodes)}
    points |= {place: (node, output) for place, node, output in reversed(found)}
    nodes, roles = map(list, zip(*(points[place] for place in sorted(points))))
    folds = tuple(i for i, role in enumerate(roles) if role is None)
    return nodes, folds, tuple((i, j) for i, j in enumerate(roles) if j is not None and j >= 0)
