"""Finding the parts of a model that no stable, strictly proper one can approximate."""

from collections.abc import Sequence

import numpy as np

from ..._model import Roots
from ..._support import core_count
from ..sampling import SamplingDomain
from ..surrogate import PortLoads, ProjectedModel, Surrogate, norms
from .confirmation import confirm_unstable, ritz_residuals
from .laurent import CLEARANCE, LaurentPart, circle, expand

_TIGHT = 1e-10
"""The surrogate's accuracy around a pole that is to be kept exactly."""
_SAME = 1e-5
"""Rounding moves a triple pole by about this share."""
_MOST_SUSPECTS = 12
"""How many slow poles are refined at once; the strongest come first."""
_CONVERGED = 1e-3
"""A pole with a residual below this is tried even if it hardly shows in the response."""
_MOST_REFUTED = 2
"""The unstable poles are tried by their residuals, so after this many false ones the rest are."""


def has_fixed_poles(model: ProjectedModel) -> bool:
    """Whether K is of first or second order, without parameters and without a loss factor."""
    full = model.full
    return model.degree in (1, 2) and not full.system.n_parameters and not full.has_loss_factor


def can_split(model: ProjectedModel) -> bool:
    """Whether it also is linear, so that its response is the sum of its poles' parts."""
    system = model.full.system
    ports = (*system.B.coefficients, *system.C.coefficients)
    if model.degree == 2:
        has_plain_ports = all(kappa.is_monomial for kappa in ports)
    else:
        has_plain_ports = not any(kappa.uses_s for kappa in ports)
    return has_fixed_poles(model) and has_plain_ports and model.full.is_linear


def _upper(model: ProjectedModel, poles: np.ndarray) -> np.ndarray:
    """Which poles to look at: of a conjugate pair in a real model, only the upper one."""
    if model.full.system.is_real:
        return poles.imag >= 0
    return np.ones(len(poles), bool)


def _visible(
    model: ProjectedModel, domain: SamplingDomain, goal: float, which: np.ndarray
) -> np.ndarray:
    """Of these poles of the projected model, those that show in its response; the highest first."""
    poles, errors = model.roots
    poles = poles[which & (np.abs(poles) > errors) & _upper(model, poles)]
    if not len(poles):
        return poles
    # Beside a pole the response is its residue over the distance.
    step = 1e-6 * np.abs(poles)
    after = model.solve(domain.at(poles + step), vectors=False).responses[0]
    before = model.solve(domain.at(poles - step), vectors=False).responses[0]
    residues = norms(after - before) * step / 2
    heights = residues / np.maximum(np.abs(poles.real), 1e3 * step)

    # The highest response may be that of a growing part, or of a pole at zero.
    in_band = model.heights(domain.rows(domain.plain(per_decade=2, least=8)))
    peak = np.quantile(in_band, 0.7)
    n_visible = np.count_nonzero(heights > goal * peak)
    return poles[np.argsort(-heights)[:n_visible]]


def _is_among(
    values: np.ndarray, known: Sequence[complex], reach: np.ndarray | float = 0
) -> np.ndarray:
    """Whether each value is one of those known, to within its `reach`."""
    distances = np.abs(values[:, None] - known)
    tolerances = _SAME * np.abs(values) + reach
    return (distances < tolerances[:, None]).any(axis=1)


def _settle_slow_poles(surrogate: Surrogate, domain: SamplingDomain, goal: float) -> None:
    """Refine at the poles far below the band. A true one stays or goes to zero."""
    settled: list[complex] = []
    for _ in range(6):
        slow = np.abs(surrogate.model.roots.values) < domain.low / 30
        fresh = _visible(surrogate.model, domain, goal, slow)[:_MOST_SUSPECTS]
        fresh = fresh[~_is_among(fresh, settled)]
        if not len(fresh) or surrogate.basis.is_complete:
            break
        beside = domain.at(fresh + 0.01 * np.abs(fresh))
        surrogate.refine(PortLoads(beside, inside=0), _TIGHT)
        poles, errors = surrogate.model.roots
        has_stayed = _is_among(poles, list(fresh), 1e-3 * np.abs(poles) + errors)
        settled += list(poles[has_stayed])


def _confirm_unstable_poles(surrogate: Surrogate, domain: SamplingDomain, goal: float) -> None:
    """Try the projected model's on the full one, the best converged first."""
    model = surrogate.model
    poles, errors = model.roots
    is_unstable = (poles.real > errors) & _upper(model, poles)
    is_new = is_unstable & ~_is_among(poles, surrogate.unstable, errors)
    if not is_new.any():
        return
    guesses = poles[is_new]
    residuals = ritz_residuals(model, guesses)
    visible = _visible(model, domain, goal, is_new & (np.abs(poles) < 100 * domain.high))
    is_worth_trying = np.isin(guesses, visible) | (residuals < _CONVERGED)
    guesses = guesses[is_worth_trying][np.argsort(residuals[is_worth_trying])]

    refuted = 0
    for guess in guesses:
        pole = confirm_unstable(surrogate, complex(guess))
        if pole is None:
            refuted += 1
            if refuted == _MOST_REFUTED:
                break
        elif model.full.system.is_real and pole.imag < 0:
            surrogate.unstable.append(pole.conjugate())
        else:
            surrogate.unstable.append(pole)


