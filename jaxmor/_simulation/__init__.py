from .simulate import simulate
from .solution import Solution

__all__ = ["Solution", "simulate"]
