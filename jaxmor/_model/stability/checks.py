"""Poles and stability. They are computed on the host, by dense eigenvalue solvers."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Complex, Float

from ..._support import (
    AnyArray,
    Numbers,
    StabilityWarning,
    complex_dtype,
    fail_if,
    is_eager,
    is_traced,
    serial_blas,
    stopped,
    warn,
    warn_if,
)
from ..coefficients import tabulate
from ..diagnosis import likely_slips, refuse_empty_rows
from ..equations import anonymous, coefficients_of, read_parameters
from ..hysteresis import LOSS_FACTOR, has_loss_factor, hysteresis, switches_with_frequency
from ..sums import MatrixSum
from ..system import System, read_system
from ..transfer import sample
from .characteristic import QuasiMonomial, blocks_of, characteristic_terms
from .delay import DelayEquation
from .factors import with_delays
from .polynomial import Roots, polynomial_eigenvalues
from .sensitivity import with_derivatives

T = TypeVar("T")

LARGEST = 3000
"""The most rows of an eigenvalue problem that a user can ask for."""
_LARGEST_UNASKED = 1200
"""The same for a check that nobody asked for, which must not outlast the reduction."""
_MOST_PARTS = 20
"""The highest degree in `s**step`, which multiplies the size of the eigenvalue problem."""
MARGINAL = "marginal: a pole lies on the imaginary axis, to within rounding"
SMALL = 600
"""Up to this order, the poles of a full model cost little beside its reduction."""

Sizes: TypeAlias = Sequence[np.ndarray] | np.ndarray | None
"""For each matrix of a projected K, the size of what was summed into each entry."""


class _UnknownPoles(ValueError):
    """The poles of this model cannot be computed."""


def check_rows(rows: float, largest: int) -> None:
    if rows > largest:
        raise _UnknownPoles(
            f"The poles of `system` need a dense eigenvalue problem with {rows:.0f} rows, above "
            f"the limit of {largest}. Reduce the model first."
        )


def _shifted_terms(system: System, p: np.ndarray) -> list[QuasiMonomial]:
    """The terms of K, over its lowest power of s if any power is negative or fractional."""
    terms = characteristic_terms(system.K, p)
    lowest = min(term.power for term in terms)
    shift = lowest if lowest < 0 or any(term.power % 1 for term in terms) else 0
    return [term._replace(power=round(term.power - shift, 12)) for term in terms]


def _lowest_power(total: MatrixSum | None, p: np.ndarray) -> float:
    """The `a` for which the sum behaves like `s**a` as s tends to 0; infinite if it is zero."""
    powers = [np.inf]
    for c, matrix in zip(total.coefficients, total.matrices) if total is not None else ():
        if not (np.any(np.asarray(matrix.data)) and c.gain(p)):
            continue
        powers.append(c.exponent)
        if c.is_opaque:
            # Far below any corner frequency, the slope of a Bode plot is that power.
            low, high = np.abs(tabulate((c,), np.array([1e-18, 1e-17]), np.tile(p, (2, 1)))[:, 0])
            powers[-1] = round(np.log10(high / low), 4) if 0 < low < np.inf and high else 0
    return min(powers)


def _integrators(system: System, p: np.ndarray) -> int:
    """The poles at zero that `_shifted_terms` cannot show: a factor `s**a` common to all of a
    fractional K, or an integral in B, C or D that K does not cancel."""
    if not any(c.has_memory for c in coefficients_of(system)):
        return 0
    K, B, C, D = (_lowest_power(x, p) for x in (system.K, system.B, system.C, system.D))
    if K > 0:
        is_fractional = any(term.power % 1 for term in characteristic_terms(system.K, p))
        return system.order * is_fractional
    return int(round(min(B + C - K, D), 3) < 0)


def _fractional_roots(terms: list[QuasiMonomial], largest: int) -> np.ndarray:
    """The roots on the principal sheet, if K is a polynomial in one power `z = s**step`.

    They are stable where `|arg z| > step π / 2`: Matignon, "Stability results for fractional
    differential equations with applications to control processing" (1996).
    """
    powers = np.array([term.power for term in terms])
    for parts in range(1, _MOST_PARTS + 1):
        step = powers.max() / parts
        if np.allclose(powers / step, np.round(powers / step), rtol=0, atol=1e-9):
            break
    else:
        raise _UnknownPoles("The poles of `system` are unknown: its orders are not commensurate.")
    check_rows(parts * len(terms[0].matrix), largest)
    whole = [term._replace(power=round(term.power / step)) for term in terms]
    z, noise = polynomial_eigenvalues(blocks_of(whole, parts))
    z = np.where(np.abs(z) > noise, z, 0)
    turns = np.arange(-np.ceil(step), np.ceil(step) + 1)[:, None]
    angle = (np.angle(z) + 2 * np.pi * turns) / step
    return (np.abs(z) ** (1 / step) * np.exp(1j * angle))[np.abs(angle) < np.pi]


def sorted_roots(
    system: System, p: np.ndarray, largest: int, signs_only: bool, sizes: Sizes = None
) -> Roots:
    """The poles, rightmost first, and how far rounding may have moved each one."""
    check_rows(system.order, largest)
    refuse_empty_rows(system)
    if any(kappa.is_opaque for kappa in system.K.coefficients):
        system = with_delays(system, p)
    if any(kappa.is_delay and kappa.tau < 0 for kappa in system.K.coefficients):
        raise _UnknownPoles(f"A delay in `system` is negative at p = {p.tolist()}.")
    if any(kappa.is_opaque for kappa in system.K.coefficients):
        raise _UnknownPoles("The poles of `system` are unknown: K holds a user's function of s.")
    zeros = np.zeros(_integrators(system, p))
    try:
        roots, noise = _unsorted(system, p, largest, signs_only, sizes)
    except np.linalg.LinAlgError:
        raise _UnknownPoles("`system` is singular at every s, so it has no poles.") from None
    except _UnknownPoles:
        if not (signs_only and len(zeros)):
            raise
        roots, noise = np.empty(0, complex), 0  # One pole on the axis settles the verdict.
    found = Roots(np.r_[roots, zeros], np.r_[noise + np.zeros(len(roots)), zeros])
    return found.take(np.lexsort((found.values.imag, -found.values.real)))


def _unsorted(
    system: System, p: np.ndarray, largest: int, signs_only: bool, sizes: Sizes
) -> tuple[np.ndarray, np.ndarray | float]:
    terms = _shifted_terms(system, p)
    whole, delayed = all(x.power % 1 == 0 for x in terms), any(x.tau for x in terms)
    degree = int(max(term.power for term in terms))
    check_rows(degree * system.order, largest)
    if delayed and not whole:
        raise _UnknownPoles("The poles of `system` are unknown: it is both delayed and fractional.")
    if delayed:
        equation = DelayEquation(terms)
        roots = equation.roots
        # Delayed terms that are weak on the whole axis move no root across it.
        if not signs_only or equation.reach is not None:
            nodes = equation.nodes(10 if signs_only else 24)
            if np.isinf(nodes):
                raise _UnknownPoles(
                    "`system` is a neutral delay equation whose delayed terms never fade: it has "
                    "infinitely many poles near or right of the imaginary axis."
                )
            check_rows((nodes + degree) * system.order, largest)
            roots = equation.rightmost(int(nodes))
        return roots, equation.noise + 1e-12 * np.abs(roots)
    if not whole:
        roots = _fractional_roots(terms, largest)
        return roots, 1e-12 * np.abs(roots)
    magnitudes = None
    if sizes is not None and all(kappa.is_monomial for kappa in system.K.coefficients):
        pairs = zip(system.K.coefficients, sizes)
        magnitudes = blocks_of(
            [QuasiMonomial(k.power, 0, np.abs(k.gain(p)) * x) for k, x in pairs], degree
        )
    return polynomial_eigenvalues(blocks_of(terms, degree), magnitudes)


def read_point(system: System, p: Numbers | None) -> tuple[System, np.ndarray]:
    """The checked system and parameters, without their derivatives."""
    fixed, p = stopped((read_system(system), p))
    if is_traced(fixed, p):
        raise TypeError(
            "`system` or `p` is traced by `jit` or `vmap`, but poles are computed on the host, and "
            "their number depends on the values. Call this outside both; `grad` and `jacfwd` work."
        )
    return fixed, np.asarray(read_parameters(system, p))


def poles(system: System, p: Numbers | None = None) -> Complex[AnyArray, " count"]:
    """The finite `s` at which `K(s, p)` is singular, rightmost first.

    A delay model has infinitely many: this gives the rightmost ones, each once, and among them all
    that are unstable. For a fractional model it gives those on the principal branch, and zero for
    an integrator of any order, also in B, C or D. The method is dense, so it is meant for reduced
    models and refuses large ones.

    Outside `jit` and `vmap`, the poles have first derivatives with respect to `p` and to all that K
    was built from.

    - A simple pole has its exact derivative, whatever the others are.
    - A repeated one has that of its copies' mean. `grad` and `jacrev` refuse a result that weights
      the copies unequally, and `jacfwd` a change that splits them.
    - A defective one, as at critical damping or at s = 0 in a fractional model, has none. `grad`
      refuses a result that uses it, and `jacfwd` any change of K.

    Raises:
        ValueError: if a derivative involves a defective pole, or tells apart the copies of a
            repeated one.
    """
    system = read_system(system)
    fixed, point = read_point(system, p)
    roots = sorted_roots(fixed, point, LARGEST, signs_only=False).values
    if not is_traced(system.K, p) or not len(roots):
        return roots
    fixed = with_delays(fixed, point)
    terms, integrates = characteristic_terms(fixed.K, point), _integrators(fixed, point) > 0
    return with_derivatives(
        roots, terms, system.K, read_parameters(anonymous(fixed), p), integrates
    )


def is_stable(system: System, p: Numbers | None = None) -> bool:
    """Whether all `poles` lie left of the imaginary axis, by more than their rounding errors.

    This concerns the linear part. Polynomial terms can still blow up under a large input.
    A structure with a loss factor holds for positive frequencies only, so only those poles count.
    """
    system, point = read_point(system, p)
    roots, noise = sorted_roots(system, point, LARGEST, signs_only=True)
    if has_loss_factor(system):
        warn(LOSS_FACTOR)
        return bool(np.all((roots.real < -noise) | (roots.imag < -noise)))
    return bool(np.all(roots.real < -noise))


def _spread(samples: AnyArray | None) -> np.ndarray:
    """A few of the parameter samples: the central one, then each farthest from those chosen."""
    if samples is None or not samples.size:
        return np.zeros((1, 0))
    samples = np.unique(np.asarray(samples), axis=0)
    unit = (samples - samples.mean(axis=0)) / np.maximum(np.ptp(samples, axis=0), 1e-300)
    chosen = [int(np.linalg.norm(unit, axis=1).argmin())]
    for _ in range(min(len(samples), 3 + 2 * samples.shape[1], 12) - 1):
        distance = np.linalg.norm(unit[:, None] - unit[chosen], axis=2).min(axis=1)
        chosen.append(int(distance.argmax()))
    return samples[chosen]


class Verdict(NamedTuple):
    stable: bool | None
    """`None` if that cannot be told. A pole on the axis is not stable."""
    unstable: Complex[np.ndarray, " count"] = np.empty(0, complex)
    """The poles right of the axis, at the first sample that has any."""
    p: np.ndarray = np.empty(0)
    marginal: Complex[np.ndarray, " count"] = np.empty(0, complex)
    """The poles on the axis, at the last sample that was looked at."""
    poles: Complex[np.ndarray, " count"] = np.empty(0, complex)
    """All that were computed there."""


def _is_singular_at_zero(system: System, p: np.ndarray) -> bool:
    regular = all(kappa.alpha is None for kappa in coefficients_of(system))
    return regular and bool(sample(system, "L", np.zeros((1, 1), complex_dtype()), p[None])[1][0])


def judge(
    system: System,
    samples: Float[AnyArray, "count d"] | None,
    sizes: Sizes = None,
    full: System | None = None,
    drift: float = 0,
) -> Verdict:
    """At a spread of the parameter samples. If `full` has a pole at zero, so does its reduction
    `system` wherever it has one within `drift` of zero."""
    stable = True
    for p in _spread(samples):
        try:
            with serial_blas():
                roots, noise = sorted_roots(system, p, _LARGEST_UNASKED, True, sizes)
        except ValueError:
            return Verdict(None)
        slow = (noise < np.abs(roots.real)) & (np.abs(roots) < drift)
        if full is not None and slow.any() and _is_singular_at_zero(full, p):
            noise = np.where(slow, np.inf, noise)
        stable = stable and bool(np.all(roots.real < -noise))
        marginal = roots[np.abs(roots.real) <= noise]
        if (roots.real > noise).any():
            return Verdict(False, roots[roots.real > noise], p, marginal, roots)
    return Verdict(stable, marginal=marginal, poles=roots)


def refuse_loss_factor(value: T, system: System, p: Float[AnyArray, "*runs d"]) -> T:
    """Return `value`, unless a loss factor makes the response in time meaningless.

    With viscous damping beside it, the same equations describe a rotor whose damping spins with
    it. That has the negative sign, and is stable at low speed. Where sign and stability disagree,
    this warns. Where the poles are not known, the sign decides.
    """
    message = (
        "`system` has a loss factor, a complex stiffness that holds at positive frequencies only "
        "and has no meaning in time. Use `transfer`, or the viscous damping `eta K / omega` for "
        "the frequency that matters. If the model is truly complex, split it into its real and "
        "imaginary parts."
    )
    if switches_with_frequency(system):
        raise ValueError(message)
    if system.K.is_real:
        return value
    system, rows = stopped((system, p if p.ndim == 2 else p[None]))
    for row in rows[:1] if is_traced(rows) else _spread(rows):
        loss = hysteresis(system, row)
        positive = loss.has_one_sign & (loss.signs.sum() > 0)
        refused, doubtful = loss.has_one_sign & ~loss.is_damped, positive & loss.is_damped
        if not is_eager(system, row):
            refused |= doubtful
        elif loss.signs.any():
            verdict = judge(system, row[None]) if system.order <= SMALL else Verdict(None)
            sides = set(np.sign(verdict.unstable.imag))
            grows = doubtful if verdict.stable is None else len(sides) == 1
            refused &= verdict.stable is None or bool(sides)
            refused |= grows & (~loss.is_damped | positive | (sides == {-1}))
            doubtful |= grows
        value = fail_if(value, refused, message)
        warn_if(doubtful & ~refused, lambda: f"Unless it is a rotor, {message}")
    return value


def name_poles(verdict: Verdict) -> str:
    roots = verdict.unstable
    listed = ", ".join(
        f"{z:.4g}" if abs(z.imag) > 1e-9 * abs(z) else f"{z.real:.4g}" for z in roots[:6]
    )
    more = f" and {len(roots) - 6} more" * (len(roots) > 6)
    return listed + more + f" for p = {verdict.p.tolist()}" * bool(len(verdict.p))


def assess_stability(
    rom: System,
    samples: Float[AnyArray, "count d"] | None,
    quiet: bool = False,
    full: System | None = None,
    sizes: Sizes = None,
    drift: float = 0,
) -> bool | None:
    """`judge`, with a warning for a pole right of the axis. `rom` is a projection of `full`."""
    if has_loss_factor(full or rom):
        return None
    verdict = judge(rom, samples, sizes, full, drift)
    if len(verdict.unstable) and not quiet:
        advice = " ".join(likely_slips(full or rom)) or (
            "If the full model is stable, try the automatic mode, `galerkin=True` (safe for "
            "symmetric definite models), `weights='quadrature'`, another order, a wider band, or "
            "`tune`."
        )
        where = name_poles(verdict._replace(unstable=verdict.unstable[:1]))
        message = f"The reduced model of order {rom.order} is unstable: it has a pole at {where}."
        warn(f"{message} {advice}", StabilityWarning)
    return verdict.stable
