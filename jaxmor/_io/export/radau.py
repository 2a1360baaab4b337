"""The constants of the three-stage Radau IIA method, and of its delays.

It is collocation at the nodes c, so its matrix is A_ij = ∫ l_j from 0 to c_i, with the Lagrange
polynomials l_j. See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Weights: TypeAlias = Float[np.ndarray, "3 3"]

NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])


def lagrange(times: Float[np.ndarray, " count"]) -> Float[np.ndarray, "count 3"]:
    """The Lagrange polynomials l_j of the nodes, at times counted in steps."""
    return np.vander(times, 3) @ np.linalg.inv(np.vander(NODES))


def _gauss(low: float, high: float) -> tuple[Float[np.ndarray, " 3"], Float[np.ndarray, " 3"]]:
    times, weights = np.polynomial.legendre.leggauss(3)
    return low + (high - low) * (times + 1) / 2, (high - low) * weights / 2


RADAU: Weights = np.array([w @ lagrange(t) for t, w in (_gauss(0, node) for node in NODES)])


def delay_weights(steps: float, pointwise: bool) -> dict[int, Weights]:
    """The stages of a signal delayed by `steps`, from those of earlier steps, by their lag.

    A delayed step straddles two steps, with a kink between them. Sampling it there would cost three
    orders, so it is projected onto parabolas, as in the discontinuous Galerkin method that Radau
    IIA is. An output is not integrated, so it takes the `pointwise` value at the end of the step.
    """
    if math.isclose(steps, round(steps), rel_tol=1e-13):
        return {round(steps): np.eye(3)}
    lag, part = math.floor(steps), steps % 1
    if pointwise:
        return {lag: lagrange(np.full(3, 1 - part))}

    def projection(low: float, high: float, shift: float) -> Weights:
        times, weights = _gauss(low, high)
        return (lagrange(times) / RADAU[-1]).T * weights @ lagrange(times + shift)

    return {lag: projection(part, 1, -part), lag + 1: projection(0, part, 1 - part)}
