"""A system as NumPy and SciPy matrices under their usual names."""

from .export import as_matrices, concrete_system, to_numpy
from .limits import USE_NATIVE, check_explicit
