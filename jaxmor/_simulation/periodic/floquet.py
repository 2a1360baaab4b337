"""The stability of periodic orbits, from their Floquet multipliers.

A small deviation from an orbit obeys `K(d/dt) x = f_x(t) x + f_v(t) x'`. The multipliers are the
eigenvalues of the matrix that advances it by one period. That is built from steps of Radau IIA,
which takes a singular leading matrix, and damps the modes that are too fast for its steps.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._model import System, companion, pencil_eigenvalues
from ..._support import (
    AnyArray,
    Real,
    Task,
    core_count,
    epsilon,
    is_traced,
    namespace,
    serial_blas,
)
from ..steppers import INTEGRATE, NODES
from .balance import Balance, Point
from .fourier import waves_at
from .orbits import Orbits, Problem, Watch
from .stacked import add_at, eigenvalues, in_groups, plain, solve

Known = dict[bytes, Complex[np.ndarray, " d*n"]]
"""Multipliers, by the bytes of their point."""

_WORK = 2**10
"""A model of n states gets up to `_WORK / n^2` steps in a period, since they cost it little."""
_MOST_STEPS = 2**12
_BATCH_ENTRIES = 2**15
"""Points are taken together up to so many entries, so that threads seldom wait for Python."""
_NEUTRAL = 1e-6
"""A multiplier may exceed 1 by this."""
_NEUTRAL_IF_FREE = 1e-4
"""The same for a free vibration, where all lie on the unit circle."""
_STEPS_FOR_GROWTH = 16
"""An unstable pole at rest gets so many steps in a period, times its modulus over omega."""
_SPLIT = 1e-3
"""How far from 1 rounding can put the multipliers of a rigid motion."""
_NEAR_FOLD = 3
"""Truncation can move the loss of stability by so many points from its fold."""


@functools.lru_cache(maxsize=8)
def _stages(steps: int, harmonics: int) -> Float[np.ndarray, "nodes rows"]:
    """The waves at the nodes of all the steps of a period."""
    times = np.arange(steps)[:, None] + NODES
    phases = 2 * np.pi / steps * times.ravel()
    return waves_at(phases, harmonics, False).values


def _powers(balance: Balance) -> Float[AnyArray, "d+1 n n"]:
    """The scaled matrix of each power of s."""
    xp = balance.xp
    coefficients = balance.system.K.coefficients
    degree = max(1, *(c.power for c in coefficients))
    blocks = [xp.zeros_like(balance.K.matrices[0])] * (degree + 1)
    for c, matrix in zip(coefficients, balance.K.matrices):
        blocks[c.power] = blocks[c.power] + c.gain(balance.p) * matrix
    return xp.stack(blocks)


def _fastest_growth(blocks: AnyArray, omega: float) -> float:
    """The largest modulus of an unstable pole at rest, which long steps would damp."""
    in_units_of_omega = [matrix * omega**k for k, matrix in enumerate(blocks)]
    try:
        poles = omega * pencil_eigenvalues(*companion(in_units_of_omega))
    except np.linalg.LinAlgError:
        return 0.0
    is_unstable = poles.real > epsilon() ** 0.4 * abs(poles)
    return abs(poles[is_unstable]).max(initial=0)


@functools.cache
def _collocation(d: int) -> Float[np.ndarray, "d+1 3 3+d"]:
    """For each derivative up to d, its values at the nodes of a step of length 1.

    They are linear in the state at the three nodes, and in the first d derivatives at the start.
    """
    values = [np.eye(3, 3 + d)]
    for k in range(d):
        values.append(np.linalg.solve(INTEGRATE, values[-1] - np.eye(1, 3 + d, 3 + k)))
    return np.array(values)


def _stage_equations(
    balance: Balance, blocks: AnyArray, steps: int, points: Float[AnyArray, "k unknowns+1"]
) -> tuple[Float[AnyArray, "k steps 3*n 3*n"], Float[AnyArray, "k steps 3*n d*n"]]:
    """The matrices of `stages X + starts y = 0` for each step.

    X holds the deviation at the three nodes, and y its first d derivatives at the step's start.
    """
    xp = balance.xp
    count = len(points)
    n = balance.system.order
    d = len(blocks) - 1
    slopes = balance.smooth_tangents(points, _stages(steps, 2 * balance.harmonics))
    slopes = slopes.reshape(count, steps, 3, -1, n, n)
    steps_per_time = steps * xp.exp(points[:, -1:]) / (2 * np.pi)
    rates = steps_per_time ** np.arange(d + 1)
    derivatives = _collocation(d) * rates[..., None, None]

    # The axes are point, step, node i, equation a, value j of X or y, and its state b. The axis of
    # the steps has length 1 for as long as they are all alike.
    equations = xp.einsum("pkij,kab->piajb", derivatives, blocks)[:, None]
    depends_on_velocity = slopes.shape[3] > 1
    if depends_on_velocity:
        velocities = derivatives[:, None, 1, :, None, :, None]
        equations = equations - velocities * slopes[:, :, :, 1, :, None]

    # The slope by the state acts only on the deviation at the same node.
    stages = xp.repeat(equations[..., :3, :], steps // equations.shape[1], axis=1)
    nodes = np.arange(3)
    every = slice(None)
    by_state = xp.moveaxis(slopes[:, :, :, 0], 2, 0)
    stages = add_at(stages, (every, every, nodes, every, nodes), -by_state)
    stages = stages.reshape(count, steps, 3 * n, 3 * n)

    starts = equations[..., 3:, :].reshape(count, -1, 3 * n, d * n)
    return stages, xp.broadcast_to(starts, (count, steps, 3 * n, d * n))


def _product(factors: Float[AnyArray, "steps k m m"]) -> Float[AnyArray, "k m m"]:
    """`factors[-1] @ ... @ factors[0]`, by pairs, so that it takes few calls."""
    xp = namespace(factors)
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        products = factors[1:paired:2] @ factors[:paired:2]
        factors = xp.concatenate([products, factors[paired:]])
    return factors[0]


@np.errstate(all="ignore")
def _multipliers(
    balance: Balance, blocks: AnyArray, steps: int, points: Float[AnyArray, "k unknowns+1"]
) -> Complex[AnyArray, "k d*n"]:
    """The eigenvalues of the monodromy matrix, which is the product of those of the steps."""
    xp = balance.xp
    n = balance.system.order
    d = len(blocks) - 1
    minus_X = solve(*_stage_equations(balance, blocks, steps, points))

    # The last node is the step's end, so the derivatives there start the next step.
    at_end = _collocation(d)[:d, -1]
    through_nodes = at_end[:, :3] @ minus_X.reshape(-1, 3, n * d * n)
    through_nodes = through_nodes.reshape(-1, steps, d * n, d * n).swapaxes(0, 1)
    direct = np.kron(at_end[:, 3:], np.eye(n))
    monodromy = _product(direct - through_nodes)

    # What overflows is unstable.
    is_finite = xp.isfinite(monodromy).all(axis=(1, 2))
    values = eigenvalues(xp.where(is_finite[:, None, None], monodromy, 0))
    return xp.where(is_finite[:, None], values, np.inf)


class _Plan(NamedTuple):
    multipliers: Callable[[Point], AnyArray]
    group: int
    """How many points that function should get at once."""


def _plan(balance: Balance, lowest: Real) -> _Plan | None:
    """For points above this frequency; `None` if their multipliers cannot be found."""
    K = balance.system.K
    n = balance.system.order
    if not (K.is_real and all(c.is_monomial for c in K.coefficients)):
        return None
    blocks = _powers(balance)
    steps = max(4 * balance.harmonics + 4, min(64, _WORK // n**2))
    growth = 0.0 if is_traced(balance.p) else _fastest_growth(blocks, float(balance.scaling.omega))
    if growth > 0:
        if _STEPS_FOR_GROWTH * growth > _MOST_STEPS * lowest:
            return None
        steps = max(steps, math.ceil(_STEPS_FOR_GROWTH * growth / lowest))
    group = max(1, _BATCH_ENTRIES // (steps * n**2))
    return _Plan(functools.partial(_multipliers, balance, blocks, steps), group)


class EarlyMultipliers:
    """Following a curve takes one core, so another finds its points' multipliers meanwhile."""

    def __init__(self) -> None:
        self.known: Known = {}
        self._balance: Balance | None = None
        self._plan: _Plan | None = None
        self._waiting: list[Point] = []
        self._task: Task[None] | None = None

    @contextlib.contextmanager
    def watching(self) -> Iterator[Watch]:
        with serial_blas():
            try:
                yield self._add
            finally:
                self._balance = None
                if self._task is not None:
                    self._task.abandon()

    def _add(self, balance: Balance, z: Point) -> None:
        if balance is not self._balance:
            # The lowest frequency is not known yet, so this skips a model that is unstable at rest.
            self._plan = _plan(balance, 0) if core_count() > 1 else None
            self._balance = balance
            self._waiting = []
            self.known = {}
        if self._plan is None:
            return
        # It is rounded as in `Orbits`, so that it can be looked up.
        self._waiting.append(balance.pack(balance.unpack(z), np.log(np.exp(z[-1]))))
        is_idle = self._task is None or self._task.is_done
        if is_idle and len(self._waiting) >= self._plan.group:
            self._task = Task(self._run, balance, self._plan, self._waiting, self.known)
            self._waiting = []

    def _run(self, balance: Balance, plan: _Plan, points: list[Point], known: Known) -> None:
        for first in range(0, len(points), plan.group):
            is_outdated = balance is not self._balance
            if is_outdated:
                return
            group = points[first : first + plan.group]
            for z, values in zip(group, plan.multipliers(np.array(group))):
                known[z.tobytes()] = values


