"""Choosing the projection and the order by the error in time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._model import expanded, forms_of, keeps_rhs
from ..._support import norm, ratio, warn
from ..errors import TransientErrorEstimator, TransientReference
from ..hyperreduction import RowSampling
from ..projection import Realization
from ..surrogate import ProjectedModel, Surrogate
from ..truncation import NestedBases, compressed, energy_scales, family_of, highest_order, real_rows
from .candidates import Candidates
from .loop import Trial, refine_until_negligible, truncation_budget
from .selection import Candidate, Selection, by_error, by_score

_LIKELY_SHARE = 0.5
"""Of the reference's order: a first guess where the linear response gives none."""
_REFERENCE_MARGIN = 3
"""The reference's last change is the error of the model before it, so a small margin is enough."""
_REPEATABLE = 0.97
"""In its final bases a model's runs differ by rounding, which has moved an error by 1%."""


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


def _unit(rows: np.ndarray) -> np.ndarray:
    return ratio(rows, norm(rows))


def _from_snapshots(
    candidates: Candidates, reference: TransientReference, emphasis: dict[int, float]
) -> list[NestedBases]:
    """From the states along the probes, and from their changes, which stand for an impulse
    response. They are measured by energy, and then with the kernels as in Algorithm 1."""
    model, states = candidates.model, reference.states()
    if not states:
        return []

    def gathered(part: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        rows = {k: real_rows(part(x), model.full.system) for k, x in states.items()}
        return compressed(*(emphasis.get(k, 1) * _unit(x) for k, x in rows.items()))

    motion, changes = gathered(lambda x: x), gathered(lambda x: np.diff(x, axis=0, prepend=0))
    energy, kernels = energy_scales(model, candidates.domain), candidates.sides(False)
    if reference.model.is_costly:
        kernels = reference.model.within(kernels)
    both, joint = (compressed(_unit(motion), _unit(x)) for x in (changes, kernels))
    lefts = [None, *(candidates.sides(True) for kind in candidates.kinds if kind == "two-sided")]
    found = [family_of(model, energy, rows, None) for rows in (motion, both)]
    return found + [family_of(model, candidates.scales, joint, left) for left in lefts]


def _by_decade(candidates: Candidates) -> list[NestedBases]:
    """Algorithm 1 with the same weight on each decade, as the probes have. The linear vectors
    alone can be best, where the nonlinear ones hold motion that no output sees."""
    every, factors = candidates.deflated, 1 / np.abs(candidates.task.rows.sigma)
    sets = [every._replace(right=every.right[:1], left=every.left[:1]), every]
    return [
        candidates.reweighted(factors, x) for x in sets[: 1 + bool(candidates.model.full.groups)]
    ]


def _ranked(
    selection: Selection, estimator: TransientErrorEstimator, order: int
) -> list[Candidate]:
    """One of each family at this order, the best first."""
    candidates, rivals, errors = selection.candidates, [], []
    learnt = _from_snapshots(candidates, estimator.reference, {})
    # The linear kernels alone know nothing of costly terms.
    if estimator.reference.model.is_costly and learnt:
        return sorted((selection.member(family, order) for family in learnt[1:]), key=by_error)
    for family in learnt + candidates.families + _by_decade(candidates):
        rivals.append(selection.member(family, order))
        errors.append(estimator.last)
    best = min(range(len(rivals)), key=lambda k: by_score(rivals[k]))
    # Learning again with more weight on the worst probes evens the errors out.
    if best < len(learnt) and 0 < (worst := rivals[best].error) < np.inf:
        emphasis = {k: 0.1 + (x / worst) ** 0.5 for k, x in errors[best].items()}
        again = _from_snapshots(candidates, estimator.reference, emphasis)[best]
        rivals.append(selection.member(again, order))
    return sorted(rivals, key=by_score)


def _select(
    selection: Selection, rivals: list[Candidate], order: int, target: float | None
) -> Candidate:
    if not any(x.family is selection.families[0] for x in rivals):
        selection.families = [rivals[0].family]
    if target is not None:
        # The second is the one that Algorithm 1 would take, since it holds the most states.
        first, plain = rivals[0].family, selection.families[0]
        selection.families = [first] if first is plain else [first, plain]
        return selection.checked(target, order)
    spurious = selection.candidates.stability.spurious
    stable = (x for x in rivals if x.order == order and not spurious(x.model))
    choice = selection.admissible(next(stable, rivals[0]))
    if choice is None or choice.order < order or not choice.error < 3 * rivals[0].error:
        return selection.of_order(order)
    return choice


def _realized(
    model: ProjectedModel, estimator: TransientErrorEstimator, allowed: float
) -> tuple[Realization, RowSampling]:
    """With fewer elements than the reference has, if the error allows it."""
    reference = estimator.reference
    sampling = reference.row_sampling(model)
    if not reference.model.is_costly:
        whole = model.realize(sampling)
        if keeps_rhs(whole.system) and model.order <= highest_order(expanded(model.full.system)):
            polynomial = whole._replace(system=expanded(whole.system))
            if max(estimator.on_probes(polynomial, allowed).values()) <= allowed:
                return polynomial, sampling
        return whole, sampling
    whole, few = (reference.model.narrowed(model, x) for x in (None, sampling))
    counts = [sum(form.rows for form in forms_of(x.system)) for x in (whole, few)]
    serves = counts[1] < counts[0] and max(estimator.on_probes(few, allowed).values()) <= allowed
    return few if serves else whole, sampling


def _conclude(selected: Selected, estimator: TransientErrorEstimator) -> Selected:
    reference, (errors, outputs) = estimator.reference, estimator.own_errors()
    wanted, count = selected.candidates.request.error, len(reference.probes)
    if failed := count - len(reference.usable):
        warn(
            f"{failed} of {count} probes could not be simulated, so the error in time is unknown. "
            "The model seems to blow up: lower `amplitude`, or the initial states."
        )
    elif reference.change > max(*errors, wanted or 0, reference.rtol):
        warn(
            f"The check in time has not converged: going to order {reference.order} still changed "
            f"the outputs by {reference.change:.1e}, which is counted as error. The motion may be "
            "chaotic."
        )
    signals = (
        f"{count} probes, half of them right to {np.median(errors):.0e}; against a model of order "
        f"{reference.order}, whose last change was {reference.change:.0e}"
    )
    error = np.inf if failed else max(errors) + reference.change
    peaks = np.abs([reference.runs[k].y for k in reference.usable]).max(axis=(0, 1))
    return selected._replace(
        error_in_time=error, signals=signals, output_errors=tuple(outputs), peaks=peaks
    )


def select_in_time(
    surrogate: Surrogate, first: Candidates, order: int, anew: Callable[[], Candidates]
) -> Selected:
    """`order` is a first guess, and `anew` gives the candidates once the surrogate has grown."""
    request, wanted = first.request, first.request.error
    leading = first.preserved.leading_first(first.families[-1].dominant.right)
    signals = request.inputs, request.x0, wanted
    reference = TransientReference(
        surrogate, first.domain, *signals, leading, first.scales, order, first.estimator.responsive
    )

    def attempt() -> Trial[tuple[Selected, TransientErrorEstimator]]:
        nonlocal order
        surrogate.say("simulating the candidates")
        candidates, change = first if first.model is surrogate.model else anew(), reference.change
        further = candidates.estimator if request.amplitude is None else None
        estimator = TransientErrorEstimator(reference, further)
        selection = Selection(candidates, estimator, prunes=True)
        target = wanted and _REPEATABLE * truncation_budget(wanted, change)
        if wanted and reference.model.is_costly:
            # A reference that has not settled cannot tell closer candidates apart.
            target = max(target or 0, min(change, 1) / 2)
            order = max(order, int(_LIKELY_SHARE * reference.order))
        choice = _select(selection, _ranked(selection, estimator, order), order, target)
        if target is None:
            estimator.search(choice.model)
        model, order = selection.in_final_bases(choice), choice.order if wanted else order
        small, sampling = _realized(model, estimator, target or 1.1 * choice.error)

        def verify() -> float:
            """The choice stands unless the reference was too poor to tell the candidates apart."""
            widened = reference.refine((wanted or choice.error) / _REFERENCE_MARGIN, order + 4)
            errors = estimator.on_probes(small).values()
            stands = max(errors) + reference.change <= wanted if wanted else change < max(errors)
            return 0.0 if stands or not widened else np.inf

        allowed = min(wanted or choice.error, 1) / _REFERENCE_MARGIN
        return Trial(
            (Selected(candidates, choice, model, sampling, small), estimator), 0.0, allowed, verify
        )

    def refine(goal: float) -> bool:
        reference.refine(goal, (request.order or 0) + 4)
        return True  # Only `verify` can tell whether a wider reference is to be had.

    found, _ = refine_until_negligible(refine, attempt, (wanted or 1) / _REFERENCE_MARGIN)
    return _conclude(*found)