def _around(roots: Roots, centre: complex, reach: float, scale: float) -> tuple[np.ndarray, float]:
    """The poles that cannot be told from the centre, and the radius of a circle around them."""
    distances = np.abs(roots.values - centre)
    members = distances <= reach
    while True:
        gap = distances[~members].min(initial=np.inf)
        if gap > CLEARANCE**2 * distances[members].max(initial=0):
            free_distance = gap if np.isfinite(gap) else scale
            return members, free_distance / CLEARANCE
        members = distances <= gap


def _at_infinity(surrogate: Surrogate, domain: SamplingDomain, far: bool) -> float | None:
    """The radius of a circle around all finite poles, if the response does not vanish beyond."""
    model = surrogate.model
    if model.degree != 1:
        return None
    if surrogate.basis.is_complete:
        sizes = np.abs(model.roots.values)
        if len(sizes) == model.order:
            return None  # No pole is at infinity.
        return CLEARANCE * (sizes.max(initial=0) or domain.high)
    radius = 10 * domain.high
    near, beyond = model.heights(domain.at(radius * np.array([1, 10])))
    return radius if far and beyond > 0.5 * near > 0 else None


def _confirm_growth(surrogate: Surrogate, domain: SamplingDomain, part: LaurentPart) -> LaurentPart:
    """The part at infinity, without any growth that the surrogate's true error could explain.

    Rounding leaves the projected E not quite singular, which adds a smooth term in s. That does
    not show in the expansion's tail, and no reduced model that kept it need be passive.
    """
    if surrogate.basis.is_complete or not part.responses[1:].any():
        return part
    rows = domain.at(np.array([part.radius]))
    B = surrogate.full.drive(False, rows.sigma, rows.p, rows.b[0])
    C = surrogate.full.drive(True, rows.sigma, rows.p, rows.c[0])
    # This far out no factors are near, so an iteration would end in this factorization too.
    factors = surrogate.factors.factor(part.radius, rows.p[0])
    true = C.T @ factors.solve(B, False, core_count())
    projected = surrogate.model.solve(rows, vectors=False).responses[0]
    error = norms(true - projected)[0]
    # A false term is about as large as the error. A solve that fails refutes nothing.
    floor = max(part.floor, 2 * float(np.nan_to_num(error, posinf=0)))
    is_kept = norms(part.responses) > floor
    is_kept[0] = True  # The constant term is no growth.
    return part._replace(responses=np.where(is_kept[:, None, None], part.responses, 0), floor=floor)


def _cluster(roots: Roots, i: int, is_real: bool) -> tuple[complex, float]:
    """The centre of the poles that rounding has split from pole i, and how far they lie from it."""
    poles, errors = roots
    close = poles[np.abs(poles - poles[i]) <= min(4 * errors[i], 0.1 * abs(poles[i]))]
    centre = complex(close.mean())
    if is_real and abs(centre.imag) <= errors[i]:
        centre = centre.real + 0j
    return centre, np.abs(close - centre).max()


def _finite_circles(
    surrogate: Surrogate, domain: SamplingDomain, searched: bool
) -> list[tuple[complex, float]]:
    """The centre and the radius of one around the poles at zero, and around each unstable one."""
    roots = surrogate.model.roots
    poles, errors = roots
    circles: list[tuple[complex, float]] = []
    is_enclosed = np.zeros(len(poles), bool)

    at_zero = np.abs(poles) <= errors
    if at_zero.any():
        if searched:
            # A rigid motion that the ports hardly see is the last to converge.
            at_zero |= np.abs(poles) < np.minimum(1e6 * errors, domain.low / 30)
        is_enclosed, radius = _around(roots, 0j, np.abs(poles[at_zero]).max(), domain.low)
        circles.append((0j, radius))

    is_unstable = (poles.real > errors) & _upper(surrogate.model, poles)
    if not surrogate.basis.is_complete:
        is_unstable &= _is_among(poles, surrogate.unstable, errors)
    for i in np.flatnonzero(is_unstable).tolist():
        if is_enclosed[i]:
            continue
        centre, reach = _cluster(roots, i, surrogate.full.system.is_real)
        members, radius = _around(roots, centre, reach, abs(centre))
        is_enclosed |= members
        circles.append((centre, min(radius, abs(centre))))
    return circles


def find_parts(
    surrogate: Surrogate, domain: SamplingDomain, goal: float, far: bool
) -> list[LaurentPart]:
    """One expansion for each such pole, and one for infinity. `far` says that the band holds all
    the dynamics. Of a conjugate pair in a real model, only the upper pole is given."""
    # Each refinement may complete the basis, so that is asked anew at each stage.
    searched = not surrogate.basis.is_complete
    if searched:
        _settle_slow_poles(surrogate, domain, goal)
    if not surrogate.basis.is_complete:
        _confirm_unstable_poles(surrogate, domain, goal)

    circles = _finite_circles(surrogate, domain, searched)
    outer_radius = _at_infinity(surrogate, domain, far)
    if outer_radius is not None:
        circles.append((complex(np.inf), outer_radius))
    if circles and not surrogate.basis.is_complete:
        # A few points on the upper half of each.
        s = np.concatenate([circle(centre, radius)[:16:3] for centre, radius in circles])
        with surrogate.basis.reserve():
            surrogate.refine(PortLoads(domain.at(s), inside=0), _TIGHT)

    error = 0 if surrogate.basis.is_complete else 10 * _TIGHT
    parts = []
    for centre, radius in circles:
        part = expand(surrogate.model, domain, centre, radius, error)
        if np.isinf(centre):
            part = _confirm_growth(surrogate, domain, part)
        parts.append(part)
    return parts
