"""The automatic mode: from a request to a checked reduction.

The search runs on the host, on values without derivatives, and yields bases. If the system has
derivatives, its projection on such bases gives them to the result.
"""

import functools
import warnings

import jax
import numpy as np

from ..._model import System, expanded, keeps_rhs, likely_slips
from ..._support import is_traced, serial_blas, stages, stopped, warn
from ..constraints import include_static, refuse_active
from ..errors import FrequencyErrorEstimator, has_costly_terms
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


class _FrequencySearch:
    """The surrogate, and the best model that it gives by the error in frequency."""

    def __init__(self, request: Request, coverage: DomainCoverage):
        self.request, self.coverage, self.surrogate = request, coverage, coverage.surrogate
        self._mixed: IntermodulationLoads | None = None
        self.margin = _BOX_MARGIN if request.box.size and request.error else SURROGATE_MARGIN
        self.goal = (request.error or request.tol or _FIRST_GOAL) / self.margin

    def first_goal(self) -> float:
        """A low `order` of a hard model may have a large error, and then asks for less."""
        order, surrogate = self.request.order, self.surrogate
        if order is None or self.request.in_time:
            return self.goal
        self.coverage.settle(self.goal, most := _GLANCE * max(order, 100))
        if surrogate.basis.size < most or surrogate.basis.is_complete:
            return self.goal
        candidates = self.candidates()
        selection = Selection(candidates, candidates.estimator)
        error = min(selection.member(family, order).error for family in candidates.families)
        return max(self.goal, min(error, 1) / self.margin)

    def refine(self, goal: float) -> bool:
        self.goal = goal
        return self.coverage.refine(goal, least=1.5 * (self.request.order or 0))

    def candidates(self) -> Candidates:
        request, surrogate = self.request, self.surrogate
        if self._mixed is None:
            self._mixed = intermodulation(surrogate.model, self.coverage.domain, request.amplitude)
            more = max(12, request.order or surrogate.basis.size // 2)
            for loads in self._mixed.loads:
                surrogate.refine(loads, _INTERMODULATION_GOAL, more)
        surrogate.say(f"reducing the projected model of order {surrogate.basis.size}")
        return Candidates(request, self.coverage, self._mixed, self.goal)

    def attempt(self) -> Trial[tuple[Selection, Candidate]]:
        candidates, surrogate, wanted = self.candidates(), self.surrogate, self.request.error
        estimator, changes = candidates.estimator, self.coverage.changes
        whole = surrogate.basis.is_complete
        estimate = estimator.rounding() if whole else float((changes / estimator.peaks).max())
        if "passivity" in self.request.keep:
            refuse_active(surrogate.model, estimator.grid.omega, estimator.values[0], changes[0])
        selection = Selection(candidates, estimator)
        target = wanted and truncation_budget(wanted, max(estimate, wanted / self.margin))
        choice = selection.select(target)
        allowed = (wanted or choice.error) / self.margin

        verify = functools.partial(candidates.verify, choice.model, allowed)
        # Refinement measures against the whole response, and the error without the exact parts.
        peak_ratio = max(
            1, float((estimator.sizes[: estimator.groups].max(axis=1) / estimator.peaks).max())
        )
        return Trial((selection, choice), estimate, allowed, verify, peak_ratio)


def _look_beyond(
    estimator: FrequencyErrorEstimator,
    choice: Candidate,
    surrogate_error: float,
    wanted: float | None,
) -> tuple[bool, float | None]:
    """Whether the error can count outside the band, and a frequency that the band should cover."""
    inside = estimator.errors(choice.model).max() + surrogate_error
    allowed = wanted if wanted and inside <= wanted else 1.5 * max(inside, 1e-11)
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


def _search(request: Request, near: NearPorts | None, derivatives: bool) -> Outcome:
    def check_locality() -> None:
        if near is not None and not near.holds(coverage.surrogate.model.bases[0].rows):
            raise _NotLocal

    system, beyond = request.system, False
    enriched = request.in_time and has_costly_terms(system)
    request = request._replace(galerkin=request.galerkin or enriched)
    for mistake in likely_slips(system):
        warn(mistake)
    with serial_blas(), stages(system.order >= LONG) as say:
        coverage = DomainCoverage(
            system,
            request.band,
            request.box,
            request.galerkin,
            say,
            derivatives,
            bool(request.error),
            request.field,
            kernels=not enriched or request.inputs is None,
        )
        check_locality()
        if "gain" in request.keep:
            include_static(coverage.surrogate, coverage.domain)
        search = _FrequencySearch(request, coverage)
        goal = search.first_goal()
        for widenings in reversed(range(1 + _WIDENINGS)):
            (selection, choice), error = refine_until_negligible(
                search.refine, search.attempt, goal
            )
            candidates = selection.candidates
            if request.band is not None:
                break
            beyond, omega = _look_beyond(candidates.estimator, choice, error, request.error)
            if omega is None or not widenings:
                break
            coverage.widen(omega)
        if request.in_time:
            order, search.goal = request.order or choice.order, max(error, FINEST)
            selected = select_in_time(coverage.surrogate, candidates, order, search.candidates)
        else:
            model, sampling = (
                selection.in_final_bases(choice),
                candidates.domain.row_sampling(choice.error),
            )
            selected = Selected(candidates, choice, model, sampling, model.realize(sampling))
        check_locality()
        outcome = report(selected, coverage, error, beyond)
        if not derivatives:
            return outcome
        # Terms that cancel in a slender part would no longer do so on fitted bases.
        own = SensitivityBases(*selected.realization[1:], selected.sampling)
        return outcome._replace(sensitivity=own if enriched else sensitivity_bases(selected, error))


def _search_nearest_first(request: Request, derivatives: bool) -> Outcome:
    for near in neighbourhoods(request.system) if request.x0 is None else ():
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
    return _search(request, None, derivatives)


def reduce_automatically(request: Request) -> Outcome:
    system, values = request.system, request._replace(system=stopped(request.system))
    with jax.core.eval_context():
        outcome = _search_nearest_first(values, is_traced(system))
    if outcome.sensitivity is None:
        return outcome
    if not keeps_rhs(outcome.reduction.rom):
        system = expanded(system)
    return outcome._replace(
        reduction=differentiable(outcome.reduction, system, outcome.sensitivity)
    )


def find_band(system: System, box: np.ndarray) -> tuple[float, float]:
    with serial_blas(), stages(system.order >= LONG) as say:
        coverage = DomainCoverage(system, None, box, False, say)
        coverage.refine(_FIRST_GOAL)
    return coverage.domain.low, coverage.domain.high
