"""The harmonic balance equations of one small system, and their Jacobian.

For `x(t) = Re(sum(X[k] exp(i k omega t)))` they are `K(i k omega) X[k] = (B u + f(x, x', u))[k]`
for k = 0, ..., h. The harmonics of the force f come from its samples over one period: Cameron and
Griffin, "An alternating frequency/time domain method for calculating the steady-state response of
nonlinear dynamic systems", J. Appl. Mech. 56 (1989).

Everything here runs in NumPy for concrete values, and in JAX for traced ones.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._model import Coefficient, MatrixSum, System, coefficients_of, evaluate, tabulate
from ..._support import AnyArray, Real, complex_dtype, epsilon, is_traced, namespace, to_dense
from .forces import Forces, Samples
from .fourier import Waves, as_harmonics, as_rows, waves
from .stacked import add_at

Point = Float[AnyArray, "*k unknowns+1"]
"""The rows of the scaled state's series, flattened, and then `log(omega)`."""

_INFINITE = 1e8
"""Stands for `s^-alpha` at s = 0, over its size in the band. It errs by as little as it rounds."""
_SINGULAR = 500
"""In units of the rounding error, the stiffness below which a direction has none."""
_FEW_SAMPLES = 8
"""Per harmonic. Resampling the tangents to the four that suffice pays only from twice as many."""


class Scaling(NamedTuple):
    """Units in which the equations and the states are of size 1, whatever the model's own are."""

    omega: Real
    equations: Float[AnyArray, " n"]
    """Multiplies the equations."""
    states: Float[AnyArray, " n"]
    """Divides the states."""
    anchor: Float[AnyArray, "n n"]
    """A scaled stiffness for harmonic 0 that holds the mean of any rigid motion at zero."""


def equilibrate(size: Float[AnyArray, "n n"]) -> tuple[AnyArray, AnyArray]:
    """Factors for the rows and the columns that bring the largest entry of each near 1 (Ruiz)."""
    xp = namespace(size)
    rows = columns = xp.ones(len(size))
    for _ in range(8):
        scaled = rows[:, None] * size * columns
        wide, tall = (xp.where(x > 0, x, 1) for x in (scaled.max(1), scaled.max(0)))
        rows, columns = rows / xp.sqrt(wide), columns / xp.sqrt(tall)
    return rows, columns


def dense_matrices(total: MatrixSum) -> Inexact[AnyArray, "terms rows columns"]:
    parts = [m.dense() if is_traced(m) else to_dense(m.to_host()) for m in total.matrices]
    return namespace(parts).stack(parts)


def _galerkin(
    analysis: Float[AnyArray, "rows samples"],
    shapes: Float[AnyArray, "samples slopes rows"],
    slopes: Float[AnyArray, "samples slopes n n"],
) -> Float[AnyArray, "rows n rows n"]:
    """Their sum over the samples and slopes, by whichever product in between is smaller."""
    rows, n = len(analysis), slopes.shape[-1]
    if rows < n * n:
        pairs = (analysis[:, None, :, None] * shapes.transpose(2, 0, 1)).reshape(rows * rows, -1)
        return (pairs @ slopes.reshape(-1, n * n)).reshape(rows, rows, n, n).swapaxes(1, 2)
    spread = (shapes[:, :, None, :, None] * slopes[:, :, :, None]).sum(1)
    return (analysis @ spread.reshape(len(spread), -1)).reshape(rows, n, rows, n)


def _tabulate(coefficients: tuple[Coefficient, ...], s: AnyArray, p: AnyArray) -> AnyArray:
    if is_traced(s, p):
        return jax.vmap(evaluate, (None, 0, None))(coefficients, s.astype(complex_dtype()), p) + 0j
    return tabulate(coefficients, np.asarray(s), np.broadcast_to(p, (len(s), len(p))))


def _at_rest(c: Coefficient, p: AnyArray, omega: Real, lowest: Real) -> AnyArray:
    """The limit of a coefficient as s falls to 0. `lowest` is the system's lowest power of s."""
    xp = namespace(c, p)
    if c.is_opaque:
        s = xp.zeros(1) * omega
        finite = xp.isfinite(_tabulate((c,), s, p)[0])
        return _tabulate((c,), xp.where(finite, s, omega / _INFINITE), p)[0, 0]
    exponent = c.power - (0 if c.alpha is None else xp.asarray(c.alpha))
    negative = xp.minimum(exponent, 0)
    return c.gain(p) * (exponent <= 0) * omega**negative * _INFINITE ** (negative / lowest)


