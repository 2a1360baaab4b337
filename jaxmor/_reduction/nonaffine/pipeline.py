"""From `build` to a checked `Reduction`."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from ..._model import (
    LOSS_FACTOR,
    MARGINAL,
    UNCHECKED_JUMP,
    Leakage,
    System,
    Verdict,
    given_names,
    has_loss_factor,
    judge,
    name_poles,
    remember,
    validity_of,
    with_metadata,
)
from ..._support import (
    AccuracyWarning,
    Box,
    StabilityWarning,
    as_fraction,
    is_eager,
    serial_blas,
    stages,
    to_device,
    warn,
)
from ..automatic import (
    SURROGATE_MARGIN,
    DomainCoverage,
    Request,
    read_request,
    reduce_automatically,
)
from ..beyond import leakage_of
from ..points import Points, parameter_box, read_band
from ..projection import mass_matrix
from ..result import MOVING_BASES, Reduction, read_order
from ..states import StateChecks
from .affine import recognize
from .builds import Builds, Point
from .design import Design
from .family import Candidate
from .matrices import Matrices
from .reference import Reference, least_peak, port_weights, solve_build
from .search import Search

_USELESS = 0.1
"""An error above this is worth a warning, whatever was asked for."""
_CONFIRMING = 3
"""The corners at which a model that seems affine must be so too, beside one point within."""
_STABILITY_POINTS = 24
"""Random points at which the poles are computed, beside those of the check."""


def _as_affine(builds: Builds, design: Design) -> tuple[System | None, list[Point]]:
    """The affine system that `build` is, with the points that confirmed it; or else `None`, with
    the points that were built for that."""
    d = design.dimension
    most_points = 6 + 3 * d
    corners = list(design.corners[:_CONFIRMING])
    points = [design.centre]
    models = [builds(design.centre)[1]]
    while len(points) < most_points and builds.has_room:
        points.append(design.spread())
        models.append(builds(points[-1])[1])
        if len(points) <= d + 3 or recognize(design.box, np.array(points), models, 1) is None:
            continue
        at_corners = [builds(p)[1] for p in corners]
        confirming = [points[-1], *corners]
        everywhere = np.array(points + corners)
        system = recognize(design.box, everywhere, models + at_corners, len(confirming))
        if system is not None:
            return system, confirming
    while len(points) < most_points:
        points.append(design.spread())
    return None, points[1:]


def _find_band(builds: Builds, points: list[Point]) -> tuple[float, float]:
    """One that covers the dynamics at these points."""
    ends = []
    for p in points:
        coverage = DomainCoverage(builds(p)[0], None, np.zeros((2, 0)), False, builds.say)
        coverage.refine(_USELESS / 10)
        builds.factorizations += coverage.surrogate.factors.count
        ends += [coverage.domain.low, coverage.domain.high]
    return min(ends), max(ends)


def _measure(rom: System, references: list[Reference], weights: np.ndarray) -> tuple[float, Point]:
    """The largest error of the very system that the user gets, and where it is."""
    errors = [x.search(Matrices.of(rom, x.p), weights) for x in references]
    return max(errors), references[np.argmax(errors)].p


def _reduce_affine(builds: Builds, request: Request, unseen: list[Point]) -> Reduction:
    """By the automatic mode, with a check against the builds that only confirmed the system."""
    wanted = request.error
    result = reduce_automatically(request).reduction
    band = result.band or (0, np.inf)
    spent = result.factorizations
    goal = min(wanted or result.error_estimate or _USELESS, _USELESS) / SURROGATE_MARGIN
    references = [solve_build(builds, p, band, goal)[0] for p in unseen]
    least = least_peak(references)
    references = [reference.floored(least) for reference in references]
    measured, where = _measure(result.rom, references, port_weights(references))
    if wanted and result.converged and measured > wanted:
        # The two checks look at different points, and this one has found a worse.
        seen = (result.error_estimate or wanted) / measured
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            stricter = request._replace(error=wanted * seen / 2, band=band)
            result = dataclasses.replace(reduce_automatically(stricter).reduction, converged=True)
        spent += result.factorizations
        measured, where = _measure(result.rom, references, port_weights(references))
    estimate = max(measured, result.error_estimate or 0)
    if wanted and result.converged and estimate > wanted:
        warn(_missed(wanted, estimate, where))
    known = validity_of(result.rom)._replace(band=band, error=estimate)
    if request.band is None:
        known = known._replace(leakage=None, jump=None)
    builds_made = f"{builds.count}; they show that the model is affine in monomials of p"
    return dataclasses.replace(
        result,
        rom=remember(result.rom, *known),
        factorizations=spent + builds.factorizations,
        converged=result.converged and estimate <= (wanted or 0),
        _estimate=estimate,
        _facts=(*result._facts, ("builds", builds_made)),
    )


def _missed(error: float | None, measured: float, where: Point) -> str:
    head = f"`error` = {error:g} was not met: the" if error else "The"
    return f"{head} reduced model is off by {measured:.1e} of the peak at p = {where.tolist()}."


def _warn_of_instability(search: Search, p: Point, verdict: Verdict) -> None:
    """The warning says whether the model that is built at `p` is to blame."""
    reference, _ = solve_build(search.builds, p, search.band, _USELESS / 1e3)
    own_poles = reference.wide.roots().values
    pole = verdict.unstable[0]
    if (np.abs(own_poles - pole) < pole.real / 2).any():
        cause = "The model of `build` has such a pole too."
    else:
        cause = "If that of `build` is stable there, lower `error` or widen `band`."
    message = f"The reduced model is unstable, with poles at {name_poles(verdict)}. {cause}"
    warn(message, StabilityWarning)


def _stability(rom: System, search: Search, points: list[Point]) -> tuple[bool | None, str]:
    """Whether it is stable at all the points and some more, and what else is to be said."""
    if has_loss_factor(search.builds(search.design.centre)[0]):
        return None, LOSS_FACTOR
    verdicts: list[Verdict] = []
    for p in (*points, *search.design.random(_STABILITY_POINTS, 1.1)):
        verdict = judge(rom, p[None])
        verdicts.append(verdict)
        if verdict.stable is None:
            return None, ""
        if len(verdict.unstable):
            _warn_of_instability(search, p, verdict)
            return False, ""
    if not all(verdict.stable for verdict in verdicts):
        return False, MARGINAL
    return True, f"stable at {len(verdicts)} parameters, corners included"


def _leakage(rom: System, search: Search, unseen: list[Reference], error: float) -> Leakage:
    """Against the surrogates of a few builds."""
    references = unseen[:3]

    def gaps(s: np.ndarray) -> np.ndarray:
        pairs = [(Matrices.of(rom, x.p), x.wide) for x in references]
        return np.array([small.response(s) - wide.response(s) for small, wide in pairs])

    return leakage_of(gaps, search.band, error, min(x.peak for x in references))


def _report(
    search: Search, choice: Candidate, error: float | None, order: int | None, band_was_given: bool
) -> Reduction:
    builds = search.builds
    design = search.design
    bases = choice.bases
    unseen = search.unseen(choice)
    rom = choice.fit.system()
    middle = builds(design.centre)[0]
    estimate, where = _measure(rom, unseen, search.weights)
    if estimate > (error or _USELESS):
        advice = "narrow `band` or the box `p`, and check that `build` is smooth in p"
        warn(
            f"{_missed(error, estimate, where)} That is the best fit from {builds.count} builds. "
            f"Raise `{'error' if error else 'order'}`, {advice}."
        )
    if order is not None and choice.order < order:
        warn(
            f"The builds give no more than {choice.order} states, so `order` = {order} is lowered."
        )
    stable, stability = _stability(rom, search, [x.p for x in unseen])
    V, W = (to_device(x[:, : choice.order]) for x in bases.at(search.centre))
    p = np.array([x.p for x in search.references[len(design.corners) : choice.fitted_to]])
    facts = {
        "points": f"{len(p)} parameters in the fit, with {builds.factorizations} factorization(s)",
        "stability": stability,
        "builds": str(builds.count),
    }
    if choice.definite:
        kept = ", ".join(f"s^{key.factor.exponent:g}" for key in choice.definite)
        facts["definiteness"] = f"kept for the matrices of {kept}"
    if bases.move:
        centre = ", ".join(f"{x:.6g}" for x in design.centre)
        facts[MOVING_BASES] = f"V and W change with p, and are given at p = [{centre}]"
    scope = f"at each p, over the band, at {len(unseen)} builds that were not fitted to"
    offset = max(reference.offset for reference in unseen)
    if offset:
        scope += f", with a damping ratio of {offset:g} added to undamped poles"
    promised = max(estimate, error or 0)
    leakage = _leakage(rom, search, unseen, promised) if band_was_given else None
    named = with_metadata(rom, given_names(middle))
    return Reduction(
        remember(named, search.band, design.box, None, estimate, None, leakage, UNCHECKED_JUMP),
        V,
        V if bases.galerkin else W,
        singular_values=to_device(np.tile(bases.singular_values, (2, 1))),
        points=Points(np.full(len(p), search.shift), p=p),
        rank=bases.right.shape[1],
        galerkin=bases.galerkin,
        factorizations=builds.factorizations,
        stable=stable,
        converged=None if error is None else estimate <= error,
        band=search.band,
        _estimate=estimate,
        _facts=tuple((name, text) for name, text in facts.items() if text),
        _scope=scope,
        _mass=mass_matrix(middle, None),
        _states=StateChecks(promised),
    )


def reduce_builds(
    build: Callable[[Point], System],
    p: Box | None,
    order: int | None,
    error: float | None,
    band: tuple[float, float] | None,
    galerkin: bool,
) -> Reduction:
    """`reduce` for a function that gives a linear system at each p."""
    if p is None:
        raise ValueError("`p` is missing: `reduce(build)` needs a box, as in `p=(lower, upper)`.")
    if not is_eager(p, error, band):
        raise TypeError(
            "`reduce(build, ...)` cannot run under `jit`, `vmap` or `grad`. Call it outside; its "
            "`.rom` works under all three."
        )
    if (order is None) == (error is None):
        raise ValueError("Give exactly one of `order` and `error`.")
    error = None if error is None else as_fraction(error, "error")
    band = None if band is None else read_band(band)
    design = Design(np.array(parameter_box(p), float))
    if not design.dimension:
        raise ValueError("The box `p` is a single point. Pass the System `build(p)` to `reduce`.")
    with stages(False) as say:
        builds = Builds(build, say)
        first = builds(design.centre)[0]
        order = None if order is None else read_order(first, order, None)[0]
        system, points = _as_affine(builds, design)
        if system is not None:
            system = with_metadata(system, given_names(first))
            request = read_request(system, order, error, None, band, p, galerkin, None)
            return _reduce_affine(builds, request, points)
        with serial_blas():
            covered = band or _find_band(builds, [*points[:1], *design.box])
            search = Search(builds, design, points, covered, error, order, galerkin)
            return _report(search, search.run(), error, order, band is not None)
