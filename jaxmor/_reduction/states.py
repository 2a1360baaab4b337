"""What the automatic mode knows of whole states: how well it gives them, and starts from them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._support import AnyArray, Real, epsilon, namespace, norm, ratio

_UNSEEN = 2
"""The samples are means over windows of time, which hide about half of an error's peak."""
_BEYOND = 1.1
"""A nonlinear model may start from so many times the largest state that its check saw."""


class FreeResponses(NamedTuple):
    """Linear maps from a reduced initial state to samples of the motion that follows it.

    There is one for each of a few parameters.
    """

    outputs: Complex[AnyArray, "parameters samples r"]
    gaps: Complex[AnyArray, "parameters samples r"]
    """The reduced model's errors of those outputs."""


class StateChecks(NamedTuple):
    error: Real
    """The error that the outputs were promised."""
    field_error: Real | None = None
    """That of a reconstructed state, over the largest state."""
    lift: Inexact[Array, "n r"] | None = None
    """What reconstructs a state, where that is clearly better than V."""
    starts: Inexact[AnyArray, "k n"] | None = None
    """The initial states that were checked in time."""
    free: FreeResponses | None = None
    largest: Real | None = None
    """For a nonlinear model that was checked in time, the norm of the largest state on a probe."""


def _distance_to_starts(checks: StateChecks, x: Inexact[AnyArray, "count n"]) -> AnyArray:
    """From the nearest checked start, or in a linear model from their span."""
    xp = namespace(checks, x)
    starts = xp.asarray(checks.starts)
    if checks.largest is not None:
        return xp.stack([norm(x - start, 1) for start in starts]).min(axis=0)
    directions = ratio(starts, norm(starts, 1)[:, None]).T
    weights = xp.linalg.lstsq(directions, x.T, np.sqrt(epsilon()))[0]
    return norm(x - (directions @ weights).T, 1)


def _error_of_motion(free: FreeResponses, reduced: Inexact[AnyArray, "count r"]) -> AnyArray:
    xp = namespace(free, reduced)
    peaks = abs(xp.asarray(free.outputs) @ reduced.T).max(axis=1)
    gaps = abs(xp.asarray(free.gaps) @ reduced.T).max(axis=1)
    return _UNSEEN * ratio(gaps, peaks).max(axis=0)


def start_errors(
    checks: StateChecks,
    V: Inexact[AnyArray, "n r"],
    x: Inexact[AnyArray, "count n"],
    reduced: Inexact[AnyArray, "count r"],
) -> tuple[Float[AnyArray, " count"], Bool[AnyArray, " count"]]:
    """The estimated error of a run from each state, and whether that is too large.

    A state may serve if it was checked. Any other must be held by the basis, and the reduced
    model must follow the wide one from there.
    """
    xp = namespace(checks, V, x, reduced)
    x = xp.asarray(x)
    reduced = xp.asarray(reduced)
    sizes = norm(x, 1)
    lifts = [V] if checks.lift is None else [V, checks.lift]
    lost = xp.stack([norm(x - reduced @ xp.asarray(lift).T, 1) for lift in lifts]).min(axis=0)
    errors = ratio(lost, sizes)
    if checks.free is not None:
        errors = xp.maximum(errors, _error_of_motion(checks.free, reduced))
    if checks.largest is not None:
        errors = xp.where(sizes > _BEYOND * checks.largest, 1, errors)
    if checks.starts is not None:
        errors = xp.minimum(errors, ratio(_distance_to_starts(checks, x), sizes))
    return errors, errors > xp.maximum(checks.error, 10 * np.sqrt(epsilon()))
