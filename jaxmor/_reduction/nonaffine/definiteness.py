"""Keeping a fitted matrix definite over the box, where all its samples are."""

import numpy as np
from jaxtyping import Float

from ..._model import centred
from .design import Design, Samples
from .fit import MatrixFit, Stack

_LIFT = 1e-3
"""Eigenvalues are taken against the mean matrix, plus this share of its largest entry. Otherwise a
rigid motion, for which all samples vanish, would magnify their rounding errors."""
_NOISE, _ROUNDING = 1e-4, 1e-12
"""On that scale, the eigenvalues that have no sign: of a projection, and of the fit."""
_MARGIN = 0.25
"""The fit must keep this share of the samples' least eigenvalue, which covers the points between
those that are searched."""
_POINTS, _STARTS, _TRIES, _STEPS = 300, 4, 8, 6
"""The search: random points, and from the worst few some steps of a narrowing random walk."""
_REPAIRS = 8
"""After so many corrections in single directions, one in all directions ends the matter."""


def _symmetric(stack: Stack) -> Stack:
    return (stack.real + stack.real.mT) / 2


def _lowest(fit: MatrixFit, design: Design, whiten: np.ndarray) -> tuple[float, np.ndarray]:
    """The least eigenvalue over the box, against the trend and the mean, and where it is."""
    white = fit._replace(matrices=whiten @ _symmetric(fit.matrices) @ whiten.T)

    def least(p: Samples) -> Float[np.ndarray, " count"]:
        return np.linalg.eigvalsh(white(p))[:, 0] / fit.trend(p)[:, 0]

    p, random = np.r_[design.corners, design.random(_POINTS, 1.1)], np.random.default_rng(0)
    values = least(p)
    for step in range(_STEPS):
        x = np.repeat(centred(design.box, p[np.argsort(values)[:_STARTS]]), _TRIES, axis=0)
        near = design.parameters(x + 0.3 * 0.6**step * random.standard_normal(x.shape))
        p, values = np.r_[p, near], np.r_[values, least(near)]
    return float(values.min()), p[values.argmin()]


def kept_definite(fit: MatrixFit, design: Design, p: Samples, stack: Stack) -> MatrixFit | None:
    """The fit with a semidefinite symmetric part, or `None` if the samples have none.

    Where the search finds it too low, it gains the part that it lacks there. In the fit's metric
    that is the least change (Higham, "Computing a Nearest Symmetric Positive Semidefinite Matrix",
    1988), and so no more than the fit was off by.
    """
    samples = _symmetric(stack) / fit.trend(p)[..., None]
    mean, P = samples.mean(axis=0), fit.metric
    mean = mean + _LIFT * np.abs(mean).max() * np.eye(len(mean))
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(mean))
    except np.linalg.LinAlgError:
        return None
    if (least := np.linalg.eigvalsh(whiten @ samples @ whiten.T).min()) < -_NOISE:
        return None
    floor, back = _MARGIN * max(least, 0), np.linalg.inv(P)
    repaired, added = fit, 0 * mean
    for attempt in range(_REPAIRS + 1):
        lowest, where = _lowest(repaired, design, whiten)
        if lowest >= floor - _ROUNDING:
            break
        excess = _symmetric(repaired(where)) / fit.trend(where) - floor * mean
        values, vectors = np.linalg.eigh(P @ excess @ P.T)
        lacking = back @ (vectors * np.maximum(-values, 0)) @ (back @ vectors).T
        added = added + 2 * (_symmetric(lacking) if attempt < _REPAIRS else (floor - lowest) * mean)
        repaired = fit.plus_trend(added)
    return repaired
