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
from ..result import SMALL_SIGNALS, Reduction, StoredSweep, assemble, rank_message
from ..sampling import SamplingDomain
from ..surrogate import PORT_MARGIN
from .candidates import Candidates
from .coverage import DomainCoverage
from .in_time import Selected
from .remembered import check_states, outside_band, small_signals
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
    own = candidates.stability.own
    if len(own.unstable):
        in_box = own.p.size > 0
        if in_box:
            outcome = "is unstable in the box too" if len(verdict.unstable) else "hides that"
        elif len(candidates.preserved.unstable) == len(own.unstable):
            outcome = "keeps them exactly"
        else:
            outcome = "does not keep them exactly"
        full = candidates.model.full
        is_structure = full.oscillates and all(full.symmetric)
        poles_are_real = not own.unstable.imag.any()
        cause = _BLURRED if is_structure and poles_are_real and not in_box else ""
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
    request = candidates.request
    order = choice.order
    cause = f" {stall}" if stall else ""
    rank = int(choice.family.dominant.rank) + candidates.preserved.order
    if request.order is not None and order < request.order:
        if request.order > rank:
            warn(rank_message(request.order, rank, order if order > rank else None))
        else:
            warn(f"No model of order {request.order} was acceptable. Using order {order} instead.")
    if not np.isfinite(error):
        if not request.in_time:
            warn("The error could not be checked: a solve with K failed within `band`.")
    elif choice.family.is_empty and error > (request.error or USELESS):
        warn(
            "The parts that are kept exactly are the whole response, up to rounding. The estimated "
            f"error, {error:.1e}, is relative to what they leave, and says little. Check with "
            "`frequency_error`."
        )
    elif request.error is not None and error > request.error:
        warn(
            f"`error` = {request.error:g} was not met: the best model found has order {order} "
            f"and an error of {error:.1e}. Raise `error`, or narrow `band`.{cause}"
        )
    elif error > USELESS:
        reach = candidates.estimator.reach(choice.model)
        useful = reach > candidates.domain.low and not request.in_time
        below = f" Up to {reach:.1g} rad/s it is right to 1%." if useful else ""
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
    q = request.system.n_outputs
    m = request.system.n_inputs
    label = given_names(request.system).label
    names = [label("outputs", i) for i in range(q)] + [label("inputs", j) for j in range(m)]
    # A port that is alone on its side has the error of the whole.
    is_alone = np.repeat([q == 1, m == 1], [q, m])[: len(errors)]
    errors = np.where(is_alone, -1, errors)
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
    if domain.box.size:
        scope += " and the box"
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
    parts = []
    if request.x0 is not None:
        parts.append(f"from {len(request.x0)} initial state(s)")
    if request.inputs is not None:
        lower, upper = request.inputs
        if (lower == -upper).all():
            parts.append("for inputs of size " + ", ".join(f"{size:g}" for size in upper))
        else:
            ranges = [f"from {low:g} to {high:g}" for low, high in zip(lower, upper)]
            parts.append("for inputs " + ", ".join(ranges))
    return "in time, " + " and ".join(parts)


class _Measured(NamedTuple):
    """The errors of the very matrices that the user gets."""

    errors: dict[str, float]
    """By what each is the error of."""
    ports: np.ndarray
    """That of each output, and then of each input, over its own peak."""
    scopes: list[str]
    facts: dict[str, str]
    field_error: float | None = None


def _measure_in_frequency(selected: Selected, surrogate_error: float, beyond: bool) -> _Measured:
    candidates = selected.candidates
    request = candidates.request
    estimator = candidates.estimator
    own_errors = estimator.own_errors(selected.model, beyond)
    responses, ports, field = np.split(own_errors, [estimator.groups, estimator.ports.stop])
    scope = _scope(candidates.domain, _band(candidates), beyond)

    errors = {}
    for function, error, peak in zip(functions_of(request.system), responses, estimator.peaks):
        text = f"of the peak of {function.name} ({peak:.3g}), {scope}"
        errors[text] = float(error + surrogate_error)
    facts = {}
    field_error = None
    if request.field:
        field_error = float(field.max() + surrogate_error)
        errors[f"of the peak of the whole state, {scope}"] = field_error
        in_norm, in_entry = field + surrogate_error
        facts["field"] = f"off by {in_norm:.1e} in its norm, {in_entry:.1e} in its worst entry"
    return _Measured(errors, ports, [scope], facts | _peaks_in_box(estimator), field_error)


