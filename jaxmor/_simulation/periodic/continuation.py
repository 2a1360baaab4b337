"""Pseudo-arclength continuation of `R(z) = 0`, where the last unknown is a logarithm.

Lengths are relative: a change in the others counts against their norm. So a resonance takes a like
number of steps however high and sharp it is. See Allgower and Georg, "Introduction to Numerical
Continuation Methods" (2003).

The decisions are made here, on the host. Newton's steps run where `linearize_at` puts them.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ..._support import epsilon
from .step import Equations, Heading, last_unit, linearize_at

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


class Node(NamedTuple):
    z: Vector
    tangent: Vector
    """Of unit length."""
    orientation: int
    """The sign of the determinant with the tangent as its last row. Along a branch it changes
    only at a branch point."""
    log_det: float

    def reversed(self) -> "Node":
        return self._replace(tangent=-self.tangent, orientation=-self.orientation)


@dataclasses.dataclass
class Path:
    """The curve of the solutions of some equations."""

    equations: Equations
    unit: Callable[[float], float]
    """The change in the last unknown that has the length 1, near a given value of it."""
    tolerance: float
    stride: float = 1.0
    """A factor on the steps, for a curve that need not look smooth."""

    def weights(self, z: Vector) -> Vector:
        """Near `z`, a change dz has the length `|weights * dz|`."""
        norm = math.sqrt(z[:-1] @ z[:-1])
        weights = np.full(len(z), 1 / (norm or 1))
        weights[-1] = 1 / self.unit(z[-1])
        return weights

    def length(self, z: Vector, change: Vector) -> float:
        weighted = self.weights(z) * change
        return math.sqrt(weighted @ weighted)

    def normal(self, z: Vector, direction: Vector) -> Vector:
        """The row whose product with any change at right angles to `direction` is zero."""
        return self.weights(z) ** 2 * direction

    def distance(self, a: Node, b: Node) -> float:
        return self.length((a.z + b.z) / 2, b.z - a.z)

    def _node(self, z: Vector, heading: Heading) -> Node | None:
        tangent = np.asarray(heading.tangent)
        length = self.length(z, tangent)
        if not math.isfinite(length):
            return None
        log_det = float(heading.log_det) + np.log(length)
        return Node(z, tangent / length, int(heading.sign), log_det)

    def correct(self, z: Vector, direction: Vector, exact: bool = False) -> Node | None:
        """Newton's method in the plane through `z` that is normal to `direction`.

        The tangent is that of the last Jacobian. If `exact`, that is one from within the tolerance
        of the solution.
        """
        row = self.normal(z, direction)
        linear = linearize_at(self.equations, z, row)
        is_fresh = True
        previous = math.inf
        for _ in range(_ITERATIONS):
            step = np.asarray(linear.correction(z))
            z = z - step
            size = self.length(z, step)
            if not math.isfinite(size):
                return None

            rate = size / previous
            error_left = size if is_fresh else size * min(1, 10 * rate)
            # In an ill-conditioned model, rounding stops the iteration short of the tolerance.
            is_noise = rate > 0.5 and size < epsilon() ** 0.4
            if error_left <= self.tolerance or is_noise:
                has_moved = not is_fresh or size > self.tolerance
                if exact and has_moved:
                    linear = linearize_at(self.equations, z, row)
                return self._node(z, linear.heading())
            if rate > 2 and is_fresh:
                return None

            previous = size
            is_fresh = rate > _STALE or size > _STALE
            if is_fresh:
                linear = linearize_at(self.equations, z, row)
        return None

    def cubic(self, a: Node, b: Node, t: float) -> Vector:
        """Hermite's interpolant, from `a` at 0 to `b` at 1."""
        chord = b.z - a.z
        length = self.distance(a, b)
        bow = (1 - t) * (length * a.tangent - chord) - t * (length * b.tangent - chord)
        return a.z + t * chord + t * (1 - t) * bow

    def _turn(self, a: Node, b: Node) -> float:
        """The angle between two tangents, if it is small."""
        return self.length(a.z, b.tangent - a.tangent)

    def _bend(self, before: Node, a: Node, b: Node) -> float:
        """The second derivative of `log|det|`, times the square of the step from `a` to `b`."""
        earlier = self.distance(before, a)
        later = self.distance(a, b)
        earlier_slope = (a.log_det - before.log_det) / earlier
        later_slope = (b.log_det - a.log_det) / later
        return abs(later_slope - earlier_slope) * 2 * later**2 / (later + earlier)

    def _excess(self, before: Node | None, a: Node, b: Node, step: float) -> float:
        """The step from `a` to `b`, over the longest that would have been smooth."""
        if b.orientation != a.orientation or self.distance(a, b) > 1.5 * step:
            return math.inf
        excess = self._turn(a, b) / _TURN
        if before is not None:
            excess = max(excess, (self._bend(before, a, b) / _BEND) ** 0.5)
        return excess / self.stride

    def _round_corner(self, a: Node) -> Node | None:
        """A step along the tangent just beyond `a`, where a law with a corner turns the curve."""
        z = a.z + 2 * _SHORT * a.tangent
        linear = linearize_at(self.equations, z, self.normal(z, a.tangent))
        beyond = self._node(z, linear.heading())
        if beyond is None:
            return None
        direction = beyond.tangent if beyond.orientation == a.orientation else -beyond.tangent
        return self.correct(z + 4 * _SHORT * direction, direction, exact=True)

    def _cross_branch_point(self, a: Node) -> Node | None:
        """The point straight ahead, if a branch point lies between."""
        b = self.correct(a.z + _LEAP * a.tangent, a.tangent, exact=True)
        if b is None or b.orientation == a.orientation:
            return None
        is_straight_ahead = self.distance(a, b) <= 1.1 * _LEAP and self._turn(a, b) < _TURN
        return b if is_straight_ahead else None

    def _advance(self, before: Node | None, a: Node, step: float) -> Node | None:
        """Predict and correct. `before` is the point before `a`, if the curve is smooth there."""
        if before is None:
            guess = a.z + step * a.tangent
        else:
            guess = self.cubic(before, a, 1 + step / self.distance(before, a))
        b = self.correct(guess, a.tangent)
        has_jumped = b is not None and self.distance(a, b) > 10 * max(step, _SHORT)
        if b is not None and not has_jumped:
            return b
        return self._round_corner(a) if step <= _SHORT else None

    def follow(self, a: Node) -> Iterator[Node]:
        """The points after `a`, without end. Raises `Stalled`."""
        before = None
        step = 100 * _SHORT
        while step > _SHORTEST:
            # The steps shrink towards a branch point, and would never pass it.
            beyond = self._cross_branch_point(a) if _SHORT < step < _LEAP / 10 else None
            if beyond is not None:
                yield beyond
                before = None
                a = beyond
                step = _LEAP / 2

            b = self._advance(before, a, step)
            excess = math.inf if b is None else self._excess(before, a, b, step)
            if b is None or (excess > _REJECTED and step > _SHORT):
                step = max(step / min(excess, 3), min(_SHORT, step / 3))
                continue
            yield b

            if excess <= _REJECTED:
                before = a
                step = step / max(excess, 0.5)
            else:
                before = None
                step = 2 * step
            step = min(max(step, _SHORT), _LONGEST * self.stride)
            a = b
        raise Stalled

    def crossing(self, a: Node, b: Node, last: float) -> Node:
        """The point between two others whose last unknown has this value."""
        _, near = self.locate(a, b, lambda node: node.z[-1] - last)
        guess = np.append(near.z[:-1], last)
        found = self.correct(guess, last_unit(len(guess)), exact=True) or near
        is_forward = self.normal(near.z, near.tangent) @ found.tangent > 0
        return found if is_forward else found.reversed()

    def locate(self, a: Node, b: Node, test: Callable[[Node], float]) -> tuple[float, Node]:
        """Where `test` changes its sign between two points, and how far that is along the way."""
        found = {0.0: a, 1.0: b}

        def value(t: float) -> float:
            if t not in found:
                # The cubic misses the curve by about as much as at the nearest known point.
                near = min(found, key=lambda x: abs(x - t))
                guess = self.cubic(a, b, t) + found[near].z - self.cubic(a, b, near)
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
