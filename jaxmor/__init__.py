"""Differentiable model order reduction of structured, parametric, polynomial systems."""

import os as _os

import jax as _jax

# Single precision cannot resolve the singular values that a reduction rests on.
if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import examples
from ._checks import AccuracyWarning, StabilityWarning
from ._coefficients import delay, parameter
from ._settings import configure
from ._structures import first_order, fractional, second_order, time_delay
from ._sums import affine, structured
from ._system import System
from ._terms import hadamard, kronecker

__all__ = [
    "AccuracyWarning",
    "StabilityWarning",
    "System",
    "affine",
    "configure",
    "delay",
    "examples",
    "first_order",
    "fractional",
    "hadamard",
    "kronecker",
    "parameter",
    "second_order",
    "structured",
    "time_delay",
]
