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
from jaxtyping import Bool, Complex, Float, Inexact, Int

from ..._support import ratio
from ..modal import free_vibrations
from ..sampling import OFFSET, UNDAMPED
from ..surrogate import PORT_MARGIN, by_port, norms
from .interior import Structure

_LEAST_DAMPING = 1e-4
"""A partner is taken to have at least this ratio, even if the part has modes without any."""
_JOINED_MARGIN = 1.5
"""Two parts that each use it up are off by three times the error."""
_NOISE = 1e-10
"""A response this far below the terms that were summed for it is rounding error."""
_SKETCH = 8
"""So many vectors find the spectral norm of a larger matrix, to a percent or so."""

Points = Complex[np.ndarray, " count"]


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
        K = np.tensordot(full.kappa(s, p), self.K, 1)
        B = np.tensordot(full.gains(False, s, p), self.B, 1)
        return K, B, np.tensordot(full.gains(True, s, p), self.C, 1)

    def transfer(self, s: Points) -> Complex[np.ndarray, "count q m"]:
        responses = []
        for point in s[:, None]:
            K, B, C = self.at(point)
            responses.append(C @ np.linalg.solve(K, B))
        return np.concatenate(responses)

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


def _spectral(values: Complex[np.ndarray, "count q m"]) -> Float[np.ndarray, " count"]:
    if min(values.shape[1:]) <= 2 * _SKETCH:
        return norms(values)
    x = np.random.default_rng(0).standard_normal((values.shape[2], _SKETCH))
    for _ in range(3):
        images = np.linalg.qr(values @ x)[0]
        x = (images.conj().mT @ values).conj().mT
    return norms(x)


class Response(NamedTuple):
    """`direct + C K^-1 B` at some points."""

    K: Complex[np.ndarray, "count k k"]
    B: Complex[np.ndarray, "count k m"]
    C: Complex[np.ndarray, "count q k"]
    direct: Complex[np.ndarray, "count q m"] | float = 0.0

    def on(self, rows: Float[np.ndarray, "order k"] | None = None) -> np.ndarray:
        """Of the projection on these rows."""
        K, B, C, direct = self
        if rows is not None:
            K, B, C = rows @ K @ rows.T, rows @ B, C @ rows.T
        return direct + C @ np.linalg.solve(K, B)


class Check:
    """The error of one response: in its norm, and in each port that counts `alone`.

    Below the frequency `lowest`, where rigid motions grow without bound, a point has no say in the
    peak, and its own size is its measure if that is larger.
    """

    def __init__(
        self,
        response: Response,
        omega: np.ndarray,
        lowest: float,
        alone: Bool[np.ndarray, " q+m"],
        scale: np.ndarray | None = None,
    ):
        self._response = response
        self._alone = alone
        self.values = response.on()
        sizes = self._measures(self.values)
        peaks = sizes[:, omega >= 0.9 * lowest].max(axis=1, keepdims=True)
        states = np.linalg.solve(response.K, response.B)
        terms = (
            np.linalg.norm(response.C, axis=2)[..., None] * np.linalg.norm(states, axis=1)[:, None]
        )
        floors = _NOISE * self._measures(terms).max(axis=1, keepdims=True)
        self._scales = np.maximum(np.maximum(sizes, peaks), floors)
        self._scales[1:] *= PORT_MARGIN
        if scale is not None:
            self._scales[0] = scale
        self.gramians = self._gramians(states)
        """At each point, that of the states and the adjoint ones, whose misfits make the error."""

    def _measures(self, values: np.ndarray) -> Float[np.ndarray, "measures count"]:
        ports = by_port(values)[self._alone] if self._alone.any() else np.zeros((0, len(values)))
        return np.vstack([_spectral(values), ports])

    def _gramians(self, states: np.ndarray) -> Float[np.ndarray, "count k k"]:
        K, _, C, _ = self._response
        lifts = np.ones((len(self._alone), len(K)))
        lifts[self._alone] = np.maximum(ratio(self._scales[0], self._scales[1:]), 1)
        of_outputs, of_inputs = np.split(lifts.T[:, None], [C.shape[1]], axis=2)
        sides = [states * of_inputs, np.linalg.solve(K, C.mT) * of_outputs]
        right, left = ((x @ x.conj().mT).real for x in sides)
        traces = [np.trace(x, axis1=1, axis2=2)[:, None, None] for x in (right, left)]
        # The error is the product of the two misfits, which is least if they have one size.
        balanced = np.sqrt(traces[0] * traces[1]) * (
            ratio(right, traces[0]) + ratio(left, traces[1])
        )
        return ratio(balanced, self._scales[0, :, None, None])

    def errors_of(self, values: np.ndarray) -> Float[np.ndarray, " count"]:
        return ratio(self._measures(values - self.values), self._scales).max(axis=0)

    def errors(self, rows: Float[np.ndarray, "order k"]) -> Float[np.ndarray, " count"]:
        return self.errors_of(self._response.on(rows))


def _points(tops: np.ndarray, band: tuple[float, float], offset: float) -> Points:
    """Errors grow towards the top of the band, and peak at the resonances."""
    low, high = band
    spread = np.geomspace(low, high, 2 + round(3 * np.log10(high / low)))
    omega = np.concatenate([spread, np.linspace(low, high, 11), tops])
    return (offset + 1j) * np.unique(omega[(low <= omega) & (omega <= high)])