class _Harmonic:
    """One of K, B, C and D between scaled units, at the harmonics of a frequency."""

    def __init__(
        self, total: MatrixSum, left: AnyArray, right: AnyArray, p: AnyArray, rest: list[AnyArray]
    ):
        self.matrices = left[:, None] * dense_matrices(total) * right
        self._coefficients, self._p, self._xp = total.coefficients, p, namespace(p)
        self.rest = namespace(rest).stack(rest)[None]
        self._powers = np.array([c.power for c in total.coefficients])
        is_polynomial = all(c.is_monomial for c in total.coefficients)
        self._gains = _tabulate(total.coefficients, np.array([1j]), p) if is_polynomial else None

    def weights(self, omegas: AnyArray) -> Complex[AnyArray, "*k terms"]:
        if self._gains is not None:
            return self._gains * omegas[..., None] ** self._powers
        return _tabulate(self._coefficients, 1j * omegas.ravel(), self._p).reshape(
            *omegas.shape, -1
        )

    def rates(self, omegas: AnyArray) -> Complex[AnyArray, "k terms"]:
        """The derivative of `weights` to `log(omega)`."""
        if self._gains is not None:
            return self._powers * self.weights(omegas)
        # A coefficient may be any function, so its derivative is taken as a difference.
        step = epsilon() ** (1 / 3)
        above, below = (self.weights(omegas * np.exp(x)) for x in (step, -step))
        return (above - below) / (2 * step)

    def series(self, omega: Float[AnyArray, "*k"], h: int) -> Complex[AnyArray, "*k h+1 terms"]:
        weights = self.weights(omega[..., None] * np.arange(1, h + 1))
        return self._xp.concatenate([self.rest * np.ones((*omega.shape, 1, 1)), weights], -2)

    def blocks(self, weights: AnyArray) -> Complex[AnyArray, "*k rows columns"]:
        flat = self.matrices.reshape(len(self.matrices), -1)
        return (weights @ flat).reshape(*weights.shape[:-1], *self.matrices.shape[1:])

    def apply(self, weights: AnyArray, X: AnyArray) -> Complex[AnyArray, "*k rows"]:
        products = X @ self.matrices.reshape(-1, X.shape[-1]).T
        return (weights[..., None, :] @ products.reshape(*weights.shape, -1))[..., 0, :]