def _all_multipliers(plan: _Plan, points: Point, known: Known) -> Complex[AnyArray, "k d*n"]:
    if is_traced(points):
        return in_groups(plan.multipliers, points, plan.group)
    missing = [z for z in points if z.tobytes() not in known]
    if missing:
        found = in_groups(plan.multipliers, np.array(missing), plan.group)
        known = known | {z.tobytes(): values for z, values in zip(missing, found)}
    return np.array([known[z.tobytes()] for z in points])


def _without_neutral(
    balance: Balance, values: Complex[AnyArray, "k d*n"]
) -> Complex[AnyArray, "k d*n"]:
    """The multipliers, with zeros for the pairs that would be exactly 1 but for errors.

    Any error splits a double multiplier 1 by its root. A rigid motion has one, and so has a free
    vibration, from a shift in time and a change of energy.
    """
    xp = balance.xp
    distance = xp.abs(values - 1)
    rank = xp.argsort(xp.argsort(distance))
    # Each of the anchor's singular values is 1 or 0.
    rigid_motions = xp.round((balance.scaling.anchor**2).sum())
    if balance.even:
        is_neutral = rank < 2 * (rigid_motions + 1)
    else:
        is_neutral = (rank < 2 * rigid_motions) & (distance < _SPLIT)
    return xp.where(is_neutral, 0, values)


