"""One kind of bases: its projections of all the builds, its order, and the fit to them."""

import itertools
from typing import NamedTuple

import numpy as np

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


class Family:
    """`models[i]` is the projection of the build that `references[i]` is of."""

    def __init__(self, bases: Bases, references: list[Reference], weights: np.ndarray):
        self.bases, self._references, self._weights = bases, references, weights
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
        return [x[:, : self.order + self.order // 2] for x in (V, W)[: 1 + (W is not V)]]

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
            values, noise = self.models[i].leading(order).roots()
            self._unstable[i, order] = bool((values.real > noise).any())
        return self._unstable[i, order]

    def choose_order(self, allowed: float) -> bool:
        """The lowest from the present one on that serves every build, and whether there is one.

        A two-sided projection should be stable too, but the full model may not be.
        """
        steps = itertools.accumulate(itertools.repeat(0), lambda r, _: r + 1 + r // 16, initial=1)
        orders = [*itertools.takewhile(lambda r: r < self.highest, steps), self.highest]
        orders = [r for r in orders if r >= min(self.order, self.highest)]
        queue, accurate = list(range(len(self.models))), []
        for order in orders:
            failed = next((i for i in queue if not self.error(i, order) <= allowed), None)
            if failed is not None:
                queue.insert(0, queue.pop(queue.index(failed)))  # It will likely fail again.
                continue
            accurate.append(order)
            if self.bases.galerkin or not any(self._is_unstable(i, order) for i in queue):
                self.order = order
                return True
        self.order = accurate[0] if accurate else min(orders, key=lambda r: self.error(queue[0], r))
        return bool(accurate)

    def spoils(self, candidate: Candidate) -> bool:
        """Whether the fit is unstable at some build, though no projection is."""
        roots = (candidate.fit(x.p).roots() for x in self._references)
        return any((values.real > noise).any() for values, noise in roots) and not any(
            self._is_unstable(i, candidate.order) for i in range(len(self.models))
        )

    def fit(self, design: Design, goal: float) -> Candidate:
        """To all the builds but the corners."""
        order, references, galerkin = self.order, self._references, self.bases.galerkin
        models, p = [x.leading(order) for x in self.models], np.array([x.p for x in references])
        known = self._sensitivities = {order: self._sensitivities.get(order, [])}
        for i in range(len(known[order]), len(models)):
            known[order].append(Sensitivity.of(models[i], references[i], self._weights))
        task = FitTask(design.box, p, len(design.corners), known[order], galerkin, goal)
        self._latest = Fit.of(task, models, self._latest)
        witnesses = references[:: -(-len(references) // _WITNESSES)]
        fit, definite = (
            self._latest.shortened(witnesses, self._weights, _SHORTENING * goal),
            list[Key](),
        )
        for key, stack in gather(models).items():
            applies = galerkin and key.part == "K" and not key.factor.tau
            if applies and (kept := kept_definite(fit[key], design, p, np.array(stack))):
                fit[key], definite = kept, [*definite, key]
        return Candidate(fit, self.bases, order, definite, len(models))
