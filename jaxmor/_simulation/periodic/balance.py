"""The harmonic balance equations of one small system, and their Jacobian.

For `x(t) = Re(sum(X[k] exp(i k omega t)))` they are `K(i k omega) X[k] = (B u + f(x, x', u))[k]`
for k = 0, ..., h. The harmonics of the force f come from its samples over one period: Cameron and
Griffin, "An alternating frequency/time domain method for calculating the steady-state response of
nonlinear dynamic systems", J. Appl. Mech. 56 (1989).

An orbit that repeats after q periods of the input has the input at its harmonic q.

Everything here runs in NumPy for concrete values, and in JAX for traced ones. A `Balance` is a
pytree, so a compiled program can take it as an argument.
"""

import dataclasses
import functools
import math
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from ..._model import Coefficient, MatrixSum, System, coefficients_of, evaluate, tabulate
from ..._support import (
    AnyArray,
    Real,
    complex_dtype,
    epsilon,
    is_traced,
    namespace,
    to_dense,
    to_device,
)
from .forces import Forces, Samples
from .fourier import Waves, as_harmonics, as_rows, waves
from .stacked import add_at
from .step import last_unit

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
        largest_in_row = scaled.max(axis=1)
        largest_in_column = scaled.max(axis=0)
        rows = rows / xp.sqrt(xp.where(largest_in_row > 0, largest_in_row, 1))
        columns = columns / xp.sqrt(xp.where(largest_in_column > 0, largest_in_column, 1))
    return rows, columns


def dense_matrices(total: MatrixSum) -> Inexact[AnyArray, "terms rows columns"]:
    parts = [m.dense() if is_traced(m) else to_dense(m.to_host()) for m in total.matrices]
    return namespace(parts).stack(parts)


