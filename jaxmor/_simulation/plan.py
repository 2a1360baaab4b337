"""The choice of a stepper, and the static sizes that it needs."""

import math
from typing import Literal, NamedTuple

import numpy as np

from .._model import System, uses_velocity
from .._support import AnyArray, as_count, check_size, epsilon, is_traced
from .problem import mass_uses_p, time_order

_DEFAULT_STEPS = 1000
"""Fixed steps without `dt`: some twenty a period for fifty periods."""
_MAX_STEPS = 100_000
"""Adaptive steps without `max_steps`. A gradient reserves memory for all of them."""
_SMALL_RING = 2**12
"""A history of this many numbers costs nothing, so all shorter delays share its program."""


class StepPlan(NamedTuple):
    """The static part of a simulation."""

    steps: int
    """The number of fixed steps, or the limit on adaptive ones."""
    stepper: Literal["adaptive", "fixed", "explicit", "exact", "chosen"] = "adaptive"
    slots: int = 0
    """How many past steps the delays need."""
    estimate: bool = False
    even: bool = False
    """Whether `ts` is evenly spaced, for the exact stepper."""
    fused: bool = False
    """Whether the loop over time is compiled as one kernel."""


def _needs_fixed_step(system: System) -> bool:
    others = [system.C] if system.D is None else [system.C, system.D]
    return (
        not all(c.is_monomial for c in system.K.coefficients)
        or any(c.power or c.has_memory for c in system.B.coefficients)
        or any(c.has_memory for total in others for c in total.coefficients)
    )


def check_solver(system: System, solver: object, dt: AnyArray | None, scheduled: bool) -> None:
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
    if time_order(system) == 1 and uses_velocity(system):
        raise ValueError("`solver` cannot serve a term in x' of a first-order model. Leave it out.")
    if scheduled and mass_uses_p(system):
        raise ValueError("`solver` needs an E or M that does not change with time. Leave it out.")
    if system.solver != "dense":
        raise ValueError(
            "`solver` needs a dense model, and this one is sparse. Leave it out, or use "
            "`system.with_solver('dense')`."
        )
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"`solver` {type(solver).__name__} has no error estimate, so give `dt`.")


def _slots(system: System, h: AnyArray | float | None, steps: int) -> int:
    taus = [c.tau for c in system.K.coefficients if c.is_delay]
    if not taus:
        return 0
    if h is None or is_traced(h, taus):
        return steps + 1
    # Rounding up lets nearby delays share one compiled program.
    needed = max(max(map(float, taus)) / float(h) + 3, _SMALL_RING / (4 * system.order))
    return min(2 ** math.ceil(math.log2(needed)), steps + 1)


def make_plan(
    system: System,
    ts: AnyArray,
    dt: AnyArray | None,
    max_steps: int | None,
    rtol: AnyArray | None,
    states: bool,
    solver: object,
    finer: int = 1,
) -> StepPlan:
    """`finer` multiplies the default number of fixed steps."""
    limit = None if max_steps is None else as_count(max_steps, "max_steps")
    span = None if is_traced(ts) else float(np.ptp(ts))
    if dt is None and not _needs_fixed_step(system):
        steps = limit or _MAX_STEPS + len(ts) * (1 + len(system.B.coefficients))
        return StepPlan(steps, "adaptive" if solver is None else "chosen")
    if dt is None:
        # Both this grid and the one twice as coarse contain evenly spaced `ts`.
        pairs = 2 * (len(ts) - 1)
        steps = finer * pairs * -(-_DEFAULT_STEPS // pairs)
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
        return StepPlan(steps + 1, "chosen")
    slots = _slots(system, span / steps if dt is None and span else dt, steps)
    remembers = states or any(c.has_memory for c in system.K.coefficients)
    width = (
        system.n_inputs + system.n_outputs + remembers * min(time_order(system), 2) * system.order
    )
    size = 4 * (steps * width + slots * system.order)
    remedy = "Choose a larger `dt`, or reduce the model."
    check_size((size,), f"The record of {steps:,} steps", remedy)
    return StepPlan(steps, "fixed", slots, dt is None or rtol is not None)
