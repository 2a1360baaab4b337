"""Which of the projected model's residuals are worth a solve."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .basis import SearchBasis
from .full import Blocks, Columns, as_blocks, as_columns
from .loads import Equations
from .projected import ProjectedModel

_DEPENDENT = 3e-3
"""A residual that adds less than this to the others will be gone once they are in the basis."""


def sketched(basis: SearchBasis, system: Equations) -> tuple[Blocks, Blocks]:
    """The right-hand sides and the residuals, in a few random rows."""
    left, s, p, solution, rhs = system[:5]
    if not system.through_ports:
        rhs = as_blocks(basis.shrink(left, as_columns(rhs)), len(s))
    else:
        rhs = np.tensordot(basis.full.gains(left, s, p), basis.sketched_ports[left], 1) @ rhs
    kappa, columns = basis.full.kappa(s, p).T[..., None, None], as_columns(solution)
    images = sum(k * as_blocks(x @ columns, len(s)) for k, x in zip(kappa, basis.images(left)))
    return rhs, rhs - images


def true_residuals(
    model: ProjectedModel,
    system: Equations,
    points: np.ndarray,
    columns: np.ndarray,
    phases: np.ndarray | None = None,
) -> Columns:
    """With `phases`, the real parts of the residuals times those."""
    full, left, s, p = model.full, system.left, system.s[points], system.p[points]
    turn = 1 if phases is None else phases[:, None]
    rhs = system.rhs[points, :, columns] * turn
    rhs = full.drive(left, s, p, rhs) if system.through_ports else rhs.T
    x = model.bases[left].lift((system.solution[points, :, columns] * turn).T)
    image = full.apply(left, full.kappa(s, p), x, real=phases is not None)
    return (rhs if phases is None else rhs.real) - image


def independent(
    residuals: Blocks, weights: Float[np.ndarray, " count"], most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, columns and phases whose real parts span most of the weighted residuals.

    Without parameters they often span no more than there are inputs, at all points together.
    """
    sizes = np.linalg.norm(residuals, axis=(1, 2))
    usable = np.isfinite(sizes) & (sizes > 0)
    scaled = (
        np.nan_to_num(residuals) * np.where(usable, weights / (sizes + ~usable), 0)[:, None, None]
    )
    parts = as_columns(np.concatenate([scaled.real, scaled.imag], axis=2))
    factor, order = scipy.linalg.qr(np.nan_to_num(parts), mode="r", pivoting=True)
    pivots = np.abs(factor.diagonal())
    chosen = order[: min(most, int((pivots > _DEPENDENT * pivots[0]).sum()))]
    points, part, columns = np.unravel_index(chosen, (len(weights), 2, residuals.shape[2]))
    return points, columns, np.where(part, -1j, 1)
