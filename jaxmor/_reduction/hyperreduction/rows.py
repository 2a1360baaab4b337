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
from jaxtyping import Array, Float, Int

from ..._linalg import Dense
from ..._model import Form
from ..._support import AnyArray, epsilon, is_traced, norm, ratio, stopped, to_device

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
_SAMPLES = 800
"""How many states are sampled."""
_MOST_VALUES = 2**26
"""Fewer are, if their values at all rows would take more than 512 MiB."""


def _capacity(order: int) -> int:
    return _ROWS_PER_STATE * (order + 2)


def row_samples(form: Form, order: int) -> int:
    """How many states to sample for a reduced model of this order."""
    return max(min(_SAMPLES, _MOST_VALUES // form.rows), _SAMPLES_PER_ROW * _capacity(order))


class _Pivoting(NamedTuple):
    """The rows so far, and what those do not span of the values and of the forces."""

    rows: Int[Array, " most"]
    size: Int[Array, ""]
    values: Float[Array, "rows samples"]
    forces: Float[Array, "r samples"]


def _pivots(
    values: Float[Array, "rows samples"], forces: Float[Array, "r samples"], most: int, goal: Array
) -> tuple[Int[Array, " most"], Int[Array, ""]]:
    """Rows, and how many of them it takes to span the forces to a relative error of `goal`."""

    def is_unmet(state: _Pivoting) -> Array:
        return (state.size < most) & (norm(state.forces) > goal * norm(forces))

    def add_row(state: _Pivoting) -> _Pivoting:
        row = (state.values * state.values).sum(axis=1).argmax()
        unit = ratio(state.values[row], norm(state.values[row]))
        return _Pivoting(
            rows=state.rows.at[state.size].set(row),
            size=state.size + 1,
            values=state.values - jnp.outer(state.values @ unit, unit),
            forces=state.forces - jnp.outer(state.forces @ unit, unit),
        )

    start = _Pivoting(jnp.zeros(most, int), jnp.zeros((), int), values, forces)
    end = jax.lax.while_loop(is_unmet, add_row, start)
    return end.rows, end.size


def _fit(values: Float[Array, "count samples"], targets: Float[Array, "r samples"]) -> Array:
    """The weights of the rows. One that adds only rounding errors to those before gets none."""
    count = len(values)
    sizes = norm(values, 1)[:, None]
    values = ratio(values, sizes)

    def step(done: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        """Gram-Schmidt, twice over, which keeps `basis = mix @ values`."""
        basis, mix = done
        row = values[k]
        own = jnp.eye(count)[k]
        for _ in range(2):
            overlap = basis @ row
            row = row - overlap @ basis
            own = own - overlap @ mix
        is_new = norm(row) > epsilon() ** 0.55
        scale = ratio(jnp.where(is_new, 1.0, 0.0), norm(row))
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
    # The force on each reduced state counts alike, and a row by how much it adds to those.
    alike = ratio(left, norm(left, 1)[:, None])
    weighted_values = jax.lax.stop_gradient(values * norm(alike, 0)[:, None])
    forces = jax.lax.stop_gradient(alike @ values)
    rows, count = _pivots(weighted_values, forces, most, goal)
    is_used = jnp.arange(most) < count
    weights = _fit(jnp.where(is_used[:, None], values[rows], 0), left @ values)
    gathers = [factor.dense()[rows] for factor in form.factors]
    return (gathers, weights), count


def sample_rows(form: Any, states: States, error: Any, rescale: bool) -> Form:
    """As few rows as the `error` of the model allows. With `rescale` the states are only shapes."""
    most = _capacity(len(states))
    if form.rows <= most:
        return form
    goal = jnp.clip(error / _MARGIN, *_TOLERANCES)
    matrices, needed = _sample_rows(form, states, goal, most, rescale)
    needed = most if is_traced(stopped(needed)) else max(int(needed), 1)
    factors, left = matrices if is_traced(matrices) else jax.device_get(matrices)
    factors = tuple(Dense(to_device(x[:needed])) for x in factors)
    return dataclasses.replace(form, factors=factors, left=Dense(to_device(left[:, :needed])))
