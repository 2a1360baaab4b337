"""Pseudo-arclength continuation of `R(z) = 0`, where the last unknown is a logarithm.

Lengths are relative: a change in the others counts against their norm. So a resonance takes a like
number of steps however high and sharp it is. See Allgower and Georg, "Introduction to Numerical
Continuation Methods" (2003), chapters 6, 8 and 9.

It runs on the host, where a new number of unknowns compiles nothing.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.linalg import lapack

from ..._support import epsilon, threaded_blas

Vector = Float[np.ndarray, " unknowns+1"]

_LONGEST = 0.06
"""The longest step, at which a curve still looks smooth."""
_SHORT = 1e-5
"""A step that is taken whatever it passes: a corner has no smooth scale."""
_LEAP = 2e-3
"""A step across a branch point. Close to one, Newton's method could land on either branch."""
_SHORTEST = 1e-9
_TURN = 0.12
"""The angle between successive tangents that the steps aim at."""
_BEND = 0.2
"""The same for the second difference of `log|det|`. The determinant nearly vanishes wherever a
harmonic meets a resonance or another branch comes close, and its logarithm shows that from afar."""
_REJECTED = 1.7
"""A step is repeated if it was this many times too long."""
_ITERATIONS = 12
_STALE = 0.02
"""The Jacobian is renewed if an iteration leaves more than this share of the error."""


class Stalled(ArithmeticError):
    """No step along the curve converges."""


class Factored:
    """The LU factors of a Jacobian with one more row."""

    def __init__(self, jacobian: np.ndarray, row: Vector):
        # The transpose is in LAPACK's order.
        bordered = np.concatenate([jacobian, row[None]]).T
        with threaded_blas(len(row) ** 3 / 3):
            self._lu, self._pivots, _ = lapack.dgetrf(bordered, overwrite_a=True)

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        return lapack.dgetrs(self._lu, self._pivots, b, trans=int(not transpose))[0]

    def slogdet(self) -> tuple[int, float]:
        diagonal = self._lu.diagonal()
        flips = (self._pivots != np.arange(len(diagonal))).sum() + (diagonal < 0).sum()
        return 1 - 2 * int(flips % 2), float(np.log(abs(diagonal)).sum())


class Node(NamedTuple):
    z: Vector
    tangent: Vector
    """Of unit length."""
    orientation: int
    """The sign of the determinant with the tangent as its last row. Along a branch it changes
    only at a branch point."""
    log_det: float


def last_unit(size: int) -> Vector:
    return np.eye(1, size, size - 1)[0]


