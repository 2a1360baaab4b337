"""A part with its interface clamped, and the search for the motions that it has then.

Each state is `x = Psi u + N z`. The displacements u of the interface give the static shapes Psi, as
in Craig and Bampton, "Coupling of Substructures for Dynamic Analyses", AIAA J. 6 (1968). The rest
z is the response of the clamped part to its other ports, and to the inertia of those shapes.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..._linalg import Factors
from ..._model import System, eliminate_rows, mapped, port_rows, rebuild
from ..._support import core_count, ratio, to_dense
from ..automatic import Coverage, Request, with_branch_cut
from ..modal import Roles, free_vibrations
from ..sampling import OFFSET, UNDAMPED, SampleGrid, SamplingDomain, row_rates
from ..surrogate import FactorizationCache, FullModel, PortLoads, Surrogate

Columns = Float[np.ndarray, "n k"]

_STATIC = 1e-6
"""Of a typical row's rate: static for all purposes, yet enough if the clamped part can move."""
_NEGLIGIBLE = 1e-6
"""A load this far below the largest has no response that counts."""
_MOST_FACTORIZATIONS = 20
_SAMPLED_LOADS = 8
"""The largest so many inertial loads show the size of the response to all of them."""


class Structure(NamedTuple):
    """The real mass and stiffness among a model's terms."""

    full: FullModel
    gains: Float[np.ndarray, "2 terms"]
    """Complex for a loss factor."""

    @staticmethod
    def of(full: FullModel, roles: Roles) -> "Structure":
        return Structure(full, np.array(roles) * full.kappa(np.ones(1), np.zeros((1, 0))))

    def small(self, projected: np.ndarray) -> Float[np.ndarray, "2 r r"]:
        """K and M, from a projection of each term."""
        return np.tensordot(self.gains, projected, 1).real

    def energy(self, omega: float, x: Columns) -> Columns:
        """`(K + omega^2 M) x`."""
        weights = np.tile(self.gains[0] + omega**2 * self.gains[1], (x.shape[1], 1))
        return self.full.apply(False, weights, x, real=True)

    @property
    def weights(self) -> Float[np.ndarray, " n"]:
        """Those of the states that give K the size 1."""
        return np.sqrt(np.abs(self.gains[0]) @ self.full.sums.sum(axis=1))


class Interior(NamedTuple):
    system: System
    """Linear and clamped. Its ports stand for all loads, each with a response of about 1."""
    shapes: Columns
    """Psi."""
    free: sp.csr_array
    """N."""
    rows: sp.csr_array
    """What gives u for a state."""
    kept: Int[np.ndarray, " inner"]
    """The states that z holds."""
    factorizations: int

    def of(self, states: Columns) -> Columns:
        """z, for these states x."""
        return (states - self.shapes @ (self.rows @ states))[self.kept]


def _static_factors(
    clamped: FullModel, low: float, say: Callable[[str], None]
) -> tuple[Factors, float, int]:
    """At a real s next to zero, which is returned too; and how many it took."""
    no_parameters = np.zeros(0)
    safe = _STATIC * float(np.quantile(row_rates(clamped, no_parameters), 0.25))
    cache = FactorizationCache(clamped, 2, True, say)
    for s in dict.fromkeys([min(safe, low / 10), safe]):
        if cache.add(s + 0j, no_parameters, exact=True):
            return cache.held[0].factors, s, cache.count
    raise ValueError("With `interface` clamped, K is singular, so the part has no static shapes.")


def _inertial_loads(part: Structure, shapes: Columns, high: float) -> Columns:
    """What the terms of K make of the interface's own modes, as far as those move within the band.

    A mode of the frequency w follows a force by `1 / (w^2 + omega^2)`.
    """
    full = part.full
    images = [matrix @ shapes for matrix in full.K]
    K, M = part.small(np.array([shapes.T @ image for image in images]))
    squares, mix = free_vibrations(K, M, shapes.T * part.weights)
    mix = mix.T / (squares + high**2)
    sizes = np.abs(full.kappa(np.array([1j * high]), np.zeros((1, 0)))[0])
    parts = [
        x for size, image in zip(sizes, images) for x in (size * image.real, size * image.imag)
    ]
    return np.hstack([np.zeros((full.n, 0)), *(x @ mix for x in parts if x.any())])


