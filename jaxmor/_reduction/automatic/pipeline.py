"""The automatic mode: from a request to a checked reduction.

The search runs on the host, on values without derivatives, and yields bases. If the system has
derivatives, its projection on such bases gives them to the result.

`_search` has the steps, in their order:

1. `DomainCoverage` builds the surrogate: a wide projection that is right over the band and the box.
2. `_FrequencySearch` reduces that by Algorithm 1 (`Candidates`) and chooses an order (`Selection`).
   `refine_until_negligible` repeats both steps until the surrogate's own error does not matter.
3. With `amplitude` or `x0`, `select_in_time` goes on from there, by the error over probes in time.
4. `report` gives the warnings, and assembles the `Reduction`.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

from ..._model import System, expanded, keeps_rhs, likely_slips
from ..._support import is_traced, serial_blas, stages, stopped, warn
from ..beyond import parameters_can_jump
from ..constraints import include_static, refuse_active
from ..errors import FrequencyErrorEstimator, has_costly_terms
from ..result import NO_RESPONSE
from ..sampling import IntermodulationLoads, intermodulation
from .candidates import Candidates
from .coverage import LONG, DomainCoverage
from .in_time import Selected, select_in_time
from .locality import NearPorts, for_the_whole, neighbourhoods
from .loop import FINEST, SURROGATE_MARGIN, Trial, refine_until_negligible, truncation_budget
from .report import Outcome, report
from .request import Request
from .selection import Candidate, Selection
from .sensitivity import SensitivityBases, differentiable, sensitivity_bases

_FIRST_GOAL = 1e-2
"""The error that is assumed until a model of the order asked for has been seen."""
_BOX_MARGIN = 6
"""Over a box the surrogate converges slowly, and a sweep costs the cube of its size."""
_GLANCE = 3
"""A surrogate of so many times the order, or of as many hundred vectors, shows a large error."""
_INTERMODULATION_GOAL = 1e-3
"""The responses to mixed tones shape the bases, but are not part of the error."""
_WIDENINGS = 3
"""How often a band that was not given may be widened."""


class _InFrequency(NamedTuple):
    """The best model by the error in frequency."""

    selection: Selection
    choice: Candidate
    surrogate_error: float
    beyond: bool
    """Whether the error counts outside the band too."""


class _FrequencySearch:
    """The surrogate, and the best model that it gives by the error in frequency."""

    def __init__(self, request: Request, coverage: DomainCoverage):
        self.request = request
        self.coverage = coverage
        self.surrogate = coverage.surrogate
        self.margin = _BOX_MARGIN if request.box.size and request.error else SURROGATE_MARGIN
        self.goal = (request.error or request.tol or _FIRST_GOAL) / self.margin
        """The error that the surrogate was last refined to."""
        self._mixed: IntermodulationLoads | None = None

    def run(self) -> _InFrequency:
        """A band that was not given is widened while the model is wrong outside it."""
        request = self.request
        goal = self._first_goal()
        beyond = False
        for widenings in range(_WIDENINGS + 1):
            (selection, choice), error = refine_until_negligible(self._refine, self._attempt, goal)
            if request.band is not None:
                break
            estimator = selection.candidates.estimator
            beyond, omega = _look_beyond(estimator, choice, error, request.error)
            if omega is None or widenings == _WIDENINGS:
                break
            self.coverage.widen(omega)
        return _InFrequency(selection, choice, error, beyond)

    def _first_goal(self) -> float:
        """A low `order` of a hard model may have a large error, and then asks for less."""
        order = self.request.order
        if order is None or self.request.in_time:
            return self.goal
        basis = self.surrogate.basis
        most = _GLANCE * max(order, 100)
        self.coverage.settle(self.goal, most)
        if basis.size < most or basis.is_complete:
            return self.goal
        candidates = self.candidates()
        selection = Selection(candidates, candidates.judge)
        error = min(selection.member(family, order).error for family in candidates.families)
        return max(self.goal, min(error, 1) / self.margin)

    def _refine(self, goal: float) -> bool:
        self.goal = goal
        return self.coverage.refine(goal, least=1.5 * (self.request.order or 0))

    def candidates(self) -> Candidates:
        """Algorithm 1 on the surrogate, which first learns the responses to mixed tones."""
        request = self.request
        surrogate = self.surrogate
        if self._mixed is None:
            self._mixed = intermodulation(surrogate.model, self.coverage.domain, request.amplitude)
            more = max(12, request.order or surrogate.basis.size // 2)
            for loads in self._mixed.loads:
                surrogate.refine(loads, _INTERMODULATION_GOAL, more)
        surrogate.say(f"reducing the projected model of order {surrogate.basis.size}")
        candidates = Candidates(request, self.coverage, self._mixed, self.goal)
        # The exact parts may be the whole response, as where every pole is unstable.
        is_empty = any(family.is_empty for family in candidates.families)
        if is_empty and not candidates.preserved.order:
            raise ValueError(NO_RESPONSE)
        return candidates

    def _attempt(self) -> Trial[tuple[Selection, Candidate]]:
        """The best model that the surrogate now gives, and how good that asks it to be."""
        candidates = self.candidates()
        estimator = candidates.estimator
        changes = self.coverage.changes
        if self.surrogate.basis.is_complete:
            surrogate_error = estimator.rounding()
        else:
            surrogate_error = float((changes / estimator.peaks).max())
            surrogate_error = max(surrogate_error, self.coverage.jump_change)
        if "passivity" in self.request.keep:
            omega = estimator.grid.omega
            refuse_active(self.surrogate.model, omega, estimator.values[0], changes[0])

        wanted = self.request.error
        target = None
        if wanted is not None:
            target = truncation_budget(wanted, max(surrogate_error, wanted / self.margin))
        selection = Selection(candidates, candidates.judge)
        choice = selection.select(target)

        allowed = (wanted or choice.error) / self.margin
        verify = functools.partial(candidates.verify, choice.model, allowed)
        # Refinement measures against the whole response, and the error without the exact parts.
        whole_peaks = estimator.sizes[: estimator.groups].max(axis=1)
        peak_ratio = max(1, float((whole_peaks / estimator.peaks).max()))
        return Trial((selection, choice), surrogate_error, allowed, verify, peak_ratio)


def _look_beyond(
    estimator: FrequencyErrorEstimator,
    choice: Candidate,
    surrogate_error: float,
    wanted: float | None,
) -> tuple[bool, float | None]:
    """Whether the error can count outside the band, and a frequency that the band should cover."""
    inside = estimator.errors(choice.model).max() + surrogate_error
    allowed = 1.5 * max(inside, 1e-11)
    if wanted is not None and inside <= wanted:
        allowed = wanted
    errors = estimator.beyond(choice.model).max(axis=0) + surrogate_error
    omega = float(abs(estimator.far.omega[errors.argmax()]))
    if estimator.is_unbounded(errors > allowed):
        warn(
            f"Outside the band, at {omega:.3g} rad/s, the reduced model is off by "
            f"{errors.max():.1e}. The response does not fade there, and that part is not kept."
        )
        return False, None
    return True, omega if errors.max() > allowed else None


class _NotLocal(Exception):
    """The response has not died out within a neighbourhood of the ports."""


def _check_locality(near: NearPorts | None, coverage: DomainCoverage) -> None:
    if near is not None and not near.holds(coverage.surrogate.model.bases[0].rows):
        raise _NotLocal


def _select(search: _FrequencySearch, found: _InFrequency) -> Selected:
    """The final model: the one that was found in frequency, unless the error counts in time."""
    request = search.request
    selection, choice, surrogate_error, _ = found
    candidates = selection.candidates
    if request.in_time:
        search.goal = max(surrogate_error, FINEST)
        order = request.order or choice.order
        return select_in_time(search.surrogate, candidates, order, search.candidates)
    model = selection.in_final_bases(choice)
    sampling = candidates.domain.row_sampling(choice.error)
    return Selected(candidates, choice, model, sampling, model.realize(sampling))


def _search(request: Request, near: NearPorts | None, derivatives: bool) -> Outcome:
    """Reduce the request's system, which is only the part `near` the ports if that is given.

    With `derivatives`, the outcome also has the bases that carry them.
    """
    system = request.system
    for mistake in likely_slips(system):
        warn(mistake)
    # A costly term, such as a mesh's, gets its vectors from the probes, in one basis.
    enriched = request.in_time and has_costly_terms(system)
    if enriched:
        request = request._replace(galerkin=True)

    with serial_blas(), stages(system.order >= LONG) as say:
        coverage = DomainCoverage(
            system,
            request.band,
            request.box,
            request.galerkin,
            say,
            adjoint=derivatives,
            each_port=request.error is not None,
            field=request.field,
            jumps=request.jumps and parameters_can_jump(system, request.box),
            kernels=not enriched or request.inputs is None,
            damping=request.damping,
        )
        _check_locality(near, coverage)
        if "gain" in request.keep:
            include_static(coverage.surrogate, coverage.domain)

        search = _FrequencySearch(request, coverage)
        found = search.run()
        selected = _select(search, found)
        _check_locality(near, coverage)

        outcome = report(selected, coverage, found.surrogate_error, found.beyond)
        if not derivatives:
            return outcome
        if enriched:
            # Terms that cancel in a slender part would no longer do so on fitted bases.
            _, V, W = selected.realization
            bases = SensitivityBases(V, W, selected.sampling)
        else:
            bases = sensitivity_bases(selected, found.surrogate_error)
        return outcome._replace(sensitivity=bases)


def _search_near_ports(request: Request, derivatives: bool) -> Outcome | None:
    """The reduction of a long model from a part of it, if the response dies out within one."""
    if request.x0 is not None or request.damping is not None:
        return None
    for near in neighbourhoods(request.system):
        # What went wrong on a part says nothing of the whole.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                outcome = _search(request._replace(system=near.system), near, derivatives)
            except (_NotLocal, ValueError):
                continue
        for warning in caught:
            warn(str(warning.message), warning.category)
        return for_the_whole(outcome, request.system, near.states)
    return None


def reduce_automatically(request: Request) -> Outcome:
    """`reduce` without points: search on the values, and then attach any derivatives."""
    system = request.system
    derivatives = is_traced(system)
    on_values = request._replace(system=stopped(system))
    with jax.core.eval_context():
        outcome = _search_near_ports(on_values, derivatives)
        if outcome is None:
            outcome = _search(on_values, None, derivatives)
    if outcome.sensitivity is None:
        return outcome
    if not keeps_rhs(outcome.reduction.rom):
        system = expanded(system)
    reduction = differentiable(outcome.reduction, system, outcome.sensitivity, request.damping)
    return outcome._replace(reduction=reduction)


def find_band(system: System, box: np.ndarray) -> tuple[float, float]:
    """The band that the automatic mode would start from, by a coarse surrogate."""
    with serial_blas(), stages(system.order >= LONG) as say:
        coverage = DomainCoverage(system, None, box, False, say)
        coverage.refine(_FIRST_GOAL)
    return coverage.domain.low, coverage.domain.high
