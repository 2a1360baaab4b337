from .simulate import outputs_or_nan, simulate
from .solution import Solution

__all__ = ["Solution", "outputs_or_nan", "simulate"]
