"""Many runs of one small model side by side on a fixed grid, with a cheap gradient.

It serves to compare two models, whose errors in time then cancel. The method is the backward
difference formula of order 2, as a convolution quadrature: Lubich, "Convolution quadrature and
discretized operational calculus I", Numer. Math. 52 (1988). With `delta(z) = (3 - 4 z + z^2) / 2`,
each coefficient `kappa(s)` becomes the power series `kappa(delta(z) / h)` in the shift z by one
step. So any order in time, delays and fractional powers all take the same steps,

    sum_j K_j x[k - j] = (B u)[k] + f(x[k], x'[k], u[k]).

The gradient is that of these equations, by their adjoint. All runs start from rest, and lie along
the last axis of every array.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._linalg import eliminate
from ..._model import ForceKernel, MatrixSum, Motion, System, tabulate
from ..._support import AnyArray, complex_dtype, epsilon, namespace, real_dtype
from ..newton import iterate, peak

_DELTA = np.array([1.5, -2.0, 0.5])
_ALIASING = 1e-12
"""What the terms of a power series beyond its samples may add to those that are kept."""
_NEGLIGIBLE = 1e-9
"""Of its largest term, a series keeps all up to the last that is above this share."""
_ITERATIONS = 40
"""An exponential law that is overshot comes back slowly."""
_STEPS_AT_ONCE = 64
"""The equations of so many steps are differentiated together."""

States = Inexact[Array, "n runs"]
Trajectories = Inexact[Array, "steps n runs"]


class Grid(NamedTuple):
    """The runs, for all models that have the coefficients of one system."""

    K: Inexact[AnyArray, "terms taps runs"]
    C: Inexact[AnyArray, "terms taps runs"]
    """The power series of their coefficients."""
    drive: Inexact[AnyArray, "steps terms m runs"]
    """The input, after each coefficient of B."""
    direct: Inexact[AnyArray, "steps q runs"]
    """`D u`."""
    u: Inexact[AnyArray, "steps m runs"]
    h: Float[AnyArray, " runs"]
    p: Float[AnyArray, "d runs"]


def _series(total: MatrixSum, h: np.ndarray, p: np.ndarray, steps: int) -> np.ndarray:
    """By Cauchy's formula on a circle, which for a polynomial is exact with few samples."""
    coefficients = total.coefficients
    if all(c.is_monomial for c in coefficients):
        taps = 2 * max(c.power for c in coefficients) + 1
        count = taps
        radius = 1.0
    else:
        taps = steps
        count = 2 * steps
        radius = _ALIASING ** (1 / count)
    z = radius * np.exp(-2j * np.pi * np.arange(count) / count)
    s = np.outer(np.polyval(_DELTA[::-1], z), 1 / h)
    values = tabulate(coefficients, s.ravel(), np.tile(p, (count, 1))).reshape(count, len(h), -1)
    series = np.fft.ifft(values, axis=0)[:taps] / radius ** np.arange(taps)[:, None, None]
    # The series of a delay ends soon after it.
    sizes = np.abs(series)
    counts = (sizes > _NEGLIGIBLE * sizes.max(axis=0)).any(axis=(1, 2))
    series = series[: np.flatnonzero(counts).max(initial=0) + 1].transpose(2, 0, 1)
    return series.real if all(c.is_real for c in coefficients) else series


def _convolved(series: AnyArray, values: AnyArray) -> AnyArray:
    """Along the first axis, and as far as the values go."""
    if len(series) == 1:
        return series * values
    xp = namespace(series, values)
    size = len(series) + len(values)
    spectrum = xp.fft.fft(series, size, axis=0) * xp.fft.fft(values, size, axis=0)
    result = xp.fft.ifft(spectrum, axis=0)[: len(values)]
    return result if xp.iscomplexobj(series) or xp.iscomplexobj(values) else result.real


def make_grid(
    system: System,
    u: Inexact[np.ndarray, "steps+1 m runs"],
    h: Float[np.ndarray, " runs"],
    p: Float[np.ndarray, "runs d"],
) -> Grid:
    """`u` has the input at the start, and at the end of each step."""
    steps = len(u) - 1
    # Half of the first value makes up for the jump from zero, and keeps the order 2.
    corrected = u[1:].copy()
    corrected[0] += u[0] / 2

    def filtered(total: MatrixSum) -> Inexact[np.ndarray, "steps terms m runs"]:
        series = _series(total, h, p, steps).swapaxes(0, 1)[:, :, None]
        return np.asarray(_convolved(series, corrected[:, None]))

    direct = np.zeros((steps, system.n_outputs, len(h)))
    if system.D is not None:
        direct = np.einsum("tqm,ktmr->kqr", _stacked(system.D), filtered(system.D))
    K, C = (_series(total, h, p, steps) for total in (system.K, system.C))
    arrays = (K, C, filtered(system.B), direct, u[1:], h, p.T)
    return Grid(*(np.ascontiguousarray(x, _working_dtype(x)) for x in arrays))


