"""A diffrax solver of the user's choice, on a dense model."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._support import (
    Scalar,
    batches_can_deadlock,
    first_order_only,
    no_tangent,
    push_forward,
    with_rule,
)
from ..problem import TimeProblem
from ..signals import PiecewiseLinear
from ..solution import RawSolution, Status
from . import outputs
from .implicit import run_adaptive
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


def _run(
    problem: TimeProblem,
    solver: "diffrax.AbstractSolver",
    tolerance: Tolerance,
    h: Scalar | None,
    max_steps: int,
    adjoint: "diffrax.AbstractAdjoint",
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
        stepsize_controller=_controller(problem, tolerance)
        if adaptive
        else diffrax.ConstantStepSize(),
        max_steps=max_steps,
        adjoint=adjoint,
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


def run_diffrax(
    problem: TimeProblem,
    solver: "diffrax.AbstractSolver",
    tolerance: Tolerance,
    h: Scalar | None,
    max_steps: int,
) -> RawSolution:
    """diffrax's step control cannot cover a derivative, so Radau takes over an adaptive one."""
    import diffrax

    arrays, rest = eqx.partition(solver, eqx.is_array)

    def plain(problem: TimeProblem, tolerance: Tolerance, h: Any, arrays: PyTree) -> RawSolution:
        adjoint = diffrax.RecursiveCheckpointAdjoint()
        return _run(problem, eqx.combine(arrays, rest), tolerance, h, max_steps, adjoint)

    def smooth(problem: TimeProblem, tolerance: Tolerance, h: Any, arrays: PyTree) -> RawSolution:
        if h is None:
            return run_adaptive(problem, tolerance, max_steps)
        adjoint = diffrax.DirectAdjoint()  # The other one has no forward mode.
        return _run(problem, eqx.combine(arrays, rest), tolerance, h, max_steps, adjoint)

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[RawSolution, RawSolution]:
        run, change = push_forward(smooth, arguments, tangents)
        return run, no_tangent(run)._replace(y=change.y, x=change.x)

    if h is not None and isinstance(solver, diffrax.AbstractImplicitSolver):
        # Its root finder has a rule that JAX drops from a second derivative.
        problem = first_order_only(problem, "An implicit `solver` with `dt`")
    return with_rule(plain, rule, problem, tolerance, h, arrays)
