"""The error of a part, however it may be mounted.

A part is checked as it is, and with its interface clamped. That is not enough, since a joined
structure resonates between the part's own resonances, where an error that is small beside their
peaks still moves its frequencies. So at every frequency the part also gets a partner that makes
each motion of the interface resonate. If the interface's stiffness is off by dZ, the joined
response is off by `u^T dZ u`, where only damping limits the motion u.

Every check is a system in the interior coordinates alone, whose Galerkin projection is cheap.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from ..modal import free_vibrations
from ..sampling import OFFSET, UNDAMPED
from .checks import Check, Response
from .interior import Structure

_LEAST_DAMPING = 1e-4
"""A partner is taken to have at least this ratio, even if the part has modes without any."""
_JOINED_MARGIN = 1.5
"""Two parts that each use it up are off by three times the error."""
_CHUNK_ENTRIES = 2**20
"""The matrices of so many entries are formed at once."""

Points = Complex[np.ndarray, " count"]


def _combined(gains: Complex[np.ndarray, "count terms"], terms: np.ndarray) -> np.ndarray:
    """Without a complex copy of real terms."""
    return np.tensordot(gains.real, terms, 1) + 1j * np.tensordot(gains.imag, terms, 1)


class WidePart(NamedTuple):
    """A Galerkin model whose first `boundary` states are the interface's displacements."""

    part: Structure
    boundary: int
    K: Inexact[np.ndarray, "terms r r"]
    B: Inexact[np.ndarray, "terms r m"]
    C: Inexact[np.ndarray, "terms q r"]
    vectors: Float[np.ndarray, "r n"]
    """As `free_vibrations` takes them."""

    def at(self, s: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """K, B and C at each point."""
        full = self.part.full
        p = np.zeros((len(s), 0))
        K = _combined(full.kappa(s, p), self.K)
        B = _combined(full.gains(False, s, p), self.B)
        return K, B, _combined(full.gains(True, s, p), self.C)

    def chunks(self, s: Points) -> list[Points]:
        size = max(1, _CHUNK_ENTRIES // self.K[0].size)
        return np.split(s, range(size, len(s), size))

    def transfer(self, s: Points) -> Complex[np.ndarray, "count q m"]:
        K, B, C = self.at(s)
        return C @ np.linalg.solve(K, B)

    def resonances(self, clamped: bool) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and the damping ratios of the modes that vibrate."""
        own = slice(self.boundary * clamped, None)
        terms = self.K[:, own, own]
        K, M = self.part.small(terms)
        squares, shapes = free_vibrations(K, M, self.vectors[own])
        omega = np.sqrt(squares[squares > 0])
        shapes = shapes[squares > 0]
        kappa = self.part.full.kappa(1j * omega, np.zeros((len(omega), 0)))
        losses = (kappa.T * ((shapes @ terms) * shapes).sum(axis=2)).sum(axis=0).imag
        return omega, np.abs(losses) / (2 * omega**2)


def _points(tops: np.ndarray, band: tuple[float, float], offset: float) -> Points:
    """Errors grow towards the top of the band, and peak at the resonances."""
    low, high = band
    spread = np.geomspace(low, high, 2 + round(3 * np.log10(high / low)))
    omega = np.concatenate([spread, np.linspace(low, high, 11), tops])
    return (offset + 1j) * np.unique(omega[(low <= omega) & (omega <= high)])


def _as_it_is(wide: WidePart, s: Points) -> Response:
    """With the interface's states eliminated."""
    b = slice(wide.boundary)
    i = slice(wide.boundary, None)
    K, B, C = wide.at(s)
    solved = np.linalg.solve(K[:, b, b], np.concatenate([K[:, b, i], B[:, b]], axis=2))
    by_state, by_input = np.split(solved, [K.shape[1] - wide.boundary], axis=2)
    return Response(
        K=K[:, i, i] - K[:, i, b] @ by_state,
        B=B[:, i] - K[:, i, b] @ by_input,
        C=C[..., i] - C[..., b] @ by_state,
        direct=C[..., b] @ by_input,
    )


def _held(wide: WidePart, s: Points, ports: np.ndarray, u: np.ndarray) -> dict[str, Response]:
    """With the interface clamped, or moved by the columns of u. A response may have no ports."""
    b = slice(wide.boundary)
    i = slice(wide.boundary, None)
    K, B, C = wide.at(s)
    B = np.delete(B, ports, axis=2)
    C = np.delete(C, ports, axis=1)
    inner = K[:, i, i].copy()
    shaking = -K[:, i, b] @ u
    return {
        "clamped": Response(inner, B[:, i], C[..., i]),
        "joined": Response(inner, shaking, shaking.mT, -u.mT @ K[:, b, b] @ u),
        "joined, from its inputs": Response(inner, B[:, i], shaking.mT, u.mT @ B[:, b]),
        "joined, to its outputs": Response(inner, shaking, C[..., i], C[..., b] @ u),
    }


def _resonant_motions(wide: WidePart, s: Points, loads: np.ndarray) -> np.ndarray:
    """Of the interface under these loads, for a loss factor of 1.

    The damping of a resonance takes that share of the energy of the whole motion.
    """
    b = slice(wide.boundary)
    i = slice(wide.boundary, None)
    K, _, _ = wide.at(s)
    stiffness, mass = wide.part.small(wide.K)
    energy = stiffness + np.abs(s)[:, None, None] ** 2 * mass
    X = -np.linalg.solve(K[:, i, i], K[:, i, b])
    coupling = energy[:, b, i] @ X.real
    inner = sum(x.mT @ energy[:, i, i] @ x for x in (X.real.copy(), X.imag.copy()))
    return np.linalg.solve(energy[:, b, b] + coupling + coupling.mT + inner, loads[None])


class Mounts:
    """The checks of a part against a wide model of it, each under the name of its mount.

    Args:
        earlier: a narrower model, whose error is taken for that of the wide one.
    """

    def __init__(
        self,
        wide: WidePart,
        earlier: WidePart | None,
        ports: Int[np.ndarray, " k"],
        band: tuple[float, float],
    ):
        self._wide = wide
        self._earlier = earlier
        high = band[1]
        free, free_ratios = wide.resonances(clamped=False)
        held, held_ratios = wide.resonances(clamped=True)
        rising = np.argsort(np.r_[free, held])
        self._omega = np.r_[free, held][rising]
        self._ratios = np.r_[free_ratios, held_ratios][rising]
        is_undamped = (self._ratios[self._omega < 2 * high] < UNDAMPED).any()
        self.offset = OFFSET if is_undamped else 0.0
        self.first_resonance = self._omega.min(initial=high)

        free_points = _points(free, band, self.offset)
        held_points = _points(held, band, self.offset)
        self.points = np.union1d(free_points, held_points)
        self.checks = {"as it is": self._check_as_it_is(free_points, free.min(initial=high))}
        self.checks |= self._checks_held(held_points, held.min(initial=high), ports)
        self.change = max(check.change for check in self.checks.values())

    def _loss_at(self, omega: np.ndarray) -> np.ndarray:
        """Twice the damping ratio that a mode would have at these frequencies."""
        own = np.interp(omega, self._omega, self._ratios) if len(self._omega) else 0 * omega
        return 2 * np.maximum(own + self.offset, _LEAST_DAMPING)

    def _check_as_it_is(self, points: Points, first: float) -> Check:
        wide = self._wide
        check = Check(np.ones(wide.C.shape[1] + wide.B.shape[2], bool))
        for s in wide.chunks(points):
            check.add(_as_it_is(wide, s), self._earlier and _as_it_is(self._earlier, s))
        # Further down, a rigid motion grows without bound.
        check.close(has_say=points.imag >= first)
        return check

    def _checks_held(self, points: Points, first: float, ports: np.ndarray) -> dict[str, Check]:
        """`first` is the first resonance of the clamped part. A joined structure has one below."""
        wide = self._wide
        outputs = np.ones(wide.C.shape[1] - wide.boundary, bool)
        inputs = np.ones(wide.B.shape[2] - wide.boundary, bool)
        motions = np.zeros(wide.boundary, bool)
        sides = {
            "clamped": (outputs, inputs),
            "joined": (motions, motions),
            "joined, from its inputs": (motions, inputs),
            "joined, to its outputs": (outputs, motions),
        }
        checks = {name: Check(np.r_[x, y]) for name, (x, y) in sides.items() if len(x) and len(y)}

        # The partner's loads are like those of the interface's own inertia, whatever their units.
        own = slice(wide.boundary)
        squares, mix = np.linalg.eigh(wide.part.small(wide.K[:, own, own])[1])
        loads = mix * np.sqrt(np.maximum(squares, 0))
        for s in wide.chunks(points):
            u = _resonant_motions(wide, s, loads) / self._loss_at(s.imag)[:, None, None]
            now = _held(wide, s, ports, u)
            before = {} if self._earlier is None else _held(self._earlier, s, ports, u)
            for name, check in checks.items():
                check.add(now[name], before.get(name))

        lowest = np.minimum(points.imag, first)
        height = _JOINED_MARGIN / (self._loss_at(lowest) * lowest**2)
        for name, check in checks.items():
            check.close(points.imag >= first, height if name == "joined" else None)
        return checks