def _working_dtype(array: np.ndarray) -> np.dtype:
    return complex_dtype() if np.iscomplexobj(array) else real_dtype()


def _stacked(total: MatrixSum) -> Inexact[Array, "terms rows columns"]:
    return jnp.stack([matrix.dense() for matrix in total.matrices])


class _Model(NamedTuple):
    K: Inexact[Array, "terms n n"]
    B: Inexact[Array, "terms n m"]
    kernel: ForceKernel


def _apply(matrices: Inexact[Array, "terms n m"], x: Inexact[Array, "terms m runs"]) -> States:
    return jnp.tensordot(matrices, x, ((0, 2), (0, 1)))


def _times(matrices: Inexact[Array, "n n runs"], x: States) -> States:
    return (matrices * x).sum(axis=1)


def _window(padded: Trajectories, first: Array, length: int) -> Trajectories:
    return jax.lax.dynamic_slice_in_dim(padded, first, length, allow_negative_indices=False)


class _Step:
    """The equations of step k, for the states of the steps before it, the oldest first."""

    def __init__(self, model: _Model, grid: Grid, k: Array, past: Trajectories):
        self._kernel = model.kernel
        self._grid = grid
        self._u = grid.u[k]
        self._lead = _lead(model, grid)
        remembered = (grid.K[:, :0:-1, None] * past[len(past) + 1 - grid.K.shape[1] :]).sum(axis=1)
        self._known = _apply(model.K, remembered) - _apply(model.B, grid.drive[k])
        self._known_rate = (_DELTA[1] * past[-1] + _DELTA[2] * past[-2]) / grid.h

    def _motion(self, x: States) -> Motion:
        return Motion(x, self._u, _DELTA[0] / self._grid.h * x + self._known_rate)

    def residual(self, x: States) -> States:
        kernel = self._kernel
        residual = self._known + _times(self._lead, x)
        if kernel.tensors is not None:
            residual -= kernel.tensors(x, self._grid.p)[0]
        if kernel.others is not None:
            residual -= kernel.other_forces(self._motion(x), self._grid.p)
        return residual

    def slopes(self, x: States) -> tuple[Array, Array | None]:
        """The residual's derivative to x, and the force's to the velocity if it has one."""
        kernel = self._kernel
        matrix = self._lead
        by_velocity = None
        if kernel.tensors is not None:
            matrix -= kernel.tensors(x, self._grid.p)[1]
        if kernel.others is not None:
            tangents = kernel.other_tangents(self._motion(x), self._grid.p)
            matrix -= tangents[0]
            if kernel.uses_velocity:
                by_velocity = tangents[1]
                matrix -= _DELTA[0] / self._grid.h * by_velocity
        return matrix, by_velocity


def _lead(model: _Model, grid: Grid) -> Inexact[Array, "n n runs"]:
    return jnp.tensordot(model.K, grid.K[:, 0], (0, 0))


def _solver(model: _Model, grid: Grid, transpose: bool) -> Callable[[Array, States], States]:
    """Elimination without pivots, on equations whose linear part has been brought near to 1."""
    lead = _lead(model, grid)
    typical = (lead / peak(lead.reshape(-1, lead.shape[2]), 0)).mean(axis=2)
    inverse = jnp.linalg.inv(typical.T if transpose else typical)

    def solve(matrix: Array, rhs: States) -> States:
        matrix = matrix.swapaxes(0, 1) if transpose else matrix
        return eliminate(matrix, rhs, inverse)

    return solve


def _memory(grid: Grid) -> int:
    """How many earlier states a step takes. The first guess takes three."""
    return max(grid.K.shape[1] - 1, 3)


