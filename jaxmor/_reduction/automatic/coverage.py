"""Bringing the surrogate to a given accuracy over a whole band and box."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import jax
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
from ..beyond import JumpLoads
from ..constraints import BoxSearch, can_split
from ..modal import ModalDamping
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
"""Without `each_port`, each port is still right to this share of its peak, which shows whether a
model loses it."""
_MOST_TOPS = 120
"""Of more resonances than this, each round of points takes others."""
_FIRST_DECADES = 5
"""The first guess at a band reaches so far below the rate of a typical row of K."""


def _has_benign_poles(full: FullModel) -> bool:
    """Whether a first-order model has none on the right and none at infinity."""
    K, E = equilibrate(power_blocks(full.system.K, None, (0, 1)))
    values = pencil_eigenvalues(-K, E)
    return len(values) == full.n and bool((values.real < 0).all())


def _full_model(system: System, kernels: bool, damping: ModalDamping | None) -> FullModel:
    """The system on the host, with the number of directions that its nonlinear terms take."""
    width = None
    if not kernels:
        width = 0
    elif terms_of(system) and max(system.n_inputs, system.n_outputs) > 2:
        width = 1
    return FullModel(system, width, damping)


def _first_domain(
    full: FullModel, band: tuple[float, float] | None, box: np.ndarray
) -> SamplingDomain:
    """With the given band, or else with a first guess at one."""
    if band is not None:
        low, high = band
        return SamplingDomain(full, low, high, box)
    any_band = SamplingDomain(full, 1.0, 10.0, box)
    # The rows tell the scale of the mesh, and what matters lies below it.
    rate = float(np.median(row_rates(full, any_band.anchors[0])))
    return dataclasses.replace(any_band, low=rate / 10**_FIRST_DECADES, high=rate)


def _first_surrogate(
    domain: SamplingDomain, galerkin: bool, adjoint: bool, say: Callable[[str], None]
) -> Surrogate:
    """From one factorization, at the centre of the box."""
    # The odd factors avoid round poles.
    shift = 1.03 * domain.centre
    if domain.full.oscillates:
        # Modes are found from the shift outwards, and there are most of them at the top.
        shift = max(0.31 * domain.high, shift)
    start = domain.line(np.array([shift]), domain.anchors[0])
    factors = FactorizationCache(domain.full, _MOST_FACTORIZATIONS, strict=True, say=say)
    return Surrogate(factors, domain.rows(start), galerkin, adjoint or not galerkin)


def _strictness(grid: SampleGrid, tops: SampleGrid, damping: float) -> np.ndarray:
    """The factor on the change at each point of the grid, for this least damping ratio."""
    # Between the known resonances, a small change may be the foot of an unknown one.
    factor = np.clip(0.1 / max(damping, UNDAMPED), 1, 100)
    strictness = np.full(len(grid.omega), factor)
    if grid.p.size:
        # At a parameter without its tops, the peak is itself that of the feet.
        same_parameters = (grid.p[:, None] == np.unique(tops.p, axis=0)).all(axis=2)
        has_tops = same_parameters.any(axis=1)
        strictness[~has_tops] = 1
    return strictness


def with_branch_cut(loads: PortLoads, domain: SamplingDomain) -> PortLoads:
    """With the real points above the band that modal damping depends on, if there is any."""
    damping = domain.full.damping
    if damping is None:
        return loads
    fastest = np.median(row_rates(domain.full, loads.p[0]))
    s, weights = damping.branch_cut(domain.high, float(fastest))
    on_cut = domain.rows(domain.line(s.real, loads.p[0]))._replace(sigma=s)
    rows = jax.tree.map(lambda *xs: np.concatenate(xs), loads.rows, on_cut)
    return dataclasses.replace(loads, rows=rows, strictness=np.append(loads.strictness, weights))


class Coverage(abc.ABC):
    """A surrogate, and the points at which it must be right: a domain, or the user's own."""

    surrogate: Surrogate
    changes: np.ndarray
    """The last change of each response, which is taken for its error."""

    @abc.abstractmethod
    def settle(self, goal: float) -> None:
        """Grow the surrogate until no response at the points changes by `goal`."""

    def refine(self, goal: float, least: float = 0) -> bool:
        """To the goal, or beyond until there are `least` vectors. Says whether it could go on."""
        basis = self.surrogate.basis
        self.settle(goal)
        while basis.size < min(least, basis.most) and goal > FINEST:
            goal = max(goal / 30, FINEST)
            self.settle(goal)
        return basis.size < basis.most and goal > FINEST and not self.surrogate.has_stalled


