"""Building, fitting and checking in turn, until a fit holds at builds that it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from ..automatic import SURROGATE_MARGIN
from .bases import Pooled, Shifted, dominant_bases, is_dissipative, real_shift
from .builds import Builds, Point
from .design import Design
from .family import Candidate, Family
from .fit import MatrixFit
from .reference import Reference, Snapshots, least_peak, port_weights, solve_build

_PROJECTION = 0.3
"""The share of the error that the projection may take. The fit costs builds, and gets the rest."""
_SEEN = 0.7
"""The builds of the check must be within this share, since the worst p lies between them."""
_FINEST_FIT = 1e-4
"""For a given `order`, the goal for the whole error is never below this."""
_COARSEST_FIT = 3e-2
"""For a given `order`, the fit may add as much error as the projection has, up to this."""
_ORDER_ERROR = 1e-5
"""For a given `order`, the bases are made as for this error."""
_CUT = 1e-3
"""Bases end at snapshots of this share of the error, which leaves room for unseen builds."""
_MOST_POOLED = 24
"""The builds whose snapshots make the first bases."""
_NEWLY_POOLED = 6
"""Those that join them if the bases fail."""
_RENEWALS = 3
"""How often bases that fail are made anew."""
_GROWTH = 0.25
"""Each round adds this share to the builds."""
_BUILDS_PER_PARAMETER = 100
"""With one more such share, the most builds."""
_STALL_ROUNDS = 4
"""So many rounds more than double the builds. The search ends if they gain too little."""
_BEATEN = 5
"""Bases are given up if, twice in a row, their error is so many times another's."""
_HOPELESS = 1e3
"""The same for their misfit."""
_CHECKS_PER_PARAMETER = 4
"""With two more such shares, the new builds that a fit must pass beside the corners."""
_CANDIDATES = 500
"""The random points among which the least certain ones are sought."""


class _Judged(NamedTuple):
    error: float
    candidate: Candidate
    family: Family


def _losing(
    families: list[Family], candidates: list[Candidate], errors: np.ndarray
) -> list[Family]:
    """Those that are far behind another, unless all are."""
    # An error cannot rise much above 1, but the bound from the misfit can.
    bounds = np.array([_worst_fit(candidate).misfit for candidate in candidates])
    is_losing = (errors > _BEATEN * errors.min()) | (bounds > _HOPELESS * bounds.min())
    if is_losing.all():
        return []
    return [family for family, loses in zip(families, is_losing) if loses]


def _worst_fit(candidate: Candidate) -> MatrixFit:
    return max(candidate.fit.values(), key=lambda fit: fit.misfit)


