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
    states, slopes = jnp.tensordot(weights, k[:-1], 1), k[-1] - k[-2]
    return (jnp.abs(slopes) / allowed).max() > STABILITY_LIMIT * (jnp.abs(states) / allowed).max()


def run_explicit(problem: TimeProblem, tolerance: Tolerance, max_steps: int) -> RawSolution:
    # diffrax is slow to import, and the other steppers do not need it.
    import diffrax

    solver, term = diffrax.Dopri8(scan_kind="lax"), diffrax.ODETerm(field)  # type: ignore[arg-type]
    args, start = (problem, invert_mass(problem)[0]), jnp.zeros_like(problem.span)

    def attempt(t: Array, end: Array, state: PyTree[Array], memory: PyTree[Array]) -> TrialStep:
        (before, slope), (peaks, held) = state, memory
        z, error, dense, slope, _ = solver.step(term, t, end, before, args, slope, False)
        peaks = jnp.maximum(peaks, jnp.abs(z))
        allowed = tolerance.allowed(peaks, jnp.maximum(jnp.abs(before), jnp.abs(z)))
        ratio = jnp.where(error == 0, 0, jnp.abs(error) / allowed).max()
        ratio = jnp.where(jnp.isfinite(z.sum() + error.sum()), ratio, jnp.inf)
        held = jnp.maximum(
            held + 2 * _is_stability_limited(solver.tableau, dense["k"], allowed) - 1, 0
        )
        gives_up = (held > _STIFF_STEPS) & (
            problem.span - end > explicit_step_budget(len(problem.ts)) * (end - t)
        )
        curve = solver.interpolation_cls(t0=t, t1=end, **dense)

        def read(time: Array) -> Array:
            return channels_at(time, curve.evaluate(time), args)

        return TrialStep((z, slope), (peaks, held), ratio, read, gives_up)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex dtype support")
        state = problem.z0, solver.init(term, start, problem.span, problem.z0, args)
        method = AdaptiveMethod(attempt, 8, state, (jnp.abs(problem.z0), jnp.array(0)))
        return outputs.read_sorted(
            problem, lambda queries: integrate(problem, method, queries, max_steps)[0]
        )
