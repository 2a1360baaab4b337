"""Finding the parts of a model that no stable, strictly proper one can approximate."""

import numpy as np

from ..._model import Roots
from ..sampling import SamplingDomain
from ..surrogate import PortLoads, ProjectedModel, Surrogate, norms
from .laurent import CLEARANCE, LaurentPart, circle, expand

_TIGHT = 1e-10
"""The surrogate's accuracy around a pole that is to be kept exactly."""
_MOST_SUSPECTS = 12
"""How many poles are refined at once; the strongest come first."""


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
    return has_fixed_poles(model) and plain and not model.full.groups


def _upper(model: ProjectedModel, values: np.ndarray) -> np.ndarray:
    return (values.imag >= 0) | (not model.full.system.is_real)


def _suspects(model: ProjectedModel, domain: SamplingDomain, goal: float) -> np.ndarray:
    """The projected model's poles on the right or far below the band that show in its response."""
    values, errors = model.roots
    sizes = np.abs(values)
    odd = (values.real > errors) & (sizes < 100 * domain.high) | (sizes < domain.low / 30)
    values = values[odd & (sizes > errors) & _upper(model, values)]
    if not len(values):
        return values
    step = 1e-6 * np.abs(values)
    above, below = (
        model.solve(domain.at(values + x), vectors=False).responses[0] for x in (step, -step)
    )
    heights = norms(above - below) * step / 2 / np.maximum(np.abs(values.real), 1e3 * step)
    peak = model.heights(domain.rows(domain.plain(2, 8))).max()
    return values[np.argsort(-heights)[: min(_MOST_SUSPECTS, int((heights > goal * peak).sum()))]]


def _settle_poles(surrogate: Surrogate, domain: SamplingDomain, goal: float) -> np.ndarray:
    """Refine at the suspects. A true pole stays where it is, and a spurious one does not."""
    proven = np.empty(0, complex)
    for _ in range(6):
        fresh = _suspects(surrogate.model, domain, goal)
        fresh = fresh[~(np.abs(fresh[:, None] - proven) < 1e-6 * np.abs(proven)).any(axis=1)]
        if not len(fresh) or surrogate.basis.is_complete:
            break
        surrogate.refine(PortLoads(domain.at(fresh + 0.01 * np.abs(fresh)), inside=0), _TIGHT)
        values, errors = surrogate.model.roots
        stayed = np.abs(values[:, None] - fresh).min(axis=1) < 1e-3 * np.abs(values) + errors
        proven = np.append(proven, values[stayed])
    return proven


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


def find_parts(
    surrogate: Surrogate, domain: SamplingDomain, goal: float, far: bool
) -> list[LaurentPart]:
    """One expansion for each such pole, and one for infinity. `far` says that the band holds all
    the dynamics. Of a conjugate pair in a real model, only the upper pole is given."""
    proven = None if surrogate.basis.is_complete else _settle_poles(surrogate, domain, goal)
    circles: list[tuple[complex, float]] = []
    roots, taken = surrogate.model.roots, np.zeros(len(surrogate.model.roots.values), bool)
    values, errors = roots
    if (zero := np.abs(values) <= errors).any():
        if proven is not None:
            # A rigid motion that the ports hardly see is the last to converge.
            zero |= np.abs(values) < np.minimum(1e6 * errors, domain.low / 30)
        taken, radius = _around(roots, 0j, np.abs(values[zero]).max(), domain.low)
        circles.append((0j, radius))
    unstable = (values.real > errors) & _upper(surrogate.model, values)
    if proven is not None and not surrogate.basis.is_complete:
        unstable &= (
            np.abs(values[:, None] - proven) < 1e-6 * np.abs(proven) + errors[:, None]
        ).any(axis=1)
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
        surrogate.refine(PortLoads(around, inside=0), _TIGHT)
    error = 0 if surrogate.basis.is_complete else 10 * _TIGHT
    return [expand(surrogate.model, domain, *x, error) for x in circles]
