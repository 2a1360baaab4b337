"""Growing a basis until the projected model answers some loads as the full one does."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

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

L = TypeVar("L", bound=Loads)

_GROWTH = 7
"""A round adds a vector for every so many, so that its change tells of the error."""
_FEWEST = 3
"""It adds at least so many."""
_REMOTE = 4.0
"""At this `FactorizationCache.distance`, factors are a poor preconditioner."""
_MOST_FOR_A_BOX = 8
"""No few factorizations cover a box of parameters, so the inner iteration does the rest."""
_POINTS = 10
"""How many points lend their residuals to a round. Those of a linear model without parameters span
no more than its ports."""
_POINTS_OF_HIGH_RANK = 24
"""The same for any other model, whose residuals differ from point to point."""
_INNER_REDUCTION = 0.03
"""A new vector needs only the direction of the error, so its iteration stops early."""
_INNER_ENTRIES = 2**21
"""The inner iteration holds many copies of its columns, so it takes only so many at once."""
_INNER_FOR_FORCES = 4
"""Forces share nothing between points, so a vector that has not converged serves none."""
_ELSEWHERE = 0.25
"""Points that are this share of the band apart, in decades, err for different reasons."""
_STALL_GAIN = 0.9
"""The search has stalled if doubling the basis leaves this share of the way to go."""
_STALL_FROM = 40
"""The smallest basis whose doubling is judged so."""
_WAVES_FROM = 300
"""The same for a response that is not resolved: waves show no progress until their modes are in."""
_RESOLVED = 1e-3
"""A response that changes by less than this is resolved."""


def _deficits(scores: np.ndarray, goal: float) -> np.ndarray:
    """The way that each point has to go: `log(score / goal)`, or zero once it is settled."""
    return np.log(np.maximum(scores / goal, 1))


def _has_stalled(history: dict[int, float], change: float) -> bool:
    """`history` has the mean deficit at each size of the basis."""
    half = max(history, default=0) / 2
    if half < (_STALL_FROM if change < _RESOLVED else _WAVES_FROM):
        return False
    earlier = [deficit for size, deficit in history.items() if size <= half]
    return min(history.values()) > _STALL_GAIN * min(earlier, default=np.inf)


def _spread(scores: np.ndarray, goal: float, count: int) -> Int[np.ndarray, " chosen"]:
    """Points that are not settled: the worst ones, and others from the whole ranking."""
    unsettled = max(1, np.count_nonzero(scores > goal))
    ranking = np.argsort(-scores, kind="stable")[:unsettled]
    # The gaps between the chosen ranks widen towards the end.
    skipped = np.linspace(0, 1, count) ** 2 * max(0, len(ranking) - count)
    ranks = (np.arange(count) + skipped).astype(int)
    return ranking[ranks[: len(ranking)]]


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
        full = factors.full
        self.factors = factors
        self.full: FullModel = full
        self.say: Callable[[str], None] = factors.say
        self.two_sided = adjoint and (bool(full.groups) or not full.is_collocated)
        self.has_stalled = False
        self.sources: set[complex] = set()
        """The frequencies that gave vectors."""
        self.unstable: list[complex] = []
        """The poles that have been confirmed on the full model."""
        self._interpolates = False
        """Whether a round takes exact vectors, at a factorization for each point."""
        self._interpolated: list[complex] = []
        self._earlier_size = 0
        """That of the basis before the last round on the ports."""
        self._models: tuple[ProjectedModel, ProjectedModel] | None = None

        s = complex(start.sigma[0])
        p = start.p[0]
        if not factors.add(s, p):
            raise ValueError(
                f"K(s, p) is singular or not finite at {describe_point(s, p)} and on the real axis "
                "beside it, so it seems to be so everywhere."
            )
        first = factors.held[0]
        shift = np.array([first.s])
        scales = full.equilibrate(full.kappa(shift, start.p)[0], galerkin)
        self.basis = SearchBasis(full, scales)
        self._cost = CostModel(full, first.factors.cost)
        self._add_ports(shift, start)
        if not self.basis.size:
            raise ValueError(f"No input reaches the states at {describe_point(s, p)}.")

    def _projections(self) -> tuple[ProjectedModel, ProjectedModel]:
        if self._models is None or self._models[0].order != self.basis.size:
            projected = self.basis.model()
            self._models = projected, projected.damped()
        return self._models

    @property
    def model(self) -> ProjectedModel:
        return self._projections()[1]

    @property
    def _sparse_model(self) -> ProjectedModel:
        """Without modal damping, as the full matrices are. Its residuals give the vectors."""
        return self._projections()[0]

    def _sparse_rows(self, rows: PointBatch) -> PointBatch:
        """The points at which that one stands for `model`."""
        damping = self.full.damping
        return rows if damping is None else rows._replace(sigma=damping.undamped_points(rows.sigma))

    def _sparse_loads(self, loads: L) -> L:
        damping = self.full.damping
        if isinstance(loads, PortLoads):
            return dataclasses.replace(loads, rows=self._sparse_rows(loads.rows))
        if isinstance(loads, ForceLoads) and damping is not None:
            return dataclasses.replace(loads, s=damping.undamped_points(loads.s))
        return loads

    def refine(self, loads: Loads, goal: float, more: float = np.inf) -> np.ndarray:
        """Grow the basis by up to `more` vectors, until a round changes no response by `goal`.

        The result is the last change of each response, in its own unit.
        """
        basis = self.basis
        limit = min(basis.size + more, basis.most)
        before = None
        if loads.through_ports and self._earlier_size and not basis.is_complete:
            # The last round of an earlier call may show that nothing is left to do.
            before = loads.solve(basis.model(self._earlier_size).damped(), self.two_sided)
        self._cost.restart()
        history: dict[int, float] = {}

        while not basis.is_complete:
            size = basis.size
            now = loads.solve(self.model, self.two_sided)
            sides = 2 if now.left else 1
            self._cost.swept(sides * len(loads.s), size)
            if before is None:
                shape = (len(now.right), len(loads.s))
                changes = np.full(shape, np.inf)
                scores = np.ones(shape)
            else:
                changes, scores = loads.changes(now, before)
                history[size] = _deficits(scores.max(axis=0), goal).mean()
            worst = scores.max()
            self.say(f"growing the basis: {size} vectors, error {worst:.0e}, goal {goal:.0e}")

            stalled = _has_stalled(history, worst)
            if stalled and loads.through_ports and worst > goal:
                self.has_stalled = True
            if worst <= goal or size >= limit or stalled:
                return changes.max(axis=1, initial=0)

            if isinstance(loads, ForceLoads) and loads.by_energy:
                self._round_by_energy(self._sparse_loads(loads))
            else:
                self._round(loads, scores, goal)
            if basis.size == size:
                break  # Not one residual holds anything new.
            before = now
            if loads.through_ports:
                self._earlier_size = size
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
        samples = self._sparse_rows(samples)
        errors, changes = true_errors(
            self._sparse_model, self.basis, self.factors, samples, outputs
        )
        peaks = peaks.reshape(len(errors), -1)
        error = float(np.where(np.isfinite(errors), errors / peaks, np.inf).max())
        if field is not None:
            sizes = [np.linalg.norm(changes[0], kind, axis=0) for kind in (2, np.inf)]
            by_point = np.reshape(sizes, (2, errors.shape[1], -1)).max(axis=2)
            error = max(error, float((by_point / field).max()))
        if error > goal:
            self._earlier_size = self.basis.size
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
        ranking = by_residual(
            self._sparse_model, self.basis, self._sparse_rows(rows), outputs, peaks
        )
        logs = np.log(np.abs(rows.sigma[ranking]) + 1e-300)
        elsewhere = np.abs(logs - logs[0]) > _ELSEWHERE * np.ptp(logs)
        further_down = ranking[len(ranking) // 8]
        return np.r_[ranking[:count], further_down, ranking[elsewhere][:1]]

    def include(self, rows: PointBatch) -> None:
        """Add the exact linear vectors of one point, by a factorization there."""
        self.factors.add(complex(rows.sigma[0]), rows.p[0], exact=True)
        self._add_ports(rows.sigma, rows)

    def _add_ports(self, s: np.ndarray, rows: PointBatch) -> None:
        """Add `K^-1 B b` for each direction b of one point, and `K^-T C^T c` likewise."""
        for left in (False, True) if self.two_sided else (False,):
            (directions,) = rows.c if left else rows.b
            count = directions.shape[1]
            each_s = np.repeat(s, count, axis=0)
            each_p = np.repeat(rows.p, count, axis=0)
            rhs = self.full.drive(left, each_s, each_p, directions.T)
            self.basis.extend(left, self.factors.solve(left, each_s, each_p, rhs))

    def _round(self, loads: Loads, scores: Scores, goal: float) -> None:
        """Factor K anew if that pays, and add vectors for the points that are not settled."""
        size = self.basis.size
        wanted = max(_FEWEST, size // _GROWTH)
        worst = scores.max(axis=0)
        deficits = _deficits(worst, goal)
        s, p = self._worst_served(loads, deficits)
        low_rank = loads.through_ports and not p.size and not self.full.groups

        # Poles are found from a shift outwards, so one at the top serves all that oscillate.
        remote = self.factors.distance(s, p) > _REMOTE and not self.full.oscillates
        if self._cost.should_factor(size, deficits.mean(), remote):
            if low_rank and self._cost.favours_interpolation:
                self._interpolates = True
            if not self._interpolates:
                self._factor(s, p)

        if self._interpolates and isinstance(loads, PortLoads):
            self._include_worst(loads, worst, goal, size + wanted)
            # A point that is interpolated is exact, however much that has changed it.
            all_exact = np.isin(loads.s[worst > goal], self._interpolated).all()
            if self.basis.size > size or all_exact:
                return

        chosen = _spread(worst, goal, _POINTS if low_rank else _POINTS_OF_HIGH_RANK)
        # Every response rests on the linear vectors, so those get the worst score of any.
        scores = np.vstack([worst, scores[1:]])[:, chosen]
        weights = np.where(scores > goal, (scores / scores.max()) ** 0.25, 0)
        self._add_residuals(self._sparse_loads(loads.take(chosen)), weights, wanted, s, p)

    def _add_residuals(
        self, loads: Loads, weights: Scores, wanted: int, s: complex, p: np.ndarray
    ) -> None:
        """Add `wanted` vectors. If the factors give none at all, K is factored at `(s, p)`."""
        basis = self.basis
        size = basis.size
        inner_steps = self._cost.inner_steps(wanted)
        if not loads.through_ports:
            wanted *= 2
            inner_steps = max(inner_steps, _INNER_FOR_FORCES)
        while basis.size < size + wanted:
            missing = size + wanted - basis.size
            if self._step(loads, weights, missing, inner_steps):
                continue
            if basis.size > size or not self._factor(s, p):
                break

    def _round_by_energy(self, loads: ForceLoads) -> None:
        """Add the leading directions of K^-1 times the residuals, with the lowest real factors."""
        model = self._sparse_model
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

    def _include_worst(self, loads: PortLoads, scores: np.ndarray, goal: float, most: int) -> None:
        """Interpolate at the worst points, far from each other, until there are `most` vectors.

        Exact vectors keep the basis smallest, which pays once that costs more than factoring.
        """
        basis = self.basis
        factors = self.factors
        needs = np.where(scores > goal, scores, 0)
        while basis.size < min(most, basis.most) and factors.count < factors.most:
            remoteness = factors.separations(loads.s, self._interpolated).min(axis=0, initial=1)
            priorities = needs * remoteness
            point = priorities.argmax()
            if not priorities[point] > 0:
                break
            size = basis.size
            self.sources.add(loads.s[point])
            self._interpolated.append(loads.s[point])
            self.include(self._sparse_rows(loads.take(point[None]).rows))
            if basis.size == size:
                break

    def _factor(self, s: complex, p: np.ndarray) -> bool:
        """Factor K near this point if that is allowed, and say whether there are new factors."""
        self._cost.factored()
        if p.size and self.factors.count >= _MOST_FOR_A_BOX:
            return False
        return self.factors.add(s, p)

    def _worst_served(self, loads: Loads, needs: np.ndarray) -> tuple[complex, np.ndarray]:
        """The middle of what is badly served, where factors help more than at the worst point."""
        by_frequency = np.argsort(np.abs(loads.s))
        remoteness = self.factors.distances(loads.s, loads.p).min(axis=0)
        cumulative = np.cumsum((needs * remoteness)[by_frequency] ** 2)
        median = by_frequency[np.searchsorted(cumulative, cumulative[-1] / 2)]
        return complex(loads.s[median]), loads.p[median]

    def _step(self, loads: Loads, weights: Scores, wanted: int, inner_steps: int) -> bool:
        """Add about `wanted` vectors, and say whether there may be more to add."""
        model = self._sparse_model
        basis = self.basis
        size = basis.size
        unsettled = [x for x in loads.equations(model, self.two_sided) if weights[x.group].any()]
        found: dict[bool, list[Columns]] = {False: [], True: []}
        for equations in unsettled:
            share = math.ceil(wanted / len(unsettled))
            own_weights = weights[equations.group]
            if inner_steps:
                batches = self._iterated(model, equations, own_weights, share, inner_steps)
            else:
                batches = self._preconditioned(model, equations, own_weights, share)
            for points, vectors in batches:
                self.sources.update(loads.s[points])
                self._cost.solved(max(inner_steps, 1) * len(points))
                found[equations.left].append(vectors)
        for left, blocks in found.items():
            if blocks:
                basis.extend(left, np.hstack(blocks))
        return basis.size > size and not basis.is_complete

    def _sketched_residuals(self, equations: Equations) -> np.ndarray:
        rhs, residuals = sketched(self.basis, equations)
        if not equations.through_ports:
            return residuals
        # The unit of a port says nothing of its need.
        return ratio(residuals, np.linalg.norm(rhs, axis=1, keepdims=True))

    def _iterated(
        self,
        model: ProjectedModel,
        equations: Equations,
        weights: np.ndarray,
        wanted: int,
        steps: int,
    ) -> Iterator[tuple[np.ndarray, Columns]]:
        """Some points, and roughly the errors `K^-1 r` of the projected model there."""
        residuals = self._sketched_residuals(equations)
        # Each error gives two vectors: its real and its imaginary part.
        picks = independent(residuals, weights, math.ceil(wanted / 2))
        pairs = np.unique(picks[:2], axis=1)
        width = max(8, _INNER_ENTRIES // self.full.n)
        for first in range(0, pairs.shape[1], width):
            points, columns = pairs[:, first : first + width]
            errors, _ = solve_iteratively(
                model,
                self.factors,
                equations.left,
                equations.s[points],
                equations.p[points],
                true_residuals(model, equations, points, columns),
                goals=_INNER_REDUCTION,
                floors=0,
                steps=steps,
            )
            yield points, errors

    def _preconditioned(
        self, model: ProjectedModel, equations: Equations, weights: np.ndarray, wanted: int
    ) -> Iterator[tuple[np.ndarray, Columns]]:
        """Some points, and `K(shift)^-1 r` for their residuals r and their nearest shift."""
        residuals = self._sketched_residuals(equations)
        directions = residuals.shape[2]
        nearest = self.factors.nearest(equations.s, equations.p)
        shifts = np.unique(nearest[weights > 0])
        for shift in shifts:
            most = max(min(directions, 16), wanted // len(shifts), 2)
            own_weights = np.where(nearest == shift, weights, 0)
            points, columns, phases = independent(residuals, own_weights, most)
            if len(points):
                rhs = true_residuals(model, equations, points, columns, phases)
                factors = self.factors.held[shift].factors
                yield points, factors.solve(rhs, equations.left, core_count())
