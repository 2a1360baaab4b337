"""The stability of periodic orbits, from their Floquet multipliers.

A small deviation from an orbit obeys `K(d/dt) x = f_x(t) x + f_v(t) x'`. The multipliers are the
eigenvalues of the matrix that advances it by one period. That is built from steps of Radau IIA,
which takes a singular leading matrix, and damps the modes that are too fast for its steps.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._model import System, companion, pencil_eigenvalues
from ..._support import AnyArray, Real, epsilon, is_traced, namespace, serial_blas, side_by_side
from ..steppers import INTEGRATE, NODES
from .balance import Balance, Point
from .fourier import waves_at
from .orbits import Orbits, Problem
from .stacked import add_at, eigenvalues, in_groups, plain, solve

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
_PERSISTENT = 0.3
"""A multiplier below this modulus is too far from the unit circle to reach it between points."""


class Spectrum(NamedTuple):
    """The multipliers of one orbit."""

    leading: complex
    """The largest."""
    values: Complex[np.ndarray, " count"]
    """Those that are not far inside the unit circle."""
    vectors: Complex[np.ndarray, "d*n count"]

    @property
    def is_stable(self) -> bool:
        return abs(self.leading) <= 1 + max(_NEUTRAL, epsilon() ** 0.5)

    @property
    def turn(self) -> int:
        """1 or -1 if the leading one is real with that sign, and 0 if it is complex."""
        return 0 if self.leading.imag else int(np.sign(self.leading.real))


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


def _poles(blocks: AnyArray, omega: float) -> Complex[np.ndarray, " poles"]:
    in_units_of_omega = [matrix * omega**k for k, matrix in enumerate(blocks)]
    try:
        return omega * pencil_eigenvalues(*companion(in_units_of_omega))
    except np.linalg.LinAlgError:
        return np.zeros(0, complex)


def _fastest_growth(blocks: AnyArray, omega: float) -> float:
    """The largest modulus of an unstable pole at rest, which long steps would damp."""
    poles = _poles(blocks, omega)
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
def _monodromy(
    balance: Balance, blocks: AnyArray, steps: int, points: Float[AnyArray, "k unknowns+1"]
) -> Float[AnyArray, "k d*n d*n"]:
    """The product of the steps' matrices."""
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
    return xp.where(is_finite[:, None, None], monodromy, np.eye(d * n) / epsilon())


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


class Floquet(NamedTuple):
    """Judges the points of one balance."""

    balance: Balance
    monodromy: Callable[[Point], AnyArray]
    group: int
    """How many points that function should get at once."""

    @classmethod
    def of(cls, balance: Balance, lowest: Real) -> "Floquet | None":
        """For points above this frequency; `None` unless K is a real polynomial in s."""
        K = balance.system.K
        n = balance.system.order
        if not (K.is_real and all(c.is_monomial for c in K.coefficients)):
            return None
        blocks = _powers(balance)
        steps = max(3 * balance.harmonics + 8, min(64, _WORK // n**2))
        omega = balance.scaling.omega
        growth = 0.0 if is_traced(balance.p) else _fastest_growth(blocks, float(omega))
        if growth > 0:
            if _STEPS_FOR_GROWTH * growth > _MOST_STEPS * lowest:
                return None
            steps = max(steps, math.ceil(_STEPS_FOR_GROWTH * growth / lowest))
        group = max(1, _BATCH_ENTRIES // (steps * n**2))
        return cls(balance, functools.partial(_monodromy, balance, blocks, steps), group)

    def _spectra_of_group(self, points: Point) -> list[Spectrum]:
        values, vectors = np.linalg.eig(self.monodromy(points))
        spectra = []
        for own, shapes in zip(_without_neutral(self.balance, values + 0j), vectors):
            persists = abs(own) > _PERSISTENT
            spectra.append(Spectrum(complex(max(own, key=abs)), own[persists], shapes[:, persists]))
        return spectra

    def spectra(self, points: Point) -> list[Spectrum]:
        groups = np.array_split(points, math.ceil(len(points) / self.group))
        return [x for group in side_by_side(self._spectra_of_group, groups) for x in group]

    def is_stable(self, z: Point) -> bool:
        return self.spectra(z[None])[0].is_stable


def free_stability(
    problem: Problem, system: System, p: Float[AnyArray, " d"], orbits: Orbits
) -> Bool[AnyArray, " k"] | None:
    """Which of these free vibrations are stable, if that can be known. They may be traced."""
    problem, system, p = plain((problem, system, p))
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        floquet = Floquet.of(balance, orbits.omega.min())
        if floquet is None:
            return None
        points = balance.pack(orbits.states, balance.xp.log(orbits.omega))
        values = in_groups(lambda z: eigenvalues(floquet.monodromy(z)), points, floquet.group)
    largest = balance.xp.abs(_without_neutral(balance, values)).max(axis=1)
    return largest <= 1 + max(_NEUTRAL_IF_FREE, epsilon() ** 0.5)
