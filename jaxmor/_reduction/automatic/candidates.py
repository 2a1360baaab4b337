"""The families of reduced models that Algorithm 1 gives for the surrogate as it now is."""

import dataclasses

import numpy as np

from ..._linalg import take_rows
from ..._model import Verdict, name_poles
from ..._support import ratio, warn
from ..constraints import (
    Constraint,
    Passivity,
    PreservedModes,
    Stability,
    can_split,
    find_parts,
    refuse_unstructured,
    static_vectors,
)
from ..errors import FrequencyErrorEstimator
from ..interpolatory import weigh_points
from ..points import Points
from ..sampling import IntermodulationLoads, SampleGrid
from ..surrogate import ProjectedModel, SweepSolution, norms, peaks_by_parameter
from ..truncation import NestedBases, block_weights, families, sides_of
from .coverage import DomainCoverage
from .request import Request

_SWEEP_FLOPS, _FEWEST_POINTS, _MOST_POINTS = 3e10, 400, 4000
"""A sweep of the surrogate may take a few seconds, but must resolve a hundred resonances."""


def _affordable(model: ProjectedModel) -> int:
    work = model.order**3 + 10 * model.order * model.full.n * bool(model.full.groups)
    return int(np.clip(_SWEEP_FLOPS / work, _FEWEST_POINTS, _MOST_POINTS))


def _preserve(
    request: Request, coverage: DomainCoverage, goal: float
) -> tuple[PreservedModes, Verdict]:
    """What every candidate must keep, and what is known of the full model's unstable poles."""
    surrogate, domain = coverage.surrogate, coverage.domain
    parts, static, own = [], None, coverage.verdict
    if can_split(surrogate.model):
        parts = find_parts(surrogate, domain, goal, far=request.band is None)
    if "gain" in request.keep:
        static = static_vectors(surrogate.model, domain)
    unit = 1.03 * domain.centre  # Beside a round number, which may be a pole.
    preserved = PreservedModes(surrogate.model, parts, static, unit)
    own = Verdict(False, preserved.unstable) if len(preserved.unstable) else own
    if request.order is not None and preserved.order > request.order:
        names = ", ".join(preserved.names)
        needs = f"Keeping {names} takes {preserved.order} states, but `order` is {request.order}."
        if request.keep:
            raise ValueError(needs)
        warn(f"{needs} Nothing is kept exactly.")
        preserved = PreservedModes(surrogate.model, [], None, unit)
    if "passivity" in request.keep and len(own.unstable):
        raise ValueError(
            f"`keep` cannot be 'passivity': the full model has unstable poles at {name_poles(own)}."
        )
    return preserved, own


