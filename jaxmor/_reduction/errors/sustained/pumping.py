"""The modes that no input drives, but that a motion can make grow.

A disturbance z feeds the force `f_x(t) z` back, and grows if the response to that exceeds it. So a
step of the power method on `K(i omega)^-1 f_x(t)`, at many moments and frequencies, brings out the
modes that are both coupled to the motion and resonant.

Such a mode alone would lock in a slender part, and its stiffness would swing so wildly that it
became unstable for that reason. So it comes with the shapes that it takes in the deformed part.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ...._model import companion, uses_velocity
from ...._support import core_count, norm, ratio
from ...surrogate import ForceLoads
from ...truncation import real_rows
from ..enrichment import EnrichedModel, Moments, Rows

Vectors = Float[np.ndarray, "count n"]

_REACH = 2.0
"""A cubic force swings at twice the input's frequency, and pumps the modes up to that."""
_NUDGE = 1e-6
"""The relative change of a state by which the force's tangent is taken as a difference."""
_LEAST_GAIN = 2e-3
"""A disturbance that the motion feeds back more weakly cannot grow, even in a sharp resonance."""
_BLUR = 0.015
"""The damping ratio that is added to a disturbance, so that it feels a resonance nearby."""
_ROUNDS = 3
_PER_ROUND = 12
"""The surrogate grows by so many vectors, that often."""
_QUIET = 0.03
"""A basis has the companions only of the directions with a larger share of the motion."""
_APART = 0.3
"""A mode is quiet if those directions miss this share of it."""
_NEW = 3e-3
"""It is added if the basis misses this share."""
_DEFORMATIONS = 6
_LOCKING = 0.02
"""The share of a shape, by energy, that may be left out. Its square is the error in stiffness."""
_RESIDUAL = 0.005
"""The same share, to which the shapes are solved for."""
_COMPANIONS = 5
"""The most vectors that come with one mode."""


def _fed_back(model: EnrichedModel, at: Moments, z: Vectors, omega: np.ndarray) -> Vectors:
    """`f_x z + f_v omega z`, with one disturbance for each moment."""
    sizes = norm(at.x, 1)
    scale = model.surrogate.model.bases[0].scale
    steps = _NUDGE * ratio(np.maximum(sizes, 0.1 * sizes.max() or 1), norm(z / scale, 1))[:, None]
    x = at.x @ model.V
    forces = []
    for step in (steps, -steps):
        v = at.v @ model.V + step * omega[:, None] * z if uses_velocity(model.system) else None
        forces.append(model.full_forces(x + step * z, v, at.u, at.p))
    return ratio(forces[0] - forces[1], 2 * steps)


class _Shifted:
    """K at the lowest real point at which it has been factored, on rows."""

    def __init__(self, model: EnrichedModel):
        self._full = model.surrogate.full
        self._shift = min(model.surrogate.factors.held, key=lambda x: (x.s.imag != 0, abs(x.s)))
        self._kappa = self._full.kappa(np.array([self._shift.s]), self._shift.p[None])

    def apply(self, z: Vectors) -> Vectors:
        return self._full.apply(False, self._kappa.repeat(len(z), 0), z.T, real=True).T

    def inertia(self, z: Vectors) -> Vectors:
        """By the terms that hold a derivative."""
        kappa = self._kappa * (self._full.powers > 0)
        return self._full.apply(False, kappa.repeat(len(z), 0), z.T, real=True).T

    def solve(self, forces: Vectors) -> Vectors:
        return self._shift.factors.solve(np.ascontiguousarray(forces.T), False, core_count()).real.T


def _answers(model: EnrichedModel, at: Moments, band: tuple[float, float]) -> Rows:
    """The responses to what random slow disturbances feed back."""
    shifted = _Shifted(model)
    scale = model.surrogate.model.bases[0].scale
    noise = np.random.default_rng(0).standard_normal((len(at.x), len(scale))) / scale
    z = shifted.solve(shifted.inertia(shifted.solve(noise)))
    z = ratio(z, norm(z / scale, 1)[:, None])
    omega = np.geomspace(band[0] / 4, _REACH * band[1], len(z))
    loads = ForceLoads(omega * (1j + _BLUR), at.p, _fed_back(model, at, z, omega).T + 0j)
    model.refine_surrogate(loads, _LEAST_GAIN, _PER_ROUND, _ROUNDS)
    return real_rows(loads.respond(model.surrogate.model), model.system)


