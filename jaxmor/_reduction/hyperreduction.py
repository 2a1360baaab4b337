"""Evaluating a projected term that is no polynomial at a few of its rows.

Rows are chosen by pivoted Gram-Schmidt on the local function's values at sample states, until they
explain the projected force to a tolerance. Their weights come from least squares. This is discrete
empirical interpolation (Chaturantabut and Sorensen, "Nonlinear Model Reduction via Discrete
Empirical Interpolation", 2010), with the pivoting of Drmač and Gugercin, "A New Selection Operator
for the Discrete Empirical Interpolation Method" (2016).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._linalg import Dense
from .._model import Form, System, factor_at, rebuild
from .._support import AnyArray, epsilon, is_traced, norm, ratio, stopped, to_device

States = Float[AnyArray, "r samples"]

_MARGIN = 100
"""How far below the error of the reduced model that of the force must be. A stiff model can
amplify the one into the other."""
_TOLERANCES = (1e-7, 1e-3)
"""Below the first, the weights would fit rounding errors; above the second, stability suffers."""
_ROWS_PER_STATE = 6
"""The most rows, which fixes the shapes under `jit`. Beyond that, a simulation gains little."""
_SAMPLES_PER_ROW = 2
"""With fewer, least squares would fit the samples and not the function."""
_SAMPLES, _MOST_VALUES = 800, 2**26
"""How many states are sampled, unless the values at all rows would take more than 512 MiB."""
_RESPONSES = 48
"""How many of the points lend their responses to the sample states."""


class RowSampling(NamedTuple):
    """What the chosen rows must serve: the `states`, or else the responses at the points."""

    s: Inexact[AnyArray, " count"]
    p: Float[AnyArray, "count d"] | None
    error: Float[AnyArray, ""] | float
    """Roughly that of the reduced model."""
    states: States | None = None


def _capacity(order: int) -> int:
    return _ROWS_PER_STATE * (order + 2)


def sample_count(system: System, order: int) -> int:
    """How many states to sample for a reduced model of this order; zero if no term needs any."""
    rows = [x.rows for term in system.H if not term.is_polynomial for x in term.forms]
    fitting = min(_SAMPLES, _MOST_VALUES // max([1, *rows]))
    return max(fitting, _SAMPLES_PER_ROW * _capacity(order)) * any(rows)


def _pivots(
    values: Float[Array, "rows samples"], forces: Float[Array, "r samples"], most: int, goal: Array
) -> tuple[Int[Array, " most"], Int[Array, ""]]:
    """Rows, and how many of them it takes to span the forces to a relative error of `goal`."""

    def is_unmet(state: Any) -> Array:
        return (state[3] < most) & (norm(state[1]) > goal * norm(forces))

    def add_row(state: Any) -> Any:
        rest, missed, rows, count = state
        row = (rest * rest).sum(axis=1).argmax()
        unit = ratio(rest[row], norm(rest[row]))
        rest, missed = (x - jnp.outer(x @ unit, unit) for x in (rest, missed))
        return rest, missed, rows.at[count].set(row), count + 1

    start = values, forces, jnp.zeros(most, int), jnp.zeros((), int)
    return jax.lax.while_loop(is_unmet, add_row, start)[2:]


def _fit(values: Float[Array, "count samples"], targets: Float[Array, "r samples"]) -> Array:
    """The weights of the rows. One that adds only rounding errors to those before gets none."""
    count = len(values)
    sizes = norm(values, 1)[:, None]
    values = ratio(values, sizes)

    def step(done: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        (basis, mix), row, own = done, values[k], jnp.eye(count)[k]
        for _ in range(2):
            overlap = basis @ row
            row, own = row - overlap @ basis, own - overlap @ mix
        scale = ratio(1.0 * (norm(row) > epsilon() ** 0.55), norm(row))
        return (basis.at[k].set(scale * row), mix.at[k].set(scale * own)), None

    start = jnp.zeros_like(values), jnp.zeros((count, count))
    basis, mix = jax.lax.scan(step, start, jnp.arange(count))[0]
    return ratio(targets @ basis.T @ mix, sizes.T)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _sample_rows(
    form: Any, states: States, goal: Array, most: int, rescale: bool
) -> tuple[tuple[list[Array], Array], Int[Array, ""]]:
    """The matrices that gather and scatter `most` rows, and how many of those have a weight."""
    z = form.at_own_scale(form.gather(states)) if rescale else form.gather(states)
    inside = jnp.isfinite(norm(form.local(jax.lax.stop_gradient(z)), 0))
    values = form.local(jnp.where(inside, z, 0))
    sizes = norm(values, 0)
    # States of real sizes keep some of their weight, since small ones hardly feel the term.
    values = ratio(values, sizes if rescale else sizes + 0.03 * jnp.median(sizes))
    left = form.left.dense()
    alike = ratio(left, norm(left, 1)[:, None])
    frozen = jax.lax.stop_gradient((values * norm(alike, 0)[:, None], alike @ values))
    rows, count = _pivots(*frozen, most, goal)
    weights = _fit(values[rows] * (jnp.arange(most) < count)[:, None], left @ values)
    return ([factor.dense()[rows] for factor in form.factors], weights), count


@functools.partial(jax.jit, static_argnums=3)
def _mixtures(rom: System, s: Inexact[Array, " k"], p: Float[Array, "k d"], count: int) -> Array:
    """Random sums of the linear responses at a few points, and a little of every other state."""
    random = np.random.RandomState(0)

    def response(row: tuple[Array, Array, Array]) -> Array:
        s, p, b = row
        return factor_at(rom, s, p).solve(rom.B.apply(s, p, b[:, None]))[:, 0]

    x = jax.lax.map(response, (s + 0j, p, random.standard_normal((len(s), rom.n_inputs)) + 0j))
    x = jnp.where(jnp.isfinite(x), x, 0)
    x = ratio(x, norm(x, 1)[:, None])[random.randint(len(s), size=(3, count))]
    weights = np.exp(2j * np.pi * random.rand(3, count, 1)) * random.rand(3, count, 1) ** 2
    states = (weights * x).real.sum(axis=0)
    noise = random.standard_normal(states.shape) * np.geomspace(1e-3, 0.1, count)[:, None]
    return (states + noise * norm(states, 1)[:, None] / np.sqrt(rom.order)).T


def hyperreduce(rom: System, sampling: RowSampling) -> System:
    """The projected system, with as few rows of each function as its error allows."""
    (s, p, error, states), most = sampling, _capacity(rom.order)
    if not (count := sample_count(rom, rom.order)):
        return rom
    if states is None:
        chosen = np.linspace(0, len(s) - 1, _RESPONSES).round().astype(int)
        samples = np.zeros((_RESPONSES, 0)) if p is None else p[chosen]
        states = _mixtures(rebuild(rom, H=(), N=()), s[chosen], samples, count)
    goal = jnp.clip(jax.lax.stop_gradient(error) / _MARGIN, *_TOLERANCES)

    def sampled(form: Any) -> Form:
        if form.is_polynomial or form.rows <= most or form.is_costly:
            return form
        matrices, needed = _sample_rows(form, states, goal, most, sampling.states is None)
        needed = most if is_traced(stopped(needed)) else max(int(needed), 1)
        factors, left = matrices if is_traced(matrices) else jax.device_get(matrices)
        factors = tuple(Dense(to_device(x[:needed])) for x in factors)
        return dataclasses.replace(form, factors=factors, left=Dense(to_device(left[:, :needed])))

    return rebuild(rom, sampled)
