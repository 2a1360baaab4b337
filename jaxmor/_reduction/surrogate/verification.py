"""The projected model's error at a few points, from true solves with the full K."""

import numpy as np
from jaxtyping import Float, Int

from ..._linalg import take_rows
from ..._support import ratio
from ..interpolatory import PointBatch
from .basis import SearchBasis
from .factorizations import FactorizationCache
from .full import Blocks, Columns, Frequencies, Samples, as_columns
from .gcr import solve_iteratively
from .loads import PortLoads
from .projected import ProjectedModel, norms
from .residuals import sketched

_DIGITS = 1e-2
"""How far a true solve shrinks the projected model's residual."""
_STEPS = 60
"""It may take so many steps for that."""
_ROUNDING = 1e-12
"""Or it ends at this share of the solution. A higher floor could hide an error: beside a constant
or growing part of the response, the peak that counts is far below the solution."""
_SAME_POINT = 1e-12
_MOST_DIRECTIONS = 16


def _needs(
    model: ProjectedModel, basis: SearchBasis, rows: PointBatch, weights: np.ndarray | float
) -> Blocks:
    """Each direction's linear residual over its right-hand side, times its weighted response."""
    (equations,) = PortLoads(rows).equations(model.linear(), False)
    rhs, residuals = sketched(basis, equations)
    responses = model.port(True, rows.sigma, rows.p).mT @ equations.solution
    with np.errstate(all="ignore"):
        response_sizes = np.linalg.norm(np.c_[weights] * responses, axis=1, keepdims=True)
        rhs_sizes = np.linalg.norm(rhs, axis=1, keepdims=True)
        return np.nan_to_num(residuals * ratio(response_sizes, rhs_sizes))


def by_residual(
    model: ProjectedModel,
    basis: SearchBasis,
    rows: PointBatch,
    weights: np.ndarray | float,
    peaks: np.ndarray | float,
) -> Int[np.ndarray, " count"]:
    """The points, those first where the linear residual is largest for its response."""
    return np.argsort(-norms(_needs(model, basis, rows, weights)) / peaks)


def _remainder(
    model: ProjectedModel,
    factors: FactorizationCache,
    s: Frequencies,
    p: Samples,
    rhs: Columns,
    x: Columns,
) -> tuple[Columns, bool]:
    """What `x` lacks of the true solution, and whether that was found."""
    residuals = rhs - model.full.apply(False, model.full.kappa(s, p), x)
    floors = _ROUNDING * np.linalg.norm(x / model.bases[0].scale[:, None], axis=0)
    change, done = solve_iteratively(
        model, factors, False, s, p, residuals, _DIGITS, floors, _STEPS
    )
    for i in np.flatnonzero(~done)[:, None]:
        point = (complex(s[i][0]), p[i][0])
        factors.add(*point, exact=True)
        if factors.distance(*point) < _SAME_POINT:
            change[:, i] = factors.solve(False, s[i], p[i], residuals[:, i])
            done[i] = np.isfinite(change[:, i]).all()
    return change, bool(done.all())


def _telling_directions(
    model: ProjectedModel, basis: SearchBasis, rows: PointBatch, weights: np.ndarray | float
) -> PointBatch:
    """Each point along the input with the largest residual, or once for each of several.

    With a singular E, the differential rows make nearly all of the residual far above the band,
    and the algebraic ones make the error. So the residual cannot tell the worst input there.
    """
    _, _, mixes = np.linalg.svd(_needs(model, basis, rows, weights), full_matrices=False)
    wanted = _MOST_DIRECTIONS if basis.full.has_algebraic_rows else 1
    directions = rows.b @ mixes[:, :wanted].conj().mT
    count, n_inputs, each = directions.shape
    repeated = take_rows(rows, np.repeat(np.arange(count), each))
    return repeated._replace(b=directions.mT.reshape(-1, n_inputs, 1))


def true_errors(
    model: ProjectedModel,
    basis: SearchBasis,
    factors: FactorizationCache,
    rows: PointBatch,
    weights: np.ndarray | float,
) -> tuple[Float[np.ndarray, "groups count"], list[Columns]]:
    """By group, the error of the response at each point, and what the vectors lack.

    A solve that fails gives an infinite error. An output's linear error also counts alone, times
    its weight.
    """
    full = basis.full
    count = len(rows.sigma)
    rows = _telling_directions(model, basis, rows, weights)
    s = rows.sigma
    p = rows.p
    sources = [full.drive(False, s, p, rows.b[..., 0])]
    output_gains = full.gains(True, s, p).T

    errors = []
    changes = []
    for group, reduced in enumerate(model.solve(rows).right):
        is_linear = group == 0
        x = model.bases[0].lift(as_columns(reduced))
        # The point of each column.
        at = np.repeat(np.arange(len(s)), reduced.shape[2])
        change, converged = _remainder(model, factors, s[at], p[at], sources[group], x)
        changes.append(change)

        seen = sum((C.T @ change) * gains[at] for C, gains in zip(full.ports[1], output_gains))
        by_column = np.linalg.norm(seen, axis=0)
        if is_linear:
            worst_output = np.abs(np.transpose(seen) * weights).max(axis=1)
            by_column = np.maximum(by_column, worst_output)
        by_point = by_column.reshape(count, -1).max(axis=1)
        errors.append(np.where(converged, by_point, np.inf))

        if is_linear and full.groups:
            # The nonlinear terms are driven by the true linear vectors.
            true_vectors = (x + change).T[..., None]
            sources += map(as_columns, full.sources(true_vectors, None, s, p))
    return np.array(errors), changes
