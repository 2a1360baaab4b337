"""The three-stage Radau IIA method, written for equations of any order `d` in time.

The state `z` stacks `x, x', ..., x^(d-1)`. The unknown of a step is `W`, the values of `x^(d)` at
the three nodes. Lower derivatives follow by integration, so a short step cancels no digits.

The method is collocation at the nodes. It has order 5 and stage order 3, and is L-stable and
stiffly accurate, so it also serves algebraic equations of index 1. See Hairer and Wanner, "Solving
Ordinary Differential Equations II", sections IV.5 and IV.8.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ...._support import add_up

NODES = np.array([0.4 - math.sqrt(0.06), 0.4 + math.sqrt(0.06), 1.0])
KNOTS = np.concatenate([[0.0], NODES])
"""A signal is a cubic on each step, held as its values at these fractions of the step."""
FINE_KNOTS = np.linspace(0, 1, 5)
"""The same for a quartic."""

_POWERS = np.vander(NODES, 4, increasing=True)
INTEGRATE = (_POWERS[:, 1:] / [1, 2, 3]) @ np.linalg.inv(_POWERS[:, :3])
DIFFERENTIATE = np.linalg.inv(INTEGRATE)


def _modes() -> np.ndarray:
    values, vectors = np.linalg.eig(DIFFERENTIATE)
    _, real, upper = np.argsort(values.imag)
    return np.stack([vectors[:, real].real, vectors[:, upper], vectors[:, upper].conj()], axis=1)


FROM_MODES = _modes()
TO_MODES = np.linalg.inv(FROM_MODES)
POLES = np.diag(TO_MODES @ DIFFERENTIATE @ FROM_MODES)
"""A step of size `h` solves with `K(POLES / h)`. The first is real, the others are conjugate."""


def lagrange(points: np.ndarray, theta: Any) -> PyTree[Array]:
    """The Lagrange polynomials of `points` at `theta`, along a new last axis."""
    others = np.array([np.delete(points, i) for i in range(len(points))])
    factors = (theta[..., None, None] - others) / (points[:, None] - others)
    return math.prod(factors[..., j] for j in range(len(points) - 1))


EXTRAPOLATE = lagrange(NODES, 1 + NODES)
"""From `W` to a guess for the next step of the same size, on the parabola through it."""


def stability_function(z: Any) -> Any:
    """The factor of one step of `x' = s x`, at `z = h s`: the (2, 3) Padé approximant of exp."""
    return (60 + z * (24 + 3 * z)) / (60 - z * (36 - z * (9 - z)))


def mix(weights: Any, rows: PyTree[Array]) -> Inexact[Array, "i n"]:
    """`weights @ rows` for a few rows, in a form that XLA fuses with its neighbours."""
    return add_up([weights[:, j, None] * rows[j] for j in range(len(rows))])


def stages(z: Inexact[Array, "d n"], W: Inexact[Array, "3 n"], h: Array) -> list[Array]:
    """The values of `x, x', ..., x^(d)` at the nodes."""
    levels = [W]
    for k in reversed(range(len(z))):
        levels.insert(0, z[k] + h * mix(INTEGRATE, levels[0]))
    return levels


def pieces(
    z: Inexact[Array, "d n"], W: Inexact[Array, "3 n"], h: Array
) -> Inexact[Array, "d+1 4 n"]:
    """The values of `x, x', ..., x^(d)` at the knots."""
    starts = jnp.concatenate([z, mix(lagrange(NODES, KNOTS[:1]), W)])
    return jnp.concatenate([starts[:, None], jnp.stack(stages(z, W, h))], axis=1)


def integral(h: Array, times: int) -> Float[Array, "3 3"]:
    """The matrix that takes `W` to its share in `x^(d - times)` at the nodes."""
    return h**times * np.linalg.matrix_power(INTEGRATE, times)


def evaluate(piece: Inexact[Array, "*batch knots n"], theta: Array) -> Inexact[Array, "*batch n"]:
    """A cubic or a quartic at the fraction `theta` of its step."""
    knots = KNOTS if piece.shape[-2] == len(KNOTS) else FINE_KNOTS
    weights = lagrange(knots, theta)
    return add_up([weights[..., j, None] * piece[..., j, :] for j in range(len(knots))])