class DomainCoverage(Coverage):
    """A surrogate, and the domain that it must serve.

    Without a band, it follows the one that the surrogate shows as that gets better. With
    `adjoint`, the surrogate holds the left vectors even for a Galerkin model. With `each_port`, the
    goal holds for every input and output, to within `PORT_MARGIN`. With `field`, it holds for the
    whole state. It always holds at each parameter, over that parameter's own peak. Without
    `kernels`, only the linear response counts. With `jumps`, so does what follows a jump within
    the box.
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
        jumps: bool = False,
        damping: ModalDamping | None = None,
    ):
        say("preparing")
        self.each_port = each_port
        self.field = field
        self.jumps = jumps
        self.jump_change = 0.0
        """The last change of what follows a jump, over the peak output."""
        self.changes = np.zeros(1)
        self._finds_band = band is None
        self._seeds = itertools.count(1)
        self._least_band = (np.inf, 0.0)
        """What any band that is found must cover. It starts empty."""
        self._size_at_scan = 0
        """That of the basis, when the band was last sought."""
        self._has_settled = False

        full = _full_model(system, kernels, damping)
        domain = _first_domain(full, band, box)
        self.surrogate = _first_surrogate(domain, galerkin, adjoint or jumps, say)
        self.domain = dataclasses.replace(domain, units=self.surrogate.model.port_units())
        self.box_search = BoxSearch(self.surrogate, self.domain) if box.size else None
        if self.box_search is not None:
            self.domain = dataclasses.replace(self.domain, extremes=self.box_search.inner_extremes)

        poles_are_affordable = (
            _OWN_PROJECTION < full.n <= SMALL
            and can_split(self.surrogate.model)
            and set(full.powers) == {0, 1}
        )
        self.has_benign_poles = poles_are_affordable and _has_benign_poles(full)
        """Whether the full model's own matrices show that it has no part to keep."""
        has_parts_to_keep = poles_are_affordable and not self.has_benign_poles
        if full.n <= _OWN_PROJECTION or has_parts_to_keep:
            self.surrogate.basis.complete()

        if self._finds_band:
            coarse = self.domain.plain(per_decade=4, least=8)
            self.surrogate.refine(PortLoads(self.domain.rows(coarse)), 0.3)
            self._follow_band()

    @functools.cached_property
    def verdict(self) -> Verdict:
        """That on a small full model whose unstable poles cannot be split off."""
        full = self.surrogate.full
        model = self.surrogate.model
        # A delay makes the eigenvalue problem many times larger.
        most_states = SMALL if model.degree else SMALL // 6
        if full.n > most_states or can_split(model) or full.has_loss_factor:
            return Verdict(None)
        return judge(full.system, self.domain.anchors)

    def _follow_band(self) -> bool:
        """Take the band that the projected model now shows, and say whether that is wider."""
        old = self.domain
        band = scan_band(self.surrogate.model, old)
        self._size_at_scan = self.surrogate.basis.size
        if band is None:
            if not self._has_settled and not self.surrogate.basis.is_complete:
                return False  # A better surrogate may still show one.
            raise ValueError(
                "No `band` could be found: the response is zero, constant or a plain power of s. "
                "Give one."
            )
        low = min(band[0], self._least_band[0])
        high = max(band[1], self._least_band[1])
        self.domain = dataclasses.replace(old, low=low, high=high)
        return low < old.low or high > old.high

    def widen(self, omega: float) -> None:
        """From now on, the band covers this frequency."""
        low = float(10 ** np.floor(np.log10(omega)))
        high = float(10 ** np.ceil(np.log10(2 * omega)))
        self._least_band = (min(low, self.domain.low), max(high, self.domain.high))
        self._follow_band()

    def _leave_rounding_errors(self) -> bool:
        """Raise the low end of a given band to where a pole at zero no longer drowns the rest.

        Further down the rest is static, and smaller than the rounding errors of the rigid motion.
        The result says whether the band has moved.
        """
        model = self.surrogate.model
        domain = self.domain
        if not can_split(model):
            return False
        omega = np.geomspace(domain.low, domain.high, math.ceil(3 * domain.decades) + 1)
        solved = model.solve(domain.at(1j * omega), two_sided=True, vectors=False)
        is_clear = solved.noise < 1e-9 * norms(solved.responses[0])
        if is_clear[0]:
            return False

        poles, errors = model.roots
        at_zero = np.abs(poles) <= 1e6 * errors  # They may not have converged yet.
        others = poles[~at_zero]
        if model.degree != 1:
            # Damping by the mass gives rigid motions a real pole too.
            others = others[others.imag != 0]
        lowest_clear = omega[is_clear].min(initial=domain.high / 3)
        lowest_pole = np.abs(others).min(initial=np.inf)
        low = min(lowest_clear, lowest_pole / 30)
        if not at_zero.any() or low < 2 * domain.low:
            return False
        self.domain = dataclasses.replace(domain, low=float(low))
        return True

    def _move_band(self) -> bool:
        """Fit the band to the surrogate as it now is, and say whether that needs another round."""
        if not self._finds_band:
            return self._leave_rounding_errors()
        if self._size_at_scan == self.surrogate.basis.size:
            return False
        return self._follow_band()

    def _tops(self, grid: SampleGrid, seed: int) -> tuple[SampleGrid, float]:
        """The resonances at a few of the grid's parameters, and their least damping ratio."""
        domain = self.domain
        model = self.surrogate.model
        samples = domain.anchors
        if domain.box.size:
            drawn = np.random.default_rng(seed).choice(grid.p, 2)
            samples = np.vstack([samples, drawn])

        at_centre = domain.resonances(model, samples[0])
        if at_centre is None:
            # No poles can be had, so the peaks are sought along two lines.
            ends = np.unique(samples[[0, -1]], axis=0)
            lines = [domain.resolve(model, p, per_decade=4, most=200, seed=seed) for p in ends]
            return SampleGrid.join(lines), 1.0

        resonances = [at_centre]
        if len(at_centre) or self.surrogate.full.oscillates:
            for p in samples[1:]:
                at_sample = domain.resonances(model, p)
                assert at_sample is not None
                resonances.append(at_sample)
        poles = np.concatenate(resonances)
        damping = np.abs(poles.real / poles.imag).min(initial=1)

        lines = [domain.tops(model, p, roots) for p, roots in zip(samples, resonances)]
        tops = SampleGrid.join(lines)
        shuffled = np.random.default_rng(seed).permutation(len(tops.omega))
        chosen = shuffled[: _MOST_TOPS * len(resonances)]
        return tops.take(np.sort(chosen)), damping

    def _port_weight(self, goal: float) -> float:
        """The factor on the change of a single port, which is taken over its own peak."""
        system = self.surrogate.full.system
        if system.n_inputs * system.n_outputs <= 1:
            return 0.0
        if self.each_port:
            return 1 / PORT_MARGIN
        return min(1 / PORT_MARGIN, goal / _PORT_SEEN)

    def _loads(self, grid: SampleGrid, tops: SampleGrid, damping: float, goal: float) -> PortLoads:
        """At the grid and the tops; and far outside the band, if that is still to be found."""
        parts = [grid, tops]
        if self._finds_band:
            parts.append(self.domain.outside(self.surrogate.model, grid))
        points = SampleGrid.join(parts)
        strictness = np.ones(len(points.omega))
        strictness[: len(grid.omega)] = _strictness(grid, tops, damping)
        loads = PortLoads(
            self.domain.rows(points),
            strictness=strictness,
            inside=len(grid.omega) + len(tops.omega),
            port_weight=self._port_weight(goal),
            own_peaks=True,
            field=self.field,
        )
        return with_branch_cut(loads, self.domain)

    def settle(self, goal: float, most: float = np.inf) -> None:
        """Refine at fresh points, and at the resonances so far, until that adds nothing.

        It also ends at `most` vectors.
        """
        surrogate = self.surrogate
        for _ in range(12):
            seed = next(self._seeds)
            size_before = surrogate.basis.size
            grid = self.domain.lines(per_decade=8, least=24, seed=seed)
            tops, damping = self._tops(grid, seed)
            offset = OFFSET if damping < UNDAMPED else 0.0
            self.domain = dataclasses.replace(self.domain, offset=offset)

            loads = self._loads(grid, tops, damping, goal)
            self.changes = surrogate.refine(loads, goal, most - size_before)
            self._has_settled = True
            band_has_moved = self._move_band()
            if surrogate.has_stalled or surrogate.basis.size >= most:
                break
            if surrogate.basis.size == size_before and not band_has_moved:
                break

    def refine(self, goal: float, least: float = 0) -> bool:
        could_go_on = super().refine(goal, least)
        if self.jumps and not self.surrogate.basis.is_complete:
            loads = JumpLoads(self.surrogate.model, self.domain, next(self._seeds))
            (self.jump_change,) = self.surrogate.refine(loads, goal)
        return could_go_on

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
