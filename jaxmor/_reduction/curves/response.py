"""`forced_response` and `backbone`: their arguments, their warnings and their result."""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model import (
    Monomials,
    System,
    check_band,
    check_inputs,
    forms_of,
    given_names,
    has_loss_factor,
    read_parameters,
    read_system,
    terms_of,
    validity_of,
)
from ..._simulation import (
    Forced,
    Free,
    Orbits,
    Problem,
    find_orbits,
    free_stability,
    read_outputs,
)
from ..._support import (
    Numbers,
    as_count,
    as_fraction,
    as_real,
    as_vector,
    check_size,
    fail_if,
    is_eager,
    is_traced,
    namespace,
    stopped,
    to_device,
    warn,
    warn_if,
)
from .along import reduce_along
from .branches import Branches, find_branches
from .gyroscopic import refuse_gyroscopic
from .result import ResponseCurve

_MOST_STATES = 100
"""A larger model is reduced first: the Jacobian is dense, and has 2h + 1 rows for each state."""
_FEW_STATES = 12
"""Above this order, reducing first gives a forced response sooner. Tensors allow twice as many."""
_BEYOND = 1.1
"""A reduced model warns once an output is this many times the largest that its check saw."""


def forced_response(
    system: System,
    amplitude: Numbers,
    band: Numbers,
    p: Numbers | None = None,
    *,
    error: float = 1e-3,
    harmonics: int | None = None,
) -> ResponseCurve:
    """The steady response to the input `amplitude * cos(omega t)`, with all its branches.

    Harmonic balance with arclength continuation: Krack and Gross, "Harmonic Balance for Nonlinear
    Vibration Problems" (2019). Branch 0 starts at the lower end of the band. Further ones start
    at its upper end, split off at bifurcations, or are what runs in time end on. The folds and the
    highest peaks are among the points. A model with more than a few states is reduced along the
    curve, and the estimate covers that too.

    Works under `grad`, where a fold stays a fold, a highest peak stays one, and every other point
    keeps its frequency. The number of points depends on the values, so `jit` and `vmap` cannot.

    A branch ends early, with a warning, at a response without bound, in a tangle of 3000 points, or
    where Newton's method fails. Detached branches are sought at 24 or more frequencies, from rest
    and from far away. Orbits of a pendulum that differ by whole turns count as one. The highest
    peaks are located for the eight largest outputs. Of a great number of `harmonics`, those that
    change less than 1e-7 are zero. Under `grad`, a large model's basis is held fixed.

    The mean, harmonic 0, is zero along a rigid motion, with a warning if a mean force makes the
    model drift. With a loss factor it feels the real part of the stiffness. With a fractional
    integral it is the limit after a long time, which a simulation nears only slowly.

    Args:
        amplitude: a number, or a complex one per input: `u = Re(amplitude exp(i omega t))`.
        band: the lowest and the highest angular frequency.
        error: the error allowed, relative to the highest peak and to the frequency.
        harmonics: a fixed number of harmonics. By default it rises until `error` is met.
    """
    system = read_system(system)
    p, error, harmonics = _read_shared(system, p, error, harmonics)
    amplitude = as_vector(amplitude, "amplitude")
    if len(amplitude) not in (1, system.n_inputs):
        raise ValueError(f"`amplitude` has {len(amplitude)} values for {system.n_inputs} input(s).")
    band = stopped(as_real(band, "band"))
    if is_traced(stopped((system, amplitude, p)), band):
        raise TypeError(
            "The number of points of `forced_response` depends on the values, so it cannot run "
            "under `jit` or `vmap`. It works under `grad`."
        )
    if band.shape != (2,) or not 0 < band[0] < band[1]:
        raise ValueError(f"`band` must be two positive, rising frequencies, got {band.tolist()}.")
    if not np.any(stopped(amplitude)):
        raise ValueError("`amplitude` is zero. For a free vibration, use `backbone`.")
    amplitude = amplitude * np.ones(system.n_inputs, complex)
    if validity_of(system).small is None:  # Such a model warns of any curve.
        check_inputs(system, np.outer([-1, 1], np.abs(stopped(amplitude))), band)
    check_band(system, band, band)
    return _curve(Forced(amplitude, tuple(band.tolist())), system, p, error, harmonics)