def _slow_modes(model: EnrichedModel, p: np.ndarray, top: float) -> Complex[np.ndarray, "k size"]:
    """The surrogate's, up to this frequency."""
    wide = model.surrogate.model
    blocks = [block.real * top**k for k, block in enumerate(wide.blocks(p))]
    A, E = companion([block / abs(np.array(blocks)).max() for block in blocks])
    # Inverting about a real point gives the slow ones to full accuracy, and takes a singular E.
    inverted, vectors = scipy.linalg.eig(np.linalg.solve(A - E / 2, E))
    shapes = vectors[: wide.order, abs(inverted / 2 + 1) < abs(inverted)].T
    return ratio(shapes, norm(shapes, 1)[:, None])


def _quiet_modes(model: EnrichedModel, at: Moments, band: tuple[float, float], most: int) -> Rows:
    """Those that hardly take part in the motion. The ones that answer most strongly come first."""
    answers = _answers(model, at, band)
    _, sizes, directions = np.linalg.svd(at.x, full_matrices=False)
    moving = directions[sizes > _QUIET * sizes[0]] @ model.rows
    modes = _slow_modes(model, at.p[0], _REACH * band[1])
    gains = norm(np.linalg.lstsq(modes.T, answers.T, rcond=1e-8)[0], 1)
    is_quiet = norm(modes - modes @ moving.T @ moving, 1) > _APART
    weighted = real_rows((gains[:, None] * modes)[is_quiet] + 0j, model.system)
    _, sizes, directions = np.linalg.svd(weighted, full_matrices=False)
    return directions[sizes > _LEAST_GAIN][:most]


def _most_different(x: Float[np.ndarray, "count r"], count: int) -> list[int]:
    """Each is the farthest from rest and from those before it."""
    distances = norm(x, 1)
    chosen = []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, norm(x - x[chosen[-1]], 1))
    return chosen


def _by_energy(z: Vectors, forces: Vectors, most: int, least: float) -> Vectors:
    """The leading mixtures of z above the size `least`, each of the energy 1; `forces = K z`."""
    energies, mix = np.linalg.eigh((z @ forces.T + forces @ z.T) / 2)
    sizes = np.sqrt(abs(energies))
    leading = [k for k in np.argsort(-sizes)[:most] if sizes[k] > least]
    return (mix[:, leading] / sizes[leading]).T @ z


def _companions(model: EnrichedModel, at: Moments, modes: Vectors, known: Vectors) -> Vectors:
    """What these modes gain in the deformed states: z beyond phi in `(K - f_x) z = M phi`.

    The subspace that solves those equations grows by their residuals. What the `known` vectors
    hold is left out.
    """
    shifted = _Shifted(model)
    chosen = _most_different(at.x, _DEFORMATIONS)

    def tangents(z: Vectors) -> Float[np.ndarray, "deformations count n"]:
        each = Moments(*(x[np.repeat(chosen, len(z))] for x in at))
        fed = _fed_back(model, each, np.tile(z, (len(chosen), 1)), np.zeros(len(each.x)))
        return shifted.apply(z) - fed.reshape(len(chosen), *z.shape)

    loads = shifted.inertia(modes)
    basis = modes
    images = tangents(basis)
    for _ in range(2 * _COMPANIONS):
        mix = loads @ basis.T @ np.linalg.pinv(images @ basis.T, rcond=1e-13)
        sizes = np.sqrt(abs((mix @ basis * loads).sum(axis=2, keepdims=True)))
        shapes = ratio(mix @ basis, sizes).reshape(-1, basis.shape[1])
        residuals = ratio(loads - mix @ images, sizes).reshape(shapes.shape)
        more = _by_energy(shifted.solve(residuals), residuals, len(modes) + 1, _RESIDUAL)
        if not len(more):
            break
        basis = np.vstack([basis, more])
        images = np.concatenate([images, tangents(more)], axis=1)

    stiffness = shifted.apply(known)
    shapes -= np.linalg.lstsq(stiffness @ known.T, stiffness @ shapes.T, rcond=0)[0].T @ known
    return _by_energy(shapes, shifted.apply(shapes), _COMPANIONS * len(modes), _LOCKING)


def pumped_rows(
    model: EnrichedModel, kept: Vectors, at: Moments, band: tuple[float, float], most: int
) -> Rows:
    """Up to `most` modes that these moments of a motion may pump, and what must come with them.

    The rows add to the orthonormal basis `kept`. They are in the coordinates of the surrogate,
    which grows. K must be a polynomial in s.
    """
    rows = _quiet_modes(model, at, band, most)
    if not len(rows):
        return rows
    vectors = model.surrogate.model.bases[0].vectors
    own = model.coordinates(kept)
    _, sizes, directions = np.linalg.svd(rows - rows @ own.T @ own, full_matrices=False)
    new = vectors(directions[sizes > _NEW])
    companions = _companions(model, at, vectors(rows), np.vstack([kept, new]))
    if len(companions):
        model.surrogate.basis.extend(False, companions.T)
    return model.coordinates(np.vstack([new, companions]))
