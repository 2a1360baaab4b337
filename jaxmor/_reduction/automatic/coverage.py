"""Bringing the surrogate to a given accuracy over a whole band and box."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._model import (
    SMALL,
    System,
    Verdict,
    equilibrate,
    judge,
    pencil_eigenvalues,
    power_blocks,
    terms_of,
)
from ..constraints import BoxSearch, can_split
from ..sampling import OFFSET, UNDAMPED, SampleGrid, SamplingDomain, row_rates, scan_band
from ..surrogate import PORT_MARGIN, FactorizationCache, FullModel, PortLoads, Surrogate, norms
from .loop import FINEST

LONG = 20_000
"""From this many states on, even the first stage is worth showing."""
_OWN_PROJECTION = 300
"""Up to this order a dense sweep costs less than a search, so the model is its own surrogate."""
_MOST_FACTORIZATIONS = 150
"""A model that needs more would be better served by Algorithm 1 at given points."""
_PORT_SEEN = 0.02
"""Otherwise each port is right to this share of its peak, which shows whether a model loses it."""
_MOST_TOPS = 120
"""Of more resonances than this, each round of points takes others."""
_FIRST_DECADES = 5
"""The first guess at a band reaches so far below the rate of a typical row of K."""


def _has_benign_poles(full: FullModel) -> bool:
    """Whether a first-order model has none on the right and none at infinity."""
    K, E = equilibrate(power_blocks(full.system.K, None, (0, 1)))
    values = pencil_eigenvalues(-K, E)
    return len(values) == full.n and bool((values.real < 0).all())


class DomainCoverage:
    """A surrogate, and the domain that it must serve.

    Without a band, it follows the one that the surrogate shows as that gets better. With
    `adjoint`, the surrogate holds the left vectors even for a Galerkin model. With `each_port`, the
    goal holds for every input and output, to within `PORT_MARGIN`. With `field`, it holds for the
    whole state. It always holds at each parameter, over that parameter's own peak. Without
    `kernels`, only the linear response counts.
    """

    def __init__(
        self,
        system: System,
        band: tuple[float, float] | None,
        box: np.ndarray,
        galerkin: bool,
        say: Callable[[str], None],
        adjoint: bool = False,
        each_port: bool = False,
        field: bool = False,
        kernels: bool = True,
    ):
        say("preparing")
        self.each_port, self.field = each_port, field
        many = terms_of(system) and max(system.n_inputs, system.n_outputs) > 2
        full = FullModel(system, (1 if many else None) if kernels else 0)
        self._finds_band, self._seeds = band is None, itertools.count(1)
        self._least, self._scanned, self._has_settled = (np.inf, 0.0), 0, False
        self.domain = SamplingDomain(full, *(band or (1.0, 10.0)), box)
        centre = self.domain.anchors[0]
        if band is None:
            # The rows tell the scale of the mesh, and what matters lies below it.
            rate = float(np.median(row_rates(full, centre)))
            self.domain = dataclasses.replace(self.domain, low=rate / 10**_FIRST_DECADES, high=rate)
        first = self.domain.line(np.array([self._first_shift()]), centre)
        factors = FactorizationCache(full, _MOST_FACTORIZATIONS, True, say)
        self.surrogate = Surrogate(
            factors, self.domain.rows(first), galerkin, adjoint or not galerkin
        )
        self.domain = dataclasses.replace(self.domain, units=self.surrogate.model.port_units())
        self.box_search = BoxSearch(self.surrogate, self.domain) if box.size else None
        if self.box_search is not None:
            self.domain = dataclasses.replace(self.domain, extremes=self.box_search.inner_extremes)
        self.changes = np.zeros(1)
        """The last change of each response, which is taken for its error."""
        known = (
            _OWN_PROJECTION < full.n <= SMALL
            and can_split(self.surrogate.model)
            and {*full.powers} == {0, 1}
        )
        self.has_benign_poles = known and _has_benign_poles(full)
        """Whether the full model's own matrices show that it has no part to keep."""
        if full.n <= _OWN_PROJECTION or (known and not self.has_benign_poles):
            self.surrogate.basis.complete()
        if self._finds_band:
            self.surrogate.refine(PortLoads(self.domain.rows(self.domain.plain(4, 8))), 0.3)
            self._follow_band()

    @functools.cached_property
    def verdict(self) -> Verdict:
        """That on a small full model whose unstable poles cannot be split off."""
        full, model = self.surrogate.full, self.surrogate.model
        # A delay makes the eigenvalue problem many times larger.
        small = full.n <= (SMALL if model.degree else SMALL // 6)
        if not small or can_split(model) or full.has_loss_factor:
            return Verdict(None)
        return judge(full.system, self.domain.anchors)

    def _first_shift(self) -> float:
        # Modes are found from the shift outwards, and there are most of them at the top. The odd
        # factors avoid round poles.
        return max(0.31 * self.domain.high * self.domain.full.oscillates, 1.03 * self.domain.centre)

    def _follow_band(self) -> bool:
        """Take the band that the projected model now shows, and say whether that is wider."""
        band, old = scan_band(self.surrogate.model, self.domain), self.domain
        self._scanned = self.surrogate.basis.size
        if band is None and not self._has_settled and not self.surrogate.basis.is_complete:
            return False
        if band is None:
            raise ValueError(
                "No `band` could be found: the response is zero, constant or a plain power of s. "
                "Give one."
            )
        band = min(band[0], self._least[0]), max(band[1], self._least[1])
        self.domain = dataclasses.replace(old, low=band[0], high=band[1])
        return band[0] < old.low or band[1] > old.high

    def widen(self, omega: float) -> None:
        """From now on, the band covers this frequency."""
        low, high = 10 ** np.floor(np.log10(omega)), 10 ** np.ceil(np.log10(2 * omega))
        self._least = min(float(low), self.domain.low), max(float(high), self.domain.high)
        self._follow_band()

    def _leave_rounding_errors(self) -> bool:
        """Raise the low end of a given band to where a pole at zero no longer drowns the rest.

        Further down the rest is static, and smaller than the rounding errors of the rigid motion.
        """
        model, domain = self.surrogate.model, self.domain
        if not can_split(model):
            return False
        omega = np.geomspace(domain.low, domain.high, math.ceil(3 * domain.decades) + 1)
        solved = model.solve(domain.at(1j * omega), two_sided=True, vectors=False)
        clear = solved.noise < 1e-9 * norms(solved.responses[0])
        if clear[0]:
            return False
        values, errors = model.roots
        zero = np.abs(values) <= 1e6 * errors  # They may not have converged yet.
        # Damping by the mass gives rigid motions a real pole too.
        others = values[~zero & ((values.imag != 0) | (model.degree == 1))]
        low = min(
            omega[clear].min(initial=domain.high / 3), np.abs(others).min(initial=np.inf) / 30
        )
        if not zero.any() or low < 2 * domain.low:
            return False
        self.domain = dataclasses.replace(domain, low=float(low))
        return True

    def _tops(self, grid: SampleGrid, seed: int) -> tuple[SampleGrid, float]:
        """The resonances at a few of the grid's parameters, and their least damping ratio."""
        domain, model = self.domain, self.surrogate.model
        others = np.random.default_rng(seed).choice(grid.p, 2 * bool(domain.box.size))
        samples = np.vstack([domain.anchors, others])
        first = domain.resonances(model, samples[0])
        if first is None:
            ends = np.unique(samples[[0, -1]], axis=0)
            return SampleGrid.join([domain.resolve(model, p, 4, 200, seed) for p in ends]), 1.0
        oscillates = self.surrogate.full.oscillates
        found: list[Any] = [
            first,
            *(domain.resonances(model, p) for p in samples[1:] if len(first) or oscillates),
        ]
        roots = np.concatenate(found)
        damping = np.abs(roots.real / roots.imag).min(initial=1)
        tops = SampleGrid.join([domain.tops(model, *x) for x in zip(samples, found)])
        chosen = np.random.default_rng(seed).permutation(len(tops.omega))[: _MOST_TOPS * len(found)]
        return tops.take(np.sort(chosen)), damping

    def _port_weight(self, goal: float) -> float:
        system = self.surrogate.full.system
        weight = 1 / PORT_MARGIN if self.each_port else min(1 / PORT_MARGIN, goal / _PORT_SEEN)
        return weight * (system.n_inputs * system.n_outputs > 1)

    def settle(self, goal: float, most: float = np.inf) -> None:
        """Refine at fresh points, and at the resonances so far, until that adds nothing.

        It also ends at `most` vectors.
        """
        surrogate = self.surrogate
        for _ in range(12):
            seed, size = next(self._seeds), surrogate.basis.size
            grid = self.domain.lines(8, 24, seed)
            tops, damping = self._tops(grid, seed)
            self.domain = dataclasses.replace(self.domain, offset=OFFSET * (damping < UNDAMPED))
            # Between the known resonances, a small change may be the foot of an unknown one.
            strictness = np.clip(0.1 / max(damping, UNDAMPED), 1, 100)
            weights, inside = (
                np.full(len(grid.omega), strictness),
                len(grid.omega) + len(tops.omega),
            )
            if self.domain.box.size:
                # At a parameter without its tops, the peak is itself that of the feet.
                weights[~(grid.p[:, None] == np.unique(tops.p, axis=0)).all(axis=2).any(axis=1)] = 1
            far = [self.domain.outside(surrogate.model, grid)] if self._finds_band else []
            grid = SampleGrid.join([grid, tops, *far])
            weights = np.pad(weights, (0, len(grid.omega) - len(weights)), constant_values=1)
            loads = PortLoads(
                self.domain.rows(grid), weights, inside, self._port_weight(goal), True, self.field
            )
            self.changes = surrogate.refine(loads, goal, most - size)
            self._has_settled = True
            wider = (
                self._finds_band and self._scanned != surrogate.basis.size and self._follow_band()
            )
            moved = wider or (not self._finds_band and self._leave_rounding_errors())
            if (
                surrogate.has_stalled
                or surrogate.basis.size >= most
                or (surrogate.basis.size == size and not moved)
            ):
                break

    def refine(self, goal: float, least: float = 0) -> bool:
        """To the goal, or beyond until there are `least` vectors. Says whether it could go on."""
        basis = self.surrogate.basis
        self.settle(goal)
        while basis.size < min(least, basis.most) and goal > FINEST:
            self.settle(goal := max(goal / 30, FINEST))
        return basis.size < basis.most and goal > FINEST and not self.surrogate.has_stalled

    @property
    def extent_of_search(self) -> str:
        """What to say of unstable poles that may have been missed."""
        surrogate = self.surrogate
        if not can_split(surrogate.model):
            known = self.verdict.stable is not None or surrogate.full.has_loss_factor
            return "" if known else "the full model's poles were not computed"
        if surrogate.basis.is_complete or self.has_benign_poles:
            return ""
        return (
            "unstable poles were sought only where they show in the response, up to "
            f"{self.domain.high:g} rad/s"
        )
