"""Solving with as many harmonics as an error needs, and solving again on another model.

The error of h harmonics is measured by solving with 2h + 1. That is costly, so on a long curve it
is done where a cheap indicator is largest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._model import System, forms_of, terms_of
from ..._support import AnyArray, epsilon, is_traced, ratio, serial_blas
from .balance import Balance, Point
from .fourier import as_harmonics, jumps, peaks_of, resize, waves
from .orbits import Orbits, Problem
from .stacked import in_groups, plain, solve

_MOST_UNKNOWNS = 2500
"""Harmonics are added up to this size, at which a point takes about a second."""
_HARMONICS = (3, 7, 11, 15, 23, 31, 47, 63, 95, 127)
"""The numbers that are tried in turn."""
_FEW_STATES = 64
"""Up to here the first try has seven harmonics. They cost little, and see more resonances."""
_CHECKED = 3
"""The places that are checked for each of two indicators."""
_BATCH_ENTRIES = 2**16
"""The indicators of several points are found at once, while their tangents fit in a cache."""
_MARGIN = 1.5
"""Covers what 2h + 1 harmonics still lack, if the error falls at least as h^-1.6."""


def newton_tolerance(error: float) -> float:
    """That of Newton's method: far below the error, and above rounding."""
    return max(min(1e-7, 1e-3 * error), epsilon() ** 0.75)


@np.errstate(all="ignore")
def _indicators(balance: Balance, z: Point) -> Float[np.ndarray, "k 2"]:
    """The response to the force's next h harmonics, with the tangent replaced by its mean.

    It is given in the outputs, and relative to the state.
    """
    h = balance.harmonics
    n_samples = len(balance.waves.values)
    sampled_force = balance.force(z).reshape(len(z), n_samples, -1)
    force = as_harmonics(waves(n_samples, 2 * h, False).analysis @ sampled_force, False)
    neglected_force = force[:, h + 1 :]

    omegas = np.exp(z[:, -1:]) * np.arange(h + 1, 2 * h + 1)
    mean_tangents = balance.smooth_tangents(z, np.eye(1, 4 * h + 1))
    K = balance.K.blocks(balance.K.weights(omegas)) - mean_tangents[:, :, 0]
    depends_on_velocity = mean_tangents.shape[2] > 1
    if depends_on_velocity:
        K -= 1j * omegas[..., None, None] * mean_tangents[:, :, 1]
    X = solve(K, neglected_force[..., None])[..., 0]
    Y = balance.C.apply(balance.C.weights(omegas), X)

    in_outputs = np.abs(Y).sum(axis=1).max(axis=1)
    in_states = ratio(np.linalg.norm(X, axis=(1, 2)), np.linalg.norm(z[:, :-1], axis=1))
    return np.column_stack([in_outputs, in_states])


def _highest_maxima(y: np.ndarray) -> list[int]:
    padded = np.pad(y, 1, constant_values=-1)
    is_maximum = (y > padded[:-2]) & (y >= padded[2:])
    maxima = np.flatnonzero(is_maximum & (y >= y.max() / 30))
    return maxima[np.argsort(-y[maxima])][:_CHECKED].tolist()


def _suspects(balance: Balance, orbits: Orbits, points: Point) -> np.ndarray:
    """The points at which the indicators have their highest maxima, and the highest peak."""
    chosen = []
    if orbits.summits:
        index, _ = orbits.summits[0]
        chosen.append(index)
    tangent_entries = len(balance.waves.values) * balance.shape[1] ** 2
    at_once = _BATCH_ENTRIES // tangent_entries
    indicators = in_groups(functools.partial(_indicators, balance), points, at_once)
    for indicator in np.nan_to_num(indicators, nan=np.inf).T:
        chosen += _highest_maxima(indicator)
    return np.unique(chosen)


def _changes(
    problem: Problem, balance: Balance, orbits: Orbits, highest: AnyArray, tolerance: float
) -> Float[AnyArray, " k"]:
    """What twice the harmonics change: in the outputs over `highest`, and in the frequency."""
    xp = balance.xp
    finer = balance.resampled(2 * balance.harmonics + 1)
    guesses = finer.pack(resize(orbits.states, finer.harmonics), xp.log(orbits.omega))
    points, found = problem.correct(finer, orbits, tolerance)
    in_outputs = peaks_of(finer.outputs(points) - finer.outputs(guesses)).max(1)
    in_outputs = in_outputs / xp.where(highest > 0, highest, 1)
    in_frequency = xp.abs(points - guesses)[:, -1]
    change = xp.maximum(in_outputs, in_frequency)
    return xp.where(found, _MARGIN * change + tolerance, np.inf)


def _has_corners(balance: Balance, points: Point) -> bool:
    """Whether the tangent jumps along these orbits, so that closer samples differ as much."""
    if balance.forces.is_polynomial or balance.cornered:
        return False
    if is_traced(points):
        return not all(form.is_smooth for form in forms_of(balance.system))
    closer = waves(4 * len(balance.waves.values), balance.harmonics, balance.even)
    for z in points:
        slopes = balance.tangents(balance.motion(z, closer))
        if jumps(slopes):
            return True
    return False


