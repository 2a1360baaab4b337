"""The free vibration of an undamped second-order model, followed from one of its linear modes.

Such a model is reversible, so the orbit that starts at rest is even in time. A series of cosines
therefore needs no condition on its phase. The steps are in the peak and not in arclength, which
would turn into every narrow internal resonance on the way.

It has static shapes, and runs in NumPy for concrete values and in JAX for traced ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._model import MatrixSum, System
from ..._support import AnyArray, Real, epsilon, fail_if, is_traced, namespace
from .balance import Balance, Point, dense_matrices, equilibrate, finish_scaling, unit_scaling
from .fourier import peak_weights, peaks_of, resize
from .orbits import Condition, Orbits, Problem
from .stacked import eigen, for_each, solve
from .step import linearize_at

T = TypeVar("T")

_CHANGE = 0.1
"""The most by which shape and frequency may differ from their prediction, to be the same branch."""
_STUCK = 1e-3
"""A relative step in the peak below which the branch is taken to have turned back."""
_LEAPS = 6
"""From there, so many steps of 1%, 2%, 4%, ... try to reach its other side."""
_ATTEMPTS = 300
"""The most steps on the way from one peak that was asked for to the next."""
_ITERATIONS = 10
"""The most of Newton's method. A step that needs more is shortened."""


def _without_damping(system: System) -> System:
    """The system with only the mass and the stiffness in K, whose real parts the balance takes."""
    K = system.K
    only_powers = all(c.tau is None and not c.is_opaque and c.power <= 2 for c in K.coefficients)
    if not only_powers or not any(c.power == 2 and c.alpha is None for c in K.coefficients):
        raise ValueError(
            "`backbone` needs a second-order `system`, whose K is s^2 M + damping + stiffness, "
            "with no delay and no other function of s."
        )
    kept = [(c, A) for c, A in zip(K.coefficients, K.matrices) if c.is_monomial and c.power != 1]
    coefficients, matrices = zip(*kept)
    return eqx.tree_at(lambda x: x.K, system, MatrixSum(coefficients, matrices))