def backbone(
    system: System,
    peaks: Numbers,
    p: Numbers | None = None,
    *,
    mode: int = 0,
    error: float = 1e-3,
    harmonics: int | None = None,
) -> ResponseCurve:
    """The free vibration of a second-order model without its damping, at each of the given peaks.

    Forces that change sign with the velocity are dropped, and gyroscopic ones are refused. A model
    of more than 100 states is reduced along the curve. Works under `grad`, and for a smaller model
    with `harmonics` also under `jit` and `vmap`.

    A loss factor is dropped too, but a force like `x x'^2` stays. A model with gyroscopic or
    Coriolis terms whirls: use `forced_response` with light damping. Narrow internal resonances
    between the peaks are stepped over. Peaks beyond the end of the branch are left out with a
    warning; under `jit` and `vmap` they are an error.

    Args:
        peaks: the largest `abs(y)` of the first output, for each point.
        mode: the linear mode to start from, by rising frequency. Rigid motions do not count.
        error: the error allowed, relative to the highest peak and to the frequency.
        harmonics: a fixed number of harmonics. By default it rises until `error` is met.
    """
    system = read_system(system)
    p, error, harmonics = _read_shared(system, p, error, harmonics)
    peaks = as_vector(peaks, "peaks", real=True)
    mode = as_count(mode, "mode", minimum=0)
    peaks = fail_if(peaks, ~(stopped(peaks) > 0), "`peaks` must be positive.")
    if mode >= system.order:
        raise ValueError(f"`mode` counts from 0, and must be below {system.order}, got {mode}.")
    if harmonics is None and is_traced(stopped((system, peaks, p))):
        raise TypeError("Under `jit` or `vmap`, `backbone` needs a fixed number of `harmonics`.")
    peaks = refuse_gyroscopic(system, p, peaks)
    return _curve(Free(peaks, mode), system, p, error, harmonics)


def _read_shared(
    system: System, p: Numbers | None, error: float, harmonics: int | None
) -> tuple[Float[Array, " d"], float, int | None]:
    real_terms = all(term.is_real for term in terms_of(system))
    if not (system.is_real or (real_terms and has_loss_factor(stopped(system)))):
        raise ValueError("`system` must be real, apart from a loss factor, but it is complex.")
    if harmonics is not None:
        harmonics = as_count(harmonics, "harmonics")
        size = (4 * harmonics + 3) * min(system.order, _MOST_STATES)
        check_size((size, size), "The Jacobian of the harmonic balance", "Use fewer `harmonics`.")
    return read_parameters(system, p), as_fraction(error, "error"), harmonics


def _warn_beyond_check(system: System, curve: ResponseCurve) -> None:
    """A resonance builds up for longer than any probe ran, so the input's range does not tell."""
    known = validity_of(system)
    if known.peaks is None:
        if (known.error is not None or known.small is not None) and terms_of(system):
            warn(
                "This reduced model was checked for small signals only, so the error of its curve "
                "is not known. Pass the full model, or reduce it with `amplitude`."
            )
        return
    checked = np.maximum(known.peaks, (known.error or 0) * known.peaks.max())

    def beyond(peaks: Array) -> str:
        j = int(np.argmax(np.asarray(peaks) / checked))
        return (
            f"The {given_names(system).label('outputs', j)} reaches {peaks[j]:.3g}, but this "
            f"reduced model was checked only up to {checked[j]:.3g}. Its error is not known there. "
            "Pass the full model, or reduce it with a larger `amplitude`."
        )

    peaks = stopped(curve.peak).max(axis=0)
    warn_if((peaks > _BEYOND * checked).any(), beyond, peaks)


def _curve(
    problem: Problem, system: System, p: Array, error: float, harmonics: int | None
) -> ResponseCurve:
    if not is_traced(stopped((problem, system, p))):
        # Inside another function's `jit`, even constants would be traced.
        constant = not is_traced(problem, system, p) and not is_eager()
        with jax.ensure_compile_time_eval() if constant else contextlib.nullcontext():
            curve = _solve(problem, system, p, error, harmonics)
    elif system.order <= _MOST_STATES:
        curve = _compiled(problem, system, p, error, harmonics)
    else:
        raise TypeError(
            f"`system` has {system.order:,} states, so it is reduced first, which cannot run under "
            "`jit` or `vmap`. Find a curve outside, and pass `project(system, curve.reduction.V)`."
        )
    _warn_beyond_check(system, curve)
    count = curve.harmonics.shape[1] - 1
    estimate = curve.error_estimate
    reduction = curve.reduction

    def inexact(estimate: Array) -> str:
        basis = "" if reduction is None else f" and a basis of {reduction.rom.order} vectors"
        return (
            f"With {count} harmonics{basis} the error of the curve is about {estimate:.1e}, above "
            f"`error` = {error:g}. Ask for more `harmonics`, or allow a larger `error`."
        )

    warn_if(namespace(estimate).asarray(estimate) > error, inexact, estimate)
    return curve