class _Solved(NamedTuple):
    orbits: Orbits
    checked: Orbits
    """Those among them at which the error was measured."""
    highest: AnyArray
    """The highest peak, which that error is relative to."""


def _solve_with(problem: Problem, balance: Balance, error: float) -> _Solved:
    """The orbits with the harmonics of this balance, and their error."""
    tolerance = newton_tolerance(error)
    orbits = problem.follow(balance, tolerance)._replace(cornered=balance.cornered)
    points = balance.pack(orbits.states, balance.xp.log(orbits.omega))
    highest = peaks_of(balance.outputs(points)).max()
    if balance.forces.is_zero:
        return _Solved(orbits._replace(error=tolerance), orbits, highest)

    checked = orbits
    if orbits.tangent is not None:
        suspects = _suspects(balance, orbits, points)
        checked = orbits.take(suspects)
        points = points[suspects]
    if _has_corners(balance, points):
        cornered = balance.resampled(balance.harmonics, cornered=True)
        return _solve_with(problem, cornered, error)
    estimate = _changes(problem, balance, checked, highest, tolerance).max()
    return _Solved(orbits._replace(error=estimate), checked, highest)


def _harmonics_to_try(
    system: System, harmonics: int | None, fewest: int, periods: int
) -> list[int]:
    """They are counted per period of the input, and returned per period of the motion."""
    if not terms_of(system):
        return [fewest * periods]
    if harmonics is not None:
        # A great number is approached in steps, since the last ones may change nothing.
        lower = [h for h in _HARMONICS[3::2] if 2 * h <= harmonics]
        return [h * periods for h in [*lower, harmonics]]
    n = system.order * periods
    first = max(fewest, 7 if n <= _FEW_STATES else 3)
    affordable = [h for h in _HARMONICS if h > first and (2 * h + 1) * n <= _MOST_UNKNOWNS]
    return [h * periods for h in [first, *affordable]]


def _with_enough_harmonics(
    problem: Problem,
    balance: Balance,
    solved: _Solved,
    counts: list[int],
    goal: float,
    tolerance: float,
) -> Balance:
    """The balance for the first of these counts that meets the goal at the checked points.

    A count at which one of them is lost is taken too, and so is the last.
    """
    checked = solved.checked
    for count in counts:
        balance = balance.resampled(count, solved.orbits.cornered)
        points, found = problem.correct(balance, checked, tolerance)
        checked = checked._replace(omega=np.exp(points[:, -1]), states=balance.unpack(points))
        if not found.all() or count == counts[-1]:
            break
        if _changes(problem, balance, checked, solved.highest, tolerance).max() <= goal:
            break
    return balance


def find_orbits(
    problem: Problem,
    system: System,
    p: Float[AnyArray, " d"],
    error: float,
    harmonics: int | None = None,
    fewest: int = 1,
    suffices: Callable[[Orbits], bool] = lambda _: False,
) -> Orbits:
    """The orbits of a problem and their `.error`, without derivatives.

    Unless `harmonics` fixes their number, it rises from at least `fewest` until `error` is met,
    no more are affordable, or `suffices` accepts the orbits; that sees each curve. Of a fixed
    number, those are left out that change less than Newton's method resolves. Nothing here warns:
    the caller reads `.failure` and `.error`.
    """
    problem, system, p = plain((problem, system, p))
    counts = _harmonics_to_try(system, harmonics, fewest, problem.periods)
    if is_traced(p):
        counts = [harmonics or counts[0]]
    tolerance = newton_tolerance(error)
    goal = error if harmonics is None else 2 * tolerance
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance(system, p, counts[0])
        failures = 0
        while True:
            solved = _solve_with(problem, balance, error)
            orbits = solved.orbits
            higher_counts = [count for count in counts if count > balance.harmonics]
            if suffices(orbits) or not higher_counts or orbits.error <= goal:
                return orbits
            # Too few harmonics can end a curve early. If more do not help, the cause is elsewhere.
            if orbits.failure is not None:
                failures += 1
            if failures > 1 and harmonics is None:
                return orbits
            # The worst points tell how many are needed, before the whole curve is followed again.
            balance = _with_enough_harmonics(
                problem, balance, solved, higher_counts, goal, tolerance
            )


def truncation_errors(
    problem: Problem, system: System, p: np.ndarray, orbits: Orbits, highest: float, error: float
) -> Float[np.ndarray, " k"]:
    """What higher harmonics change in each of these orbits, where the curve's peak is `highest`."""
    problem, system, p = plain((problem, system, p))
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        changes = _changes(problem, balance, orbits, np.asarray(highest), newton_tolerance(error))
        return np.asarray(changes)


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
        points, found = problem.correct(balance, orbits, newton_tolerance(error))
    omega = np.exp(points[:, -1])
    states = balance.unpack(points)
    return Orbits(omega, states, orbits.tangent, cornered=orbits.cornered), np.asarray(found)
