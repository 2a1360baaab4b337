"""Confirming on the full model that a pole of the projected one is an unstable pole.

A projection of a model that is far from normal has poles anywhere in its numerical range, and a
small residual proves little there (Trefethen and Embree, "Spectra and Pseudospectra", 2005). So
the pole is found anew by inverse iteration, and its condition number turns the residual into an
error.
"""

import numpy as np
from jaxtyping import Complex

from ..._support import add_up, core_count
from ..surrogate import Columns, FullModel, ProjectedModel, Surrogate

_STEPS = 8
"""Each gains the digits by which the pole is nearer to the guess than the next pole is."""
_BESIDE = 1e-7
"""K is factored this far from the guess, which may be a pole to the last digit."""
_ROUNDING = 8 * np.finfo(float).eps
_CONVERGED = 1e-9
"""A larger backward error shows that the iteration has found no pole."""
_NO_PARAMETERS = np.zeros(0)


def _coefficients(full: FullModel, s: complex, p: np.ndarray) -> Complex[np.ndarray, "2 terms"]:
    """Those of K and of its derivative."""
    step = 1e-5 * s
    kappa, before, after = full.kappa(s + step * np.array([0, -1, 1]), np.tile(p, (3, 1)))
    slope = (after - before) / (2 * step) if full.degree is None else kappa * full.powers / s
    return np.stack([kappa, slope])


def _magnitudes(full: FullModel, kappa: np.ndarray, x: Columns) -> Columns:
    return add_up(abs(k) * (abs(matrix) @ abs(x)) for k, matrix in zip(kappa, full.K))


def _backward_error(model: ProjectedModel, s: complex, x: Columns, p: np.ndarray) -> float:
    """By how much the entries of K must change, roughly, for `x` to be a mode at `s`."""
    full, scale = model.full, model.bases[1].scale[:, None]
    kappa = _coefficients(full, s, p)[:1]
    sides = full.apply(False, kappa, x), _magnitudes(full, kappa[0], x)
    residual, size = (np.linalg.norm(scale * side) for side in sides)
    return float(residual / size)


def ritz_residuals(model: ProjectedModel, poles: np.ndarray) -> np.ndarray:
    """The backward error on the full model of each of these poles of the projected one."""
    probe = np.random.default_rng(0).standard_normal((model.order, 1))
    modes = model.inverse(False, poles * (1 + _BESIDE), probe)
    return np.array(
        [
            _backward_error(model, s, model.bases[0].lift(y), _NO_PARAMETERS)
            for s, y in zip(poles, modes)
        ]
    )


def _inverse_iteration(
    surrogate: Surrogate, guess: complex, p: np.ndarray
) -> tuple[complex, Columns, Columns]:
    """The pole nearest to the guess, with its right and its left mode."""
    full, s = surrogate.full, guess * (1 + _BESIDE)
    factors, slope = surrogate.factors.factor(s, p), _coefficients(full, s, p)[1:]
    scales, random, found = surrogate.basis.scales[..., None], np.random.default_rng(0), []
    modes = list(scales * random.standard_normal(scales.shape))
    for _ in range(_STEPS):
        for left, (x, scale) in enumerate(zip(modes, scales)):
            x = factors.solve(full.apply(bool(left), slope, x), bool(left), core_count())
            modes[left] = x / np.linalg.norm(x / scale)
        found.append(tuple(modes))
    v, w = modes
    value, derivative = (
        (w.T @ full.apply(False, k[None], v)).item() for k in _coefficients(full, s, p)
    )
    # Newton's step for `w^T K(s) v = 0`. For a defective pole, the first iterate is the best.
    return min(
        [(s - value / (derivative or 1), v, w), (s, *found[0])],
        key=lambda x: np.nan_to_num(_backward_error(surrogate.model, x[0], x[1], p), nan=np.inf),
    )


def _reaches_the_axis(
    surrogate: Surrogate, pole: complex, v: Columns, backward: float, p: np.ndarray
) -> bool:
    """Whether as small a change of K could put a pole on the axis beside this one."""
    s = 1j * pole.imag + _BESIDE * pole.real
    factors, scales = surrogate.factors.factor(s, p), surrogate.basis.scales
    # A step of the power method for the norm of the inverse finds its worst right-hand side.
    worst = factors.solve((v / scales[0, :, None] ** 2).conj(), True, core_count()).conj()
    x = factors.solve(worst / scales[1, :, None] ** 2, False, core_count())
    return not _backward_error(surrogate.model, s, x, p) > 100 * backward


def confirm_unstable(
    surrogate: Surrogate, guess: complex, p: np.ndarray = _NO_PARAMETERS
) -> complex | None:
    """The full model's pole near the guess, if it is right of the axis by more than its error.

    Without parameters its modes then join the basis.
    """
    with np.errstate(all="ignore"):
        pole, v, w = _inverse_iteration(surrogate, guess, p)
        full, backward = (
            surrogate.full,
            max(_backward_error(surrogate.model, pole, v, p), _ROUNDING),
        )
        if not (backward < _CONVERGED and pole.real > 0):
            return None
        kappa, slope = _coefficients(full, pole, p)
        scale = surrogate.basis.scales[1, :, None]
        size = np.linalg.norm(w / scale) * np.linalg.norm(scale * _magnitudes(full, kappa, v))
        condition = size / abs(w.T @ full.apply(False, slope[None], v))
        # The first-order error means little for a defective pole, so ask the axis itself.
        if not backward * condition.item() < pole.real and _reaches_the_axis(
            surrogate, pole, v, backward, p
        ):
            return None
    for left, mode in enumerate(() if p.size else (v, w)):
        surrogate.basis.extend(bool(left), mode)
    return pole
