"""Evaluating a projected term that is no polynomial at a few of its rows.

Rows are chosen by pivoted Gram-Schmidt on the local function's values at sample states, until they
explain the projected force to a tolerance. Their weights come from least squares. This is discrete
empirical interpolation (Chaturantabut and Sorensen, "Nonlinear Model Reduction via Discrete
Empirical Interpolation", 2010), with the pivoting of Drmač and Gugercin, "A New Selection Operator
for the Discrete Empirical Interpolation Method" (2016).
"""

import dataclasses
import functools
from typing import Any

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
_SAMPLES, _MOST_VALUES = 800, 2**26
"""How many states are sampled, unless the values at all rows would take more than 512 MiB."""


def _capacity(order: int) -> int:
    return _ROWS_PER_STATE * (order + 2)


def row_samples(form: Form, order: int) -> int:
    """How many states to sample for a reduced model of this order."""
    return max(min(_SAMPLES, _MOST_VALUES // form.rows), _SAMPLES_PER_ROW * _capacity(order))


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


def sample_rows(form: Any, states: States, error: Any, rescale: bool) -> Form:
    """As few rows as the `error` of the model allows. With `rescale` the states are only shapes."""
    if form.rows <= (most := _capacity(len(states))):
        return form
    goal = jnp.clip(error / _MARGIN, *_TOLERANCES)
    matrices, needed = _sample_rows(form, states, goal, most, rescale)
    needed = most if is_traced(stopped(needed)) else max(int(needed), 1)
    factors, left = matrices if is_traced(matrices) else jax.device_get(matrices)
    factors = tuple(Dense(to_device(x[:needed])) for x in factors)
    return dataclasses.replace(form, factors=factors, left=Dense(to_device(left[:, :needed])))
