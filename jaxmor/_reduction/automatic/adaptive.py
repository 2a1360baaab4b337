"""Algorithm 1 over the user's candidates, at the price of few factorizations."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ..._linalg import take_rows
from ..._model import System, expanded, read_system
from ..._support import Numbers, Scalar, as_count, as_fraction, is_eager, serial_blas, stages, warn
from ..interpolatory import (
    PointBatch,
    WeightedPoints,
    check_reducible,
    complete,
    refuse_singular,
    weigh_points,
)
from ..points import Points
from ..result import NO_RESPONSE, Reduction, read_order, truncate_sweep
from ..surrogate import (
    FactorizationCache,
    FullModel,
    PortLoads,
    ProjectedModel,
    Surrogate,
    SweepSolution,
    gaps,
    norms,
    peaks_of,
)
from ..truncation import NestedBases, block_weights, families, lowest, sides_of
from .coverage import LONG, Coverage
from .loop import SURROGATE_MARGIN, Trial, refine_until_negligible

_POOL = 128
"""How many candidates are watched at a time."""


class _CandidateCoverage(Coverage):
    """A surrogate that must be right at the user's candidates, for every input."""

    def __init__(
        self,
        system: System,
        rows: PointBatch,
        galerkin: bool,
        max_factorizations: int,
        say: Callable[[str], None],
    ):
        # The error along one direction can be far below that for the worst input.
        every_input = np.linalg.qr(rows.b, mode="complete")[0]
        self.rows = rows._replace(sigma=rows.sigma.astype(complex), b=every_input)
        self._two_sided = not galerkin
        by_frequency = np.argsort(np.abs(rows.sigma), kind="stable")
        self._start = by_frequency[[len(by_frequency) // 2]]
        stride = math.ceil(len(by_frequency) / _POOL)
        self._pool = by_frequency[::stride]

        # The nonlinear terms of more inputs take only the candidates' own directions.
        full = FullModel(system, width=None if system.n_inputs <= 2 else rows.b.shape[2])
        factors = FactorizationCache(full, max_factorizations, strict=False, say=say)
        start = take_rows(self.rows, self._start)
        self.surrogate = Surrogate(factors, start, galerkin, adjoint=not galerkin)

    @property
    def sources(self) -> np.ndarray:
        """The indices of the candidates that gave vectors."""
        gave_vectors = np.isin(self.rows.sigma, list(self.surrogate.sources))
        return np.union1d(self._start, np.flatnonzero(gave_vectors))

    def settle(self, goal: float) -> None:
        """A round on the pool costs less, and leaves little to do for all the candidates."""
        loads = PortLoads(self.rows)
        self.surrogate.refine(loads.take(self._pool), goal)
        self.changes = self.surrogate.refine(loads, goal)

    def attempt(self, goal: float) -> Trial[tuple[ProjectedModel, SweepSolution]]:
        """The surrogate with its responses at all candidates, and the error of those."""
        surrogate = self.surrogate
        rows = self.rows
        solved = surrogate.model.solve(rows, self._two_sided, vectors=False)
        sizes = norms(solved.responses[0])
        peak_is_noise = (solved.noise > sizes) & (sizes >= sizes.max())
        singular = ~np.isfinite(sizes) | peak_is_noise
        refuse_singular(None, np.column_stack([singular, np.zeros_like(singular)]), rows)

        peaks = peaks_of(solved.responses)
        estimate = float((self.changes / peaks).max())
        chosen = np.union1d(surrogate.suspects(rows), sizes.argmax())
        verify = functools.partial(surrogate.verify, take_rows(rows, chosen), peaks, goal)
        return Trial((surrogate.model, solved), estimate, goal, verify)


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

    `max_factorizations` limits the work. With more than two inputs, the nonlinear transfer
    functions count along the candidates' directions only.

    Args:
        tol: the largest error of any transfer function at the candidates, for the worst input
            and relative to its peak.
        order: use this order, and do not search for one.
        galerkin, weights, balance: as in `reduce`.

    Warns:
        AccuracyWarning: if `tol` was not reached.
    """
    system = expanded(read_system(system))
    candidates = complete(system, candidates, "candidates")
    tol = as_fraction(tol, "tol")
    if order is not None:
        order, _ = read_order(system, order, None)
    check_reducible(system, candidates)
    task = weigh_points(system, candidates, galerkin, weights, balance)
    if not is_eager(system, task):
        raise TypeError("`reduce_adaptive` chooses shapes, so it cannot run under `jit` or `grad`.")
    max_factorizations = as_count(max_factorizations, "max_factorizations")

    goal = tol / SURROGATE_MARGIN
    with serial_blas(), stages(system.order >= LONG) as say:
        coverage = _CandidateCoverage(system, task.rows, galerkin, max_factorizations, say)
        refine = functools.partial(coverage.refine, least=1.5 * (order or 0))
        attempt = functools.partial(coverage.attempt, goal)
        (model, checked), surrogate_error = refine_until_negligible(refine, attempt, goal)
        factorizations = coverage.surrogate.factors.count

        solved = model.solve(task.rows, two_sided=not galerkin)
        scales = block_weights(model, task, solved)
        sides = sides_of(model, task, solved)
        (family,) = families(model, scales, sides, ["right" if galerkin else "two-sided"])
        if family.is_empty:
            raise ValueError(NO_RESPONSE)
        error_of = functools.partial(_error, coverage.rows, checked)
        if order is None:
            target = max(tol - surrogate_error, surrogate_error)
            order = _lowest_order(family, task, error_of, target)
        sweep = family.sweep(task, solved, surrogate_error)
        result = truncate_sweep(sweep, order, None, factorizations)
        estimate = error_of(family.member(result.rom.order)) + surrogate_error

    if estimate > tol:
        if factorizations == max_factorizations and surrogate_error > goal:
            remedy = "Raise `max_factorizations`."
        else:
            remedy = "Raise `tol` or the order, or try `galerkin` or `weights`."
        warn(
            f"`reduce_adaptive` could not reach tol = {tol:g}: after {factorizations} "
            f"factorizations the estimated error at order {result.rom.order} is {estimate:.1e}. "
            + remedy
        )
    return dataclasses.replace(
        result, points=candidates[coverage.sources], converged=estimate <= tol, _estimate=estimate
    )


def _error(rows: PointBatch, true: SweepSolution, rom: ProjectedModel) -> float:
    """The largest of any transfer function, for the worst input and over its peak."""
    responses = rom.solve(rows, vectors=False).responses
    with np.errstate(invalid="ignore"):
        errors = gaps(true.responses, responses).max(axis=1) / peaks_of(true.responses)
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def _lowest_order(
    family: NestedBases,
    task: WeightedPoints,
    error_of: Callable[[ProjectedModel], float],
    target: float,
) -> int:
    """The lowest that is stable and meets the target at the candidates, or else the best seen."""
    scores: dict[int, tuple[bool, float]] = {}

    def suffices(order: int) -> bool:
        rom = family.member(order)
        error = error_of(rom)
        is_unstable = len(rom.verdict(task.points.p).unstable) > 0
        scores[order] = (is_unstable, error)
        return not is_unstable and error <= target

    guess = family.dominant.count_above(target)
    highest = min(family.highest, int(family.dominant.rank))
    return lowest(suffices, guess, highest) or min(scores, key=scores.__getitem__)
