"""The BFGS method: Nocedal and Wright, "Numerical Optimization" (2006), chapter 6."""

import numpy as np
from jaxtyping import Float
from scipy.linalg.blas import dsymv, dsyr2

Vector = Float[np.ndarray, " unknowns"]

_SUFFICIENT = 1e-4
"""A step must gain this share of what its slope promises."""
_FIRST_GAIN = 0.3
"""What the first step is to take off the value, which is a logarithm or of order one."""
_LEAST_CURVATURE = 0.2
"""Powell's damping keeps a step's curvature above this share of the model's."""


class QuasiNewton:
    """It keeps a whole inverse Hessian, which at these sizes costs less than one gradient."""

    def __init__(self) -> None:
        self._inverse: Float[np.ndarray, "unknowns unknowns"] | None = None
        """Only its upper triangle is kept."""
        self._anchor = (np.empty(0), 0.0, np.empty(0))
        """The last position that was accepted, with its value and its gradient."""

    def accepts(self, position: Vector, value: float) -> bool:
        if self._inverse is None:
            return True
        start, start_value, gradient = self._anchor
        return bool(value <= start_value + _SUFFICIENT * gradient @ (position - start))

    def step(self, position: Vector, value: float, gradient: Vector) -> Vector:
        """From a position that was accepted."""
        if self._inverse is None:
            size = _FIRST_GAIN / (gradient @ gradient + 1e-300)
            self._inverse = np.asfortranarray(size * np.eye(len(position)))
        else:
            start, _, start_gradient = self._anchor
            self._inverse = _updated(self._inverse, position - start, gradient - start_gradient)
        self._anchor = (position, value, gradient)
        return dsymv(-1.0, self._inverse, gradient)


def _updated(inverse: np.ndarray, move: Vector, change: Vector) -> np.ndarray:
    """The nearest definite matrix that maps the `change` of the gradient to the `move`."""
    image = dsymv(1.0, inverse, change)
    expected = change @ image
    if not expected > 0:
        return inverse
    curvature = move @ change
    if not curvature > 0:
        share = (1 - _LEAST_CURVATURE) * expected / (expected - curvature)
        move = share * move + (1 - share) * image
        curvature = move @ change
    other = (1 + expected / curvature) / 2 * move - image
    return dsyr2(1 / curvature, move, other, a=inverse, overwrite_a=True)