@jax.custom_vjp
def _march(model: _Model, grid: Grid) -> Trajectories:
    """A run that fails has NaN from there on."""
    memory = _memory(grid)
    solve = _solver(model, grid, transpose=False)
    dtype = jnp.result_type(*jax.tree.leaves((model.K, model.B, grid)))
    tolerance = epsilon() ** 0.55

    def advance(carry: tuple[Trajectories, Array], k: Array) -> tuple[tuple, States]:
        past, largest = carry
        step = _Step(model, grid, k, past)

        def correction(x: States) -> States:
            return solve(step.slopes(x)[0], step.residual(x))

        def size(change: States, x: States) -> tuple[Array, Array]:
            return peak(change, 0), jnp.maximum(largest, peak(x, 0))

        guess = 3 * (past[-1] - past[-2]) + past[-3]
        limit = jnp.where(jnp.isfinite(largest), _ITERATIONS, 0)
        found = iterate(correction, size, guess, tolerance, limit, np.inf)
        x = jnp.where(found.converged, found.x, jnp.nan)
        return (jnp.concatenate([past[1:], x[None]]), jnp.maximum(largest, peak(x, 0))), x

    rest = jnp.zeros((memory, model.K.shape[1], len(grid.h)), dtype)
    return jax.lax.scan(advance, (rest, jnp.zeros_like(grid.h)), jnp.arange(len(grid.u)))[1]


def _adjoints(model: _Model, grid: Grid, padded: Trajectories, weights: Trajectories) -> Array:
    """The multipliers of each step's equations, from the last step back."""
    memory = _memory(grid)
    solve = _solver(model, grid, transpose=True)
    taps = grid.K.shape[1]

    def retreat(carry: tuple[Trajectories, Trajectories], k: Array) -> tuple[tuple, States]:
        later, pulls = carry
        states = _window(padded, k, memory + 1)
        matrix, by_velocity = _Step(model, grid, k, states[:-1]).slopes(states[-1])
        remembered = (grid.K[:, 1:, None] * later[: taps - 1]).sum(axis=1)
        rhs = weights[k] - _apply(model.K.mT, remembered)
        if by_velocity is not None:
            rhs += (_DELTA[1] * pulls[0] + _DELTA[2] * pulls[1]) / grid.h
        multiplier = solve(matrix, rhs)
        if by_velocity is not None:
            pulls = jnp.stack([_times(by_velocity.swapaxes(0, 1), multiplier), pulls[0]])
        return (jnp.concatenate([multiplier[None], later[:-1]]), pulls), multiplier

    rest = jnp.zeros_like(padded[:memory])
    return jax.lax.scan(retreat, (rest, rest[:2]), jnp.arange(len(weights)), reverse=True)[1]


def _march_forward(model: _Model, grid: Grid) -> tuple[Trajectories, tuple]:
    x = _march(model, grid)
    return x, (model, grid, x)


def _march_backward(saved: tuple, weights: Trajectories) -> tuple[_Model, None]:
    model, grid, x = saved
    # A run that has failed adds nothing, and must not spread its NaN to the others.
    has_failed = ~jnp.isfinite(x).all(axis=(0, 1))
    x = jnp.where(has_failed, 0, x)
    weights = jnp.where(has_failed, 0, weights)
    memory = _memory(grid)
    padded = jnp.pad(x, ((memory, 0), (0, 0), (0, 0)))
    multipliers = _adjoints(model, grid, padded, weights)

    def residuals(model: _Model) -> Trajectories:
        def of_step(k: Array) -> States:
            states = _window(padded, k, memory + 1)
            return _Step(model, grid, k, states[:-1]).residual(states[-1])

        return jax.lax.map(jax.checkpoint(of_step), jnp.arange(len(x)), batch_size=_STEPS_AT_ONCE)

    (gradient,) = jax.vjp(residuals, model)[1](-multipliers)
    return gradient, None


_march.defvjp(_march_forward, _march_backward)


def march(system: System, grid: Grid) -> tuple[Inexact[Array, "steps q runs"], Trajectories]:
    """The outputs and the states at the end of each step. It has a reverse first derivative.

    A run that fails has NaN, and no part in that derivative.
    """
    grid = jax.tree.map(jnp.asarray, grid)
    x = _march(_Model(_stacked(system.K), _stacked(system.B), ForceKernel.of(system)), grid)
    has_failed = ~jnp.isfinite(x).all(axis=(0, 1))
    y = _outputs(system, grid, jnp.where(has_failed, 0, x)) + grid.direct
    return jnp.where(has_failed, jnp.nan, y), x


def _outputs(system: System, grid: Grid, x: Trajectories) -> Inexact[Array, "steps q runs"]:
    readings = jnp.einsum("tqn,knr->ktqr", _stacked(system.C), x)
    return jnp.sum(_convolved(grid.C.swapaxes(0, 1)[:, :, None], readings), axis=1)