def _measure(selected: Selected, surrogate_error: float, beyond: bool) -> _Measured:
    """In frequency, unless an `amplitude` was given; and in time, if there were probes."""
    request = selected.candidates.request
    outputs = selected.output_errors
    if request.amplitude is None:
        measured = _measure_in_frequency(selected, surrogate_error, beyond)
    else:
        measured = _Measured({}, np.zeros(len(outputs)), [], {})
    if selected.error_in_time is not None:
        scope = _scope_in_time(request)
        measured.scopes.append(scope)
        measured.errors[f"of the peak output, {scope}"] = selected.error_in_time
        measured.ports[: len(outputs)] = np.maximum(measured.ports[: len(outputs)], outputs)
    jumps = selected.candidates.jumps
    if jumps is not None:
        after_jump = jumps.error(selected.model) + surrogate_error
        measured.facts["changing p"] = (
            f"off by {after_jump:.1e} after a jump within the box, and by "
            f"{max(measured.errors.values()):.1e} at constant parameters"
        )
        measured.errors["of the peak output, after a jump of the parameters"] = after_jump
    return measured


def _band(candidates: Candidates) -> tuple[float, float]:
    return candidates.request.band or (candidates.domain.low, candidates.domain.high)


def _facts(
    selected: Selected, coverage: DomainCoverage, verdict: Verdict, port: str, stall: str
) -> dict[str, str]:
    """What the reduction prints beside its errors."""
    rom = selected.realization.system
    facts: dict[str, str] = {}
    for constraint in selected.candidates.constraints:
        facts |= constraint.describe(rom)
    only_small_signals = selected.candidates.request.amplitude is None and terms_of(rom)
    is_marginal = verdict.stable is False and not len(verdict.unstable)
    further = {
        "worst port": port,
        "stalled": stall,
        "search": coverage.extent_of_search,
        "signals": SMALL_SIGNALS if only_small_signals else selected.signals,
        "stability": MARGINAL if is_marginal else "",
    }
    return facts | {name: text for name, text in further.items() if text}


def _stored_sweep(selected: Selected, surrogate_error: float) -> StoredSweep | None:
    """What `truncate` needs, unless a plain truncation would lose what this model has."""
    candidates = selected.candidates
    request = candidates.request
    preserved = candidates.preserved
    if preserved.order or preserved.parts or request.keep or request.in_time:
        return None
    if request.damping is not None:
        return None
    return selected.choice.family.sweep(candidates.task, candidates.solved, surrogate_error)


def report(
    selected: Selected, coverage: DomainCoverage, surrogate_error: float, beyond: bool
) -> Outcome:
    """`beyond` says that the error counts outside the band too."""
    candidates = selected.candidates
    choice = selected.choice
    request = candidates.request
    measured = _measure(selected, surrogate_error, beyond)
    estimate = float(np.max(list(measured.errors.values())))

    verdict = candidates.stability.verdict(selected.model, choice.model)
    _warn_of_instability(candidates, verdict, selected.model.order)
    stall = _stall(coverage, surrogate_error, request.error or estimate - surrogate_error)
    _warn_of_shortfalls(candidates, choice, estimate, stall)
    port, ports_met = _worst_port(request, measured.ports, estimate)
    facts = measured.facts | _facts(selected, coverage, verdict, port, stall)
    converged = None
    if request.error is not None:
        converged = estimate <= request.error and ports_met

    band = _band(candidates)
    rom = selected.realization.system
    # What was asked for is promised, although the model may be better.
    promised = max(estimate, request.error or 0)
    leakage, jump = outside_band(selected, promised)
    checked = (band, request.box, request.inputs, estimate, selected.peaks)
    rom = remember(rom, *checked, leakage, jump, small_signals(selected))
    states = check_states(selected, promised, measured.field_error)
    if measured.field_error is None:
        facts["field"] = f"`reconstruct` is off by {states.field_error:.1e} of the largest state"
    dominant = choice.family.dominant
    reduction = assemble(
        request.system,
        candidates.task.points,
        selected.realization._replace(system=rom),
        singular_values=to_device(dominant.singular_values),
        rank=int(dominant.rank),
        factorizations=coverage.surrogate.factors.count,
        stable=verdict.stable,
        converged=converged,
        band=band,
        weights=candidates.task.weights,
        _estimate=estimate,
        _facts=tuple(facts.items()),
        _scope=" and ".join(measured.scopes),
        _mass=mass_matrix(request.system, candidates.domain.anchors[:1]),
        _states=states,
        _source=_stored_sweep(selected, surrogate_error),
    )
    findings = CheckReport(
        measured.errors,
        band,
        facts,
        unstable=bool(len(verdict.unstable) or len(candidates.stability.own.unstable)),
        omega=candidates.estimator.grid.omega,
        wide=candidates.model.linear_system(),
    )
    return Outcome(reduction, findings)
