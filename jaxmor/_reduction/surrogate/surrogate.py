"""Growing a basis until the projected model answers some loads as the full one does."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

from ..._model import describe_point
from ..._support import core_count, ratio
from ..interpolatory import PointBatch
from .basis import SearchBasis
from .cost import CostModel
from .factorizations import FactorizationCache
from .full import Columns, FullModel
from .gcr import solve_iteratively
from .loads import Equations, ForceLoads, Loads, PortLoads, Scores
from .projected import ProjectedModel
from .residuals import independent, sketched, true_residuals
from .verification import by_residual, true_errors

_GROWTH, _FEWEST = 7, 3
"""A round adds a vector for every so many, and at least a few, so that its change tells of the
error."""
_REMOTE = 4.0
"""At this `FactorizationCache.distance`, factors are a poor preconditioner."""
_MOST_FOR_A_BOX = 8
"""No few factorizations cover a box of parameters, so the inner iteration does the rest."""
_POINTS, _POINTS_OF_HIGH_RANK = 10, 24
"""How many points lend their residuals to a round. Those of a linear model without parameters span
no more than its ports; other ones differ from point to point."""
_INNER_REDUCTION = 0.03
"""A new vector needs only the direction of the error, so its iteration stops early."""
_INNER_ENTRIES = 2**21
"""The inner iteration holds many copies of its columns, so it takes only so many at once."""
_INNER_FOR_FORCES = 4
"""Forces share nothing between points, so a vector that has not converged serves none."""
_ELSEWHERE = 0.25
"""Points that are this share of the band apart, in decades, err for different reasons."""
_STALL_GAIN, _STALL_FROM, _WAVES_FROM, _RESOLVED = 0.9, 40, 300, 1e-3
"""The search has stalled if doubling the basis leaves this share of the way to go. Waves show no
progress until their modes are in the basis, so an unresolved response gets more vectors."""


def _has_stalled(deficits: dict[int, float], change: float) -> bool:
    """From the mean logarithm of the changes over the goal, by the size of the basis."""
    half, least = max(deficits, default=0) / 2, _STALL_FROM if change < _RESOLVED else _WAVES_FROM
    before = [deficit for size, deficit in deficits.items() if size <= half]
    return half >= least and min(deficits.values()) > _STALL_GAIN * min(before, default=np.inf)


def _spread(scores: np.ndarray, goal: float, count: int) -> Int[np.ndarray, " chosen"]:
    """Points that are not settled: the worst ones, and others from the whole ranking."""
    ranking = np.argsort(-scores, kind="stable")[: max(1, int((scores > goal).sum()))]
    ranks = np.arange(count) + np.linspace(0, 1, count) ** 2 * max(0, len(ranking) - count)
    return ranking[ranks.astype(int)[: len(ranking)]]


class Surrogate:
    """A wide projection of the full model, which stands in for it in Algorithm 1 and in checks.

    Each step solves the projected model, and applies the nearest factors of K to its residuals.
    For `sE - A` that is the rational Krylov method (Ruhe, "Rational Krylov Sequence Methods for
    Eigenvalue Computation", 1984), but nothing in it needs a K of that form.

    Args:
        start: one point, near which K is factored first.
        galerkin: scale the right and the left basis alike.
        adjoint: grow the left vectors too, unless they equal the right ones.
    """

    def __init__(
        self, factors: FactorizationCache, start: PointBatch, galerkin: bool, adjoint: bool
    ):
        self.factors, full = factors, factors.full
        self.full: FullModel = full
        self.say: Callable[[str], None] = factors.say
        self.two_sided = adjoint and (bool(full.groups) or not full.is_collocated)
        s, p = complex(start.sigma[0]), start.p[0]
        if not factors.add(s, p):
            raise ValueError(
                f"K(s, p) is singular or not finite at {describe_point(s, p)} and on the real axis "
                "beside it, so it seems to be so everywhere."
            )
        first = np.array([factors.held[0].s])
        self.basis = SearchBasis(full, full.equilibrate(full.kappa(first, start.p)[0], galerkin))
        self.sources: set[complex] = set()
        """The frequencies that gave vectors."""
        self._interpolated: list[complex] = []
        self._earlier = 0
        """The size of the basis before the last round on the ports."""
        self._interpolates = self.has_stalled = False
        self.unstable: list[complex] = []
        """The poles that have been confirmed on the full model."""
        self._model: ProjectedModel | None = None
        self._cost = CostModel(full, factors.held[0].factors.cost)
        self._add_ports(first, start)
        if not self.basis.size:
            raise ValueError(f"No input reaches the states at {describe_point(s, p)}.")

    @property
    def model(self) -> ProjectedModel:
        if self._model is None or self._model.order != self.basis.size:
            self._model = self.basis.model()
        return self._model

    def refine(self, loads: Loads, goal: float, more: float = np.inf) -> np.ndarray:
        """Grow the basis by up to `more` vectors, until a round changes no response by `goal`.

        The result is the last change of each response, in its own unit.
        """
        basis, before, limit = self.basis, None, min(self.basis.size + more, self.basis.most)
        if loads.through_ports and self._earlier and not basis.is_complete:
            before = loads.solve(basis.model(self._earlier), self.two_sided)
        self._cost.restart()
        deficits: dict[int, float] = {}
        while not basis.is_complete:
            now, start = loads.solve(self.model, self.two_sided), basis.size
            self._cost.swept(len(loads.s) * (1 + bool(now.left)), start)
            changes, scores = (np.full((len(now.right), len(loads.s)), x) for x in (np.inf, 1.0))
            if before is not None:
                changes, scores = loads.changes(now, before)
                deficits[start] = np.log(np.maximum(scores.max(axis=0) / goal, 1)).mean()
            self.say(
                f"growing the basis: {start} vectors, error {scores.max():.0e}, goal {goal:.0e}"
            )
            stalled = _has_stalled(deficits, scores.max())
            if scores.max() <= goal or start >= limit or stalled:
                self.has_stalled |= stalled and loads.through_ports and scores.max() > goal
                return changes.max(axis=1, initial=0)
            if isinstance(loads, ForceLoads) and loads.by_energy:
                self._round_by_energy(loads)
            else:
                self._round(loads, scores, goal)
            if basis.size == start:
                break  # Not one residual holds anything new.
            before, self._earlier = now, start if loads.through_ports else self._earlier
        return np.zeros(1)

    def verify(
        self,
        samples: PointBatch,
        peaks: np.ndarray,
        goal: float,
        outputs: np.ndarray | float = 1.0,
        field: Float[np.ndarray, "2 count"] | None = None,
    ) -> float:
        """The error over the peaks, by true solves at these few points.

        If it is above `goal`, the solutions join the basis. Each output also counts alone, times
        its weight in `outputs`. `peaks` has one for each group, or a column of those for each
        point. `field` has the peaks of the state's norm and of its largest entry, if those count.
        """
        if self.basis.is_complete:
            return 0.0
        self.say("checking by true solves")
        errors, changes = true_errors(self.model, self.basis, self.factors, samples, goal, outputs)
        peaks = peaks.reshape(len(errors), -1)
        error = float(np.where(np.isfinite(errors), errors / peaks, np.inf).max())
        if field is not None:
            sizes = [np.linalg.norm(changes[0], kind, axis=0) for kind in (2, np.inf)]
            error = max(error, float((sizes / field).max()))
        if error > goal:
            self._earlier = self.basis.size
            self.basis.extend(False, np.hstack(changes))
        return error

    def suspects(
        self,
        rows: PointBatch,
        count: int = 1,
        outputs: np.ndarray | float = 1.0,
        peaks: np.ndarray | float = 1.0,
    ) -> Int[np.ndarray, " chosen"]:
        """Points that are worth a true solve: `count` with the largest residuals. In case those
        share a cause, also one from further down, and the first in another part of the band."""
        ranking = by_residual(self.model, self.basis, rows, outputs, peaks)
        logs = np.log(np.abs(rows.sigma[ranking]) + 1e-300)
        elsewhere = np.abs(logs - logs[0]) > _ELSEWHERE * np.ptp(logs)
        return np.r_[ranking[:count], ranking[len(ranking) // 8], ranking[elsewhere][:1]]

    def include(self, rows: PointBatch) -> None:
        """Add the exact linear vectors of one point, by a factorization there."""
        self.factors.add(complex(rows.sigma[0]), rows.p[0], exact=True)
        self._add_ports(rows.sigma, rows)

    def _add_ports(self, s: np.ndarray, rows: PointBatch) -> None:
        for left, (directions,) in ((False, rows.b), (True, rows.c))[: 1 + self.two_sided]:
            at, p = (np.repeat(x, directions.shape[1], axis=0) for x in (s, rows.p))
            rhs = self.full.drive(left, at, p, directions.T)
            self.basis.extend(left, self.factors.solve(left, at, p, rhs))

    def _round(self, loads: Loads, scores: Scores, goal: float) -> None:
        worst, start = scores.max(axis=0), self.basis.size
        deficits, wanted = np.log(np.maximum(worst / goal, 1)), max(_FEWEST, start // _GROWTH)
        s, p = self._worst_served(loads, deficits)
        low_rank = loads.through_ports and not p.size and not self.full.groups
        # Poles are found from a shift outwards, so one at the top serves all that oscillate.
        remote = self.factors.distance(s, p) > _REMOTE and not self.full.oscillates
        if self._cost.should_factor(start, deficits.mean(), remote):
            self._interpolates |= self._cost.favours_interpolation and low_rank
            if not self._interpolates:
                self._factor(s, p)
        if self._interpolates and isinstance(loads, PortLoads):
            self._include_worst(loads, worst, goal, start + wanted)
            # A point that is interpolated is exact, however much that has changed it.
            if self.basis.size > start or np.isin(loads.s[worst > goal], self._interpolated).all():
                return
        chosen = _spread(worst, goal, _POINTS if low_rank else _POINTS_OF_HIGH_RANK)
        # Every response rests on the linear vectors.
        loads, scores = loads.take(chosen), np.vstack([worst, scores[1:]])[:, chosen]
        weights = np.where(scores > goal, (scores / scores.max()) ** 0.25, 0)
        inner = self._cost.inner_steps(wanted)
        if not loads.through_ports:
            wanted, inner = 2 * wanted, max(inner, _INNER_FOR_FORCES)
        while (missing := start + wanted - self.basis.size) > 0:
            # If these factors have nothing to give, others might.
            if not self._step(loads, weights, missing, inner) and (
                self.basis.size > start or not self._factor(s, p)
            ):
                break

    def _round_by_energy(self, loads: ForceLoads) -> None:
        """Add the leading directions of K^-1 times the residuals, with the lowest real factors."""
        model = self.model
        full = self.full
        # The real part at a random phase stands for both parts, at half the work.
        phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=len(loads.s)))
        states = model.bases[0].lift(loads.respond(model).T * phases)
        residuals = (loads.forces * (loads.weights * phases)).real
        residuals -= full.apply(False, full.kappa(loads.s, loads.p), states, real=True)
        shift = min(self.factors.held, key=lambda x: (x.s.imag != 0, abs(x.s)))
        lacking = shift.factors.solve(residuals, False, core_count()).real
        # With `K z = r`, the products `z · r` are those in the energy norm.
        products = lacking.T @ residuals
        energies, mix = np.linalg.eigh(products + products.T)
        leading = np.argsort(-np.abs(energies))[: loads.by_energy]
        self.basis.extend(False, lacking @ mix[:, leading])

    def _include_worst(self, loads: PortLoads, scores: np.ndarray, goal: float, size: int) -> None:
        """Exact vectors keep the basis smallest, which pays once that costs more than factoring."""
        needs, basis, factors = np.where(scores > goal, scores, 0), self.basis, self.factors
        while (start := basis.size) < min(size, basis.most) and factors.count < factors.most:
            remoteness = factors.separations(loads.s, self._interpolated).min(axis=0, initial=1)
            point = (needs * remoteness).argmax()
            if not needs[point] * remoteness[point] > 0:
                break
            self.sources.add(loads.s[point])
            self._interpolated.append(loads.s[point])
            self.include(loads.take(point[None]).rows)
            if basis.size == start:
                break

    def _factor(self, s: complex, p: np.ndarray) -> bool:
        self._cost.factored()
        return not (p.size and self.factors.count >= _MOST_FOR_A_BOX) and self.factors.add(s, p)

    def _worst_served(self, loads: Loads, needs: np.ndarray) -> tuple[complex, np.ndarray]:
        """The middle of what is badly served, where factors help more than at the worst point."""
        ranking = np.argsort(np.abs(loads.s))
        remoteness = self.factors.distances(loads.s, loads.p).min(axis=0)
        shares = np.cumsum((needs * remoteness)[ranking] ** 2)
        point = ranking[np.searchsorted(shares, shares[-1] / 2)]
        return complex(loads.s[point]), loads.p[point]

    def _step(self, loads: Loads, weights: Scores, wanted: int, inner: int) -> bool:
        """Add about `wanted` vectors, and say whether there may be more to add."""
        model, basis, start = self.model, self.basis, self.basis.size
        systems = [x for x in loads.equations(model, self.two_sided) if weights[x.group].any()]
        found: tuple[list[Columns], list[Columns]] = [], []
        for system in systems:
            share, own = -(-wanted // len(systems)), weights[system.group]
            for points, vectors in self._vectors(model, system, own, share, inner):
                self.sources.update(loads.s[points])
                self._cost.solved(max(inner, 1) * len(points))
                found[system.left].append(vectors)
        for left, blocks in enumerate(found):
            if blocks:
                basis.extend(bool(left), np.hstack(blocks))
        return basis.size > start and not basis.is_complete

    def _vectors(
        self, model: ProjectedModel, system: Equations, weights: np.ndarray, wanted: int, inner: int
    ) -> Iterator[tuple[np.ndarray, Columns]]:
        """New vectors, with the points that they come from."""
        left, (rhs, residuals), factors = system.left, sketched(self.basis, system), self.factors
        if system.through_ports:  # The unit of a port says nothing of its need.
            residuals = ratio(residuals, np.linalg.norm(rhs, axis=1, keepdims=True))
        if inner:
            picks = independent(residuals, weights, -(-wanted // 2))
            picked, width = np.unique(picks[:2], axis=1), max(8, _INNER_ENTRIES // self.full.n)
            for first in range(0, picked.shape[1], width):
                points, columns = picked[:, first : first + width]
                at = left, system.s[points], system.p[points]
                rhs = true_residuals(model, system, points, columns)
                errors, _ = solve_iteratively(model, factors, *at, rhs, _INNER_REDUCTION, 0, inner)
                yield points, errors
            return
        nearest = factors.nearest(system.s, system.p)
        serving = np.unique(nearest[weights > 0])
        for index in serving:
            most = max(min(residuals.shape[2], 16), wanted // len(serving), 2)
            points, columns, phases = independent(residuals, weights * (nearest == index), most)
            if len(points):
                rhs = true_residuals(model, system, points, columns, phases)
                yield points, factors.held[index].factors.solve(rhs, left, core_count())
