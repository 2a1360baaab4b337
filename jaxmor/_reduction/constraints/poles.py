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
    return model.degree in (1, 2) and not (
        model.full.system.n_parameters or model.full.has_loss_factor
    )


def can_split(model: ProjectedModel) -> bool:
    """Whether it also is linear, so that its response is the sum of its poles' parts."""
    system = model.full.system
    ports = (*system.B.coefficients, *system.C.coefficients)
    plain = all(k.is_monomial if model.degree == 2 else not k.uses_s for k in ports)
    return has_fixed_poles(model) and plain and model.full.is_linear


def _upper(model: ProjectedModel, values: np.ndarray) -> np.ndarray:
    return (values.imag >= 0) | (not model.full.system.is_real)


def _visible(
    model: ProjectedModel, domain: SamplingDomain, goal: float, which: np.ndarray
) -> np.ndarray:
    """Of these poles of the projected model, those that show in its response; the highest first."""
    values, errors = model.roots
    values = values[which & (np.abs(values) > errors) & _upper(model, values)]
    if not len(values):
        return values
    step = 1e-6 * np.abs(values)
    above, below = (
        model.solve(domain.at(values + x), vectors=False).responses[0] for x in (step, -step)
    )
    heights = norms(above - below) * step / 2 / np.maximum(np.abs(values.real), 1e3 * step)
    # The highest response may be that of a growing part, or of a pole at zero.
    peak = np.quantile(model.heights(domain.rows(domain.plain(2, 8))), 0.7)
    return values[np.argsort(-heights)[: int((heights > goal * peak).sum())]]


def _is_among(
    values: np.ndarray, known: Sequence[complex], reach: np.ndarray | float = 0
) -> np.ndarray:
    """Whether each value is one of those known, to within its `reach`."""
    return (_SAME * np.abs(values) + reach > np.abs(values[:, None] - known).T).any(axis=0)


def _settle_slow_poles(surrogate: Surrogate, domain: SamplingDomain, goal: float) -> None:
    """Refine at the poles far below the band. A true one stays or goes to zero."""
    settled: list[complex] = []
    for _ in range(6):
        slow = np.abs(surrogate.model.roots.values) < domain.low / 30
        fresh = _visible(surrogate.model, domain, goal, slow)[:_MOST_SUSPECTS]
        fresh = fresh[~_is_among(fresh, settled)]
        if not len(fresh) or surrogate.basis.is_complete:
            break
        surrogate.refine(PortLoads(domain.at(fresh + 0.01 * np.abs(fresh)), inside=0), _TIGHT)
        values, errors = surrogate.model.roots
        settled += list(values[_is_among(values, list(fresh), 1e-3 * np.abs(values) + errors)])


def _confirm_unstable_poles(surrogate: Surrogate, domain: SamplingDomain, goal: float) -> None:
    """Try the projected model's on the full one, the best converged first."""
    model, refuted, known = surrogate.model, 0, surrogate.unstable
    values, errors = model.roots
    new = (values.real > errors) & _upper(model, values) & ~_is_among(values, known, errors)
    if not new.any():
        return
    residuals = ritz_residuals(model, values[new])
    shown = _visible(model, domain, goal, new & (np.abs(values) < 100 * domain.high))
    worth = np.isin(values[new], shown) | (residuals < _CONVERGED)
    for guess in values[new][worth][np.argsort(residuals[worth])]:
        if (pole := confirm_unstable(surrogate, complex(guess))) is not None:
            known.append(pole.conjugate() if model.full.system.is_real and pole.imag < 0 else pole)
        elif (refuted := refuted + 1) == _MOST_REFUTED:
            break


def _around(roots: Roots, centre: complex, reach: float, scale: float) -> tuple[np.ndarray, float]:
    """The poles that cannot be told from the centre, and the radius of a circle around them."""
    distances = np.abs(roots.values - centre)
    members = distances <= reach
    while True:
        gap = distances[~members].min(initial=np.inf)
        if gap > CLEARANCE**2 * distances[members].max(initial=0):
            return members, (gap if np.isfinite(gap) else scale) / CLEARANCE
        members = distances <= gap


def _at_infinity(surrogate: Surrogate, domain: SamplingDomain, far: bool) -> float | None:
    """The radius of a circle around all finite poles, if the response does not vanish beyond."""
    model = surrogate.model
    if model.degree != 1:
        return None
    if surrogate.basis.is_complete:
        sizes = np.abs(model.roots.values)
        return (
            None if len(sizes) == model.order else CLEARANCE * (sizes.max(initial=0) or domain.high)
        )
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
    # This far out, the iterative solve of `Surrogate.verify` can miss that error.
    true = C.T @ surrogate.factors.factor(part.radius, rows.p[0]).solve(B, False, core_count())
    error = norms(true - surrogate.model.solve(rows, vectors=False).responses[0])[0]
    # A false term is about as large as the error. A solve that fails refutes nothing.
    floor = max(part.floor, 2 * float(np.nan_to_num(error, posinf=0)))
    kept = np.r_[True, norms(part.responses[1:]) > floor]
    return part._replace(responses=part.responses * kept[:, None, None], floor=floor)


def find_parts(
    surrogate: Surrogate, domain: SamplingDomain, goal: float, far: bool
) -> list[LaurentPart]:
    """One expansion for each such pole, and one for infinity. `far` says that the band holds all
    the dynamics. Of a conjugate pair in a real model, only the upper pole is given."""
    if searched := not surrogate.basis.is_complete:
        _settle_slow_poles(surrogate, domain, goal)
    if not surrogate.basis.is_complete:
        _confirm_unstable_poles(surrogate, domain, goal)
    circles: list[tuple[complex, float]] = []
    roots, taken = surrogate.model.roots, np.zeros(len(surrogate.model.roots.values), bool)
    values, errors = roots
    if (zero := np.abs(values) <= errors).any():
        if searched:
            # A rigid motion that the ports hardly see is the last to converge.
            zero |= np.abs(values) < np.minimum(1e6 * errors, domain.low / 30)
        taken, radius = _around(roots, 0j, np.abs(values[zero]).max(), domain.low)
        circles.append((0j, radius))
    unstable = (values.real > errors) & _upper(surrogate.model, values)
    if not surrogate.basis.is_complete:
        unstable &= _is_among(values, surrogate.unstable, errors)
    for i in np.flatnonzero(unstable):
        if not taken[i]:
            close = np.abs(values - values[i]) <= min(4 * errors[i], 0.1 * abs(values[i]))
            centre = complex(values[close].mean())
            centre = (
                centre
                if abs(centre.imag) > errors[i] or not surrogate.full.system.is_real
                else centre.real + 0j
            )
            members, radius = _around(
                roots, centre, np.abs(values[close] - centre).max(), abs(centre)
            )
            taken |= members
            circles.append((centre, min(radius, abs(centre))))
    if (outer := _at_infinity(surrogate, domain, far)) is not None:
        circles.append((complex(np.inf), outer))
    if circles and not surrogate.basis.is_complete:
        around = domain.at(np.concatenate([circle(*x)[:16:3] for x in circles]))
        with surrogate.basis.reserve():
            surrogate.refine(PortLoads(around, inside=0), _TIGHT)
    error = 0 if surrogate.basis.is_complete else 10 * _TIGHT
    parts = [expand(surrogate.model, domain, *x, error) for x in circles]
    return [_confirm_growth(surrogate, domain, x) if np.isinf(x.centre) else x for x in parts]
