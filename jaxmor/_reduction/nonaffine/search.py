"""Building, fitting and checking in turn, until a fit holds at builds that it has not seen."""

import numpy as np

from ..automatic import SURROGATE_MARGIN
from .bases import Pooled, Shifted, dominant_bases, is_dissipative, real_shift
from .builds import Builds, Point
from .design import Design
from .family import Candidate, Family
from .reference import Reference, Snapshots, least_peak, port_weights, solve_build

_PROJECTION = 0.3
"""The share of the error that the projection may take. The fit costs builds, and gets the rest."""
_SEEN = 0.7
"""The builds of the check must be within this share, since the worst p lies between them."""
_FINEST_FIT, _COARSEST_FIT = 1e-4, 3e-2
"""For a given `order`, the fit may add as much error as the projection has, within these limits."""
_ORDER_ERROR = 1e-5
"""For a given `order`, the bases are made as for this error."""
_CUT = 1e-3
"""Bases end at snapshots of this share of the error, which leaves room for unseen builds."""
_MOST_POOLED, _NEWLY_POOLED, _RENEWALS = 24, 6, 3
"""The builds whose snapshots make the first bases; those that join if these fail, and how often."""
_GROWTH = 0.25
"""Each round adds this share to the builds."""
_BUILDS_PER_PARAMETER = 100
"""With one more such share, the most builds."""
_STALL_ROUNDS, _STALL_GAIN = 4, 0.7
"""The search ends if so many rounds, which more than double the builds, leave this of the error."""
_BEATEN, _HOPELESS = 5, 1e3
"""Bases are given up if, twice in a row, their error or their misfit is so many times another's."""
_MUCH_SMALLER, _NEAR, _EXTRA_BUILDS = 3, 10, 3
"""Once a fit has passed, bases of an order so many times lower go on while their error is within
this factor of the goal, up to this multiple of the builds that the first was fitted to."""
_CHECKS_PER_PARAMETER = 4
"""With two more such shares, the new builds that a fit must pass beside the corners."""
_CANDIDATES = 500
"""The random points among which the least certain ones are sought."""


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
        self.builds, self.design, self.band, self._order = builds, design, band, order
        self._error = error or _ORDER_ERROR
        points = [*design.corners, design.centre, *first]
        self.references, snapshots = list[Reference](), dict[int, Snapshots]()
        for i, p in enumerate(points):
            reference, vectors = self._solve(p)
            self.references.append(reference)
            if vectors and (i % -(-len(points) // _MOST_POOLED) == 0 or not snapshots):
                snapshots[i] = vectors
        if not snapshots:
            raise ValueError("`build` gave a zero B or C at every `p` that was tried.")
        self._least = least_peak(self.references)
        self.references = [x.floored(self._least) for x in self.references]
        self.shift = real_shift(self.references, band)
        self.centre = self._shifted(design.centre)
        self._galerkin = galerkin or is_dissipative(self.centre, snapshots[max(snapshots)])
        self._pool = {
            i: Pooled.of(self._shifted(points[i]), x, self._galerkin) for i, x in snapshots.items()
        }
        self.weights = port_weights(self.references)
        self._renewals = _RENEWALS
        self.families = self._families([False, True])

    def _solve(self, p: Point) -> tuple[Reference, Snapshots]:
        return solve_build(self.builds, p, self.band, self._error / SURROGATE_MARGIN)

    def _shifted(self, p: Point) -> Shifted:
        return Shifted(self.builds, p, self.shift)

    def _families(self, moves: list[bool]) -> list[Family]:
        pool, cut = list(self._pool.values()), max((_CUT * self._error) ** 2, 1e-14)
        bases = (dominant_bases(pool, self.centre, self._galerkin, x, cut) for x in moves)
        families = [Family(x, self.references, self.weights) for x in bases]
        for reference in self.references:
            build = self._shifted(reference.p)
            for family in families:
                family.add(build)
        return [family for family in families if family.highest]

    def _add(self, p: Point) -> Reference:
        build = self._shifted(p)
        guess = [family.add(build) for family in self.families][-1]
        goal = self._error / SURROGATE_MARGIN
        reference, _ = solve_build(self.builds, p, self.band, goal, guess)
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
        errors = np.max([x.errors() for x, ok in zip(self.families, served) if not ok], axis=0)
        worst = [i for i in np.argsort(-errors)[:_NEWLY_POOLED] if i not in self._pool]
        if not worst or errors[worst[0]] < errors.max():
            return _SEEN * self._error
        for i in worst:
            p = self.references[i].p
            if snapshots := self._solve(p)[1]:
                self._pool[i] = Pooled.of(self._shifted(p), snapshots, self._galerkin)
        self._renewals -= 1
        self.families = self._families([family.bases.move for family in self.families])
        return self._choose_orders()

    def _uncertain(self, candidate: Candidate, count: int) -> list[Point]:
        """New points: half where the worst fit has its largest variance, and half spread out."""
        design, fit = self.design, max(candidate.fit.values(), key=lambda x: x.misfit)
        rivals = design.random(_CANDIDATES, 1.05)
        known = np.array([x.p for x in self.references[len(design.corners) :]])
        old, new = (fit.basis(p) / fit.trend(p) for p in (known, rivals))
        new, points = new @ np.linalg.pinv(np.linalg.qr(old, mode="r")), []
        for _ in range(count // 2):
            variances = (new**2).sum(axis=1)
            # Only near a point, and not on it, does a fit that was bent towards it show its error.
            best = (variances * np.sqrt(design.remoteness(rivals))).argmax()
            points.append(design.take(rivals[best]))
            shrink = (1 - (1 + variances[best]) ** -0.5) / variances[best]
            new = new - shrink * np.outer(new @ new[best], new[best])
        return points + [design.spread() for _ in range(count - len(points))]

    def unseen(self, candidate: Candidate) -> list[Reference]:
        return self.references[: len(self.design.corners)] + self.references[candidate.fitted_to :]

    def _worst(self, candidate: Candidate, references: list[Reference]) -> float:
        return max(x.search(candidate.fit(x.p), self.weights) for x in references)

    def _check(self, candidates: list[Candidate], goal: float) -> np.ndarray:
        """Their errors. It first takes few new builds, and a full check only if one passes."""
        count, d = candidates[0].fitted_to, self.design.dimension
        errors = np.array([self._worst(x, self.unseen(x)) for x in candidates])
        for batch in (max(4 + d, int(_GROWTH * count)), _CHECKS_PER_PARAMETER * (2 + d)):
            if (missing := count + batch - len(self.references)) > 0:
                new = [self._add(p) for p in self._uncertain(candidates[errors.argmin()], missing)]
                errors = np.maximum(errors, [self._worst(x, new) for x in candidates])
            if errors.min() > goal:
                break
        return errors

    def run(self) -> Candidate:
        """The first fit that meets the goal, or else the best."""
        history: list[tuple[float, Candidate]] = []
        behind: list[Family] = []
        met: list[Candidate] = []
        while True:
            goal = self._choose_orders()
            candidates = [family.fit(self.design, goal) for family in self.families]
            errors = self._check(candidates, goal)
            met = [x for x in met if self._worst(x, self.unseen(x)) <= goal]
            judged = [(errors[i], candidates[i], self.families[i]) for i in errors.argsort()]
            met += [x for error, x, family in judged if error <= goal and not family.spoils(x)]
            history.append(judged[0][:2])
            if met:
                best = met[0] if self._order else min(met, key=lambda x: x.order)
                self.families = [x for error, _, x in judged if self._pays(x, error / goal, best)]
                if not self.families:
                    return best
            elif self._should_stop([error for error, _ in history]):
                finalists = [x for _, x in sorted(history, key=lambda x: x[0])[:3]]
                best = min(finalists, key=lambda x: self._worst(x, self.unseen(x)))
                self._check([best], np.inf)
                return best
            else:
                # An error cannot rise much above 1, but the bound from the misfit can.
                bounds = np.array([max(x.misfit for x in each.fit.values()) for each in candidates])
                lost = (errors > _BEATEN * errors.min()) | (bounds > _HOPELESS * bounds.min())
                losing = [x for x, has_lost in zip(self.families, lost & ~lost.all()) if has_lost]
                self.families = [x for x in self.families if not (x in losing and x in behind)]
                behind = losing

    @property
    def _most_builds(self) -> int:
        return _BUILDS_PER_PARAMETER * (1 + self.design.dimension)

    def _pays(self, family: Family, excess: float, best: Candidate) -> bool:
        """Whether a much smaller model is so near the goal that it is worth some more builds."""
        room = min(_EXTRA_BUILDS * best.fitted_to, self._most_builds / 3)
        is_near = excess < _NEAR and len(self.references) < room
        return self._order is None and is_near and _MUCH_SMALLER * family.order <= best.order

    def _should_stop(self, errors: list[float]) -> bool:
        most, count = self._most_builds, len(self.references)
        before = min(errors[:-_STALL_ROUNDS], default=np.inf)
        # While a resonance is off by more than its width, the error shows no progress.
        stalled = min(errors) >= _STALL_GAIN * before and count > most / (3 if before < 0.5 else 2)
        return stalled or count * (1 + _GROWTH) > most
