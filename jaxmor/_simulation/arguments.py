"""Checks on the arguments of `simulate`."""

import math
from collections.abc import Callable
from typing import Any

from .._model import System, check_box, check_parameter_count, coefficients_of, read_parameters
from .._support import as_numbers, as_real, fail_if, namespace
from .problem import time_order
from .signals import Constant, TimeFunction, read_function, trace, values_taken


def read_runs(system: System, p: Any) -> Any:
    """One vector, or several as rows."""
    array = as_real(() if p is None else p, "p")
    if array.ndim != 2 or not len(array):
        return read_parameters(system, array)
    check_parameter_count(system, array.shape[1], "p")
    return check_box(system, array, array)


def read_schedule(system: System, p: Callable[..., Any], ts: Any) -> tuple[TimeFunction, Any]:
    """Parameters that change with time, and rows of their values, with those at the start first."""
    schedule = trace(p, "p")
    result = schedule.snapshot.result
    if result.ndim > 1 or result.dtype.kind == "c":
        raise ValueError(
            f"`p(t)` must be a real vector, got {result.dtype} of shape {result.shape}. Use "
            "`jax.vmap` for many."
        )
    check_parameter_count(system, result.size, "p(t)")
    for c in coefficients_of(system):
        if c.has_memory and c.uses_p:
            kind = "a general function of s" if c.is_opaque else "a fractional power of s"
            raise ValueError(
                f"`p` cannot change with time: a coefficient that depends on it holds {kind}, "
                "which sums over the past, and the model does not say at which time p counts there."
            )
    rows = values_taken(schedule, ts)
    rows = namespace(rows).asarray(rows)
    message = "`p` gave NaN or Inf between `ts[0]` and `ts[-1]`."
    return schedule, fail_if(rows, ~namespace(rows).isfinite(rows), message)


def read_times(ts: Any) -> Any:
    ts = as_real(ts, "ts")
    if ts.ndim != 1 or len(ts) < 2:
        raise ValueError(f"`ts` must be a vector of at least two times, got shape {ts.shape}.")
    xp = namespace(ts)
    gaps = xp.diff(ts)

    def where(i: int) -> str:
        return f"ts[{i + 1}] = {ts[i + 1]:g} follows ts[{i}] = {ts[i]:g}:"

    bad = ~((gaps > 0) & xp.isfinite(gaps))
    return fail_if(ts, bad, "`ts` must be finite and strictly increasing.", where)


def read_positive(value: Any, name: str, below: float = math.inf) -> Any:
    if value is None:
        return None
    value = as_real(value, name)
    limit = "" if below == math.inf else f" below {below:g}"
    message = f"`{name}` must be a positive number{limit}."
    if value.shape != ():
        raise ValueError(f"{message} Got shape {value.shape}.")
    return fail_if(value, ~((value > 0) & (value < below)), message, lambda _: f"Got {value}:")


def read_start(system: System, x0: Any, v0: Any, history: Any) -> tuple[Any, Any, Any]:
    n = system.order
    K = system.K.coefficients

    def vector(value: Any, name: str) -> Any:
        if value is None:
            return None
        value = as_numbers(value, name)
        if value.shape != (n,) and not (n == 1 and value.shape == ()):
            raise ValueError(
                f"`{name}` must have shape {(n,)}, one value per state, got {value.shape}."
            )
        return value.reshape(n)

    for name, value in {"x0": x0, "v0": v0, "history": history}.items():
        if value is not None and any(c.is_opaque for c in K):
            raise ValueError(
                f"`{name}` has no meaning when K holds a general function of s. Write K with "
                "powers of s and `delay`, or start at rest."
            )
    if v0 is not None and time_order(system) < 2:
        raise ValueError("`v0` needs a second-order system, but K has no s^2 term.")
    if history is not None:
        coefficients = (*K, *system.C.coefficients)
        if any(c.has_memory for c in coefficients):
            raise ValueError("`history` cannot be given for a fractional or general K or C.")
        if not any(c.is_delay for c in coefficients):
            raise ValueError("`history` needs a delay in K or C. Give the initial state as `x0`.")
        if callable(history):
            history = read_function(history, "history", n, "state")
        else:
            history = Constant(vector(history, "history"))
    return vector(x0, "x0"), vector(v0, "v0"), history


def check_proper(system: System) -> None:
    """Refuse a system whose output would need derivatives of the input, or its future."""
    d = time_order(system)
    if any(c.is_delay and c.power > d for c in system.K.coefficients):
        raise ValueError(
            "`system` cannot be simulated: a delayed term of K has a higher power of s than all "
            "the others, so the equation is of advanced type."
        )
    b, c, feedthrough = (
        max((c.power for c in coefficients if not c.has_memory), default=0)
        for coefficients in (x.coefficients if x else () for x in (system.B, system.C, system.D))
    )
    if feedthrough or c > d or (b + c > d and not any(c.has_memory for c in system.K.coefficients)):
        raise ValueError(
            f"`system` is improper and cannot be simulated: B, C and D have degrees {b}, {c} and "
            f"{feedthrough} in s against {d} for K, so the output would differentiate the input."
        )
