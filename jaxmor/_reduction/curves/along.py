"""Reducing a large model along the curve that is asked of it."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse.linalg as spla
from jaxtyping import Complex, Float

from ..._model import System, rebuild, remember
from ..._simulation import Forced, Free, Orbits, Problem, without_damping
from ..._support import (
    AnyArray,
    core_count,
    is_traced,
    ratio,
    serial_blas,
    stages,
    stopped,
    to_device,
)
from ..automatic import LONG, DomainCoverage, SensitivityBases, differentiable
from ..errors import EnrichedModel, PeriodicReference
from ..points import Points
from ..result import Reduction, assemble
from ..sampling import row_rates
from ..surrogate import FactorizationCache, FullModel
from ..truncation import energy_scales, family_of, lowest, real_rows

_LINEAR_MARGIN = 5
"""The linear response, which costs little to follow, is this far within the error."""
_POINTS = 600
"""The most frequencies at which the linear response is compared."""
_STATE_ERROR = 0.01
"""For a derivative, the linear states and the adjoint ones must be this close too."""
_SHIFT = 1e-6
"""Of a typical row's rate: below the modes of a slender part, and above the rounding of K."""
_RIGID = 6
"""The rigid motions of one free body."""


def _lowest_modes(
    system: System, p: np.ndarray, count: int, say: Callable[[str], None]
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count n"]]:
    """The frequencies and shapes of the first modes that vibrate, by shift and invert."""
    full = FullModel(rebuild(system, K=without_damping(system).K, H=(), N=()))
    shift = _SHIFT * float(np.median(row_rates(full, p)))
    factors = FactorizationCache(full, 1, True, say).factor(shift + 0j, p)
    mass = (full.kappa(np.ones(1) + 0j, p[None]) * (full.powers == 2)).real

    def inverse(x: np.ndarray) -> np.ndarray:
        return factors.solve(full.apply(False, mass, x[:, None], True), False, core_count()).real

    operator = spla.LinearOperator((full.n, full.n), lambda x: inverse(x.ravel()), dtype=float)
    start, rigid = np.random.default_rng(0).uniform(0.5, 1, full.n), 0
    if not np.isfinite(operator @ start).all():
        raise ValueError("`system` has states with neither stiffness nor mass, so it has no modes.")
    while (wanted := count + rigid + 1) < full.n - 1:
        values, vectors = spla.eigs(operator, wanted, v0=start, tol=1e-10)
        squares = ratio(np.ones(wanted), values.real) - shift**2
        # A rigid motion has a frequency of the size that rounding K gives it.
        chosen = [i for i in np.argsort(squares) if squares[i] > 0.1 * shift**2][:count]
        if len(chosen) == count:
            # The two shapes of a double mode can come as a complex pair.
            return np.sqrt(squares[chosen]), (vectors.real + vectors.imag).T[chosen]
        rigid = 2 * rigid or _RIGID
    raise ValueError(f"`mode` is {count - 1}, but the linear model has fewer modes that vibrate.")


def _linear_basis(
    coverage: DomainCoverage, drive: Complex[np.ndarray, " m"], error: float, adjoint: bool
) -> tuple[Float[np.ndarray, "count n"], int]:
    """The dominant vectors of the linear response to this input, and how many of them it needs."""
    coverage.refine(min(error, _STATE_ERROR**2) if adjoint else error)
    model, domain = coverage.surrogate.model, coverage.domain
    rows = domain.rows(domain.resolve(model, domain.anchors[0], 16, _POINTS, 0))
    rows = rows._replace(b=np.broadcast_to(drive[:, None], (len(rows.b), len(drive), 1)))
    wide = model.solve(rows, adjoint)
    sides = [np.nan_to_num(x[0], posinf=0) for x in wide[: 1 + adjoint]]
    sizes = [np.linalg.norm(x, axis=1, keepdims=True) for x in sides]
    vectors = np.vstack([np.vstack(ratio(x, size).mT) for x, size in zip(sides, sizes)])
    family = family_of(
        model, energy_scales(model, domain), real_rows(vectors, model.full.system), None
    )

    def suffices(order: int) -> bool:
        small = family.member(order)
        found = small.solve(rows, adjoint)
        gap = np.abs(found.responses[0] - wide.responses[0]).max()
        mix = np.transpose(small.bases[0].mix)  # type: ignore[arg-type]
        misfits = [
            np.linalg.norm(mix @ y[0] - x, axis=1) for x, y in zip(sides * adjoint, found[:2])
        ]
        return gap <= error * np.abs(wide.responses[0]).max() and all(
            (x <= _STATE_ERROR * size[:, 0]).all() for x, size in zip(misfits, sizes)
        )

    highest = len(family.dominant.right)
    return model.bases[0].vectors(family.dominant.right), lowest(suffices, 2, highest) or highest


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
        omega, vectors = _lowest_modes(system, p, order := problem.mode + 1, say)
        band = omega[-1] / 2, 2 * omega[-1]
        coverage = DomainCoverage(system, band, box, True, say, kernels=False)
        coverage.surrogate.factors.count += 1
        coverage.surrogate.basis.extend(False, vectors.T)
    surrogate, domain = coverage.surrogate, coverage.domain
    return EnrichedModel(surrogate, domain, vectors, energy_scales(surrogate.model, domain)), order


def _result(
    reference: PeriodicReference, problem: Problem, system: System, p: np.ndarray, error: float
) -> Reduction:
    orbits, small, drive = reference.orbits, reference.model.small, problem.drive
    estimate = reference.estimate
    band = float(orbits.omega.min()), float(orbits.omega.max())
    inputs = None if drive is None else np.outer([-1, 1], np.abs(drive))
    rom = remember(small.system, band, np.stack([p, p]), inputs, estimate, reference.highest)
    values = np.linalg.svdvals(real_rows(np.reshape(orbits.states, (-1, reference.order)), system))
    return assemble(
        system,
        Points(1j * orbits.omega, p=np.tile(p, (len(orbits.omega), 1)) if len(p) else None),
        small._replace(system=rom),
        singular_values=to_device(np.stack([values, values])),
        rank=reference.order,
        factorizations=reference.surrogate.factors.count,
        converged=estimate <= error,
        band=band,
        _estimate=estimate,
        _scope="along this curve",
        _facts=(("signals", "periodic ones of this size; other inputs were not checked"),),
    )


def reduce_along(
    problem: Problem, system: System, p: Float[AnyArray, " d"], error: float, harmonics: int | None
) -> tuple[Reduction, Orbits]:
    """A Galerkin model that has the orbits of the full one, and those orbits.

    The harmonics and the basis each get half of the error. The search runs on values without
    derivatives, and the result has those of the projection on its basis.
    """
    values, adjoint = stopped(system), is_traced(system, p)
    problem, p = jax.tree.map(np.asarray, stopped((problem, p)))
    with jax.core.eval_context(), serial_blas(), stages(system.order >= LONG) as say:
        model, order = _start(problem, values, p, error / _LINEAR_MARGIN, adjoint, say)
        reference = PeriodicReference(model, order, problem, p, error / 2, harmonics)
        reference.refine(error / 2)
        reduction = _result(reference, problem, values, p, error)
    if is_traced(system):
        bases = SensitivityBases(*model.small[1:], model.sampling)
        reduction = differentiable(reduction, system, bases)
    return reduction, reference.orbits
