"""The response to a harmonic input, followed across a band of frequencies."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._model import System
from ..._support import AnyArray, on_cpu, progress_bar, side_by_side
from .balance import Balance, Point, Ramp, finish_scaling, unit_scaling
from .continuation import Node, Path, Stalled, Vector
from .fourier import peak_weights, peaks_of, resize
from .orbits import Condition, Orbits, Problem, Watch
from .step import Linearization, last_unit

_MOST_POINTS = 3000
"""A curve with more is taken to be tangled, or a closed loop."""
_OVERHANG = 10.0
"""The factor in frequency by which a curve may leave the band, and still be expected back."""
_UNBOUNDED = 1e-9
"""A response that doubles within this relative change of the frequency has no bound."""
_SCOUT_REACH = 2.0
"""The factor in frequency up to which a scout looks beyond each end of the band."""
_COSTLY = 500
"""With more unknowns a point is so dear that the steps are longer, and the curve less smooth."""
_LARGE = 2000
"""A Jacobian with more rows takes so much memory that only one is held at a time."""
_RIVAL = 0.95
"""A maximum that is sampled at this share of an output's highest may be the highest itself."""
_LOCATED_OUTPUTS = 8
"""So many outputs, the largest ones, have their maxima located."""
_PROBE = 2e-4
"""The arclength over which a derivative along the curve is taken as a difference."""


class _Extreme(NamedTuple):
    place: float
    """Along the curve: i + t lies between the points i and i + 1."""
    node: Node
    output: int | None
    """The one whose peak has a maximum there; `None` at a fold."""


class _Stationary(NamedTuple):
    """One point's part of a `Condition`, where a quantity is stationary along the curve."""

    gradient: Vector
    probes: Float[np.ndarray, "2 unknowns+1"]
    output_weights: Complex[np.ndarray, "2 h+1 q"]
    residual_weights: Float[np.ndarray, "2 unknowns"]


class Forced(Problem):
    amplitude: Complex[AnyArray, " m"]
    band: tuple[float, float] = eqx.field(static=True)

    @property
    def drive(self) -> Complex[AnyArray, " m"]:
        return self.amplitude

    def balance(self, system: System, p: Float[AnyArray, " d"], harmonics: int) -> Balance:
        """Its states are scaled by a typical size of the linear response in the band."""
        centre = float(np.sqrt(np.prod(self.band)))
        rough = Balance.of(system, p, self.amplitude, 1, unit_scaling(system, p, centre))
        omegas = np.geomspace(*self.band, 5)
        sizes = [np.linalg.norm(_linear_response(rough, omega)) for omega in omegas]
        scaling = finish_scaling(rough, float(np.median(sizes)) or 1.0)
        return Balance.of(system, p, self.amplitude, harmonics, scaling)

    def _path(self, balance: Balance, tolerance: float) -> Path:
        """The curve in the states and in `log(omega)`."""
        low, high = np.log(self.band)

        def unit(log_omega: float) -> float:
            outside = max(low - log_omega, log_omega - high, 0)
            return min(1.0, (high - low) / 3 + outside)

        stride = 1.6 if math.prod(balance.shape) > _COSTLY else 1.0
        return Path(balance, unit, tolerance, stride)

    def follow(self, balance: Balance, tolerance: float, watch: Watch) -> Orbits:
        path = self._path(balance, tolerance)
        low, high = self.band
        first = self._clear_end(balance, tolerance, low, outwards=-1)
        last = self._clear_end(balance, tolerance, high, outwards=1)
        start = _switch_on(balance, path, first)
        if start is None:
            raise ValueError(
                f"No periodic response was found at omega = {first:.6g}, where the curve starts. "
                "Either K is singular at a multiple of it, or the response has no bound at this "
                "`amplitude`."
            )
        nodes, failure = _cross_band(balance, path, start, last, watch)
        if last > high and failure is None:
            nodes = _until_last_exit(path, nodes, np.log(high))
        if first < low:
            nodes = _from_first_entry(path, nodes, np.log(low))
        nodes, folds, summits = _with_extremes(balance, path, nodes)

        z = np.array([node.z for node in nodes])
        tangents = np.array([node.tangent for node in nodes])
        failure = _drift(balance, z, tolerance) or failure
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
        path = self._path(rough, max(tolerance, 1e-5))
        start = _switch_on(rough, path, omega)
        if start is None:
            return omega
        start = start._replace(
            tangent=outwards * start.tangent, orientation=outwards * start.orientation
        )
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

    def _tangents(self, balance: Balance, orbits: Orbits) -> Point:
        assert orbits.tangent is not None
        of_states, of_frequency = orbits.tangent
        return balance.pack(resize(of_states, balance.harmonics), of_frequency)

    def correct(
        self, balance: Balance, orbits: Orbits, tolerance: float
    ) -> tuple[Point, Bool[AnyArray, " k"]]:
        """Each point moves at right angles to the curve, which works at a fold too."""
        path = self._path(balance, tolerance)
        guesses = balance.pack(resize(orbits.states, balance.harmonics), np.log(orbits.omega))
        starts = list(zip(guesses, self._tangents(balance, orbits)))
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

        path = self._path(balance, 0)
        tangents = self._tangents(balance, orbits)
        folds = [(i, None) for i in orbits.folds]
        for i, output in [*folds, *orbits.summits]:
            stationary = _stationary(balance, path, points[i], tangents[i], output)
            gradient[i] = stationary.gradient
            which[i] = count + len(probes) + np.arange(2)
            probes.extend(stationary.probes)
            output_weights[i] = stationary.output_weights
            residual_weights[i] = stationary.residual_weights
        return Condition(
            gradient, np.reshape(probes, (-1, size)), which, output_weights, residual_weights
        )


