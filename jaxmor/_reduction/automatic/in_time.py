"""Choosing the projection and the order by the error in time.

A `TransientReference` stands in for the full model, and grows until its own runs have settled. The
candidates are then run on the same probes, and the best one is taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._model import STRIDE, expanded, keeps_rhs
from ..._support import norm, ratio, warn
from ..beyond import StatePairs
from ..descent import descend_on_probes, width_for
from ..errors import (
    EnrichedModel,
    LongRun,
    SustainedReference,
    TransientErrorEstimator,
    TransientReference,
    account_of,
    element_count,
)
from ..hyperreduction import RowSampling
from ..projection import Realization
from ..sampling import make_probes
from ..surrogate import ProjectedModel, Surrogate
from ..truncation import (
    NestedBases,
    compressed,
    energy_scales,
    family_of,
    highest_order,
    real_rows,
)
from .candidates import Candidates
from .loop import Trial, refine_until_negligible, truncation_budget
from .selection import Candidate, Selection, by_error, by_score

_REFERENCE_MARGIN = 3
"""The reference's last change is the error of the model before it, so a small margin is enough."""
_REFERENCE_LEAD = 4
"""It has at least so many states more than a model that it judges."""
_REPEATABLE = 0.97
"""In its final bases a model's runs differ by rounding, which has moved an error by 1%."""
_DESCENT_STEPS = 120
"""Most of what a descent gains comes early. `tune` goes further."""
_STRIDES = (1, 1, 1, 2, 2, 4, 4, 8, 16)
"""By which the order rises, while a long run shows too much error."""
_THINNING = 3
"""Every so many samples of a probe show its states."""


class Motion(NamedTuple):
    """The states along the probes."""

    wide: ProjectedModel
    """The surrogate, which may have grown since the choice."""
    coordinates: np.ndarray
    """Those of the chosen V in it."""
    pairs: StatePairs


class Selected(NamedTuple):
    """A choice, as the user gets it."""

    candidates: Candidates
    choice: Candidate
    model: ProjectedModel
    sampling: RowSampling
    realization: Realization
    error_in_time: float | None = None
    signals: str = ""
    """What that error rests on."""
    output_errors: tuple[float, ...] = ()
    """In time, each over its own peak."""
    peaks: np.ndarray | None = None
    """The largest size of each output on the probes."""
    motion: Motion | None = None


def _unit(rows: np.ndarray) -> np.ndarray:
    return ratio(rows, norm(rows))


