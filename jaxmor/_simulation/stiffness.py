"""Whether a small model can skip the implicit method, judged on the host."""

import numpy as np
from jaxtyping import Float

from .._model import System, companion, power_blocks, terms_of, uses_velocity
from .._support import AnyArray, epsilon, is_traced
from .plan import StepPlan
from .problem import mass_uses_p, time_order
from .signals import PiecewiseLinear, Signal
from .steppers import FEWEST_STEPS, STABILITY_LIMIT, explicit_step_budget

_LARGEST = 400
"""The most states in first-order form. Beyond that, products of matrices cost too much."""


def _is_invertible(mass: np.ndarray, rtol: float) -> bool:
    """Whether its inverse costs less accuracy than the tolerance."""
    if is_traced(mass) or not np.isfinite(mass).all():
        return False
    for axis in (0, 1) * 3:
        sizes = np.abs(mass).max(axis=axis, keepdims=True)
        if not sizes.all():
            return False
        mass = mass / np.sqrt(sizes)
    return bool(10 * epsilon() * np.linalg.cond(mass, 1).real <= rtol)


def _fastest_rate(blocks: list[np.ndarray]) -> float:
    """The largest modulus of a pole, which limits the step of an explicit method."""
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
    eager: bool,
    scheduled: bool,
) -> StepPlan | None:
    """A faster plan than the adaptive Radau method, if there is one."""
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
    # Only an eager call can start again when the explicit method gives up.
    if not (exact or eager):
        return None
    # A batch is not one kernel, so its many cheap stages cost more.
    reach = STABILITY_LIMIT * explicit_step_budget(len(ts)) / (1 if p.ndim == 1 else 4)
    for row in [p] if p.ndim == 1 else p[:1] if is_traced(p) else p:
        (mass,) = power_blocks(system.K, row, [d])
        if not _is_invertible(mass, float(rtol)):
            return None
        if not exact:
            rate = _fastest_rate(power_blocks(system.K, row, range(d + 1)))
            if rate * np.ptp(ts) > reach:
                return None
    return StepPlan(0, "exact", even=_is_even(ts)) if exact else plan._replace(stepper="explicit")
