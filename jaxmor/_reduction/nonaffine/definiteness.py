"""Keeping a fitted matrix definite over the box, where all its samples are."""

import numpy as np
from jaxtyping import Float

from ..._model import centred
from .design import Design, Samples
from .fit import MatrixFit, Stack

_LIFT = 1e-3
"""Eigenvalues are taken against the mean matrix, plus this share of its largest entry. Otherwise a
rigid motion, for which all samples vanish, would magnify their rounding errors."""
_NOISE = 1e-4
"""On that scale, a smaller eigenvalue of a projection has no sign."""
_ROUNDING = 1e-12
"""The same for one of the fit."""
_MARGIN = 0.25
"""The fit must keep this share of the samples' least eigenvalue, which covers the points between
those that are searched."""
_REPAIRS = 8
"""After so many corrections in single directions, one in all directions ends the matter."""


def _symmetric(stack: Stack) -> Stack:
    return (stack.real + stack.real.mT) / 2


def _lowest(fit: MatrixFit, design: Design, whiten: np.ndarray) -> tuple[float, np.ndarray]:
    """The least eigenvalue over the box, against the trend and the mean, and where it is.

    The search takes random points, and from the worst few some steps of a narrowing random walk.
    """
    white = fit._replace(matrices=whiten @ _symmetric(fit.matrices) @ whiten.T)

    def least(p: Samples) -> Float[np.ndarray, " count"]:
        return np.linalg.eigvalsh(white(p))[:, 0] / fit.trend(p)[:, 0]

    p = np.vstack([design.corners, design.random(300, reach=1.1)])
    values = least(p)
    random = np.random.default_rng(0)
    for step in range(6):
        worst = p[np.argsort(values)[:4]]
        origins = np.repeat(centred(design.box, worst), 8, axis=0)
        near = design.parameters(origins + 0.3 * 0.6**step * random.standard_normal(origins.shape))
        p = np.vstack([p, near])
        values = np.concatenate([values, least(near)])
    return float(values.min()), p[values.argmin()]


def _negative_part(matrix: np.ndarray, P: np.ndarray) -> np.ndarray:
    """The least X, in the norm of `P X P^T`, that makes `matrix + X` semidefinite."""
    values, vectors = np.linalg.eigh(P @ matrix @ P.T)
    inverse = np.linalg.inv(P)
    return _symmetric(inverse @ (vectors * np.maximum(-values, 0)) @ (inverse @ vectors).T)


def kept_definite(fit: MatrixFit, design: Design, p: Samples, stack: Stack) -> MatrixFit | None:
    """The fit with a semidefinite symmetric part, or `None` if the samples have none.

    Where the search finds it too low, it gains the part that it lacks there. In the fit's metric
    that is the least change (Higham, "Computing a Nearest Symmetric Positive Semidefinite Matrix",
    1988), and so no more than the fit was off by.
    """
    samples = _symmetric(stack) / fit.trend(p)[..., None]
    mean = samples.mean(axis=0)
    mean = mean + _LIFT * np.abs(mean).max() * np.eye(len(mean))
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(mean))
    except np.linalg.LinAlgError:
        return None
    least = np.linalg.eigvalsh(whiten @ samples @ whiten.T).min()
    if least < -_NOISE:
        return None

    floor = _MARGIN * max(least, 0)
    repaired = fit
    added = np.zeros_like(mean)
    for attempt in range(_REPAIRS + 1):
        lowest, where = _lowest(repaired, design, whiten)
        if lowest >= floor - _ROUNDING:
            break
        if attempt < _REPAIRS:
            excess = _symmetric(repaired(where)) / fit.trend(where) - floor * mean
            lacking = _negative_part(excess, fit.metric)
        else:
            lacking = (floor - lowest) * mean
        added = added + 2 * lacking
        repaired = fit.plus_trend(added)
    return repaired
