"""From the chosen model to a `Reduction`, with all that must be said of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model import (
    MARGINAL,
    System,
    Verdict,
    given_names,
    name_poles,
    remember,
    terms_of,
)
from ..._support import StabilityWarning, to_device, warn
from ..comparison import functions_of
from ..errors import FrequencyErrorEstimator
from ..projection import mass_matrix
from ..result import SMALL_SIGNALS, Reduction, assemble, rank_message
from ..sampling import SamplingDomain
from ..surrogate import PORT_MARGIN
from .candidates import Candidates
from .coverage import DomainCoverage
from .in_time import Selected
from .request import Request
from .selection import USELESS, Candidate
from .sensitivity import SensitivityBases

_LOST = 0.5
"""An `order` favours the strong ports, as asked. One that is off by this share is missing."""
_ROUNDING = 1e-8
"""An error of the surrogate below this is that of a well-conditioned model's own solves."""
_BLURRED = (
    " If the structure is free, these may be rigid motions that the rounding of K in its file has "
    "moved: export more digits, or hold the structure by soft springs."
)


class CheckReport(NamedTuple):
    """What the check saw, beyond the one figure in the reduction."""

    errors: dict[str, float]
    """By what each is the error of."""
    band: tuple[float, float]
    facts: dict[str, str]
    unstable: bool
    omega: Float[np.ndarray, " count"]
    wide: System
    """The linear part of the projected model, which stands for the full one."""


class Outcome(NamedTuple):
    reduction: Reduction
    findings: CheckReport
    sensitivity: SensitivityBases | None = None


def _warn_of_instability(candidates: Candidates, verdict: Verdict, order: int) -> None:
    own, kept = candidates.stability.own, candidates.preserved.unstable
    if len(own.unstable):
        outcome = (
            "keeps them exactly" if len(kept) == len(own.unstable) else "does not keep them exactly"
        )
        if own.p.size:
            outcome = "is unstable in the box too" if len(verdict.unstable) else "hides that"
        full = candidates.model.full
        cause = _BLURRED * (full.oscillates and all(full.symmetric) and not own.unstable.imag.any())
        cause *= not own.p.size
        warn(
            f"The full model is itself unstable, with poles at {name_poles(own)}. The reduced "
            f"model {outcome}.{cause}",
            StabilityWarning,
        )
    elif len(verdict.unstable):
        blame = (
            "No such pole was found in the full model, so"
            if verdict.p.size
            else "If the full model is stable,"
        )
        warn(
            f"The reduced model of order {order} is unstable, with poles at {name_poles(verdict)}, "
            f"and no stable one was found near that order. {blame} try "
            "another `order` or a wider `band`.",
            StabilityWarning,
        )


def _warn_of_shortfalls(
    candidates: Candidates, choice: Candidate, error: float, stall: str
) -> None:
    request, order, cause = candidates.request, choice.order, f" {stall}" * bool(stall)
    rank = int(choice.family.dominant.rank) + candidates.preserved.order
    if request.order is not None and order < request.order:
        if request.order > rank:
            warn(rank_message(request.order, rank, order if order > rank else None))
        else:
            warn(f"No model of order {request.order} was acceptable. Using order {order} instead.")
    if not np.isfinite(error):
        if not request.in_time:
            warn("The error could not be checked: a solve with K failed within `band`.")
    elif request.error is not None and error > request.error:
        warn(
            f"`error` = {request.error:g} was not met: the best model found has order {order} "
            f"and an error of {error:.1e}. Raise `error`, or narrow `band`.{cause}"
        )
    elif error > USELESS:
        reach = candidates.estimator.reach(choice.model)
        useful = reach > candidates.domain.low and not request.in_time
        below = f" Up to {reach:.1g} rad/s it is right to 1%." * bool(useful)
        warn(
            f"The error of the reduced model is {min(error, 1e3):.0%} of the peak response."
            f"{below} Raise `order`, or narrow `band`.{cause}"
        )
    elif stall and request.error is None:
        warn(stall)


def _stall(coverage: DomainCoverage, surrogate_error: float, needed: float) -> str:
    """What to say if the search has ended before its own error was negligible."""
    surrogate = coverage.surrogate
    if surrogate.basis.is_complete or not surrogate_error > max(needed / 2, _ROUNDING):
        return ""
    return (
        f"The search stalled at {surrogate.basis.size} vectors and {surrogate.factors.count} "
        f"factorization(s), with an error of its own of {surrogate_error:.1e}, which is counted."
    )


def _worst_port(request: Request, errors: np.ndarray, estimate: float) -> tuple[str, bool]:
    """What to print of it, and whether it is within its margin. `errors` has the outputs first."""
    q, m = request.system.n_outputs, request.system.n_inputs
    label = given_names(request.system).label
    names = [label("outputs", i) for i in range(q)] + [label("inputs", j) for j in range(m)]
    # A port that is alone on its side has the error of the whole.
    errors = np.where(np.repeat([q > 1, m > 1], [q, m])[: len(errors)], errors, -1)
    if errors.max() < 0:
        return "", True
    text = f"{names[errors.argmax()]} is off by {errors.max():.1e} of its own peak"
    if request.error is not None:
        met = errors.max() <= PORT_MARGIN * request.error
        if not met and estimate <= request.error:
            warn(f"`error` = {request.error:g} was not met for every port: {text}.")
        return text, bool(met)
    if errors.max() > _LOST and estimate <= USELESS:
        warn(
            f"The error is {estimate:.1e} of the peak, but {text}. Give `error`, which "
            "holds for each port."
        )
    return text, True


