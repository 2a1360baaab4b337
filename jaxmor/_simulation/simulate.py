"""Time simulation of full and reduced models."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._linalg import Plan, plan_sweep, sweep
from .._model import (
    System,
    anonymous,
    check_box,
    check_inputs,
    check_jumps,
    check_spectrum,
    coefficients_of,
    read_system,
    refuse_loss_factor,
    resident,
    solver_of,
    terms_of,
    validity_of,
    with_delays,
    with_metadata,
)
from .._support import (
    Numbers,
    Scalar,
    core_count,
    epsilon,
    fail_if,
    is_batched,
    is_eager,
    is_traced,
    namespace,
    on_cpu,
    real_dtype,
    to_device,
    warn_if,
)
from . import arguments
from .discrete import has_jumping_outputs, outputs_after_jumps
from .job import SimulationInputs, run_alone, run_explicit_first, run_job, run_side_by_side
from .pattern import with_jacobian_pattern
from .plan import StepPlan, check_solver, make_plan
from .problem import time_order
from .signals import Held, Signal, SignalLike, even_samples, read_input, values_taken
from .solution import RawSolution, Solution, check_run
from .stiffness import nonstiff_plan

if TYPE_CHECKING:
    import diffrax

T = TypeVar("T")

_RTOL = 1e-8
"""Below the errors of reduced models, which a simulation must be able to measure."""
_FIXED_RTOL = 1e-4
"""Looser, since doubling a step overstates that step's own error."""
_REFINEMENTS = (4, 16)
"""Default fixed steps that prove too coarse are cut into so many. More could take very long."""
_NO_JUMP = "With `hold`, the algebraic equations have no solution just after a jump of `u`."
_COARSE = (
    "The time step is too coarse for the output, or for its derivative if one is taken. Pass a "
    "smaller `dt`, or a larger `rtol`."
)


