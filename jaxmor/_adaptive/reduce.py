"""Algorithm 1 over many candidates, at the price of few factorizations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from .._arrays import is_eager
from .._bases.rows import check_reducible, complete
from .._checks import MAX_ENTRIES, as_count, as_fraction, warn
from .._points import Points
from .._reduction import Reduction
from .._reduction.dominant import find_source, prepare
from .._reduction.result import NO_RESPONSE, Source, cut, from_source, read_order
from .._reduction.traced import factorization_count
from .._system import System
from .._threads import serial_blas
from .greedy import search

_MARGIN = 20
"""How far below `tol` the search aims, which leaves nearly all of `tol` to the truncation."""


def reduce_adaptive(
    system: System,
    candidates: Points,
    *,
    tol: float,
    order: int | None = None,
    galerkin: bool = False,
    weights: Any = None,
    balance: Any = None,
    max_factorizations: int = 100,
) -> Reduction:
    """Reduce to an error of `tol`, factoring K at as few of the candidates as possible.

    Each step factors K at the candidate whose linear and nonlinear vectors leave most residual
    in the span found so far. Once that span is good enough, it replaces the solves at all the
    candidates in Algorithm 1, and the order is the lowest found that is stable and meets `tol`.

    The result has the chosen `.points`, `.factorizations`, `.error_estimate` and `.converged`.

    Args:
        tol: the largest error of any transfer function at the candidates, relative to its peak.
        order: use this order, and do not search for one.
        galerkin, weights, balance: as in `reduce`.

    Warns:
        AccuracyWarning: if `tol` was not reached.
    """
    candidates, tol = complete(system, candidates, "candidates"), as_fraction(tol, "tol")
    order = None if order is None else read_order(system, order, None)[0]
    check_reducible(system, candidates)
    task = prepare(system, candidates, galerkin, weights, balance)
    if not is_eager(system, task):
        raise TypeError("`reduce_adaptive` chooses shapes, so it cannot run under `jit` or `grad`.")
    each = factorization_count(task.rows, task.recipe) // len(candidates)
    most = as_count(max_factorizations, "max_factorizations", each) // each
    found = search(system, task.rows, task.recipe.galerkin, tol / _MARGIN, most)
    source = find_source(found.model, task)._replace(system=system, error=found.error)
    spent = each * len(found.chosen)
    with serial_blas():
        order = order or _lowest_order(source, max(tol, 2 * found.error))
        result = from_source(source, order, None, spent)
    estimate: Any = result.error_estimate
    if estimate > tol:
        remedy = (
            "Raise `max_factorizations`."
            if len(found.chosen) == most and found.error > tol / _MARGIN
            else "Raise `tol` or the order, or try `galerkin` or `weights`."
        )
        warn(
            f"`reduce_adaptive` could not reach tol = {tol:g}: after {spent} factorizations the "
            f"estimated error at order {result.rom.order} is {estimate:.1e}. {remedy}"
        )
    return dataclasses.replace(
        result, points=candidates[found.chosen], converged=estimate <= tol, _estimate=estimate
    )


def _lowest_order(source: Source, tol: float) -> int:
    fitting = int(MAX_ENTRIES ** (1 / (source.system._degree() + 1)))
    highest = min(int(source.dominant.rank), fitting)
    if highest == 0:
        raise ValueError(NO_RESPONSE)
    scores: dict[int, tuple[bool, Any]] = {}

    @functools.cache
    def suffices(order: int) -> bool:
        trial = cut(source, order, 0, quiet=True)
        scores[order] = (trial.stable is False, trial.error_estimate)
        return scores[order] <= (False, tol)

    guess = min(max(source.dominant.count_above(tol), 1), highest)
    return _first(suffices, guess, highest) or min(scores, key=scores.__getitem__)


def _first(holds: Callable[[int], bool], guess: int, highest: int) -> int | None:
    """A number up to `highest` for which the test holds and fails just below, in few tries."""
    low, high, stride = guess - 1, guess, 1
    while not holds(high):
        if high == highest:
            return None
        low, high, stride = high, min(high + stride, highest), 2 * stride
    while low > 0 and holds(low):
        low, high, stride = max(low - stride, 0), low, 2 * stride
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
