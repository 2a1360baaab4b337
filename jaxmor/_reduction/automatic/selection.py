"""Choosing the projection and the order, by any error estimator and under the constraints."""

import functools
import operator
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


by_error, by_score = operator.attrgetter("error"), operator.attrgetter("estimate.score")


class Selection:
    """A search among the members of some families. A member that is `admissible` meets the
    constraints, after any change that they make to it."""

    def __init__(self, candidates: Candidates, estimator: ErrorEstimator, prunes: bool = False):
        """With `prunes`, an estimate may stop once it is well above the best so far."""
        self.candidates, self.estimator, self.families = candidates, estimator, candidates.families
        self._exact, self._prunes, self._bound = candidates.preserved.order, prunes, np.inf

    def _rated(self, family: NestedBases, model: ProjectedModel, plain: bool) -> Candidate:
        estimate = self.estimator.estimate(model, self._bound)
        self.candidates.say(f"trying order {model.order}: error {estimate.worst:.1e}")
        if self._prunes and not self.candidates.stability.spurious(model):
            self._bound = min(self._bound, 1.5 * estimate.worst)
        return Candidate(estimate, model, family, plain)

    def _highest(self, family: NestedBases) -> int:
        return min(family.highest + self._exact, family.model.order)

    def member(self, family: NestedBases, order: int) -> Candidate:
        preserved = self.candidates.preserved
        rows = family.dominant.leading(min(order, self._highest(family)) - self._exact)[:2]
        return self._rated(family, preserved.attach(*rows), not preserved.parts)

    def admissible(self, candidate: Candidate) -> Candidate | None:
        model: ProjectedModel | None = candidate.model
        for constraint in self.candidates.constraints:
            model = model and constraint.enforce(model)
        if model is None or model is candidate.model:
            return None if model is None else candidate
        return self._rated(candidate.family, model, False)

    def best(
        self, choices: Iterable[Candidate], key: Callable[[Candidate], float] = by_error
    ) -> Candidate | None:
        """The best admissible one. A constraint is taken never to improve a model."""
        best, choices = None, sorted(choices, key=key)
        for choice in choices:
            if best is not None and key(best) <= key(choice):
                break
            best = min(filter(None, [best, self.admissible(choice)]), key=key, default=None)
        # Where the full model may be unstable, losing its response is no way to be stable.
        known = can_split(self.candidates.model) or self.candidates.stability.own.stable is not None
        lost = best is not None and best.error > max(USELESS, 2 * choices[0].error)
        return None if lost and not known else best

    def _give_up(self, choices: list[Candidate]) -> Candidate:
        if "passivity" in (keep := self.candidates.request.keep):
            raise ValueError(
                "`keep` cannot be 'passivity': no reduced model of this order is passive"
                + (" with the static gain exact." if "gain" in keep else ". Raise it.")
            )
        return min(choices, key=by_error)

    def of_order(self, order: int) -> Candidate:
        asked = [self.member(family, order) for family in self.families]
        best, rank = self.best(asked), int(self.families[0].dominant.rank) + self._exact
        if best is not None and order <= rank:
            return best
        orders = {min(order, rank), *range(max(1, self._exact, order - _LOWER_ORDERS), order)}
        other = self.best(self.member(x, r) for x in self.families for r in orders)
        if best is not None and (other is None or best.error <= HARMLESS * other.error + 1e-13):
            return best
        return other or self._give_up(asked)

    def within(self, target: float, start: int = 0) -> Candidate:
        """The lowest order that meets the target, from a guess; or else the best that was seen."""
        self._prunes, self._bound = False, target
        tried: list[Candidate] = []
        found: dict[int, Candidate] = {}

        def suffices(family: NestedBases, order: int) -> bool:
            if order < self._exact:
                return False
            tried.append(self.member(family, order))
            choice = self.admissible(tried[-1]) if tried[-1].error <= target else None
            if choice is not None and choice.error <= target:
                found[order] = choice
            return order in found

        for family in self.families:
            highest = min(self._highest(family), min(found, default=np.inf) - 1)
            guess = highest if found else start or family.dominant.count_above(target) + self._exact
            if highest:
                lowest(functools.partial(suffices, family), int(guess), int(highest))
        if found:
            return found[min(found)]
        return self.best(sorted(tried, key=by_error)[:_RUNNERS_UP]) or self._give_up(tried)

    def select(self, target: float | None) -> Candidate:
        """A choice that still holds once the estimator has searched for its error."""
        request = self.candidates.request
        if target is None:
            above = self.families[0].dominant.count_above(request.tol or 0) + self._exact
            choice = self.of_order(request.order or above)
            worst, typical = self.estimator.search(choice.model), choice.estimate.typical
            if request.band is None and typical > 1 and worst * typical > USELESS:
                choice = self.best([choice, *self._by_relative_error(choice)], by_score) or choice
                worst = self.estimator.search(choice.model)
            return choice._replace(estimate=choice.estimate._replace(worst=worst))
        return self.checked(target)

    def checked(self, target: float, start: int = 0) -> Candidate:
        """`within`, repeated while the estimator's search finds more than the target."""
        for _ in range(8):
            choice = self.within(target, start)
            start = start and choice.order + 1
            if not self.estimator.search(choice.model) > target >= choice.error:
                break
        return choice

    def _by_relative_error(self, rival: Candidate) -> list[Candidate]:
        """For a rival that is worse than no model at a typical frequency: balanced truncations
        that weigh the relative error, up to each decade of the band in turn.

        The highest peaks need not be what matters: a circuit's parasitics can hold hundreds.
        """
        candidates, domain = self.candidates, self.candidates.domain
        omega, sizes = np.abs(candidates.task.rows.sigma), norms(candidates.solved.responses[0])
        # This puts an accurate response level with the last peak that the rival keeps.
        boost = rival.error * candidates.estimator.peaks[0] / (ACCURATE * sizes + 1e-300)
        tops = np.geomspace(domain.low, domain.high, round(domain.decades) + 1)[1:]
        given = candidates.deflated, candidates.mixed
        weighted = (candidates.reweighted(1 + (omega <= top) * boost, *given) for top in tops)
        return [self.member(family, rival.order)._replace(plain=False) for family in weighted]

    def in_final_bases(self, choice: Candidate) -> ProjectedModel:
        """Orthonormal ones, unless those would mix exact parts or very different states."""
        model, samples = choice.model, self.candidates.task.points.p
        if not choice.plain:
            return model
        factors = [np.linalg.qr(x.vectors(np.eye(model.order)).T, mode="r") for x in model.bases]
        scaled = [x / np.linalg.norm(x, axis=0) for x in factors]
        if not all(np.isfinite(x).all() and np.linalg.cond(x) < _WELL_CONDITIONED for x in scaled):
            return model
        turned = model.restrict(*(np.linalg.inv(x).T for x in factors))
        return (
            turned if turned.verdict(samples).stable or not model.verdict(samples).stable else model
        )