def simulate(
    system: System,
    u: SignalLike,
    ts: Numbers,
    p: SignalLike = None,
    *,
    x0: Numbers | None = None,
    v0: Numbers | None = None,
    history: SignalLike = None,
    dt: Scalar | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_steps: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    states: bool = False,
    hold: bool = False,
) -> Solution:
    """The response of a system to the input `u`, from `ts[0]` on.

    A small linear model with a sampled input is stepped exactly, and a small model that is not
    stiff explicitly. The rest run on Radau IIA of order 5, which copes with stiffness and with a
    singular E. Its steps are adaptive for ordinary differential equations. They are fixed if `dt`
    is given, and for state delays and fractional or general coefficients. Works under `jit`, `vmap`
    and `grad`, with first and second derivatives in every mode.

    An adaptive step meets `rtol` at its end and inside it. Each state is measured against its own
    peak so far, or 1% of the largest peak if that is more. Velocities that no output reads may err
    30 times as much. A step covers at most three intervals of `ts` or 1/32 of the span, so a pulse
    that `ts` resolves is seen.

    Default fixed steps that miss `rtol` are made 4 and then 16 times as short, and then refused;
    under `jit` and `vmap`, at once. With `dt`, the check runs only if `rtol` is given, and warns. A
    traced `ts` or `dt` then needs `max_steps`, which is the number of steps taken.

    With `x0` alone the history is zero. A fractional integral starts at `ts[0]`, and a fractional
    derivative is Caputo's. If E is singular, `y[0]` is read from the given state, and the algebraic
    variables jump just after it. Delays in B do not act on the terms in `N`.

    With `hold`, `y[k]` is the output just after the input has become `u[k]`. But an output that
    jumps by another way than D, such as an acceleration, is read just before the jump if the model
    has delays, a fractional order, a changing `p` or over 400 sparse states.

    Where `p` changes with time, a delayed term is `A(p(t)) x(t - tau)`. A fractional power or a
    function of s is refused if its coefficient depends on that `p`, since it sums over the past. So
    is a delay whose length does. With `dt`, put jumps on the ends of steps: one within a step may
    move to its start.

    `solver` needs a K that is polynomial in s and a constant mass matrix, and does not go with
    `hold`. Under a derivative, Radau takes over unless `dt` is given. An implicit `solver` with
    `dt` has first derivatives only.

    A second call compiles nothing if the shapes, the number of fixed steps and the code of `u` are
    the same. Arrays and numbers inside `u` may change, except a whole exponent, and a number within
    a `jit` or a loop of its own.

    Args:
        u: a JAX function of `t` that returns one value per input, or samples at `ts` of shape
            (len(ts), m), which are joined by straight lines. It is zero before `ts[0]`.
        ts: the increasing times at which to report.
        p: the parameters. Several vectors as rows are run side by side, on all cores, and add a
            leading axis to the results. A JAX function of `t` makes them change with time. They
            then multiply the derivatives, as in `M(p(t)) x''`, and are never differentiated.
        x0, v0: the state and its velocity at `ts[0]`; zero, or those of `history`, by default.
        history: the state before `ts[0]`, for delays: a vector, or a JAX function of `t`.
        dt: a fixed step size. Where a fixed step is needed, the default is at least 1000 steps and
            at least two per interval of `ts`, and up to 16 times as many if `rtol` asks for it.
        rtol: the error allowed in an adaptive step, relative to each state's peak so far; 1e-8 by
            default. With a fixed step, the largest `.error` to accept; 1e-4 by default.
        atol: if given, an adaptive step may err by `atol + rtol * |x|` instead.
        max_steps: the limit on the number of steps, rejected ones included.
        solver: a diffrax solver to use instead, for a dense model with an invertible E or M.
        states: whether to return the states as `.x`, and a second-order model's velocities as `.v`.
        hold: whether each sample of `u` lasts until the next, as a digital controller's does.

    Raises:
        ValueError: if the integration fails, the model has a loss factor, or a derivative would
            miss a switch. Under a transformation it is a runtime error.

    Warns:
        AccuracyWarning: if `p` or `u` leaves the range or band that a reduced model was made for.
    """
    system = read_system(system)
    given = system
    system = anonymous(system)
    ts = arguments.read_times(ts)
    schedule = None
    if callable(p):
        schedule, taken = arguments.read_schedule(system, p, ts)
        p = check_box(given, taken, taken[0])
        p = check_jumps(given, taken[: len(ts)], p)
    else:
        p = taken = arguments.read_runs(given, p)
    if any(c.is_opaque for c in coefficients_of(system)):
        formed = with_delays(system, p[0] if p.ndim == 2 else p)
        if p.ndim == 2 and formed is not system:  # Each run has delays of its own.
            more: Any = {"x0": x0, "v0": v0, "history": history, "dt": dt, "rtol": rtol}
            more |= {"atol": atol, "max_steps": max_steps, "solver": solver, "states": states}
            more |= {"hold": hold}
            runs = jax.vmap(lambda row: simulate(given, u, ts, row, **more))(p)
            return dataclasses.replace(runs, ts=runs.ts[0])
        system = formed
    arguments.check_proper(system)
    u = read_input(u, ts, system.n_inputs, bool(hold))
    start = arguments.read_start(system, x0, v0, history)
    dt = arguments.read_positive(dt, "dt")
    atol = arguments.read_positive(atol, "atol")
    rtol = arguments.read_positive(rtol, "rtol", below=1)
    if solver is not None and hold:
        raise ValueError("`hold` needs steps that end on its jumps. Leave `solver` out.")
    if solver is not None:
        check_solver(system, solver, dt, schedule is not None)
    # A step ends before the input jumps, so outputs that jump with it are read afterwards.
    reads_again = bool(hold) and schedule is None and has_jumping_outputs(system)
    keeps_states = bool(states) or reads_again
    plan = make_plan(system, ts, dt, max_steps, rtol, keeps_states, solver)
    rtol = _default_rtol(plan) if rtol is None else rtol
    for c in coefficients_of(system):
        if c.tau is not None:
            ts = fail_if(ts, c.tau < 0, "A delay `tau` cannot be negative.")

    arrays, rest = eqx.partition(solver, eqx.is_array)
    job = SimulationInputs(
        # The Jacobian of a nonlinear model changes the matrices at every step.
        with_jacobian_pattern(system) if terms_of(system) else resident(system),
        u,
        refuse_loss_factor(ts, system, taken),
        start,
        (dt, rtol, atol),
        arrays,
        rest,
        plan,
        keeps_states,
        schedule,
    )
    eager = is_eager(job, p)
    batched = p.ndim == 1 and is_batched(job, p)
    ranged = with_metadata(system, validity=validity_of(given)) if batched else system
    quick = nonstiff_plan(ranged, u, ts, p, plan, rtol, eager or batched, schedule is not None)
    if batched and quick is not None and quick.stepper == "explicit":
        run, error = run_explicit_first(job, p), None
    else:
        run, error = _execute(dataclasses.replace(job, plan=quick or plan), p, eager)
    ts = to_device(ts)  # While the program runs.
    if quick is not None and eager and np.any(np.asarray(run.status)):
        run, error = _execute(job, p, eager)
    for finer in _REFINEMENTS if dt is None and error is not None else ():
        exceeds_limit = max_steps is not None and finer * plan.steps > max_steps
        if is_traced(error) or exceeds_limit or not _is_coarse(error, rtol):
            break
        finer_plan = make_plan(system, ts, None, max_steps, None, keeps_states, None, finer)
        run, error = _execute(dataclasses.replace(job, plan=finer_plan), p, eager)
    y, x = check_run(run, ts)
    if reads_again:
        y = outputs_after_jumps(system, ts, cast(Array, x), cast(Held, u).values, p)
        y = fail_if(y, ~jnp.isfinite(y), _NO_JUMP)
        x = x if states else None
    y = _check_input(given, u, ts, x0 is None and v0 is None and history is None, y)
    if error is not None:
        y, x = _check_step((y, x), run, error, rtol, is_chosen=dt is not None)
        error = error[..., 0]
    v = None
    if x is not None and time_order(system) > 1:
        x, v = jnp.split(x, 2, axis=-1)
    return Solution(ts, y, x, run.steps, error, v)


