"""What a simulation returns, and the ways in which it can fail."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._support import is_traced


class Solution(eqx.Module):
    """The result of `simulate`."""

    ts: Float[Array, " times"]
    y: Inexact[Array, "times q"]
    x: Inexact[Array, "times n"] | None
    """The states, if `states=True`."""
    steps: Int[Array, ""]
    """The number of accepted time steps."""
    error: Float[Array, ""] | None
    """The change in `y` when a fixed step is doubled, over the peak of `y`; `None` if not taken."""
    v: Inexact[Array, "times n"] | None = None
    """The velocities, if `states=True` and the system is of second or higher order."""


class Status(enum.IntEnum):
    DONE = 0
    SINGULAR = enum.auto()
    BAD_INPUT = enum.auto()
    TOO_MANY_STEPS = enum.auto()
    STALLED = enum.auto()
    DIVERGED = enum.auto()
    OVERFLOW = enum.auto()
    SINGULAR_MASS = enum.auto()
    SOLVER_FAILED = enum.auto()
    UNRESOLVED = enum.auto()
    SIGNAL_JUMPS = enum.auto()
    TERM_JUMPS = enum.auto()


MESSAGES = {
    Status.SINGULAR: (
        "K(s, p) is singular, or not finite, at a generic s, so the equations do not determine "
        "the state. Look for an empty row or column shared by all its matrices."
    ),
    Status.BAD_INPUT: "`u` gave NaN or Inf between `ts[0]` and `ts[-1]`.",
    Status.TOO_MANY_STEPS: (
        "The simulation used up `max_steps` before `ts[-1]`. Raise `max_steps` or `rtol`, and "
        "check that the model is stable."
    ),
    Status.STALLED: (
        "The simulation failed: the step size fell to rounding level. The solution blows up, `u` "
        "is not finite there, or the algebraic equations have no solution or an index above 1. "
        "For a higher index, give `dt`."
    ),
    Status.DIVERGED: (
        "The simulation failed: the implicit equations of a step did not converge. Either the "
        "solution blows up, or `dt` must be smaller."
    ),
    Status.OVERFLOW: "The simulation failed: the solution blows up, and reached NaN or Inf.",
    Status.SINGULAR_MASS: (
        "`solver` needs an invertible E or M, but it is singular. Leave `solver` out."
    ),
    Status.SOLVER_FAILED: (
        "The simulation failed in `solver`. The solution blows up, or is too stiff for it."
    ),
    Status.UNRESOLVED: (
        "The simulation runs, but no steps were found that resolve its derivative. That is not "
        "finite, or has modes too fast for `max_steps`. Raise `max_steps` or `rtol`, or give `dt`."
    ),
    Status.SIGNAL_JUMPS: (
        "This derivative of `simulate` would miss a switch: `u`, `p` or `history` jumps at a time "
        "that moves with what you differentiate by, or has a corner there in a second derivative. "
        "Smooth the switch, as in `jax.nn.sigmoid((t - t1) / width)`, or take differences. For the "
        "derivative by an input delay, give `dt`; for that by `ts`, leave `dt` out."
    ),
    Status.TERM_JUMPS: (
        "This derivative of `simulate` would miss a switch: the motion crosses a jump of a "
        "nonlinear term, or a corner in a second derivative. Smooth the term, as by `jnp.tanh` or "
        "`jax.nn.softplus`, or take differences."
    ),
}


class RawSolution(NamedTuple):
    """The unchecked result of a stepper."""

    y: Inexact[Array, "times q"]
    x: Inexact[Array, "times width"] | None
    """The states, and beside them the velocities if there are any."""
    steps: Int[Array, ""]
    status: Int[Array, ""]
    reached: Float[Array, ""]
    """The time since the start at which the stepper stopped."""


def check_run(run: RawSolution, ts: Array) -> tuple[Array, Array | None]:
    if is_traced(run.status):
        messages = [MESSAGES.get(status, "") for status in Status]
        # As a factor, the check is needed for a gradient too, and cannot be pruned from it.
        one = eqx.branched_error_if(jnp.ones(()), run.status.any(), run.status.max(), messages)
        return jax.tree.map(lambda a: one * a, (run.y, run.x))
    first = int(np.argmax(np.asarray(run.status) != 0))
    status = Status(int(np.ravel(run.status)[first]))
    if status is Status.DONE:
        return run.y, run.x
    where = f" This is row {first} of `p`." if np.ndim(run.status) else ""
    if status in (Status.TOO_MANY_STEPS, Status.STALLED, Status.DIVERGED):
        ts, reached = jax.lax.stop_gradient((ts, run.reached))
        where += f" It stopped at t = {float(ts[0]) + np.ravel(reached)[first]:.6g}."
    raise ValueError(MESSAGES[status] + where)
