"""The free vibration of an undamped second-order model, followed from one of its linear modes.

Such a model is reversible, so the orbit that starts at rest is even in time. A series of cosines
therefore needs no condition on its phase. The steps are in the peak and not in arclength, which
would turn into every narrow internal resonance on the way.

It has static shapes, and runs in NumPy for concrete values and in JAX for traced ones.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._model import Coefficient, MatrixSum, System
from ..._support import AnyArray, Real, epsilon, fail_if, is_traced, namespace
from .balance import Balance, Point, dense_matrices, equilibrate, finish_scaling, unit_scaling
from .fourier import peak_weights, peaks_of, resize
from .orbits import Condition, Orbits, Problem, Watch
from .stacked import eigen, for_each, solve

T = TypeVar("T")

_CHANGE = 0.1
"""The most by which shape and frequency may differ from their prediction, to be the same branch."""
_STUCK = 1e-3
"""A relative step in the peak below which the branch is taken to have turned back."""
_LEAPS = 6
"""From there, so many steps of 1%, 2%, 4%, ... try to reach its other side."""
_ATTEMPTS = 300
_ITERATIONS = 10


def without_damping(system: System) -> System:
    """The system with only the mass and the stiffness in K, whose real parts the balance takes."""
    K = system.K
    if not all(c.tau is None and not c.is_opaque and c.power <= 2 for c in K.coefficients) or all(
        c.power < 2 or c.alpha is not None for c in K.coefficients
    ):
        raise ValueError(
            "`backbone` needs a second-order `system`, whose K is s^2 M + damping + stiffness, "
            "with no delay and no other function of s."
        )
    kept = [x for x in zip(K.coefficients, K.matrices) if x[0].is_monomial and x[0].power != 1]
    return eqx.tree_at(lambda x: x.K, system, MatrixSum(*zip(*kept)))


def _while(condition: Callable[[T], Real], body: Callable[[T], T], state: T) -> T:
    if is_traced(state):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def _linear_mode(system: System, p: AnyArray, mode: int) -> tuple[Real, AnyArray]:
    """Its frequency and its shape. Rigid motions are not counted."""
    xp, matrices = namespace(p), dense_matrices(system.K)

    def block(power: int) -> AnyArray:
        weights: list[tuple[Coefficient, AnyArray]] = list(zip(system.K.coefficients, matrices))
        return sum(c.gain(p) * (c.power == power) * A for c, A in weights).real  # type: ignore

    rows, columns = equilibrate(xp.abs(block(0)))
    K, M = (rows[:, None] * block(power) * columns for power in (0, 2))
    unit = 1 / abs(M).max()
    # The inverse problem gives the lowest modes of a stiff model to full accuracy.
    shift = unit * epsilon() ** 0.5
    values, vectors = eigen(xp.nan_to_num(solve(K + shift * M, M)))
    squares = 1 / xp.where(values.real > 0, values.real, -1 / unit) - shift
    squares = xp.where(squares > 500 * epsilon() * unit, squares, np.inf)
    index = xp.argsort(squares)[mode]
    message = f"`mode` is {mode}, but the linear model has fewer modes that vibrate."
    square = fail_if(squares[index], ~xp.isfinite(squares[index]), message)
    return xp.sqrt(square), columns * vectors[:, index].real


def _peak_equation(balance: Balance, z: Point) -> tuple[Real, Point, AnyArray]:
    """The peak of the first output, its gradient, and its weights."""
    Y = balance.outputs(z)[:, :1]
    weights = peak_weights(Y)[:, 0]
    return (weights @ Y[:, 0]).real, (weights @ balance.output_jacobian(z)[:, 0]).real, weights


def _distance(a: Point, b: Point) -> Real:
    xp = namespace(a, b)
    return xp.hypot(xp.linalg.norm((a - b)[:-1]) / xp.linalg.norm(b[:-1]), a[-1] - b[-1])


def _newton(balance: Balance, z: Point, peak: Real, tolerance: float) -> tuple[Point, Real]:
    xp = balance.xp

    def iterate(state: tuple[Point, Real, Real]) -> tuple[Point, Real, Real]:
        z, _, count = state
        value, gradient, _ = _peak_equation(balance, z)
        unit = xp.linalg.norm(gradient)
        matrix = xp.concatenate([balance.jacobian(z), gradient[None] / unit])
        new = z - solve(matrix, xp.append(balance.residual(z), (value - peak) / unit))
        return new, _distance(new, z), count + 1

    def continues(state: tuple[Point, Real, Real]) -> Real:
        _, size, count = state
        # Convergence is quadratic, so the error is far below the last step.
        return (size > 10 * tolerance) & (size < 10) & (count < _ITERATIONS)

    z, size, _ = _while(continues, iterate, (z, xp.ones(()), xp.zeros((), int)))
    return z, size <= max(10 * tolerance, epsilon() ** 0.4)


class _Progress(NamedTuple):
    shape: Point
    """The last point, with its states divided by its peak."""
    slope: Point
    peak: Real
    step: Real
    leaps: Real
    attempts: Real


class Free(Problem):
    peaks: Float[AnyArray, " k"]
    mode: int = eqx.field(static=True)

    @property
    def drive(self) -> None:
        return None

    @property
    def level(self) -> Float[AnyArray, " k"]:
        return self.peaks

    def model_of(self, system: System) -> System:
        return without_damping(system)

    def _start(self, balance: Balance, omega: Real, shape: AnyArray) -> Point:
        """The linear mode, with a peak of 1."""
        first = (np.arange(balance.harmonics + 1) == 1)[:, None]
        z = balance.pack(first * shape, balance.xp.log(omega))
        peak, gradient, _ = _peak_equation(balance, z)
        reach = balance.xp.linalg.norm(gradient[:-1]) * balance.xp.linalg.norm(z[:-1])
        message = f"The first output does not move in mode {self.mode}, so `peaks` cannot size it."
        peak = fail_if(peak, ~(peak > epsilon() ** 0.5 * reach), message)
        return balance.xp.append(z[:-1] / peak, z[-1])

    def balance(self, system: System, p: Float[AnyArray, " d"], harmonics: int) -> Balance:
        omega, shape = _linear_mode(system, p, self.mode)
        rough = Balance(system, p, None, 1, unit_scaling(system, p, omega))
        size = rough.xp.linalg.norm(self._start(rough, omega, shape)[:-1]) * self.peaks.max()
        return Balance(system, p, None, harmonics, finish_scaling(rough, size))

    def follow(self, balance: Balance, tolerance: float, watch: Watch) -> Orbits:
        xp = balance.xp
        start = self._start(balance, *_linear_mode(balance.system, balance.p, self.mode))
        is_state = np.arange(len(start)) < len(start) - 1

        def attempt(now: _Progress, target: Real) -> _Progress:
            stuck, gap = now.step < _STUCK * now.peak, target - now.peak
            step = xp.where(stuck, 0.01 * 2.0**now.leaps * now.peak, now.step)
            peak = xp.where(stuck | (xp.abs(gap) > step), now.peak + xp.sign(gap) * step, target)
            sizes = xp.where(is_state, peak, 1)
            guess = now.shape + now.slope * (peak - now.peak) * ~stuck
            z, converged = _newton(balance, guess * sizes, peak, tolerance)
            change = _distance(z / sizes, guess)
            slope = (z / sizes - now.shape) / (peak - now.peak) * ~stuck
            growth = xp.where(change < _CHANGE / 4, 2, 1)
            step = xp.minimum(step * growth, xp.maximum(peak, now.peak))
            taken = _Progress(z / sizes, slope, peak, step, 0 * now.leaps, now.attempts)
            shorter = xp.minimum(now.step, xp.abs(gap)) / 3
            missed = now._replace(step=shorter, leaps=now.leaps + stuck)
            good = converged & (change < _CHANGE * xp.where(stuck, 4, 1))
            new = _Progress(*(xp.where(good, a, b) for a, b in zip(taken, missed)))
            return new._replace(attempts=now.attempts + 1)

        def reach(now: _Progress, target: Real) -> tuple[_Progress, tuple[Point, Real]]:
            def continues(now: _Progress) -> Real:
                return (now.peak != target) & (now.leaps < _LEAPS) & (now.attempts < _ATTEMPTS)

            now = _while(continues, lambda x: attempt(x, target), now)
            reached = now.peak == target
            now = now._replace(attempts=now.attempts * ~reached)
            return now, (now.shape * xp.where(is_state, target, 1), reached)

        order, none = xp.argsort(self.peaks), xp.zeros((), int)
        now = _Progress(start, 0 * start, xp.zeros(()), self.peaks.min(), none, none)
        if xp is np:
            found = []
            for target in self.peaks[order]:
                now, point = reach(now, target)
                found.append(point)
            z, reached = map(np.array, zip(*found))
        else:
            now, (z, reached) = jax.lax.scan(reach, now, self.peaks[order])  # type: ignore[arg-type]
        z, reached = z[xp.argsort(order)], reached[xp.argsort(order)]
        cause = "the peak stops rising along it, or Newton's method fails"
        failure = None
        if xp is not np:
            z = fail_if(z, ~reached, f"The backbone does not reach all `peaks`: {cause}.")
        elif not reached.all():
            z, omega = z[reached], np.exp(now.shape[-1])
            failure = f"The backbone ends at omega = {omega:.6g} and peak {now.peak:.6g}: {cause}."
            if not reached.any():
                raise ValueError(f"{failure} That is below all `peaks`.")
        return Orbits(xp.exp(z[:, -1]), balance.unpack(z), failure=failure)

    def correct(
        self, balance: Balance, orbits: Orbits, tolerance: float
    ) -> tuple[Point, Bool[AnyArray, " k"]]:
        """Each point keeps the peak that its guess has."""

        def one(guess: Point) -> tuple[Point, Real]:
            z, converged = _newton(balance, guess, peaks_of(balance.outputs(guess))[0], tolerance)
            return balance.xp.where(converged, z, guess), converged

        states = resize(orbits.states, balance.harmonics)
        return for_each(one, balance.pack(states, balance.xp.log(orbits.omega)))

    def condition(self, balance: Balance, orbits: Orbits, points: Point) -> Condition:
        """A point keeps its peak."""
        _, gradient, weights = for_each(lambda z: _peak_equation(balance, z), points)
        count, size = points.shape
        first = np.eye(2, 1)[:, None] * np.eye(1, balance.system.n_outputs)
        which, none = np.arange(count)[:, None].repeat(2, 1), np.zeros((count, 2, size - 1))
        return Condition(gradient, points[:0], which, weights[:, None, :, None] * first, none)