def _while(condition: Callable[[T], Real], body: Callable[[T], T], state: T) -> T:
    if is_traced(state):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def _stiffness_and_mass(system: System, p: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The real parts of the matrices of `s^0` and of `s^2`."""
    matrices = dense_matrices(system.K)

    def matrix_of(power: int) -> AnyArray:
        total = namespace(p).zeros_like(matrices[0])
        for coefficient, matrix in zip(system.K.coefficients, matrices):
            if coefficient.power == power:
                total = total + coefficient.gain(p) * matrix
        return total.real

    return matrix_of(0), matrix_of(2)


def _linear_mode(system: System, p: AnyArray, mode: int) -> tuple[Real, AnyArray]:
    """The frequency and the shape in `K x = omega^2 M x`. Rigid motions are not counted."""
    xp = namespace(p)
    K, M = _stiffness_and_mass(system, p)
    row_scale, column_scale = equilibrate(xp.abs(K))
    K = row_scale[:, None] * K * column_scale
    M = row_scale[:, None] * M * column_scale
    unit = 1 / abs(M).max()

    # The inverse problem gives the lowest modes of a stiff model to full accuracy.
    shift = unit * epsilon() ** 0.5
    inverses, vectors = eigen(xp.nan_to_num(solve(K + shift * M, M)))
    squares = 1 / xp.where(inverses.real > 0, inverses.real, -1 / unit) - shift
    vibrates = squares > 500 * epsilon() * unit
    squares = xp.where(vibrates, squares, np.inf)

    index = xp.argsort(squares)[mode]
    message = f"`mode` is {mode}, but the linear model has fewer modes that vibrate."
    square = fail_if(squares[index], ~xp.isfinite(squares[index]), message)
    return xp.sqrt(square), column_scale * vectors[:, index].real


def _peak_equation(balance: Balance, z: Point) -> tuple[Real, Point, AnyArray]:
    """The peak of the first output, its gradient, and its weights."""
    Y = balance.outputs(z)[:, :1]
    weights = peak_weights(Y)[:, 0]
    peak = (weights @ Y[:, 0]).real
    gradient = (weights @ balance.output_jacobian(z)[:, 0]).real
    return peak, gradient, weights


def _distance(a: Point, b: Point) -> Real:
    """The relative change of the states and of the frequency, whose logarithm comes last."""
    xp = namespace(a, b)
    in_states = xp.linalg.norm((a - b)[:-1]) / xp.linalg.norm(b[:-1])
    return xp.hypot(in_states, a[-1] - b[-1])


def _newton(balance: Balance, z: Point, peak: Real, tolerance: float) -> tuple[Point, Real]:
    """The point near `z` that is in balance and has this peak, and whether it was found."""
    xp = balance.xp

    def iterate(state: tuple[Point, Real, Real]) -> tuple[Point, Real, Real]:
        z, _, count = state
        value, gradient, _ = _peak_equation(balance, z)
        unit = xp.linalg.norm(gradient)
        linear = linearize_at(balance, z, gradient / unit)
        new = z - linear.correction(z, excess=(value - peak) / unit)
        return new, _distance(new, z), count + 1

    def continues(state: tuple[Point, Real, Real]) -> Real:
        _, last_step, count = state
        # Convergence is quadratic, so the error is far below the last step.
        return (last_step > 10 * tolerance) & (last_step < 10) & (count < _ITERATIONS)

    z, last_step, _ = _while(continues, iterate, (z, xp.ones(()), xp.zeros((), int)))
    return z, last_step <= max(10 * tolerance, epsilon() ** 0.4)


class _Progress(NamedTuple):
    """How far the backbone has been followed."""

    shape: Point
    """The last point, with its states divided by its peak."""
    slope: Point
    """The derivative of the shape to the peak, from the last two points."""
    peak: Real
    step: Real
    """The next change of the peak."""
    leaps: Real
    """Those that have failed since the last point."""
    attempts: Real
    """The steps since the last peak that was asked for."""


def _sizes(balance: Balance, shape: Point, peak: Real) -> Point:
    """The factors from a shape to the point with this peak. The frequency's is 1."""
    is_state = np.arange(len(shape)) < len(shape) - 1
    return balance.xp.where(is_state, peak, 1)


def _attempt(balance: Balance, tolerance: float, target: Real, now: _Progress) -> _Progress:
    """One step towards the target peak: predict the shape, correct it, and adapt the step."""
    xp = balance.xp
    leaping = now.step < _STUCK * now.peak
    gap = target - now.peak
    step = xp.where(leaping, 0.01 * 2.0**now.leaps * now.peak, now.step)
    takes_whole_step = leaping | (xp.abs(gap) > step)
    peak = xp.where(takes_whole_step, now.peak + xp.sign(gap) * step, target)

    # A slope from one side of a turn tells nothing of the other.
    guess = xp.where(leaping, now.shape, now.shape + now.slope * (peak - now.peak))
    sizes = _sizes(balance, guess, peak)
    z, converged = _newton(balance, guess * sizes, peak, tolerance)
    shape = z / sizes
    change = _distance(shape, guess)
    is_accepted = converged & (change < _CHANGE * xp.where(leaping, 4, 1))

    growth = xp.where(change < _CHANGE / 4, 2, 1)
    accepted = _Progress(
        shape=shape,
        slope=xp.where(leaping, 0, (shape - now.shape) / (peak - now.peak)),
        peak=peak,
        step=xp.minimum(step * growth, xp.maximum(peak, now.peak)),
        leaps=xp.zeros_like(now.leaps),
        attempts=now.attempts + 1,
    )
    rejected = now._replace(
        step=xp.minimum(now.step, xp.abs(gap)) / 3,
        leaps=xp.where(leaping, now.leaps + 1, now.leaps),
        attempts=now.attempts + 1,
    )
    return _Progress(*(xp.where(is_accepted, a, b) for a, b in zip(accepted, rejected)))


def _reach(
    balance: Balance, tolerance: float, now: _Progress, target: Real
) -> tuple[_Progress, tuple[Point, Real]]:
    """Step on to the target peak. The results are its point, and whether it was reached."""

    def continues(now: _Progress) -> Real:
        return (now.peak != target) & (now.leaps < _LEAPS) & (now.attempts < _ATTEMPTS)

    now = _while(continues, functools.partial(_attempt, balance, tolerance, target), now)
    reached = now.peak == target
    now = now._replace(attempts=balance.xp.where(reached, 0, now.attempts))
    return now, (now.shape * _sizes(balance, now.shape, target), reached)


def _reach_each(
    balance: Balance, tolerance: float, now: _Progress, targets: AnyArray
) -> tuple[_Progress, tuple[Point, AnyArray]]:
    """`_reach` for one target after another."""
    if balance.xp is not np:
        return jax.lax.scan(functools.partial(_reach, balance, tolerance), now, targets)  # type: ignore[arg-type]
    points = []
    successes = []
    for target in targets:
        now, (z, reached) = _reach(balance, tolerance, now, target)
        points.append(z)
        successes.append(reached)
    return now, (np.array(points), np.array(successes))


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
        return _without_damping(system)

    def _start(self, balance: Balance, omega: Real, shape: AnyArray) -> Point:
        """The linear mode, with a peak of 1."""
        xp = balance.xp
        is_fundamental = np.arange(balance.harmonics + 1) == 1
        z = balance.pack(xp.where(is_fundamental[:, None], shape, 0), xp.log(omega))
        peak, gradient, _ = _peak_equation(balance, z)
        highest_possible = xp.linalg.norm(gradient[:-1]) * xp.linalg.norm(z[:-1])
        moves = peak > epsilon() ** 0.5 * highest_possible
        message = f"The first output does not move in mode {self.mode}, so `peaks` cannot size it."
        peak = fail_if(peak, ~moves, message)
        return xp.append(z[:-1] / peak, z[-1])

    def balance(self, system: System, p: Float[AnyArray, " d"], harmonics: int) -> Balance:
        omega, shape = _linear_mode(system, p, self.mode)
        rough = Balance.of(system, p, None, 1, unit_scaling(system, p, omega))
        start = self._start(rough, omega, shape)
        size = rough.xp.linalg.norm(start[:-1]) * self.peaks.max()
        return Balance.of(system, p, None, harmonics, finish_scaling(rough, size))

    def follow(self, balance: Balance, tolerance: float) -> Orbits:
        xp = balance.xp
        omega, shape = _linear_mode(balance.system, balance.p, self.mode)
        start = self._start(balance, omega, shape)
        at_rest = _Progress(
            shape=start,
            slope=xp.zeros_like(start),
            peak=xp.zeros(()),
            step=self.peaks.min(),
            leaps=xp.zeros((), int),
            attempts=xp.zeros((), int),
        )
        rising = xp.argsort(self.peaks)
        end, (z, reached) = _reach_each(balance, tolerance, at_rest, self.peaks[rising])
        as_given = xp.argsort(rising)
        z = z[as_given]
        reached = reached[as_given]

        cause = "the peak stops rising along it, or Newton's method fails"
        failure = None
        if xp is not np:
            z = fail_if(z, ~reached, f"The backbone does not reach all `peaks`: {cause}.")
        elif not reached.all():
            z = z[reached]
            omega = np.exp(end.shape[-1])
            failure = f"The backbone ends at omega = {omega:.6g} and peak {end.peak:.6g}: {cause}."
            if not reached.any():
                raise ValueError(f"{failure} That is below all `peaks`.")
        return Orbits(xp.exp(z[:, -1]), balance.unpack(z), failure=failure)

    def correct(
        self, balance: Balance, orbits: Orbits, tolerance: float
    ) -> tuple[Point, Bool[AnyArray, " k"]]:
        """Each point keeps the peak that its guess has."""

        def one(guess: Point) -> tuple[Point, Real]:
            peak = peaks_of(balance.outputs(guess))[0]
            z, converged = _newton(balance, guess, peak, tolerance)
            return balance.xp.where(converged, z, guess), converged

        states = resize(orbits.states, balance.harmonics)
        return for_each(one, balance.pack(states, balance.xp.log(orbits.omega)))

    def condition(self, balance: Balance, orbits: Orbits, points: Point) -> Condition:
        """A point keeps its peak. It is its own probe, and only its first output counts."""
        _, gradient, weights = for_each(lambda z: _peak_equation(balance, z), points)
        count, size = points.shape
        first_probe_and_output = np.zeros((2, 1, balance.system.n_outputs))
        first_probe_and_output[0, 0, 0] = 1
        itself = np.arange(count)
        return Condition(
            gradient=gradient,
            probes=points[:0],
            which=np.column_stack([itself, itself]),
            output_weights=weights[:, None, :, None] * first_probe_and_output,
            residual_weights=np.zeros((count, 2, size - 1)),
        )
