"""What a reduced model was made for, and the warning for a use outside of that."""

import functools
import os
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support import AnyArray, is_traced, stopped, warn
from .names import Names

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


def with_slack(ends: Float[np.ndarray, "2 k"]) -> Float[np.ndarray, "2 k"]:
    """The range, widened by what rounding can add to a value at its ends."""
    slack = _EDGE_ROUNDING * np.abs(ends) + _WIDTH_ROUNDING * (ends[1] - ends[0])
    return ends + slack * [[-1], [1]]


def _report(names: Names, group: str, values: np.ndarray, ends: np.ndarray) -> None:
    rows, (lower, upper) = values.reshape(-1, values.shape[-1]), with_slack(ends)
    outside = (rows < lower) | (rows > upper)
    if not outside.any():
        return
    first, *others = np.flatnonzero(outside.any(axis=0)).tolist()
    (low, high), found = ends[:, first], rows[outside[:, first], first]
    worst = found[np.maximum(low - found, found - high).argmax()]
    warn(
        f"The {names.label(group, first)} reaches {worst:.7g}, outside the range {low:.7g} to "
        f"{high:.7g} that this model was reduced for"
        + f", and {len(others)} more of the {group} leave theirs" * bool(others)
        + f". Its error is not known there. Reduce again with {_REMEDIES[group]}."
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _report_later(names: Names, group: str, values: Array, ends: Array, limits: Array) -> Array:
    """A zero. Unlike `warn_if`, it has no effect that would slow each call of its program."""

    def report(values: Array, ends: Array) -> np.ndarray:
        _report(names, group, np.asarray(values), np.asarray(ends).reshape(2, -1))
        return np.zeros(values.shape[:-2], values.dtype)

    zero = jnp.zeros((), values.dtype)
    return jax.lax.cond(
        eqxi.unvmap_any(((values < limits[0]) | (values > limits[1])).any()),
        lambda: jax.pure_callback(report, zero, values, ends, vmap_method="expand_dims"),
        lambda: zero,
    )


def warn_outside(
    values: Float[AnyArray, "*rows k"], ends: Float[np.ndarray, "2 k"], names: Names, group: str
) -> Array | None:
    """Warn if a row leaves the range.

    Under `jit` and `vmap` it gives a zero, and warns when a result that needs this is computed.
    """
    count = min(values.shape[-1], ends.shape[1])  # A coefficient may accept any length of p.
    values, ends = stopped(values), ends[:, :count]
    if not is_traced(values):
        _report(names, group, np.asarray(values)[..., :count].real, ends)
    # A program with a callback cannot be exported, so follow equinox's switch for its own.
    elif os.environ.get("EQX_ON_ERROR") not in ("nan", "off"):
        rows = values[..., :count].real.reshape(-1, count)
        return _report_later(names, group, rows, ends, with_slack(ends))
    return None
