"""One simulation as a compiled program, which reports a failure and does not raise."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model import System
from .._support import AnyArray, epsilon, no_tangent, on_cpu, push_forward, quick_jit, with_rule
from .newton import peak
from .plan import StepPlan
from .problem import TimeProblem, pose_problem, probe_response
from .signals import Signal
from .solution import RawSolution, Status
from .steppers import (
    Orders,
    Steps,
    Tolerance,
    missed_jumps,
    per_order,
    rounding_shares,
    run_adaptive,
    run_diffrax,
    run_exact,
    run_explicit,
    run_fixed,
    with_probes,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SimulationInputs:
    """All of a simulation but `p` at its start. A module would take too long to build."""

    system: System
    u: Any
    ts: Any
    start: Any
    accuracy: Any
    solver_arrays: Any
    solver_rest: Any = dataclasses.field(metadata={"static": True})
    plan: StepPlan = dataclasses.field(metadata={"static": True})
    states: bool = dataclasses.field(metadata={"static": True})
    schedule: Signal | None = None
    """Parameters that change with time."""


def _step_errors(
    plan: StepPlan, orders: Orders, problem: TimeProblem, h: Array, y: Array
) -> Float[Array, "2"]:
    """The change in `y` when the step is doubled, and that in its derivatives if any are taken."""

    def fine(problem: TimeProblem) -> Array:
        return run_fixed(problem, h, plan.steps, plan.slots).y

    def coarse(problem: TimeProblem) -> Array:
        run = run_fixed(problem, 2 * h, -(-plan.steps // 2), plan.slots)
        return run.y + jnp.where(run.status == 0, 0, jnp.inf)

    rows = with_probes(fine, orders)(problem) if any(orders) else y[None]
    changes = peak(rows - with_probes(coarse, orders)(problem), axis=(1, 2))
    peaks = jnp.abs(rows).max(axis=(1, 2))
    is_noise = changes <= plan.steps * rounding_shares(problem, orders) * peaks[0]
    errors = changes / jnp.where(changes == 0, 1, peaks)
    return jnp.stack([errors[0], jnp.where(is_noise, 0, errors)[1:].max(initial=0)])


def _with_estimate(
    problem: TimeProblem, dt: Any, plan: StepPlan
) -> tuple[RawSolution, Array | None]:
    h = problem.span / plan.steps if dt is None else dt
    run = run_fixed(problem, h, plan.steps, plan.slots)
    short = (run.status == 0) & (h * plan.steps < problem.span * (1 - epsilon() ** 0.6))
    run = run._replace(status=jnp.where(short, Status.TOO_MANY_STEPS.value, run.status))
    if not plan.estimate:
        return run, None
    return run, per_order(functools.partial(_step_errors, plan), (), problem, h, run.y)


def _step(job: SimulationInputs, problem: TimeProblem) -> tuple[RawSolution, Array | None]:
    dt, rtol, atol = job.accuracy
    plan = job.plan
    error = None
    if plan.stepper == "exact":
        return run_exact(problem, plan.even), None
    sizes, singular, bad_input = probe_response(problem)
    tolerance = Tolerance(rtol, atol, sizes)
    if plan.stepper == "fixed":
        run, error = _with_estimate(problem, dt, plan)
    elif plan.stepper == "chosen":
        solver = eqx.combine(job.solver_arrays, job.solver_rest)
        run = run_diffrax(problem, solver, tolerance, dt, plan.steps)
    else:
        stepper = run_explicit if plan.stepper == "explicit" else run_adaptive
        run = stepper(problem, tolerance, plan.steps)
    status = jnp.where(singular, Status.SINGULAR.value, run.status)
    return run._replace(status=jnp.where(bad_input, Status.BAD_INPUT.value, status)), error


def _derivative_status(job: SimulationInputs, problem: TimeProblem) -> Array:
    """Zero, unless a derivative is being taken that would miss a jump."""
    steps = cast(Steps, job.plan.stepper)
    if steps == "chosen" and job.accuracy[0] is None:
        steps = "adaptive"

    def run(problem: TimeProblem, job: SimulationInputs) -> RawSolution:
        return _step(job, problem)[0]

    return per_order(functools.partial(missed_jumps, steps, run), (), problem, job)


def _run(job: SimulationInputs, p: Array) -> tuple[RawSolution, Array | None]:
    problem = pose_problem(
        job.system, p, job.schedule, job.u, job.ts, job.start, job.states, job.plan.fused
    )
    run, error = _step(job, problem)
    if job.plan.stepper != "exact" and not job.plan.fused:
        missed = _derivative_status(job, problem)
        run = run._replace(status=jnp.where(run.status == 0, missed, run.status))
    finite = jnp.isfinite(run.y).all() & (run.x is None or jnp.isfinite(run.x).all())
    status = jnp.where((run.status == 0) & ~finite, Status.OVERFLOW.value, run.status)
    # Where errors are switched off, as for export, a failure must still not look like a result.
    y, x = jax.tree.map(lambda a: a * jnp.where(status == 0, 1, jnp.nan), (run.y, run.x))
    if error is not None:
        error = jnp.where(status == 0, error, jnp.nan)
    return RawSolution(y, x, run.steps, status, jax.lax.stop_gradient(run.reached)), error


run_job = jax.jit(_run)
# A kernel cannot hold calls of the YNNPACK library.
_run_fused = quick_jit(only="ynn")(_run)


def run_alone(job: SimulationInputs, p: AnyArray) -> tuple[RawSolution, Array | None]:
    """For a call outside all transformations, whose loop over time can be one kernel."""
    if job.system.solver == "dense" and on_cpu():
        # Which operations a kernel can hold differs between versions of XLA.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return _run_fused(dataclasses.replace(job, plan=job.plan._replace(fused=True)), p)
    return run_job(job, p)


@jax.jit
def run_explicit_first(job: SimulationInputs, p: Array) -> RawSolution:
    """For a member of a batch. If the explicit method fails on any, the job's own runs them all.

    That one also gives the derivatives.
    """

    def planned(job: SimulationInputs, p: Array) -> RawSolution:
        return _run(job, p)[0]

    def plain(job: SimulationInputs, p: Array) -> RawSolution:
        run = planned(dataclasses.replace(job, plan=job.plan._replace(stepper="explicit")), p)
        return jax.lax.cond(eqxi.unvmap_any(run.status != 0), lambda: planned(job, p), lambda: run)

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[RawSolution, RawSolution]:
        run, change = push_forward(planned, arguments, tangents)
        return run, no_tangent(run)._replace(y=change.y, x=change.x)

    return with_rule(plain, rule, job, p)


def _run_row(job: SimulationInputs, row: PyTree[AnyArray], run: Callable = _run) -> RawSolution:
    u, ts, start, p = row
    return run(dataclasses.replace(job, u=u, ts=ts, start=start), p)[0]


_run_rows = jax.jit(jax.vmap(_run_row, (None, 0)))


def run_side_by_side(job: SimulationInputs, rows: PyTree[AnyArray]) -> RawSolution:
    """One run for each row of `(u, ts, start, p)`, in place of the job's own."""
    if len(rows[-1]) > 1:
        return _run_rows(job, rows)
    alone = _run_row(job, jax.tree.map(lambda x: x[0], rows), run_alone)
    return jax.tree.map(lambda x: np.asarray(x)[None], alone)