def leading_multipliers(
    problem: Problem, system: System, p: Float[AnyArray, " d"], orbits: Orbits, known: Known
) -> Complex[AnyArray, " k"] | None:
    """The largest of each orbit; `None` unless K is a real polynomial in s."""
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        plan = _plan(balance, orbits.omega.min())
        if plan is None:
            return None
        points = balance.pack(orbits.states, balance.xp.log(orbits.omega))
        values = _all_multipliers(plan, points, known)
    values = _without_neutral(balance, values)
    largest = balance.xp.abs(values).argmax(axis=1)
    return balance.xp.take_along_axis(values, largest[:, None], axis=1)[:, 0]


def _fold_near(folds: tuple[int, ...], i: int) -> int | None:
    """The fold that may explain a change of stability between the points i and i + 1."""
    between = i + 0.5
    near = [fold for fold in folds if abs(fold - between) <= _NEAR_FOLD]
    return min(near, key=lambda fold: abs(fold - between), default=None)


def _match_folds(
    stable: Bool[np.ndarray, " k"], leading: Complex[AnyArray, " k"], folds: tuple[int, ...]
) -> tuple[Bool[np.ndarray, " k"], tuple[int, ...]]:
    """`stability` for a curve. At a fold a multiplier passes +1, so such a change moves there."""
    stable = stable.copy()
    unexplained = set()
    for i in np.flatnonzero(stable[1:] != stable[:-1]).tolist():
        unstable = i + 1 if stable[i] else i
        passes_one = leading[unstable].imag == 0 and leading[unstable].real > 0
        fold = _fold_near(folds, i)
        if fold is None or not passes_one:
            unexplained.add(unstable)
        elif fold <= i:
            stable[fold : i + 1] = stable[i + 1]
        else:
            stable[i + 1 : fold] = stable[i]
    stable[list(folds)] = False
    return stable, tuple(sorted(unexplained - set(folds)))


def stability(
    problem: Problem, system: System, p: Float[AnyArray, " d"], orbits: Orbits, known: Known
) -> tuple[Bool[AnyArray, " k"] | None, tuple[int, ...]]:
    """Which orbits are stable, and the unstable points next to a change that no fold explains."""
    problem, system, p = plain((problem, system, p))
    leading = leading_multipliers(problem, system, p, orbits, known)
    if leading is None:
        return None, ()
    margin = _NEUTRAL_IF_FREE if problem.drive is None else _NEUTRAL
    stable = namespace(leading).abs(leading) <= 1 + max(margin, epsilon() ** 0.5)
    if orbits.tangent is None:
        return stable, ()
    return _match_folds(np.asarray(stable), leading, orbits.folds)
