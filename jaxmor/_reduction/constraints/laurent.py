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

_POINTS = 32
"""On a circle. They give half as many powers, and those beyond `_POWERS` measure the noise."""
_POWERS = 6
"""The longest Jordan chain."""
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
        return _variable(self.centre, self.radius, s)

    def at(self, coefficients: np.ndarray, s: np.ndarray) -> np.ndarray:
        powers = self.variable(s)[:, None] ** np.arange(len(coefficients))
        return np.tensordot(powers, coefficients, 1)

    def mirrored(self) -> "LaurentPart":
        """The part of the conjugate pole, in a real model."""
        return self._replace(
            centre=self.centre.conjugate(),
            responses=self.responses.conj(),
            right=self.right.conj(),
            left=self.left.conj(),
        )


def _variable(centre: complex, radius: float, s: np.ndarray) -> np.ndarray:
    """It has the size 1 on the circle, and grows towards the centre."""
    if np.isinf(centre):
        return s / radius
    return radius / (s - centre)


def circle(centre: complex, radius: float) -> np.ndarray:
    """Equally spaced points. A circle around infinity is a large one around zero."""
    turns = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
    middle = 0 if np.isinf(centre) else centre
    return radius * turns + middle


def _coefficients(
    weights: np.ndarray, values: np.ndarray, error: float, real: bool
) -> tuple[np.ndarray, float]:
    """The contour integrals of values with this relative error, and the size below which they are
    noise. Those are made zero."""
    coefficients = np.tensordot(weights, np.nan_to_num(values), 1)
    if real:
        coefficients = coefficients.real
    # Powers that no model has show how large the errors really are.
    tail = norms(coefficients[_POWERS + 1 :]).max()
    floor = 30 * tail + error * norms(values).max()
    coefficients = coefficients[: _POWERS + 1]
    is_signal = norms(coefficients) > floor
    return np.where(is_signal[:, None, None], coefficients, 0), floor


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
    weights = _variable(centre, radius, s) ** -np.arange(_POINTS // 2)[:, None] / _POINTS
    error = max(1e-13, model_error)
    if np.isfinite(centre):
        weights[0] = 0  # The constant term belongs to the part at infinity.
        # Around a pole, rounding errors in K change the vectors as much as the response.
        error += solved.noise.max() / (norms(solved.responses[0]).max() or 1)
    real = model.full.system.is_real and not centre.imag
    responses, floor = _coefficients(weights, solved.responses[0], error, real)
    right, _ = _coefficients(weights, solved.right[0], error, real)
    left, _ = _coefficients(weights, solved.left[0], error, real)
    return LaurentPart(centre, radius, responses, right, left, floor)


def all_modes(model: ProjectedModel, part: LaurentPart, left: bool) -> np.ndarray:
    """Columns that span every mode inside the circle, whether or not a port reaches it.

    They are the first two coefficients of the inverse of K, applied to random vectors.
    """
    s = circle(part.centre, part.radius)[::2]
    n_inside = np.count_nonzero(np.abs(model.roots.values - part.centre) < part.radius)
    probes = np.random.default_rng(0).standard_normal((model.order, n_inside + 1))
    weights = part.variable(s) ** -np.arange(1, 3)[:, None]
    coefficients = np.tensordot(weights, model.inverse(left, s, probes), 1)
    return np.hstack(list(coefficients))


def jordan_realization(
    markov: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`N, B, C` with `C N^j B = markov[j]`, where N is made of chains of ones.

    Unlike a general realization, that leaves rounding no way to move the poles. Each chain takes
    one direction of the highest power that is left, and all it can of the lower ones.
    """
    rest = markov.copy()
    _, q, m = markov.shape
    shifts = [np.zeros((0, 0))]
    inputs = [np.zeros((0, m))]
    outputs = [np.zeros((q, 0))]
    for top in reversed(range(len(rest))):
        U, values, Vh = np.linalg.svd(rest[top], full_matrices=False)
        keep = values > floor
        if not keep.any():
            continue
        U = U[:, keep]
        Vh = Vh[keep]
        roots = np.sqrt(values[keep])
        # The chain gives C[i] B[j] to the power top - i - j.
        B = [roots[:, None] * Vh]
        C = [U * roots]
        for depth in range(1, top + 1):
            gap = rest[top - depth] - sum(C[i] @ B[depth - i] for i in range(1, depth))
            # What lies in both ranges is shared equally between the new B and the new C.
            corner = U.conj().T @ gap @ Vh.conj().T / 2
            B.append((U.conj().T @ gap - corner @ Vh) / roots[:, None])
            C.append((gap @ Vh.conj().T - U @ corner) / roots)
        for depth in range(top + 1):
            rest[top - depth] -= sum(C[i] @ B[depth - i] for i in range(depth + 1))
        shifts.append(np.eye(len(roots) * (top + 1), k=len(roots)))
        inputs.append(np.vstack(B[::-1]))
        outputs.append(np.hstack(C))
    return scipy.linalg.block_diag(*shifts), np.vstack(inputs), np.hstack(outputs)
