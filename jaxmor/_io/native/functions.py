"""A user's functions in the native format: their names, and values by which to know them again."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..._support import complex_dtype, epsilon, real_dtype

OF_ELEMENTS = ("x,data", "x,v,data")
SIGNATURES = {key: key.split(",") for key in ("p", "s,p", "x", "x,u,p", "z", *OF_ELEMENTS)}

Provider = Callable[[str, object], Callable[..., ArrayLike] | None]
_providers: list[Provider] = []

Samples = dict[str, PyTree[np.ndarray]]
"""For each argument an array with one row per call. A missing argument is passed as `None`."""

_CANCELLATION = 1e3
"""A small entry may be off by so many roundings of the largest one in its result."""

_UNDERFLOW = 1e-30
"""Values below this can vanish on the way in single precision."""


def provide_functions(provider: Provider) -> None:
    """Let a layer above supply the functions of its own models, so that `load` need not ask.

    `provider(name, given)` gets a stored name and what the user passed under it, or `None`. It
    returns the function, or `None` if the name is not its own. That is checked like any other.
    """
    _providers.append(provider)


def find_function(name: str, given: object) -> object:
    provided = (provider(name, given) for provider in _providers)
    return next((function for function in provided if function is not None), given)


def unique_names(names: list[str]) -> list[str]:
    """The names, with `_1`, `_2`, ... after those that occur more than once."""
    names = [name.strip("<>") or "function" for name in names]
    counts, used, result = collections.Counter(names), set(names), []
    for name in names:
        if counts[name] > 1:
            name = next(n for i in range(1, 2 * len(names) + 1) if (n := f"{name}_{i}") not in used)
            used.add(name)
        result.append(name)
    return result


def coefficient_samples(takes_s: bool, parameters: int) -> Samples:
    # Several scales, since a function can vanish, overflow or be undefined at any one.
    scales = np.array([[1.0], [3.1], [0.013], [170.0], [-1.0]])
    p = scales * np.random.RandomState(0).uniform(0.5, 1, (len(scales), parameters))
    s = np.array([0.83 + 0.57j, 0.21 + 9.7j, 0.004 + 0.011j, 0.3 + 410j, 1.9 - 2.3j])
    return {"s": s, "p": p} if takes_s else {"p": p}


def elementwise_samples(arguments: int) -> Samples:
    scales = np.geomspace(1e-7, 1e2, 10)[:, None] * [[[1]], [[-1]]]
    sizes = np.random.RandomState(0).uniform(0.3, 1, (*scales.shape[:2], arguments))
    return {"z": (scales * sizes).reshape(-1, arguments)}


def element_samples(count: int, k: int, velocity: bool, data: PyTree[ArrayLike]) -> Samples:
    """States of many sizes, since their unit is not known, for elements from all over the mesh."""
    z = elementwise_samples(2 * k)["z"]
    z *= np.random.RandomState(1).choice([-1, 1], z.shape)
    rows = np.linspace(0, count - 1, len(z)).astype(int)
    samples = {"x": z[:, :k], "data": jax.tree.map(lambda a: np.asarray(a)[rows], data)}
    return samples | ({"v": z[:, k:]} if velocity else {})


def samples_about(**centres: ArrayLike | None) -> Samples:
    """One point near the centre, where the function is surely defined, and one further off."""
    random, steps = np.random.RandomState(0), np.array([[0.01], [0.7]])
    given = {key: np.asarray(value) for key, value in centres.items() if value is not None}
    return {
        key: x + steps * np.where(x == 0, 1, np.abs(x)) * random.uniform(-1, 1, (2, len(x)))
        for key, x in given.items()
    }


def evaluate(function: Callable[..., ArrayLike], signature: str, samples: Samples) -> np.ndarray:
    def argument(key: str, row: int) -> Any:
        if key not in samples:
            return None
        value = np.asarray(samples[key][row], complex_dtype() if key == "s" else real_dtype())
        # A coefficient gets NumPy's `p`, which refuses an index that JAX would clamp.
        return jnp.asarray(value) if "x" in samples else value[()]

    def call(row: int) -> Any:
        given = [argument(key, row) for key in SIGNATURES[signature]]
        return function(*(jnp.asarray(given[0]) if signature == "z" else given))

    count = len(jax.tree.leaves(samples)[0])
    if signature in OF_ELEMENTS:
        # An element's function is long, and each of its operations would be compiled alone.
        batch = jax.jit(jax.vmap(lambda *row: jnp.ravel(jnp.asarray(function(*row)))))
        values = np.asarray(batch(*(samples[key] for key in SIGNATURES[signature])))
    else:
        with np.errstate(all="ignore"):
            values = np.stack([np.ravel(call(i)) for i in range(count)])
    return values if values.dtype.kind in "fc" else values.astype(real_dtype())


def check_same(
    function: object, name: str, signature: str, samples: Samples, expected: np.ndarray
) -> None:
    """Raise unless the function gives the `expected` values, to half the digits."""
    what = f"`functions[{name!r}]`"
    if not callable(function):
        raise TypeError(f"{what} must be a function, got {type(function).__name__}.")
    problem = f"{what} is not the function of ({signature}) that was saved"
    try:
        values = evaluate(function, signature, samples)
    except Exception as error:
        raise ValueError(f"{problem}: calling it raised {error!r}.") from error
    if values.shape != expected.shape:
        raise ValueError(
            f"{problem}: it returns {values.shape[1]} values, not {expected.shape[1]}."
        )
    # Rounding differs between machines, and between equal formulas.
    eps = max(epsilon(), float(np.finfo(expected.dtype).eps))
    known = np.isfinite(expected)
    size = np.abs(np.where(known, expected, 0))
    allowed = eps**0.5 * size + _CANCELLATION * eps * size.max(axis=1, keepdims=True)
    allowed += _UNDERFLOW * (eps > np.finfo(float).eps)
    if signature in ("z", *OF_ELEMENTS):
        # Near rest, a formula such as exp(z) - 1 errs by the size of its parts.
        allowed = allowed + eps**0.5 * np.median(size)
    with np.errstate(all="ignore"):
        wrong = known & ~(np.abs(values - expected) <= allowed)
    for i, j in np.argwhere(wrong)[:1]:
        raise ValueError(
            f"{problem}: at a stored point it gives {values[i, j]:.10g}, not {expected[i, j]:.10g}."
        )
