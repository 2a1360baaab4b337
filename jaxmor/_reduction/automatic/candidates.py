"""The families of reduced models that Algorithm 1 gives for the surrogate as it now is."""

import dataclasses

import numpy as np

from ..._linalg import take_rows
from ..._model import Verdict, name_poles
from ..._support import ratio, warn
from ..beyond import JumpErrorEstimator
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
from ..errors import ErrorEstimator, FrequencyErrorEstimator, WorstOf
from ..interpolatory import WeightedPoints, weigh_points
from ..points import Points
from ..sampling import IntermodulationLoads, SampleGrid, SamplingDomain
from ..surrogate import ProjectedModel, SweepSolution, norms, peaks_by_parameter
from ..truncation import NestedBases, block_weights, families, sides_of
from .coverage import DomainCoverage
from .request import Request

_SWEEP_FLOPS = 3e10
"""A sweep of the surrogate may take a few seconds."""
_FEWEST_POINTS = 400
"""Whatever it costs, a sweep must resolve a hundred resonances."""


def _affordable_points(model: ProjectedModel) -> int:
    """How many points one sweep of the surrogate may have."""
    flops_per_point = model.order**3
    if model.full.groups:
        # The nonlinear terms are evaluated in the full space.
        flops_per_point += 10 * model.order * model.full.n
    return int(np.clip(_SWEEP_FLOPS / flops_per_point, _FEWEST_POINTS, 4000))


def _preserve(
    request: Request, coverage: DomainCoverage, goal: float
) -> tuple[PreservedModes, Verdict]:
    """What every candidate must keep, and what is known of the full model's unstable poles."""
    surrogate = coverage.surrogate
    domain = coverage.domain
    verdict = coverage.verdict

    parts = []
    if can_split(surrogate.model):
        parts = find_parts(surrogate, domain, goal, far=request.band is None)
    static = None
    if "gain" in request.keep:
        static = static_vectors(surrogate.model, domain)
    unit = 1.03 * domain.centre  # Beside a round number, which may be a pole.
    preserved = PreservedModes(surrogate.model, parts, static, unit)
    if len(preserved.unstable):
        verdict = Verdict(False, preserved.unstable)

    if request.order is not None and preserved.order > request.order:
        names = ", ".join(preserved.names)
        needs = f"Keeping {names} takes {preserved.order} states, but `order` is {request.order}."
        if request.keep:
            raise ValueError(needs)
        warn(f"{needs} Nothing is kept exactly.")
        preserved = PreservedModes(surrogate.model, [], None, unit)
    if "passivity" in request.keep and len(verdict.unstable):
        raise ValueError(
            "`keep` cannot be 'passivity': the full model has unstable poles at "
            f"{name_poles(verdict)}."
        )
    return preserved, verdict


def _quadrature(request: Request, model: ProjectedModel, domain: SamplingDomain) -> SampleGrid:
    """The frequencies and parameters at which Algorithm 1 solves the surrogate."""
    if request.points:
        return domain.spaced(request.points)
    # Twice as many vectors as states, for the order that is likely.
    vectors = min(model.order, 2 * (request.order or 100))
    vectors_per_point = min(request.system.n_inputs, request.system.n_outputs)
    per_decade = vectors / vectors_per_point / domain.decades
    return domain.resolved(model, max(8, per_decade), _affordable_points(model), seed=0)


def _tangential_points(
    domain: SamplingDomain, grid: SampleGrid, port_weights: tuple[np.ndarray, np.ndarray]
) -> Points:
    """The grid with its directions b and c, in which each port has its weight."""
    input_weights, output_weights = port_weights
    rows = dataclasses.replace(domain, units=(1.0, 1.0)).rows(grid)
    return Points(
        rows.sigma,
        p=rows.p if rows.p.size else None,
        b=input_weights[:, None] * rows.b,
        c=output_weights[:, None] * rows.c,
    )


