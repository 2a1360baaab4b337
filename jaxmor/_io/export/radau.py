"""The constants of the three-stage Radau IIA method.

It is collocation at the nodes c, so its matrix is A_ij = ∫ l_j from 0 to c_i, with the Lagrange
polynomials l_j. See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

import numpy as np
from jaxtyping import Float

NODES = np.array([(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1])


def _lagrange(times: Float[np.ndarray, " 3"]) -> Float[np.ndarray, "3 3"]:
    return np.vander(times) @ np.linalg.inv(np.vander(NODES))


_TIMES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
RADAU = np.array([c * _WEIGHTS / 2 @ _lagrange(c * (_TIMES + 1) / 2) for c in NODES])
EXTRAPOLATION = _lagrange(1 + NODES)
"""The stages of the next step, on the parabola through those of this one."""
