"""Further branches: their first points, and how far they are followed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..balance import Balance
from ..continuation import Node, Path
from ..floquet import Floquet
from ..fourier import resize
from ..orbits import Orbits
from ..step import last_unit
from .problem import Forced, turned

APART = 6e-3
"""Orbits within this distance are one. A curve bows out from its straight steps by a third."""
_OFFSET = 0.02
"""The distance of a branch's first point from the branch that it leaves."""
_FOOT = 3e-4
"""A branch that leaves the state of rest starts within this distance of its first frequency."""
_FEWEST = 8
"""The first steps are so short that they do not get away from the start."""
_GLANCE = 8
"""The stability of every so many points is looked at on the way."""
_PATIENCE = 20
"""After so many of those are unstable in a row, the rest is taken not to matter."""
_OVERHANG = 0.2
"""In `log(omega)`, beyond the band."""


class Lost(ArithmeticError):
    """No orbit is near the seed."""


class Seed(NamedTuple):
    """A guess of one orbit, in the model's units."""

    states: Complex[np.ndarray, "h+1 n"]
    log_omega: float
    """That of the motion."""
    away: Complex[np.ndarray, "h+1 n"] | None = None
    """The direction in which its branch leaves another. Without it, both ways are followed."""

    def node(self, balance: Balance, path: Path) -> Node | None:
        def packed(states: np.ndarray, last: float) -> np.ndarray:
            return np.asarray(balance.pack(resize(states, balance.harmonics), np.asarray(last)))

        z = packed(self.states, self.log_omega)
        direction = last_unit(len(z)) if self.away is None else packed(self.away, 0.0)
        return path.correct(z, direction, exact=True)


def distances_to_steps(
    point: np.ndarray, line: Float[np.ndarray, "k d"]
) -> Float[np.ndarray, " k"]:
    """To the straight step from each node of the line to the next."""
    steps = np.diff(line, axis=0, append=line[-1:])
    offsets = point - line
    shares = (offsets * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-300)
    gaps = offsets - np.clip(shares, 0, 1)[:, None] * steps
    return np.linalg.norm(gaps, axis=1)


class _Ending:
    """Ends a branch where it joins a known one, closes, or has ceased to matter."""

    def __init__(self, problem: "Sprout", balance: Balance, path: Path):
        self._problem = problem
        self._balance = balance
        self._path = path
        self._floquet = Floquet.of(balance, np.exp(problem.limits[0] - _OVERHANG))
        self._last_stable = 0
        self._largest = 0.0
        self.is_closed = False

    def _joins(self, z: np.ndarray) -> bool:
        size = float(np.linalg.norm(z[:-1]))
        self._largest = max(self._largest, size)
        if not self._balance.drive(np.exp(z[-1])).any():
            # A branch that runs into the state of rest never comes near it by its own size.
            size = max(size, self._largest)
        return self._problem.to_known(np.asarray(self._balance.unpack(z)), z[-1], size) < APART

    def _closes(self, nodes: list[Node]) -> bool:
        first = nodes[0].z
        weights = self._path.weights(first)
        ahead = self._path.normal(first, nodes[0].tangent)
        passes = ahead @ (nodes[-2].z - first) < 0 <= ahead @ (nodes[-1].z - first)
        last_step = np.array([node.z * weights for node in nodes[-2:]])
        return bool(passes and distances_to_steps(first * weights, last_step)[0] < APART)

    def __call__(self, nodes: list[Node]) -> list[Node] | None:
        z = nodes[-1].z
        low, high = self._problem.limits
        if self._closes(nodes):
            self.is_closed = True
            return [*nodes[:-1], nodes[0]]
        if len(nodes) > _FEWEST and self._joins(z):
            return nodes[:-1]  # The last may have slipped onto the other branch.
        if max(low - z[-1], z[-1] - high) > _OVERHANG:
            return nodes
        if len(nodes) % _GLANCE or self._floquet is None:
            return None
        if self._floquet.is_stable(z):
            self._last_stable = len(nodes)
        if len(nodes) > self._last_stable + _PATIENCE * _GLANCE:
            return nodes[: self._last_stable + 3 * _GLANCE]
        return None


class Sprout(Forced):
    """The branch through one orbit. Following it may raise `Lost`."""

    seed: Callable[[], Seed] = eqx.field(static=True)
    to_known: Callable[[np.ndarray, float, float], float] = eqx.field(static=True)
    """The distance of an orbit from the known branches: see `Atlas.distance`."""

    def follow(self, balance: Balance, tolerance: float) -> Orbits:
        path = self.path(balance, tolerance)
        seed = self.seed()
        start = seed.node(balance, path)
        if start is None:
            raise Lost
        ending = _Ending(self, balance, path)
        nodes, failure = self.trace(path, start, ending)
        if seed.away is None and not ending.is_closed:
            before, earlier = self.trace(path, start.reversed(), _Ending(self, balance, path))
            nodes = turned(before[1:]) + nodes
            failure = failure or earlier
        return self.orbits_of(balance, path, nodes, failure)


def _null_vector(balance: Balance, path: Path, node: Node) -> np.ndarray:
    """Of the Jacobian, at right angles to the curve, by inverse iteration."""
    bordered = np.vstack([balance.jacobian(node.z), path.normal(node.z, node.tangent)])
    factors = scipy.linalg.lu_factor(bordered, check_finite=False)
    vector = np.random.default_rng(0).standard_normal(len(node.z))
    for _ in range(3):
        vector = scipy.linalg.lu_solve(factors, np.append(vector[:-1], 0), check_finite=False)
        vector = np.append(vector[:-1], 0) / np.linalg.norm(vector[:-1])
    return vector


def _off_rest(path: Path, z: np.ndarray, direction: np.ndarray) -> Node | None:
    """Rest has no size to start from. So the orbit shrinks until its frequency stops changing."""
    larger = None
    for size in 4.0 ** np.arange(8, -24, -1):
        node = path.correct(z + size * direction, direction)
        is_near = node is not None and abs(node.z[-1] - z[-1]) < _OFFSET * path.unit(z[-1])
        if node and larger and abs(node.z[-1] - larger.z[-1]) < _FOOT * path.unit(z[-1]):
            return larger
        larger = node if is_near else None
    return None


def switches(balance: Balance, path: Path, node: Node, both_ways: bool) -> Iterator[Seed]:
    """The seeds of the branch that crosses the curve near this point.

    It sets off along the Jacobian's second null vector: Seydel, "Practical Bifurcation and
    Stability Analysis" (2010).
    """
    null = _null_vector(balance, path, node)
    size = np.linalg.norm(node.z[:-1])
    for direction in [null, -null] if both_ways else [null]:
        if size:
            found = path.correct(node.z + _OFFSET * size * direction, direction)
        else:
            found = _off_rest(path, node.z, direction)
        if found is not None:
            states, away = np.asarray(balance.unpack(np.array([found.z, direction])))
            yield Seed(states, found.z[-1], away)
