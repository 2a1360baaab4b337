"""What a reduced model was made for, and the warnings for a use outside of that."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._support import AnyArray, Real, namespace, ratio, stopped
from .alarm import warn_where
from .leakage import Leakage
from .names import Names

UNCHECKED_JUMP = 0.05
"""The `Validity.jump` of a model that was checked at constant parameters only."""
_EDGE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
"""Relative to an end of a range, whose value may have passed through single precision."""
_WIDTH_ROUNDING = 16 * float(np.finfo(float).eps)
"""Relative to its width, for an end at zero that is computed as a difference."""
_REMEDIES = {"parameters": "a wider box `p`", "inputs": "a wider `amplitude` or `inputs`"}


class Validity(NamedTuple):
    """Each is `None` if it is not known. A range has its lower and its upper end as rows."""

    band: tuple[float, float] | None = None
    box: Float[np.ndarray, "2 d"] | None = None
    inputs: Float[np.ndarray, "2 m"] | None = None
    error: float | None = None
    """The checked error within those, over the peak response."""
    peaks: Float[np.ndarray, " q"] | None = None
    """The largest size of each output in the check of a nonlinear model."""
    leakage: Leakage | None = None
    """The error outside the band, if the user gave one."""
    jump: Float[np.ndarray, ""] | None = None
    """The largest sudden change of a parameter, over its size, that the error covers."""
    small: Float[np.ndarray, ""] | None = None
    """For a nonlinear model that was checked for small signals only, the size of the input at
    which a nonlinear response is as large as the linear one."""


def with_slack(ends: Float[AnyArray, "2 k"]) -> Float[AnyArray, "2 k"]:
    """The range, widened by what rounding can add to a value at its ends."""
    slack = _EDGE_ROUNDING * namespace(ends).abs(ends) + _WIDTH_ROUNDING * (ends[1] - ends[0])
    return ends + slack * np.array([[-1], [1]])


def _outside(
    names: Names, group: str, index: float, value: float, low: float, high: float, count: float
) -> str:
    others = f", and {count - 1:g} more of the {group} leave theirs" if count > 1 else ""
    return (
        f"The {names.label(group, int(index))} reaches {value:.7g}, outside the range {low:.7g} "
        f"to {high:.7g} that this model was reduced for{others}. Its error is not known there. "
        f"Reduce again with {_REMEDIES[group]}."
    )


def warn_outside(
    values: Float[AnyArray, "*rows k"], ends: Float[AnyArray, "2 k"], names: Names, group: str
) -> Array | None:
    """Warn if a row leaves the range. The result is that of `warn_where`."""
    count = min(values.shape[-1], ends.shape[1])  # A coefficient may accept any length of p.
    values = stopped(values)
    xp = namespace(values, ends)
    rows = xp.asarray(values)[..., :count].real.reshape(-1, count)
    low, high = ends[:, :count]
    least, most = with_slack(ends[:, :count])
    excess = xp.maximum(least - rows, rows - most)
    leaving = (excess > 0).any(axis=0).sum()
    details = (np.arange(count), rows, low, high, leaving)
    return warn_where(excess, (_outside, names, group), *details)


def _large(size: float, small: float) -> str:
    return (
        f"The input `u` reaches {size:.3g}, but this model was checked for small signals only, and "
        f"its nonlinear response equals the linear one at {small:.2g}. Its error is not known "
        "there. Reduce again with `amplitude` or `inputs`."
    )


def warn_if_large(u: Float[AnyArray, "*rows m"], small: Real) -> Array | None:
    size = abs(namespace(u, small).asarray(u)).max()
    return warn_where(size - small, (_large,), size, small)


def relative_jumps(before: AnyArray, after: AnyArray, box: Float[AnyArray, "2 d"]) -> AnyArray:
    """The change of each parameter over its size, or over its range if that holds zero."""
    xp = namespace(before, after, box)
    low, high = box
    sizes = xp.where(low * high > 0, xp.maximum(abs(before), abs(after)), high - low)
    return ratio(xp.abs(after - before), sizes)


def _jumps(names: Names, index: float, before: float, after: float) -> str:
    return (
        f"The {names.label('parameters', int(index))} jumps from {before:.4g} to {after:.4g}, "
        "which starts motion that this model was not checked for. Let it change more slowly, or "
        "reduce again with a wider `band`. A fit to `build` holds at constant parameters only."
    )


def warn_of_jumps(
    values: Float[AnyArray, "times d"], box: Float[AnyArray, "2 d"], jump: Real, names: Names
) -> Array | None:
    """Warn if parameters, in the order of time, change by more than `jump` from row to row."""
    count = min(values.shape[-1], box.shape[1])
    xp = namespace(values, box, jump)
    rows = xp.asarray(values)[:, :count]
    before = rows[:-1]
    after = rows[1:]
    excess = relative_jumps(before, after, box[:, :count]) - jump
    return warn_where(excess, (_jumps, names), np.arange(count), before, after)
