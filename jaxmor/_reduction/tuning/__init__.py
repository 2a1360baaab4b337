"""Moving the interpolation points by gradient descent."""

from .tune import tune