def _stationary(
    balance: Balance, path: Path, z: Point, tangent: Point, output: int | None
) -> _Stationary:
    """The condition that a quantity phi is stationary at `z`.

    That is omega at a fold, and else the peak of `output`. With the multipliers w of the balance,
    `phi - w R` is stationary there along the tangent, whatever that changes by. So it is equal at
    a probe just ahead and at one just behind.
    """
    slope = last_unit(len(z)) if output is None else _peak_gradient(balance, z, output)
    factors = Linearization(balance, z, path.normal(z, tangent))  # type: ignore[arg-type]
    w = np.asarray(factors.solve(slope, transpose=True))[:-1]
    ahead = z + _PROBE * tangent
    behind = z - _PROBE * tangent

    gradient = w @ (balance.jacobian(behind) - balance.jacobian(ahead))
    output_weights = np.zeros((2, balance.harmonics + 1, balance.C.matrices.shape[1]), complex)
    if output is not None:
        gradient = gradient + _peak_gradient(balance, ahead, output)
        gradient = gradient - _peak_gradient(balance, behind, output)
        output_weights[0, :, output] = peak_weights(balance.outputs(ahead))[:, output]
        output_weights[1, :, output] = -peak_weights(balance.outputs(behind))[:, output]
    return _Stationary(gradient, np.array([ahead, behind]), output_weights, np.array([w, -w]))


def _cross_band(
    balance: Balance, path: Path, start: Node, top: float, watch: Watch
) -> tuple[list[Node], str | None]:
    """The points from `start` on, and what ended the curve early, if anything did.

    It ends at the frequency `top`, on the response that a rising input gives there.
    """
    low = start.z[-1]
    high = np.log(top)
    end = _switch_on(balance, path, top)
    nodes = [start]
    shown = 0
    with progress_bar(100, f"Following the curve, {balance.harmonics} harmonics", "%") as bar:
        try:
            for node in itertools.islice(path.follow(start), _MOST_POINTS):
                if nodes[-1].z[-1] < high <= node.z[-1]:
                    at_top = _crossing(path, nodes[-1], node, high)
                    if end is None or path.distance(at_top, end) < path.tolerance**0.5:
                        return [*nodes, at_top], None
                nodes.append(node)
                watch(balance, node.z)
                cause = _runaway(nodes, low, high)
                if cause is not None:
                    break
                percent = int(np.clip(100 * (node.z[-1] - low) / (high - low), shown, 100))
                bar.update(percent - shown)
                shown = percent
            else:
                cause = f"it has taken {_MOST_POINTS} points, and is tangled or a closed loop"
        except Stalled:
            cause = "Newton's method fails even for the shortest step"
    return nodes, f"The curve ends at omega = {np.exp(nodes[-1].z[-1]):.6g}: {cause}."