def _check_input(system: System, u: Signal, ts: Array, from_rest: bool, y: Array) -> Array:
    """`y`, with a warning if the input leaves the range or the band of a reduced model."""
    known = validity_of(system)
    if known.inputs is not None or known.small is not None:
        y = check_inputs(system, values_taken(u, ts), y)
    if known.leakage is not None:
        first, last = namespace(ts).asarray(ts)[np.array([0, -1])]
        y = check_spectrum(system, even_samples(u, ts), last - first, from_rest, y)
    return y


def check_simulable(system: System, x0: Numbers | None) -> None:
    arguments.check_proper(system)
    arguments.read_start(system, x0, None, None)


def trajectories(
    system: System,
    u: Signal,
    ts: Float[np.ndarray, "runs times"],
    p: Float[np.ndarray, "runs d"],
    x0: Inexact[np.ndarray, "runs n"] | None,
    rtol: float,
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outputs, the states and the number of steps of several runs of a small model.

    The arrays of `u` have a row for each run too. One program serves all spans of time, and a run
    that fails has NaN.
    """
    plan = make_plan(system, ts[0], None, most, None, True, None)._replace(estimate=False)
    if plan.slots:
        plan = plan._replace(slots=plan.steps + 1)
    accuracy = None, np.asarray(max(rtol, 100 * epsilon()), real_dtype()), None
    job = SimulationInputs(system, None, None, None, accuracy, None, None, plan, True)
    rows = u, ts.astype(real_dtype()), (x0, None, None), p.astype(real_dtype())
    run = jax.device_get(run_side_by_side(job, rows))
    return run.y, run.x[..., : system.order], run.steps


def _execute(job: SimulationInputs, p: Any, eager: bool) -> tuple[RawSolution, Array | None]:
    if p.ndim == 2:
        return sweep(run_job, job, p, _plan_batch(job.system, len(p)))
    return run_alone(job, p) if eager else run_job(job, p)


def _plan_batch(system: System, count: int) -> Plan:
    threads = core_count() if on_cpu() and system.solver != "sparse" else 1
    # A step keeps some forty vectors, and the runs in one chunk wait for the slowest.
    fitting = plan_sweep(solver_of(system), system.order, count, 40).lanes
    if threads > 1:
        fitting = min(fitting, 64)
    rounds = math.ceil(count / (threads * fitting))
    lanes = math.ceil(count / (threads * rounds))
    return Plan(lanes, lanes, threads)


def _default_rtol(plan: StepPlan) -> np.ndarray:
    rtol = _FIXED_RTOL if plan.stepper == "fixed" else _RTOL
    return np.asarray(max(rtol, 100 * epsilon()), real_dtype())


def _is_coarse(errors: Any, rtol: Any) -> Any:
    """`errors` are those of the output and of its derivatives, which may keep half its digits."""
    xp = namespace(errors, rtol)
    return (xp.asarray(errors) > xp.stack([rtol, rtol**0.5])).any()


def _check_step(results: T, run: RawSolution, errors: Array, rtol: Any, is_chosen: bool) -> T:
    """Refuse the results of a coarse fixed step, or warn of them if the caller chose it."""

    def change(errors: Any, span: Any, steps: Any) -> str:
        span, steps, error = (np.asarray(x).max() for x in (span, steps, errors))
        return f"Doubling the step {span / steps:.3g} makes a change of {error:.1e} of the peak."

    is_coarse = _is_coarse(errors, rtol)
    facts = errors, run.reached, run.steps
    if is_chosen:
        warn_if(is_coarse, lambda *facts: f"{change(*facts)} {_COARSE}", *facts)
        return results
    # As a factor, the check cannot be pruned from a gradient.
    one = fail_if(namespace(is_coarse).ones(()), is_coarse, _COARSE, lambda _: change(*facts))
    return jax.tree.map(lambda a: one * a, results) if is_traced(one) else results
