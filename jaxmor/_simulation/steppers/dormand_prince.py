"""Dormand and Prince's method of order 8, for a small model that is not stiff.

It gives up where the model turns out stiff, so its caller must be able to start again.

Prince and Dormand, "High order embedded Runge-Kutta formulae", J. Comput. Appl. Math. 7 (1981). The
test for stiffness follows Hairer and Wanner, "Solving Ordinary Differential Equations II", IV.2.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..problem import TimeProblem
from ..solution import RawSolution
from . import outputs
from .step_control import AdaptiveMethod, Tolerance, TrialStep, integrate
from .vector_field import channels_at, field, invert_mass

STABILITY_LIMIT = 3.0
"""A step of this many times the fastest time constant is limited by that, not by its error."""
_STIFF_STEPS = 15
"""So many such steps, net of the others, are no passing transient."""


def explicit_step_budget(times: int) -> int:
    """How many steps stability may dictate before an implicit method is the cheaper one."""
    return max(times, 500)


def _is_stability_limited(tableau: Any, k: Array, allowed: Float[Array, "d n"]) -> Bool[Array, ""]:
    """The last two stages lie at one time, so their difference shows the fastest rate."""
    weights = tableau.a_lower[-1] - np.append(tableau.a_lower[-2], 0)
    between_states = jnp.abs(jnp.tensordot(weights, k[:-1], 1)) / allowed
    between_slopes = jnp.abs(k[-1] - k[-2]) / allowed
    return between_slopes.max() > STABILITY_LIMIT * between_states.max()


def _error_ratio(z: Array, error: Array, allowed: Array) -> Float[Array, ""]:
    """The largest error over what is allowed; infinite if the step has overflowed."""
    ratio = jnp.where(error == 0, 0, jnp.abs(error) / allowed).max()
    return jnp.where(jnp.isfinite(z.sum() + error.sum()), ratio, jnp.inf)


def run_explicit(problem: TimeProblem, tolerance: Tolerance, max_steps: int) -> RawSolution:
    # diffrax is slow to import, and the other steppers do not need it.
    import diffrax

    solver = diffrax.Dopri8(scan_kind="lax")
    term = diffrax.ODETerm(field)  # type: ignore[arg-type, var-annotated]
    args = (problem, invert_mass(problem)[0])
    budget = explicit_step_budget(len(problem.ts))

    def attempt(t: Array, end: Array, state: PyTree[Array], memory: PyTree[Array]) -> TrialStep:
        before, slope = state
        peaks, stiff_steps = memory
        z, error, dense, slope, _ = solver.step(term, t, end, before, args, slope, False)
        peaks = jnp.maximum(peaks, jnp.abs(z))
        allowed = tolerance.allowed(peaks, jnp.maximum(jnp.abs(before), jnp.abs(z)))
        ratio = _error_ratio(z, error, allowed)

        is_limited = _is_stability_limited(solver.tableau, dense["k"], allowed)
        stiff_steps = jnp.maximum(stiff_steps + jnp.where(is_limited, 1, -1), 0)
        exceeds_budget = problem.span - end > budget * (end - t)
        gives_up = (stiff_steps > _STIFF_STEPS) & exceeds_budget

        curve = solver.interpolation_cls(t0=t, t1=end, **dense)

        def read(time: Array) -> Array:
            return channels_at(time, curve.evaluate(time), args)

        return TrialStep((z, slope), (peaks, stiff_steps), ratio, read, gives_up)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex dtype support")
        slope = solver.init(term, jnp.zeros_like(problem.span), problem.span, problem.z0, args)
        method = AdaptiveMethod(
            attempt,
            error_order=8,
            state=(problem.z0, slope),
            memory=(jnp.abs(problem.z0), jnp.array(0)),
        )
        return outputs.read_sorted(
            problem, lambda queries: integrate(problem, method, queries, max_steps).run
        )