def _own_peaks(values: np.ndarray, grid: SampleGrid) -> np.ndarray:
    """For each point, the largest finite norm among the values at its parameters."""
    sizes = np.nan_to_num(norms(values), posinf=0)
    return peaks_by_parameter(sizes[None], grid.p)[0]


def _weights_by_own_peak(grid: SampleGrid, responses: np.ndarray) -> np.ndarray:
    """The quadrature weights that give the Gramians of the response over its own peak."""
    peaks = _own_peaks(responses, grid)
    if not peaks.any():
        return grid.weights
    return grid.weights * ratio(peaks.max(), peaks)


def _sweep(
    request: Request, model: ProjectedModel, grid: SampleGrid, points: Points, one_sided: bool
) -> tuple[WeightedPoints, SweepSolution]:
    """The points with their weights, and the surrogate's vectors at them."""
    task = weigh_points(request.system, points, one_sided, grid.weights, None)
    solved = model.solve(task.rows, two_sided=not one_sided)
    if request.box.size and not request.points:
        weights = _weights_by_own_peak(grid, solved.responses[0])
        task = weigh_points(request.system, points, one_sided, weights, None)
    return task, solved


def _kinds(request: Request, coverage: DomainCoverage) -> list[str]:
    """The projections that compete. After a jump the left vectors matter, also to Galerkin's."""
    if coverage.surrogate.full.is_collocated:
        return ["right"]
    if not request.galerkin:
        return ["two-sided", "right", "joint"]
    return ["right", "joint"] if coverage.jumps and not request.in_time else ["right"]


def _constrain_box(request: Request, coverage: DomainCoverage) -> None:
    """Bring the search of the box up to date, and refuse a passivity that it cannot have."""
    search = coverage.box_search
    if search is None:
        return
    search.domain = coverage.domain  # The band may have moved.
    if "passivity" in request.keep:
        samples = coverage.domain.spread(0)
        refuse_unstructured(coverage.surrogate.model, search.extreme_gains, samples)


