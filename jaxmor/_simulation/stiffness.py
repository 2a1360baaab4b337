"""Whether a small model can skip the implicit method, judged on the host."""

import numpy as np
from jaxtyping import Float

from .._model import System, companion, power_blocks, terms_of, uses_velocity, validity_of
from .._support import AnyArray, epsilon, is_traced
from .plan import StepPlan
from .problem import mass_uses_p, time_order
from .signals import Held, PiecewiseLinear, Signal
from .steppers import FEWEST_STEPS, STABILITY_LIMIT, explicit_step_budget

_LARGEST = 400
"""The most states in first-order form. Beyond that, products of matrices cost too much."""


def is_invertible(mass: np.ndarray, rtol: float) -> bool:
    """Whether its inverse costs less accuracy than the tolerance."""
    if is_traced(mass) or not np.isfinite(mass).all():
        return False
    for axis in (0, 1) * 3:
        sizes = np.abs(mass).max(axis=axis, keepdims=True)
        if not sizes.all():
            return False
        mass = mass / np.sqrt(sizes)
    return bool(10 * epsilon() * np.linalg.cond(mass, 1).real <= rtol)


def typical_parameters(system: System) -> Float[np.ndarray, "rows d"]:
    """The middle and the ends of a reduced model's box; or else one vector with no pattern."""
    box = validity_of(system).box
    if box is None or is_traced(box):
        return 0.6 + 0.3 * np.cos(1.0 + np.arange(system.n_parameters))[None]
    return np.stack([np.mean(box, axis=0), *np.asarray(box)])


def _fastest_rate(blocks: list[np.ndarray]) -> float:
    """The largest modulus of a pole, which limits the step of an explicit method."""
    if is_traced(blocks):
        return np.inf
    A = companion(blocks)[0]
    n = len(blocks[0])
    A[-n:] = np.linalg.solve(blocks[-1], A[-n:])
    return np.abs(np.linalg.eigvals(A)).max() if np.isfinite(A).all() else np.inf


def _is_even(ts: AnyArray) -> bool:
    grid = np.linspace(ts[0], ts[-1], len(ts))
    return bool(np.abs(ts - grid).max() <= 4 * epsilon() * np.abs(ts).max())


def nonstiff_plan(
    system: System,
    u: Signal,
    ts: Float[AnyArray, " times"],
    p: Float[AnyArray, "*runs d"],
    plan: StepPlan,
    rtol: AnyArray,
    can_restart: bool,
    scheduled: bool,
) -> StepPlan | None:
    """A faster plan than the adaptive Radau method, if there is one.

    The explicit method may give up, and so needs a caller that `can_restart`.
    """
    d = time_order(system)
    if (
        plan.stepper != "adaptive"
        or system.solver != "dense"
        or (d == 1 and uses_velocity(system))
        or d * system.order > _LARGEST
        or not all(c.is_monomial for c in system.B.coefficients)
        or is_traced(rtol)
        or (scheduled and mass_uses_p(system))
    ):
        return None
    exact = (
        isinstance(u, PiecewiseLinear)
        and not scheduled
        and not terms_of(system)
        and all(c.is_monomial for c in system.C.coefficients)
        # The exact stepper halves its longest step only so often.
        and not is_traced(ts)
        and np.diff(ts).max() <= 1e6 * np.diff(ts).min()
        # A limit that no adaptive run could meet stays an error.
        and plan.steps >= max(len(ts), FEWEST_STEPS)
    )
    if not exact and (not can_restart or is_traced(system.K, ts)):
        return None
    # Its last stage is the next step's first, so it cannot end on a jump.
    if not exact and isinstance(u, Held):
        return None
    # A batch is not one kernel, so its many cheap stages cost more.
    reach = STABILITY_LIMIT * explicit_step_budget(len(ts)) / (1 if p.ndim == 1 else 4)
    rows = [p] if p.ndim == 1 else p[:1] if is_traced(p) else p
    if not exact and is_traced(p):
        # A wrong guess at the stiffness costs only time. One at the mass would cost accuracy.
        if mass_uses_p(system):
            return None
        rows = typical_parameters(system)
    for row in rows:
        (mass,) = power_blocks(system.K, row, [d])
        if not is_invertible(mass, float(rtol)):
            return None
        if not exact:
            rate = _fastest_rate(power_blocks(system.K, row, range(d + 1)))
            if rate * np.ptp(ts) > reach:
                return None
    return StepPlan(0, "exact", even=_is_even(ts)) if exact else plan._replace(stepper="explicit")