def _runaway(nodes: list[Node], low: float, high: float) -> str | None:
    """Why a curve will not get from `low` to `high` in `log(omega)`, if its last point shows it."""
    z = nodes[-1].z
    if max(low - z[-1], z[-1] - high) > np.log(_OVERHANG):
        return "it has left the band and does not return, as with no damping"
    earlier = nodes[max(0, len(nodes) - 50)].z
    has_doubled = np.linalg.norm(z[:-1]) > 2 * np.linalg.norm(earlier[:-1])
    if has_doubled and abs(z[-1] - earlier[-1]) < _UNBOUNDED:
        return "the response grows without bound, as at an undamped resonance"
    return None


def _until_last_exit(path: Path, nodes: list[Node], high: float) -> list[Node]:
    """The curve without what follows its last exit from the band, at `log(omega) = high`."""
    i = np.flatnonzero([node.z[-1] < high for node in nodes])[-1]
    return [*nodes[: i + 1], _crossing(path, nodes[i], nodes[i + 1], high)]


def _from_first_entry(path: Path, nodes: list[Node], low: float) -> list[Node]:
    """The curve without what precedes its first entry into the band, at `log(omega) = low`."""
    for i, node in enumerate(nodes):
        if node.z[-1] > low:
            return [_crossing(path, nodes[i - 1], node, low), *nodes[i:]]
    return nodes


def _linear_response(balance: Balance, omega: float) -> Complex[np.ndarray, " n"]:
    K = balance.K.blocks(balance.K.weights(np.array([omega])))[0]
    load = balance.drive(omega)
    if not (np.isfinite(K).all() and np.isfinite(load).all()):
        raise ValueError(f"K or B is not finite at omega = {omega:.6g}, within `band`.")
    return np.linalg.lstsq(K, load)[0]


def _drift(balance: Balance, z: Point, tolerance: float) -> str | None:
    """The force of the anchor is one that the model does not have, so it must be zero."""
    means = balance.scaled(z)[:, 0]
    anchor_force = np.linalg.norm(means @ balance.scaling.anchor.T, axis=1)
    drifts = anchor_force > 1e3 * tolerance * np.linalg.norm(z[:, :-1], axis=1)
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
    _, near = path.locate(a, b, lambda node: node.z[-1] - last)
    guess = np.append(near.z[:-1], last)
    return path.correct(guess, last_unit(len(guess)), exact=True) or near


def _switch_on(balance: Balance, path: Path, omega: float) -> Node | None:
    """The response at one frequency that is reached by raising the input from nearly nothing."""
    ramp = Path(Ramp(balance, np.log(omega)), unit=lambda _: 1.0, tolerance=path.tolerance)
    node, load = _nearly_linear(balance, ramp, omega)
    if node is not None and load < 1:
        node = _raise_load(ramp, node)
    if node is None:
        return None
    z = np.append(node.z[:-1], np.log(omega))
    return path.correct(z, last_unit(len(z)), exact=True)


def _nearly_linear(balance: Balance, ramp: Path, omega: float) -> tuple[Node | None, float]:
    """A point of the ramp and its load, which is lowered until the response is nearly linear."""
    linear = np.zeros((balance.harmonics + 1, balance.shape[1]), complex)
    linear[1] = _linear_response(balance, omega) * balance.scaling.states
    for load in 4.0 ** -np.arange(20):
        guess = np.asarray(balance.pack(load * linear, np.log(load)))
        node = ramp.correct(guess, last_unit(len(guess)), exact=True)
        if node is not None and np.linalg.norm(ramp.weights(guess) * (node.z - guess)) < 0.2:
            break
    return node, load


