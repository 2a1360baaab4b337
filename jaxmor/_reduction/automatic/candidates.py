"""The families of reduced models that Algorithm 1 gives for the surrogate as it now is."""

import dataclasses

import numpy as np

from ..._model import Verdict, name_poles
from ..._support import warn
from ..constraints import Constraint, Passivity, PreservedModes, Stability, can_split, find_parts
from ..errors import FrequencyErrorEstimator
from ..interpolatory import weigh_points
from ..points import Points
from ..sampling import IntermodulationLoads
from ..surrogate import ProjectedModel, SweepSolution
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
        static = surrogate.model.linear().solve(domain.at(np.zeros(1)), two_sided=True)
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
        model, domain, system = self.model, self.domain, request.system
        if request.points:
            grid = domain.spaced(request.points)
        else:
            # Twice as many vectors as states, for the order that is likely.
            vectors = min(model.order, 2 * (request.order or 100))
            density = vectors / min(system.n_inputs, system.n_outputs) / domain.decades
            grid = domain.resolved(model, max(8, density), _affordable(model), seed=0)
        self.estimator = FrequencyErrorEstimator(
            model, domain, _affordable(model), self.preserved.alone(), request.error is not None
        )
        self.port_weights = self.estimator.port_weights()
        rows = dataclasses.replace(domain, units=(1.0, 1.0)).rows(grid)
        b, c = (w[:, None] * x for w, x in zip(self.port_weights, (rows.b, rows.c)))
        points = Points(rows.sigma, p=rows.p if rows.p.size else None, b=b, c=c)
        one_sided = request.galerkin or model.full.is_collocated
        self.task = task = weigh_points(system, points, one_sided, grid.weights, None)
        self.solved = model.solve(task.rows, not one_sided)
        self.deflated = self.preserved.deflate(self.solved, task.rows)
        self.kinds = ["right"] if one_sided else ["two-sided", "right", "joint"]
        self.scales = block_weights(model, task, self.deflated)
        self.sides = sides_of(model, task, self.deflated, mixed)
        self.families = families(model, self.scales, self.sides, self.kinds)
        self.stability = Stability(self.preserved, own, task, self.solved.responses[0])
        passivity = Passivity(model, "passivity" in request.keep, "gain" not in request.keep)
        self.constraints: list[Constraint] = [self.preserved, self.stability, passivity]

    def reweighted(
        self, factors: np.ndarray, solved: SweepSolution, mixed: IntermodulationLoads | None = None
    ) -> NestedBases:
        """The first family, with the weight of each point multiplied by its factor."""
        task = self.task.reweighted(factors)
        scales = block_weights(self.model, task, solved)
        sides = sides_of(self.model, task, solved, mixed)
        return families(self.model, scales, sides, self.kinds[:1])[0]