def _scope(domain: SamplingDomain, band: tuple[float, float], beyond: bool) -> str:
    scope = "checked over " + ("all frequencies" if beyond else "the band")
    scope += " and the box" * bool(domain.box.size)
    if domain.low > band[0]:
        scope += f" from {domain.low:.2g} rad/s, below which rigid motion drowns the rest"
    if domain.offset:
        scope += f", with a damping ratio of {domain.offset:g} added to undamped poles"
    return scope


def _peaks_in_box(estimator: FrequencyErrorEstimator) -> dict[str, str]:
    peaks = estimator.own_peaks[0]
    if not estimator.domain.box.size or not np.isfinite(peaks).all():
        return {}
    text = f"each parameter's own, from {peaks.min():.3g} to {peaks.max():.3g}"
    if peaks.min() > estimator.sizes[0, peaks == peaks.min()].max():
        text += "; where the response vanishes, the first of these"
    return {"peak": text}


def _scope_in_time(request: Request) -> str:
    parts = [] if request.x0 is None else [f"from {len(request.x0)} initial state(s)"]
    if (inputs := request.inputs) is not None and not inputs.sum(axis=0).any():
        parts.append("for inputs of size " + ", ".join(f"{x:g}" for x in inputs[1]))
    elif inputs is not None:
        parts.append("for inputs " + ", ".join("from {:g} to {:g}".format(*x) for x in inputs.T))
    return "in time, " + " and ".join(parts)


def report(
    selected: Selected, coverage: DomainCoverage, surrogate_error: float, beyond: bool
) -> Outcome:
    """`beyond` says that the error counts outside the band too."""
    candidates, choice, model, _, realization, in_time, signals, outputs, peaks = selected
    request, domain, estimator = candidates.request, candidates.domain, candidates.estimator
    task, rom, band = candidates.task, realization.system, request.band or (domain.low, domain.high)
    errors, scopes, facts = {}, [], dict[str, str]()
    ports = np.zeros(len(outputs))
    if request.amplitude is None:
        # What is reported is the error of the very matrices that the user gets.
        ends = [estimator.groups, estimator.ports.stop]
        found, ports, field = np.split(estimator.own_errors(model, beyond), ends)
        scopes.append(_scope(domain, band, beyond))
        for function, error, peak in zip(functions_of(request.system), found, estimator.peaks):
            text = f"of the peak of {function.name} ({peak:.3g}), {scopes[0]}"
            errors[text] = float(error + surrogate_error)
        if request.field:
            errors[f"of the peak of the whole state, {scopes[0]}"] = field.max() + surrogate_error
            facts["field"] = "off by {:.1e} in its norm, {:.1e} in its worst entry".format(
                *field + surrogate_error
            )
        facts |= _peaks_in_box(estimator)
    if in_time is not None:
        scopes.append(_scope_in_time(request))
        ports[: len(outputs)] = np.maximum(ports[: len(outputs)], outputs)
        errors[f"of the peak output, {scopes[-1]}"] = in_time
    estimate = float(np.max(list(errors.values())))
    verdict = candidates.stability.verdict(model, choice.model)
    _warn_of_instability(candidates, verdict, model.order)
    stall = _stall(coverage, surrogate_error, request.error or estimate - surrogate_error)
    _warn_of_shortfalls(candidates, choice, estimate, stall)
    port, ports_met = _worst_port(request, ports, estimate)
    for constraint in candidates.constraints:
        facts |= constraint.describe(rom)
    small_signals = SMALL_SIGNALS * bool(request.amplitude is None and terms_of(rom))
    marginal = MARGINAL * (verdict.stable is False and not len(verdict.unstable))
    further = {
        "worst port": port,
        "stalled": stall,
        "search": coverage.extent_of_search,
        "signals": small_signals or signals,
    }
    facts |= {name: text for name, text in (further | {"stability": marginal}).items() if text}
    preserved, dominant = candidates.preserved, choice.family.dominant
    is_fixed = preserved.order or preserved.parts or request.keep or request.in_time
    inputs = request.inputs
    reduction = assemble(
        request.system,
        task.points,
        realization._replace(system=remember(rom, band, request.box, inputs, estimate, peaks)),
        singular_values=to_device(dominant.singular_values),
        rank=int(dominant.rank),
        factorizations=coverage.surrogate.factors.count,
        stable=verdict.stable,
        converged=None if request.error is None else estimate <= request.error and ports_met,
        band=band,
        weights=task.weights,
        _estimate=estimate,
        _facts=tuple(facts.items()),
        _scope=" and ".join(scopes),
        _mass=mass_matrix(request.system, domain.anchors[:1]),
        _source=None if is_fixed else choice.family.sweep(task, candidates.solved, surrogate_error),
    )
    unstable = bool(len(verdict.unstable) or len(candidates.stability.own.unstable))
    wide = candidates.model.linear_system()
    return Outcome(
        reduction, CheckReport(errors, band, facts, unstable, estimator.grid.omega, wide)
    )
