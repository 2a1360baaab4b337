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
"""No backward error counts as less, since the entries of K are themselves rounded."""
_CONVERGED = 1e-9
"""A larger backward error shows that the iteration has found no pole."""
_NO_PARAMETERS = np.zeros(0)


def _coefficients(full: FullModel, s: complex, p: np.ndarray) -> Complex[np.ndarray, "2 terms"]:
    """Those of K and of its derivative."""
    step = 1e-5 * s
    kappa, before, after = full.kappa(s + step * np.array([0, -1, 1]), np.tile(p, (3, 1)))
    is_polynomial = full.degree is not None
    slope = kappa * full.powers / s if is_polynomial else (after - before) / (2 * step)
    return np.stack([kappa, slope])


def _magnitudes(full: FullModel, kappa: np.ndarray, x: Columns) -> Columns:
    """`sum(|kappa_t| |A_t| |x|)`: the size of what is summed into each entry of `K x`."""
    return add_up(abs(k) * (abs(matrix) @ abs(x)) for k, matrix in zip(kappa, full.K))


def _backward_error(model: ProjectedModel, s: complex, x: Columns, p: np.ndarray) -> float:
    """By how much the entries of K must change, roughly, for `x` to be a mode at `s`."""
    full = model.full
    scale = model.bases[1].scale[:, None]
    kappa, _ = _coefficients(full, s, p)
    residual = np.linalg.norm(scale * full.apply(False, kappa[None], x))
    size = np.linalg.norm(scale * _magnitudes(full, kappa, x))
    return float(residual / size)


def ritz_residuals(model: ProjectedModel, poles: np.ndarray) -> np.ndarray:
    """The backward error on the full model of each of these poles of the projected one."""
    probe = np.random.default_rng(0).standard_normal((model.order, 1))
    modes = model.inverse(False, poles * (1 + _BESIDE), probe)
    errors = []
    for pole, mode in zip(poles, modes):
        errors.append(_backward_error(model, pole, model.bases[0].lift(mode), _NO_PARAMETERS))
    return np.array(errors)


def _inverse_iteration(
    surrogate: Surrogate, guess: complex, p: np.ndarray
) -> tuple[complex, Columns, Columns]:
    """The pole nearest to the guess, with its right and its left mode."""
    full = surrogate.full
    s = guess * (1 + _BESIDE)
    factors = surrogate.factors.factor(s, p)
    kappa, slope = _coefficients(full, s, p)
    scales = surrogate.basis.scales[..., None]

    def iterate(x: Columns, left: bool) -> Columns:
        """`K(s)^-1 K'(s) x`, normalized."""
        x = factors.solve(full.apply(left, slope[None], x), left, core_count())
        return x / np.linalg.norm(x / scales[int(left)])

    v, w = scales * np.random.default_rng(0).standard_normal(scales.shape)
    iterates = []
    for _ in range(_STEPS):
        v = iterate(v, left=False)
        w = iterate(w, left=True)
        iterates.append((v, w))

    # Newton's step for `w^T K(s) v = 0`.
    value = (w.T @ full.apply(False, kappa[None], v)).item()
    derivative = (w.T @ full.apply(False, slope[None], v)).item()
    pole = s - value / (derivative or 1)

    # For a defective pole, the first iterate is the best.
    first_v, first_w = iterates[0]
    last_error = np.nan_to_num(_backward_error(surrogate.model, pole, v, p), nan=np.inf)
    first_error = np.nan_to_num(_backward_error(surrogate.model, s, first_v, p), nan=np.inf)
    if first_error < last_error:
        return s, first_v, first_w
    return pole, v, w


def _condition(surrogate: Surrogate, pole: complex, v: Columns, w: Columns, p: np.ndarray) -> float:
    """How far the pole moves for a relative change in K's entries: `‖w‖ ‖|K| |v|‖ / |w^T K' v|`."""
    full = surrogate.full
    kappa, slope = _coefficients(full, pole, p)
    scale = surrogate.basis.scales[1, :, None]
    size = np.linalg.norm(w / scale) * np.linalg.norm(scale * _magnitudes(full, kappa, v))
    return (size / abs(w.T @ full.apply(False, slope[None], v))).item()


def _reaches_the_axis(
    surrogate: Surrogate, pole: complex, v: Columns, backward: float, p: np.ndarray
) -> bool:
    """Whether as small a change of K could put a pole on the axis beside this one."""
    s = 1j * pole.imag + _BESIDE * pole.real
    factors = surrogate.factors.factor(s, p)
    right_scale, left_scale = surrogate.basis.scales[..., None]
    # A step of the power method for the norm of the inverse finds its worst right-hand side.
    worst = factors.solve((v / right_scale**2).conj(), True, core_count()).conj()
    x = factors.solve(worst / left_scale**2, False, core_count())
    return not _backward_error(surrogate.model, s, x, p) > 100 * backward


def confirm_unstable(
    surrogate: Surrogate, guess: complex, p: np.ndarray = _NO_PARAMETERS
) -> complex | None:
    """The full model's pole near the guess, if it is right of the axis by more than its error.

    Without parameters its modes then join the basis.
    """
    with np.errstate(all="ignore"):
        pole, v, w = _inverse_iteration(surrogate, guess, p)
        backward = max(_backward_error(surrogate.model, pole, v, p), _ROUNDING)
        if not (backward < _CONVERGED and pole.real > 0):
            return None
        is_clear_of_axis = backward * _condition(surrogate, pole, v, w, p) < pole.real
        # The first-order error means little for a defective pole, so ask the axis itself.
        if not is_clear_of_axis and _reaches_the_axis(surrogate, pole, v, backward, p):
            return None
    if not p.size:
        surrogate.basis.extend(False, v)
        surrogate.basis.extend(True, w)
    return pole