class Candidates:
    """Algorithm 1 with a quadrature that resolves the surrogate's resonances.

    It also holds the constraints, and the estimator in frequency, that go with that surrogate.
    """

    def __init__(
        self, request: Request, coverage: DomainCoverage, mixed: IntermodulationLoads, goal: float
    ):
        self.preserved, own = _preserve(request, coverage, goal)
        self.request, self.domain, self.mixed = request, coverage.domain, mixed
        self.model, self.say = coverage.surrogate.model, coverage.surrogate.say
        self._surrogate = coverage.surrogate
        model, domain, system = self.model, self.domain, request.system
        if box := coverage.box_search:
            box.domain = domain  # The band may have moved.
            if "passivity" in request.keep:
                refuse_unstructured(model, box.extreme_gains, domain.spread(0))
        if request.points:
            grid = domain.spaced(request.points)
        else:
            # Twice as many vectors as states, for the order that is likely.
            vectors = min(model.order, 2 * (request.order or 100))
            density = vectors / min(system.n_inputs, system.n_outputs) / domain.decades
            grid = domain.resolved(model, max(8, density), _affordable(model), seed=0)
        self.estimator = FrequencyErrorEstimator(
            model,
            domain,
            _affordable(model),
            self.preserved.alone(),
            request.error is not None,
            request.field,
        )
        self.port_weights = self.estimator.port_weights()
        rows = dataclasses.replace(domain, units=(1.0, 1.0)).rows(grid)
        b, c = (w[:, None] * x for w, x in zip(self.port_weights, (rows.b, rows.c)))
        points = Points(rows.sigma, p=rows.p if rows.p.size else None, b=b, c=c)
        one_sided = request.galerkin or model.full.is_collocated
        task = weigh_points(system, points, one_sided, grid.weights, None)
        self.solved = model.solve(task.rows, not one_sided)
        if domain.box.size and not request.points:
            # These are the Gramians of the response over its own peak.
            sizes = np.nan_to_num(norms(self.solved.responses[0]), posinf=0)
            peaks = peaks_by_parameter(sizes[None], grid.p)[0]
            weights = grid.weights * (ratio(peaks.max() + 0 * peaks, peaks) if peaks.any() else 1)
            task = weigh_points(system, points, one_sided, weights, None)
        self.task = task
        self.deflated = self.preserved.deflate(self.solved, task.rows)
        self.kinds = ["right"] if one_sided else ["two-sided", "right", "joint"]
        self.scales = block_weights(model, task, self.deflated)
        self.sides = sides_of(model, task, self.deflated, mixed)
        self.families = families(model, self.scales, self.sides, self.kinds)
        if (box or request.field) and not (request.in_time or request.points or request.tol):
            more = self._by_energy(grid)
            # With the likely winner first, the search for an order takes fewer tries.
            self.families = more + self.families if request.error else self.families + more
        self.stability = Stability(self.preserved, own, task, self.solved.responses[0], box)
        passivity = Passivity(model, "passivity" in request.keep, "gain" not in request.keep)
        self.constraints: list[Constraint] = [self.preserved, self.stability, passivity]

    def _by_energy(self, grid: SampleGrid) -> list[NestedBases]:
        """With the same weight on each decade, and with all of K's matrices to measure a state.

        A balanced truncation measures by E alone. That misses what a parameter does to few states,
        as a film does to a surface, although the error of a Galerkin model is its energy.
        """
        model, factors, kinds = self.model, 1 / np.abs(grid.omega), self.kinds
        s = np.full(len(grid.omega), 1j * self.domain.centre)
        scales = np.abs(model.full.kappa(s, grid.p)).mean(axis=0)
        if self.request.field:
            kinds = [kind for kind in kinds if kind != "two-sided"]
            if not model.full.is_collocated:
                # Each parameter's states then count alike, whatever the outputs see of them.
                sizes = np.nan_to_num(norms(model.metric @ self.deflated.right[0]), posinf=0)
                peaks = peaks_by_parameter(sizes[None], grid.p)[0]
                shares = (self.task.rows.scale[:, 0] * peaks) ** 2
                factors = factors * ratio(grid.weights, shares)
        sides = sides_of(model, self.task.reweighted(factors), self.deflated, self.mixed)
        return families(model, scales, sides, kinds)

    def verify(self, rom: ProjectedModel, goal: float) -> float:
        """The surrogate's true error: where that of `rom` is worst, at the highest peak and at the
        largest residuals."""
        surrogate, estimator, (inputs, outputs) = self._surrogate, self.estimator, self.port_weights
        rows, peaks = estimator.rows, estimator.own_peaks
        # The nonlinear responses are measured for the inputs as they are.
        rows = rows if surrogate.full.groups else rows._replace(b=inputs[:, None] * rows.b)
        d = rows.p.shape[1]
        spread = np.unique(np.linspace(0, len(rows.sigma) - 1, 100 + 17 * d).astype(int))
        suspects = surrogate.suspects(take_rows(rows, spread), 1 + d, outputs, peaks[0, spread])
        tops = estimator.errors(rom).max(axis=0).argmax(), estimator.sizes[0].argmax()
        chosen = np.union1d(tops, spread[suspects])
        field = peaks[-2:, chosen] if self.request.field else None
        return surrogate.verify(
            take_rows(rows, chosen), peaks[: estimator.groups, chosen], goal, outputs, field
        )

    def reweighted(
        self, factors: np.ndarray, solved: SweepSolution, mixed: IntermodulationLoads | None = None
    ) -> NestedBases:
        """The first family, with the weight of each point multiplied by its factor."""
        task = self.task.reweighted(factors)
        scales = block_weights(self.model, task, solved)
        sides = sides_of(self.model, task, solved, mixed)
        return families(self.model, scales, sides, self.kinds[:1])[0]
