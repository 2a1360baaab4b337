"""`forced_response` and `backbone`: their arguments, their warnings and their result."""

import contextlib

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model import System, check_system, has_loss_factor, read_parameters, terms_of
from ..._simulation import (
    MOST_STATES,
    Forced,
    Free,
    Problem,
    find_orbits,
    read_outputs,
    stability,
    without_damping,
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
from .result import ResponseCurve


def forced_response(
    system: System,
    amplitude: Numbers,
    band: Numbers,
    p: Numbers | None = None,
    *,
    error: float = 1e-3,
    harmonics: int | None = None,
) -> ResponseCurve:
    """The steady response to the input `amplitude * cos(omega t)`, followed through its folds.

    Harmonic balance with arclength continuation: Krack and Gross, "Harmonic Balance for Nonlinear
    Vibration Problems" (2019). The folds and the highest peaks are among the points. The curve
    leaves the band where a resonance hangs over its end. Detached branches are not sought.

    Works under `grad`, where a fold stays a fold, a highest peak stays one, and every other point
    keeps its frequency. The number of points depends on the values, so `jit` and `vmap` cannot.

    Args:
        amplitude: a number, or a complex one per input: `u = Re(amplitude exp(i omega t))`.
        band: the lowest and the highest angular frequency.
        error: the error allowed, relative to the highest peak and to the frequency.
        harmonics: a fixed number of harmonics. By default it rises until `error` is met.
    """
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

    All that depends on the velocity is dropped, gyroscopic terms too. Works under `grad`, and with
    `harmonics` also under `jit` and `vmap`.

    Args:
        peaks: the largest `abs(y)` of the first output, for each point.
        mode: the linear mode to start from, by rising frequency. Rigid motions do not count.
        error: the error allowed, relative to the highest peak and to the frequency.
        harmonics: a fixed number of harmonics. By default it rises until `error` is met.
    """
    p, error, harmonics = _read_shared(system, p, error, harmonics)
    peaks, mode = as_vector(peaks, "peaks", real=True), as_count(mode, "mode", minimum=0)
    peaks = fail_if(peaks, ~(stopped(peaks) > 0), "`peaks` must be positive.")
    if mode >= system.order:
        raise ValueError(f"`mode` counts from 0, and must be below {system.order}, got {mode}.")
    if harmonics is None and is_traced(stopped((system, peaks, p))):
        raise TypeError("Under `jit` or `vmap`, `backbone` needs a fixed number of `harmonics`.")
    return _curve(Free(peaks, mode), without_damping(system), p, error, harmonics)


def _read_shared(
    system: System, p: Numbers | None, error: float, harmonics: int | None
) -> tuple[Float[Array, " d"], float, int | None]:
    check_system(system)
    if system.order > MOST_STATES:
        raise ValueError(
            f"`system` has {system.order:,} states, and harmonic balance takes at most "
            f"{MOST_STATES}. Pass the `.rom` of `reduce(system, band=..., amplitude=...)`."
        )
    real_terms = all(term.is_real for term in terms_of(system))
    if not (system.is_real or (real_terms and has_loss_factor(stopped(system)))):
        raise ValueError("`system` must be real, apart from a loss factor, but it is complex.")
    if harmonics is not None:
        harmonics = as_count(harmonics, "harmonics")
        size = (4 * harmonics + 3) * system.order
        check_size((size, size), "The Jacobian of the harmonic balance", "Use fewer `harmonics`.")
    return read_parameters(system, p), as_fraction(error, "error"), harmonics


def _curve(
    problem: Problem, system: System, p: Array, error: float, harmonics: int | None
) -> ResponseCurve:
    if is_traced(stopped((problem, system, p))):
        curve = _compiled(problem, system, p, error, harmonics)
    else:
        # Inside another function's `jit`, even constants would be traced.
        constant = not is_traced(problem, system, p) and not is_eager()
        with jax.ensure_compile_time_eval() if constant else contextlib.nullcontext():
            curve = _solve(problem, system, p, error, harmonics)
    count, estimate = curve.harmonics.shape[1] - 1, curve.error_estimate

    def inexact(estimate: Array) -> str:
        return (
            f"With {count} harmonics the error of the curve is about {estimate:.1e}, above "
            f"`error` = {error:g}. Ask for more `harmonics`, or allow a larger `error`."
        )

    warn_if(namespace(estimate).asarray(estimate) > error, inexact, estimate)
    return curve


def _solve(
    problem: Problem, system: System, p: Array, error: float, harmonics: int | None
) -> ResponseCurve:
    orbits = find_orbits(problem, system, p, error, harmonics)
    if orbits.failure is not None:
        warn(orbits.failure)
    stable, changes = stability(problem, system, p, orbits)
    indices = np.array(orbits.folds, int), np.array(changes, int)
    parts = (*read_outputs(problem, system, p, orbits), stable, *indices, orbits.error)
    return ResponseCurve(*jax.tree.map(to_device, parts))


_compiled = jax.jit(_solve, static_argnums=(3, 4))
