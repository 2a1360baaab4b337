"""The response of one built model, from its surrogate, and a small model's error against it."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._linalg import take_rows
from ..._model import PowerOfS
from ..._support import ratio
from ..automatic import Trial, refine_until_negligible
from ..sampling import OFFSET, UNDAMPED, SampleGrid, SamplingDomain
from ..surrogate import (
    PORT_MARGIN,
    FactorizationCache,
    FullModel,
    PortLoads,
    Surrogate,
    above,
    by_port,
    norms,
)
from .builds import Builds, Point
from .matrices import Frequencies, Key, Matrices

_MOST_FACTORIZATIONS = 40
"""For one build."""
_PER_DECADE = 11
"""The points of a reference's grid, before its resonances are resolved."""
_MOST_POINTS = 800
"""The most that it has after that."""
_SNAPSHOT_MARGIN = 100
"""Snapshots are cut this far below the goal, as a small displacement can hold much energy."""
_VANISHING = 1e-4
"""A response may vanish at some p. So no peak counts as less than this share of the median."""
_NO_P = np.zeros(0)

Snapshots = list[Float[np.ndarray, "n k"]]
"""Columns that span the right vectors over the band, each as long as it is important; and the same
for the left vectors, unless they are the right ones."""


class Reference(NamedTuple):
    p: Point
    wide: Matrices
    """The surrogate's."""
    s: Frequencies
    """By rising frequency, with the top of each resonance."""
    values: Complex[np.ndarray, "count q m"]
    peak: float
    shares: Float[np.ndarray, " q+m"]
    """Each output's and each input's peak over the whole one; 0 if it is only rounding noise."""
    offset: float
    surrogate_error: float

    def floored(self, least: float) -> "Reference":
        """With errors measured against at least this peak."""
        share = min(1, self.peak / least)
        return self._replace(
            peak=max(self.peak, least), surrogate_error=share * self.surrogate_error
        )

    def errors(self, gaps: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " count"]:
        """Over the peak, for the whole response and for each port times its weight."""
        with np.errstate(invalid="ignore"):
            ports = np.nan_to_num(weights[:, None] * by_port(gaps), posinf=np.inf)
        return np.maximum(norms(gaps), ports.max(axis=0)) / self.peak

    def error(self, model: Matrices, weights: np.ndarray) -> float:
        """The largest on the grid."""
        return float(self.errors(model.response(self.s) - self.values, weights).max())

    def search(self, model: Matrices, weights: np.ndarray) -> float:
        """The same, also at the model's own resonances and around the worst frequency."""
        omega = self.s.imag
        errors = self.errors(model.response(self.s) - self.values, weights)
        tops = model.roots().values.imag
        in_band = (np.abs(omega).min() < np.abs(tops)) & (omega[0] < tops) & (tops < omega[-1])
        for round_ in range(3):
            new = _between_neighbours(omega, omega[errors.argmax()])
            if round_ == 0:
                new = np.concatenate([tops[in_band], new])
            s = 1j * new + self.offset * np.abs(new)
            new_errors = self.errors(model.response(s) - self.wide.response(s), weights)
            omega = np.concatenate([omega, new])
            errors = np.concatenate([errors, new_errors])
        return float(errors.max()) + self.surrogate_error


def _between_neighbours(omega: np.ndarray, centre: float) -> np.ndarray:
    """Six frequencies between the two neighbours of `centre` that have its sign."""
    same_sign = np.sort(omega[omega * centre > 0])
    index = int(np.searchsorted(same_sign, centre))
    below = same_sign[max(index - 1, 0)]
    beyond = same_sign[min(index + 1, len(same_sign) - 1)]
    return np.linspace(below, beyond, 8)[1:-1]


def least_peak(references: list[Reference]) -> float:
    peaks = [reference.peak for reference in references if reference.peak]
    if not peaks:
        raise ValueError("The response of `build` is zero at every `p` that was tried.")
    return _VANISHING * float(np.median(peaks))


def port_weights(references: list[Reference]) -> Float[np.ndarray, " q+m"]:
    """They hold each port to `PORT_MARGIN` times the error, over its own peak.

    A port may fall silent at some p, so its share of the peak is the largest over the box.
    """
    shares = np.max([x.shares for x in references], axis=0)
    return ratio(np.where(shares > 0, 1 / PORT_MARGIN, 0), shares)


