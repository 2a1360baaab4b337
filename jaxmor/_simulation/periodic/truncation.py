"""Solving with as many harmonics as an error needs, and solving again on another model.

The error of h harmonics is measured by solving with 2h + 1. That is costly, so on a long curve it
is done where a cheap indicator is largest.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._model import System, forms_of, terms_of
from ..._support import AnyArray, epsilon, is_traced, ratio, serial_blas
from .balance import Balance, Point
from .fourier import as_harmonics, peaks_of, resize, waves
from .orbits import Orbits, Problem, Watch
from .stacked import in_groups, plain, solve

_MOST_UNKNOWNS = 2500
"""Harmonics are added up to this size, at which a point takes about a second."""
_HARMONICS = (3, 7, 11, 15, 23, 31, 47, 63, 95, 127)
_FEW_STATES = 64
"""Up to here the first try has seven harmonics. They cost little, and see more resonances."""
_CHECKED = 3
"""The places that are checked for each of two indicators."""
_BATCH_ENTRIES = 2**16
"""The indicators of several points are found at once, while their tangents fit in a cache."""
_MARGIN = 1.5
"""Covers what 2h + 1 harmonics still lack, if the error falls at least as h^-1.6."""


def _tolerance(error: float) -> float:
    return max(min(1e-7, 1e-3 * error), epsilon() ** 0.75)


@np.errstate(all="ignore")
def _indicators(balance: Balance, z: Point) -> Float[np.ndarray, "k 2"]:
    """The response to the force's next h harmonics, with the tangent replaced by its mean.

    It is given in the outputs, and relative to the state.
    """
    h, samples = balance.harmonics, len(balance.waves.values)
    force = waves(samples, 2 * h, False).analysis @ balance.force(z).reshape(len(z), samples, -1)
    mean = balance.smooth_tangents(z, np.eye(1, 4 * h + 1))
    omegas = np.exp(z[:, -1:]) * np.arange(h + 1, 2 * h + 1)
    K = balance.K.blocks(balance.K.weights(omegas)) - mean[:, :, 0]
    if mean.shape[2] > 1:
        K -= 1j * omegas[..., None, None] * mean[:, :, 1]
    X = solve(K, as_harmonics(force, False)[:, h + 1 :, :, None])[..., 0]
    Y = balance.C.apply(balance.C.weights(omegas), X)
    states = ratio(np.linalg.norm(X, axis=(1, 2)), np.linalg.norm(z[:, :-1], axis=1))
    return np.column_stack([np.abs(Y).sum(1).max(1), states])


def _suspects(balance: Balance, orbits: Orbits, points: Point) -> np.ndarray:
    """The points at which the indicators have their highest maxima, and the highest peak."""
    chosen = [i for i, _ in orbits.summits[:1]]
    size = _BATCH_ENTRIES // (len(balance.waves.values) * balance.shape[1] ** 2)
    indicators = in_groups(functools.partial(_indicators, balance), points, size)
    for y in np.nan_to_num(indicators, nan=np.inf).T:
        padded = np.pad(y, 1, constant_values=-1)
        tops = np.flatnonzero((y > padded[:-2]) & (y >= padded[2:]) & (y >= y.max() / 30))
        chosen += tops[np.argsort(-y[tops])][:_CHECKED].tolist()
    return np.unique(chosen)


def _changes(
    problem: Problem, balance: Balance, orbits: Orbits, highest: AnyArray, tolerance: float
) -> Float[AnyArray, " k"]:
    """What twice the harmonics change: in the outputs over `highest`, and in the frequency."""
    xp, finer = balance.xp, balance.resampled(2 * balance.harmonics + 1)
    guesses = finer.pack(resize(orbits.states, finer.harmonics), xp.log(orbits.omega))
    points, found = problem.correct(finer, orbits, tolerance)
    change = peaks_of(finer.outputs(points) - finer.outputs(guesses)).max(1)
    change = xp.maximum(change / xp.where(highest > 0, highest, 1), xp.abs(points - guesses)[:, -1])
    return xp.where(found, _MARGIN * change + tolerance, np.inf)


def _has_corners(balance: Balance, points: Point) -> bool:
    """Whether the tangent jumps along these orbits, so that closer samples differ as much."""
    if balance.forces.is_polynomial or balance.cornered:
        return False
    if is_traced(points):
        return not all(form.is_smooth for form in forms_of(balance.system))
    at = waves(4 * len(balance.waves.values), balance.harmonics, balance.even)
    for z in points:
        slopes = balance.tangents(balance.motion(z, at))
        fine, coarse = (abs(x - np.roll(x, 1, 0)).max() for x in (slopes, slopes[::4]))
        if fine > coarse / 2 + epsilon() ** 0.5:
            return True
    return False


def _solve_with(
    problem: Problem, balance: Balance, error: float, watch: Watch
) -> tuple[Orbits, Orbits, AnyArray]:
    """The orbits, those among them that were checked, and the highest peak."""
    tolerance = _tolerance(error)
    orbits = checked = problem.follow(balance, tolerance, watch)._replace(cornered=balance.cornered)
    points = balance.pack(orbits.states, balance.xp.log(orbits.omega))
    highest = peaks_of(balance.outputs(points)).max()
    if balance.forces.is_zero:
        return orbits._replace(error=tolerance), checked, highest
    if orbits.tangent is not None:
        suspects = _suspects(balance, orbits, points)
        checked, points = orbits.take(suspects), points[suspects]
    if _has_corners(balance, points):
        return _solve_with(
            problem, balance.resampled(balance.harmonics, cornered=True), error, watch
        )
    estimate = _changes(problem, balance, checked, highest, tolerance).max()
    return orbits._replace(error=estimate), checked, highest


def find_orbits(
    problem: Problem,
    system: System,
    p: Float[AnyArray, " d"],
    error: float,
    harmonics: int | None = None,
    fewest: int = 1,
    suffices: Callable[[Orbits], bool] = lambda _: False,
    watch: Watch = lambda balance, z: None,
) -> Orbits:
    """The orbits of a problem and their `.error`, without derivatives.

    Unless `harmonics` fixes their number, it rises from at least `fewest` until `error` is met,
    no more are affordable, or `suffices` accepts the orbits; that sees each curve. Nothing here
    warns: the caller reads `.failure` and `.error`.
    """
    (problem, system, p), n = plain((problem, system, p)), system.order
    if harmonics is not None or not terms_of(system):
        counts = [harmonics or fewest]
    else:
        first = max(fewest, _HARMONICS[n <= _FEW_STATES])
        counts = [
            first,
            *(h for h in _HARMONICS if h > first and (2 * h + 1) * n <= _MOST_UNKNOWNS),
        ]
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance(system, p, counts.pop(0))
        failures = 0
        while True:
            orbits, checked, highest = _solve_with(problem, balance, error, watch)
            # Too few harmonics can end a curve early. If more do not help, the cause is elsewhere.
            failures += orbits.failure is not None
            if (
                suffices(orbits)
                or is_traced(p)
                or not counts
                or orbits.error <= error
                or failures > 1
            ):
                return orbits
            # The worst points tell how many are needed, before the whole curve is followed again.
            while counts:
                balance = balance.resampled(counts.pop(0), orbits.cornered)
                points, found = problem.correct(balance, checked, _tolerance(error))
                checked = checked._replace(
                    omega=np.exp(points[:, -1]), states=balance.unpack(points)
                )
                if not found.all() or not counts:
                    break
                if _changes(problem, balance, checked, highest, _tolerance(error)).max() <= error:
                    break


def truncation_errors(
    problem: Problem, system: System, p: np.ndarray, orbits: Orbits, highest: float, error: float
) -> Float[np.ndarray, " k"]:
    """What higher harmonics change in each of these orbits, where the curve's peak is `highest`."""
    problem, system, p = plain((problem, system, p))
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        return np.asarray(
            _changes(problem, balance, orbits, np.asarray(highest), _tolerance(error))
        )


def resolve(
    problem: Problem, system: System, p: Float[np.ndarray, " d"], orbits: Orbits, error: float
) -> tuple[Orbits, Bool[np.ndarray, " k"]]:
    """The orbits of `system` nearest to those of another model, and which were found.

    The guesses must be in its states: see `Orbits.mapped`. Where none is found, the guess stays.
    The results are for comparing models: a fold of one is only near a fold of the other.
    """
    problem, system, p = plain((problem, system, p))
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        points, found = problem.correct(balance, orbits, _tolerance(error))
    omega, states = np.exp(points[:, -1]), balance.unpack(points)
    return Orbits(omega, states, orbits.tangent, cornered=orbits.cornered), np.asarray(found)
