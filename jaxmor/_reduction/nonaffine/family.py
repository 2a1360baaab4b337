"""One kind of bases: its projections of all the builds, its order, and the fit to them."""

import math
from typing import NamedTuple

import numpy as np

from ..._model import Roots
from .bases import Bases, Shifted
from .definiteness import kept_definite
from .design import Design
from .fit import Fit, FitTask, Sensitivity
from .matrices import Key, Matrices, gather
from .reference import Reference, Snapshots

_SHORTENING = 0.1
"""The share of the goal that dropping summands may take."""
_WITNESSES = 16
"""So many samples tell which summands can go."""


class Candidate(NamedTuple):
    fit: Fit
    bases: Bases
    order: int
    definite: list[Key]
    """The matrices whose symmetric parts are kept semidefinite."""
    fitted_to: int
    """How many builds there were."""


def _has_unstable(roots: Roots) -> bool:
    return bool((roots.values.real > roots.errors).any())


def _orders_between(lowest: int, highest: int) -> list[int]:
    """Every order up to 16, and then in steps that grow with it."""
    orders = []
    order = 1
    while order < highest:
        if order >= lowest:
            orders.append(order)
        order += 1 + order // 16
    return [*orders, highest]


class Family:
    """`models[i]` is the projection of the build that `references[i]` is of."""

    def __init__(self, bases: Bases, references: list[Reference], weights: np.ndarray):
        self.bases = bases
        self._references = references
        self._weights = weights
        self.models: list[Matrices] = []
        self.order = 1
        self._errors: dict[tuple[int, int], float] = {}
        self._unstable: dict[tuple[int, int], bool] = {}
        self._sensitivities: dict[int, list[Sensitivity]] = {}
        self._latest = Fit()

    def add(self, build: Shifted) -> Snapshots:
        """Gives the build's bases, a little beyond the present order."""
        V, W = self.bases.at(build)
        self.models.append(build.matrices.project(V, W))
        count = self.order + self.order // 2
        if W is V:
            return [V[:, :count]]
        return [V[:, :count], W[:, :count]]

    @property
    def highest(self) -> int:
        return min(model.order for model in self.models)

    def error(self, i: int, order: int) -> float:
        """That of the projection alone."""
        if (i, order) not in self._errors:
            model = self.models[i].leading(order)
            self._errors[i, order] = self._references[i].error(model, self._weights)
        return self._errors[i, order]

    def errors(self) -> np.ndarray:
        return np.array([self.error(i, self.order) for i in range(len(self.models))])

    def _is_unstable(self, i: int, order: int) -> bool:
        if (i, order) not in self._unstable:
            self._unstable[i, order] = _has_unstable(self.models[i].leading(order).roots())
        return self._unstable[i, order]

    def choose_order(self, allowed: float) -> bool:
        """The lowest from the present one on that serves every build, and whether there is one.

        A two-sided projection should be stable too, but the full model may not be.
        """
        orders = _orders_between(self.order, self.highest)
        queue = list(range(len(self.models)))
        accurate = []
        for order in orders:
            failed = next((i for i in queue if not self.error(i, order) <= allowed), None)
            if failed is not None:
                # It will likely fail again, so it is tried first.
                queue.remove(failed)
                queue.insert(0, failed)
                continue
            accurate.append(order)
            if self.bases.galerkin or not any(self._is_unstable(i, order) for i in queue):
                self.order = order
                return True
        if accurate:
            self.order = accurate[0]
            return True
        self.order = min(orders, key=lambda order: self.error(queue[0], order))
        return False

    def spoils(self, candidate: Candidate) -> bool:
        """Whether the fit is unstable at some build, though no projection is."""
        if not any(_has_unstable(candidate.fit(x.p).roots()) for x in self._references):
            return False
        return not any(self._is_unstable(i, candidate.order) for i in range(len(self.models)))

    def _sensitivities_of(self, models: list[Matrices]) -> list[Sensitivity]:
        """Those that are known stay valid until the order changes."""
        known = self._sensitivities.get(self.order, [])
        for i in range(len(known), len(models)):
            known.append(Sensitivity.of(models[i], self._references[i], self._weights))
        self._sensitivities = {self.order: known}
        return known

    def fit(self, design: Design, goal: float) -> Candidate:
        """To all the builds but the corners."""
        references = self._references
        galerkin = self.bases.galerkin
        models = [model.leading(self.order) for model in self.models]
        p = np.array([reference.p for reference in references])
        sensitivities = self._sensitivities_of(models)
        task = FitTask(design.box, p, len(design.corners), sensitivities, galerkin, goal)
        self._latest = Fit.of(task, models, self._latest)

        witnesses = references[:: math.ceil(len(references) / _WITNESSES)]
        fit = self._latest.shortened(witnesses, self._weights, _SHORTENING * goal)
        definite = []
        for key, stack in gather(models).items():
            if not galerkin or key.part != "K" or key.factor.tau:
                continue
            repaired = kept_definite(fit[key], design, p, np.array(stack))
            if repaired is not None:
                fit[key] = repaired
                definite.append(key)
        return Candidate(fit, self.bases, self.order, definite, len(models))
