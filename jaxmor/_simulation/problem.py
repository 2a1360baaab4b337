"""One initial-value problem: a system, its parameters, its input, and its initial state.

Parameters that change with time multiply last: the term `g(p) s^k exp(-tau s) A` of K stands for
`g(p(t)) A x^(k)(t - tau)`, and likewise in B, C and D.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._linalg import Coloured, Dense, Matrix
from .._model import Coefficient, MatrixSum, System, factor_at, time_order
from .._support import (
    AnyArray,
    complex_dtype,
    derivatives,
    namespace,
    one_kernel,
    real_dtype,
)
from .signals import Held, Signal, irregular, rounding_of, sample

T = TypeVar("T")
ParameterRows = Float[Array, "*t d"] | None
"""The parameters at some times, or `None` if they do not change."""


def terms(total: MatrixSum | None) -> list[tuple[Coefficient, Matrix]]:
    return [] if total is None else list(zip(total.coefficients, total.matrices))


def apply(matrix: Matrix, rows: Inexact[Array, "*batch columns"]) -> Inexact[Array, "*batch rows"]:
    """The matrix times each vector along the last axis."""
    if isinstance(matrix, Dense):
        return rows @ matrix.data.T
    if isinstance(matrix, Coloured):
        # In K, it only keeps room for the tangent.
        return jnp.zeros_like(rows)
    images = jax.vmap(matrix.apply)(rows.reshape(-1, rows.shape[-1]))
    return images.reshape(*rows.shape[:-1], -1)


def mass_uses_p(system: System) -> bool:
    return any(c.uses_p and c.power == time_order(system) for c in system.K.coefficients)


def varies(c: Coefficient) -> bool:
    """Whether a coefficient of a `TimeProblem` changes with time."""
    return bool(c.parameters) or not all(f.uses_s for f in c.functions)


def scheduled(c: Coefficient, P: ParameterRows, rows: Inexact[Array, "*t k"]) -> Array:
    """The rows, times those factors of the coefficient that change with time."""
    if P is None or not varies(c):
        return rows
    factors = Coefficient(parameters=c.parameters, functions=c.functions)
    return jax.vmap(factors.gain)(P.reshape(-1, P.shape[-1])).reshape(*P.shape[:-1], 1) * rows


def freeze(tree: T, gain: Callable[[Coefficient], Array | None]) -> T:
    """With each coefficient's `gain` as its `scale`. One for which that is `None` stays."""

    def frozen(c: Any) -> Any:
        if not isinstance(c, Coefficient) or (scale := gain(c)) is None:
            return c
        functions = tuple(f for f in c.functions if f.uses_s)
        return Coefficient(namespace(scale).asarray(scale), (), c.power, c.alpha, c.tau, functions)

    return jax.tree.map(frozen, tree, is_leaf=lambda c: isinstance(c, Coefficient))