class Search:
    """The corners come first among the `references`. They check every fit, and enter none."""

    def __init__(
        self,
        builds: Builds,
        design: Design,
        first: list[Point],
        band: tuple[float, float],
        error: float | None,
        order: int | None,
        galerkin: bool,
    ):
        self.builds = builds
        self.design = design
        self.band = band
        self._order = order
        self._error = error or _ORDER_ERROR
        self._renewals = _RENEWALS

        points = [*design.corners, design.centre, *first]
        references, snapshots = self._solve_first(points)
        self._least = least_peak(references)
        self.references = [reference.floored(self._least) for reference in references]
        self.weights = port_weights(self.references)

        self.shift = real_shift(self.references, band)
        self.centre = self._shifted(design.centre)
        self._galerkin = galerkin or is_dissipative(self.centre, snapshots[max(snapshots)])
        self._pool = {i: self._pooled(points[i], vectors) for i, vectors in snapshots.items()}
        """The snapshots from which bases are made, by the number of their reference."""
        self.families = self._families(moves=[False, True])

    def _solve_first(self, points: list[Point]) -> tuple[list[Reference], dict[int, Snapshots]]:
        """The reference at each point, and the snapshots at evenly spaced ones among them."""
        stride = math.ceil(len(points) / _MOST_POOLED)
        references = []
        snapshots: dict[int, Snapshots] = {}
        for i, p in enumerate(points):
            reference, vectors = self._solve(p)
            references.append(reference)
            if vectors and (i % stride == 0 or not snapshots):
                snapshots[i] = vectors
        if not snapshots:
            raise ValueError("`build` gave a zero B or C at every `p` that was tried.")
        return references, snapshots

    def _pooled(self, p: Point, snapshots: Snapshots) -> Pooled:
        return Pooled.of(self._shifted(p), snapshots, self._galerkin)

    def _solve(self, p: Point) -> tuple[Reference, Snapshots]:
        return solve_build(self.builds, p, self.band, self._error / SURROGATE_MARGIN)

    def _shifted(self, p: Point) -> Shifted:
        return Shifted(self.builds, p, self.shift)

    def _families(self, moves: list[bool]) -> list[Family]:
        pool = list(self._pool.values())
        cut = max((_CUT * self._error) ** 2, 1e-14)
        families = []
        for move in moves:
            bases = dominant_bases(pool, self.centre, self._galerkin, move, cut)
            families.append(Family(bases, self.references, self.weights))
        for reference in self.references:
            build = self._shifted(reference.p)
            for family in families:
                family.add(build)
        return [family for family in families if family.highest]

    def _add(self, p: Point) -> Reference:
        build = self._shifted(p)
        bases = [family.add(build) for family in self.families]
        goal = self._error / SURROGATE_MARGIN
        reference, _ = solve_build(self.builds, p, self.band, goal, guess=bases[-1])
        self.references.append(reference.floored(self._least))
        return self.references[-1]

    def _choose_orders(self) -> float:
        """Gives the goal for the whole error. If no bases serve all builds, it makes new ones."""
        self.families = [family for family in self.families if family.highest]
        if self._order is not None:
            for family in self.families:
                family.order = min(self._order, family.highest)
            projection = min(family.errors().max() for family in self.families)
            return max(_FINEST_FIT, projection + min(projection, _COARSEST_FIT))
        served = [family.choose_order(_PROJECTION * self._error) for family in self.families]
        if all(served) or not self._renewals:
            return _SEEN * self._error
        failing = [family for family, serves in zip(self.families, served) if not serves]
        errors = np.max([family.errors() for family in failing], axis=0)
        worst = [i for i in np.argsort(-errors)[:_NEWLY_POOLED] if i not in self._pool]
        # If the very worst build is in the pool already, new bases would not help.
        if not worst or errors[worst[0]] < errors.max():
            return _SEEN * self._error
        for i in worst:
            p = self.references[i].p
            _, snapshots = self._solve(p)
            if snapshots:
                self._pool[i] = self._pooled(p, snapshots)
        self._renewals -= 1
        self.families = self._families([family.bases.move for family in self.families])
        return self._choose_orders()

    def _uncertain(self, candidate: Candidate, count: int) -> list[Point]:
        """New points: half where the worst fit has its largest variance, and half spread out."""
        design = self.design
        fit = _worst_fit(candidate)
        rivals = design.random(_CANDIDATES, 1.05)
        known = np.array([reference.p for reference in self.references[len(design.corners) :]])
        # With `Q R` for the functions at the known points, the variance at p is `‖f(p) R^-1‖^2`.
        R = np.linalg.qr(fit.basis(known) / fit.trend(known), mode="r")
        whitened = (fit.basis(rivals) / fit.trend(rivals)) @ np.linalg.pinv(R)
        points = []
        for _ in range(count // 2):
            variances = (whitened**2).sum(axis=1)
            # Only near a point, and not on it, does a fit that was bent towards it show its error.
            best = (variances * np.sqrt(design.remoteness(rivals))).argmax()
            points.append(design.take(rivals[best]))
            # The variances as they will be once that point is known.
            shrink = (1 - (1 + variances[best]) ** -0.5) / variances[best]
            whitened = whitened - shrink * np.outer(whitened @ whitened[best], whitened[best])
        while len(points) < count:
            points.append(design.spread())
        return points

    def unseen(self, candidate: Candidate) -> list[Reference]:
        return self.references[: len(self.design.corners)] + self.references[candidate.fitted_to :]

    def _worst(self, candidate: Candidate, references: list[Reference]) -> float:
        return max(x.search(candidate.fit(x.p), self.weights) for x in references)

    def _unseen_error(self, candidate: Candidate) -> float:
        return self._worst(candidate, self.unseen(candidate))

    def _check(self, candidates: list[Candidate], goal: float) -> np.ndarray:
        """Their errors. It first takes few new builds, and a full check only if one passes."""
        fitted_to = candidates[0].fitted_to
        d = self.design.dimension
        few = max(4 + d, int(_GROWTH * fitted_to))
        full_check = _CHECKS_PER_PARAMETER * (2 + d)
        errors = np.array([self._unseen_error(candidate) for candidate in candidates])
        for batch in (few, full_check):
            missing = fitted_to + batch - len(self.references)
            if missing > 0:
                points = self._uncertain(candidates[errors.argmin()], missing)
                new = [self._add(p) for p in points]
                errors = np.maximum(errors, [self._worst(x, new) for x in candidates])
            if errors.min() > goal:
                break
        return errors

    def run(self) -> Candidate:
        """The first fit that meets the goal, or else the best."""
        history: list[tuple[float, Candidate]] = []  # The best of each round, with its error.
        were_losing: list[Family] = []
        passed: list[Candidate] = []
        while True:
            goal = self._choose_orders()
            candidates = [family.fit(self.design, goal) for family in self.families]
            errors = self._check(candidates, goal)
            ranked = [_Judged(errors[i], candidates[i], self.families[i]) for i in errors.argsort()]
            history.append((ranked[0].error, ranked[0].candidate))

            # A fit that passed earlier must hold at the new builds too.
            passed = [candidate for candidate in passed if self._unseen_error(candidate) <= goal]
            for error, candidate, family in ranked:
                if error <= goal and not family.spoils(candidate):
                    passed.append(candidate)

            if passed:
                best = passed[0] if self._order else min(passed, key=lambda x: x.order)
                self.families = [
                    family for error, _, family in ranked if self._pays(family, error / goal, best)
                ]
                if not self.families:
                    return best
            elif self._should_stop([error for error, _ in history]):
                return self._best_of(history)
            else:
                losing = _losing(self.families, candidates, errors)
                given_up = [family for family in losing if family in were_losing]
                self.families = [family for family in self.families if family not in given_up]
                were_losing = losing

    def _best_of(self, history: list[tuple[float, Candidate]]) -> Candidate:
        """Of the three that seemed best, the best at all builds so far; after a full check."""
        finalists = [candidate for _, candidate in sorted(history, key=lambda x: x[0])[:3]]
        best = min(finalists, key=self._unseen_error)
        self._check([best], np.inf)
        return best

    @property
    def _most_builds(self) -> int:
        return _BUILDS_PER_PARAMETER * (1 + self.design.dimension)

    def _pays(self, family: Family, excess: float, best: Candidate) -> bool:
        """Whether a much smaller model is so near the goal that it is worth some more builds.

        `excess` is its error over the goal, and `best` the fit that has passed.
        """
        is_much_smaller = 3 * family.order <= best.order
        is_near = excess < 10
        has_room = len(self.references) < min(3 * best.fitted_to, self._most_builds / 3)
        return self._order is None and is_much_smaller and is_near and has_room

    def _should_stop(self, errors: list[float]) -> bool:
        """Whether the lowest error of the rounds has stalled, or another would be too many."""
        n_builds = len(self.references)
        before = min(errors[:-_STALL_ROUNDS], default=np.inf)
        # While a resonance is off by more than its width, the error shows no progress.
        fewest_builds = self._most_builds / (3 if before < 0.5 else 2)
        has_stalled = min(errors) >= 0.7 * before and n_builds > fewest_builds
        return has_stalled or n_builds * (1 + _GROWTH) > self._most_builds
