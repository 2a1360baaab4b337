"""Choosing the projection and the order, by any error estimator and under the constraints."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..constraints import can_split
from ..errors import ACCURATE, ErrorEstimator, Estimate
from ..result import HARMLESS
from ..surrogate import ProjectedModel, norms
from ..truncation import NestedBases, lowest
from .candidates import Candidates

USELESS = 0.1
"""An error above this is worth a warning, whatever was asked for."""
_LOWER_ORDERS = 4
"""How many are tried where no model of the order asked for meets the constraints."""
_RUNNERS_UP = 12
"""Where no order meets the error, so many of the best are tried under the constraints."""
_SEARCHES = 8
"""How often a choice is made anew because a search has found fault with it."""
_UNSEEN = 0.85
"""In a box the search nearly always finds a slightly higher error, so an order leaves room."""
_WELL_CONDITIONED = 1e3
"""Making bases of a higher condition number orthonormal would mix very different states."""


class Candidate(NamedTuple):
    estimate: Estimate
    model: ProjectedModel
    family: NestedBases
    plain: bool = True
    """Whether it is one of Algorithm 1's projections, with nothing changed."""

    @property
    def error(self) -> float:
        return self.estimate.worst

    @property
    def order(self) -> int:
        return self.model.order


def by_error(candidate: Candidate) -> float:
    return candidate.error


def by_score(candidate: Candidate) -> float:
    return candidate.estimate.score