def _raise_load(ramp: Path, node: Node) -> Node | None:
    """The first point of the ramp after `node` that has the whole input, if it gets there."""
    try:
        for following in itertools.islice(ramp.follow(node), _MOST_POINTS):
            if following.z[-1] >= 0:
                return _crossing(ramp, node, following, 0.0)
            node = following
    except Stalled:
        pass
    return None


class _ExtremeSearch:
    """Locates the folds of a curve, and the maxima of its peaks, between its points."""

    def __init__(self, balance: Balance, path: Path, nodes: list[Node]):
        self._balance = balance
        self._path = path
        self._nodes = nodes
        self._corrected: dict[int, Node] = {}

    def folds(self) -> list[_Extreme]:
        rises = [node.tangent[-1] > 0 for node in self._nodes]
        steps = []
        for turn in np.flatnonzero(np.diff(rises)).tolist():
            steps += [turn - 1, turn, turn + 1]
        return self._zeros(lambda node: node.tangent[-1], steps, output=None)

    def summits(self) -> list[_Extreme]:
        """Those of the largest output come first."""
        z = np.array([node.z for node in self._nodes])
        peaks = np.asarray(peaks_of(self._balance.outputs(z)))
        # An output that symmetry cancels has only the maxima of its rounding error.
        noise = self._path.tolerance * peaks.max()
        largest_outputs = np.argsort(-peaks.max(axis=0))[:_LOCATED_OUTPUTS]
        found = []
        for output in largest_outputs.tolist():
            found += self._summits_of(output, peaks[:, output], noise)
        return found

    def _summits_of(self, output: int, peaks: np.ndarray, noise: float) -> list[_Extreme]:
        padded = np.pad(peaks, 1)
        is_maximum = (peaks > padded[:-2]) & (peaks >= padded[2:])
        least = max(_RIVAL * padded.max(), noise)
        maxima = np.flatnonzero(is_maximum & (peaks > least))
        steps = []
        for i in maxima[np.argsort(-peaks[maxima])][:4].tolist():
            steps += [i - 1, i]

        def rise(node: Node) -> float:
            return float(_peak_gradient(self._balance, node.z, output) @ node.tangent)

        return self._zeros(rise, steps, output)

    def _zeros(
        self, test: Callable[[Node], float], steps: Iterable[int], output: int | None
    ) -> list[_Extreme]:
        """Where `test` changes its sign within these steps. Step i leads from point i to i + 1."""
        found = []
        for i in sorted(set(steps)):
            if not 0 <= i < len(self._nodes) - 1:
                continue
            a = self._exact(i)
            b = self._exact(i + 1)
            if (test(a) > 0) != (test(b) > 0):
                t, node = self._path.locate(a, b, test)
                found.append(_Extreme(i + t, node, output))
        return found

    def _exact(self, i: int) -> Node:
        """The steps leave a tangent too rough to tell on which side of an extreme a point is."""
        if i not in self._corrected:
            node = self._nodes[i]
            self._corrected[i] = self._path.correct(node.z, node.tangent, exact=True) or node
        return self._corrected[i]


def _with_extremes(
    balance: Balance, path: Path, nodes: list[Node]
) -> tuple[list[Node], tuple[int, ...], tuple[tuple[int, int], ...]]:
    """The points with the folds and the highest peaks among them; the index of each fold; and the
    index and the output of each such peak."""
    search = _ExtremeSearch(balance, path, nodes)
    extremes: dict[float, _Extreme] = {}
    for extreme in search.folds() + search.summits():
        extremes.setdefault(extreme.place, extreme)

    merged = []
    folds = []
    summits = []
    # What is found at a sampled point takes its place.
    for index, place in enumerate(sorted({*range(len(nodes)), *extremes})):
        if place not in extremes:
            merged.append(nodes[int(place)])
            continue
        _, node, output = extremes[place]
        merged.append(node)
        if output is None:
            folds.append(index)
        else:
            summits.append((index, output))
    return merged, tuple(folds), tuple(summits)
