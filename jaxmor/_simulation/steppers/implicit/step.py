"""One Radau IIA step of any size, and its error, for a K that is polynomial in `s`."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...problem import TimeProblem
from .. import outputs
from . import radau
from .preconditioner import Preconditioner
from .stages import StageEquations, levels_used, polynomial

_CHECKS = np.array([0.0, 0.37])
"""Where the defect is taken. The first point sees a jump of the input ahead of the first node.
The second sees the interpolation error of stiff components, which vanishes at the knots."""

_CHECK_WEIGHTS = np.array([[0.37], [1.0]])
"""These give the two checks the same reading on a smooth solution that is not stiff."""


def _error_shapes() -> np.ndarray:
    """The error of a step's cubic at `FINE_KNOTS`, as weights on the readings of the checks.

    With `w` the polynomial that vanishes at the nodes, the readings are `(a + b theta) w(theta)`.
    The part `a` is a defect that the equation integrates, and `b` is interpolation error.
    """
    w = np.polynomial.Polynomial.fromroots(radau.NODES)
    theta = radau.FINE_KNOTS
    shapes = np.stack([radau.POLES[0].real * w.integ()(theta), theta * w(theta)], axis=1)
    return shapes @ np.linalg.inv(w(_CHECKS)[:, None] * np.vander(_CHECKS, increasing=True))


_ERROR_SHAPES = _error_shapes()


def stage_equations(
    problem: TimeProblem, z: Inexact[Array, "d n"], t: Array, h: Array
) -> StageEquations:
    system = problem.system
    d = len(z)
    known = radau.stages(z, jnp.zeros((3, z.shape[1]), z.dtype), h)
    times = problem.inside(t, h, radau.NODES)
    U = problem.input(times)
    P = problem.parameters(times)
    couplings = [c.scale * radau.integral(h, d - c.power) for c in system.K.coefficients]
    used = levels_used(system)
    reach = jnp.stack([radau.integral(h, d - k) for k in range(used)])
    base = jnp.stack(known[:used])
    stages = StageEquations(system, jnp.stack(couplings), reach, known[-1], base, U, P)
    P = stages.usable_parameters()
    return dataclasses.replace(stages, P=P, rhs=problem.imbalance(times, P, known[:-1], t + h / 2))


class Defects(NamedTuple):
    """By how much a step's cubics miss the equations, at the checks."""

    force: Inexact[Array, "2 n"]
    offsets: list[Inexact[Array, "2 n"]]
    """What each of `x, x', ...` lacks to be the slope of the one before."""


def defects(problem: TimeProblem, piece: Inexact[Array, "d+1 4 n"], t: Array, h: Array) -> Defects:
    d = len(piece) - 1
    sigma = radau.POLES[0].real / h
    values = [radau.mix(radau.lagrange(radau.KNOTS, _CHECKS), level) for level in piece]
    # The slope of each cubic is the quadratic through the nodes of the next level.
    slopes = [radau.mix(radau.lagrange(radau.NODES, _CHECKS), level[1:]) for level in piece[1:]]
    offsets = [jnp.zeros_like(values[0])]
    for k in range(d):
        offsets.append(sigma * offsets[k] + (slopes[k] - values[k + 1]))
    times = problem.inside(t, h, _CHECKS)
    U = problem.input(times)
    P = problem.parameters(times)
    defect = problem.imbalance(times, P, [v + o for v, o in zip(values, offsets)], t + h / 2)
    return Defects(defect + polynomial(problem.system, values, U, P), offsets)


def local_error(misses: Defects, inverse: Preconditioner, h: Array) -> Inexact[Array, "d+1 2 n"]:
    """The error of `x, x', ...` at the checks: the defect of the cubics, filtered by K^-1."""
    d = len(misses.offsets) - 1
    sigma = radau.POLES[0].real / h
    top = inverse.real_mode(misses.force)
    return jnp.stack([sigma ** (k - d) * top + misses.offsets[k] for k in range(d + 1)])


def error_size(errors: Inexact[Array, "levels 2 n"]) -> Float[Array, "levels n"]:
    sizes = jnp.abs(errors) * _CHECK_WEIGHTS
    return jnp.maximum(sizes[:, 0], sizes[:, 1])


def refined_channels(
    problem: TimeProblem, piece: Array, errors: Array
) -> Inexact[Array, "5 width"]:
    """The channels at `FINE_KNOTS`, with their estimated error removed.

    The cubic is two orders less accurate inside a step than at its end. This regains one.
    """
    # The top derivative is a quadratic, whose error has another shape.
    both = outputs.record(problem, jnp.concatenate([piece, errors.at[-1].set(0)], axis=1))
    return radau.mix(
        np.hstack([radau.lagrange(radau.KNOTS, radau.FINE_KNOTS), _ERROR_SHAPES]), both
    )
