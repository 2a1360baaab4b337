"""Reducing a large model along the curve that is asked of it."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._model import System, anonymous, remember
from ..._simulation import Forced, Free, Orbits, Problem, read_outputs
from ..._support import (
    AnyArray,
    is_traced,
    ratio,
    serial_blas,
    stages,
    stopped,
    to_device,
)
from ..automatic import LONG, DomainCoverage, SensitivityBases, differentiable
from ..beyond import leakage_against
from ..errors import EnrichedModel
from ..modal import modes
from ..points import Points
from ..result import Reduction, assemble
from ..truncation import energy_scales, family_of, lowest, real_rows
from .branches import Branches, find_branches_widely
from .reference import PeriodicReference

_LINEAR_MARGIN = 5
"""The linear response, which costs little to follow, is this far within the error."""
_POINTS = 600
"""The most frequencies at which the linear response is compared."""
_STATE_ERROR = 0.01
"""For a derivative, the linear states and the adjoint ones must be this close too."""
_RIGID = 6
"""The rigid motions of one free body."""


def _lowest_modes(
    system: System, p: np.ndarray, count: int
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count n"]]:
    """The frequencies and shapes of the first modes that vibrate."""
    wanted = count
    while True:
        found = modes(anonymous(system), wanted, p)
        omega = np.asarray(found.omega)
        chosen = np.flatnonzero(omega)[:count]
        if len(chosen) == count:
            return omega[chosen], np.asarray(found.shapes)[chosen]
        if len(omega) < wanted:
            raise ValueError(
                f"`mode` is {count - 1}, but the linear model has fewer modes that vibrate."
            )
        wanted += max(wanted - count, _RIGID)


def _linear_basis(
    coverage: DomainCoverage, drive: Complex[np.ndarray, " m"], error: float, adjoint: bool
) -> tuple[Float[np.ndarray, "count n"], int]:
    """The dominant vectors of the linear response to this input, and how many of them it needs."""
    coverage.refine(min(error, _STATE_ERROR**2) if adjoint else error)
    model = coverage.surrogate.model
    domain = coverage.domain
    grid = domain.resolve(model, domain.anchors[0], per_decade=16, most=_POINTS, seed=0)
    rows = domain.rows(grid)
    rows = rows._replace(b=np.broadcast_to(drive[:, None], (len(rows.b), len(drive), 1)))
    wide = model.solve(rows, adjoint)

    by_side = [wide.right, wide.left] if adjoint else [wide.right]
    sides = [np.nan_to_num(groups[0], posinf=0) for groups in by_side]
    sizes = [np.linalg.norm(states, axis=1) for states in sides]
    units = [ratio(states, size[:, None]) for states, size in zip(sides, sizes)]
    vectors = np.vstack([states.mT.reshape(-1, model.order) for states in units])
    vectors = real_rows(vectors, model.full.system)
    family = family_of(model, energy_scales(model, domain), vectors, None)
    peak = np.abs(wide.responses[0]).max()

    def suffices(order: int) -> bool:
        small = family.member(order)
        solved = small.solve(rows, adjoint)
        if not np.abs(solved.responses[0] - wide.responses[0]).max() <= error * peak:
            return False
        if not adjoint:
            return True
        V = np.transpose(small.bases[0].mix)  # type: ignore[arg-type]
        for states, size, reduced in zip(sides, sizes, (solved.right[0], solved.left[0])):
            misfit = np.linalg.norm(V @ reduced - states, axis=1)
            if not (misfit <= _STATE_ERROR * size).all():
                return False
        return True

    directions = family.dominant.right
    order = lowest(suffices, guess=2, highest=len(directions)) or len(directions)
    return model.bases[0].vectors(directions), order


def _start(
    problem: Problem, system: System, p: np.ndarray, error: float, adjoint: bool, say: Callable
) -> tuple[EnrichedModel, int]:
    """A model with the vectors of the linear problem in reserve, and how many it starts with."""
    box = np.stack([p, p])
    if isinstance(problem, Forced):
        coverage = DomainCoverage(system, problem.band, box, True, say, adjoint, kernels=False)
        vectors, order = _linear_basis(coverage, np.asarray(problem.amplitude), error, adjoint)
    else:
        assert isinstance(problem, Free)
        order = problem.mode + 1
        omega, vectors = _lowest_modes(system, p, order)
        band = (omega[-1] / 2, 2 * omega[-1])
        coverage = DomainCoverage(system, band, box, True, say, kernels=False)
        coverage.surrogate.factors.count += 1  # The one that gave the modes.
        coverage.surrogate.basis.extend(False, vectors.T)
    scales = energy_scales(coverage.surrogate.model, coverage.domain)
    return EnrichedModel(coverage.surrogate, coverage.domain, vectors, scales), order


def _result(
    model: EnrichedModel,
    families: list[tuple[Problem, Orbits]],
    p: np.ndarray,
    estimate: float,
    error: float,
) -> Reduction:
    system = model.system
    small = model.small
    problem = families[0][0]
    omega = np.concatenate([orbits.omega * problem.periods for problem, orbits in families])
    band = (float(omega.min()), float(omega.max()))
    peaks = [read_outputs(x, x.model_of(small.system), p, orbits)[1] for x, orbits in families]
    box = np.stack([p, p])
    inputs = None if problem.drive is None else np.outer([-1, 1], np.abs(problem.drive))
    leakage = None
    if isinstance(problem, Forced):
        wide = model.surrogate.model
        own = wide.restrict(model.rows, model.rows)
        covered = (min(band[0], problem.band[0]), max(band[1], problem.band[1]))
        leakage = leakage_against(wide, own, model.domain, covered, error, by_probes=False)
    rom = remember(small.system, band, box, inputs, estimate, np.vstack(peaks).max(axis=0), leakage)

    snapshots = np.vstack([orbits.states.reshape(-1, model.order) for _, orbits in families])
    values = np.linalg.svdvals(real_rows(snapshots, system))
    samples = np.tile(p, (len(omega), 1)) if len(p) else None
    return assemble(
        system,
        Points(1j * omega, p=samples),
        small._replace(system=rom),
        singular_values=to_device(np.stack([values, values])),
        rank=model.order,
        factorizations=model.surrogate.factors.count,
        converged=estimate <= error,
        band=band,
        _estimate=estimate,
        _scope="along this curve",
        _facts=(("signals", "periodic ones of this size; other inputs were not checked"),),
    )


def reduce_along(
    problem: Problem, system: System, p: Float[AnyArray, " d"], error: float, harmonics: int | None
) -> tuple[Reduction, Orbits | Branches]:
    """A Galerkin model that has the orbits of the full one, and those: a backbone, or branches.

    The harmonics and the basis each get half of the error. The search runs on values without
    derivatives, and the result has those of the projection on its basis.
    """
    values = stopped(system)
    adjoint = is_traced(system, p)
    problem, p = jax.tree.map(np.asarray, stopped((problem, p)))
    with jax.core.eval_context(), serial_blas(), stages(system.order >= LONG) as say:
        model, order = _start(problem, values, p, error / _LINEAR_MARGIN, adjoint, say)
        reference = PeriodicReference(model, order, problem, p, error / 2, harmonics)
        reference.refine(error / 2)
        estimate = reference.estimate
        found: Orbits | Branches = reference.orbits
        families: list[tuple[Problem, Orbits]] = [(problem, reference.orbits)]
        if isinstance(problem, Forced):
            found, model, change = find_branches_widely(reference, problem, p, error / 2, harmonics)
            families = [(branch.problem, branch.orbits) for branch in found.branches]
            estimate = max([estimate, *(change + float(x.error) for _, x in families[1:])])
        reduction = _result(model, families, p, estimate, error)
    if is_traced(system):
        bases = SensitivityBases(model.small.V, model.small.W, model.sampling)
        reduction = differentiable(reduction, system, bases)
    return reduction, found