def _from_snapshots(
    candidates: Candidates, reference: TransientReference, emphasis: dict[int, float]
) -> list[NestedBases]:
    """Families that are learnt from the reference's runs, each with its `emphasis`.

    By energy: from the states, and from those with their changes, which stand for an impulse
    response. As in Algorithm 1: from the states with the kernels, one-sided and two-sided.
    """
    model = candidates.model
    states = reference.states()
    if not states:
        return []

    def gathered(part: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        rows = {k: real_rows(part(x), model.full.system) for k, x in states.items()}
        return compressed(*(emphasis.get(k, 1) * _unit(x) for k, x in rows.items()))

    motion = gathered(lambda x: x)
    changes = gathered(lambda x: np.diff(x, axis=0, prepend=0))
    kernels = candidates.sides(False)
    if reference.model.is_costly:
        kernels = reference.model.within(kernels)
    with_changes = compressed(_unit(motion), _unit(changes))
    with_kernels = compressed(_unit(motion), _unit(kernels))
    energy = energy_scales(model, candidates.domain)
    families = [
        family_of(model, energy, motion, None),
        family_of(model, energy, with_changes, None),
        family_of(model, candidates.scales, with_kernels, None),
    ]
    if "two-sided" in candidates.kinds:
        families.append(family_of(model, candidates.scales, with_kernels, candidates.sides(True)))
    return families


def _by_decade(candidates: Candidates) -> list[NestedBases]:
    """Algorithm 1 with the same weight on each decade, as the probes have. The linear vectors
    alone can be best, where the nonlinear ones hold motion that no output sees."""
    factors = 1 / np.abs(candidates.task.rows.sigma)
    every = candidates.deflated
    linear = every._replace(right=every.right[:1], left=every.left[:1])
    sets = [linear, every] if candidates.model.full.groups else [linear]
    return [candidates.reweighted(factors, vectors) for vectors in sets]


def _by_most_probes(candidate: Candidate) -> float:
    """The worst probe counts little: there may be one that no small model can follow."""
    worst, typical = candidate.estimate
    return typical * worst**0.25


def _ranked(
    selection: Selection, estimator: TransientErrorEstimator, order: int
) -> list[Candidate]:
    """One of each family at this order, the best first."""
    candidates = selection.candidates
    reference = estimator.reference
    families = _from_snapshots(candidates, reference, {})
    learnt = len(families)
    if reference.model.is_costly and learnt:
        # The linear kernels alone know nothing of costly terms, and each run counts.
        entrants = range(1, learnt)
        key = by_error
        good_enough = candidates.request.error or 0
    else:
        families += candidates.families + _by_decade(candidates)
        entrants = range(len(families))
        key = by_score if candidates.request.error else _by_most_probes
        good_enough = 0

    rivals = {}
    errors_by_probe = {}
    for k in entrants:
        rivals[k] = selection.member(families[k], order)
        errors_by_probe[k] = estimator.last
    best = min(rivals, key=lambda k: key(rivals[k]))
    worst = rivals[best].error
    ranked = list(rivals.values())
    if best < learnt and good_enough < worst < np.inf:
        # Learning again with more weight on the worst probes evens the errors out.
        emphasis = {k: 0.1 + (error / worst) ** 0.5 for k, error in errors_by_probe[best].items()}
        relearnt = _from_snapshots(candidates, reference, emphasis)[best]
        ranked.append(selection.member(relearnt, order))
    return sorted(ranked, key=key)


def _select(
    selection: Selection, rivals: list[Candidate], order: int, target: float | None
) -> Candidate:
    """The lowest order that meets the target, or without one the best model of this order."""
    winner = rivals[0].family
    if not any(rival.family is selection.families[0] for rival in rivals):
        selection.families = [winner]
    if target is not None:
        # Algorithm 1's own family is the fallback, since it holds the most states.
        plain = selection.families[0]
        selection.families = [winner] if winner is plain else [winner, plain]
        return selection.checked(target, order, known=rivals[0])
    spurious = selection.candidates.stability.spurious
    stable = (rival for rival in rivals if rival.order == order and not spurious(rival.model))
    choice = selection.admissible(next(stable, rivals[0]))
    if choice is None or choice.order < order or not choice.error < 3 * rivals[0].error:
        return selection.of_order(order)
    return choice


def _cheapest(
    model: ProjectedModel, estimator: TransientErrorEstimator, sampling: RowSampling, allowed: float
) -> Realization:
    """The model with its terms: with fewer elements than the reference has, or with a polynomial
    for a right-hand side, if the error allows that."""
    enriched = estimator.reference.model
    if enriched.is_costly:
        checked = enriched.narrowed(model, None)
        cheaper = enriched.narrowed(model, sampling)
    else:
        checked = cheaper = model.realize(sampling)
    if keeps_rhs(cheaper.system) and model.order <= highest_order(expanded(enriched.system)):
        cheaper = cheaper._replace(system=expanded(cheaper.system))
    elif element_count(cheaper.system) >= element_count(checked.system):
        return checked
    return cheaper if max(estimator.on_probes(cheaper, allowed).values()) <= allowed else checked


def _finished(
    selection: Selection,
    estimator: TransientErrorEstimator,
    choice: Candidate,
    target: float | None,
) -> Selected:
    model = selection.in_final_bases(choice)
    sampling = estimator.reference.row_sampling(model)
    small = _cheapest(model, estimator, sampling, target or 1.1 * choice.error)
    return Selected(selection.candidates, choice, model, sampling, small)


def _start_reference(surrogate: Surrogate, first: Candidates, order: int) -> SustainedReference:
    """From the initial states and the vectors that the search in frequency has found."""
    request = first.request
    leading = first.preserved.leading_first(first.families[-1].dominant.right)
    reserve = first.model.bases[0].vectors(leading)
    if request.x0 is not None:
        surrogate.basis.extend(False, request.x0.T)
        reserve = np.vstack([real_rows(request.x0, request.system), reserve])
    model = EnrichedModel(surrogate, first.domain, reserve, first.scales)
    responsive = first.estimator.responsive
    wide = surrogate.model
    probes = make_probes(wide, first.domain, request.inputs, request.x0, model.is_structure)
    return SustainedReference(model, probes, request.error, order, responsive)


def _can_descend(first: Candidates, reference: TransientReference) -> bool:
    """For a given order and inputs, unless something must hold exactly or each run is costly."""
    request = first.request
    preserved = first.preserved
    if request.order is None or request.inputs is None or request.x0 is not None:
        return False
    is_constrained = bool(request.keep or preserved.order or preserved.parts)
    is_reduced = request.order < request.system.order
    is_quick = request.system.is_real and not reference.model.is_costly
    return is_reduced and is_quick and not is_constrained


class _SearchInTime:
    """The two steps of `refine_until_negligible`. The arguments are those of `select_in_time`."""

    def __init__(
        self, surrogate: Surrogate, first: Candidates, order: int, anew: Callable[[], Candidates]
    ):
        self._request = first.request
        self._first = first
        self._order = order
        self._anew = anew
        self.reference = _start_reference(surrogate, first, order)
        self._descends = _can_descend(first, self.reference)
        self._descended: list[ProjectedModel] = []
        """The result of the last descent, if there has been one."""

    def refine(self, goal: float) -> bool:
        order = self._request.order or 0
        least = width_for(order) if self._descends else 0
        self.reference.refine(goal, max(least, order + _REFERENCE_LEAD))
        return True  # Only a trial's `verify` can tell whether a wider reference is to be had.

    def target(self) -> float | None:
        """The error that a candidate may have against the reference, if `error` was given."""
        wanted = self._request.error
        if wanted is None:
            return None
        change = self.reference.change
        target = _REPEATABLE * truncation_budget(wanted, change)
        if self.reference.model.is_costly:
            # A reference that has not settled cannot tell closer candidates apart.
            return max(target, min(change, 1) / 2)
        return target

    def _after_descent(
        self, selection: Selection, choice: Candidate, rivals: list[Candidate]
    ) -> Candidate:
        """Moving the bases by gradient gains more than any choice among Algorithm 1's models."""
        inputs = self._request.inputs
        assert inputs is not None
        if choice.order < self._order:
            return choice
        is_galerkin = self._request.galerkin or self._first.model.full.is_collocated
        steps = _DESCENT_STEPS // 4 if self._descended else _DESCENT_STEPS
        starts = [choice.model, *self._descended, *(rival.model for rival in rivals)]
        model = descend_on_probes(self.reference.model, inputs, starts, 2 - is_galerkin, steps)
        self._descended = [model]
        moved = selection.admissible(selection.rated(choice.family, model, plain=True))
        return choice if moved is None else min(choice, moved, key=_by_most_probes)

    def field(self) -> tuple[Candidates, TransientErrorEstimator]:
        """The candidates on the surrogate as it now is, and their judge."""
        reference = self.reference
        if self._first.model is not reference.surrogate.model:
            self._first = self._anew()
        candidates = self._first
        # The probes have constant parameters, so a jump is checked on the linear part.
        further = candidates.judge if self._request.amplitude is None else candidates.binding_jumps
        return candidates, TransientErrorEstimator(reference, further)

    def attempt(self) -> Trial[tuple[Selected, TransientErrorEstimator]]:
        reference = self.reference
        reference.surrogate.say("simulating the candidates")
        candidates, estimator = self.field()
        target = self.target()
        # With an `order`, one probe that defeats a model must not cut its other runs short.
        prunes = target is not None or reference.model.is_costly
        selection = Selection(candidates, estimator, prunes)

        if target is not None and reference.model.is_costly:
            # The linear response tells nothing of the order that such terms need.
            self._order = max(self._order, STRIDE, reference.order // 3)
        rivals = _ranked(selection, estimator, self._order)
        choice = _select(selection, rivals, self._order, target)
        if self._descends:
            choice = self._after_descent(selection, choice, rivals)
        if target is None:
            estimator.search(choice.model)
        else:
            self._order = choice.order

        selected = _finished(selection, estimator, choice, target)
        allowed = min(self._request.error or choice.error, 1) / _REFERENCE_MARGIN
        return Trial((selected, estimator), 0.0, allowed, lambda: self._verify(selected, estimator))

    def _verify(self, selected: Selected, estimator: TransientErrorEstimator) -> float:
        """The choice stands unless the reference was too poor to tell the candidates apart."""
        reference = self.reference
        wanted = self._request.error
        earlier_change = reference.change
        goal = (wanted or selected.choice.error) / _REFERENCE_MARGIN
        has_changed = reference.refine(goal, self._order + _REFERENCE_LEAD)
        error = max(estimator.on_probes(selected.realization).values())
        stands = error + reference.change <= wanted if wanted else earlier_change < error
        return 0.0 if stands or not has_changed else np.inf

    def learnt(self, order: int) -> Selected | None:
        """The model of this order that holds most of the motion, if that is admissible."""
        candidates, estimator = self.field()
        estimator.is_brief = True
        selection = Selection(candidates, estimator)
        choice = selection.admissible(selection.member(self.reference.motion(), order))
        if choice is None or choice.order < order:
            return None
        return _finished(selection, estimator, choice, self.target())


def _rung_up(
    search: _SearchInTime, selected: Selected, estimator: TransientErrorEstimator
) -> tuple[Selected, TransientErrorEstimator]:
    """The choice, or a better one if a long run at resonance or the `error` needs that."""
    reference = search.reference
    request = selected.candidates.request
    order = selected.choice.order
    rings = request.inputs is not None and reference.sustain(request.inputs, order)
    # Algorithm 1's families can end below the order that the motion needs.
    falls_short = 2 * reference.change < (request.error or 0) < max(estimator.last.values())
    if not (rings or falls_short):
        return selected, estimator
    reference.surrogate.say("running until the resonances have rung up")
    allowed = request.error or _REFERENCE_MARGIN * max(estimator.last.values())
    best = selected, LongRun(reference, selected.realization, allowed, request.error is not None)
    # With a given order, only another model of that order is tried.
    for stride in _STRIDES if request.error else [0]:
        if best[1].total <= allowed:
            break
        order += stride
        reference.refine(allowed / _REFERENCE_MARGIN if request.error else np.inf, order + 1)
        rival = search.learnt(order)
        if rival is not None:
            run = LongRun(reference, rival.realization, allowed, request.error is not None)
            if run.total <= allowed or run.total < best[1].total / 2:
                best = rival, run
        if order >= reference.order:
            break
    return best[0], best[1].concluded()


def _motion(selected: Selected, estimator: TransientErrorEstimator) -> Motion:
    reference = estimator.reference
    probes = list(estimator.last)
    wide = np.vstack([reference.runs[k].x[::_THINNING] for k in probes]) @ reference.model.rows
    reduced = np.vstack([estimator.states[k][::_THINNING] for k in probes])
    runs = np.repeat(probes, len(wide) // len(probes))[:, None]
    coordinates = reference.model.coordinates(np.asarray(selected.realization.V).T)
    return Motion(reference.surrogate.model, coordinates, StatePairs(wide, reduced, runs))


def _conclude(selected: Selected, estimator: TransientErrorEstimator) -> Selected:
    """With the error in time, which counts the reference's last change, and what it rests on."""
    reference = estimator.reference
    errors, outputs = estimator.own_errors()
    error = max(errors) + reference.change
    assert isinstance(reference, SustainedReference)
    count = len(reference.probes) - len(reference.unpredictable)
    failed = count - len(reference.usable)
    if failed:
        error = np.inf
        warn(
            f"{failed} of {count} probes could not be simulated, so the error in time is unknown. "
            "The model seems to blow up: lower `amplitude`, or the initial states."
        )
    elif reference.change > max(*errors, selected.candidates.request.error or 0, reference.rtol):
        warn(
            f"The check in time has not converged: going to order {reference.order} still changed "
            f"the outputs by {reference.change:.1e}, which is counted as error. The motion may be "
            "chaotic."
        )
    signals = (
        f"{count} probes, half of them right to {np.median(errors):.0e}; against a model of order "
        f"{reference.order}, whose last change was {reference.change:.0e}"
    ) + account_of(reference)
    peaks = np.abs([reference.runs[k].y for k in reference.usable]).max(axis=(0, 1))
    return selected._replace(
        error_in_time=error,
        signals=signals,
        output_errors=tuple(outputs),
        peaks=peaks,
        motion=_motion(selected, estimator),
    )


def select_in_time(
    surrogate: Surrogate, first: Candidates, order: int, anew: Callable[[], Candidates]
) -> Selected:
    """`order` is a first guess, and `anew` gives the candidates once the surrogate has grown."""
    search = _SearchInTime(surrogate, first, order, anew)
    goal = (first.request.error or 1) / _REFERENCE_MARGIN
    (selected, estimator), _ = refine_until_negligible(search.refine, search.attempt, goal)
    return _conclude(*_rung_up(search, selected, estimator))
