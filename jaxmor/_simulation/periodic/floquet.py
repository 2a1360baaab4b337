"""The stability of periodic orbits, from their Floquet multipliers.

A small deviation from an orbit obeys `K(d/dt) x = f_x(t) x + f_v(t) x'`. The multipliers are the
eigenvalues of the matrix that advances it by one period. That is built from steps of Radau IIA,
which takes a singular leading matrix, and damps the modes that are too fast for its steps.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._model import System, companion, pencil_eigenvalues
from ..._support import (
    AnyArray,
    Real,
    Task,
    add_up,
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
_NEUTRAL = {False: 1e-6, True: 1e-4}
"""A multiplier may exceed 1 by this. In a free vibration all lie on the unit circle."""
_SPLIT = 1e-3
"""How far from 1 rounding can put the multipliers of a rigid motion."""
_NEAR_FOLD = 3
"""Truncation can move the loss of stability by so many points from its fold."""


@functools.lru_cache(maxsize=8)
def _stages(steps: int, harmonics: int) -> Float[np.ndarray, "nodes rows"]:
    phases = 2 * np.pi / steps * (np.arange(steps)[:, None] + NODES).ravel()
    return waves_at(phases, harmonics, False).values


def _powers(balance: Balance) -> list[AnyArray]:
    """The scaled matrix of each power of s."""
    terms = list(zip(balance.system.K.coefficients, balance.K.matrices))
    degree = max(1, *(c.power for c, _ in terms))
    return [
        add_up(c.gain(balance.p) * (c.power == k) * A for c, A in terms) for k in range(degree + 1)
    ]


def _fastest_growth(blocks: np.ndarray, omega: float) -> float:
    """The largest modulus of an unstable pole at rest, which long steps would damp."""
    with contextlib.suppress(np.linalg.LinAlgError):
        poles = omega * pencil_eigenvalues(*companion([A * omega**k for k, A in enumerate(blocks)]))
        return abs(poles[poles.real > epsilon() ** 0.4 * abs(poles)]).max(initial=0)
    return 0.0


@functools.cache
def _collocation(d: int) -> Float[np.ndarray, "d+1 3 3+d"]:
    """For each derivative up to d, its values at the nodes of a step of length 1.

    They are linear in the state at the three nodes, and in the first d derivatives at the start.
    """
    values = [np.eye(3, 3 + d)]
    for k in range(d):
        values.append(np.linalg.solve(INTEGRATE, values[-1] - np.eye(1, 3 + d, 3 + k)))
    return np.array(values)


@np.errstate(all="ignore")
def _multipliers(
    balance: Balance, blocks: AnyArray, steps: int, points: Float[AnyArray, "k unknowns+1"]
) -> Complex[AnyArray, "k d*n"]:
    xp, n, d = balance.xp, len(blocks[0]), len(blocks) - 1
    rates = (steps * xp.exp(points[:, -1:]) / (2 * np.pi)) ** np.arange(d + 1)
    stages = _stages(steps, 2 * balance.harmonics)
    slopes = balance.smooth_tangents(points, stages)
    table, nodes, every = _collocation(d), np.arange(3), slice(None)
    values = table * rates[..., None, None]
    # Equation a at node i, in state b of each unknown and then of each starting value j.
    equations = xp.einsum("pkij,kab->piajb", values, blocks)[:, None]
    slopes = slopes.reshape(len(points), steps, 3, -1, n, n)
    if slopes.shape[3] > 1:
        equations = equations - values[:, None, 1, :, None, :, None] * slopes[:, :, :, 1, :, None]
    shape = len(points), steps, 3 * n, -1
    K = xp.repeat(equations[..., :3, :], steps // equations.shape[1], axis=1)
    K = add_at(K, (every, every, nodes, every, nodes), -xp.moveaxis(slopes[:, :, :, 0], 2, 0))
    start = equations[..., 3:, :].reshape(len(points), -1, 3 * n, d * n)
    X = solve(K.reshape(shape), xp.broadcast_to(start, (*shape[:3], d * n)))
    moved = table[:d, -1, :3] @ X.reshape(-1, 3, n * d * n)
    moved = moved.reshape(-1, steps, d * n, d * n).swapaxes(0, 1)
    factors = np.kron(table[:d, -1, 3:], np.eye(n)) - moved
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = xp.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
    # What overflows is unstable.
    finite = xp.isfinite(factors[0]).all(axis=(1, 2))[:, None]
    return xp.where(finite, eigenvalues(xp.where(finite[..., None], factors[0], 0)), np.inf)


def _plan(balance: Balance, lowest: Real) -> tuple[Callable[[Point], AnyArray], int] | None:
    """The multipliers as a function of points above this frequency, and how many it should get."""
    K, n = balance.system.K, balance.system.order
    if not (K.is_real and all(c.is_monomial for c in K.coefficients)):
        return None
    blocks = balance.xp.stack(_powers(balance))
    steps = max(4 * balance.harmonics + 4, min(64, _WORK // n**2))
    if not is_traced(balance.p) and (
        growth := _fastest_growth(blocks, float(balance.scaling.omega))
    ):
        if 16 * growth > _MOST_STEPS * lowest:
            return None
        steps = max(steps, math.ceil(16 * growth / lowest))
    size = _BATCH_ENTRIES // (steps * n**2) or 1
    return functools.partial(_multipliers, balance, blocks, steps), size


class EarlyMultipliers:
    """Following a curve takes one core, so another finds its points' multipliers meanwhile."""

    def __init__(self) -> None:
        self.known: Known = {}
        self._balance: Balance | None = None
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
            self._balance, self._waiting, self.known = balance, [], {}
        if self._plan is None:
            return
        # It is rounded as in `Orbits`, so that it can be looked up.
        self._waiting.append(balance.pack(balance.unpack(z), np.log(np.exp(z[-1]))))
        multipliers, size = self._plan
        is_idle = self._task is None or self._task.is_done
        if is_idle and len(self._waiting) >= size:
            self._task = Task(self._run, balance, multipliers, size, self._waiting, self.known)
            self._waiting = []

    def _run(
        self, balance: Balance, multipliers: Callable, size: int, points: list[Point], known: Known
    ) -> None:
        for first in range(0, len(points), size):
            if balance is not self._balance:
                return
            group = points[first : first + size]
            known.update(zip((z.tobytes() for z in group), multipliers(np.array(group))))