def _galerkin(
    analysis: Float[AnyArray, "rows samples"],
    shapes: Float[AnyArray, "samples slopes rows"],
    slopes: Float[AnyArray, "samples slopes n n"],
) -> Float[AnyArray, "rows n rows n"]:
    """`J[i, :, j, :] = sum(analysis[i, t] shapes[t, l, j] slopes[t, l])` over t and l.

    Of the two orders of multiplying, it takes that with the smaller array in between.
    """
    rows = len(analysis)
    n = slopes.shape[-1]
    if rows < n * n:
        pairs = analysis[:, None, :, None] * shapes.transpose(2, 0, 1)
        sums = pairs.reshape(rows * rows, -1) @ slopes.reshape(-1, n * n)
        return sums.reshape(rows, rows, n, n).swapaxes(1, 2)
    responses = (shapes[:, :, None, :, None] * slopes[:, :, :, None]).sum(axis=1)
    sums = analysis @ responses.reshape(len(responses), -1)
    return sums.reshape(rows, n, rows, n)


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
    limit = c.gain(p) * omega**negative * _INFINITE ** (negative / lowest)
    return xp.where(exponent <= 0, limit, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Harmonic:
    """One of K, B, C and D between scaled units, at the harmonics of a frequency.

    It is `sum(weights[j] matrices[j])`, where the weights are its coefficients at `s = i omega`.
    """

    matrices: Inexact[AnyArray, "terms rows columns"]
    coefficients: tuple[Coefficient, ...]
    p: Float[AnyArray, " d"]
    rest: Inexact[AnyArray, "1 terms"]
    """The weights of harmonic 0."""
    gains: Complex[AnyArray, "1 terms"] | None
    """The weights at `omega = 1`, if all are powers of s."""

    @classmethod
    def of(
        cls,
        total: MatrixSum,
        left: AnyArray,
        right: AnyArray,
        p: AnyArray,
        omega: Real,
        lowest: Real,
    ) -> "_Harmonic":
        """`left` and `right` scale its rows and columns. For the last two, see `_at_rest`."""
        coefficients = total.coefficients
        matrices = left[:, None] * dense_matrices(total) * right
        rest = [_at_rest(c, p, omega, lowest) for c in coefficients]
        gains = None
        if all(c.is_monomial for c in coefficients):
            gains = _tabulate(coefficients, np.array([1j]), p)
        return cls(matrices, coefficients, p, namespace(rest).stack(rest)[None], gains)

    @functools.cached_property
    def _powers(self) -> np.ndarray:
        return np.array([c.power for c in self.coefficients])

    @functools.cached_property
    def _xp(self) -> ModuleType:
        return namespace(self.p)

    def weights(self, omegas: AnyArray) -> Complex[AnyArray, "*k terms"]:
        if self.gains is not None:
            return self.gains * omegas[..., None] ** self._powers
        table = _tabulate(self.coefficients, 1j * omegas.ravel(), self.p)
        return table.reshape(*omegas.shape, -1)

    def rates(self, omegas: AnyArray) -> Complex[AnyArray, "k terms"]:
        """The derivative of `weights` to `log(omega)`."""
        if self.gains is not None:
            return self._powers * self.weights(omegas)
        # A coefficient may be any function, so its derivative is taken as a difference.
        step = epsilon() ** (1 / 3)
        above = self.weights(omegas * np.exp(step))
        below = self.weights(omegas * np.exp(-step))
        return (above - below) / (2 * step)

    def series(self, omega: Float[AnyArray, "*k"], h: int) -> Complex[AnyArray, "*k h+1 terms"]:
        """The weights of the harmonics 0, ..., h."""
        mean = self.rest * np.ones((*omega.shape, 1, 1))
        waving = self.weights(omega[..., None] * np.arange(1, h + 1))
        return self._xp.concatenate([mean, waving], axis=-2)

    def blocks(self, weights: AnyArray) -> Complex[AnyArray, "*k rows columns"]:
        """The matrix for each set of weights."""
        flat = self.matrices.reshape(len(self.matrices), -1)
        return (weights @ flat).reshape(*weights.shape[:-1], *self.matrices.shape[1:])

    def apply(self, weights: AnyArray, X: AnyArray) -> Complex[AnyArray, "*k rows"]:
        """Each of those matrices times its own vector, without forming them."""
        products = X @ self.matrices.reshape(-1, X.shape[-1]).T
        products = products.reshape(*weights.shape, -1)
        return (weights[..., None, :] @ products)[..., 0, :]


def _reversible(slopes: Float[AnyArray, "k samples 2 n n"]) -> Float[AnyArray, "k samples 2 n n"]:
    """Along an even motion, the tangents of the part of a force that is even in the velocity."""
    backwards = slopes[:, -np.arange(slopes.shape[1])]
    signs = np.array([1, -1])[:, None, None]
    return (slopes + signs * backwards) / 2


def _is_driven(harmonics: int, periods: int) -> Bool[np.ndarray, "h+1 1"]:
    return np.arange(harmonics + 1)[:, None] == periods


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Balance:
    """The equations for `harmonics` harmonics, under `Re(amplitude exp(i periods omega t))`.

    It is no equinox module, because looking up the methods of one would slow NumPy's steps.
    """

    system: System
    p: Float[AnyArray, " d"]
    amplitude: Complex[AnyArray, " m"]
    input_rows: Float[AnyArray, "rows m"]
    """The input's series."""
    scaling: Scaling
    forces: Forces
    K: _Harmonic
    B: _Harmonic
    C: _Harmonic
    D: _Harmonic | None
    harmonics: int = dataclasses.field(metadata={"static": True})
    even: bool = dataclasses.field(metadata={"static": True})
    """Whether the motion is even in time, so that its series has only cosines."""
    periods: int = dataclasses.field(metadata={"static": True})
    """Those of the input within one of the motion."""

    @classmethod
    def of(
        cls,
        system: System,
        p: Float[AnyArray, " d"],
        amplitude: Complex[AnyArray, " m"] | None,
        harmonics: int,
        scaling: Scaling,
        cornered: bool = False,
        periods: int = 1,
    ) -> "Balance":
        """Without an amplitude it describes a free vibration, which is even in time.

        Only the part of the terms that is even in the velocity then counts, which is no damping.
        If anything is traced, then `p` must be.
        """
        xp = namespace(p)
        even = amplitude is None
        if amplitude is None:
            amplitude = np.zeros(system.n_inputs)
        input_series = namespace(amplitude).where(_is_driven(harmonics, periods), amplitude, 0)

        powers = [c.power - c.alpha for c in coefficients_of(system) if c.alpha is not None]
        lowest = xp.asarray([-1e-3, *powers]).min()
        scaled = functools.partial(_Harmonic.of, p=p, omega=scaling.omega, lowest=lowest)
        inputs = np.ones(system.n_inputs)
        outputs = np.ones(system.n_outputs)
        return cls(
            system=system,
            p=p,
            amplitude=amplitude,
            input_rows=as_rows(input_series, even),
            scaling=scaling,
            forces=Forces.of(system, p, cornered),
            K=scaled(system.K, scaling.equations, scaling.states),
            B=scaled(system.B, scaling.equations, inputs),
            C=scaled(system.C, outputs, scaling.states),
            D=None if system.D is None else scaled(system.D, outputs, inputs),
            harmonics=harmonics,
            even=even,
            periods=periods,
        )

    @functools.cached_property
    def xp(self) -> ModuleType:
        return namespace(self.p)

    @functools.cached_property
    def waves(self) -> Waves:
        return waves(self.forces.samples(self.harmonics), self.harmonics, self.even)

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        """The rows of a series, and the states."""
        return self.waves.values.shape[1], self.system.order

    @functools.cached_property
    def on_device(self) -> "Balance":
        return jax.tree.map(to_device, self)

    @property
    def cornered(self) -> bool:
        return self.forces.cornered

    def resampled(self, harmonics: int, cornered: bool = False) -> "Balance":
        """With this many harmonics, and with the samples for corners once they are asked for."""
        cornered = cornered or self.cornered
        if harmonics == self.harmonics and cornered == self.cornered:
            return self
        amplitude = None if self.even else self.amplitude
        return Balance.of(
            self.system, self.p, amplitude, harmonics, self.scaling, cornered, self.periods
        )

    def pack(self, X: Complex[AnyArray, "*k h+1 n"], last: Float[AnyArray, "*k"]) -> Point:
        """From the harmonics of the state in the model's units."""
        rows = as_rows(X / self.scaling.states, self.even)
        flat = rows.reshape(*np.shape(last), -1)
        return self.xp.concatenate([flat, self.xp.asarray(last)[..., None]], axis=-1)

    def scaled(self, z: Point) -> Complex[AnyArray, "*k h+1 n"]:
        """The harmonics of the scaled state."""
        rows = z[..., :-1].reshape(*z.shape[:-1], *self.shape)
        return as_harmonics(rows, self.even)

    def unpack(self, z: Point) -> Complex[AnyArray, "*k h+1 n"]:
        return self.scaled(z) * self.scaling.states

    def motion(self, z: Point, at: Waves, load: Real = 1.0) -> Samples:
        """For several points, their samples follow each other."""
        xp = self.xp
        rows = z[..., :-1].reshape(-1, *self.shape) * self.scaling.states
        omega = xp.exp(z[..., -1:, None])
        x = at.values @ rows
        v = at.slopes @ rows * omega
        u = (at.values @ self.input_rows * load)[None].repeat(len(rows), axis=0)
        samples = xp.concatenate([x, v, u], axis=2)
        return samples.reshape(-1, samples.shape[2])

    def force(self, z: Point, load: Real = 1.0) -> Float[AnyArray, "samples n"]:
        return self.forces.values(self.motion(z, self.waves, load)) * self.scaling.equations

    def tangents(self, motion: Samples) -> Float[AnyArray, "samples slopes n n"]:
        """Of the scaled force: by the state, and then by its velocity if that counts."""
        slopes = self.forces.tangents(motion)
        return slopes * (self.scaling.equations[:, None] * self.scaling.states)

    def smooth_tangents(
        self, z: Point, synthesis: Float[np.ndarray, "times 4h+1"], load: Real = 1.0
    ) -> Float[AnyArray, "*k times slopes n n"]:
        """The tangents' first 2h harmonics, which are all that act on h, at other times."""
        slopes = self.tangents(self.motion(z, self.waves, load))
        n_samples = len(self.waves.values)
        each = slopes.shape[1:]
        if self.even and each[0] > 1:
            slopes = _reversible(slopes.reshape(-1, n_samples, *each))
        analysis = waves(n_samples, 2 * self.harmonics, False).analysis
        series = analysis @ slopes.reshape(-1, n_samples, math.prod(each))
        return (synthesis @ series).reshape(*z.shape[:-1], -1, *each)

    def drive(self, omega: Real) -> Complex[AnyArray, " n"]:
        """`B(i omega) amplitude`."""
        weights = self.B.weights(self.xp.array([omega]))
        return self.B.apply(weights, self.amplitude[None])[0]

    def residual(self, z: Point, load: Real = 1.0) -> Float[AnyArray, " unknowns"]:
        """The rows of `K X - B u - f`, with the input scaled by `load`."""
        X = self.scaled(z)
        omega = self.xp.exp(z[-1])
        linear = self.K.apply(self.K.series(omega, self.harmonics), X)
        linear = add_at(linear, (0,), self.scaling.anchor @ X[0])
        linear = add_at(linear, (self.periods,), -load * self.drive(self.periods * omega))
        nonlinear = self.waves.analysis @ self.force(z, load)
        return (as_rows(linear, self.even) - nonlinear).ravel()

    def jacobian(self, z: Point, load: Real = 1.0) -> Float[AnyArray, "unknowns unknowns+1"]:
        """Of the residual: by the rows of the state, and in the last column by `log(omega)`."""
        xp = self.xp
        omega = xp.exp(z[-1])
        at, slopes = self._sampled_tangents(z, load)
        by_frequency = self._linear_rate(z, omega, load)
        shapes = at.values[:, None]
        depends_on_velocity = slopes.shape[1] > 1
        if depends_on_velocity:
            shapes = xp.stack([at.values, omega * at.slopes], axis=1)
            # The velocity is proportional to omega, and so is its own derivative to the logarithm.
            v = shapes[:, 1] @ z[:-1].reshape(self.shape)
            force_rate = (slopes[:, 1] @ v[..., None])[..., 0]
            by_frequency = by_frequency - at.analysis @ force_rate
        by_state = self._plus_linear(_galerkin(-at.analysis, shapes, slopes), omega)
        by_state = by_state.reshape(len(z) - 1, -1)
        return xp.concatenate([by_state, by_frequency.reshape(-1, 1)], axis=1)

    def _sampled_tangents(
        self, z: Point, load: Real
    ) -> tuple[Waves, Float[AnyArray, "samples slopes n n"]]:
        """At few samples that give the Jacobian's sums exactly, and the waves there."""
        h = self.harmonics
        if len(self.waves.values) <= _FEW_SAMPLES * h:
            return self.waves, self.tangents(self.motion(z, self.waves, load))
        fewest = 4 * h + 1
        synthesis = waves(fewest, 2 * h, False).values
        return waves(fewest, h, self.even), self.smooth_tangents(z, synthesis, load)

    def _linear_rate(self, z: Point, omega: Real, load: Real) -> Float[AnyArray, "rows n"]:
        """The derivative of `K X - B u` to `log(omega)`."""
        omegas = omega * np.arange(1, self.harmonics + 1)
        of_K = self.K.apply(self.K.rates(omegas), self.scaled(z)[1:])
        driven = self.periods
        of_B = self.B.apply(self.B.rates(omegas[driven - 1 : driven]), self.amplitude[None])
        rates = self.xp.concatenate([np.zeros(of_B.shape), of_K])
        return as_rows(add_at(rates, (driven,), -load * of_B[0]), self.even)

    def _plus_linear(
        self, J: Float[AnyArray, "rows n rows n"], omega: Float[AnyArray, ""]
    ) -> Float[AnyArray, "rows n rows n"]:
        """Adds `[[Re K, Im K], [-Im K, Re K]]` at the cosine and the sine of each harmonic."""
        h = self.harmonics
        blocks = self.K.blocks(self.K.series(omega, h))
        blocks = add_at(blocks, (0,), self.scaling.anchor)
        k = np.arange(h + 1)
        every = slice(None)
        J = add_at(J, (k, every, k), blocks.real)
        if self.even:
            return J
        cosines = k[1:]
        sines = cosines + h
        J = add_at(J, (sines, every, sines), blocks[1:].real)
        J = add_at(J, (cosines, every, sines), blocks[1:].imag)
        return add_at(J, (sines, every, cosines), -blocks[1:].imag)

    def outputs(self, z: Point) -> Complex[AnyArray, "*k h+1 q"]:
        """The harmonics of `C x + D u`."""
        xp = self.xp
        omega = xp.exp(z[..., -1])
        Y = self.C.apply(self.C.series(omega, self.harmonics), self.scaled(z))
        if self.D is not None:
            weights = self.D.weights(self.periods * omega[..., None])
            feedthrough = self.D.blocks(weights) @ self.amplitude
            Y = Y + xp.where(_is_driven(self.harmonics, self.periods), feedthrough, 0)
        mean = Y[..., :1, :].real
        return xp.concatenate([mean, Y[..., 1:, :]], axis=-2)

    def output_jacobian(self, z: Point) -> Complex[AnyArray, "h+1 q unknowns+1"]:
        xp = self.xp
        blocks = self.C.blocks(self.C.series(xp.exp(z[-1]), self.harmonics))
        blocks = xp.concatenate([blocks[:1].real, blocks[1:]])
        harmonics_by_rows = as_harmonics(np.eye(self.shape[0]), self.even)
        by_state = harmonics_by_rows[:, None, :, None] * blocks[:, :, None]
        by_state = by_state.reshape(*blocks.shape[:2], -1)

        step = epsilon() ** (1 / 3)
        shift = step * last_unit(len(z))
        by_frequency = (self.outputs(z + shift) - self.outputs(z - shift)) / (2 * step)
        return xp.concatenate([by_state, by_frequency[..., None]], axis=2)


class Ramp(NamedTuple):
    """The balance at one frequency. The last unknown is the logarithm of a factor on the input."""

    balance: Balance
    log_omega: Real

    @property
    def on_device(self) -> "Ramp":
        return self._replace(balance=self.balance.on_device)

    def _point_and_load(self, z: Point) -> tuple[Point, Real]:
        xp = self.balance.xp
        return xp.append(z[:-1], self.log_omega), xp.exp(z[-1])

    def residual(self, z: Point) -> Float[AnyArray, " unknowns"]:
        return self.balance.residual(*self._point_and_load(z))

    def jacobian(self, z: Point) -> Float[AnyArray, "unknowns unknowns+1"]:
        balance = self.balance
        point, load = self._point_and_load(z)
        by_state = balance.jacobian(point, load)[:, :-1]
        # The residual is affine in the load, so this is its derivative to the logarithm.
        by_load = balance.residual(point, load) - balance.residual(point, 0.0)
        return balance.xp.concatenate([by_state, by_load[:, None]], axis=1)


def unit_scaling(system: System, p: AnyArray, omega: Real) -> Scaling:
    """Equilibrates K at this frequency. The states' common size is still to be set."""
    weights = _tabulate(system.K.coefficients, 1j * omega * np.ones(1), p)[0]
    entries = namespace(p).abs(dense_matrices(system.K))
    size = (abs(weights)[:, None, None] * entries).sum(axis=0)
    equations, states = equilibrate(size)
    return Scaling(omega, equations, states, anchor=np.zeros(size.shape))


def _typical_tangent(balance: Balance, size: Real) -> Float[AnyArray, "n n"]:
    """The mean of the terms' tangents, each brought to size 1, at random states from `size` up."""
    xp = balance.xp
    count = 32
    directions = np.random.RandomState(0).standard_normal((count, balance.shape[1]))
    shapes = directions * np.geomspace(1, 1e3, count)[:, None]
    x = shapes * size * balance.scaling.states
    v = np.zeros(shapes.shape)
    u = xp.abs(balance.amplitude) * np.ones((count, 1))
    slopes = balance.tangents(xp.concatenate([x, v, u], axis=1))[:, 0]
    slopes = xp.nan_to_num(slopes, posinf=0, neginf=0)
    largest = abs(slopes).max(axis=(1, 2), keepdims=True)
    return (slopes / xp.where(largest > 0, largest, 1)).mean(axis=0)


def _static_stiffness(balance: Balance) -> Float[AnyArray, "n n"]:
    """K(0). A fractional integral counts at its size in the band, or it would drown the rest."""
    xp = balance.xp
    K = balance.K
    in_band = xp.maximum(abs(K.weights(balance.scaling.omega * np.ones(1))), 1e-30)
    excess = xp.maximum(1, abs(K.rest) / in_band)
    return K.blocks(K.rest / excess)[0].real


def finish_scaling(balance: Balance, size: Real) -> Scaling:
    """The scaling for states of this size in that of `balance`, with rigid motions anchored.

    A motion is rigid if neither K(0) nor the terms resist it, at any of a range of random states.
    """
    xp = balance.xp
    stiffness = _static_stiffness(balance) + _typical_tangent(balance, size)
    left, values, right = xp.linalg.svd(stiffness)
    is_rigid = values < _SINGULAR * np.finfo(values.dtype).eps
    anchor = xp.where(is_rigid, left, 0) @ right
    unit = balance.scaling
    return Scaling(unit.omega, unit.equations / size, unit.states * size, anchor)
