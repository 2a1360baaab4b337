"""True solves with the full K at points where it was not factored."""

import numpy as np
from jaxtyping import Bool

from .factorizations import FactorizationCache
from .full import Columns, Frequencies, Samples
from .projected import ProjectedModel

_KEPT = 12
"""How many earlier directions each new one is made orthogonal to."""
_KEPT_ENTRIES = 10**7
"""If they are very long, only as many as have so many entries."""
_FEWEST_KEPT = 3


def solve_iteratively(
    model: ProjectedModel,
    factors: FactorizationCache,
    left: bool,
    s: Frequencies,
    p: Samples,
    residuals: Columns,
    goals: np.ndarray | float,
    floors: np.ndarray | float,
    steps: int,
) -> tuple[Columns, Bool[np.ndarray, " k"]]:
    """Solve `K e = residual` for each column at its own point, and say which ones converged.

    This is the method of generalized conjugate residuals (Eisenstat, Elman and Schultz,
    "Variational Iterative Methods for Nonsymmetric Systems of Linear Equations", 1983), with the
    nearest factors as the preconditioner and the projected model to deflate it. A column is done
    once its preconditioned residual, which comes from the full matrices alone, has shrunk by its
    goal or to its floor.
    SciPy's Krylov methods take one column at a time, and a solve with many costs little more.
    """
    full = model.full
    trial = model.bases[left]
    test = model.bases[not left]
    kappa = full.kappa(s, p)
    scale = trial.scale[:, None]
    model.sweeps.plan(np.tile(s, min(steps, 10)), 1)
    solve = model.sweeps.factor(kappa, s)

    def coarse(which: np.ndarray | slice, columns: Columns) -> Columns:
        """`V (W^T K V)^-1 W^T` times the columns, which belong to these points."""
        tested = np.zeros((len(s), model.order, 1), complex)
        tested[which, :, 0] = test.test(columns).T
        return trial.lift(solve(left, tested)[which, :, 0].T)

    # Deflated directions cannot remove what the projected model itself sees of the residual.
    errors = coarse(slice(None), residuals)
    rest = factors.solve(left, s, p, residuals - full.apply(left, kappa, errors)) / scale
    targets = np.maximum(goals * np.linalg.norm(rest, axis=0), floors)
    history: list[tuple[Columns, Columns]] = []
    active = np.arange(len(s))
    for taken in range(steps + 1):
        going = ~(np.linalg.norm(rest, axis=0) <= targets[active])
        if not going.all():
            active = active[going]
            rest = rest[:, going]
            history = [(z[:, going], image[:, going]) for z, image in history]
        if not len(active) or taken == steps:
            break
        z = scale * rest
        z -= coarse(active, full.apply(left, kappa[active], z))
        image = full.apply(left, kappa[active], z)
        image = factors.solve(left, s[active], p[active], image) / scale
        for earlier, earlier_image in history:
            overlap = np.vecdot(earlier_image.T, image.T)
            z = z - overlap * earlier
            image = image - overlap * earlier_image
        size = np.linalg.norm(image, axis=0) + 1e-300
        kept = int(np.clip(_KEPT_ENTRIES // z.size, _FEWEST_KEPT, _KEPT))
        history = [*history[1 - kept :], (z / size, image / size)]
        step = np.vecdot(image.T, rest.T) / size**2
        errors[:, active] += step * z
        rest = rest - step * image
    return errors, ~np.isin(np.arange(len(s)), active)
