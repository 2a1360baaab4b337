"""The part of a response that belongs to one pole or to infinity, from solves on a circle.

Unlike eigenvectors, this needs no knowledge of Jordan chains, and is blind to the states' units.
The coefficients are contour integrals by the trapezoidal rule, as in Beyn, "An Integral Method for
Solving Nonlinear Eigenvalue Problems" (2012).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from ..sampling import SamplingDomain
from ..surrogate import ProjectedModel, norms

_POINTS, _POWERS = 32, 6
"""The points on a circle, and the longest Jordan chain. The powers beyond measure the noise."""
CLEARANCE = 4
"""The nearest other pole is this many radii away, so the rule's error is 4^-26."""


class LaurentPart(NamedTuple):
    """The sum of `coefficient[j] * variable(s)**j`, for the response and for the vectors."""

    centre: complex
    radius: float
    responses: Inexact[np.ndarray, "powers q m"]
    right: Inexact[np.ndarray, "powers r m"]
    left: Inexact[np.ndarray, "powers r q"]
    floor: float
    """What is smaller in `responses` is rounding error."""

    def variable(self, s: np.ndarray) -> np.ndarray:
        return s / self.radius if np.isinf(self.centre) else self.radius / (s - self.centre)

    def at(self, coefficients: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.tensordot(
            self.variable(s)[:, None] ** np.arange(len(coefficients)), coefficients, 1
        )

    def mirrored(self) -> "LaurentPart":
        responses, right, left = (x.conj() for x in self[2:5])
        return LaurentPart(self.centre.conjugate(), self.radius, responses, right, left, self.floor)


def circle(centre: complex, radius: float) -> np.ndarray:
    turns = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
    return radius * turns + (0 if np.isinf(centre) else centre)


def expand(
    model: ProjectedModel,
    domain: SamplingDomain,
    centre: complex,
    radius: float,
    model_error: float,
) -> LaurentPart:
    """`model_error` is the model's relative error on the circle."""
    s = circle(centre, radius)
    solved = model.solve(domain.at(s), two_sided=True)
    values = solved.responses[0], solved.right[0], solved.left[0]
    variable = s / radius if np.isinf(centre) else radius / (s - centre)
    weights = variable ** -np.arange(_POINTS // 2)[:, None] / _POINTS
    weights[0] *= np.isinf(centre)
    real = model.full.system.is_real and not centre.imag
    parts = [np.tensordot(weights, np.nan_to_num(x), 1) for x in values]
    parts = [x.real if real else x for x in parts]
    # Powers that no model has show how large the errors really are.
    tails = [norms(x[_POWERS + 1 :]).max() for x in parts]
    sizes = [norms(value).max() for value in values]
    # Around a pole, rounding errors in K change the vectors as much as the response.
    error = max(1e-13, model_error) + solved.noise.max() / (sizes[0] or 1) * np.isfinite(centre)
    floors = [30 * tail + error * size for tail, size in zip(tails, sizes)]
    kept = [
        x[: _POWERS + 1] * (norms(x[: _POWERS + 1]) > f)[:, None, None]
        for x, f in zip(parts, floors)
    ]
    return LaurentPart(centre, radius, kept[0], kept[1], kept[2], floors[0])


def all_modes(model: ProjectedModel, part: LaurentPart, left: bool) -> np.ndarray:
    """Columns that span every mode inside the circle, whether or not a port reaches it."""
    s, count = (
        circle(part.centre, part.radius)[::2],
        np.sum(np.abs(model.roots.values - part.centre) < part.radius),
    )
    probes = np.random.default_rng(0).standard_normal((model.order, count + 1))
    weights = part.variable(s) ** -np.arange(1, 3)[:, None]
    return np.hstack(list(np.tensordot(weights, model.inverse(left, s, probes), 1)))


def jordan_realization(
    markov: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`N, B, C` with `C N^j B = markov[j]`, where N is made of chains of ones.

    Unlike a general realization, that leaves rounding no way to move the poles. Each chain takes
    one direction of the highest power that is left, and all it can of the lower ones.
    """
    rest, (q, m) = markov.copy(), markov.shape[1:]
    shifts, inputs, outputs = [np.zeros((0, 0))], [np.zeros((0, m))], [np.zeros((q, 0))]
    for top in reversed(range(len(rest))):
        U, values, Vh = np.linalg.svd(rest[top], full_matrices=False)
        keep = values > floor
        if not keep.any():
            continue
        U, roots, Vh = U[:, keep], np.sqrt(values[keep]), Vh[keep]
        # The chain gives C[i] B[j] to the power top - i - j.
        B, C = [roots[:, None] * Vh], [U * roots]
        for depth in range(1, top + 1):
            gap = rest[top - depth] - sum(C[i] @ B[depth - i] for i in range(1, depth))
            corner = U.conj().T @ gap @ Vh.conj().T / 2
            B.append((U.conj().T @ gap - corner @ Vh) / roots[:, None])
            C.append((gap @ Vh.conj().T - U @ corner) / roots)
        for depth in range(top + 1):
            rest[top - depth] -= sum(C[i] @ B[depth - i] for i in range(depth + 1))
        shifts.append(np.eye(len(roots) * (top + 1), k=len(roots)))
        inputs.append(np.vstack(B[::-1]))
        outputs.append(np.hstack(C))
    return scipy.linalg.block_diag(*shifts), np.vstack(inputs), np.hstack(outputs)