class _LocalSearch:
    """The surrogate of a model without parameters. Unlike the automatic mode, it does not take a
    small model for its own surrogate, whose dense poles would be the cost of every build."""

    def __init__(self, builds: Builds, p: Point, band: tuple[float, float], goal: float):
        full = FullModel(builds(p)[0])
        self.domain = SamplingDomain(full, *band, np.zeros((2, 0)))
        self.goal = goal
        shift = 0.31 * band[1] if full.oscillates else 1.03 * self.domain.centre
        first = self.domain.rows(self.domain.line(np.array([shift]), _NO_P))
        factors = FactorizationCache(full, _MOST_FACTORIZATIONS, True, lambda _: None)
        self.surrogate = Surrogate(factors, first, galerkin=False, adjoint=True)
        self._seeds = itertools.count()
        self._change = 0.0

    def _grid(self, per_decade: float) -> SampleGrid:
        domain = self.domain
        model = self.surrogate.model
        roots = domain.resonances(model, _NO_P)
        line = domain.resolve(model, _NO_P, per_decade, _MOST_POINTS, next(self._seeds))
        if roots is None:
            return line
        undamped = (np.abs(roots.real) < UNDAMPED * np.abs(roots)).any()
        self.domain = dataclasses.replace(domain, offset=OFFSET if undamped else 0.0)
        return SampleGrid.join([line, domain.tops(model, _NO_P, roots)])

    def refine(self, goal: float) -> bool:
        surrogate = self.surrogate
        size = 0
        while size < surrogate.basis.size and not surrogate.has_stalled:
            size = surrogate.basis.size
            self.grid = self._grid(_PER_DECADE)
            loads = PortLoads(self.domain.rows(self.grid), port_weight=1 / PORT_MARGIN)
            self._change = float(surrogate.refine(loads, goal)[0])
        return size < surrogate.basis.most and not surrogate.has_stalled

    def attempt(self) -> Trial[None]:
        surrogate = self.surrogate
        rows = self.domain.rows(self.grid, every_input=True)
        heights = surrogate.model.heights(rows)
        peaks = np.maximum(heights.max(keepdims=True), 1e-300)

        def verify() -> float:
            suspects = np.union1d(surrogate.suspects(rows), heights.argmax())
            return surrogate.verify(take_rows(rows, suspects), peaks, self.goal)

        return Trial(None, self._change / peaks[0], self.goal, verify)


def _compressed(states: Complex[np.ndarray, "count r ports"], goal: float) -> np.ndarray:
    states = ratio(states, np.linalg.norm(states, axis=1).max(axis=0))
    vectors, sizes, _ = np.linalg.svd(np.hstack([*states.real, *states.imag]), full_matrices=False)
    return (vectors * sizes)[:, sizes >= goal / _SNAPSHOT_MARGIN * sizes[0]]


def _unconnected(p: Point, matrices: Matrices, band: tuple[float, float]) -> Reference:
    """For a build whose B or C is zero."""
    nothing = np.zeros((matrices.order, 1))
    s = 1j * np.geomspace(*band, 4 * _PER_DECADE)
    wide = matrices.project(nothing, nothing)
    wide[Key("K", PowerOfS(0))] = np.ones((1, 1))
    values = wide.response(s)
    peak = float(norms(values).max())
    no_shares = np.zeros(len(by_port(values)))
    return Reference(p, wide, s, values, peak, no_shares, offset=0, surrogate_error=0)


def solve_build(
    builds: Builds,
    p: Point,
    band: tuple[float, float],
    goal: float,
    guess: Sequence[np.ndarray] = (),
) -> tuple[Reference, Snapshots]:
    """With an error of at most `goal`, which true solves check.

    A `guess` at the right and the left vectors only saves time.
    """
    matrices = builds(p)[1]
    if not all(any(np.any(x) for x in matrices.part(name).values()) for name in "BC"):
        return _unconnected(p, matrices, band), []
    try:
        search = _LocalSearch(builds, p, band, goal)
        for left, vectors in enumerate(guess):
            search.surrogate.basis.extend(bool(left), vectors)
        # A change between two bases can be far below the error of both.
        _, error = refine_until_negligible(search.refine, search.attempt, goal / 10)
    except ValueError as problem:
        raise ValueError(f"The model of `build` at p = {p.tolist()} fails: {problem}") from problem
    surrogate = search.surrogate
    model = surrogate.model
    builds.factorizations += surrogate.factors.count

    _, rising = np.unique(search.grid.omega, return_index=True)
    rows = search.domain.rows(search.grid.take(rising), every_input=True)
    solved = model.solve(rows, two_sided=True)
    wide = Matrices.of(model.linear_system())
    values = wide.response(rows.sigma)
    peak = float(norms(values).max())
    if not np.isfinite(peak):
        raise ValueError(
            f"The response of `build` at p = {p.tolist()} is not finite within `band`."
        )
    shares = by_port(above(values, solved.floors)).max(axis=1) / (peak or 1)
    offset = float(search.domain.offset)
    reference = Reference(p, wide, rows.sigma, values, peak, shares, offset, float(error))

    V, W = model.bases
    snapshots = [V.vectors(_compressed(solved.right[0], goal).T).T]
    if surrogate.two_sided:
        snapshots.append(W.vectors(_compressed(solved.left[0], goal).T).T)
    return reference, snapshots
