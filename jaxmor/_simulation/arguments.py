"""Checks on the arguments of `simulate`, and the choice of a stepper."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import (
    as_count,
    as_numbers,
    as_real,
    check_size,
    epsilon,
    fail_if,
    is_traced,
    namespace,
)
from .._system import System
from .problem import has_memory, is_delay, time_order
from .signals import Constant, read_function

_DEFAULT_STEPS = 1000
_MAX_STEPS = 100_000
_SMALL_RING = 2**12


class Plan(NamedTuple):
    """The static part of a simulation."""

    steps: int
    """The number of fixed steps, or the limit on adaptive ones."""
    fixed: bool = False
    slots: int = 0
    """How many past steps the delays need."""
    estimate: bool = False


def read_parameters(system: System, p: Any) -> Any:
    """One vector, or several as rows."""
    array = as_real(() if p is None else p, "p")
    if array.ndim != 2 or not len(array):
        return system._parameters(array)
    system._check_parameter_count(array.shape[1], "p")
    return array


def read_times(ts: Any) -> Any:
    ts = as_real(ts, "ts")
    if ts.ndim != 1 or len(ts) < 2:
        raise ValueError(f"`ts` must be a vector of at least two times, got shape {ts.shape}.")
    xp = namespace(ts)
    gaps = xp.diff(ts)
    return fail_if(
        ts,
        ~((gaps > 0) & xp.isfinite(gaps)),
        "`ts` must be finite and strictly increasing.",
        lambda i: f"ts[{i + 1}] = {ts[i + 1]:g} follows ts[{i}] = {ts[i]:g}:",
    )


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
    n, K = system.order, system.K.coefficients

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
        if any(map(has_memory, coefficients)):
            raise ValueError("`history` cannot be given for a fractional or general K or C.")
        if not any(map(is_delay, coefficients)):
            raise ValueError("`history` needs a delay in K or C. Give the initial state as `x0`.")
        if callable(history):
            history = read_function(history, "history", n, "state")
        else:
            history = Constant(vector(history, "history"))
    return vector(x0, "x0"), vector(v0, "v0"), history


def check_proper(system: System) -> None:
    """Refuse a system whose output would need derivatives of the input, or its future."""
    d = time_order(system)
    if any(is_delay(c) and c.power > d for c in system.K.coefficients):
        raise ValueError(
            "`system` cannot be simulated: a delayed term of K has a higher power of s than all "
            "the others, so the equation is of advanced type."
        )
    b, c, feedthrough = (
        max((c.power for c in coefficients if not has_memory(c)), default=0)
        for coefficients in (
            system.B.coefficients,
            system.C.coefficients,
            () if system.D is None else system.D.coefficients,
        )
    )
    if feedthrough or c > d or (b + c > d and not any(map(has_memory, system.K.coefficients))):
        raise ValueError(
            f"`system` is improper and cannot be simulated: B, C and D have degrees {b}, {c} and "
            f"{feedthrough} in s against {d} for K, so the output would differentiate the input."
        )


def _needs_fixed_step(system: System) -> bool:
    others = [system.C] if system.D is None else [system.C, system.D]
    return (
        not all(c.is_monomial for c in system.K.coefficients)
        or any(c.power or has_memory(c) for c in system.B.coefficients)
        or any(has_memory(c) for total in others for c in total.coefficients)
    )


def check_solver(system: System, solver: Any, dt: Any) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"`solver` must be a diffrax solver such as `diffrax.Tsit5()`, got {solver!r}."
        )
    if _needs_fixed_step(system):
        raise ValueError(
            "`solver` only serves ordinary differential equations, not state delays, fractional "
            "or general coefficients, or derivatives of the input. Leave it out."
        )
    if system.solver != "dense":
        raise ValueError(
            "`solver` needs a dense model, and this one is sparse. Leave it out, or use "
            "`system.with_solver('dense')`."
        )
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"`solver` {type(solver).__name__} has no error estimate, so give `dt`.")


def _slots(system: System, h: Any, steps: int) -> int:
    taus = [c.tau for c in system.K.coefficients if is_delay(c)]
    if not taus:
        return 0
    if h is None or is_traced(h, taus):
        return steps + 1
    # Rounding up lets nearby delays share one compiled program.
    needed = max(max(map(float, taus)) / float(h) + 3, _SMALL_RING / (4 * system.order))
    return min(2 ** math.ceil(math.log2(needed)), steps + 1)


def make_plan(
    system: System, ts: Any, dt: Any, max_steps: Any, rtol: Any, states: bool, solver: Any
) -> Plan:
    limit = None if max_steps is None else as_count(max_steps, "max_steps")
    span = None if is_traced(ts) else float(np.ptp(ts))
    if dt is None and not _needs_fixed_step(system):
        return Plan(limit or _MAX_STEPS + len(ts) * (1 + len(system.B.coefficients)))
    if dt is None:
        # Both this grid and the one twice as coarse contain evenly spaced `ts`.
        pairs = 2 * (len(ts) - 1)
        steps = pairs * -(-_DEFAULT_STEPS // pairs)
    elif span is not None and not is_traced(dt):
        steps = max(1, math.ceil(span / float(dt) * (1 - epsilon() ** 0.7)))
    elif limit is None:
        raise ValueError(
            "`dt` with a traced `ts` or `dt` leaves the number of steps unknown. Give it as "
            "`max_steps`, or make `ts` with NumPy or outside `jit`."
        )
    else:
        steps = limit
    if limit is not None and steps > limit:
        raise ValueError(f"`max_steps` is {limit}, but the fixed step takes {steps}. See `dt`.")
    if solver is not None:
        return Plan(steps + 1)
    slots = _slots(system, span / steps if dt is None and span else dt, steps)
    remembers = states or any(map(has_memory, system.K.coefficients))
    kept = 4 * (steps * (system.n_inputs + system.n_outputs + remembers * system.order))
    check_size(
        (kept + 4 * slots * system.order,),
        f"The record of {steps:,} steps",
        "Choose a larger `dt`, or reduce the model.",
    )
    return Plan(steps, True, slots, dt is None or rtol is not None)