class Selection:
    """A search among the members of some families. A member that is `admissible` meets the
    constraints, after any change that they make to it."""

    def __init__(self, candidates: Candidates, estimator: ErrorEstimator, prunes: bool = False):
        """With `prunes`, an estimate may stop once it is well above the best so far."""
        self.candidates = candidates
        self.estimator = estimator
        self.families = candidates.families
        self._exact_order = candidates.preserved.order
        """The states of the parts that every member keeps."""
        self._prunes = prunes
        self._bound = np.inf
        """An estimate may stop at the first error above this."""

    def rated(self, family: NestedBases, model: ProjectedModel, plain: bool) -> Candidate:
        estimate = self.estimator.estimate(model, self._bound)
        self.candidates.say(f"trying order {model.order}: error {estimate.worst:.1e}")
        if self._prunes and not self.candidates.stability.spurious(model):
            self._bound = min(self._bound, 1.5 * estimate.worst)
        return Candidate(estimate, model, family, plain)

    def _highest_order(self, family: NestedBases) -> int:
        return min(family.highest + self._exact_order, family.model.order)

    def member(self, family: NestedBases, order: int) -> Candidate:
        """The exact parts with the family's leading directions, up to `order` states in all."""
        preserved = self.candidates.preserved
        order = min(order, self._highest_order(family))
        leading = family.dominant.leading(order - self._exact_order)
        model = preserved.attach(leading.right, leading.left)
        return self.rated(family, model, plain=not preserved.parts)

    def admissible(self, candidate: Candidate) -> Candidate | None:
        """The candidate as the constraints leave it, or `None` if one of them refuses it."""
        model = candidate.model
        for constraint in self.candidates.constraints:
            enforced = constraint.enforce(model)
            if enforced is None:
                return None
            model = enforced
        if model is candidate.model:
            return candidate
        return self.rated(candidate.family, model, plain=False)

    def best(
        self, choices: Iterable[Candidate], key: Callable[[Candidate], float] = by_error
    ) -> Candidate | None:
        """The best admissible one. A constraint is taken never to improve a model."""
        ranked = sorted(choices, key=key)
        best = None
        for choice in ranked:
            if best is not None and key(best) <= key(choice):
                break
            admitted = self.admissible(choice)
            if admitted is not None and (best is None or key(admitted) < key(best)):
                best = admitted

        candidates = self.candidates
        poles_are_known = can_split(candidates.model) or candidates.stability.own.stable is not None
        if best is None or poles_are_known:
            return best
        # Where the full model may be unstable, losing its response is no way to be stable.
        loses_response = best.error > max(USELESS, 2 * ranked[0].error)
        return None if loses_response else best

    def _give_up(self, choices: list[Candidate]) -> Candidate:
        """With none admissible: the most accurate one, unless passivity was asked for."""
        keep = self.candidates.request.keep
        if "passivity" not in keep:
            return min(choices, key=by_error)
        refusal = "`keep` cannot be 'passivity': no reduced model of this order is passive"
        if "gain" in keep:
            raise ValueError(f"{refusal} with the static gain exact.")
        raise ValueError(f"{refusal}. Raise it.")

    def of_order(self, order: int) -> Candidate:
        """The best model of this order. It is of a lower one if the constraints admit none, or if
        the directions beyond the rank do harm."""
        asked = [self.member(family, order) for family in self.families]
        best = self.best(asked)
        rank = int(self.families[0].dominant.rank) + self._exact_order
        if best is not None and order <= rank:
            return best

        lowest_order = max(1, self._exact_order, order - _LOWER_ORDERS)
        orders = {min(order, rank), *range(lowest_order, order)}
        lower = self.best([self.member(family, r) for family in self.families for r in orders])
        if best is None:
            return lower or self._give_up(asked)
        if lower is None or best.error <= HARMLESS * lower.error + 1e-13:
            return best
        return lower

    def within(self, target: float, start: int = 0, known: Candidate | None = None) -> Candidate:
        """The lowest order that meets the target, from a guess; or else the best that was seen.

        A member that is `known` is not estimated again.
        """
        self._prunes = False
        self._bound = target
        tried: list[Candidate] = []
        found: dict[int, Candidate] = {}

        # A Galerkin model's error in time falls steadily with the order, and is costly to find.
        is_steady = self.candidates.request.galerkin and self.candidates.request.in_time

        def is_hopeless(family: NestedBases, order: int) -> bool:
            higher = (x for x in tried if x.family is family and x.order > order)
            return is_steady and any(3 * target < x.error < np.inf for x in higher)

        def suffices(family: NestedBases, order: int) -> bool:
            if order < self._exact_order or is_hopeless(family, order):
                return False
            is_known = known is not None and known.family is family and known.order == order
            member = known if known and is_known else self.member(family, order)
            tried.append(member)
            if member.error <= target:
                admitted = self.admissible(member)
                if admitted is not None and admitted.error <= target:
                    found[order] = admitted
            return order in found

        for family in self.families:
            highest = self._highest_order(family)
            if found:
                # Only a lower order than that of an earlier family is of use.
                highest = min(highest, min(found) - 1)
                guess = highest
            elif start:
                guess = start
            else:
                guess = family.dominant.count_above(target) + self._exact_order
            if highest:
                lowest(functools.partial(suffices, family), int(guess), int(highest))
        if found:
            return found[min(found)]
        runners_up = sorted(tried, key=by_error)[:_RUNNERS_UP]
        return self.best(runners_up) or self._give_up(tried)

    def _stands(self, choice: Candidate) -> bool:
        """Whether a search by the constraints gives no reason to choose again."""
        if self.candidates.request.box.size and self.admissible(choice) is None:
            return True  # There was no better one.
        return all(constraint.search(choice.model) for constraint in self.candidates.constraints)

    def select(self, target: float | None) -> Candidate:
        """A choice that still holds once the estimator has searched for its error."""
        if target is not None:
            return self.checked(target)

        request = self.candidates.request
        above_tol = self.families[0].dominant.count_above(request.tol or 0)
        order = request.order or above_tol + self._exact_order
        for _ in range(_SEARCHES):
            choice = self.of_order(order)
            if self._stands(choice):
                break

        worst = self.estimator.search(choice.model)
        typical = choice.estimate.typical
        if request.band is None and typical > 1 and worst * typical > USELESS:
            rivals = [choice, *self._by_relative_error(choice)]
            choice = self.best(rivals, by_score) or choice
            worst = self.estimator.search(choice.model)
        return choice._replace(estimate=choice.estimate._replace(worst=worst))

    def checked(self, target: float, start: int = 0, known: Candidate | None = None) -> Candidate:
        """`within`, repeated while a search finds more than the target, or breaks a constraint."""
        in_box = bool(self.candidates.request.box.size)
        aim = _UNSEEN * target if in_box else target
        for _ in range(_SEARCHES):
            choice = self.within(aim, start, known)
            known = None  # A search may add samples.
            if in_box:
                start = choice.order
            elif start:
                start = choice.order + 1
            searched_error = self.estimator.search(choice.model)
            was_misjudged = choice.error <= target < searched_error
            if not was_misjudged and self._stands(choice):
                break
        return choice

    def _by_relative_error(self, rival: Candidate) -> list[Candidate]:
        """For a rival that is worse than no model at a typical frequency: balanced truncations
        that weigh the relative error, up to each decade of the band in turn.

        The highest peaks need not be what matters: a circuit's parasitics can hold hundreds.
        """
        candidates = self.candidates
        domain = candidates.domain
        omega = np.abs(candidates.task.rows.sigma)
        sizes = norms(candidates.solved.responses[0])
        # This puts an accurate response level with the last peak that the rival keeps.
        boost = rival.error * candidates.estimator.peaks[0] / (ACCURATE * sizes + 1e-300)
        decades = np.geomspace(domain.low, domain.high, round(domain.decades) + 1)
        members = []
        for top in decades[1:]:
            factors = np.where(omega <= top, 1 + boost, 1)
            family = candidates.reweighted(factors, candidates.deflated, candidates.mixed)
            members.append(self.member(family, rival.order)._replace(plain=False))
        return members

    def in_final_bases(self, choice: Candidate) -> ProjectedModel:
        """Orthonormal ones, unless those would mix exact parts or very different states."""
        model = choice.model
        if not choice.plain:
            return model
        # With V = Q R, the orthonormal basis is V R^-1.
        R_right = _triangular_factor(model, left=False)
        R_left = _triangular_factor(model, left=True)
        if not (_is_well_conditioned(R_right) and _is_well_conditioned(R_left)):
            return model
        orthonormal = model.restrict(np.linalg.inv(R_right).T, np.linalg.inv(R_left).T)
        samples = self.candidates.task.points.p
        if not orthonormal.verdict(samples).stable and model.verdict(samples).stable:
            return model
        return orthonormal


def _triangular_factor(model: ProjectedModel, left: bool) -> np.ndarray:
    V = model.bases[left].vectors(np.eye(model.order)).T
    return np.asarray(np.linalg.qr(V, mode="r"))


def _is_well_conditioned(R: np.ndarray) -> bool:
    """Whether the columns are far from dependent, whatever their lengths."""
    scaled = R / np.linalg.norm(R, axis=0)
    return bool(np.isfinite(scaled).all() and np.linalg.cond(scaled) < _WELL_CONDITIONED)
