"""A diffrax solver of the user's choice, on a dense model."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from ..._support import Scalar, batches_can_deadlock
from ..problem import TimeProblem
from ..signals import PiecewiseLinear
from ..solution import RawSolution, Status
from . import outputs
from .step_control import FEWEST_STEPS, Tolerance, arrivals
from .vector_field import channels_at, field, invert_mass

if TYPE_CHECKING:
    import diffrax


def _controller(problem: TimeProblem, tolerance: Tolerance) -> Any:
    import diffrax

    atol = tolerance.atol
    if atol is None:
        size = jnp.maximum(tolerance.sizes[0], jnp.abs(problem.z0).max())
        atol = 0.01 * tolerance.rtol * jnp.where(size > 0, size, 1)
    longest = jnp.minimum(problem.span / FEWEST_STEPS, 3 * jnp.diff(problem.times).max())
    controller = diffrax.PIDController(tolerance.rtol, atol, dtmax=longest)
    kinks = problem.times if isinstance(problem.u, PiecewiseLinear) else None
    jumps = jnp.sort(jnp.stack(arrivals(problem))) if arrivals(problem) else None
    if kinks is None and jumps is None:
        return controller
    return diffrax.ClipStepSizeController(controller, step_ts=kinks, jump_ts=jumps)


def run_diffrax(
    problem: TimeProblem,
    solver: "diffrax.AbstractSolver",
    tolerance: Tolerance,
    h: Scalar | None,
    max_steps: int,
) -> RawSolution:
    import diffrax

    if batches_can_deadlock():
        from .serial import without_batches

        solver = without_batches(solver)
    inverse, regular = invert_mass(problem)
    saves = [diffrax.SubSaveAt(ts=row, fn=channels_at) for row in outputs.reading_times(problem)]
    adaptive = h is None
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),  # type: ignore[arg-type]
        solver,
        jnp.zeros_like(problem.span),
        problem.span,
        h,
        problem.z0,
        (problem, inverse),
        saveat=diffrax.SaveAt(subs=[*saves, diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=(
            _controller(*jax.lax.stop_gradient((problem, tolerance)))
            if adaptive
            else diffrax.ConstantStepSize()
        ),
        max_steps=max_steps,
        throw=False,
    )
    ts: Any = solution.ts
    ys: Any = solution.ys
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(exhausted, Status.TOO_MANY_STEPS.value, Status.SOLVER_FAILED.value)
    status = jnp.where(solution.result == diffrax.RESULTS.successful, 0, failure)
    status = jnp.where(regular, status, Status.SINGULAR_MASS.value)
    steps = solution.stats["num_accepted_steps"]
    return RawSolution(*outputs.assemble(problem, ys[:-1]), steps, status, ts[-1][0])
