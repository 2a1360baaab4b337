"""The folds of a forced response and its highest peaks: where they are, and what holds there."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..balance import Balance, Point
from ..continuation import Node, Path, Vector
from ..fourier import peak_weights, peaks_of
from ..step import Linearization, last_unit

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


def stationary(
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


def _peak_gradient(balance: Balance, z: Point, output: int) -> Vector:
    weights = peak_weights(balance.outputs(z))[:, output]
    return np.real(weights @ balance.output_jacobian(z)[:, output])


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


def with_extremes(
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