def leading_multipliers(
    problem: Problem, system: System, p: Float[AnyArray, " d"], orbits: Orbits, known: Known
) -> Complex[AnyArray, " k"] | None:
    """The largest of each orbit; `None` unless K is a real polynomial in s."""
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        if (plan := _plan(balance, orbits.omega.min())) is None:
            return None
        xp, (function, size) = balance.xp, plan
        points = balance.pack(orbits.states, xp.log(orbits.omega))
        if is_traced(points):
            values = in_groups(function, points, size)
        else:
            if rest := [z for z in points if z.tobytes() not in known]:
                found = in_groups(function, np.array(rest), size)
                known = known | {z.tobytes(): x for z, x in zip(rest, found)}
            values = np.array([known[z.tobytes()] for z in points])
    # Any error splits a double multiplier 1 by its root. A rigid motion has one, and so has a free
    # vibration, from a shift in time and a change of energy.
    doubles, distance = (
        balance.even + xp.round((balance.scaling.anchor**2).sum()),
        xp.abs(values - 1),
    )
    neutral = xp.argsort(xp.argsort(distance)) < 2 * doubles
    values = xp.where(neutral & (balance.even | (distance < _SPLIT)), 0, values)
    return xp.take_along_axis(values, abs(values).argmax(1)[:, None], 1)[:, 0]


def stability(
    problem: Problem, system: System, p: Float[AnyArray, " d"], orbits: Orbits, known: Known
) -> tuple[Bool[AnyArray, " k"] | None, tuple[int, ...]]:
    """Which orbits are stable, and the unstable points next to a change that no fold explains."""
    problem, system, p = plain((problem, system, p))
    leading = leading_multipliers(problem, system, p, orbits, known)
    if leading is None:
        return None, ()
    stable = namespace(leading).abs(leading) <= 1 + max(
        _NEUTRAL[problem.drive is None], epsilon() ** 0.5
    )
    if orbits.tangent is None:
        return stable, ()
    stable, folds, others = np.array(stable), np.array(orbits.folds, int), []
    for i in np.flatnonzero(stable[1:] != stable[:-1]).tolist():
        unstable = i + int(stable[i])
        fold = folds[abs(folds - i - 0.5).argmin()] if len(folds) else -len(stable)
        # At a fold a multiplier passes through +1, and the change is moved there.
        through_one = leading[unstable].imag == 0 and leading[unstable].real > 0
        if not through_one or abs(fold - i - 0.5) > _NEAR_FOLD:
            others.append(unstable)
        elif fold <= i:
            stable[fold : i + 1] = stable[i + 1]
        else:
            stable[i + 1 : fold] = stable[i]
    stable[folds] = False
    return stable, tuple(sorted(set(others) - set(orbits.folds)))
