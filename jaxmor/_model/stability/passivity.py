"""Whether a small linear model can give out more energy than it was given.

The test finds where `H + H^H` is singular on the axis from one eigenvalue problem, as Boyd,
Balakrishnan and Kabamba do for the H-infinity norm (Math. Control Signals Systems 2, 1989).
"""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._support import Numbers, serial_blas
from ..equations import terms_of
from ..sums import power_blocks
from ..system import System
from .checks import LARGEST, check_rows, read_point, sorted_roots
from .polynomial import polynomial_eigenvalues

_EPS = np.finfo(float).eps


class _PolynomialModel(NamedTuple):
    """The matrix of each power of s."""

    K: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def shortfalls(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the Hermitian part of H is below zero, beyond rounding; and the size of H."""
        terms = s[:, None] ** np.arange(len(self.K))
        K, B, C, D = (np.tensordot(terms, x, 1) for x in self)
        sizes = np.tensordot(np.abs(terms), np.abs(self.K), 1)
        scale = 1 / sizes.sum(axis=2, keepdims=True)
        v, w = np.linalg.solve(scale * K, scale * B), scale * np.linalg.solve((scale * K).mT, C.mT)
        H = C @ v + D
        noise = np.linalg.norm(np.abs(w).mT @ sizes @ np.abs(v) + np.abs(D), axis=(1, 2))
        lowest = np.linalg.eigvalsh(H + H.conj().mT)[:, 0] / 2
        return -lowest - 200 * _EPS * noise, np.linalg.norm(H, axis=(1, 2))

    def crossings(self, level: float) -> np.ndarray:
        """The zeros of `H(s) + H(-conj(s))^H + 2 level`."""
        blocks = []
        for k, (K, B, C, D) in enumerate(zip(*self)):
            Kh, Bh, Ch, Dh = ((-1) ** k * x.conj().T for x in (K, B, C, D))
            corner = D + Dh + 2 * level * (k == 0) * np.eye(len(D))
            blocks.append(np.block([[K, 0 * K, -B], [0 * K, Kh, -Ch], [C, Bh, corner]]))
        with contextlib.suppress(np.linalg.LinAlgError):  # Without losses, every s is one.
            return polynomial_eigenvalues(blocks).values
        return np.empty(0)


def _worst(model: _PolynomialModel, s: np.ndarray) -> tuple[float, float]:
    """The largest shortfall, and the median size of the response."""
    chunks = np.array_split(s, 1 + len(s) * model.K[0].size // 2_000_000)
    shortfalls, sizes = np.concatenate([model.shortfalls(chunk) for chunk in chunks], axis=1)
    return float(shortfalls.max(initial=0)), float(np.median(sizes)) if len(s) else 0.0


def _between(marks: np.ndarray, real: bool) -> np.ndarray:
    """Points of the imaginary axis in each interval that the marks leave, and beyond them."""
    omega = np.abs(np.concatenate([marks.imag, np.abs(marks)]))
    omega = np.unique(omega[omega > 0]) if omega.any() else np.ones(1)
    omega = omega[np.append(True, np.diff(omega) > 1e-12 * omega[1:])]
    middles = np.sqrt(omega[1:] * omega[:-1])
    omega = np.r_[omega[0] / 1e3, omega[0] / 3, middles, 3 * omega[-1], 1e3 * omega[-1]]
    return 1j * (omega if real else np.r_[omega, -omega])


def passivity_shortfall(system: System, p: Numbers | None = None) -> float:
    """Zero for a passive model. Otherwise a feedthrough that it lacks at least, times the
    identity; infinite if none would do."""
    system, point = read_point(system, p)
    sums = (system.K, system.B, system.C, system.D)
    coefficients = [kappa for total in sums if total is not None for kappa in total.coefficients]
    if system.n_inputs != system.n_outputs:
        raise ValueError(
            f"`system` has {system.n_inputs} input(s) and {system.n_outputs} output(s). Passivity "
            "needs as many of each."
        )
    if terms_of(system) or not all(kappa.is_monomial for kappa in coefficients):
        raise ValueError(
            "`system` must be linear, without delays, fractional orders or functions of s."
        )
    count = 1 + max(kappa.power for kappa in coefficients)
    check_rows((count - 1) * (2 * system.order + system.n_inputs), LARGEST)
    K, B, C, *rest = (np.array(power_blocks(x, point, range(count))) for x in sums if x is not None)
    model = _PolynomialModel(K, B, C, rest[0] if rest else 0 * C @ B)
    poles, errors = sorted_roots(system, point, LARGEST, True)
    if (poles.real > errors).any():
        return np.inf
    level = 1e-8 * _worst(model, _between(poles, system.is_real))[1]
    marks = np.concatenate([poles, model.crossings(0), model.crossings(level)])
    shortfall = _worst(model, _between(marks, system.is_real))[0]
    # A wrong residue on the axis, or a wrong growth, shows on small half circles around the pole.
    sizes, fan = np.abs(marks[marks != 0]), np.exp(1j * np.array([-1.3, 0, 1.3]))
    low, high = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
    arcs = [np.outer(high * np.array([10, 1e3, 1e6]), fan).ravel()]
    for pole, error in zip(*(x[poles.real >= -errors] for x in (poles, errors))):
        radii = np.maximum(max(abs(pole), low) * np.array([1e-3, 1e-6, 1e-9]), 1e3 * error)
        arcs.append(1j * pole.imag + np.outer(radii, fan).ravel())
    return np.inf if _worst(model, np.concatenate(arcs))[0] > 2 * (shortfall + level) else shortfall


def is_passive(system: System, p: Numbers | None = None) -> bool:
    """Whether the transfer function is positive real, and no pole lies right of the axis.

    No grid is sampled. An eigenvalue of `H + H^H` can change its sign only at a pole or at a zero
    of that function, so those are computed, and the sign is read once between each two. The
    method is dense, so it is meant for reduced models and refuses large ones.
    """
    with serial_blas():
        return passivity_shortfall(system, p) == 0