@dataclasses.dataclass
class Path:
    residual: Callable[[Vector], np.ndarray]
    jacobian: Callable[[Vector], np.ndarray]
    unit: Callable[[float], float]
    """The change in the last unknown that has the length 1, near a given value of it."""
    tolerance: float
    stride: float = 1.0
    """A factor on the steps, for a curve that need not look smooth."""

    def weights(self, z: Vector) -> Vector:
        weights = np.full(len(z), 1 / (math.sqrt(z[:-1] @ z[:-1]) or 1))
        weights[-1] = 1 / self.unit(z[-1])
        return weights

    def _node(self, z: Vector, factors: Factored) -> Node | None:
        tangent, (sign, log_det) = factors.solve(last_unit(len(z))), factors.slogdet()
        length = np.linalg.norm(self.weights(z) * tangent)
        if not np.isfinite(length):
            return None
        return Node(z, tangent / length, sign, log_det + np.log(length))

    def correct(self, z: Vector, direction: Vector, exact: bool = False) -> Node | None:
        """Newton's method in the plane through `z` that is normal to `direction`.

        The tangent is that of the last Jacobian. If `exact`, that is one from within the tolerance
        of the solution.
        """
        row = self.weights(z) ** 2 * direction
        factors, previous, age = Factored(self.jacobian(z), row), np.inf, 0
        for _ in range(_ITERATIONS):
            step = factors.solve(np.append(self.residual(z), 0))
            z = z - step
            size = np.linalg.norm(self.weights(z) * step)
            if not np.isfinite(size):
                return None
            rate = size / previous
            left = size * min(1, 10 * rate) if age else size
            # In an ill-conditioned model, rounding stops the iteration short of the tolerance.
            if left <= self.tolerance or (rate > 0.5 and size < epsilon() ** 0.4):
                moved = exact and (age or size > self.tolerance)
                return self._node(z, Factored(self.jacobian(z), row) if moved else factors)
            if rate > 2 and not age:
                return None
            previous, age = float(size), age + 1
            if rate > _STALE or size > _STALE:
                factors, age = Factored(self.jacobian(z), row), 0
        return None

    def distance(self, a: Node, b: Node) -> float:
        return float(np.linalg.norm(self.weights((a.z + b.z) / 2) * (b.z - a.z)))

    def _cubic(self, a: Node, b: Node, t: float) -> Vector:
        """Hermite's interpolant, from `a` at 0 to `b` at 1."""
        chord, length = b.z - a.z, self.distance(a, b)
        bow = (1 - t) * (length * a.tangent - chord) - t * (length * b.tangent - chord)
        return a.z + t * chord + t * (1 - t) * bow

    def _excess(self, before: Node | None, a: Node, b: Node, step: float) -> float:
        """The step from `a` to `b`, over the longest that would have been smooth."""
        weights, length = self.weights(a.z), self.distance(a, b)
        if b.orientation != a.orientation or length > 1.5 * step:
            return np.inf
        turn, bend = np.linalg.norm(weights * (b.tangent - a.tangent)), 0.0
        if before is not None:
            last = self.distance(before, a)
            change = (b.log_det - a.log_det) / length - (a.log_det - before.log_det) / last
            bend = abs(change) * 2 * length**2 / (length + last)
        return max(float(turn) / _TURN, (bend / _BEND) ** 0.5) / self.stride

    def _round_corner(self, a: Node) -> Node | None:
        """A step along the tangent just beyond `a`, where a law with a corner turns the curve."""
        z = a.z + 2 * _SHORT * a.tangent
        beyond = self._node(z, Factored(self.jacobian(z), self.weights(z) ** 2 * a.tangent))
        if beyond is None:
            return None
        direction = beyond.tangent * (beyond.orientation * a.orientation)
        return self.correct(z + 4 * _SHORT * direction, direction, exact=True)

    def _cross_branch_point(self, a: Node) -> Node | None:
        """The point straight ahead, if a branch point lies between."""
        b = self.correct(a.z + _LEAP * a.tangent, a.tangent, exact=True)
        if b is None or b.orientation == a.orientation or self.distance(a, b) > 1.1 * _LEAP:
            return None
        return b if np.linalg.norm(self.weights(a.z) * (b.tangent - a.tangent)) < _TURN else None

    def follow(self, a: Node) -> Iterator[Node]:
        """The points after `a`, without end. Raises `Stalled`."""
        before, step, smooth = None, 100 * _SHORT, False
        while step > _SHORTEST:
            if _SHORT < step < _LEAP / 10 and (b := self._cross_branch_point(a)) is not None:
                yield b
                before, a, step, smooth = None, b, _LEAP / 2, False
            guess = a.z + step * a.tangent
            if smooth and before is not None:
                guess = self._cubic(before, a, 1 + step / self.distance(before, a))
            b = self.correct(guess, a.tangent)
            if b is not None and self.distance(a, b) > 10 * max(step, _SHORT):
                b = None
            if b is None and step <= _SHORT:
                b = self._round_corner(a)
            excess = np.inf if b is None else self._excess(before, a, b, step)
            if b is None or (excess > _REJECTED and step > _SHORT):
                step = max(step / min(excess, 3), min(_SHORT, step / 3))
                continue
            yield b
            smooth = excess <= _REJECTED
            before, a = a if smooth else None, b
            step = step / max(excess, 0.5) if smooth else 2 * step
            step = min(max(step, _SHORT), _LONGEST * self.stride)
        raise Stalled

    def locate(self, a: Node, b: Node, test: Callable[[Node], float]) -> tuple[float, Node]:
        """Where `test` changes its sign between two points, and how far that is along the way."""
        found = {0.0: a, 1.0: b}

        def value(t: float) -> float:
            if t not in found:
                near = min(found, key=lambda x: abs(x - t))
                guess = self._cubic(a, b, t) + found[near].z - self._cubic(a, b, near)
                node = self.correct(guess, b.z - a.z, exact=True)
                if node is None:
                    raise Stalled
                found[t] = node
            return test(found[t])

        try:
            t = scipy.optimize.brentq(value, 0.0, 1.0, xtol=1e-6, maxiter=30, disp=False)
        except Stalled:  # As at a corner.
            t = min(found, key=lambda t: abs(value(t)))
        return t, found[t]
