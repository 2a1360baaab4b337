"""The frequencies and the outputs of orbits, with their derivatives by the implicit rule.

The orbits are found on values without derivatives. A change of the model then changes the residual
R and the extra condition g of a point, and so moves the point by `-[R_z; g_z]^-1 [dR; dg]`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._model import System
from ..._support import AnyArray, first_order_only, is_traced, pad_rows, serial_blas, variation
from .balance import Balance, Point, Scaling
from .fourier import peak_weights
from .orbits import Condition, Orbits, Problem
from .stacked import for_each, plain, solve

_BATCH = 16
"""Points whose residuals are differentiated at once."""
_PADDED = 128
"""A curve is padded to this many points times a power of two, so few lengths are compiled."""


def _sensitivity(
    balance: Balance, z: Point, gradient: Point
) -> Float[AnyArray, "results unknowns+1"]:
    """Of the outputs' real and imaginary parts and of `log(omega)`, to the equations."""
    xp, Y = balance.xp, balance.output_jacobian(z).reshape(-1, len(z))
    unit = xp.linalg.norm(gradient)
    results = xp.concatenate([Y.real, Y.imag, np.eye(1, len(z), len(z) - 1)])
    rows = solve(xp.concatenate([balance.jacobian(z), gradient[None] / unit]).T, results.T).T
    return -rows / xp.where(np.arange(len(z)) < len(z) - 1, 1, unit)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _variations(
    cornered: bool,
    periods: int,
    model: tuple[System, Array, Array | None, Array],
    scaling: Scaling,
    points: Array,
    condition: Condition,
    sensitivity: Array,
) -> tuple[Array, Array]:
    """Zeros with the derivatives of `log(omega)` and of the outputs' harmonics."""
    system, p, amplitude, level = model
    count, _, rows, q = condition.output_weights.shape
    balance = Balance.of(system, p, amplitude, rows - 1, scaling, cornered, periods)
    both = jax.checkpoint(lambda z: (balance.residual(z), balance.outputs(z)))
    R, Y = map(variation, jax.lax.map(both, points, batch_size=min(_BATCH, len(points))))
    g = (condition.output_weights * Y[condition.which]).real.sum((1, 2, 3)) - variation(level)
    g -= (condition.residual_weights * R[condition.which]).sum((1, 2))
    change = (sensitivity @ jnp.column_stack([R[:count], g])[..., None])[..., 0]
    real, imaginary = change[:, :-1].reshape(count, 2, rows, q).swapaxes(0, 1)
    return change[:, -1], Y[:count] + real + 1j * imaginary


def read_outputs(
    problem: Problem, system: System, p: Float[AnyArray, " d"], orbits: Orbits
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, "k q"], Complex[AnyArray, "k h+1 q"]]:
    """The frequencies, peaks and output harmonics, with derivatives to the first three arguments.

    `orbits` must be from `find_orbits` on their values.
    """
    model, level = first_order_only(((system, p, problem.drive), problem.level), "A response curve")
    problem, system, p = plain((problem, system, p))
    with serial_blas(), np.errstate(all="ignore"):
        balance = problem.balance_of(orbits, system, p)
        omega, points = orbits.omega, balance.pack(orbits.states, balance.xp.log(orbits.omega))
        Y = balance.outputs(points)
        weights = peak_weights(Y)
        if not is_traced(model, level):
            return omega, (weights * Y).real.sum(1), Y
        condition = problem.condition(balance, orbits, points)
        sensitivity = for_each(lambda *x: _sensitivity(balance, *x), points, condition.gradient)
    count = len(points)
    if len(level) > count:  # A backbone that ends early has the lowest of its peaks.
        level = level[np.sort(np.argsort(problem.level)[:count])]
    if orbits.tangent is not None:
        points = np.concatenate([points, condition.probes])
        size = _PADDED * 2 ** max(0, int(np.ceil(np.log2(len(points) / _PADDED))))
        points = np.resize(points, (size, points.shape[1]))
        condition, sensitivity = jax.tree.map(lambda x: pad_rows(x, size), (condition, sensitivity))
    shift, change = _variations(
        orbits.cornered,
        balance.periods,
        (*model, level),
        balance.scaling,
        points,
        condition,
        sensitivity,
    )
    Y = Y + change[:count]
    return omega * (1 + shift[:count]), (weights * Y).real.sum(1), Y
