"""A user's own coefficient function, and what can be learnt about it by calling it."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from .._support import AnyArray, Snapshot, complex_dtype, epsilon, is_traced, namespace, real_dtype

_MOST_PARAMETERS = 1024
"""Each length of p costs a call, so the search for the one that a function needs ends here."""


def as_pytree(function: Callable[..., PyTree], key: Hashable = None) -> Callable[..., PyTree]:
    """The function as a pytree of arrays only, so that plain `jax.jit` accepts its owner.

    It is traced again whenever `key` changes.
    """
    arrays, rest = eqx.partition(function, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return _Callable(arrays, tuple(leaves), structure, key)


class _Callable(eqx.Module):
    arrays: Any
    leaves: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    key: Any = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return eqx.combine(self.arrays, jax.tree.unflatten(self.structure, self.leaves))(*args)


class _Frozen(eqx.Module):
    """A snapshot of a coefficient, which is given only the arguments that it reads."""

    snapshot: Snapshot
    uses_s: bool = eqx.field(static=True)
    needs: int = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        p = arguments[-1][: self.needs] if self.needs else np.zeros(0)
        return self.snapshot(arguments[0] if self.uses_s else None, p)


class _Live(eqx.Module):
    """A coefficient that takes any length of `p`, and so has no snapshot. It must not change."""

    function: Callable[..., PyTree]
    name: str = eqx.field(static=True)
    trial: tuple[Any, ...] = eqx.field(static=True)
    """The arguments that gave `value`, with `p` as a tuple."""
    value: complex = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        *before, p = self.trial
        with jax.ensure_compile_time_eval(), jax.disable_jit(), np.errstate(all="ignore"):
            now = self.function(*before, np.array(p, real_dtype()))
        if not np.allclose(now, self.value, epsilon() ** 0.5, 0, equal_nan=True):
            raise ValueError(
                f"The coefficient `{self.name}` has changed since its system was built, and cannot "
                "be recorded as it takes any length of `p`. Build the system again, or index `p`."
            )
        return self.function(*arguments)


def name_of(function: Callable[..., PyTree]) -> str:
    return getattr(function, "__name__", type(function).__name__)


class UserFunction(eqx.Module):
    function: Callable[..., PyTree]
    name: str = eqx.field(static=True)
    takes_s: bool = eqx.field(static=True)
    uses_s: bool = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)
    needs: int = eqx.field(static=True)
    """The shortest `p` that the function accepts."""
    open_ended: bool = eqx.field(static=True)
    """Whether it reads all of a longer `p`, as `jnp.sum(p)` does."""
    places: tuple[int, ...] | None = eqx.field(static=True, default=None)
    """The entries of `p` that the function is given, if not all."""

    def reading(self, places: Sequence[int]) -> "UserFunction":
        """For a longer `p`, in which the present parameters have these places."""
        own = self.places or range(len(places) if self.open_ended else self.needs)
        if not (moved := tuple(places[i] for i in own)):
            return self
        return dataclasses.replace(self, places=moved, needs=max(moved) + 1, open_ended=False)

    def __call__(
        self, s: Inexact[ArrayLike, ""] | None, p: Float[AnyArray, " d"] | None
    ) -> Inexact[Array, ""]:
        if self.places is not None:
            p = namespace(p).stack([cast(Array, p)[i] for i in self.places])
        if not self.takes_s:
            return jnp.reshape(self.function(p), ())
        # A real s would turn a square root of a negative number into NaN.
        value = jnp.reshape(self.function(None if s is None else s + 0j, p), ())
        return value.real if self.is_real and not jnp.iscomplexobj(s) else value


def inspect_function(function: Callable[..., PyTree], name: str, takes_s: bool) -> UserFunction:
    """Probe a function with a NumPy `p`, which refuses an index that JAX would silently clamp.

    A `jit` within the function would turn it into a JAX array, and so is switched off.
    """
    point = np.asarray(0.83 + 0.57j, complex_dtype())[()]

    def call(s: Any, p: Any) -> Any:
        with jax.ensure_compile_time_eval(), jax.disable_jit(), np.errstate(all="ignore"):
            value = jnp.asarray(function(s, p) if takes_s else function(p))
        if value.size != 1:
            raise ValueError(f"it returned shape {value.shape}, not a scalar")
        return value

    def attempt(s: Any, p: Any) -> Any:
        try:
            return call(s, p)
        except Exception:
            return None

    for needs in range(_MOST_PARAMETERS + 1):
        p = np.linspace(0.6, 0.9, needs, dtype=real_dtype())
        try:
            value = call(point, p)
            break
        except Exception as error:
            if needs <= 1:
                cause = error
            # Only a wrong length of p is worth a long search.
            if needs >= (_MOST_PARAMETERS if isinstance(error, IndexError) else 64):
                signature = "(s, p)" if takes_s else "(p)"
                raise TypeError(
                    f"`{name}` must be a JAX function of {signature} that returns a scalar: {cause}"
                ) from cause

    uses_s = takes_s and attempt(None, p) is None
    longer = attempt(point, np.append(p, np.nan))
    if is_traced(value):
        # Its values cannot be read, so go by its result for a real argument.
        is_real = not jnp.iscomplexobj(attempt(point.real, p))
        open_ended = longer is not None
    else:
        mirrored = np.conj(np.asarray(call(point.conjugate(), p)))
        is_real = bool(np.allclose(mirrored, value, 100 * epsilon(), 0, equal_nan=True))
        open_ended = longer is not None and not np.array_equal(longer, value, equal_nan=True)
    try:
        snapshot = Snapshot(function, *[point if uses_s else None] * takes_s, p)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be written with `jax.numpy`, and with `jnp.where` in place of `if`: "
            f"{str(error).splitlines()[0]}"
        ) from error
    # A snapshot has one length of p, so a function that takes any length stays live.
    kept = as_pytree(function, snapshot.key()) if open_ended else _Frozen(snapshot, uses_s, needs)
    if open_ended and not is_traced(value) and not jax.tree.leaves(kept):
        trial = (*[point] * takes_s, tuple(p))
        kept = _Live(kept, name_of(function), trial, complex(np.asarray(value).item()))
    least = max(needs, int(open_ended and not is_traced(value)))
    return UserFunction(kept, name_of(function), takes_s, uses_s, is_real, least, open_ended)
