"""A backbone has only cosines, which a force at right angles to the velocity would turn."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model import Motion, System, Terms, force, uses_velocity
from ..._support import AnyArray, fail_if, namespace, norm, ratio, stopped

_ROUNDING = 1e-7
"""Of a symmetric matrix that was exported with eight digits."""
_MESSAGE = (
    "`system` has gyroscopic or Coriolis terms: its forces from the velocity are not symmetric. "
    "Its free vibrations whirl, which `backbone` cannot follow. Use `forced_response` with light "
    "damping, whose peaks lie on the backbones. If those terms are only damping, leave them out."
)


def _skew_and_size(
    system: System, p: AnyArray, power: int, x: np.ndarray
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, ""]]:
    """`(A - A^T) x` and the norm of `A x`, for the matrix A of this power of s."""
    xp = namespace(system, p)
    image = xp.zeros(len(x))
    transposed = xp.zeros(len(x))
    for coefficient, matrix in zip(system.K.coefficients, system.K.matrices):
        if coefficient.is_monomial and coefficient.power == power:
            gain = xp.asarray(coefficient.gain(p))
            column = x[:, None]
            image = image + (gain * xp.asarray(matrix.multiply(column))[:, 0]).real
            transposed = transposed + (gain * xp.asarray(matrix.multiply(column, True))[:, 0]).real
    return image - transposed, norm(image)


def _in_matrices(system: System, p: AnyArray, x: np.ndarray) -> AnyArray:
    """Rayleigh damping is no less damping where M and K are not symmetric, as in a projection."""
    xp = namespace(system, p)
    skew, size = _skew_and_size(system, p, 1, x)
    others = [ratio(*_skew_and_size(system, p, power, x)) for power in (0, 2)]
    others = [xp.where(norm(other) > _ROUNDING, other, 0) for other in others]
    columns = xp.stack(others, axis=1)
    rest = skew - columns @ xp.linalg.lstsq(columns, skew)[0]
    return norm(rest) > _ROUNDING * size


def _in_terms(system: System, p: AnyArray, x: AnyArray, direction: np.ndarray) -> AnyArray:
    """The slope of the terms by the velocity, at the displacement `x`."""
    terms = Terms(system.H, ())

    def of_velocity(v: Array) -> Array:
        return force(terms, Motion(x, np.zeros(0), v), p)

    _, slope = jax.linearize(of_velocity, np.zeros(len(x)))
    image = slope(direction)
    (transposed,) = jax.linear_transpose(slope, direction)(direction)
    return norm(image - transposed) > _ROUNDING * norm(image)


def refuse_gyroscopic(system: System, p: AnyArray, peaks: AnyArray) -> AnyArray:
    """`peaks`, unless the system has such forces."""
    system, p, size = stopped((system, p, peaks.min()))
    shape, direction = np.random.default_rng(0).uniform(-1, 1, (2, system.order))
    whirls = _in_matrices(system, p, direction)
    if uses_velocity(system):
        whirls = whirls | _in_terms(system, p, 1e-3 * size * shape, direction)
    return fail_if(peaks, whirls, _MESSAGE)