class Balance:
    """The equations for `harmonics` harmonics, under the input `Re(amplitude exp(i omega t))`.

    Without an amplitude they describe a free vibration, which is even in time. Its terms are taken
    at zero velocity. If anything is traced, then `p` must be.
    """

    def __init__(
        self,
        system: System,
        p: Float[AnyArray, " d"],
        amplitude: Complex[AnyArray, " m"] | None,
        harmonics: int,
        scaling: Scaling,
        cornered: bool = False,
    ):
        self.system, self.p, self.harmonics, self.scaling = system, p, harmonics, scaling
        self.even, self.forces, self.xp = (
            amplitude is None,
            Forces(system, p, cornered),
            namespace(p),
        )
        self.cornered = cornered
        self.amplitude = np.zeros(system.n_inputs) if amplitude is None else amplitude
        self.waves = waves(self.forces.samples(harmonics), harmonics, self.even)
        self.shape = self.waves.values.shape[1], system.order
        powers = [c.power - c.alpha for c in coefficients_of(system) if c.alpha is not None]
        lowest = self.xp.asarray([-1e-3, *powers]).min()

        def part(total: MatrixSum, left: AnyArray, right: AnyArray) -> _Harmonic:
            rest = [_at_rest(c, p, scaling.omega, lowest) for c in total.coefficients]
            return _Harmonic(total, left, right, p, rest)

        inputs, outputs = np.ones(system.n_inputs), np.ones(system.n_outputs)
        self.K = part(system.K, scaling.equations, scaling.states)
        self.B = part(system.B, scaling.equations, inputs)
        self.C = part(system.C, outputs, scaling.states)
        self.D = None if system.D is None else part(system.D, outputs, inputs)
        self._first = (np.arange(harmonics + 1) == 1)[:, None]
        self._input = as_rows(self._first * self.amplitude, self.even)

    def resampled(self, harmonics: int, cornered: bool = False) -> "Balance":
        """With this many harmonics, and with the samples for corners once they are asked for."""
        amplitude, cornered = None if self.even else self.amplitude, cornered or self.cornered
        if (harmonics, cornered) == (self.harmonics, self.cornered):
            return self
        return Balance(self.system, self.p, amplitude, harmonics, self.scaling, cornered)

    def pack(self, X: Complex[AnyArray, "*k h+1 n"], last: Float[AnyArray, "*k"]) -> Point:
        """From the harmonics of the state in the model's units."""
        rows = as_rows(X / self.scaling.states, self.even).reshape(*np.shape(last), -1)
        return self.xp.concatenate([rows, self.xp.asarray(last)[..., None]], -1)

    def scaled(self, z: Point) -> Complex[AnyArray, "*k h+1 n"]:
        return as_harmonics(z[..., :-1].reshape(*z.shape[:-1], *self.shape), self.even)

    def unpack(self, z: Point) -> Complex[AnyArray, "*k h+1 n"]:
        return self.scaled(z) * self.scaling.states

    def motion(self, z: Point, at: Waves, load: Real = 1.0) -> Samples:
        """For several points, their samples follow each other."""
        rows = z[..., :-1].reshape(-1, *self.shape) * self.scaling.states
        v = at.slopes @ rows * (self.xp.exp(z[..., -1:, None]) * (not self.even))
        u = at.values @ self._input * (load * np.ones((len(rows), 1, 1)))
        return self.xp.concatenate([at.values @ rows, v, u], 2).reshape(v.size // self.shape[1], -1)

    def force(self, z: Point, load: Real = 1.0) -> Float[AnyArray, "samples n"]:
        return self.forces.values(self.motion(z, self.waves, load)) * self.scaling.equations

    def tangents(self, motion: Samples) -> Float[AnyArray, "samples slopes n n"]:
        slopes = self.forces.tangents(motion)[:, : 1 if self.even else 2]
        return slopes * (self.scaling.equations[:, None] * self.scaling.states)

    def smooth_tangents(
        self, z: Point, synthesis: Float[np.ndarray, "times 4h+1"], load: Real = 1.0
    ) -> Float[AnyArray, "*k times slopes n n"]:
        """The tangents' first 2h harmonics, which are all that act on h, at other times."""
        slopes = self.tangents(self.motion(z, self.waves, load))
        samples, each = len(self.waves.values), slopes.shape[1:]
        analysis = waves(samples, 2 * self.harmonics, False).analysis
        series = analysis @ slopes.reshape(-1, samples, math.prod(each))
        return (synthesis @ series).reshape(*z.shape[:-1], -1, *each)

    def drive(self, omega: Real) -> Complex[AnyArray, " n"]:
        return self.B.apply(self.B.weights(omega * np.ones(1)), self.amplitude[None])[0]

    def residual(self, z: Point, load: Real = 1.0) -> Float[AnyArray, " unknowns"]:
        """With the input scaled by `load`."""
        X, omega = self.scaled(z), self.xp.exp(z[-1])
        total = self.K.apply(self.K.series(omega, self.harmonics), X)
        total = add_at(total, (0,), self.scaling.anchor @ X[0])
        linear = as_rows(add_at(total, (1,), -load * self.drive(omega)), self.even)
        return (linear - self.waves.analysis @ self.force(z, load)).ravel()

    def jacobian(self, z: Point, load: Real = 1.0) -> Float[AnyArray, "unknowns unknowns+1"]:
        xp, h, (rows, n) = self.xp, self.harmonics, self.shape
        X, omega, at = self.scaled(z), xp.exp(z[-1]), self.waves
        if len(at.values) <= _FEW_SAMPLES * h:
            slopes = self.tangents(self.motion(z, at, load))
        else:  # Fewer samples give the same sums.
            at = waves(4 * h + 1, h, self.even)
            slopes = self.smooth_tangents(z, waves(4 * h + 1, 2 * h, False).values, load)
        column = self.K.apply(self.K.rates(omega * np.arange(1, h + 1)), X[1:])
        drive = self.B.apply(self.B.rates(omega * np.ones(1)), self.amplitude[None])
        column = xp.concatenate([0 * drive, column[:1] - load * drive, column[1:]])
        column = as_rows(column, self.even)
        shapes = at.values[:, None]
        if slopes.shape[1] > 1:
            shapes = xp.stack([at.values, omega * at.slopes], 1)
            v = shapes[:, 1] @ z[:-1].reshape(self.shape)
            column = column - at.analysis @ (slopes[:, 1] @ v[..., None])[..., 0]
        J = _galerkin(-at.analysis, shapes, slopes)
        blocks = add_at(self.K.blocks(self.K.series(omega, h)), (0,), self.scaling.anchor)
        k, every = np.arange(h + 1), slice(None)
        J = add_at(J, (k, every, k), blocks.real)
        if not self.even:
            cosines, sines, waving = k[1:], k[1:] + h, blocks[1:]
            J = add_at(J, (sines, every, sines), waving.real)
            J = add_at(J, (cosines, every, sines), waving.imag)
            J = add_at(J, (sines, every, cosines), -waving.imag)
        return xp.concatenate([J.reshape(rows * n, -1), column.reshape(-1, 1)], 1)

    def outputs(self, z: Point) -> Complex[AnyArray, "*k h+1 q"]:
        omega = self.xp.exp(z[..., -1])
        Y = self.C.apply(self.C.series(omega, self.harmonics), self.scaled(z))
        if self.D is not None:
            Y = Y + self._first * (self.D.blocks(self.D.weights(omega[..., None])) @ self.amplitude)
        return self.xp.concatenate([Y[..., :1, :].real, Y[..., 1:, :]], -2)

    def output_jacobian(self, z: Point) -> Complex[AnyArray, "h+1 q unknowns+1"]:
        blocks = self.C.blocks(self.C.series(self.xp.exp(z[-1]), self.harmonics))
        blocks = self.xp.concatenate([blocks[:1].real, blocks[1:]])
        share = as_harmonics(np.eye(self.shape[0]), self.even)
        states = (share[:, None, :, None] * blocks[:, :, None]).reshape(*blocks.shape[:2], -1)
        step = epsilon() ** (1 / 3) * (np.arange(len(z)) == len(z) - 1)
        column = (self.outputs(z + step) - self.outputs(z - step)) / (2 * step[-1])
        return self.xp.concatenate([states, column[..., None]], 2)


def unit_scaling(system: System, p: AnyArray, omega: Real) -> Scaling:
    """Equilibrates K at this frequency. The states' common size is still to be set."""
    weights = _tabulate(system.K.coefficients, 1j * omega * np.ones(1), p)[0]
    size = (abs(weights)[:, None, None] * namespace(p).abs(dense_matrices(system.K))).sum(0)
    return Scaling(omega, *equilibrate(size), np.zeros(size.shape))


def finish_scaling(balance: Balance, size: Real) -> Scaling:
    """The scaling for states of this size in that of `balance`, with rigid motions anchored.

    A motion is rigid if neither K(0) nor the terms resist it, at any of a range of random states.
    """
    xp, K, (omega, equations, states, _) = balance.xp, balance.K, balance.scaling
    n, m = len(states), len(balance.amplitude)
    shapes = np.random.RandomState(0).standard_normal((32, n)) * np.geomspace(1, 1e3, 32)[:, None]
    u = balance.xp.abs(balance.amplitude) * np.ones((32, m))
    slopes = balance.tangents(xp.concatenate([shapes * size * states, 0 * shapes, u], 1))[:, 0]
    slopes = xp.nan_to_num(slopes, posinf=0, neginf=0)
    largest = abs(slopes).max((1, 2), keepdims=True)
    # A fractional integral counts at its size in the band, or it would drown the rest.
    limit = xp.maximum(abs(K.weights(omega * np.ones(1))), 1e-30)
    static = K.blocks(K.rest / xp.maximum(1, abs(K.rest) / limit))[0].real
    left, values, right = xp.linalg.svd(static + (slopes / xp.where(largest, largest, 1)).mean(0))
    anchor = (left * (values < _SINGULAR * np.finfo(values.dtype).eps)) @ right
    return Scaling(omega, equations / size, states * size, anchor)
