"""The projected model's error at a few points, from true solves with the full K."""

import numpy as np
from jaxtyping import Float, Int

from ..._support import ratio
from ..interpolatory import PointBatch
from .basis import SearchBasis
from .factorizations import FactorizationCache
from .full import Blocks, Columns, Frequencies, Samples, as_columns
from .gcr import solve_iteratively
from .loads import PortLoads
from .projected import ProjectedModel, norms
from .residuals import sketched

_DIGITS, _STEPS = 1e-2, 60
"""How far a true solve shrinks the projected model's residual, and in how many steps at most."""


def _needs(
    model: ProjectedModel, basis: SearchBasis, rows: PointBatch, weights: np.ndarray | float
) -> Blocks:
    """Each direction's linear residual over its right-hand side, times its weighted response."""
    (equations,) = PortLoads(rows).equations(model.linear(), False)
    rhs, residuals = sketched(basis, equations)
    responses = model.port(True, rows.sigma, rows.p).mT @ equations.solution
    with np.errstate(all="ignore"):
        sizes = [
            np.linalg.norm(x, axis=1, keepdims=True) for x in (np.c_[weights] * responses, rhs)
        ]
        return np.nan_to_num(residuals * ratio(*sizes))


def by_residual(
    model: ProjectedModel, basis: SearchBasis, rows: PointBatch, weights: np.ndarray | float
) -> Int[np.ndarray, " count"]:
    """The points, those first where the linear residual is largest for its response."""
    return np.argsort(-norms(_needs(model, basis, rows, weights)))


def _remainder(
    model: ProjectedModel,
    factors: FactorizationCache,
    s: Frequencies,
    p: Samples,
    rhs: Columns,
    x: Columns,
    floor: float,
) -> tuple[Columns, bool]:
    """What `x` lacks of the true solution, and whether that was found."""
    residuals = rhs - model.full.apply(False, model.full.kappa(s, p), x)
    floors = floor * np.linalg.norm(x / model.bases[0].scale[:, None], axis=0)
    change, done = solve_iteratively(
        model, factors, False, s, p, residuals, _DIGITS, floors, _STEPS
    )
    for i in np.flatnonzero(~done)[:, None]:
        # With factors at the point itself, one step is a direct solve.
        factors.add(complex(s[i][0]), p[i][0], exact=True)
        change[:, i], done[i] = solve_iteratively(
            model, factors, False, s[i], p[i], residuals[:, i], _DIGITS, floors[i], _STEPS
        )
    return change, bool(done.all())


def true_errors(
    model: ProjectedModel,
    basis: SearchBasis,
    factors: FactorizationCache,
    rows: PointBatch,
    goal: float,
    weights: np.ndarray | float,
) -> tuple[Float[np.ndarray, " groups"], list[Columns]]:
    """By group, the largest error of a response, and what the vectors lack.

    Each point takes the input direction with the largest residual. A solve that fails gives an
    infinite error. An output's linear error also counts alone, times its weight.
    """
    full, s, p = basis.full, rows.sigma, rows.p
    residuals = _needs(model, basis, rows, weights)
    worst = np.linalg.svd(residuals, full_matrices=False)[2][:, :1].conj().mT
    rows = rows._replace(b=rows.b @ worst)
    sources, outputs = [full.drive(False, s, p, rows.b[..., 0])], full.gains(True, s, p).T
    errors, changes = [], []
    for group, y in enumerate(model.solve(rows).right):
        at, x = np.repeat(np.arange(len(s)), y.shape[2]), model.bases[0].lift(as_columns(y))
        floor = max(1e-12, 1e-4 * goal)
        change, found = _remainder(model, factors, s[at], p[at], sources[group], x, floor)
        seen = sum((C.T @ change) * gains[at] for C, gains in zip(full.ports[1], outputs))
        alone = np.abs(np.transpose(seen) * weights).max() * (group == 0)
        errors.append(max(np.linalg.norm(seen, axis=0).max(), alone) if found else np.inf)
        changes.append(change)
        if group == 0 and full.groups:
            sources += map(as_columns, full.sources((x + change).T[..., None], None, s, p))
    return np.array(errors), changes
