"""Algorithm 1 over the user's candidates, at the price of few factorizations."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..._linalg import take_rows
from ..._model import System, expanded, read_system
from ..._support import Numbers, Scalar, as_count, as_fraction, is_eager, serial_blas, stages, warn
from ..interpolatory import (
    WeightedPoints,
    check_reducible,
    complete,
    refuse_singular,
    relative_error,
    weigh_points,
)
from ..points import Points
from ..result import Reduction, read_order, truncate_sweep
from ..surrogate import (
    FactorizationCache,
    FullModel,
    PortLoads,
    ProjectedModel,
    Surrogate,
    SweepSolution,
    norms,
    peaks_of,
)
from ..truncation import NestedBases, block_weights, families, lowest, sides_of
from .coverage import LONG
from .loop import FINEST, SURROGATE_MARGIN, Trial, refine_until_negligible

_POOL = 128
"""How many candidates are watched at a time."""


def reduce_adaptive(
    system: System,
    candidates: Points,
    *,
    tol: float,
    order: int | None = None,
    galerkin: bool = False,
    weights: str | Numbers | None = None,
    balance: Scalar | None = None,
    max_factorizations: int = 100,
) -> Reduction:
    """Reduce to an error of `tol` at the candidates, factoring K as rarely as possible.

    As in the automatic mode, one subspace grows for the linear and nonlinear vectors of all
    candidates. That subspace then replaces the solves in Algorithm 1, and the order is the lowest
    found that is stable and meets `tol`.

    The result has `.factorizations`, `.error_estimate` and `.converged`. Its `.points` are the
    candidates that gave vectors.

    Args:
        tol: the largest error of any transfer function at the candidates, relative to its peak.
        order: use this order, and do not search for one.
        galerkin, weights, balance: as in `reduce`.

    Warns:
        AccuracyWarning: if `tol` was not reached.
    """
    system = expanded(read_system(system))
    candidates, tol = complete(system, candidates, "candidates"), as_fraction(tol, "tol")
    order = None if order is None else read_order(system, order, None)[0]
    check_reducible(system, candidates)
    task = weigh_points(system, candidates, galerkin, weights, balance)
    if not is_eager(system, task):
        raise TypeError("`reduce_adaptive` chooses shapes, so it cannot run under `jit` or `grad`.")
    most = as_count(max_factorizations, "max_factorizations")
    rows, goal = task.rows._replace(sigma=task.rows.sigma.astype(complex)), tol / SURROGATE_MARGIN
    with serial_blas(), stages(system.order >= LONG) as say:
        by_frequency = np.argsort(np.abs(rows.sigma), kind="stable")
        middle = by_frequency[[len(by_frequency) // 2]]
        factors = FactorizationCache(FullModel(system), most, False, say)
        surrogate = Surrogate(factors, take_rows(rows, middle), galerkin, not galerkin)
        pool = PortLoads(rows).take(by_frequency[:: -(-len(by_frequency) // _POOL)])
        (model, solved), error = _search(
            surrogate, PortLoads(rows), pool, goal, order or 0, galerkin
        )
        scales, sides = block_weights(model, task, solved), sides_of(model, task, solved)
        (family,) = families(model, scales, sides, ["right" if galerkin else "two-sided"])
        order = order or _lowest_order(family, task, solved, max(tol - error, error))
        result = truncate_sweep(family.sweep(task, solved, error), order, None, factors.count)
    estimate: Any = result.error_estimate
    if estimate > tol:
        remedy = (
            "Raise `max_factorizations`."
            if factors.count == most and error > goal
            else "Raise `tol` or the order, or try `galerkin` or `weights`."
        )
        warn(
            f"`reduce_adaptive` could not reach tol = {tol:g}: after {factors.count} "
            f"factorizations the estimated error at order {result.rom.order} is {estimate:.1e}. "
            + remedy
        )
    chosen = np.union1d(middle, np.flatnonzero(np.isin(rows.sigma, list(surrogate.sources))))
    return dataclasses.replace(
        result, points=candidates[chosen], converged=estimate <= tol, _estimate=estimate
    )


def _search(
    surrogate: Surrogate, loads: PortLoads, pool: PortLoads, goal: float, order: int, galerkin: bool
) -> tuple[tuple[ProjectedModel, SweepSolution], float]:
    """The surrogate with its vectors at all candidates, and the error of their responses."""
    basis, rows = surrogate.basis, loads.rows
    changes: list[np.ndarray] = []

    def refine(goal: float) -> bool:
        changes[:] = [surrogate.refine(x, goal) for x in (pool, loads)]
        if basis.size < min(1.5 * order, basis.most) and changes[1].any() and goal > FINEST:
            return refine(goal / 10)
        return basis.size < basis.most

    def attempt() -> Trial[tuple[ProjectedModel, SweepSolution]]:
        solved = surrogate.model.solve(rows, not galerkin)
        sizes, peaks = norms(solved.responses[0]), peaks_of(solved.responses)
        singular = ~np.isfinite(sizes) | (solved.noise > sizes) & (sizes >= sizes.max())
        refuse_singular(None, np.column_stack([singular, 0 * singular]), rows)
        samples = take_rows(rows, np.union1d(surrogate.suspects(rows), sizes.argmax()))
        verify = functools.partial(surrogate.verify, samples, peaks, goal)
        return Trial((surrogate.model, solved), float((changes[1] / peaks).max()), goal, verify)

    return refine_until_negligible(refine, attempt, goal)


def _lowest_order(
    family: NestedBases, task: WeightedPoints, solved: SweepSolution, tol: float
) -> int:
    scores: dict[int, tuple[bool, float]] = {}

    def suffices(order: int) -> bool:
        rom = family.member(order)
        responses = rom.solve(task.rows, vectors=False).responses
        error = np.nan_to_num(relative_error(tuple(solved.responses), tuple(responses)), nan=np.inf)
        scores[order] = bool(len(rom.verdict(task.points.p).unstable)), float(error)
        return scores[order] <= (False, tol)

    highest = min(family.highest, int(family.dominant.rank))
    found = lowest(suffices, family.dominant.count_above(tol), highest)
    return found or min(scores, key=scores.__getitem__)