class TimeProblem(eqx.Module):
    """Every time that its methods take is counted from `ts[0]`."""

    system: System
    """Each coefficient's `scale` holds all its factors that depend neither on `s` nor on time."""
    p: Float[Array, " parameters"]
    """Those at the start."""
    schedule: Signal | None
    u: Signal
    history: Signal | None
    ts: Float[Array, " times"]
    z0: Inexact[Array, "d n"]
    states: bool = eqx.field(static=True)
    at_rest: bool = eqx.field(static=True)
    fused: bool = eqx.field(static=True)

    def loop(self, steps: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
        """Run the loop over time, as one kernel if the plan allows it."""
        return one_kernel(steps, start) if self.fused else steps(start)

    @property
    def times(self) -> Float[Array, " times"]:
        return self.ts - self.ts[0]

    @property
    def span(self) -> Float[Array, ""]:
        return self.ts[-1] - self.ts[0]

    def resolution(self, t: Any) -> Float[Array, "*t"]:
        """A time interval that survives rounding near `t`."""
        return rounding_of(self.ts, t)

    def input(self, t: Array) -> Inexact[Array, "*t m"]:
        return sample(self.u, self.ts[0] + t)

    def parameters(self, t: Array) -> ParameterRows:
        return None if self.schedule is None else sample(self.schedule, self.ts[0] + t)

    def inside(self, t: Array, h: Array, theta: np.ndarray) -> Array:
        """The times `t + theta h`, kept off the ends, where a jump belongs to the neighbour."""
        times = t[..., None] + h * theta
        # Held samples change a little early.
        margin = self.resolution(times) * (3 if isinstance(self.u, Held) else 1)
        return times + margin * (1.0 * (theta == 0) - (theta == 1))

    def delayed_input(
        self, t: Array, tau: Array | None, started: Array | None = None
    ) -> Inexact[Array, "*t m"]:
        """`u(t - tau)`, which is zero until the input has `started` to arrive."""
        if tau is None:
            return self.input(t)
        started = t - tau >= -self.resolution(t) if started is None else started
        values = self.input(jnp.where(t >= tau, t - tau, 0))
        return jnp.where(started[..., None], values, 0)

    def imbalance(
        self, t: Array, P: ParameterRows, levels: PyTree[Array], middle: Array | None = None
    ) -> Array:
        """`B u - K x` at the times `t`, as far as `levels = x, x', ...` give it.

        Within a step, a delayed input has started if it has by the step's `middle`.
        """
        total = jnp.zeros_like(levels[0])
        for c, matrix in terms(self.system.B):
            started = None if c.tau is None or middle is None else middle > c.tau
            total += c.scale * apply(matrix, scheduled(c, P, self.delayed_input(t, c.tau, started)))
        for c, matrix in terms(self.system.K):
            if c.power < len(levels):
                total -= c.scale * scheduled(c, P, apply(matrix, levels[c.power]))
        return total

    def past(self, t: Array, levels: int) -> Inexact[Array, "*t levels n"]:
        """The history and its derivatives."""
        history = self.history
        if history is None:
            return jnp.zeros((*t.shape, levels, self.system.order), self.z0.dtype)
        times = self.ts[0] + jnp.where(t <= 0, t, 0)
        return sample(lambda t: derivatives(history, t, levels), times).astype(self.z0.dtype)


def at_parameters(tree: T, p: AnyArray) -> T:
    return freeze(tree, lambda c: c.gain(p))


def pose_problem(
    system: System,
    p: Array,
    schedule: Signal | None,
    u: Signal,
    ts: Array,
    start: tuple[Any, Any, Any],
    states: bool,
    fused: bool,
) -> TimeProblem:
    x0, v0, history = start
    shape = time_order(system), system.order
    z0 = list(jnp.zeros(shape) if history is None else derivatives(history, ts[0], shape[0]))
    for level, given in enumerate([x0, v0]):
        if given is not None:
            z0[level] = given
    dtype = real_dtype() if system.is_real else complex_dtype()
    dtype = jnp.result_type(dtype, *z0, jax.eval_shape(lambda: u(ts[0])))
    frozen = freeze(system, lambda c: c.gain(p) if schedule is None or not c.uses_p else None)
    at_rest = all(part is None for part in start)
    return TimeProblem(
        frozen, p, schedule, u, history, ts, jnp.stack(z0).astype(dtype), states, at_rest, fused
    )


def probe_response(
    problem: TimeProblem,
) -> tuple[Float[Array, " d+1"], Bool[Array, ""], Bool[Array, ""]]:
    """Rough sizes of the early response and its derivatives, whether K is singular, and whether
    the input fails to be finite."""
    problem = jax.lax.stop_gradient(problem)
    system = problem.system
    p = problem.p
    times = jnp.concatenate([problem.times, problem.span * irregular(64)])
    u = problem.input(times)
    P = problem.parameters(times)
    # A source may be switched on later.
    B = freeze(system.B, lambda c: jnp.abs(jax.vmap(c.gain)(P)).max() if varies(c) else None)
    s = (0.973 + 0.419j) / jnp.clip(problem.times[1], 1e-6 * problem.span, 1e-2 * problem.span)
    generic = np.cos(np.arange(system.order) ** 2.0 + 1)
    rhs = jnp.stack([B.apply(s, p, jnp.abs(u).max(axis=0)), generic], axis=1)
    factors = factor_at(system, s, p)
    x = factors.solve(rhs)
    sizes = jnp.abs(x[:, 0]).max() * jnp.abs(s) ** np.arange(len(problem.z0) + 1)
    return sizes, factors.is_singular(rhs[:, 1:], x[:, 1:]), ~jnp.isfinite(u).all()
