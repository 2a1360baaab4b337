"""Figures, drawn with matplotlib (the `plot` extra).

Each function draws on the axes it is given, or on a new figure, and returns the axes.
"""

from ._bode import bode
from ._maps import error_map, nonlinear_transfer
from ._response import response_curve
from ._singular_values import singular_values
from ._time import time_response
from ._tuning import tuning_path

__all__ = [
    "bode",
    "error_map",
    "nonlinear_transfer",
    "response_curve",
    "singular_values",
    "time_response",
    "tuning_path",
]
