"""Time simulation of full and reduced models."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import epsilon, fail_if, is_traced, namespace, real_dtype, to_device, warn_if
from .._settings import core_count
from .._sweep import Plan as SweepPlan
from .._sweep import plan_sweep, sweep
from .._system import System, check_system
from . import arguments
from .arguments import Plan
from .fixed import run_fixed
from .problem import Problem, pose, survey
from .signals import read_input
from .solution import MESSAGES, Run, Solution, Status

_RTOL = 1e-8
_FIXED_RTOL = 1e-4


class _Job(eqx.Module):
    """All of a simulation but its parameters."""

    system: System
    u: Any
    ts: Any
    start: Any
    accuracy: Any
    solver_arrays: Any
    solver_rest: Any = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    states: bool = eqx.field(static=True)


def simulate(
    system: System,
    u: Any,
    ts: Any,
    p: Any = None,
    *,
    x0: Any = None,
    v0: Any = None,
    history: Any = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    solver: Any = None,
    states: bool = False,
) -> Solution:
    """The response of a system to the input `u`, from `ts[0]` on.

    The method is Radau IIA of order 5, which copes with stiffness and with a singular E. Steps are
    adaptive for ordinary differential equations. They are fixed if `dt` is given, and for state
    delays and fractional or general coefficients. Works under `jit`, `vmap` and `grad`.

    Args:
        u: a JAX function of `t` that returns one value per input, or samples at `ts` of shape
            (len(ts), m), which are joined by straight lines. It is zero before `ts[0]`.
        ts: the increasing times at which to report.
        p: the parameters. Several vectors as rows are run side by side, on all cores, and add a
            leading axis to the results.
        x0, v0: the state and its velocity at `ts[0]`; zero, or those of `history`, by default.
        history: the state before `ts[0]`, for delays: a vector, or a JAX function of `t`.
        dt: a fixed step size. Where a fixed step is needed, the default is at least 1000 steps and
            at least two per interval of `ts`.
        rtol: the error allowed in an adaptive step, relative to each state's peak so far; 1e-8 by
            default. With a fixed step, the `.error` above which to warn; 1e-4 by default.
        atol: if given, an adaptive step may err by `atol + rtol * |x|` instead.
        max_steps: the limit on the number of steps, rejected ones included.
        solver: a diffrax solver to use instead, for a dense model with an invertible E or M.
        states: whether to return the states as `.x`.

    Raises:
        ValueError: if the integration fails. Under a transformation it is a runtime error.
    """
    check_system(system)
    arguments.check_proper(system)
    p, ts = arguments.read_parameters(system, p), arguments.read_times(ts)
    u = read_input(u, ts, system.n_inputs)
    start = arguments.read_start(system, x0, v0, history)
    dt, atol = arguments.read_positive(dt, "dt"), arguments.read_positive(atol, "atol")
    rtol = arguments.read_positive(rtol, "rtol", below=1)
    if solver is not None:
        arguments.check_solver(system, solver, dt)
    plan = arguments.make_plan(system, ts, dt, max_steps, rtol, bool(states), solver)
    rtol = _default_rtol(plan) if rtol is None else rtol
    for c in system._coefficients():
        if c.tau is not None:
            ts = fail_if(ts, c.tau < 0, "A delay `tau` cannot be negative.")

    arrays, rest = eqx.partition(solver, eqx.is_array)
    job = _Job(system, u, ts, start, (dt, rtol, atol), arrays, rest, plan, bool(states))
    run, error = _run(job, p) if p.ndim == 1 else sweep(_run, job, p, _plan_batch(system, len(p)))
    y, x = _checked(run, ts)
    if error is not None:
        warn_if(_exceeds(error, rtol), _coarse, error, run.reached, run.steps)
    return Solution(to_device(ts), y, x, run.steps, error)


def outputs_or_nan(system: System, u: Any, ts: np.ndarray, p: Array, dt: Any) -> Array:
    """The outputs from rest, for a caller that treats a failed run as a result."""
    dt, start = arguments.read_positive(dt, "dt"), arguments.read_start(system, None, None, None)
    plan = arguments.make_plan(system, ts, dt, None, None, False, None)._replace(estimate=False)
    u, accuracy = read_input(u, ts, system.n_inputs), (dt, _default_rtol(plan), None)
    return _run(_Job(system, u, ts, start, accuracy, None, None, plan, False), p)[0].y


def _plan_batch(system: System, count: int) -> SweepPlan:
    threads = 1 if jax.default_backend() != "cpu" or system.solver == "sparse" else core_count()
    # A step keeps some forty vectors, and the runs in one chunk wait for the slowest.
    fitting = plan_sweep(system._solver, system.order, count, 40).lanes
    rounds = -(-count // (threads * (min(fitting, 64) if threads > 1 else fitting)))
    lanes = -(-count // (threads * rounds))
    return SweepPlan(lanes, lanes, threads)


def _default_rtol(plan: Plan) -> np.ndarray:
    return np.asarray(max(_FIXED_RTOL if plan.fixed else _RTOL, 100 * epsilon()), real_dtype())


def _exceeds(error: Any, rtol: Any) -> Any:
    return namespace(error, rtol).asarray(error).max() > rtol


def _coarse(error: Any, span: Any, steps: Any) -> str:
    span, steps, error = (np.asarray(x).max() for x in (span, steps, error))
    return (
        f"The time step {span / steps:.3g} may be too coarse: doubling it changes the "
        f"output by {error:.1e} of its peak. Pass a smaller `dt`, or a larger `rtol`."
    )


def _checked(run: Run, ts: Any) -> tuple[Array, Array | None]:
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


def _with_estimate(problem: Problem, dt: Any, plan: Plan) -> tuple[Run, Array | None]:
    h = problem.span / plan.steps if dt is None else dt
    run = run_fixed(problem, h, plan.steps, plan.slots)
    short = (run.status == 0) & (h * plan.steps < problem.span * (1 - epsilon() ** 0.6))
    run = run._replace(status=jnp.where(short, Status.TOO_MANY_STEPS.value, run.status))
    if not plan.estimate:
        return run, None
    problem, h, y = jax.lax.stop_gradient((problem, h, run.y))
    coarse = run_fixed(problem, 2 * h, -(-plan.steps // 2), plan.slots)
    change = jnp.abs(y - coarse.y).max()
    error = jnp.where(change == 0, 0, change / jnp.abs(y).max())
    return run, jnp.where(coarse.status == 0, error, jnp.inf)


@jax.jit
def _run(job: _Job, p: Array) -> tuple[Run, Array | None]:
    (dt, rtol, atol), plan = job.accuracy, job.plan
    problem, error = pose(job.system, p, job.u, job.ts, job.start, job.states), None
    sizes, singular, bad_input = survey(problem)
    if plan.fixed:
        run, error = _with_estimate(problem, dt, plan)
    else:
        # diffrax is slow to import, and a reduction does not need it.
        from .adaptive import Tolerance
        from .adjoint import run_adaptive
        from .explicit import run_explicit

        tolerance = Tolerance(rtol, atol, sizes)
        if job.solver_rest is None:
            run = run_adaptive(problem, tolerance, plan.steps)
        else:
            solver = eqx.combine(job.solver_arrays, job.solver_rest)
            run = run_explicit(problem, solver, tolerance, dt, plan.steps)
    finite = jnp.isfinite(run.y).all() & (run.x is None or jnp.isfinite(run.x).all())
    status = jnp.where((run.status == 0) & ~finite, Status.OVERFLOW.value, run.status)
    status = jnp.where(singular, Status.SINGULAR.value, status)
    status = jnp.where(bad_input, Status.BAD_INPUT.value, status)
    # Where errors are switched off, as for export, a failure must still not look like a result.
    y, x = jax.tree.map(lambda a: a * jnp.where(status == 0, 1, jnp.nan), (run.y, run.x))
    if error is not None:
        error = jnp.where(status == 0, error, jnp.nan)
    return Run(y, x, run.steps, status, jax.lax.stop_gradient(run.reached)), error