def _compressed(loads: Columns, scale: np.ndarray) -> Columns:
    """Fewer columns with the same Gram matrix, the largest first."""
    scaled = loads * scale[:, None]
    squares, mix = np.linalg.eigh(scaled.T @ scaled)
    return loads @ mix[:, squares > _NEGLIGIBLE**2 * squares.max(initial=0)][:, ::-1]


def _flexibilities(clamped: Structure, factors: Factors, loads: Columns, high: float) -> np.ndarray:
    """Rayleigh's lower bounds on `b^T (K + high^2 M)^-1 b`, from the static responses."""
    if not loads.size:
        return np.zeros(0)
    x = factors.solve(loads, False, core_count()).real
    return ratio((loads * x).sum(axis=0) ** 2, (clamped.energy(high, x) * x).sum(axis=0))


def clamp(
    part: Structure,
    roles: Roles,
    ports: Int[np.ndarray, " k"],
    band: tuple[float, float],
    say: Callable[[str], None],
) -> Interior:
    system = part.full.system
    low, high = band
    rows = port_rows(system, ports, "system")
    T, unit, kept = eliminate_rows(rows, lambda i: f"Port {ports[i]} in `interface`")
    if not T.shape[1]:
        raise ValueError("`interface` has as many ports as `system` has states, so none can go.")
    free = T.to_scipy()
    linear = mapped(rebuild(system, H=(), N=(), D=None), T)
    clamped = Structure.of(FullModel(linear), roles)

    factors, s, count = _static_factors(clamped.full, low, say)
    say(f"solving for {len(ports)} static shapes")
    shapes = np.array(unit.dense(), float)
    shapes -= free @ factors.solve(free.T @ part.energy(s, shapes), False, core_count()).real

    inertial = _compressed(
        free.T @ _inertial_loads(part, shapes, high), ratio(np.ones(T.shape[1]), clamped.weights)
    )
    largest = _flexibilities(clamped, factors, inertial[:, :_SAMPLED_LOADS], high).max(initial=0)
    inputs, outputs = (np.delete(to_dense(sum(side)), ports, axis=1) for side in clamped.full.ports)
    own = np.hstack([inputs.real, outputs.real])
    own = ratio(own, np.sqrt(_flexibilities(clamped, factors, own, high)))
    loads = np.hstack([own, ratio(inertial, np.sqrt(largest))])
    if not loads.any():
        loads = np.ones((T.shape[1], 1))  # The static shapes are exact, and any search will do.
    return Interior(System(linear.K, loads, loads.T), shapes, free, rows.to_scipy(), kept, count)


class InteriorCoverage(Coverage):
    """The surrogate of the clamped part. Its loads count by their sizes, and none alone."""

    def __init__(
        self, interior: Interior, request: Request, band: tuple[float, float], say: Callable
    ):
        full = FullModel(interior.system, damping=request.damping)
        self.domain = SamplingDomain(full, *band, request.box)
        start = self.domain.line(np.array([0.31 * band[1]]), np.zeros(0))
        factors = FactorizationCache(full, _MOST_FACTORIZATIONS, True, say)
        self.surrogate = Surrogate(factors, self.domain.rows(start), True, False)
        self.changes = np.zeros(1)
        self._seeds = itertools.count(1)

    def _grid(self) -> SampleGrid:
        domain = self.domain
        model = self.surrogate.model
        poles = domain.resonances(model, np.zeros(0))
        least = 1 if poles is None else np.abs(poles.real / poles.imag).min(initial=1)
        self.domain = dataclasses.replace(domain, offset=OFFSET if least < UNDAMPED else 0.0)
        plain = domain.plain(per_decade=6, least=16, seed=next(self._seeds))
        return SampleGrid.join([plain, domain.tops(model, np.zeros(0), poles)])

    def settle(self, goal: float) -> None:
        surrogate = self.surrogate
        for _ in range(12):
            size = surrogate.basis.size
            grid = self._grid()
            loads = PortLoads(self.domain.rows(grid), np.ones(len(grid.omega)), len(grid.omega))
            self.changes = surrogate.refine(with_branch_cut(loads, self.domain), goal)
            if surrogate.basis.size == size or surrogate.has_stalled:
                break

    def true_error(self, goal: float) -> float:
        """Over the peak, by true solves where the residuals are largest."""
        surrogate = self.surrogate
        grid = self._grid()
        rows = self.domain.rows(grid)
        peak = surrogate.model.heights(rows).max()
        worst = self.domain.rows(grid.take(np.unique(surrogate.suspects(rows))))
        return surrogate.verify(worst, np.array([peak]), goal)
