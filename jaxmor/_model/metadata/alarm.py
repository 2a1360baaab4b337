"""A warning that also comes from within a compiled program, and costs nothing until it does."""

import functools
import os
from collections.abc import Hashable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._support import is_traced, real_dtype, warn

Message = tuple[Hashable, ...]
"""A function that gives the text, and then its first arguments."""


def _report(message: Message, excess: ArrayLike, *details: ArrayLike) -> None:
    excess = np.nan_to_num(excess)
    if not (excess > 0).any():
        return
    excess, *entries = np.broadcast_arrays(excess, *details)
    worst = excess.argmax()
    describe: Any = message[0]
    warn(describe(*message[1:], *(float(x.flat[worst]) for x in entries)))


@functools.partial(jax.jit, static_argnums=0)
def _report_later(message: Message, excess: Array, *details: Array) -> Array:
    """A zero. Unlike `warn_if`, it has no effect that would slow each call of its program."""
    zero = jnp.zeros((), real_dtype())

    def on_host(table: Array) -> np.ndarray:
        _report(message, *np.moveaxis(np.asarray(table), -1, 0))
        return np.zeros(table.shape[:-2], table.dtype)

    def report() -> Array:
        columns = [x.ravel() for x in jnp.broadcast_arrays(excess, *details)]
        table = jnp.stack(columns, axis=-1, dtype=zero.dtype)
        return jax.pure_callback(on_host, zero, table, vmap_method="expand_dims")

    return jax.lax.cond(eqxi.unvmap_any((excess > 0).any()), report, lambda: zero)


def warn_where(excess: ArrayLike, message: Message, *details: ArrayLike) -> Array | None:
    """Warn if an entry of `excess` is positive, with the `details` at the largest.

    Under `jit` and `vmap` it gives a zero, and warns when a result that needs this is computed.
    The arguments have no derivatives.
    """
    if not is_traced(excess, details):
        _report(message, excess, *details)
    # A program with a callback cannot be exported, so follow equinox's switch for its own.
    elif os.environ.get("EQX_ON_ERROR") not in ("nan", "off"):
        return _report_later(message, excess, *details)
    return None