class Mounts:
    """The checks of a part against a wide model of it, each under the name of its mount."""

    def __init__(self, wide: WidePart, ports: Int[np.ndarray, " k"], band: tuple[float, float]):
        self._boundary = slice(wide.boundary)
        self._interior = slice(wide.boundary, None)
        m = wide.B.shape[2]
        q = wide.C.shape[1]
        self._inputs = np.delete(np.arange(m), ports)
        self._outputs = np.delete(np.arange(q), ports)
        high = band[1]
        free, free_ratios = wide.resonances(clamped=False)
        held, held_ratios = wide.resonances(clamped=True)
        omega = np.concatenate([free, held])
        ratios = np.concatenate([free_ratios, held_ratios])
        self.offset = OFFSET if (ratios[omega < 2 * high] < UNDAMPED).any() else 0.0
        self._free_points = _points(free, band, self.offset)
        self._held_points = _points(held, band, self.offset)

        self.points = np.union1d(self._free_points, self._held_points)

        def loss_at(at: np.ndarray | float) -> np.ndarray:
            """Twice the damping ratio that a mode would have at these frequencies."""
            rising = np.argsort(omega)
            own = np.interp(at, omega[rising], ratios[rising]) if len(omega) else 0 * at + OFFSET
            return 2 * np.maximum(own + self.offset, _LEAST_DAMPING)

        at = self._held_points.imag
        self._motions = self._resonant_motions(wide) / loss_at(at)[:, None, None]
        first_free = free.min(initial=high)
        first_held = held.min(initial=high)
        # A joined structure has a resonance below the first of the clamped part.
        first = np.minimum(at, first_held)
        height = _JOINED_MARGIN / (loss_at(first) * first**2)
        self.first_resonance = min(first_free, first_held)

        responses = self.responses(wide)
        count = self._motions.shape[2]
        inputs = np.ones(len(self._inputs), bool)
        outputs = np.ones(len(self._outputs), bool)
        none = np.zeros(count, bool)
        arguments = {
            "as it is": (self._free_points.imag, first_free, np.ones(q + m, bool)),
            "clamped": (at, first_held, np.r_[outputs, inputs]),
            "joined": (at, high, np.r_[none, none], height),
            "joined, from its inputs": (at, first_held, np.r_[none, inputs]),
            "joined, to its outputs": (at, first_held, np.r_[outputs, none]),
        }
        self.checks = {name: Check(x, *arguments[name]) for name, x in responses.items()}  # type: ignore[arg-type]

    def _resonant_motions(self, wide: WidePart) -> Complex[np.ndarray, "count boundary k"]:
        """Of the interface, under its own inertial loads, for a loss factor of 1.

        The damping of a resonance takes that share of the energy of the whole motion.
        """
        b, i = self._boundary, self._interior
        stiffness, mass = wide.part.small(wide.K)
        squares, mix = np.linalg.eigh(mass[b, b])
        loads = mix * np.sqrt(np.maximum(squares, 0))
        motions = []
        for s in self._held_points:
            (K,), _, _ = wide.at(np.array([s]))
            X = np.vstack([np.eye(wide.boundary), -np.linalg.solve(K[i, i], K[i, b])])
            energy = X.conj().T @ (stiffness + abs(s) ** 2 * mass) @ X
            motions.append(np.linalg.solve(energy.real, loads))
        return np.array(motions)

    def _as_it_is(self, wide: WidePart) -> Response:
        """With the interface's states eliminated."""
        b, i = self._boundary, self._interior
        K, B, C = wide.at(self._free_points)
        solved = np.linalg.solve(K[:, b, b], np.concatenate([K[:, b, i], B[:, b]], axis=2))
        by_state, by_input = np.split(solved, [K.shape[1] - wide.boundary], axis=2)
        return Response(
            K=K[:, i, i] - K[:, i, b] @ by_state,
            B=B[:, i] - K[:, i, b] @ by_input,
            C=C[..., i] - C[..., b] @ by_state,
            direct=C[..., b] @ by_input,
        )

    def responses(self, wide: WidePart) -> dict[str, Response]:
        """Those of any model of the part, without the ones that have no port."""
        b, i = self._boundary, self._interior
        K, B, C = wide.at(self._held_points)
        B = B[..., self._inputs]
        C = C[:, self._outputs]
        u = self._motions
        inner = K[:, i, i].copy()
        shaking = -K[:, i, b] @ u
        found = {
            "as it is": self._as_it_is(wide),
            "clamped": Response(inner, B[:, i], C[..., i]),
            "joined": Response(inner, shaking, shaking.mT, -u.mT @ K[:, b, b] @ u),
            "joined, from its inputs": Response(inner, B[:, i], shaking.mT, u.mT @ B[:, b]),
            "joined, to its outputs": Response(inner, shaking, C[..., i], C[..., b] @ u),
        }
        return {name: x for name, x in found.items() if x.B.size and x.C.size}

    def distance(self, other: WidePart) -> float:
        """The error of another wide model."""
        responses = self.responses(other).items()
        return max(float(self.checks[name].errors_of(x.on()).max()) for name, x in responses)
