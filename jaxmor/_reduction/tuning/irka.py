"""The iterative rational Krylov algorithm, whose fixed points are stationary for the H2 error.

Each step interpolates at the mirror images of the last model's poles. See Gugercin, Antoulas and
Beattie, "H2 Model Reduction for Large-Scale Linear Dynamical Systems" (2008).
"""

import operator
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..._model import System, terms_of, to_numpy
from ..._support import AccuracyWarning, StabilityWarning
from ..interpolation import interpolate
from ..points import Points
from ..reduce import reduce
from ..result import Reduction

_ITERATIONS = 30
"""Each iterate is a candidate, so an iteration that never settles is no loss."""
_SETTLED = 1e-5
"""Points that move by less have converged as far as matters, since a descent follows."""

Band = tuple[float, float]


def check_applicable(system: System, order: int | None) -> None:
    plain = all(c.is_monomial and c.power <= 1 for c in system.K.coefficients)
    constant = not any(c.uses_s for total in (system.B, system.C) for c in total.coefficients)
    if order is None or not (plain and constant) or terms_of(system) or system.n_parameters:
        raise ValueError(
            "`start='poles'` needs an `order` and a linear first-order system without parameters."
        )


def _mirrored(rom: System, band: Band, order: int) -> Points | None:
    """Points for `order` states at the mirror images of the poles with the most energy."""
    E, A, B, C = operator.itemgetter(*"EABC")(to_numpy(rom))
    poles, left, right = scipy.linalg.eig(A, E, left=True)
    if not (np.isfinite(poles) & (poles != 0)).all():
        return None
    sigma = np.abs(poles.real) + 1j * poles.imag
    # At -conj(pole), the conditions hold along the conjugates of the residue's factors.
    b = left.T @ B.conj()
    c = (C @ right).conj().T
    b_sizes = np.maximum(np.linalg.norm(b, axis=1), 1e-150)
    c_sizes = np.maximum(np.linalg.norm(c, axis=1), 1e-150)
    b = b / b_sizes[:, None] + 0j
    c = c / c_sizes[:, None] + 0j
    residues = b_sizes * c_sizes / np.abs(np.sum(left.conj() * (E @ right), axis=0))
    h2_norms = residues / np.sqrt(np.maximum(sigma.real, 1e-300))

    keep = []
    missing = order
    for i in np.argsort(-h2_norms):
        # In a real model, a complex point stands for its conjugate too.
        is_pair = rom.is_real and sigma[i].imag != 0
        if not missing or (is_pair and sigma[i].imag < 0):
            continue
        if is_pair and missing == 1:
            # Only a real point still fits.
            sigma[i] = abs(sigma[i])
            b[i] = b[i].real
            c[i] = c[i].real
            is_pair = False
        keep.append(i)
        missing -= 2 if is_pair else 1
    keep.sort(key=lambda i: abs(sigma[i]))
    sigma *= np.clip(np.abs(sigma), *band) / np.abs(sigma)
    return Points(sigma[keep], b=b[keep], c=c[keep])


def _iterate(system: System, current: Reduction, band: Band, order: int) -> Iterator[Reduction]:
    last = np.empty(0)
    for _ in range(_ITERATIONS):
        points = _mirrored(current.rom, band, order)
        if points is None:
            return
        if len(points) == len(last) and np.allclose(points.sigma, last, _SETTLED, 0):
            return
        current = interpolate(system, points, galerkin=current.galerkin)
        last = np.asarray(points.sigma)
        if current.rom.order != order:
            return
        yield current


def candidates(system: System, start: Reduction, band: Band, grid: Points) -> list[Reduction]:
    """The iterates from several seeds, since the H2 error has many local minima.

    The seeds are `start`, balanced truncations on the `grid` of its own and of higher orders, and
    interpolants at real points.
    """
    order = start.rom.order
    with warnings.catch_warnings():
        for category in (AccuracyWarning, StabilityWarning):
            warnings.simplefilter("ignore", category)
        balanced = reduce(system, grid, order, galerkin=start.galerkin, weights="quadrature")
        higher = {min(k, balanced.rank) for k in (order + 2, 3 * order // 2, 2 * order, 4 * order)}
        seeds = [start, balanced, *(balanced.truncate(k) for k in sorted(higher) if k > order)]
        # Real points see the broad shape of the response, where the others see its peaks.
        inner = _mirrored(seeds[-1].rom, band, seeds[-1].rom.order)
        poles = band if inner is None else np.abs(np.asarray(inner.sigma))[[0, -1]] * [0.5, 2]
        for span in (band, poles):
            spread = Points(np.geomspace(span[0], span[1], order))
            seeds.append(interpolate(system, spread, galerkin=start.galerkin))
        return [x for seed in seeds for x in _iterate(system, seed, band, order)]