class Candidates:
    """Algorithm 1 with a quadrature that resolves the surrogate's resonances.

    It also holds the constraints, and the estimator in frequency, that go with that surrogate.
    """

    def __init__(
        self, request: Request, coverage: DomainCoverage, mixed: IntermodulationLoads, goal: float
    ):
        # This comes first, since the search for exact parts may refine the surrogate.
        self.preserved, verdict = _preserve(request, coverage, goal)
        _constrain_box(request, coverage)
        self.request = request
        self.mixed = mixed
        self.domain = coverage.domain
        self.say = coverage.surrogate.say
        self.model = model = coverage.surrogate.model
        self._surrogate = coverage.surrogate

        grid = _quadrature(request, model, self.domain)
        self.estimator = self._estimator()
        self.jumps = None
        if coverage.jumps:
            self.jumps = JumpErrorEstimator(model, self.domain)
        self.port_weights = self.estimator.port_weights()
        points = _tangential_points(self.domain, grid, self.port_weights)

        # Algorithm 1, on what the exact parts leave of the vectors.
        self.kinds = _kinds(request, coverage)
        one_sided = self.kinds == ["right"]
        self.task, self.solved = _sweep(request, model, grid, points, one_sided)
        self.deflated = self.preserved.deflate(self.solved, self.task.rows)
        self.scales = block_weights(model, self.task, self.deflated)
        self.sides = sides_of(model, self.task, self.deflated, mixed)
        self.families = self._families(grid)

        responses = self.solved.responses[0]
        self.stability = Stability(
            self.preserved, verdict, self.task, responses, coverage.box_search
        )
        passivity = Passivity(
            model, required="passivity" in request.keep, may_shift="gain" not in request.keep
        )
        self.constraints: list[Constraint] = [self.preserved, self.stability, passivity]

    def _estimator(self) -> FrequencyErrorEstimator:
        return FrequencyErrorEstimator(
            self.model,
            self.domain,
            most=_affordable_points(self.model),
            exact=self.preserved.alone(),
            each_port=self.request.error is not None,
            field=self.request.field,
        )

    @property
    def binding_jumps(self) -> JumpErrorEstimator | None:
        """An `error` must hold after a jump too. A given `order` is spent on constant parameters,
        and its error after a jump is only reported."""
        return None if self.request.error is None else self.jumps

    @property
    def judge(self) -> ErrorEstimator:
        jumps = self.binding_jumps
        return self.estimator if jumps is None else WorstOf(self.estimator, jumps)

    def _families(self, grid: SampleGrid) -> list[NestedBases]:
        """The balanced truncations; and for a box or a field, also the truncations by energy."""
        request = self.request
        balanced = families(self.model, self.scales, self.sides, self.kinds)
        if request.in_time or request.points or request.tol:
            return balanced
        if not request.box.size and not request.field:
            return balanced
        by_energy = self._by_energy(grid)
        if request.error:
            # With the likely winner first, the search for an order takes fewer tries.
            return by_energy + balanced
        return balanced + by_energy

    def _by_energy(self, grid: SampleGrid) -> list[NestedBases]:
        """With the same weight on each decade, and with all of K's matrices to measure a state.

        A balanced truncation measures by E alone. That misses what a parameter does to few states,
        as a film does to a surface, although the error of a Galerkin model is its energy.
        """
        model = self.model
        s = np.full(len(grid.omega), 1j * self.domain.centre)
        scales = np.abs(model.full.kappa(s, grid.p)).mean(axis=0)
        factors = 1 / np.abs(grid.omega)
        kinds = self.kinds
        if self.request.field:
            kinds = [kind for kind in kinds if kind != "two-sided"]
            if not model.full.is_collocated:
                # Each parameter's states then count alike, whatever the outputs see of them.
                peaks = _own_peaks(model.metric @ self.deflated.right[0], grid)
                shares = (self.task.rows.scale[:, 0] * peaks) ** 2
                factors = factors * ratio(grid.weights, shares)
        sides = sides_of(model, self.task.reweighted(factors), self.deflated, self.mixed)
        return families(model, scales, sides, kinds)

    def verify(self, rom: ProjectedModel, goal: float) -> float:
        """The surrogate's true error: where that of `rom` is worst, at the highest peak and at the
        largest residuals."""
        surrogate = self._surrogate
        estimator = self.estimator
        input_weights, output_weights = self.port_weights
        peaks = estimator.own_peaks
        rows = estimator.rows
        # The nonlinear responses are measured for the inputs as they are.
        if not surrogate.full.groups:
            rows = rows._replace(b=input_weights[:, None] * rows.b)

        n_parameters = rows.p.shape[1]
        evenly = np.linspace(0, len(rows.sigma) - 1, 100 + 17 * n_parameters)
        screened = np.unique(evenly.astype(int))
        largest_residuals = surrogate.suspects(
            take_rows(rows, screened), 1 + n_parameters, output_weights, peaks[0, screened]
        )
        worst_error = estimator.errors(rom).max(axis=0).argmax()
        highest_peak = estimator.sizes[0].argmax()
        chosen = np.union1d([worst_error, highest_peak], screened[largest_residuals])

        response_peaks = peaks[: estimator.groups, chosen]
        field_peaks = peaks[-2:, chosen] if self.request.field else None
        samples = take_rows(rows, chosen)
        return surrogate.verify(samples, response_peaks, goal, output_weights, field_peaks)

    def reweighted(
        self, factors: np.ndarray, solved: SweepSolution, mixed: IntermodulationLoads | None = None
    ) -> NestedBases:
        """The first family, with the weight of each point multiplied by its factor."""
        task = self.task.reweighted(factors)
        scales = block_weights(self.model, task, solved)
        sides = sides_of(self.model, task, solved, mixed)
        return families(self.model, scales, sides, self.kinds[:1])[0]