def _is_reduced_first(problem: Problem, system: System, p: Array) -> bool:
    """A fixed basis blurs a derivative, and a reduced model has no states to spare."""
    if system.order > _MOST_STATES:
        return True
    is_whole = validity_of(system).error is None and not is_traced(problem, system, p)
    has_tensors = all(isinstance(form, Monomials) for form in forms_of(system))
    few = 2 * _FEW_STATES if has_tensors else _FEW_STATES
    return isinstance(problem, Forced) and is_whole and system.order > few


def _with_harmonics(Y: Any, count: int) -> Any:
    return namespace(Y).pad(Y, [(0, 0), (0, max(0, count + 1 - Y.shape[1])), (0, 0)])


def _of_backbone(problem: Problem, model: System, p: Array, orbits: Orbits) -> dict[str, Any]:
    omega, peak, harmonics = read_outputs(problem, model, p, orbits)
    nowhere = np.zeros(0, int)
    return {
        "omega": omega,
        "peak": peak,
        "harmonics": harmonics,
        "stable": free_stability(problem, model, p, orbits),
        "folds": nowhere,
        "bifurcations": nowhere,
        "error_estimate": orbits.error,
        "branch": np.zeros(len(omega), int),
        "periods": np.ones(len(omega), int),
        "aperiodic": np.zeros((0, 2)),
    }


def _of_branches(problem: Forced, model: System, p: Array, found: Branches) -> dict[str, Any]:
    """The branches' own problems have lost the derivatives of `problem`."""
    branches = found.branches
    outputs = []
    for branch in branches:
        own = Forced(problem.amplitude, problem.band, periods=branch.problem.periods)
        outputs.append(read_outputs(own, model, p, branch.orbits))
    omega, peak, harmonics = zip(*outputs)
    xp = namespace(outputs)
    most = max(branch.orbits.harmonics for branch in branches)
    counts = [len(branch.omega) for branch in branches]
    firsts = np.cumsum([0, *counts])
    periods = np.repeat([branch.problem.periods for branch in branches], counts)
    folds = [first + i for first, x in zip(firsts, branches) for i in x.orbits.folds]
    changes = [first + i for first, x in zip(firsts, branches) for i, _ in sorted(x.changes)]
    verdicts = [branch.stable for branch in branches if branch.stable is not None]
    return {
        "omega": xp.concatenate(omega) * periods,
        "peak": xp.concatenate(peak),
        "harmonics": xp.concatenate([_with_harmonics(Y, most) for Y in harmonics]),
        "stable": np.concatenate(verdicts) if len(verdicts) == len(branches) else None,
        "folds": np.array(folds, int),
        "bifurcations": np.array(changes, int),
        "error_estimate": max(float(branch.orbits.error) for branch in branches),
        "branch": np.repeat(np.arange(len(branches)), counts),
        "periods": periods,
        "aperiodic": found.aperiodic,
    }


def _solve(
    problem: Problem, system: System, p: Array, error: float, harmonics: int | None
) -> ResponseCurve:
    reduction = None
    found: Orbits | Branches
    if _is_reduced_first(problem, system, p):
        reduction, found = reduce_along(problem, system, p, error, harmonics)
        model = problem.model_of(reduction.rom)
    else:
        model = problem.model_of(system)
        found = find_orbits(problem, model, p, error, harmonics)
        if isinstance(problem, Forced):
            values = stopped((problem, model))
            at = np.asarray(stopped(p))
            with jax.core.eval_context():
                found = find_branches(*values, at, found, error, harmonics)

    if isinstance(found, Branches):
        assert isinstance(problem, Forced)
        failures = [branch.orbits.failure for branch in found.branches]
        fields = _of_branches(problem, model, p, found)
    else:
        failures = [found.failure]
        fields = _of_backbone(problem, model, p, found)
    for failure in dict.fromkeys(filter(None, failures)):
        warn(failure)
    if reduction is not None:
        fields["error_estimate"] = reduction.error_estimate or 0.0
    fields["harmonics"] = _with_harmonics(fields["harmonics"], harmonics or 0)
    return ResponseCurve(**jax.tree.map(to_device, fields), reduction=reduction)


_compiled = jax.jit(_solve, static_argnums=(3, 4))
