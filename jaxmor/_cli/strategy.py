"""The choices that `jaxmor reduce` makes: the points, and the ways out of an unstable result."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checks import AccuracyWarning, StabilityWarning
from .._points import Points
from .._reduction import Reduction, reduce
from .._system import System
from .sampling import known_poles, resolve_resonances

SMALL = 600
"""Up to this order, the poles of the full model cost less than a sweep."""
_LOWER_ORDERS = 4


class Attempt(NamedTuple):
    reduction: Reduction
    unstable: bool
    """Whether a pole lies right of the imaginary axis, and not merely on it."""
    notes: list[str]


def _attempt(function: Callable[..., Reduction], *args: Any, **options: Any) -> Attempt:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reduction = function(*args, **options)
    unstable = any(w.category is StabilityWarning for w in caught)
    notes = [str(w.message) for w in caught if w.category is AccuracyWarning]
    return Attempt(reduction, unstable, notes)


def _reduce(system: System, points: Points, order: Any, tol: Any, galerkin: bool) -> Attempt:
    return _attempt(reduce, system, points, order, tol=tol, galerkin=galerkin, weights="quadrature")


def first_attempt(
    system: System, points: Points, order: Any, tol: Any, galerkin: bool, refine: bool
) -> tuple[Attempt, np.ndarray]:
    """The reduction, and what was learnt of the full model's poles on the way."""
    if not refine or system.n_parameters:
        return _reduce(system, points, order, tol, galerkin), np.empty(0, complex)
    pilot = None
    if system.order <= SMALL:
        roots = known_poles(system)
    else:
        pilot = _reduce(system, points, order, tol, galerkin)
        wide = pilot.reduction
        # The order is capped because nonlinear terms make a wide model costly.
        if not system._terms():
            wide = _attempt(wide.truncate, min(wide.rank, 200)).reduction
        roots = known_poles(wide.rom)
    most = int(np.clip(2e6 / system.order, 3 * len(points), max(3000, 3 * len(points))))
    finer = resolve_resonances(points, roots, most)
    if pilot is not None and finer is points:
        return pilot, roots
    return _reduce(system, finer, order, tol, galerkin), roots


def _alternatives(system: System, first: Reduction) -> Iterator[Attempt]:
    order, sources = first.rom.order, [first]
    if not first.galerkin:
        one_sided = _reduce(system, first.points, order, None, galerkin=True)
        sources.append(one_sided.reduction)
        yield one_sided
    for source in sources:
        for lower in range(order - 1, max(0, order - 1 - _LOWER_ORDERS), -1):
            yield _attempt(source.truncate, lower)


def stable_alternative(system: System, first: Reduction) -> Attempt | None:
    """The most accurate stable model among the Galerkin one and those of slightly lower orders."""

    def error(reduction: Reduction) -> float:
        estimate = reduction.error_estimate
        return np.inf if estimate is None else estimate

    stable = [(error(x.reduction), x) for x in _alternatives(system, first) if not x.unstable]
    # A model that has become stable by losing the response is no way out.
    limit = max(0.1, min(2 * error(first), 0.9))
    usable = [pair for pair in stable if pair[0] <= limit]
    return min(usable, key=lambda pair: pair[0])[1] if usable else None
